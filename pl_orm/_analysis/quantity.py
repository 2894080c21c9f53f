"""An estimate with its derivatives and its variance, from one repetition or from several."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pl_orm._analysis.base import Analysis, Linearisation, Source
from pl_orm._estimators import variance
from pl_orm._estimators.kernels import Scores, Values
from pl_orm._estimators.variance import Variance
from pl_orm._protocols.design import Request


@dataclass(frozen=True, eq=False)
class Quantity:
    """An estimate with its derivatives.

    Attributes:
        slopes: The derivative by each of the observable's coefficients.
        linearisations: One for each repetition; the value's noise is that of their mean.
    """

    value: float
    slopes: Values
    linearisations: Sequence[Callable[[], Linearisation]] = ()

    def scores(self) -> Iterator[tuple[Source, Scores]]:
        """The derivative by the outcome probabilities of each batch that matters."""
        count = len(self.linearisations)
        for linearise in self.linearisations:
            for source, form, _ in linearise().forms:
                yield source, _rescaled(form.scores(), source, 1 / count)

    def variance(self, rng: np.random.Generator, *, effort: float = 1.0) -> Variance:
        parts, count = [], len(self.linearisations)
        for linearisation in (linearise() for linearise in self.linearisations):
            parts += linearisation.extra
            each = effort / math.sqrt(max(1, count * len(linearisation.forms)))
            for _, form, share in linearisation.forms:
                if share:
                    parts.append(form.variance(rng, effort=each).scaled(share))
        # The median of many normal values varies π/2 times as much as their mean.
        factor = 1.0 if count < 3 else math.pi / 2 - 0.65 / count
        return variance.total(parts).scaled(factor / max(count, 1) ** 2)


def _rescaled(scores: Scores, source: Source, scale: float) -> Scores:
    bits = source.bits
    return lambda query: scale * scores(query if bits is None else query.project(bits))


def median_of(
    analyses: list[Analysis], moments: Values, request: Request, purity: float
) -> Quantity:
    """The median of the repetitions. Its derivative is their mean's, which is unbiased."""
    observable, weights = request.observable, request.observable.weights.copy()
    constant = 0.0
    if request.normalised:
        constant, weights[0] = weights[0], 0.0
        weights, moments = weights / purity, np.append(1.0, moments[1:] / purity)
    parts = [analysis.parts(observable, weights) for analysis in analyses]
    if len({len(each) for each in parts}) > 1:
        parts = [each.sum(keepdims=True) for each in parts]
    value = float(np.median(parts, axis=0).sum())
    if request.normalised:
        weights[0] = -value / purity

    def linearise(analysis: Analysis) -> Callable[[], Linearisation]:
        return lambda: analysis.linearise(observable, weights)

    return Quantity(constant + value, moments, [linearise(analysis) for analysis in analyses])
