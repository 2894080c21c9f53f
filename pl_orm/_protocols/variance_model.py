"""What the protocols' models of their variance share. They allocate shots and predict errors.

A model never enters an estimate, so a poor guess about the state costs precision and nothing else.
A constant marked "tuned" has no derivation: it is an empirical value, right to a factor of about
two. benchmarks/auto_choice.py and tests/workflow/test_plan.py compare the models' predictions with
measured errors at order 2. No benchmark checks those for higher orders, references or noisy gates.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pl_orm._core.counts import Values
from pl_orm._core.observables import Key
from pl_orm._core.quantity import Moment
from pl_orm._ensembles.family import Family

# The state that is assumed before any shot: a low-energy one with a little noise. All are tuned.
_PURITY = 0.8
_TERM_VALUE = 0.75  # |⟨P⟩| of a term of typical weight; lighter terms have less in proportion
_SURVIVAL = 0.95  # of a term's value, without distillation
_MOST_TERM_VALUE = 0.97  # keeps some shots for a term that the last call found at ±1
_RATIO_SPREAD = 0.2  # (O − R) ψ is small near an eigenstate; far from one this would be 2
_RANK_POWER = 0.25  # a state lies more in a projector's range than its share of the dimension
_STABILIZERNESS_BY_WIRE = 0.85
_LEAST_STABILIZERNESS = 0.35  # from the 30-wire GHZ state of benchmarks/speed.py
_LEAST_LINEAR_NOISE = 0.03  # of its positive part, where the guess would cancel it


@dataclass(frozen=True, kw_only=True)
class Guess:
    """What is assumed about the state behind one moment.

    Attributes:
        stabilizerness: Σ_P ⟨P⟩⁴ / (d Tr(ρ²)²): 1 for a stabilizer state, 4/d for a random one.
        distilled: Tr(Cρ²)/Tr(ρ²) for the identity and each component.
        linear: Tr(Cρ), likewise.
        spread: Tr({A, ρ}²)/Tr(ρ²) for the operator A of `centred_weights`.
    """

    purity: float
    stabilizerness: float
    distilled: Values
    linear: Values
    spread: float

    def denominator(self, order: float) -> float:
        """Tr ρᵏ if one eigenvalue holds the purity; at infinite order, that eigenvalue."""
        return self.purity ** (order / 2 if order < math.inf else 1 / 2)


def centred_weights(moment: Moment, distilled: Values) -> Values:
    """The weights of the A whose Tr(Aρ²) carries the noise: O, or O − R for a ratio R."""
    weights = moment.observable.weights.copy()
    if moment.normalised:
        weights[0] -= weights @ distilled
    return weights


def typical_stabilizerness(num_wires: int) -> float:
    """That of a shallow circuit, but never so low that a stabilizer state gets too few settings."""
    return max(_STABILIZERNESS_BY_WIRE**num_wires, _LEAST_STABILIZERNESS)


def prior(moment: Moment, known: Mapping[Key, float]) -> Guess:
    """A slightly noisy, low-energy state, corrected by the ``known`` distilled values."""
    observable = moment.observable
    sizes = np.abs(observable.weights[1:])
    typical = sizes @ sizes / sizes.sum() if sizes.any() else 1.0
    distilled = -_TERM_VALUE * np.sign(observable.weights[1:]) * np.minimum(1, sizes / typical)
    for index, component in enumerate(observable.components):
        if component.key in known:
            distilled[index] = np.clip(known[component.key], -_MOST_TERM_VALUE, _MOST_TERM_VALUE)
    distilled = np.append(1.0, distilled)
    weights = centred_weights(moment, distilled)
    squares = float(weights[1:] ** 2 @ observable.normalised_traces[1][1:] ** _RANK_POWER)
    return Guess(
        purity=_PURITY,
        stabilizerness=typical_stabilizerness(len(moment.system)),
        distilled=distilled,
        linear=np.append(1.0, _SURVIVAL * distilled[1:]),
        spread=_RATIO_SPREAD * squares if moment.normalised else 2 * squares + 4 * weights[0] ** 2,
    )


@dataclass(frozen=True)
class KernelStatistics:
    """Moments of the purity kernel K over an ensemble, for a pure state.

    Attributes:
        unitary: The variance of pᵀKp between settings.
        third: The mean of Σ p (Kp)².
        flat: The mean of K² over pairs of uniform outcomes.
        peaked: The same over the state's own outcomes.
        pooled: The variance of a cross-setting pair's purity kernel.
    """

    unitary: float
    third: float
    flat: float
    peaked: float
    pooled: float

    @classmethod
    def of(cls, family: Family, blocks: Sequence[int], stabilizerness: float) -> "KernelStatistics":
        """Each is a product over blocks, from K = (d + 1) δ − 1 (Eq. 1 of the paper).

        A design has E Σp² = 2/(d + 1) and E Σp³ = 6/((d + 1)(d + 2)), which give ``third`` and
        ``peaked``; uniform outcomes collide with the chance 1/d, which gives ``flat``. ``unitary``
        is the paper's fourth-moment term, for Haar (Lemma 1) or Clifford gates (Lemma 4).
        ``pooled`` sums the squared inverse channel, (d + 1)², over the d² − 1 Pauli words.
        """
        sizes = [2.0**size for size in blocks]
        third = math.prod(3 * d / (d + 2) for d in sizes)
        if family.is_stabilizer:
            unitary = stabilizerness * (third - 1)
        else:
            unitary = math.prod(1 + 4 * (d - 1) / ((d + 2) * (d + 3)) for d in sizes) - 1
        return cls(
            unitary,
            third,
            flat=math.prod(d + 1 - 1 / d for d in sizes),
            peaked=math.prod(2 * d - 1 for d in sizes),
            pooled=math.prod((1 + (d * d - 1) * (d + 1) ** 2) / d**2 for d in sizes),
        )

    def within(self, scales: Values, purities: Values, traces: Values) -> Values:
        """The a, b and c of `within_variance` for Σ scales · (purity of each eigenspace).

        The first axis of each argument runs over the eigenspaces. These are Hoeffding's components
        of a mean over pairs: b/4 is the variance of Kp at one outcome, and c/2 the mean of K².
        """
        terms = scales * purities
        squares = (terms**2).sum(axis=0)
        cubes = self.third * (scales**2 * purities**1.5).sum(axis=0)
        linear = cubes - self.unitary * squares - terms.sum(axis=0) ** 2
        pairs = scales**2 * (self.flat * traces**2 + (self.peaked - self.flat) * purities)
        linear = np.maximum(linear, _LEAST_LINEAR_NOISE * cubes)
        return np.array([self.unitary * squares, 4 * linear, 2 * pairs.sum(0)])


def within_variance(noise: Values, counts: NDArray, shots: NDArray, populations: Values) -> Values:
    """a (1/N − 1/D) + b/S + c N/S², for S shots in N settings out of D."""
    a, b, c = noise
    pairs = shots * np.maximum(shots - counts, 1) / counts
    return a * (1 / counts - 1 / populations) + b / shots + c / pairs


def centred_norms(moment: Moment, guess: Guess) -> tuple[float, float]:
    """Tr(A)/d and the mean square of A's traceless part."""
    weights = centred_weights(moment, guess.distilled)
    first, second = moment.observable.normalised_traces
    return float(weights @ first), float(weights**2 @ (second - first**2))
