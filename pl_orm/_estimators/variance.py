"""Variances of estimators that are quadratic in the outcome frequencies.

Such a variance is V₁ + V₂: a part linear in the noise, and a part quadratic in it that dominates
near an eigenstate. The delta method and the jackknife both count V₂ twice. Here the data are dealt
into two quarters and a half. The scores computed from each quarter are evaluated on the half: their
covariance estimates V₁, and the variance of their difference estimates V₂, both without bias.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from pl_orm._core.counts import Counts, Values
from pl_orm._ensembles.tails import LEAST_SKEWNESS

ScoresOf = Callable[[Values], Values]
"""The gradient of the quadratic form at other frequencies, evaluated at the data's entries."""

SIGNIFICANCE = 3
"""The standard errors by which an estimate must exceed zero to be divided by."""

MIN_SHOTS = 4
"""Fewer shots in a setting say nothing about the noise within it."""

NEGLIGIBLE_FRACTION = 0.02
"""Less of a finite design counts as independent draws, which overstates a variance by as much."""

_MANY_COLLISIONS = 100  # ordered pairs; their count is then within 15% of its mean
_MOST_DEALS, _DEALT_ENTRIES = 24, 2**16  # more deals no longer steady an error bar; milliseconds
_CURVATURE_PROBES = 4  # near an eigenstate every direction curves alike, so a few suffice
_LEAST_QUADRATIC, _SKEW_ALLOWANCE = 0.6, 32  # see `skewed`


class Skew(NamedTuple):
    """How the variance depends on the true value, for an estimate that is quadratic in the noise.

    Near the lowest value that an observable can take, the noise is itself small. An estimate that
    is too low by luck then also has too small a variance. If the truth lies x above the estimate,
    the variance is ``max(variance + 4 * curvature * x, least)``, as for a scaled noncentral χ².
    """

    variance: Any
    least: Any
    curvature: Any

    def reach(self, quantile: Any) -> Any:
        """The x that is ``quantile`` of its own standard errors away, as in a score interval."""
        # Cornish and Fisher: the third cumulant over six times the variance is 2/3 to 1 curvature.
        shift = (quantile**2 - 1) * 0.8 * self.curvature
        lean = 2 * quantile**2 * self.curvature
        root = np.sqrt(
            np.maximum(lean**2 + quantile**2 * (self.variance - 4 * self.curvature * shift), 0)
        )
        # The root y = x + shift of y² = quantile² (variance + 4 curvature x), or the floor's.
        side = np.sign(quantile)
        sloped = np.where(root > 0, side * lean + root, 0)
        return side * np.maximum(sloped, abs(quantile) * np.sqrt(self.least)) - shift


class Variance(NamedTuple):
    """An estimated variance, and the degrees of freedom of that estimate.

    ``tail`` is the greatest skewness that the draw of the settings could give the estimate.
    """

    value: float
    freedom: float = math.inf
    skew: Skew | None = None
    tail: float = 0.0

    def scaled(self, factor: float) -> "Variance":
        return self._replace(value=self.value * factor if factor else 0.0, skew=None)

    def times(self, scale: float) -> "Variance":
        """That of the estimate times a number."""
        skew = self.skew and Skew(*np.multiply(self.skew, [scale**2, scale**2, scale]))
        return self.scaled(scale**2)._replace(skew=skew)


UNKNOWN = Variance(math.inf)


def total(parts: Iterable[Variance]) -> Variance:
    """Add independent variances, with Satterthwaite's degrees of freedom."""
    parts = list(parts)
    value = sum(part.value for part in parts if part.value > 0)
    if not 0 < value < math.inf:
        return Variance(value, tail=0 if value else max((part.tail for part in parts), default=0))
    parts = [part for part in parts if part.value > 0]
    tail = sum(part.tail * (part.value / value) ** 1.5 for part in parts)
    spread = sum((part.value / value) ** 2 / part.freedom for part in parts)
    skew = None
    if any(part.skew for part in parts):  # Third cumulants add, and each is variance · curvature.
        rows = np.array([part.skew or (part.value, part.value, 0.0) for part in parts])
        plain, least, _ = rows.sum(axis=0)
        skew = Skew(plain, least, rows[:, 2] @ [part.value / value for part in parts])
    return Variance(value, 1 / spread if spread else math.inf, skew, tail)


def of_mean(values: Values) -> Variance:
    """The variance of the mean of independent draws. Its interval leans towards their tail.

    Under an exponential tilt, the variance of a draw grows with its mean by m₃/m₂.
    """
    if (count := len(values)) < 2:
        return UNKNOWN
    deviations = values - values.mean()
    squares = float(deviations @ deviations)
    value = squares / (count - 1) / count
    curvature = float((deviations**3).sum()) / (4 * count * squares) if squares else 0.0
    return Variance(value, count - 1, Skew(value, value, curvature))


def of_sample(left_out: Values, shares: Values) -> Variance:
    """Hájek's estimate for the sum of a sample of fixed size; exact for draws with replacement.

    ``left_out`` is the chance that each member had of not being drawn.
    """
    count = len(shares)
    if count == 1:
        return Variance(math.inf if shares[0] else 0.0)
    deviations = shares - np.average(shares, weights=left_out)
    value = float(left_out @ deviations**2) * count / (count - 1)
    return Variance(value, count - 1, tail=LEAST_SKEWNESS / math.sqrt(left_out.sum()))


def collisions_are_rare(data: Counts) -> bool:
    """Whether uniform outcomes would give so few equal pairs that their number shows."""
    return float(data.totals @ (data.totals - 1.0)) < _MANY_COLLISIONS * 2.0**data.num_wires


def of_unseen_pairs(squared_weight: float, data: Counts) -> Variance:
    """The variance that two more equal pairs would add to the pair means.

    A count of zero is no proof of a small mean, so this is added where collisions are rare.
    """
    shares = 2 / np.maximum(2, data.totals * (data.totals - 1.0))
    return Variance(float(2 * squared_weight * np.mean(shares**2)))


def combined(first: float, second: float) -> float:
    """V₁ + V₂. Near an eigenstate V₁ is often estimated below zero, and cutting all of that off
    would make intervals too wide."""
    return max(first + second, 0.5 * second)


def skewed(first: float, second: float, curvature: float, freedom: float) -> Variance:
    """V₁ + V₂ with its skew. The plain value is raised to serve as a symmetric error bar too.

    The two constants come from Gaussian noise in 2 to 70 dimensions, at every distance from the
    minimum: with them, both kinds of 95% interval cover at least 92%.
    """
    curvature = float(np.clip(curvature, -math.sqrt(second / 2), math.sqrt(second / 2)))
    skew = Skew(first + second, _LEAST_QUADRATIC * second, curvature)
    allowance = _SKEW_ALLOWANCE * curvature**4 / second if second else 0.0
    return Variance(combined(first, second) + allowance, freedom, skew)


def curvature_of(scores_of: ScoresOf, data: Counts, rng: np.random.Generator) -> float:
    """Tr (MC)³ / Tr (MC)², for half the Hessian M and the covariance C of the frequencies.

    For noise δ and s = Mδ, these traces are the means of (Cs)ᵀM(Cs) and of sᵀCs.
    """
    observed, shots = data.frequencies, data.totals[data.setting]
    base, cubes, squares = scores_of(observed), 0.0, 0.0

    def times_covariance(values: Values) -> Values:
        return observed * (values - data.mean(values)[data.setting]) / shots

    for _ in range(_CURVATURE_PROBES):
        noise = times_covariance(rng.normal(size=len(shots)) * np.sqrt(shots / observed))
        slopes = (scores_of(observed + noise) - base) / 2
        pull = times_covariance(slopes)
        step = float(np.linalg.norm(noise) / (np.linalg.norm(pull) or 1))
        cubes += float(pull @ (scores_of(observed + step * pull) - base)) / (2 * (step or 1))
        squares += float(pull @ slopes)
    return cubes / squares if squares else 0.0


def num_deals(data: Counts, *, effort: float) -> int:
    """How many random deals to average: small problems need more, and can afford them."""
    size = len(data) << data.num_wires
    return max(1, round(effort * min(_DEALT_ENTRIES / size, _MOST_DEALS)))


def across_shots(
    scores_of: ScoresOf, data: Counts, rng: np.random.Generator, *, deals: int
) -> tuple[float, float]:
    """V₁ and V₂ from the shot noise alone, with the settings held fixed."""
    first = second = 0.0
    for _ in range(deals):
        one, two, *others = data.deal(4, rng)
        half = others[0] + others[1]
        size = data.sum(half)
        weights = half / size[data.setting]
        a, b = (scores_of(data.normalise(quarter)) for quarter in (one, two))
        a, b = (scores - data.sum(weights * scores)[data.setting] for scores in (a, b))
        # Dealing in turn leaves the half with at least two shots once there are four.
        scale = size / (size - 1) / data.totals
        dilution = np.mean(data.totals * (1 / data.sum(one) + 1 / data.sum(two)))
        first += scale @ data.sum(weights * a * b)
        second += scale @ data.sum(weights * (a - b) ** 2) / (2 * dilution)
    return first / deals, second / deals


def across_settings(
    influence: Callable[[Values], Values], data: Counts, rng: np.random.Generator, *, deals: int
) -> tuple[float, float]:
    """V₁ and V₂ of a form on pairs of distinct settings, were those drawn independently.

    ``influence`` gives what each setting adds to the estimate, with the others at given weights.
    """
    count, quarter = len(data), len(data) // 4
    first = second = 0.0
    for _ in range(deals):
        rank = rng.permutation(count)
        means = []
        for part in range(2):
            scale = np.where(rank // quarter == part, count / quarter, 0.0)
            means.append(influence(data.frequencies * scale[data.setting])[rank >= 2 * quarter])
        first += count * np.cov(np.array(means))[0, 1]
        second += quarter * np.var(means[0] - means[1], ddof=1) / 4
    return first / deals, float(second) / deals
