"""Predicted errors at any budget, from a variance model and a simulation of the circuit."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from pennylane.tape import QuantumScript

from pl_orm._core.quantity import Moment
from pl_orm._protocols.variance_model import Guess
from pl_orm._workflow.device_runner import HARDWARE_ENTANGLING_ERROR, DeviceRunner
from pl_orm._workflow.measurements import QuantityMP
from pl_orm._workflow.parts import Parts, cells_of, numbers_in
from pl_orm._workflow.spending import Spending
from pl_orm._workflow.splitting import Split
from pl_orm._workflow.state_model import StateModel

_TYPICAL_READOUT_ERROR = 0.03


class Forecast:
    """Predicted errors of one tape's requests at any budget."""

    def __init__(self, runner: DeviceRunner, split: Split, purity: float | None) -> None:
        self.runner, self.split, self.purity = runner, split, purity
        self.limits, self.budget = runner.limits(split), split.budgets[0]

    @cached_property
    def _guesses(self) -> dict[Moment, Guess]:
        runner, hidden = self.runner, self.runner.options.entangling_error
        hidden = HARDWARE_ENTANGLING_ERROR if hidden is None else hidden
        hidden *= not runner.backend.profile.ideal_gates
        model = StateModel(runner.later.bare(self.split), hidden, self.purity)
        return {moment: model.guess(moment) for moment in self.split.moments}

    def errors(self, shots: int) -> list[float]:
        return self.predict(shots)[1]

    def predict(self, shots: int) -> tuple[list[float], list[float]]:
        """Each request's value and error, at ``shots`` for all, as if moments were independent."""
        runner, split, errors, values = self.runner, self.split, {}, {}
        spending = Spending(split.moments, shots, self.limits, runner.randomization)
        rate = math.sqrt(_TYPICAL_READOUT_ERROR / (spending.readout_shots or math.inf))
        for layout in (share.lay_out(np.random.default_rng(0)) for share in spending.shares):
            guesses = [self._guesses[moment] for moment in layout.moments]
            predicted = layout.errors(guesses)
            for moment, guess, error in zip(layout.moments, guesses, predicted, strict=True):
                errors[moment] = math.hypot(error, rate * layout.readout_sensitivity(moment, guess))
                scale = 1 if moment.normalised else guess.denominator(moment.order)
                values[moment] = scale * moment.observable.weights @ guess.distilled
        results, totals = [], []
        for request in split.requests:
            guessed = [values.get(each, each.observable.weights[0]) for each in request.moments]
            result, slopes = request.linearise(np.array(guessed))
            results.append(result)
            totals.append(math.hypot(*slopes * [errors.get(each, 0) for each in request.moments]))
        return results, totals


class CombinedForecast:
    """Predicted errors of what an earlier transform makes of its parts' ``forecasts``."""

    def __init__(self, parts: Parts, forecasts: dict[int, Forecast]) -> None:
        self.parts, self.forecasts = parts, forecasts
        self.budget = next(iter(parts.tape.shots))

    @cached_property
    def _slopes(self) -> dict[int, Any]:
        """For each part, those of the first number of each quantity by each of its requests."""
        parts, cells = self.parts, self.parts.stand_ins()
        values = {part: each.predict(each.budget)[0] for part, each in self.forecasts.items()}
        for part, row in values.items():
            for cell, value in zip(_quantity_cells(parts.tapes[part]), row, strict=True):
                cells[part][cell] = np.full_like(cells[part][cell], value)
        # Where the model cannot see the noise, the values are all alike and no fit has a slope.
        is_blind = len({tuple(np.round(row, 9)) for row in values.values()}) == 1
        if is_blind or parts.ignores_a_part(cells):
            cells = parts.stand_ins()
        sizes = [len(numbers_in(cell)) for cell in cells_of(parts.tape, parts.output(cells))]
        rows = np.cumsum([0, *sizes])[_quantity_cells(parts.tape)]
        return {
            part: np.array(
                [
                    parts.slopes(cells, [(part, cell, ...)])[rows]
                    for cell in _quantity_cells(parts.tapes[part])
                ]
            )
            for part in values
        }

    def errors(self, shots: int) -> list[float]:
        """One for each quantity, at ``shots`` for the QNode."""
        errors = [
            each.errors(shots * each.budget // self.budget) @ np.abs(self._slopes[part])
            for part, each in self.forecasts.items()
        ]
        return np.linalg.norm(errors, axis=0).tolist()


def _quantity_cells(tape: QuantumScript) -> list[int]:
    return [index for index, each in enumerate(tape.measurements) if isinstance(each, QuantityMP)]
