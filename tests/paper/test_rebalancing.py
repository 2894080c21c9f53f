"""The paper's lemma O = (±I + O₁ + O₂ + O₃)/2, for every split of every small dimension."""

import numpy as np
import pytest

from pl_orm._protocols.orm.dichotomic import rebalanced


@pytest.mark.parametrize("majority", [True, False])
def test_the_parts_add_up_and_are_balanced(majority):
    rng = np.random.default_rng(0)
    for dimension in [*range(4, 130), 256, 1024]:
        for smaller in range(1, dimension // 4 + 1):
            signs = rng.permutation((np.arange(dimension) >= smaller) == majority)
            weights, parts = map(np.array, zip(*rebalanced(signs), strict=True))
            assert np.array_equal(weights, [0.5] * 4)
            assert np.array_equal(weights @ (2 * parts - 1), 2 * signs - 1)
            assert (parts[0] == majority).all()  # I has the sign of the larger eigenspace
            positive = parts[1:].sum(axis=1)
            assert 3 * min(positive.min(), dimension - positive.max()) >= dimension


def test_other_observables_are_left_alone():
    for dimension in range(1, 33):
        for positive in range(dimension + 1):
            if not 0 < 4 * min(positive, dimension - positive) <= dimension:
                signs = np.arange(dimension) < positive
                ((weight, part),) = rebalanced(signs)
                assert weight == 1 and np.array_equal(part, signs)
