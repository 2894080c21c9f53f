"""The error bar of shadows from part of a finite design, against the variance over all parts."""

import itertools
from functools import reduce

import numpy as np
import pennylane as qml
import pytest
from circuits import HAMILTONIAN, randomized, state
from dense import pauli
from scipy import stats

from pl_orm import Shadow, distilled_expval, estimate

NUM_BASES = 27


def mean_shadow(rho, basis):
    """What endless shots in one Pauli basis give."""
    total = 0
    for signs in itertools.product([1, -1], repeat=len(basis)):
        factors = [(np.eye(2) + s * pauli(axis)) / 2 for s, axis in zip(signs, basis, strict=True)]
        chance = np.trace(rho @ reduce(np.kron, factors)).real
        total += chance * reduce(np.kron, [3 * factor - np.eye(2) for factor in factors])
    return total


def values_of_all_draws(count):
    """The distilled energy from each choice of ``count`` bases, with no shot noise."""
    rho = state()
    shadows = np.array([mean_shadow(rho, basis) for basis in itertools.product("XYZ", repeat=3)])
    left_out = np.array(list(itertools.combinations(range(NUM_BASES), NUM_BASES - count)))
    drawn = 1 - np.eye(NUM_BASES)[left_out].sum(axis=1)

    def moments(observable):
        pairs = np.einsum("ab,kbc,lca->kl", observable, shadows, shadows).real
        same = drawn @ pairs.diagonal()
        distinct = ((drawn @ pairs) * drawn).sum(axis=1) - same
        # Of all pairs of the whole design, one in 27 is a basis with itself.
        return ((NUM_BASES - 1) * distinct / (count - 1) + same) / (count * NUM_BASES)

    return moments(qml.matrix(HAMILTONIAN, wire_order=range(3))) / moments(np.eye(8))


@pytest.mark.filterwarnings("ignore::pl_orm.PurityWarning")
@pytest.mark.parametrize("count", [22, 24])
def test_error_bars_have_the_variance_over_all_draws(count):
    """Most of the design, many shots and a ratio: the noise is that of pairs of settings.

    Parts of one draw are then strongly anticorrelated, and an error bar that takes them for
    independent has about a fifth of the true variance.
    """
    protocol = Shadow(ensemble="local", num_unitaries=count)
    run = estimate(randomized(lambda: distilled_expval(HAMILTONIAN), 10**9, protocol=protocol))
    results = [run() for _ in range(80)]
    exact = values_of_all_draws(count)
    assert stats.ks_2samp([result.value for result in results], exact).pvalue > 1e-4
    ratios = np.array([result.stderr**2 for result in results]) / exact.var()
    # The formula is approximate: many runs average 0.83, and a mean of 80 scatters by 0.05.
    assert 0.6 < ratios.mean() < 1.2
