from itertools import product

import numpy as np
import pennylane as qml
import pytest
from dense import pauli, random_hermitian, random_state

import pl_orm
from pl_orm._paper.variances import setting_variance, worst_covariances


def dichotomic(num_wires, num_negative):
    vectors = np.linalg.eigh(random_hermitian(num_wires, 5))[1]
    signs = np.where(np.arange(2**num_wires) < num_negative, -1, 1)
    return (vectors * signs) @ vectors.conj().T


def tilted_state(matrix, seed):
    """A generic state with much weight in each eigenspace, however small one is."""
    vector = np.linalg.eigh(matrix)[1][:, 0]
    rho = random_state(len(matrix).bit_length() - 1, seed)
    return 0.6 * rho + 0.4 * np.outer(vector, vector.conj())


def printed_formula(rho, matrix, n):
    """The paper's variance of one setting, term by term."""
    total, mean, pairs = 0, 0, n * (n - 1)
    for sign in 1, -1:
        projector = (np.eye(len(rho)) + sign * matrix) / 2
        if d := round(np.trace(projector).real):
            block = projector @ rho @ projector
            t1, t2, t3, t4 = (np.trace(np.linalg.matrix_power(block, k)).real for k in (1, 2, 3, 4))
            total += 2 * d * t1**2 + 2 * (d - 1) * t2
            total += (4 * (d - 1) * t2 * t1 + 8 * (d + 1) * t3 - 4 * t1**3) * (n - 2) / (d + 2)
            quartic = 2 * t1**4 - 4 * d * t1**2 * t2 - 8 * (d + 1) * t1 * t3
            quartic += (2 * d**2 + 6 * d + 6) * t2**2 + 2 * d * (d + 1) * t4
            total += quartic * (n - 2) * (n - 3) / (d * (d + 2) * (d + 3))
            mean += sign * t2
    return (total - (4 * n - 6) * mean**2) / pairs


@pytest.mark.parametrize("num_negative", range(9))
@pytest.mark.parametrize("shots", [2, 3, 40])
def test_it_is_the_papers_formula(num_negative, shots):
    matrix = dichotomic(3, num_negative)
    rho, op = tilted_state(matrix, 1), qml.Hermitian(matrix, range(3))
    found = pl_orm.haar_variance(rho, op, shots_per_unitary=shots, num_unitaries=7)
    assert found == pytest.approx(printed_formula(rho, matrix, shots) / 7, rel=1e-10)


def test_blocks_of_dimension_one_match_every_outcome_enumerated():
    chances, values, weights = {1: 0.8, -1: 0.2}, [], []
    for shots in product(chances, repeat=5):
        up, down = shots.count(1), shots.count(-1)
        values.append((up * (up - 1) - down * (down - 1)) / 20)
        weights.append(np.prod([chances[shot] for shot in shots]))
    found = pl_orm.haar_variance(np.sqrt([0.8, 0.2]), qml.Z(0), shots_per_unitary=5)
    assert found == pytest.approx(np.cov(values, aweights=weights, ddof=0), rel=1e-12)


def test_wires_name_the_tensor_factors():
    rho, op = random_state(3, 2), qml.X("a") @ qml.Y("c")
    found = pl_orm.haar_variance(rho, op, shots_per_unitary=9, wires=["c", "b", "a"])
    assert found == pytest.approx(printed_formula(rho, pauli("YIX"), 9))


WORD = qml.X(0) @ qml.Y(2)


@pytest.mark.parametrize(
    ("op", "blocks", "shots"),
    [
        (None, "shared", 8),
        (WORD, "controlled", 3),
        (WORD, "controlled", 300),
        (WORD, "measured", 200),
        *(
            (qml.Hermitian(dichotomic(3, k), range(3)), "shared", n)
            for k in (1, 3)
            for n in (10, 200)
        ),
    ],
    ids=lambda value: getattr(value, "name", value),
)
def test_the_sampled_variance_matches(measuring, op, blocks, shots):
    rho = random_state(3, 3) if op is None else tilted_state(qml.matrix(op, range(3)), 3)
    count, groups = (100, 12) if blocks == "measured" else (300, 12)
    protocol = pl_orm.ORM(ensemble="haar", num_unitaries=count, blocks=blocks)
    measure = pl_orm.purity if op is None else lambda: pl_orm.nonlinear_expval(op)
    run = pl_orm.estimate(measuring(rho, measure, protocol, count * shots))
    results = [run() for _ in range(groups)]
    assert results[0].num_circuits == count
    # With independent settings, stderr² is their sample variance over their number.
    exact = pl_orm.haar_variance(rho, op, shots_per_unitary=shots, num_unitaries=count)
    ratios = np.array([result.stderr**2 for result in results]) / exact
    error = ratios.std(ddof=1) / np.sqrt(groups)
    assert abs(ratios.mean() - 1) < 4 * error < 0.3


@pytest.mark.parametrize("shots", [2, 5, 100, 10**9])
def test_the_bound_covers_every_state_and_a_pure_one_reaches_it(shots):
    for num_negative, seed in product(range(5), range(4)):
        matrix = dichotomic(3, num_negative)
        op, vectors = qml.Hermitian(matrix, range(3)), np.linalg.eigh(matrix)[1].T
        sizes = [size for size in (num_negative, 8 - num_negative) if size]
        covariances = np.max([worst_covariances([size], haar=True) for size in sizes], axis=0)
        bound = setting_variance(covariances, shots)
        states = [random_state(3, seed, rank=1 + seed), vectors[0], vectors[-1]]
        variances = [pl_orm.haar_variance(each, op, shots_per_unitary=shots) for each in states]
        assert max(variances) <= bound * (1 + 1e-9)
    assert shots < 10**9 or max(variances) == pytest.approx(bound)


@pytest.mark.parametrize(
    ("state", "op", "options", "message"),
    [
        (np.eye(4) / 4, 2 * qml.Z(0), {}, "eigenvalues are"),
        (np.eye(4) / 4, qml.Z(2), {}, "outside the system"),
        (np.eye(4) / 4, None, {"wires": [0]}, "state of 2 wires"),
        (np.eye(4) / 4, None, {"shots_per_unitary": 1}, "at least 2"),
        (np.eye(4) / 4, None, {"num_unitaries": 0}, "num_unitaries"),
        (np.ones(4), None, {}, "trace 4"),
        (np.ones(2**13), None, {}, "at most 12 wires"),
    ],
)
def test_bad_input_is_refused(state, op, options, message):
    with pytest.raises(ValueError, match=message):
        pl_orm.haar_variance(state, op, **{"shots_per_unitary": 10, **options})
