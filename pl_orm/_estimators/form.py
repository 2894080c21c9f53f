"""An estimate's dependence on the outcome frequencies of one batch."""

import math
from abc import ABC, abstractmethod

import numpy as np

from pl_orm._core.counts import Counts, Values
from pl_orm._ensembles.settings import Settings
from pl_orm._estimators import variance
from pl_orm._estimators.kernels import Scores
from pl_orm._estimators.variance import Variance

# In larger tables, or with less of the variance quadratic, a symmetric interval covers 94%.
_MOST_SKEWED_ENTRIES, _LEAST_SKEWED_SHARE = 2**13, 0.01


class Form(ABC):
    """``fraction`` is the share of a finite design in ``data``, and 0 for independent settings."""

    data: Counts
    fraction: float

    @abstractmethod
    def scores(self, weights: Values | None = None) -> Scores:
        """The derivative by each outcome's probability, at the observed or at other frequencies."""

    def entry_scores(self, weights: Values) -> Values:
        """The scores at other frequencies, for the outcomes that were seen."""
        return self.scores(weights)(self.data)

    def influence(self, weights: Values) -> Values:
        """What each setting adds to the estimate, if the other settings have these weights."""
        return self.data.mean(self.entry_scores(weights))

    def unseen(self) -> Variance:
        """The variance from events too rare for the data to show them."""
        return Variance(0.0)

    def tail(self, settings: Settings) -> float:
        """The greatest skewness from the draw of its ``settings``."""
        return settings.skewness

    def variance(self, rng: np.random.Generator, *, effort: float) -> Variance:
        """Mix the noise between settings and within them by the share of the design drawn."""
        data, fraction = self.data, self.fraction
        if fraction <= variance.NEGLIGIBLE_FRACTION or data.totals.min() < variance.MIN_SHOTS:
            fraction = 0.0
        if fraction < 1 and len(data) < 4:
            return variance.UNKNOWN
        deals, shots, settings = variance.num_deals(data, effort=effort), (0.0, 0.0), (0.0, 0.0)
        if fraction:
            shots = variance.across_shots(self.entry_scores, data, rng, deals=deals)
        if fraction < 1:
            settings = variance.across_settings(self.influence, data, rng, deals=deals)
        # Parts of one finite design are anticorrelated, which takes this much off their covariance.
        lost = 2 * fraction * max(0, math.sqrt(settings[1]) - math.sqrt(shots[1])) ** 2
        first = fraction * shots[0] + (1 - fraction) * (settings[0] + lost)
        second = (fraction * math.sqrt(shots[1]) + (1 - fraction) * math.sqrt(settings[1])) ** 2
        freedom = math.inf if fraction == 1 else len(data) - 1
        return variance.total([self.with_skew(first, second, freedom, rng), self.unseen()])

    def with_skew(
        self, first: float, second: float, freedom: float, rng: np.random.Generator
    ) -> Variance:
        """V₁ + V₂, with the skew that shot noise has in a few dimensions near an eigenstate."""
        is_small = len(self.data) << self.data.num_wires <= _MOST_SKEWED_ENTRIES
        if self.fraction < 1 or not is_small or not second > _LEAST_SKEWED_SHARE * first:
            return Variance(variance.combined(first, second), freedom)
        curvature = variance.curvature_of(self.entry_scores, self.data, rng.spawn(1)[0])
        return variance.skewed(first, second, curvature, freedom)
