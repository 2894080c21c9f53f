"""The circuits that earlier transforms make of the user's one, and how their values are combined.

The combining function is the user's, such as an extrapolation, and need not be differentiable by
any framework. So its slopes come from central differences.
"""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pl_orm._core.errors import AccuracyWarning, warn
from pl_orm._core.tracing import is_abstract, to_numpy
from pl_orm._workflow.boundary import Array
from pl_orm._workflow.folds import is_extrapolation
from pl_orm._workflow.options import Options
from pl_orm._workflow.splitting import has_quantities

Cells = list[list[Any]]
"""For each part, the result of each measurement in each copy of a shot vector."""

Place = tuple[int, int, Any]
"""A part, one of its cells, and an index into that cell."""

_STEP = 1e-6  # about the cube root of the rounding error, as central differences want
_EVEN_SHARE = 0.2  # of a budget; a part of little weight still needs a sound design (not tuned)
_STAND_IN, _STAND_IN_DECAY = 0.73, 0.1  # any values that fall gently, and are no likely asymptote


def cells_of(tape: QuantumScript, result: Any) -> list[Any]:
    """A tape's result as a flat list: each measurement of the first copy, then of the next."""
    copies = result if tape.shots.has_partitioned_shots else [result]
    cells = [cell for copy in copies for cell in (copy if len(tape.measurements) > 1 else [copy])]
    if len(cells) != len(tape.measurements) * max(1, tape.shots.num_copies):
        raise ValueError(
            "A transform before randomize does not give one result for each measurement, so "
            "pl_orm cannot tell their errors. Call the QNode itself."
        )
    return cells


def result_of(tape: QuantumScript, cells: Sequence[Any]) -> Any:
    """The inverse of `cells_of`."""
    size = len(tape.measurements)
    copies = [
        tuple(cells[i : i + size]) if size > 1 else cells[i] for i in range(0, len(cells), size)
    ]
    return tuple(copies) if tape.shots.has_partitioned_shots else copies[0]


def numbers_in(result: Any) -> Array:
    """All the numbers of a nested result, in order. Counts have none."""
    if isinstance(result, tuple | list):
        return np.concatenate([np.empty(0), *map(numbers_in, result)])
    return np.empty(0) if isinstance(result, dict) else to_numpy(result).real.astype(float).ravel()


class Parts:
    """What ``earlier``, the transforms before `randomize`, make of ``tape``.

    Parts whose values enter one result share one budget. Those that only stand side by side, like
    the elements of a broadcast, are evaluations of their own.

    Attributes:
        tapes: The parts, each with its share of the shots.
    """

    def __init__(
        self, tape: QuantumScript, earlier: qml.CompilePipeline, *, may_share: bool = True
    ) -> None:
        tapes, self._combine = earlier([tape])
        self.tape, self.tapes = tape, list(tapes)
        self.is_shared = may_share and len(tapes) > 1 and any(map(has_quantities, tapes))
        if self.is_shared and not any(map(is_extrapolation, earlier)):
            slopes = self._usual_slopes
            self.is_shared = slopes is not None and bool(((slopes != 0).sum(axis=1) > 1).any())
        # A transform that sets the parts' shots has shared them already.
        if self.is_shared and tape.shots and all(each.shots == tape.shots for each in tapes):
            self.tapes = [
                each.copy(shots=[max(1, int(share * shots)) for shots in tape.shots])
                for each, share in zip(tapes, self._shares, strict=True)
            ]

    def combine(self, results: Sequence[Any]) -> Any:
        return self._combine(tuple(results))[0]

    def options(self, options: Options) -> list[Options]:
        """Each part's own. All need the same design, so circuits are shared evenly."""
        if not self.is_shared or not self.tape.shots:
            return [options] * len(self.tapes)
        even = self._in_budgets(np.ones(len(self.tapes)))
        changes: list[dict[str, Any]] = [{} for _ in self.tapes]
        for name, shares, fewest in [
            ("max_circuits", even, 1),
            ("gradient_circuits", even, 2),
            ("gradient_shots", self._shares, 2),
        ]:
            if (whole := getattr(options, name)) is None:
                continue
            for change, share in zip(changes, shares, strict=True):
                change[name] = int(round(whole * share, 9))
                if change[name] < fewest:
                    raise ValueError(
                        f"{name}={whole} is shared by the {len(shares)} circuits that an earlier "
                        f"transform makes, and each needs {fewest}. Use "
                        f"{name}={int(np.ceil(round(fewest / shares.min(), 9)))} or more."
                    )
        return [replace(options, **change) for change in changes]

    @cached_property
    def _shares(self) -> Array:
        """Σ wᵢ²/nᵢ at a fixed Σ nᵢ is least for nᵢ ∝ |wᵢ| (Neyman), if the parts are as noisy."""
        slopes, even = self._usual_slopes, np.full(len(self.tapes), 1 / len(self.tapes))
        if slopes is None or not slopes.any():
            return self._in_budgets(even)
        weights = np.linalg.norm(slopes, axis=0)
        # Rounded, so that a seed gives the same circuits whatever the last digits of a fit.
        weights = (1 - _EVEN_SHARE) * np.round(weights / weights.sum(), 4) + _EVEN_SHARE * even
        return self._in_budgets(weights)

    def _in_budgets(self, weights: Array) -> Array:
        """Shares that add up to one budget for each element of a broadcast."""
        elements = np.array([each.batch_size or 1 for each in self.tapes])
        return np.minimum(1, weights * (self.tape.batch_size or 1) / (weights @ elements))

    def stand_ins(self) -> Cells:
        """Results of the right shapes, for use before any shot."""
        cells = []
        for index, tape in enumerate(self.tapes):
            value = _STAND_IN * (1 - _STAND_IN_DECAY * index / len(self.tapes))
            batch = () if tape.batch_size is None else (tape.batch_size,)
            shapes = [
                (*batch, *measurement.shape(shots, len(tape.wires)))
                for shots in list(tape.shots) or [None]
                for measurement in tape.measurements
            ]
            cells.append([np.full(shape, value) for shape in shapes])
        return cells

    @cached_property
    def _usual_slopes(self) -> Array | None:
        try:
            slopes = self._slopes_by_part(self.stand_ins())
        except Exception:  # The user's function may refuse made-up values in any way.
            return None
        return slopes if np.isfinite(slopes).all() else None

    def plain_cells(self, results: Sequence[Any]) -> Cells:
        """The parts' results, cut off from their derivatives."""
        return [
            [cell if isinstance(cell, dict) else to_numpy(cell) for cell in cells_of(tape, result)]
            for tape, result in zip(self.tapes, results, strict=True)
        ]

    def output(self, cells: Cells, places: Iterable[Place] = (), step: float = 0) -> Any:
        """The combined result, with the numbers at ``places`` moved by ``step``."""
        moved = [list(row) for row in cells]
        for part, cell, index in places:
            if not isinstance(moved[part][cell], dict):
                moved[part][cell] = np.array(moved[part][cell] + np.float64(0))
                moved[part][cell][index] += step
        moved = [[cell if isinstance(cell, dict) else cell[()] for cell in row] for row in moved]
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            return self.combine(list(map(result_of, self.tapes, moved)))

    def slopes(self, cells: Cells, places: Sequence[Place]) -> Array:
        """The derivative of each number of the result, as those at ``places`` move together."""
        sizes = [np.abs(numbers_in(cells[part][cell])).max(initial=1) for part, cell, _ in places]
        step = _STEP * max(sizes, default=1)
        above, below = (numbers_in(self.output(cells, places, each)) for each in (step, -step))
        return (above - below) / (2 * step)

    def _slopes_by_part(self, cells: Cells) -> Array:
        places = [[(part, cell, ...) for cell in range(len(row))] for part, row in enumerate(cells)]
        return np.transpose([self.slopes(cells, each) for each in places])

    def ignores_a_part(self, cells: Cells) -> bool:
        """Whether a result has stopped depending on a part, as when a fit clips its input."""
        usual, slopes = self._usual_slopes, self._slopes_by_part(cells)
        if usual is None or usual.shape != slopes.shape:
            return False
        matters = np.abs(usual) > np.sqrt(_STEP) * np.abs(usual).max(axis=1, keepdims=True)
        return bool((matters & ((slopes == 0) | ~np.isfinite(slopes))).any())

    def check(self, results: Sequence[Any]) -> None:
        if not self.is_shared or any(map(is_abstract, qml.pytrees.flatten(tuple(results))[0])):
            return
        if self.ignores_a_part(self.plain_cells(results)):
            warn(
                "The combined result does not depend on the value of one of its circuits, so it "
                "is likely wrong. exponential_extrapolate does that unless the values decay "
                "towards its asymptote, which is 0 by default. Give it the right one, or use "
                "richardson_extrapolate.",
                AccuracyWarning,
            )
