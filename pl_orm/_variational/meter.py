"""Evaluates the energy for the loop, and accounts for every shot before it is spent."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import pennylane as qml
import torch

from pl_orm._core.errors import PurityError, PurityWarning
from pl_orm._records.estimate import Estimate
from pl_orm._variational.problem import Problem, digest
from pl_orm._variational.schedule import Schedule
from pl_orm._variational.state import Folder, State
from pl_orm._workflow.estimating import estimate
from pl_orm._workflow.plan import plan

_ATTEMPTS_AT_THE_CEILING = 3


class OutOfBudget(Exception):
    """The next evaluation would leave too little for the final one."""


class Cost(NamedTuple):
    """The shots of a value, and the further ones of its gradient."""

    value: int
    gradient: int


class Reading(NamedTuple):
    """Both energies, from one set of shots."""

    distilled: Estimate
    unmitigated: Estimate


class Meter:
    """Measures at the current value of ``params``.

    Attributes:
        shots: The budget of one evaluation in the current step; 0 in exact mode.
    """

    def __init__(
        self,
        problem: Problem,
        params: torch.Tensor,
        schedule: Schedule,
        state: State,
        folder: Folder | None,
        options: Mapping[str, Any],
    ) -> None:
        self.problem, self.params, self.schedule = problem, params, schedule
        self.state, self.folder, self.options = state, folder, options
        self.shots, self._serial = 0, 0
        self._qnode = problem.distilled(schedule.shots, {**options, "seed": state.entropy})
        self._costs: dict[object, Cost] = {}

    def begin_step(self, shots: int, *, evaluations: int) -> None:
        """Start a step that is of no use with fewer than this many values."""
        self.shots, self._serial = shots, 0
        # A step that was begun before a restart has paid for some of them.
        if not self.state.charges and not self._can_pay({"": evaluations * shots}):
            raise OutOfBudget

    def cost(self, shots: int, qnode: qml.QNode | None = None) -> Cost:
        """What the next call of ``qnode`` spends. It raises what that call would refuse."""
        if not shots:
            return Cost(0, 0)
        with torch.enable_grad():
            gates = self.problem.gates(self.params)
            key = (shots, *((g.name, g.wires, *map(qml.math.requires_grad, g.data)) for g in gates))
            # Shots that are left over depend on the draw, so only a whole budget's cost is reused.
            if key not in self._costs or self._costs[key].value != shots:
                qnode = qnode or qml.set_shots(self._qnode, shots)
                planned = plan(qnode, verbose=False)(self.params)
                self._costs[key] = Cost(planned.num_shots, planned.gradient_shots)
        return self._costs[key]

    def measure(self, *, gradient: bool) -> Reading:
        """Evaluate for the optimiser, again and with more shots while the purity is in doubt."""
        failures = 0
        while True:
            try:
                return self._attempt(gradient)
            except (PurityError, PurityWarning) as error:
                failures += self.shots == self.schedule.ceiling
                if failures == _ATTEMPTS_AT_THE_CEILING:
                    raise PurityError(
                        f"Step {len(self.state.history)} failed {failures} times at "
                        f"{self.shots:,} shots, the most allowed. {error}"
                    ) from error
                self.shots = self.schedule.raised(self.shots)

    def _attempt(self, gradient: bool) -> Reading:
        self._serial += 1
        name, qnode = self._open(self._serial, self.shots)
        cost = self.cost(self.shots, qnode)
        charges = {name: cost.value, f"{name} gradient": cost.gradient * gradient}
        if not self._can_pay(charges):
            raise OutOfBudget
        self._charge({name: cost.value})
        with warnings.catch_warnings(), torch.set_grad_enabled(gradient):
            warnings.simplefilter("error", PurityWarning)
            reading = self._read(qnode)
        checked = [reading.distilled.tensor]
        if gradient:
            self._charge(charges)
            self.params.grad = None
            reading.distilled.tensor.backward(inputs=[self.params])
            checked.append(self.params.grad)
        if not all(each is not None and torch.isfinite(each).all() for each in checked):
            raise ValueError(
                f"The energy or its gradient is not finite at step {len(self.state.history)}. Make "
                "the ansatz differentiable there, or start from other parameters."
            )
        return reading

    def final(self) -> Reading:
        """Evaluate once, with the reserved shots. Nothing is retried, so nothing is selected."""
        name, qnode = self._open("final", self.schedule.reserve)
        charges = {name: self.cost(self.schedule.reserve, qnode).value}
        if not self._can_pay(charges, is_final=True):
            raise ValueError(
                f"The checkpoint has spent {self.state.total_shots:,} shots, which leaves too few "
                f"for a final evaluation of {charges[name]:,}. Raise the budget."
            )
        self._charge(charges)
        with torch.no_grad():
            return self._read(qnode)

    def _open(self, serial: int | str, shots: int) -> tuple[str, qml.QNode]:
        """An evaluation's name and QNode. Only its own repeat, after a restart, has that name."""
        step = len(self.state.history)
        if self.folder is None or not shots:
            return f"{step}-{serial}", qml.set_shots(self._qnode, shots or None)
        options = {name: repr(value).split(" at 0x")[0] for name, value in self.options.items()}
        code = digest([step, serial, shots, repr(self.params.tolist()), options])[:16]
        name = f"{step}-{serial}-{code}"
        own = {"seed": [*self.state.entropy, int(code, 16)], "checkpoint": self.folder.jobs / name}
        return name, self.problem.distilled(shots, {**self.options, **own})

    def _can_pay(self, charges: Mapping[str, int], *, is_final: bool = False) -> bool:
        state, budget = self.state, self.schedule.budget
        reserve = 0 if is_final else self.schedule.reserve
        new = sum(shots for name, shots in charges.items() if name not in state.charges)
        return budget is None or state.total_shots + new + reserve <= budget

    def _charge(self, charges: Mapping[str, int]) -> None:
        self.state.charges.update(charges)
        if self.folder is not None:
            self.folder.save(self.state)

    def _read(self, qnode: qml.QNode) -> Reading:
        distilled = estimate(qnode)(self.params)
        if distilled.record is None:
            value = float(self.problem.exact_unmitigated()(self.params.detach()))
            return Reading(distilled, _without_shots(value, 0.0))
        try:
            return Reading(distilled, distilled.record.expval(self.problem.hamiltonian))
        except ValueError:  # These settings cannot give it without bias.
            return Reading(distilled, _without_shots(math.nan, math.inf))


def _without_shots(value: float, stderr: float) -> Estimate:
    return Estimate(value=value, stderr=stderr, num_shots=0, num_circuits=0)
