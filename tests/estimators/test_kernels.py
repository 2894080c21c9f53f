"""The three ways of summing ORM's kernel, against its definition."""

from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

from pl_orm._core.counts import Counts, tally
from pl_orm._data.correction import Correction
from pl_orm._estimators import block_kernel
from pl_orm._estimators.block_kernel import BlockKernel
from pl_orm._estimators.frame import Snapshots


def frame(dimension):
    return (dimension + 1) * np.eye(dimension) - 1


def inverses(num_wires, rng):
    a, b = 0.2 * rng.random((2, num_wires))
    return np.linalg.inv(np.array([[1 - a, b], [a, 1 - b]]).transpose(2, 0, 1))


@given(
    blocks=st.sampled_from([(), (1,), (1, 1, 1), (2, 1, 2), (6,), (9,), (1,) * 9, (3, 3, 3)]),
    head=st.sampled_from([(0, 1), (1, 1), (2, 1), (2, 3)]),
    signed=st.booleans(),
    mitigated=st.booleans(),
    flipped=st.booleans(),
    seed=st.integers(0, 100),
)
def test_every_method_matches_the_dense_matrix(blocks, head, signed, mitigated, flipped, seed):
    check_methods(
        blocks, head if sum(blocks) < 9 else min(head, (1, 1)), signed, mitigated, flipped, seed
    )


@pytest.mark.parametrize("mitigated", [False, True])
@pytest.mark.parametrize("blocks", [(9,), (1,) * 9, (2, 2, 2, 3)])
def test_wide_blocks_in_slabs(blocks, mitigated, monkeypatch):
    monkeypatch.setattr(block_kernel, "_TABLE_ENTRIES", 1024)
    check_methods(blocks, (0, 1), True, mitigated, True, 0)
    check_methods(blocks, (1, 1), True, mitigated, False, 1)


def check_methods(blocks, head, signed, mitigated, flipped, seed):
    (head_size, positive), rng = head, np.random.default_rng(seed)
    blocks = blocks or (() if head_size else (1,))
    num_wires = head_size + sum(blocks)
    size = 2**num_wires
    negative = frame(2**head_size - positive) * (-1 if signed else 1)
    ideal = reduce(np.kron, [frame(2**b) for b in blocks], block_diag(frame(positive), negative))
    inverse = inverses(num_wires, rng) if mitigated else None
    unmix = reduce(np.kron, inverse) if mitigated else np.eye(size)
    flips = rng.integers(size, size=3).astype(np.uint64) if flipped and not head_size else None
    kernel = BlockKernel(blocks, head_size, positive, signed, Correction(inverse), flips)
    common = rng.integers(size, size=8)
    samples = [rng.choice(common, 12).astype(np.uint64) for _ in range(6)]
    data, query = (Counts.from_samples(part, num_wires) for part in (samples[:3], samples[3:]))
    products, pair_means = [], []
    for k in range(3):
        matrix = unmix.T @ ideal[np.arange(size) ^ int(0 if flips is None else flips[k])] @ unmix
        products.append(matrix[:, samples[k]].mean(axis=1)[query.outcomes[query.rows[k]]])
        pairs = matrix[np.ix_(samples[k], samples[k])]
        pair_means.append((pairs.sum() - np.trace(pairs)) / (12 * 11))
    methods = [kernel._dense]
    methods += [kernel._pairwise] * (flips is None or not mitigated) + [kernel._sorted] * (
        not mitigated
    )
    for method in methods:
        assert np.allclose(method(data, data.frequencies)(query), np.concatenate(products))
    assert np.allclose(kernel.pair_means(data), pair_means)


@pytest.mark.parametrize(
    ("blocks", "shots", "method"),
    [((1,) * 10, 3000, "_dense"), ((1,) * 20, 50, "_pairwise"), ((40,), 3000, "_sorted")],
)
def test_the_cheapest_method_is_used(blocks, shots, method):
    samples = np.random.default_rng(0).integers(2 ** sum(blocks), size=(2, shots), dtype=np.uint64)
    assert BlockKernel(blocks)._method(Counts.from_samples(samples, sum(blocks))).__name__ == method


@pytest.mark.parametrize("blocks", [(1, 1, 1), (2, 1), (6,), (6, 1)])
def test_snapshots_match_their_matrix(blocks):
    rng, size = np.random.default_rng(0), 2 ** sum(blocks)
    inverse, table = inverses(sum(blocks), rng), rng.dirichlet(np.ones(size), 1)
    sharpen = (np.eye(size) - 0.2 / size) / 0.8
    matrix = sharpen @ reduce(np.kron, [frame(2**b) for b in blocks]) @ reduce(np.kron, inverse)
    snapshots = Snapshots(blocks, Correction(inverse, np.array([0.8])))
    assert np.allclose(snapshots(table), table @ matrix.T)
    assert np.allclose(snapshots.transposed(table), table @ matrix)
    assert np.allclose(snapshots.squares(table), table @ (matrix**2).T)


@given(st.lists(st.integers(0, 40), max_size=30), st.sampled_from([(6, 0), (32, 26), (62, 56)]))
def test_tally_counts_each_outcome(values, width):
    samples = np.array(values, dtype=np.uint64) << np.uint64(width[1])
    for found, expected in zip(
        tally(samples, width[0]), np.unique(samples, return_counts=True), strict=True
    ):
        assert found.dtype == expected.dtype
        assert np.array_equal(found, expected)


def test_ten_billion_shots_do_not_overflow():
    counts = Counts.from_histograms([(np.array([0], dtype=np.uint64), np.array([10**10]))], 1)
    assert BlockKernel((1,)).pair_means(counts) == pytest.approx(2)


@pytest.mark.parametrize("shots", [7, 5000])
def test_dealing_keeps_every_shot(shots):
    rng = np.random.default_rng(0)
    counts = Counts.from_samples(rng.integers(8, size=(3, shots), dtype=np.uint64), 3)
    parts = counts.deal(4, rng)
    assert np.array_equal(parts.sum(axis=0), counts.counts)
    assert all(np.allclose(counts.sum(part), shots / 4, rtol=0.1, atol=1) for part in parts)
