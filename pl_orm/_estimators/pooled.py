"""The shadow estimate of ρ², from pairs of shots across all settings."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pl_orm._counts import Counts
from pl_orm._ensembles import Settings
from pl_orm._estimators import variance
from pl_orm._estimators.frame import Snapshots, Table
from pl_orm._estimators.kernels import Scores, Values
from pl_orm._estimators.variance import Variance
from pl_orm._observables.observable import as_dense


@dataclass(frozen=True, eq=False)
class PooledShadow:
    """With σₖ the mean shadow of setting k, ρ² = α Σ_{k≠l} σₖσₗ + β Σₖ σₖ².

    For N settings out of a design of D, α = (1 − 1/D)/(N(N − 1)) and β = 1/(ND). Independent
    draws have D = ∞, so pairs from one setting drop out; a complete design weighs all pairs alike.
    """

    settings: Settings
    snapshots: Snapshots
    data: Counts

    @cached_property
    def pair_weights(self) -> tuple[float, float]:
        count, population = len(self.data), self.settings.population or math.inf
        return (1 - 1 / population) / (count * (count - 1)), 1 / (count * population)

    def diagonals_and_sum(self, weights: Values) -> tuple[Table, NDArray[np.complex128]]:
        """The diagonal of each σₖ in its own basis, and the matrix Σₖ σₖ."""
        diagonals = self.snapshots(self.data.table(weights))
        return diagonals, self.settings.synthesize(diagonals)

    @cached_property
    def observed(self) -> tuple[Table, NDArray[np.complex128]]:
        return self.diagonals_and_sum(self.data.frequencies)

    def own_squares(self) -> tuple[Table, Table]:
        """The diagonal of each σₖ² from distinct shots, and that of a single shot's square."""
        shots = self.data.totals[:, None]
        self_pairs = self.snapshots.squares(self.data.table(self.data.frequencies))
        return (shots * self.observed[0] ** 2 - self_pairs) / (shots - 1), self_pairs

    @cached_property
    def square(self) -> NDArray[np.complex128]:
        """The unbiased estimate of ρ²."""
        (alpha, beta), (diagonals, pooled) = self.pair_weights, self.observed
        own = -alpha * diagonals**2
        if beta:
            own += beta * self.own_squares()[0]
        square = self.settings.synthesize(own)
        square += alpha * _hermitian_square(pooled)
        return square


def _hermitian_square(matrix: NDArray[np.complex128]) -> NDArray[np.complex128]:
    """Two real products in place of the four of a complex one."""
    if len(matrix) < 256:
        return matrix @ matrix
    real, imaginary = matrix.real.copy(), matrix.imag.copy()
    mixed = real @ imaginary
    return real @ real.T + imaginary @ imaginary.T + 1j * (mixed - mixed.T)


@dataclass(frozen=True, eq=False)
class PooledForm:
    """Tr(O ρ²) as a function of the frequencies; ``matrix`` is O, dense or sparse."""

    shadow: PooledShadow
    matrix: Any

    @cached_property
    def _virtual(self) -> Table:
        """The diagonal of O in each setting's basis."""
        return self.shadow.settings.diagonals(as_dense(self.matrix))

    def scores(self, weights: Values | None = None) -> Scores:
        """The derivative of the plug-in estimate by each outcome's probability."""
        shadow = self.shadow
        diagonals, pooled = (
            shadow.observed if weights is None else shadow.diagonals_and_sum(weights)
        )
        product = self.matrix @ pooled
        product += product.conj().T
        alpha, beta = shadow.pair_weights
        table = alpha * shadow.settings.diagonals(product)
        if shadow.settings.fraction < 1:
            table += 2 * (beta - alpha) * self._virtual * diagonals
        table = shadow.snapshots.transposed(table)
        return lambda query: query.read(table)

    def variance(self, rng: np.random.Generator, *, effort: float) -> Variance:
        """Mix the noise between settings and within them by the share of the design drawn."""
        data, drawn, beta = (
            self.shadow.data,
            self.shadow.settings.fraction,
            self.shadow.pair_weights[1],
        )
        fraction = drawn if drawn > 0.02 and data.totals.min() >= variance.MIN_SHOTS else 0.0
        if fraction < 1 and len(data) < 4:
            return variance.UNKNOWN
        deals, own, floor = (
            variance.num_deals(data, effort=effort),
            np.zeros(len(data)),
            Variance(0.0),
        )
        if beta and (fraction < 1 or variance.collisions_are_rare(data)):
            own, single = (
                beta * (self._virtual * t).sum(axis=1) for t in self.shadow.own_squares()
            )
            floor = variance.of_unseen_pairs(np.mean(single**2), data)

        def scores_of(weights: Values) -> Values:
            return self.scores(weights)(data)

        shots = settings = 0.0, 0.0
        if fraction:
            shots = variance.across_shots(scores_of, data, rng, deals=deals)
        if fraction < 1:
            settings = variance.across_settings(scores_of, data, rng, deals=deals, own=own)
        # Parts of one finite design are anticorrelated, which takes this much off their covariance.
        lost = 2 * fraction * max(0, math.sqrt(settings[1]) - math.sqrt(shots[1])) ** 2
        first = fraction * shots[0] + (1 - fraction) * (settings[0] + lost)
        second = (fraction * math.sqrt(shots[1]) + (1 - fraction) * math.sqrt(settings[1])) ** 2
        freedom = math.inf if fraction == 1 else len(data) - 1
        return variance.total([Variance(variance.combined(first, second), freedom), floor])
