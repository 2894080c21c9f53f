"""How many settings and shots a protocol will use, before any setting is drawn."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pl_orm._protocols.design import Design, Request
from pl_orm._protocols.limits import Limits, Unsuitable
from pl_orm._protocols.noise import Guess, Values, centred_norms
from pl_orm._protocols.options import Protocol


@dataclass(eq=False)
class Layout(ABC):
    """One repetition of ``protocol``, for requests whose systems all lie within the first's."""

    protocol: Protocol
    requests: Sequence[Request]
    guesses: Sequence[Guess]
    shots: int
    limits: Limits
    rng: np.random.Generator

    @property
    @abstractmethod
    def num_circuits(self) -> int: ...

    @property
    @abstractmethod
    def is_complete(self) -> bool:
        """Whether every batch is a whole finite design."""

    @property
    @abstractmethod
    def entangling(self) -> Values:
        """The typical and the greatest number of two-qubit gates in a suffix."""

    @abstractmethod
    def variances(self, guesses: Sequence[Guess]) -> Values:
        """The predicted variance of each request's numerator, or of its ratio times the purity."""

    @abstractmethod
    def sensitivity(self, loss: float) -> float:
        """The relative bias if the suffix's gates spoil the share ``loss`` of the shots."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Design: ...

    def errors(self, guesses: Sequence[Guess]) -> Values:
        """The predicted RMS error of each request, with the bias from noisy suffix gates."""
        repetitions = self.protocol.num_repetitions
        variances = self.variances(guesses) / repetitions * (np.pi / 2 if repetitions > 2 else 1)
        loss = -np.expm1(-self.limits.entangling_error * self.entangling[0])
        for index, (request, guess) in enumerate(zip(self.requests, guesses, strict=True)):
            if request.normalised:
                mean, square = centred_norms(request, guess)
                variances[index] /= guess.purity**request.order
                variances[index] += self.sensitivity(loss) ** 2 * (mean**2 + square)
            else:
                signal = guess.purity * np.abs(request.observable.weights * guess.distilled).sum()
                variances[index] += (loss * signal) ** 2
        return np.sqrt(variances)

    def too_few_shots(self, each: int, circuits: int) -> Unsuitable:
        """The error for a budget below ``each`` shots in each of the fewest possible circuits."""
        repetitions = self.protocol.num_repetitions
        return TooFewShots(self.protocol, each, circuits * repetitions, self.shots * repetitions)

    def too_many_circuits(self, circuits: int) -> Unsuitable:
        remedy = ", or lower num_unitaries" if self.protocol.num_unitaries else ""
        return Unsuitable(
            f"{self.protocol!r} needs {circuits} circuits here, but max_circuits leaves it "
            f"{self.limits.max_circuits}. Raise max_circuits{remedy}."
        )


class TooFewShots(Unsuitable):
    """The budget is too small. `scaled` restates it for a budget of which this was one share."""

    def __init__(
        self, protocol: Protocol, each: int, circuits: int, budget: int, whole: int | None = None
    ) -> None:
        self.parts = protocol, each, circuits, budget
        whole = whole or budget
        shared = "" if whole == budget else f" ({budget} of it for this part)"
        enough = each * circuits
        if whole != budget:
            enough = max(2 * whole, -(-(enough + 2) * whole // max(budget, 1)))
        remedy = ", or lower num_unitaries" if protocol.num_unitaries else ""
        super().__init__(
            f"{type(protocol).__name__} needs at least {each} shots in each of its {circuits} "
            f"circuits, but the budget is {whole}{shared}. Use qml.set_shots({enough}) or "
            f"more{remedy}."
        )

    def scaled(self, whole: int) -> "TooFewShots":
        return TooFewShots(*self.parts, whole)
