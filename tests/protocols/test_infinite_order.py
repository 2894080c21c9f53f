"""The mean in the dominant eigenvector, against dense algebra."""

import math
import re
import warnings

import numpy as np
import pennylane as qml
import pytest
import torch
from circuits import (
    ANGLES,
    HAMILTONIAN,
    ansatz,
    assert_consistent,
    derivative,
    gradient,
    randomized,
    reference,
    state,
)
from dense import moment, pauli

import pl_orm
from pl_orm import BRM, ORM, Record, Sector, Shadow, distilled_expval, estimate, plan
from pl_orm._estimators.variance import Skew

INFINITY = math.inf
PARITY = Sector(qml.Z(0) @ qml.Z(1) @ qml.Z(2), 1)


def energy(op=HAMILTONIAN, **options):
    return lambda: distilled_expval(op, order=INFINITY, **options)


def truth(angles=ANGLES, sector=None):
    projector = np.eye(8) if sector is None else (np.eye(8) + pauli("ZZZ")) / 2
    matrix = qml.matrix(HAMILTONIAN, wire_order=range(3))
    return moment(matrix, projector @ state(angles) @ projector, INFINITY)


@pytest.mark.parametrize("sector", [None, PARITY], ids=["whole", "sector"])
@pytest.mark.parametrize("interface", ["torch", "jax"])
def test_exact_mode(interface, sector):
    qnode = randomized(energy(sector=sector), None)
    assert qnode() == pytest.approx(truth(sector=sector), abs=1e-12)
    slopes = derivative(lambda x: truth(x, sector), ANGLES)
    assert gradient(interface, qnode, ANGLES) == pytest.approx(slopes, abs=1e-8)


def test_exact_mode_on_a_state_vector_has_second_derivatives():
    def pure(angles):
        qml.Rot(angles[0], 0.8, 0.3, 0)
        qml.CRY(angles[1], [0, 1])
        qml.CRX(angles[2], [1, 2])

    op = qml.Y(0) @ qml.X(1)
    qnode = randomized(energy(op, wires=[0, 1]), None, circuit=pure, device="default.qubit")

    def dense(angles):
        return reference(op, angles, [0, 1], order=INFINITY, circuit=pure)

    curvature = derivative(lambda x: derivative(dense, x, 1e-3), ANGLES, 1e-3)
    found = torch.autograd.functional.hessian(qnode, torch.tensor(ANGLES))
    assert found.numpy() == pytest.approx(curvature, abs=1e-5)


@pytest.mark.parametrize("sector", [None, PARITY], ids=["whole", "sector"])
@pytest.mark.parametrize(
    ("ensemble", "count", "precision"),
    [("mub", None, 1e-4), ("local", None, 1e-4), ("clifford", 600, 3e-3), ("haar", 600, 3e-3)],
)
def test_values_and_gradients_far_from_an_eigenstate(ensemble, count, precision, sector):
    protocol = Shadow(ensemble=ensemble, num_unitaries=count)
    qnode = randomized(energy(sector=sector), 10**9, protocol=protocol)
    result = estimate(qnode)()
    assert_consistent(result, truth(sector=sector), precision=precision)
    slopes = derivative(lambda x: truth(x, sector), ANGLES)
    assert gradient("torch", qnode, ANGLES) == pytest.approx(slopes, abs=5 * precision)
    if sector is None:
        assert result.weight == pytest.approx(np.linalg.eigvalsh(state())[-1], abs=10 * precision)


def test_coefficients_have_gradients():
    weights = torch.tensor([0.3, 0.0], requires_grad=True)
    words = [qml.Y(0), qml.Z(0) @ qml.Z(1)]
    randomized(lambda: energy(qml.dot(weights, words))(), 10**8)().backward()
    assert weights.grad.tolist() == pytest.approx(
        [reference(w, order=INFINITY) for w in words], abs=2e-3
    )


def prepared(vector, noise):
    def circuit(_):
        wires = range(len(vector).bit_length() - 1)
        qml.StatePrep(vector, wires)
        for wire in wires:
            qml.DepolarizingChannel(noise, wire)

    return circuit


CHAIN = qml.sum(*(-qml.Z(i) @ qml.Z(i + 1) for i in range(5)), *(-qml.X(i) for i in range(6)))
LEVELS, STATES = np.linalg.eigh(qml.matrix(CHAIN, wire_order=range(6)))


def test_the_hamiltonian_plays_no_part_in_finding_the_state():
    """An excited state gives its own energy, and its noise lies on both sides of that."""
    result = estimate(randomized(energy(CHAIN), circuit=prepared(STATES[:, 3], 0.02)))()
    assert LEVELS[3] - LEVELS[0] > 1.5
    assert_consistent(result, LEVELS[3], precision=0.004)


@pytest.mark.parametrize("ensemble", ["mub", "clifford"])
def test_the_plug_in_bias_is_removed(ensemble):
    """With 30 shots for each dimension, the fitted vector's own energy is 0.5 too high."""
    qnode = randomized(
        energy(CHAIN),
        2000,
        circuit=prepared(STATES[:, 0], 0.01),
        protocol=Shadow(ensemble=ensemble),
    )
    results = [estimate(qnode)() for _ in range(8)]
    (analysis,), *_ = results[0].record._data._analyses.values()
    vector = analysis.state.vector
    assert (
        np.vdot(vector, (STATES * LEVELS) @ STATES.conj().T @ vector).real
        / np.vdot(vector, vector).real
        > LEVELS[0] + 0.25
    )
    assert abs(np.mean([each.value for each in results]) - LEVELS[0]) < 0.07


BELL = -qml.Z(0) @ qml.Z(1) - qml.X(0) @ qml.X(1) + 0.3 * qml.Y(0) @ qml.Y(1)


@pytest.mark.parametrize("distance", [0.0, 0.04, 0.6])
def test_intervals_cover(distance):
    """At an eigenstate, about two standard errors from it, and far away."""
    vector = np.array([1, 2j * distance, distance, 1]) / math.sqrt(2 + 5 * distance**2)
    circuit = prepared(vector, 0.03)
    run = estimate(randomized(energy(BELL), 3000, circuit=circuit))
    exact = reference(BELL, wires=[0, 1], order=INFINITY, circuit=circuit)
    results = [run() for _ in range(80)]
    low, high = np.transpose([each.interval() for each in results])
    assert np.mean((low < exact) & (exact < high)) > 0.87
    assert 3 < np.mean(high - low) / np.std([each.value for each in results]) < 10


def test_a_skewed_interval_is_the_score_interval():
    skew = Skew(variance=5.0, least=1.0, curvature=0.6)
    for quantile in -2.0, 2.0:
        end = skew.reach(quantile)
        spread = math.sqrt(max(5 + 4 * 0.6 * end, 1))
        assert end == pytest.approx(quantile * spread - 3 * 0.8 * 0.6)
    assert Skew(5.0, 1.0, -0.6).reach(-2.0) == pytest.approx(-skew.reach(2.0))


def outcome(qnode):
    """The message of the error or the warning, if there is one."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", pl_orm.PurityWarning)
        try:
            qnode()
        except (pl_orm.PurityError, pl_orm.PurityWarning) as refusal:
            return str(refusal)


@pytest.mark.parametrize("shots", [1000, 10**8])
@pytest.mark.parametrize("protocol", [Shadow(), Shadow(ensemble="clifford")], ids=str)
def test_two_equal_eigenvalues_never_give_a_quiet_number(protocol, shots):
    def circuit(angles):
        qml.BitFlip(0.5, 0)
        qml.RY(0.9, 0)
        qml.CRX(0.5, [0, 1])
        qml.RX(0.4, 2)

    qnode = randomized(energy(), shots, circuit=circuit, protocol=protocol)
    assert all("cannot be told" in (outcome(qnode) or "") for _ in range(8))
    with pytest.raises(pl_orm.PurityError, match="no dominant eigenvector"):
        randomized(energy(), None, circuit=circuit)()


def test_too_few_shots_are_refused_with_the_number_needed():
    def qnode(shots):
        return randomized(energy(CHAIN), shots, circuit=prepared(STATES[:, 0], 0.15))

    needed = int(re.search(r"at least ([\d,]+) shots", outcome(qnode(200)))[1].replace(",", ""))
    assert 1000 < needed < 10**5
    assert outcome(qnode(needed)) is None


def test_stored_and_imported_records(tmp_path):
    partial = Shadow(ensemble="local", num_unitaries=22)
    estimate(randomized(pl_orm.purity, 10**6, protocol=partial))().record.save(tmp_path / "a.npz")
    stored = Record.load(tmp_path / "a.npz")
    assert_consistent(stored.distilled_expval(HAMILTONIAN, order=INFINITY), truth(), precision=0.01)
    part = stored.distilled_expval(qml.Y(1), [1, 2], order=INFINITY)
    assert_consistent(part, reference(qml.Y(1), wires=[1, 2], order=INFINITY), precision=0.03)
    device = qml.device("default.mixed", seed=1)
    shadow = qml.QNode(
        lambda: (ansatz(ANGLES), qml.classical_shadow(range(3), seed=1))[1], device, shots=3000
    )
    imported = Record.from_classical_shadow(shadow())
    assert_consistent(
        imported.distilled_expval(HAMILTONIAN, order=INFINITY), truth(), precision=0.05
    )


def test_readout_errors_are_undone_and_their_uncertainty_counts():
    def run(**options):
        qnode = randomized(energy(), 10**7, protocol=Shadow(ensemble="local"), **options)
        return estimate(qml.noise.insert(qnode, qml.AmplitudeDamping, 0.1, position="end"))()

    matrices = [[[1, 0.1], [0, 0.9]]] * 3
    known, rough = (run(readout=pl_orm.Readout(matrices, num_shots=n)) for n in (None, 1000))
    assert abs(run().value - truth()) > 0.01
    assert_consistent(known, truth(), precision=0.001)
    assert rough.stderr > 2 * known.stderr


def test_tens_of_circuits_at_any_width():
    for size in 3, 8, 20:
        qnode = randomized(
            energy(qml.Z(0)),
            10**7,
            circuit=lambda _, n=size: qml.I(range(n)),
            device="default.qubit",
        )
        assert plan(qnode, verbose=False)().num_circuits <= 65


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"protocol": ORM()}, "Shadow"),
        ({"protocol": BRM()}, "Shadow"),
        ({"circuit": lambda _: qml.I(range(21)), "device": "default.qubit"}, "at most 20 wires"),
        ({"circuit": lambda _: qml.I(range(5)), "max_circuits": 10}, "16 circuits"),
    ],
)
def test_refusals_come_before_any_shot(options, message):
    qnode = randomized(energy(), **options)
    with qml.Tracker(qnode.device) as tracker, pytest.raises(ValueError, match=message):
        qnode()
    assert not tracker.totals


def test_only_a_ratio_has_a_limit():
    with pytest.raises(ValueError, match="distilled_expval alone"):
        pl_orm.purity(order=INFINITY)
