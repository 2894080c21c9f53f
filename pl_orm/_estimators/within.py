"""Averages over settings of pair means within each setting: the estimators of ORM and BRM."""

from dataclasses import dataclass

import numpy as np

from pl_orm._counts import Counts
from pl_orm._estimators import variance
from pl_orm._estimators.kernels import Kernel, LinearKernel, Scores, Values
from pl_orm._estimators.variance import Variance

_NEGLIGIBLE_FRACTION = 0.02
_FEW_DEGREES = 20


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
        data, observed = self.data, self._observed_variance(rng, effort)
        are_rare = variance.collisions_are_rare(data)
        if not are_rare and observed.freedom >= _FEW_DEGREES:
            return observed
        pairs = [(s, kernel) for s, kernel in self.kernels if not isinstance(kernel, LinearKernel)]
        weights = sum(
            (s * kernel.diagonal(data) for s, kernel in pairs), np.zeros(len(data.counts))
        )
        if observed.freedom < _FEW_DEGREES and self.fraction < 1:
            # A few settings may agree by luck, but no state collides less than a uniform one.
            least = (
                2
                * data.mean(np.abs(weights)) ** 2
                / np.maximum(1, data.totals * (data.totals - 1.0))
            )
            floor = float(least.mean() / len(data) / 2.0**data.num_wires)
            observed = observed._replace(value=max(observed.value, floor))
        unseen = variance.of_unseen_pairs(np.mean(weights**2) / len(data) ** 2, data)
        return variance.total([observed, unseen.scaled(are_rare)])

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
