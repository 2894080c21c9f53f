"""Drawing shots from outcome distributions."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_TOLERANCE = 1e-4  # leaves room for a deep circuit of single-precision matrices
_GRID = 2.0**44
_MANY_OUTCOMES = 512


def frequencies(
    distributions: NDArray[np.float64], shots: Sequence[int], rng: np.random.Generator
) -> NDArray[np.float64]:
    """Replace each row by the frequencies of that many shots; a row with none stays exact."""
    budgets = np.array(shots)
    if not budgets.all():
        result = np.abs(distributions)
        if (sampled := np.flatnonzero(budgets)).size:
            result[sampled] = frequencies(distributions[sampled], budgets[sampled].tolist(), rng)
        return result

    totals, lowest = distributions.sum(axis=1), distributions.min()
    if not (np.abs(totals - 1).max() < _TOLERANCE and lowest > -_TOLERANCE):
        raise ValueError(
            "Cannot draw shots: the outcome probabilities of a circuit sum to "
            f"{totals[np.abs(totals - 1).argmax()]:.6g} and the least is {lowest:.3g}. Check that "
            "the parameters are finite, the matrices unitary and the initial state physical."
        )
    # NumPy's sampler branches at probabilities of exactly 0 and 1/2. Rounding keeps the last bits,
    # which vary with the order of the arithmetic, from changing what a seed gives.
    weights = np.rint(distributions * _GRID)
    np.maximum(weights, 0, out=weights)
    num_outcomes = weights.shape[1]
    if num_outcomes >= _MANY_OUTCOMES and budgets.max() <= 2 * num_outcomes:
        edges = weights.cumsum(axis=1)
        counts = np.array([_tally(row, n, rng) for row, n in zip(edges, shots, strict=True)])
    else:
        counts = rng.multinomial(budgets, weights / weights.sum(axis=1, keepdims=True))
    return counts / budgets[:, None]


def _tally(edges: NDArray[np.float64], shots: int, rng: np.random.Generator) -> NDArray[np.intp]:
    """Count uniform draws between cumulative weights: faster than a binomial for each outcome."""
    draws = np.sort(rng.random(shots))
    return np.bincount((edges / edges[-1]).searchsorted(draws, "right"), minlength=len(edges))
