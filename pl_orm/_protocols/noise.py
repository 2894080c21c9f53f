"""Models of each protocol's variance, for allocating shots and for predicting the error.

They never enter an estimate, so a poor guess about the state costs precision and nothing else.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pl_orm._ensembles import Ensemble
from pl_orm._observables import Key
from pl_orm._protocols.design import Request

Values = NDArray[np.float64]


@dataclass(frozen=True, kw_only=True)
class Guess:
    """What is assumed about the state behind one request.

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


def centred_weights(request: Request, distilled: Values) -> Values:
    """The weights of the A whose Tr(Aρ²) carries the noise: O, or O − R for a ratio R."""
    weights = request.observable.weights.copy()
    if request.normalised:
        weights[0] -= weights @ distilled
    return weights


def typical_stabilizerness(num_wires: int) -> float:
    """That of a shallow circuit, but never so low that a stabilizer state gets too few settings."""
    return max(0.85**num_wires, 0.35)


def prior(request: Request, known: Mapping[Key, float]) -> Guess:
    """A slightly noisy, low-energy state, corrected by the ``known`` distilled values."""
    observable = request.observable
    sizes = np.abs(observable.weights[1:])
    typical = sizes @ sizes / sizes.sum() if sizes.any() else 1.0
    distilled = -0.75 * np.sign(observable.weights[1:]) * np.minimum(1, sizes / typical)
    for index, component in enumerate(observable.components):
        if component.key in known:
            distilled[index] = np.clip(known[component.key], -0.97, 0.97)
    distilled = np.append(1.0, distilled)
    weights = centred_weights(request, distilled)
    squares = float(weights[1:] ** 2 @ observable.normalised_traces[1][1:] ** 0.25)
    return Guess(
        purity=0.8,
        stabilizerness=typical_stabilizerness(len(request.system)),
        distilled=distilled,
        linear=np.append(1.0, 0.95 * distilled[1:]),
        spread=0.2 * squares if request.normalised else 2 * squares + 4 * weights[0] ** 2,
    )


@dataclass(frozen=True)
class Geometry:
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
    def of(cls, ensemble: Ensemble, blocks: Sequence[int], stabilizerness: float) -> "Geometry":
        sizes = [2.0**size for size in blocks]
        third = math.prod(3 * d / (d + 2) for d in sizes)
        if ensemble._is_stabilizer:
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

        The first axis of each argument runs over the eigenspaces.
        """
        terms = scales * purities
        squares = (terms**2).sum(axis=0)
        cubes = self.third * (scales**2 * purities**1.5).sum(axis=0)
        linear = cubes - self.unitary * squares - terms.sum(axis=0) ** 2
        pairs = scales**2 * (self.flat * traces**2 + (self.peaked - self.flat) * purities)
        return np.array(
            [self.unitary * squares, 4 * np.maximum(linear, 0.03 * cubes), 2 * pairs.sum(0)]
        )


def within_variance(noise: Values, counts: NDArray, shots: NDArray, populations: Values) -> Values:
    """a (1/N − 1/D) + b/S + c N/S², for S shots in N settings out of D."""
    a, b, c = noise
    return (
        a * (1 / counts - 1 / populations)
        + b / shots
        + c * counts / (shots * np.maximum(shots - counts, 1))
    )


def centred_norms(request: Request, guess: Guess) -> tuple[float, float]:
    """Tr(A)/d and the mean square of A's traceless part."""
    weights = centred_weights(request, guess.distilled)
    first, second = request.observable.normalised_traces
    return float(weights @ first), float(weights**2 @ (second - first**2))


def pooled_variance(
    request: Request, guess: Guess, geometry: Geometry, *, count: int, shots: int, population: float
) -> float:
    """The variance of a Shadow estimate."""
    mean, square = centred_norms(request, guess)
    dimension = 2.0 ** len(request.system)
    left_out = 1 / count - 1 / population
    slope = guess.spread * guess.purity * max(1, geometry.third / 3)
    first = slope / shots + slope * guess.purity * geometry.unitary * left_out / 2
    # The variance of Tr(δ²) for the shadow's noise δ, from shots and from the choice of settings.
    second = 2 * (
        math.sqrt(geometry.pooled) / shots
        + left_out * guess.purity * math.sqrt(geometry.flat * geometry.third * guess.stabilizerness)
        * (geometry.pooled / geometry.flat**2) ** 0.5
    ) ** 2  # fmt: skip
    if request.order == 3:
        first, second = 2 * first, second * (2 / dimension + 0.05) + 1.5 * second**1.5
    return first + second * (1 + guess.purity / 2) * (mean**2 + square / 2)


def braided_noise(request: Request, guess: Guess, geometry: Geometry) -> Values:
    """The a, b and c of a BRM estimate."""
    mean, square = centred_norms(request, guess)
    dimension = 2.0 ** len(request.system)
    purity = geometry.within(np.array([mean]), np.array([guess.purity]), np.ones(1))
    # The overlap with the state amplifies the noise, by factors that small dimensions do not reach.
    size, overlap = dimension * square, guess.spread * dimension / (dimension + 24)
    unitary = geometry.unitary * guess.purity**2 * (0.1 * size + 3 * overlap)
    return purity + np.array(
        [unitary, guess.purity * (size + 8 * overlap), dimension * (size + 2 * overlap)]
    )
