"""The model of the variance that each of ORM's batches adds to a result."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pl_orm._core.counts import Values
from pl_orm._core.quantity import Moment
from pl_orm._protocols.variance_model import Guess, KernelStatistics

_LEAST_BLOCK_PURITY = 1 / 8  # of its squared trace: errors fill the minor eigenspace (tuned)
_COHERENCE_NOISE = 0.35  # what Tr BB† adds for a term, per unit of 1 − ⟨P⟩² (tuned)


class Terms(NamedTuple):
    """One moment in terms of the picks: their weights and guessed values, and a multiple of I.

    ``own`` marks the picks that have a denominator of their own.
    """

    weights: Values
    distilled: Values
    linear: Values
    identity: float
    own: NDArray[np.bool_]


def batch_noise(
    kernels: Sequence[KernelStatistics], moment: Moment, guess: Guess, terms: Terms
) -> Values:
    """The a, b and c of each batch, with shape ``(3, batches)``. Any for the purity is first."""
    own, first = terms.own & moment.normalised, len(kernels) - len(terms.weights)
    # An eigenspace holds the share (1 ± ⟨P⟩)/2 of the state, and the square of it of the purity.
    sides = np.array([[1.0], [-1.0]])
    traces = (1 + sides * terms.linear) / 2
    purities = guess.purity * ((1 + sides * terms.distilled) / 2) ** 2
    purities = np.maximum(purities, _LEAST_BLOCK_PURITY * traces**2)
    scales = terms.weights * (sides - own * terms.distilled)
    noise = np.zeros((3, len(kernels)))
    for kernel in set(kernels[first:]):
        alike = np.flatnonzero([other == kernel for other in kernels[first:]])
        parts = scales[:, alike], purities[:, alike], traces[:, alike]
        noise[:, alike + first] = kernel.within(*parts)
    if not first:
        return noise
    if moment.normalised:
        # A word's own purity takes from the purity settings only the Pauli words that anticommute
        # with its term: half of all words, but little of the state's weight if ⟨P⟩ is near ±1.
        shares = terms.weights * terms.distilled
        shared, spread = shares[~own].sum(), 1 - terms.distilled[own] * terms.linear[own]
        smooth = abs(shared) + _COHERENCE_NOISE * np.abs(shares[own]) @ spread
        rough = np.sqrt((shared + shares[own].sum() / 2) ** 2 + shares[own] @ shares[own] / 4)
    else:
        smooth = rough = terms.identity + moment.observable.weights[0]
    unit = kernels[0].within(np.ones(1), np.array([guess.purity]), np.ones(1))
    noise[:, 0] = unit * np.array([smooth, smooth, rough]) ** 2
    return noise


def least_coherence_noise(terms: Terms, guess: Guess, num_wires: int) -> float:
    """The b that the words' own purities take from the purity's batch, near a pure state.

    For a word with the value v, 2 Tr BB† is Σ⟨Q⟩²/d over the words Q that anticommute with it, and
    that sum is d (1 − v²)/2. One shot in d + 1 gives ⟨Q⟩, with a variance 1 − ⟨Q⟩² ≥ v².
    Covariances are left out.
    """
    squares = terms.distilled[terms.own] ** 2
    shares = terms.weights[terms.own] ** 2 * squares
    return float(2 * (1 + 0.5**num_wires) * guess.purity * shares @ (squares * (1 - squares)))
