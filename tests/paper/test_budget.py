import math

import numpy as np
import pennylane as qml
import pytest
import stim
from dense import moment, random_hermitian, random_state
from scipy.stats import binom

import pl_orm
from pl_orm._paper.budgets import allowed_variance
from pl_orm._paper.variances import worst_covariances

BASIS = np.linalg.eigh(random_hermitian(2, 1))[1]
SPECTRUM = np.array([-2.0, -0.3, 0.7, 1.6])
MATRIX = qml.Hermitian((BASIS * SPECTRUM) @ BASIS.conj().T, [0, 1])
PAULI_SUM = 0.6 * qml.Z(0) @ qml.X(1) - 0.3 * qml.Y(1) + 0.2 * qml.I(0)
ZERO = np.diag([1.0, 0, 0, 0])


def sized_qnode(measuring, rho, op, found):
    measure = pl_orm.purity if op is None else lambda: pl_orm.nonlinear_expval(op)
    return measuring(rho, measure, found.protocol, found.num_shots)


@pytest.mark.parametrize(
    ("op", "error", "options", "runs"),
    [
        (None, 0.5, {"failure_probability": 0.2}, 50),
        (qml.Z(1), 0.6, {"failure_probability": 0.02, "ensemble": "clifford"}, 50),
        (PAULI_SUM, 0.4, {"failure_probability": 0.2}, 30),
        (MATRIX, 0.9, {"failure_probability": 0.2}, 30),
    ],
    ids=["purity", "word", "sum", "matrix"],
)
def test_the_failure_rate_is_below_delta(measuring, op, error, options, runs):
    found = pl_orm.budget(op, num_wires=2, error=error, **options)
    circuit = sized_qnode(measuring, ZERO, op, found)
    exact = 1.0 if op is None else moment(qml.matrix(op, [0, 1]), ZERO)
    errors = np.abs([circuit() - exact for _ in range(runs)])
    assert np.mean(errors > error) <= options["failure_probability"]
    # Chebyshev's inequality would be met by any huge budget: this one is of the right size.
    assert error / 15 < np.sqrt(np.mean(errors**2)) < error * options["failure_probability"] ** 0.25


@pytest.mark.parametrize("delta", [0.3, 0.05, 1e-3, 1e-8])
@pytest.mark.parametrize("num_wires", [2, 6])
def test_the_worst_state_just_meets_the_guarantee(num_wires, delta):
    found = pl_orm.budget(qml.Z(0), num_wires=num_wires, error=0.1, failure_probability=delta)
    repetitions, settings = found.num_repetitions, found.num_unitaries
    assert found.num_shots == repetitions * settings * found.shots_per_unitary
    assert found.num_circuits == repetitions * settings
    variance = pl_orm.haar_variance(
        np.eye(2**num_wires)[0],
        qml.Z(0),
        shots_per_unitary=found.shots_per_unitary,
        num_unitaries=settings,
    )
    failures = [binom.sf(repetitions // 2, repetitions, k * variance / 0.1**2) for k in (1, 2.5)]
    assert failures[0] <= delta < failures[1]


@pytest.mark.parametrize("repetitions", [1, 3, 9, 41])
def test_the_exact_tail_allows_more_than_the_papers_lemma(repetitions):
    allowed = allowed_variance(repetitions, 0.01)
    assert binom.sf(repetitions // 2, repetitions, allowed) == pytest.approx(0.01)
    assert allowed > 0.5 - math.sqrt(math.log(100) / (2 * repetitions))


def test_the_clifford_bound_is_that_of_a_stabilizer_state():
    states = [each.to_state_vector() for each in stim.Tableau.iter_all(2, unsigned=True)]
    p = np.abs(np.array(states, dtype=complex)) ** 2
    scores = 5 * p - 1
    exact = [
        (p * scores).sum(1).var(),
        (p * scores**2).sum(1).mean(),
        15 * (p**2).sum(1).mean() + 1,
    ]
    assert worst_covariances([4], haar=False) == pytest.approx(exact, rel=1e-5)


def batches_that_ran(measuring, op, found):
    """Each batch of the first repetition, with the worst variance that its shots allow."""
    rho = random_state(2, 4)
    result = pl_orm.estimate(sized_qnode(measuring, rho, op, found))()
    assert result.num_shots == found.num_shots
    design, variances = result.record._data.designs[0], []
    for batch in design.batches:
        positive = batch.probe.num_positive << 2 - len(batch.probe.head) if batch.probe else 4
        signs = qml.Hermitian(np.diag(np.where(np.arange(4) < positive, 1, -1)), [0, 1])
        sizes = {"shots_per_unitary": int(batch.shots.min()), "num_unitaries": len(batch.shots)}
        variances.append(max(pl_orm.haar_variance(v, signs, **sizes) for v in np.eye(4)[[0, 3]]))
    return abs(result.value - moment(qml.matrix(op, [0, 1]), rho)), design, np.array(variances)


@pytest.mark.parametrize("rebalance", [False, True])
def test_the_components_that_run_add_up_to_the_error(measuring, rebalance):
    options = {"error": 0.8, "failure_probability": 0.1, "rebalance": rebalance}
    found = pl_orm.budget(MATRIX, num_wires=2, **options)
    miss, design, variances = batches_that_ran(measuring, MATRIX, found)
    (recipe,) = design.recipes.values()
    weights = np.bincount([0, *recipe.batches], [recipe.identity, *recipe.weights])
    assert found.num_repetitions == 1
    assert miss < 0.8
    assert 0.025 < weights**2 @ variances / 0.8**2 <= 0.1


def test_medians_of_several_terms_share_the_error_and_the_failures(measuring):
    found = pl_orm.budget(PAULI_SUM, num_wires=2, error=0.9, failure_probability=1e-4)
    miss, _, variances = batches_that_ran(measuring, PAULI_SUM, found)
    errors = np.sqrt(variances / allowed_variance(found.num_repetitions, 1e-4 / 3))
    assert found.num_repetitions > 1
    assert miss < 0.45 < errors @ [0.2, 0.6, 0.3] <= 0.9


def test_each_binary_level_gets_what_protocol_2_allots_it(measuring):
    options = {"error": 1.1, "failure_probability": 0.5, "decomposition": "binary"}
    found = pl_orm.budget(MATRIX, num_wires=2, **options)
    assert found.protocol.precision == pytest.approx(0.5)  # so k = 2
    miss, design, variances = batches_that_ran(measuring, MATRIX, found)
    (recipe,) = design.recipes.values()
    assert recipe.weights == pytest.approx([1, 0.5])
    chances = variances[list(recipe.batches)] / (1.5 ** np.array([1, 2]) * 0.5 / 8) ** 2
    failures = binom.sf(found.num_repetitions // 2, found.num_repetitions, chances)
    assert miss < 1.1
    assert 0.5 / 8 < failures.max() <= 0.5 / 2


def test_shots_grow_as_the_root_of_the_dimension():
    narrow, wide = (
        pl_orm.budget(qml.Z(0), num_wires=n, error=0.1, ensemble="clifford") for n in (30, 40)
    )
    assert wide.num_shots / narrow.num_shots == pytest.approx(32, rel=0.05)


@pytest.mark.parametrize(
    ("op", "options", "message"),
    [
        (None, {"error": 0}, "error must be"),
        (None, {"error": math.nan}, "error must be"),
        (None, {"error": 1e-30}, "larger error"),
        (None, {"error": 1e-3, "num_wires": 10}, "memory"),
        (qml.sum(*map(qml.Z, range(8))), {"error": 0.15, "num_wires": 8}, "memory"),
        (None, {"failure_probability": 1}, "failure_probability"),
        (None, {"ensemble": "mub"}, "'haar', 'clifford'"),
        (None, {"decomposition": "ternary"}, "'spectral', 'binary'"),
        (None, {"num_wires": 11}, "ensemble='clifford'"),
        (MATRIX, {"num_wires": 1}, "at least 2"),
        (0 * qml.Z(0), {}, "is zero"),
        (qml.Projector([0] * 7, range(7)), {"num_wires": 7}, "qml.Hermitian"),
    ],
)
def test_bad_input_is_refused(op, options, message):
    with pytest.raises(ValueError, match=message):
        pl_orm.budget(op, **{"num_wires": 2, "error": 0.1, **options})
