"""Either an interval holds, or a warning names the remedy."""

import itertools
import math
import warnings

import numpy as np
import pennylane as qml
import pytest
from circuits import HAMILTONIAN, randomized, reference

import pl_orm
from pl_orm import BRM, ORM, AccuracyWarning, Ensemble, Shadow, distilled_expval, estimate, plan
from pl_orm._ensembles import tails
from pl_orm._ensembles.brickwork import Brickwork

pytestmark = pytest.mark.filterwarnings("error::pl_orm.AccuracyWarning")

PAIR = -qml.Z(0) @ qml.Z(1) - qml.X(0) - qml.X(1)


def energy(order=2, **options):
    return randomized(lambda: distilled_expval(HAMILTONIAN, order=order), **options)


def near_the_ground(order=2, **options):
    """A QNode whose error is mostly quadratic in the noise, and its dense value."""
    matrix = qml.matrix(PAIR)
    vector = np.linalg.eigh(matrix)[1][:, 0]
    rho = 0.98 * np.outer(vector, vector.conj()) + 0.005 * np.eye(4)
    power = np.linalg.matrix_power(rho, order)
    qnode = randomized(
        lambda: distilled_expval(PAIR, order=order),
        100_000,
        circuit=lambda _: qml.QubitDensityMatrix(rho, [0, 1]),
        **options,
    )
    return qnode, np.trace(matrix @ power).real / np.trace(power).real


def skewness_of(values):
    deviations = np.array(values) - np.mean(values)
    return np.mean(deviations**3) / np.mean(deviations**2) ** 1.5


def test_the_skewness_of_pauli_bases_by_enumeration():
    values = [math.prod(each) for each in itertools.product([2, 0.5, 0.5], repeat=5)]
    assert tails.skewness((1,) * 5, 1, 0, is_smooth=False) == pytest.approx(skewness_of(values))


@pytest.mark.parametrize("name", ["clifford", "haar"])
def test_the_skewness_of_blocks_by_sampling(name):
    family, blocks = Ensemble(name)._family(), (2, 2, 2)
    settings = family.draw(blocks, 60_000, np.random.default_rng(1), math.inf, rotate=False)
    table = settings.probabilities(np.eye(64, dtype=complex)[0]).reshape(-1, 4, 4, 4)
    marginals = table.sum((2, 3)), table.sum((1, 3)), table.sum((1, 2))
    values = np.prod([5 * (each**2).sum(axis=1) - 1 for each in marginals], axis=0)
    assert settings.skewness * math.sqrt(60_000) == pytest.approx(skewness_of(values), rel=0.2)


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"protocol": Shadow(ensemble="mub", num_unitaries=8)}, "design has 1 more"),
        ({"protocol": Shadow(ensemble="local"), "max_circuits": 20}, "design has 7 more"),
        ({"protocol": Shadow(ensemble="clifford", num_unitaries=30)}, r"About \d+ settings"),
        ({"protocol": BRM(num_unitaries=200)}, "settings would do"),
        ({"protocol": ORM(ensemble="clifford"), "max_circuits": 24}, "settings would do"),
        ({"max_circuits": 8}, "raise max_circuits"),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::pl_orm.PurityWarning")
def test_too_few_settings_warn_and_the_plan_says_so_first(options, remedy):
    qnode = energy(**options)
    assert "may be far too small" in str(plan(qnode, verbose=False)())
    with pytest.warns(AccuracyWarning, match=remedy):
        record = estimate(qnode)().record
    with pytest.warns(AccuracyWarning, match="may be far too small"):
        record.distilled_expval(HAMILTONIAN)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"order": 3},
        {"order": math.inf, "protocol": Shadow(ensemble="clifford", num_unitaries=64)},
        {"protocol": ORM()},
        {"protocol": BRM()},
        {"protocol": Shadow(ensemble="clifford", num_unitaries=200)},
    ],
    ids=str,
)
def test_sound_designs_give_no_warning(options):
    qnode = energy(**options)
    assert "error bars" not in str(plan(qnode, verbose=False)())
    assert 0 < estimate(qnode)().stderr < 0.1


def test_a_few_imported_pauli_bases_warn():
    rng = np.random.default_rng(2)
    letters = rng.integers(3, size=(15, 4))
    bits = rng.integers(2, size=(15, 200, 4)) * (letters != 2)[:, None]
    rotations = np.array([qml.matrix(qml.H(0)), qml.matrix(qml.RX(np.pi / 2, 0)), np.eye(2)])
    record = pl_orm.Record.from_local_unitaries(rotations[letters], bits)
    with pytest.warns(AccuracyWarning) as caught:
        record.purity()
    assert any("random settings can miss" in str(each.message) for each in caught)


def test_the_plan_names_the_circuit_that_a_design_lacks():
    planned = plan(energy(max_circuits=8), verbose=False)()
    assert "max_circuits=9 would complete the design of Shadow(ensemble='mub')" in str(planned)
    calibrated = plan(energy(max_circuits=8, gate_noise="calibrate"), verbose=False)()
    assert "max_circuits=11 would" in str(calibrated)


def test_a_plain_call_warns_of_outliers_before_any_shot():
    qnode = energy(max_circuits=8)
    with qml.Tracker(qnode.device) as tracker, pytest.raises(AccuracyWarning, match="far off"):
        qnode()
    assert not tracker.totals
    assert energy(max_circuits=9)() == pytest.approx(
        reference(HAMILTONIAN, distilled=True), abs=0.02
    )


def test_auto_takes_a_sound_design_where_one_fits():
    def chain(_):
        for wire in range(8):
            qml.RY(0.3, wire)

    qnode = randomized(lambda: distilled_expval(qml.Z(0)), 10**6, circuit=chain, max_circuits=250)
    assert "too small" not in str(planned := plan(qnode, verbose=False)())
    assert planned.protocol != Shadow(ensemble="mub")  # 250 of its 257 bases


@pytest.mark.parametrize(
    "options", [{}, {"order": 3}, {"protocol": Shadow(ensemble="mub", num_repetitions=9)}], ids=str
)
def test_intervals_cover_near_an_eigenstate_of_two_wires(options):
    qnode, truth = near_the_ground(**options)
    results = [estimate(qnode)() for _ in range(60 if "protocol" in options else 250)]
    lows, highs = np.transpose([each.interval() for each in results])
    assert np.mean((lows < truth) & (truth < highs)) > 0.915
    assert 0.5 < np.std([(each.value - truth) / each.stderr for each in results]) < 1.25


def test_brickwork_warns_until_it_is_deep_enough():
    shallow, deep = (
        Shadow(ensemble=Ensemble("brickwork", depth=k), num_unitaries=200) for k in (2, 12)
    )
    with pytest.warns(AccuracyWarning, match="approximate design"):
        estimate(energy(protocol=shallow))()
    result = estimate(energy(protocol=deep))()
    assert abs(result.value - reference(HAMILTONIAN, distilled=True)) < 4 * result.stderr


@pytest.mark.parametrize(
    ("wires", "depth", "bias"), [(4, 2, 1.8), (4, 16, 0.00031), (8, 8, 1.7), (12, 16, 0.63)]
)
def test_the_bound_on_brickwork_holds_for_the_table_of_the_manual(wires, depth, bias):
    assert bias < Brickwork(depth=depth).relative_bias(wires)


def test_a_coarse_binary_decomposition_warns():
    def run(precision):
        matrix = qml.Hermitian(np.diag([0.9, -0.2, 0.4, -1.0]), [0, 2])
        protocol = ORM(ensemble="clifford", decomposition="binary", precision=precision)
        return estimate(randomized(lambda: distilled_expval(matrix), protocol=protocol))()

    with pytest.warns(AccuracyWarning, match="binary decomposition"):
        run(0.3)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(0.002)
    assert not any("binary" in str(each.message) for each in caught)


def test_repetitions_of_infinite_order_give_the_weight():
    one, three = (estimate(energy(math.inf, protocol=Shadow(num_repetitions=n)))() for n in (1, 3))
    assert three.weight == pytest.approx(one.weight, abs=0.03)


def test_orm_keeps_a_mixed_states_own_denominator():
    """The error that it would have in a pure state is about as large as this purity."""

    def hot(_):
        for wire in range(6):
            qml.DepolarizingChannel(0.3, wire)

    protocol = ORM(ensemble="clifford", num_unitaries=80)
    qnode = randomized(lambda: distilled_expval(qml.Z(0)), 10**6, circuit=hot, protocol=protocol)
    results = [estimate(qnode)() for _ in range(12)]
    assert all(abs(each.value - 0.6 / 0.68) < 5 * each.stderr < 0.08 for each in results)


def test_auto_does_not_take_a_complete_design_that_would_give_only_noise():
    def chain(_):
        for wire in range(8):
            qml.RY(0.3, wire)

    qnode = randomized(lambda: distilled_expval(qml.Z(0) @ qml.Z(1)), 1000, circuit=chain)
    planned = plan(qnode, verbose=False)()
    assert planned.protocol == ORM(ensemble="clifford") and "too small" in str(planned)
