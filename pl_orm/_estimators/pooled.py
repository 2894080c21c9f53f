"""The shadow estimate of ρ², from pairs of shots across all settings."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pl_orm._core.counts import Counts, Table, Values
from pl_orm._core.observables.observable import as_dense
from pl_orm._ensembles.settings import Settings
from pl_orm._estimators import variance
from pl_orm._estimators.form import Form
from pl_orm._estimators.frame import Snapshots
from pl_orm._estimators.kernels import Scores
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


class PooledForm(Form):
    """Tr(O ρ²) as a function of the frequencies; ``matrix`` is O, dense or sparse."""

    def __init__(self, shadow: PooledShadow, matrix: Any) -> None:
        self.shadow, self.matrix = shadow, matrix
        self.data, self.fraction = shadow.data, shadow.settings.fraction

    @cached_property
    def _virtual(self) -> Table:
        """The diagonal of O in each setting's basis."""
        return self.shadow.settings.diagonals(as_dense(self.matrix))

    def scores(self, weights: Values | None = None) -> Scores:
        """By σₖ, the derivative is α {O, Σₗ σₗ} + (β − α) {O, σₖ}."""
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

    @cached_property
    def _own(self) -> Table:
        """What each setting's own pairs add to the estimate, and what one shot's square would."""
        beta = self.shadow.pair_weights[1]
        squares = self.shadow.own_squares() if beta else np.zeros((2, 1, 1))
        return beta * np.array([(self._virtual * each).sum(axis=1) for each in squares])

    def influence(self, weights: Values) -> Values:
        return super().influence(weights) + self._own[0]

    def unseen(self) -> Variance:
        is_exhaustive = self.fraction == 1 and self.data.totals.min() >= variance.MIN_SHOTS
        if is_exhaustive and not variance.collisions_are_rare(self.data):
            return Variance(0.0)
        return variance.of_unseen_pairs(np.mean(self._own[1] ** 2), self.data)
