"""Averages over settings of pair means within each setting: the estimators of ORM and BRM."""

from dataclasses import dataclass

import numpy as np

from pl_orm._counts import Counts
from pl_orm._estimators import variance
from pl_orm._estimators.kernels import Kernel, LinearKernel, Scores, Values
from pl_orm._estimators.variance import Variance

_NEGLIGIBLE_FRACTION = 0.02


@dataclass(frozen=True, eq=False)
class WithinForm:
    """A weighted sum of kernels on the data of one batch of settings.

    Attributes:
        means: The pair mean of that sum in each setting.
        fraction: The share of a finite design that the settings make up; 0 if they are independent.
    """

    kernels: list[tuple[float, Kernel]]
    means: Values
    data: Counts
    fraction: float

    def scores(self, weights: Values | None = None) -> Scores:
        """The derivative of the plug-in estimate by each outcome's probability.

        Averaged over independent shots of a shifted circuit it is unbiased. The self-pair
        correction is left out: it removes a bias that independent shots do not have.
        """
        weights = self.data.frequencies if weights is None else weights
        parts = [(scale, kernel.product(self.data, weights)) for scale, kernel in self.kernels]
        factor = 2 / len(self.data)
        return lambda query: factor * np.sum([s * part(query) for s, part in parts], axis=0)

    def variance(self, rng: np.random.Generator, *, effort: float) -> Variance:
        """The spread between settings counts only for the share of the design that was left out."""
        return variance.total([self._observed_variance(rng, effort), self._one_collision()])

    def _one_collision(self) -> Variance:
        """What one more equal pair would change: data with none may show no spread at all."""
        data = self.data
        if not variance.collisions_are_rare(data):
            return Variance(0.0)
        pairs = [(s, kernel) for s, kernel in self.kernels if not isinstance(kernel, LinearKernel)]
        weights = sum((scale * kernel.diagonal(data) for scale, kernel in pairs), np.zeros(1))
        return variance.of_one_pair(np.mean(weights**2) / len(data) ** 2, data)

    def _observed_variance(self, rng: np.random.Generator, effort: float) -> Variance:
        data, between = self.data, variance.of_mean(self.means)
        if self.fraction < _NEGLIGIBLE_FRACTION or data.totals.min() < variance.MIN_SHOTS:
            return between
        deals = variance.num_deals(data, effort=effort)
        first, second = variance.across_shots(
            lambda w: self.scores(w)(data), data, rng, deals=deals
        )
        within = variance.combined(first, second * float(np.mean(data.totals / (data.totals - 1))))
        return variance.total([between.scaled(1 - self.fraction), Variance(self.fraction * within)])


def without_reference_noise(means: Values, reference: Values) -> Values:
    """Subtract a multiple of ``reference``, which has mean zero over the ensemble.

    Each setting's multiple is fitted on the other settings, so independent draws stay unbiased.
    """
    count = len(means)
    if count < 8:
        return means
    x, y = reference - reference.mean(), means - means.mean()
    own = count / (count - 1)
    covariance, spread = x @ y - own * x * y, x @ x - own * x * x
    slope = np.divide(covariance, spread, out=np.zeros(count), where=spread > 1e-12)
    return means - np.clip(slope, 0, 1) * reference
