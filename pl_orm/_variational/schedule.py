"""When the loop raises its shots, and when it stops."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from numbers import Integral, Real
from typing import Any

from pl_orm._variational.step import Step

GROWTH = 2
"""The factor by which the shots rise."""

_FIRST_SHARE = 16
_FEWEST_FIRST_SHOTS = 1000
_STEPS_THAT_A_BUDGET_SHOULD_LAST = 25
_SIGNIFICANCE = 2


@dataclass(frozen=True)
class Schedule:
    """The arguments of `vqe` that govern its length and its cost."""

    steps: int
    shots: int | None
    initial_shots: int | None
    final_shots: int | None
    budget: int | None
    tolerance: float | None
    patience: int

    def __post_init__(self) -> None:
        self._check_whole("steps", 0)
        self._check_whole("patience", 1)
        for name in "shots", "initial_shots", "final_shots", "budget":
            if getattr(self, name) is not None:
                self._check_whole(name, 1)
                if self.shots is None:
                    raise ValueError(f"Exact mode spends no shots. Leave {name} out, or set shots.")
        if (self.initial_shots or 0) > (self.shots or 0):
            raise ValueError(
                f"initial_shots={self.initial_shots} is above shots={self.shots}, the most of one "
                "evaluation. Lower the one or raise the other."
            )
        if self.budget is not None and self.reserve > self.budget:
            raise ValueError(
                f"The budget of {self.budget:,} shots does not cover the final evaluation's "
                f"{self.reserve:,}. Raise budget, or lower final_shots."
            )
        tolerance = self.tolerance
        if tolerance is not None and not (isinstance(tolerance, Real) and 0 < tolerance < math.inf):
            raise ValueError(f"tolerance must be a positive number, not {tolerance!r}.")

    def _check_whole(self, name: str, minimum: int) -> None:
        """Accept a whole number, even as a float such as ``1e6``."""
        value: Any = getattr(self, name)
        is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
        if isinstance(value, bool) or not is_whole or value < minimum:
            raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
        object.__setattr__(self, name, int(value))

    @property
    def ceiling(self) -> int:
        """The most shots of one evaluation in a step; 0 in exact mode."""
        return self.shots or 0

    @property
    def reserve(self) -> int:
        """The shots of the final evaluation; 0 in exact mode."""
        share = self.ceiling if self.budget is None else max(1, self.budget // 4)
        return self.final_shots or min(self.ceiling, share)

    def first_shots(self, evaluations_per_step: float) -> int:
        """Where the shots start, given how many times them a step costs."""
        shots = self.ceiling // _FIRST_SHARE
        if self.budget is not None:
            steps = min(self.steps, _STEPS_THAT_A_BUDGET_SHOULD_LAST)
            shots = min(shots, int((self.budget - self.reserve) / (steps * evaluations_per_step)))
        return self.initial_shots or min(self.ceiling, max(shots, _FEWEST_FIRST_SHOTS))

    def raised(self, shots: int) -> int:
        """The next level above ``shots``."""
        return min(GROWTH * shots, self.ceiling)

    def next_shots(self, history: Sequence[Step]) -> int:
        """Raise the shots after ``patience`` steps at one level with no fall that they can show."""
        shots = history[-1].shots
        at_level = len(list(takewhile(lambda step: step.shots == shots, reversed(history))))
        if len(history) > self.patience and at_level >= self.patience:
            old, new = history[-1 - self.patience], history[-1]
            if old.energy - new.energy <= _SIGNIFICANCE * math.hypot(old.stderr, new.stderr):
                return self.raised(shots)
        return min(shots, self.ceiling)

    def stop_reason(self, history: Sequence[Step]) -> str | None:
        """Why no further step is due, if that is so."""
        if self.tolerance is not None and len(history) > self.patience:
            recent = history[-1 - self.patience :]
            energies = [step.energy for step in recent]
            spread = max(energies) - min(energies)
            # Noisy energies that agree by luck are not convergence.
            if max(spread, *(step.stderr for step in recent)) <= self.tolerance:
                return "tolerance"
        return "steps" if len(history) >= self.steps else None
