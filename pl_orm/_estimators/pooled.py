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

    @cached_property
    def square(self) -> NDArray[np.complex128]:
        """The unbiased estimate of ρ²."""
        (alpha, beta), (diagonals, pooled) = self.pair_weights, self.observed
        own = diagonals**2
        if beta:
            shots = self.data.totals[:, None]
            self_pairs = self.snapshots.squares(self.data.table(self.data.frequencies))
            own = (beta * shots / (shots - 1) - alpha) * own - beta / (shots - 1) * self_pairs
        else:
            own *= -alpha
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
    def _own_pairs(self) -> Table | float:
        alpha, beta = self.shadow.pair_weights
        if self.shadow.settings.fraction == 1:
            return 0.0
        dense = self.matrix if isinstance(self.matrix, np.ndarray) else self.matrix.toarray()
        return 2 * (beta - alpha) * self.shadow.settings.diagonals(dense)

    def scores(self, weights: Values | None = None) -> Scores:
        """The derivative of the plug-in estimate by each outcome's probability."""
        shadow = self.shadow
        diagonals, pooled = (
            shadow.observed if weights is None else shadow.diagonals_and_sum(weights)
        )
        product = self.matrix @ pooled
        product += product.conj().T
        table = shadow.pair_weights[0] * shadow.settings.diagonals(product)
        table = shadow.snapshots.transposed(table + self._own_pairs * diagonals)
        return lambda query: query.read(table)

    def variance(self, rng: np.random.Generator, *, effort: float) -> Variance:
        """Mix the noise between settings and within them by the share of the design drawn."""
        data, fraction = self.shadow.data, self.shadow.settings.fraction
        if fraction < 0.02 or data.totals.min() < variance.MIN_SHOTS:
            fraction = 0.0
        if fraction < 1 and len(data) < 4:
            return variance.UNKNOWN
        deals = variance.num_deals(data, effort=effort)
        first = root = 0.0
        for share, method in (
            (fraction, variance.across_shots),
            (1 - fraction, variance.across_settings),
        ):
            if share:
                one, two = method(lambda w: self.scores(w)(data), data, rng, deals=deals)
                first, root = first + share * one, root + share * math.sqrt(two)
        return Variance(max(first, 0) + root**2, math.inf if fraction == 1 else len(data) - 1)
