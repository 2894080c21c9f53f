"""When the loop raises its shots, and when it stops."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from pl_orm._variational.cost import Cost
from pl_orm._variational.step import Step

GROWTH = 2
"""The factor by which the shots rise."""

_FIRST_SHARE = 16
_FEWEST_FIRST_SHOTS = 1000
_STEPS_THAT_A_BUDGET_SHOULD_LAST = 25
_SLOWED = 0.25  # of the longest move; a geometric descent has then come three quarters of its way
_SIGNIFICANCE = 2

# A gradient's budget. All were tuned on the molecules of benchmarks/whole_runs.py. At infinite
# order a gradient's noise vanishes with the gradient, so it needs far less than at a whole order.
_SHOTS_A_PARAMETER, _DOMINANT_SHOTS_A_PARAMETER = 2, 1 / 5  # times the value's
_MOST_GRADIENT_SHOTS = 16  # likewise
_FEWEST_GRADIENT_SHOTS = 400  # in all: two circuits on a device that takes no fewer than 200
_CIRCUITS_A_PARAMETER = 16  # eight pairs, each with a relative noise of about 1
_CIRCUITS_BY_ROOT = 2  # times √shots: at a whole order, the choice of settings adds noise for good
_STEPS_THAT_CIRCUITS_SHOULD_LAST = 10
_FEWEST_VALUE_CIRCUITS = 32  # worth more than another step, if a value can use them


@dataclass(frozen=True)
class Schedule:
    """The arguments of `vqe` that govern its length and its cost."""

    steps: int
    shots: int | None
    initial_shots: int | None
    final_shots: int | None
    budget: int | None
    circuit_budget: int | None
    tolerance: float | None
    patience: int

    def __post_init__(self) -> None:
        self._check_whole("steps", 0)
        self._check_whole("patience", 1)
        for name in "shots", "initial_shots", "final_shots", "budget", "circuit_budget":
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

    def allows(self, cost: Cost) -> bool:
        """Whether a whole run may cost this much."""
        limits = self.budget or math.inf, self.circuit_budget or math.inf
        return cost.shots <= limits[0] and cost.circuits <= limits[1]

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

    def gradient_budget(self, shots: int, num_params: int, order: float) -> tuple[int, int]:
        """The most shots and circuits of a gradient, for a value of ``shots``."""
        each = _DOMINANT_SHOTS_A_PARAMETER if order == math.inf else _SHOTS_A_PARAMETER
        shots = int(shots * min(each * num_params, _MOST_GRADIENT_SHOTS))
        by_shots = 0 if order == math.inf else _CIRCUITS_BY_ROOT * math.isqrt(shots)
        circuits = max(_CIRCUITS_A_PARAMETER * num_params, by_shots)
        return max(shots, _FEWEST_GRADIENT_SHOTS), int(
            max(2, min(circuits, self._circuits_a_step * 2 / 3))
        )

    @property
    def final_circuits(self) -> float:
        """The most that the final evaluation may take: a quarter of their budget."""
        budget = self.circuit_budget or math.inf
        return max(budget / 4, min(budget, _FEWEST_VALUE_CIRCUITS))

    @property
    def value_circuits(self) -> float:
        """The most that a step's value may take: a third of the step's share."""
        return max(self._circuits_a_step / 3, _FEWEST_VALUE_CIRCUITS)

    @property
    def _circuits_a_step(self) -> float:
        steps = min(self.steps, _STEPS_THAT_CIRCUITS_SHOULD_LAST) or 1
        return (self.circuit_budget or math.inf) * 3 / 4 / steps

    def _has_stalled(self, history: Sequence[Step]) -> bool:
        """Whether ``patience`` steps at the latest shots show no significant fall."""
        if len(history) <= self.patience:
            return False
        old, new = history[-1 - self.patience], history[-1]
        is_flat = old.energy - new.energy <= _SIGNIFICANCE * math.hypot(old.stderr, new.stderr)
        return is_flat and all(step.shots == new.shots for step in history[-self.patience :])

    def next_shots(self, history: Sequence[Step]) -> int:
        """The shots rise only once the noise hides the progress."""
        shots = history[-1].shots
        return self.raised(shots) if self._has_stalled(history) else min(shots, self.ceiling)

    def stop_reason(self, history: Sequence[Step], *, may_converge: bool) -> str | None:
        """Why no further step is due, if that is so."""
        recent = history[-1 - self.patience :]
        if self.tolerance is not None and len(history) > self.patience:
            energies = [step.energy for step in recent]
            spread = max(energies) - min(energies)
            # Noisy energies that agree by luck are not convergence.
            if max(spread, *(step.stderr for step in recent)) <= self.tolerance:
                return "tolerance"
        if len(history) >= self.steps:
            return "steps"
        is_last_level = bool(history) and 0 < self.ceiling <= history[-1].shots
        if may_converge and self.tolerance is None and is_last_level and self._has_stalled(history):
            return "converged" if _is_at_rest(history, self.patience) else None
        return None


def _is_at_rest(history: Sequence[Step], patience: int) -> bool:
    """Whether the energies agree, and the parameters get no further than a random walk would.

    A slow descent has no significant fall either, but its moves all point one way. An optimiser
    that overshoots has a significant rise. One move has no direction to compare, so it must have
    turned back from the one before it, or be short beside the run's longest.
    """
    steps, last = history[-1 - patience :], history[-1]
    every = np.diff([step.params.ravel() for step in history], axis=0)
    moves, lengths = every[-max(2, patience) :], np.linalg.norm(every, axis=1)
    is_walk = len(moves) > 1 and (moves.sum(axis=0) ** 2).sum() <= (moves**2).sum()
    has_slowed = patience == 1 and lengths[-1] <= _SLOWED * lengths.max()
    agree = all(
        abs(step.energy - last.energy)
        <= _SIGNIFICANCE * math.hypot(step.stderr, last.stderr)
        < math.inf
        for step in steps
    )
    return agree and bool(is_walk or has_slowed)
