"""Error bars against the spread of repeated runs, and the refinements that shrink them."""

import numpy as np
import pennylane as qml
import pytest
from circuits import (
    ANGLES,
    HAMILTONIAN,
    assert_consistent,
    derivative,
    gradient,
    randomized,
    reference,
)

import pl_orm
from pl_orm import BRM, ORM, Readout, Shadow, distilled_expval, estimate, nonlinear_expval, purity

ENERGY = -qml.Z(0) @ qml.Z(1) - qml.X(0) @ qml.X(1) + 0.3 * qml.Y(0) @ qml.Y(1)


def near_eigenstate(_):
    qml.Hadamard(0)
    qml.CNOT([0, 1])
    qml.DepolarizingChannel(0.005, 0)


def far_from_one(_):
    qml.Rot(0.3, 1.1, 0.5, 0)
    qml.CRX(1.3, [0, 1])
    qml.AmplitudeDamping(0.2, 0)


@pytest.mark.filterwarnings("ignore::pl_orm.PurityWarning")
@pytest.mark.parametrize("circuit", [near_eigenstate, far_from_one])
@pytest.mark.parametrize(
    "protocol",
    [
        Shadow(ensemble="local"),
        Shadow(ensemble="clifford", num_unitaries=60),
        ORM(ensemble="mub"),
        BRM(num_unitaries=60),
    ],
    ids=str,
)
def test_error_bars_match_the_spread(protocol, circuit):
    run = estimate(
        randomized(lambda: distilled_expval(ENERGY), 3000, circuit=circuit, protocol=protocol)
    )
    results = [run() for _ in range(120)]
    truth = reference(ENERGY, wires=[0, 1], distilled=True, circuit=circuit)
    errors = np.array([result.value - truth for result in results])
    stderrs = np.array([result.stderr for result in results])
    # The delta method gives 1.41 near the eigenstate, and the spread of a complete design far more.
    # A few random settings on two wires leave so few directions that the bars err on the safe side.
    most = 1.5 if protocol == Shadow(ensemble="clifford", num_unitaries=60) else 1.28
    assert 0.78 < np.sqrt(np.mean(stderrs**2) / np.mean(errors**2)) < most
    assert np.mean([low <= truth <= high for low, high in (r.interval() for r in results)]) > 0.87
    # A normal 95% interval is 3.9 standard errors wide, and Student's t adds a little. The score
    # interval of a χ² with six degrees of freedom, as near this eigenstate, is 6.1 wide.
    width = np.mean([np.ptp(result.interval()) for result in results])
    is_skewed = circuit is near_eigenstate and protocol.ensemble in ("local", "mub")
    assert width < (6.1 if is_skewed else 4.2 * most) * np.sqrt(np.mean(errors**2))


def test_one_random_setting_has_no_error_bar():
    protocol = ORM(ensemble="haar", num_unitaries=1)
    result = estimate(randomized(lambda: nonlinear_expval(qml.Z(0)), protocol=protocol))()
    assert np.isfinite(result.value)
    assert result.interval() == (-np.inf, np.inf)


@pytest.mark.parametrize("protocol", [Shadow(ensemble="mub"), ORM(ensemble="clifford")], ids=str)
def test_error_bars_survive_two_shots_a_setting(protocol):
    """Most such runs see no collision, or one, and so no spread."""
    run = estimate(randomized(purity, 20, protocol=protocol))
    with pytest.warns(pl_orm.PurityWarning):
        results = [run() for _ in range(100)]
    truth = reference(None)
    assert np.mean([low < truth < high for low, high in (r.interval() for r in results)]) > 0.9
    spread = np.std([result.value for result in results])
    assert np.sqrt(np.mean([result.stderr**2 for result in results])) < 1.8 * spread
    assert np.mean([np.ptp(result.interval()) for result in results]) < 9 * spread


def test_a_word_that_no_setting_saw_keeps_an_error_bar():
    qnode = randomized(
        lambda: nonlinear_expval(qml.Z(0)),
        circuit=lambda _: qml.I(range(8)),
        protocol=BRM(num_unitaries=5),
    )
    result = estimate(qnode)()
    assert result.value == pytest.approx(0)
    assert 1 < result.stderr < 70


def test_exact_mode_has_no_error():
    result, other = estimate(randomized(lambda: (purity(), qml.expval(qml.I(0))), None))()
    assert (result.value, result.stderr, result.record) == (pytest.approx(reference(None)), 0, None)
    assert other == pytest.approx(1)


def test_each_term_has_its_own_denominator():
    """Near an eigenstate of the terms, a shared one would pass on the purity's whole noise."""
    qnode = randomized(
        lambda: (distilled_expval(ENERGY), purity()),
        circuit=near_eigenstate,
        protocol=ORM(ensemble="clifford"),
    )
    energy, shared = estimate(qnode)()
    assert shared.stderr < 0.035
    assert energy.stderr < 0.2 * abs(energy.value) * shared.stderr


def test_adaptive_allocation_moves_shots_to_the_noisy_terms():
    def measure():
        return distilled_expval(qml.Z(0) @ qml.Z(1) + qml.X(0) @ qml.X(1) + qml.Z(0))

    run = estimate(
        randomized(measure, circuit=near_eigenstate, protocol=ORM(allocation="adaptive"))
    )
    first, second = run(), run()
    assert first.stderr < 0.008
    assert second.stderr < 0.8 * first.stderr
    assert_consistent(second, 2, precision=0.01)


CONFUSION = np.array(
    [[[0.97, 0.08], [0.03, 0.92]], [[0.9, 0.02], [0.1, 0.98]], [[1, 0.2], [0, 0.8]]]
)


@qml.transform
def misread(tape):
    channels = []
    for wire in tape.measurements[0].wires:
        kraus = [
            np.sqrt(CONFUSION[wire][i, j]) * np.outer(np.eye(2)[i], np.eye(2)[j])
            for i, j in np.ndindex(2, 2)
        ]
        channels.append(qml.QubitChannel(kraus, wire))
    return [tape.copy(operations=tape.operations + channels)], lambda results: results[0]


@pytest.mark.parametrize(
    "readout", ["calibrate", CONFUSION, dict(enumerate(CONFUSION))], ids=lambda r: type(r).__name__
)
@pytest.mark.parametrize("protocol", [ORM(), Shadow(), BRM(num_unitaries=3000)], ids=str)
def test_readout_errors_are_undone(protocol, readout):
    qnode = misread(
        randomized(lambda: nonlinear_expval(HAMILTONIAN), 10**6, protocol=protocol, readout=readout)
    )
    result = estimate(qnode)()
    assert_consistent(result, reference(HAMILTONIAN), precision=0.04)
    assert result.num_shots == 10**6
    assert result.record.readout.matrices == pytest.approx(CONFUSION, abs=0.01)
    if isinstance(readout, str):
        expected = derivative(lambda x: reference(HAMILTONIAN, x), ANGLES)
        assert gradient("torch", qnode, ANGLES) == pytest.approx(expected, abs=0.04)


def test_without_mitigation_those_errors_show():
    assert (
        misread(randomized(lambda: nonlinear_expval(HAMILTONIAN)))() < reference(HAMILTONIAN) - 0.1
    )


def test_the_calibrations_uncertainty_is_in_the_error_bar():
    def stderr(num_shots):
        return estimate(
            misread(randomized(purity, readout=Readout(CONFUSION, num_shots=num_shots)))
        )().stderr

    assert 0.022 > stderr(1000) > 2.5 * stderr(None)


def test_a_dead_wire_is_refused_after_calibration():
    qnode = qml.noise.insert(
        randomized(purity, readout="calibrate"), qml.BitFlip, 0.48, position="end"
    )
    with qml.Tracker(qnode.device) as tracker, pytest.raises(ValueError, match="nearly singular"):
        qnode()
    assert tracker.totals["shots"] == 20_000


def test_estimate_needs_a_qnode_with_a_nonlinear_measurement():
    with pytest.raises(TypeError, match="QNode"):
        pl_orm.estimate(near_eigenstate)
    with pytest.raises(ValueError, match="no nonlinear measurement"):
        pl_orm.estimate(randomized(lambda: qml.expval(qml.Z(0))))()
