"""What every protocol's analysis provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from pl_orm._counts import Counts
from pl_orm._estimators.frame import Correction
from pl_orm._estimators.kernels import Scores, Values
from pl_orm._estimators.variance import Variance
from pl_orm._observables import Observable, Wires
from pl_orm._protocols.design import Batch


class Unavailable(ValueError):
    """The settings at hand cannot give a quantity without bias."""


class Source(NamedTuple):
    """Where a batch's data come from, and which of the recorded bits it keeps (``None``: all)."""

    design: int
    batch: int
    bits: Sequence[int] | None = None


@dataclass(frozen=True, eq=False)
class Measured:
    """A batch with its counts and the noise that they are known to hold."""

    batch: Batch
    counts: Counts
    correction: Correction
    source: Source

    def require_pairs(self) -> None:
        if self.counts.totals.min() < 2:
            raise Unavailable(
                "This estimator pairs shots within a setting, but a setting has fewer than two. "
                "Use more shots, or protocol=pl_orm.Shadow() on independently drawn settings."
            )


class Form(Protocol):
    """An estimate's dependence on the outcome frequencies of one batch."""

    def scores(self) -> Scores: ...

    def variance(self, rng: np.random.Generator, *, effort: float) -> Variance: ...


@dataclass(frozen=True)
class Linearisation:
    """The forms of a result, each with the share of its variance to count, and other variances."""

    forms: list[tuple[Source, Form, float]]
    extra: list[Variance] = field(default_factory=list)


class Analysis(ABC):
    """One protocol's estimators on one repetition's data, for the state of ``system``."""

    system: Wires

    @abstractmethod
    def moments(self, observable: Observable) -> Values:
        """Unbiased estimates of Tr(ρᵏ) and of each Tr(C ρᵏ)."""

    @abstractmethod
    def linearise(self, observable: Observable, weights: Values) -> Linearisation:
        """The forms of ``weights @ moments(observable)``."""

    def parts(self, observable: Observable, weights: Values) -> Values:
        """Summands of ``weights @ moments`` that are unbiased one by one, to take medians of."""
        return np.array([weights @ self.moments(observable)])

    def ratio(
        self, observable: Observable, moments: Values
    ) -> tuple[Values, Callable[[], Linearisation]]:
        """Each component's distilled value, and the forms of their weighted sum."""
        ratios = moments / moments[0]
        weights = observable.weights / moments[0]
        weights[0] -= weights @ ratios
        return ratios, lambda: self.linearise(observable, weights)
