"""Averages over settings of pair means within each setting: the estimators of ORM and BRM."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pl_orm._core.counts import Counts, Values
from pl_orm._ensembles.settings import Settings
from pl_orm._estimators import variance
from pl_orm._estimators.form import Form
from pl_orm._estimators.kernels import Kernel, LinearKernel, Scores
from pl_orm._estimators.variance import Variance

_FEW_DEGREES = 20  # with fewer, an estimated variance is itself uncertain by a third


@dataclass(frozen=True, eq=False)
class WithinForm(Form):
    """A weighted sum of kernels, averaged over the settings of one batch (Eq. 12 of the paper).

    Attributes:
        means: The pair mean of that sum in each setting.
        share: That of all outcomes which the kernels count, below 1 in a sector.
        heaviness: What its tail does to an interval, over what a purity's does to a plain one.
    """

    kernels: list[tuple[float, Kernel]]
    means: Values
    data: Counts
    fraction: float
    share: float = 1.0
    heaviness: float = 1.0

    def scores(self, weights: Values | None = None) -> Scores:
        """The derivative of the plug-in estimate by each outcome's probability.

        Averaged over independent shots of a shifted circuit it is unbiased. The self-pair
        correction is left out: it removes a bias that independent shots do not have.
        """
        weights = self.data.frequencies if weights is None else weights
        parts = [(scale, kernel.product(self.data, weights)) for scale, kernel in self.kernels]
        factor = 2 / len(self.data)
        return lambda query: factor * np.sum([s * part(query) for s, part in parts], axis=0)

    def influence(self, weights: Values) -> Values:
        return self.means / len(self.data)

    @cached_property
    def _collision_weights(self) -> Values:
        """K(s, s) at each entry, for the kernels that count collisions."""
        pairs = [(s, kernel) for s, kernel in self.kernels if not isinstance(kernel, LinearKernel)]
        return sum((s * k.diagonal(self.data) for s, k in pairs), np.zeros(len(self.data.counts)))

    def tail(self, settings: Settings) -> float:
        """A mean of single shots has `Linearisation.unseen` for the bases that were not drawn."""
        if not self._collision_weights.any():
            return 0.0
        return self.heaviness * settings.skewness

    def unseen(self) -> Variance:
        if not variance.collisions_are_rare(data := self.data):
            return Variance(0.0)
        return variance.of_unseen_pairs(np.mean(self._collision_weights**2) / len(data) ** 2, data)

    def variance(self, rng: np.random.Generator, *, effort: float) -> Variance:
        """The spread between settings counts only for the share of the design that was left out."""
        data, observed = self.data, self._observed_variance(rng, effort)
        if observed.freedom < _FEW_DEGREES and self.fraction < 1:
            # A few settings may agree by luck, but each pair collides with a chance of 1/d or more.
            pairs = np.maximum(1, data.totals * (data.totals - 1.0)) / 2
            least = np.mean(data.mean(np.abs(self._collision_weights)) ** 2 / pairs)
            floor = float(least / len(data) / (self.share * 2.0**data.num_wires))
            observed = observed if observed.value >= floor else Variance(floor, observed.freedom)
        return variance.total([observed, self.unseen()])

    def _observed_variance(self, rng: np.random.Generator, effort: float) -> Variance:
        data, between = self.data, variance.of_mean(self.means)
        if self.fraction < variance.NEGLIGIBLE_FRACTION or data.totals.min() < variance.MIN_SHOTS:
            return between
        deals = variance.num_deals(data, effort=effort)
        first, second = variance.across_shots(self.entry_scores, data, rng, deals=deals)
        second *= float(np.mean(data.totals / (data.totals - 1)))
        within = self.with_skew(first, second, math.inf, rng).times(math.sqrt(self.fraction))
        return variance.total([between.scaled(1 - self.fraction), within])


def purity_heaviness(fraction: float) -> float:
    """Independent draws get an interval that leans to their tail, which halves their need."""
    return math.sqrt(1 / 2) if fraction < variance.NEGLIGIBLE_FRACTION else 1.0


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
