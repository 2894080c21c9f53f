"""What every protocol's analysis is given, and what it provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pl_orm._core.counts import Values
from pl_orm._core.errors import Unavailable
from pl_orm._core.observables import Key, Observable, Wires
from pl_orm._core.quantity import Moment
from pl_orm._core.sector import Sector
from pl_orm._data.batch import Measured, Recipe
from pl_orm._estimators.chain_rule import Linearisation, MomentEstimate


@dataclass(frozen=True, eq=False)
class Repetition:
    """The data of one design on ``wires``, to be analysed for the system at ``positions``.

    Attributes:
        sector: That in which the state is wanted.
        nearby: The analysis of the same counts under a slightly different calibration.
    """

    wires: Wires
    positions: Sequence[int]
    batches: Sequence[Measured]
    recipes: Mapping[Key, Recipe]
    seed: int
    sector: Sector | None = None
    nearby: "Analysis | None" = None

    @property
    def system(self) -> Wires:
        return tuple(self.wires[position] for position in self.positions)


class Analysis(ABC):
    """One protocol's estimators of one order on one repetition, for the state of ``system``."""

    system: Wires

    @abstractmethod
    def check(self, moment: Moment) -> None:
        """Refuse a moment that these data cannot give, or that is too large for this estimator."""

    @abstractmethod
    def traces(self, observable: Observable) -> Values:
        """Unbiased estimates of Tr(ρᵏ) and of each Tr(C ρᵏ)."""

    @abstractmethod
    def linearise(self, observable: Observable, weights: Values) -> Linearisation:
        """The forms of ``weights @ traces(observable)``."""

    @property
    def power(self) -> NDArray[np.complex128]:
        """The unbiased estimate of the matrix ρᵏ."""
        raise Unavailable("This protocol gives no matrix. Use protocol=pl_orm.Shadow() or BRM().")

    def sector_weight(self) -> tuple[float, float]:
        """Tr(Πρ) and its standard error, which is infinite if these data cannot give it."""
        return math.nan, math.inf

    def doubt(self) -> str | None:
        """At infinite order, why the top eigenvalue is unreliable, if it is."""
        return None

    def parts(self, observable: Observable, weights: Values) -> Values:
        """Summands of ``weights @ traces`` that are unbiased one by one, to take medians of."""
        return np.array([weights @ self.traces(observable)])

    def ratio(self, observable: Observable, traces: Values) -> MomentEstimate:
        """The normalised moment R. By the quotient rule, it moves as Tr((O − R) ρᵏ)/Tr(ρᵏ)."""
        ratios, weights = traces / traces[0], observable.weights / traces[0]
        weights[0] -= weights @ ratios
        linearise = partial(self.linearise, observable, weights)
        return MomentEstimate(float(observable.weights @ ratios), ratios, [linearise])


def average_of(
    analyses: Sequence[Analysis],
    traces: Sequence[Values],
    moment: Moment,
    average: Callable[..., Any],
) -> MomentEstimate:
    """The median or the mean of repetitions. The derivative is the mean's, which is unbiased."""
    observable, weights = moment.observable, moment.observable.weights.copy()
    purity = average([each[0] for each in traces])
    pilot, slopes = 0.0, np.mean(traces, axis=0)
    if moment.normalised:
        # A median of Tr((O − pilot) ρᵏ) keeps the noise that a repetition's two traces share.
        pilot = float(weights @ slopes / (slopes[0] if slopes[0] > 0 else purity))
        weights[0] -= pilot
        weights, slopes = weights / purity, np.append(1.0, slopes[1:] / purity)
    parts = [analysis.parts(observable, weights) for analysis in analyses]
    if len({len(each) for each in parts}) > 1:
        parts = [each.sum(keepdims=True) for each in parts]
    value = float(average(parts, axis=0).sum())
    if moment.normalised:
        weights[0] -= value / purity
    linearisations = [partial(analysis.linearise, observable, weights) for analysis in analyses]
    top = float(purity) if moment.order == math.inf else None
    return MomentEstimate(pilot + value, slopes, linearisations, top)
