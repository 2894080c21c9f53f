"""The error bars of values that an earlier transform combines from several evaluations."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from pl_orm._core.errors import AccuracyWarning, ErrorBarWarning, warn
from pl_orm._estimators.variance import UNKNOWN, Skew, Variance, total
from pl_orm._records.estimate import Estimate
from pl_orm._workflow.boundary import Array
from pl_orm._workflow.earlier import Outcome
from pl_orm._workflow.measurements import QuantityMP
from pl_orm._workflow.parts import Cells, Parts, Place, cells_of, numbers_in
from pl_orm._workflow.splitting import has_quantities

_REACH = 2  # standard errors: about the ends of a 95% interval
_MOST_BEND = 0.5  # standard errors; a shift by as much leaves such an interval covering 92%


class _Input(NamedTuple):
    """One estimate, and the slope by it of each number of the result."""

    place: Place
    estimate: Estimate
    slopes: Array


def propagate(outcome: Outcome) -> list[Any]:
    """For each cell of the result, an `Estimate` of each of its numbers, or its plain value."""
    parts = outcome.parts
    cells = parts.plain_cells(outcome.results)
    evaluations = list(_inputs(outcome, cells))
    ordinary = [
        (part, cell, ...)
        for part, tape in enumerate(parts.tapes)
        for cell in range(len(cells[part]))
        if not isinstance(tape.measurements[cell % len(tape.measurements)], QuantityMP)
    ]
    has_ordinary = np.any([parts.slopes(cells, [place]) != 0 for place in ordinary], axis=0)
    bends = _bends(parts, cells, [each for inputs in evaluations for each in inputs])
    has_ordinary = np.broadcast_to(has_ordinary, bends.shape)
    found, first, measurements = [], 0, parts.tape.measurements
    for position, cell in enumerate(cells_of(parts.tape, outcome.combined)):
        copy, measurement = divmod(position, len(measurements))
        values = numbers_in(cell)
        rows, first = range(first, first + len(values)), first + len(values)
        if not isinstance(measurements[measurement], QuantityMP):
            found.append(cell)
            continue
        variances = [UNKNOWN if has_ordinary[row] else _variance(evaluations, row) for row in rows]
        if np.any(bends[rows] > _MOST_BEND * np.sqrt([each.value for each in variances]) + 1e-9):
            warn(
                "The function that combines the circuits' values bends within their error bars, "
                "so its own error bar may be too small. Use more shots, or an extrapolation that "
                "is linear in the values, such as richardson_extrapolate.",
                AccuracyWarning,
            )
        for row, variance in zip(rows, variances, strict=True):
            _check_gate_bias(evaluations, row, math.sqrt(variance.value))
        found.append(_estimate(as_tensor(cell), variances, **_cost(outcome, copy)))
    return found


def as_tensor(cell: Any) -> Any:
    """`mitigate_with_zne` gives the elements of a broadcast as a tuple."""
    return qml.math.stack(cell) if isinstance(cell, tuple | list) else cell


def _inputs(outcome: Outcome, cells: Cells) -> Iterator[list[_Input]]:
    """Those of each evaluation, which has shots of its own."""
    for part, (tape, elements) in enumerate(
        zip(outcome.parts.tapes, outcome.elements, strict=True)
    ):
        own = [i for i, each in enumerate(tape.measurements) if isinstance(each, QuantityMP)]
        for index, element in enumerate(elements):
            for copy, evaluation in enumerate(element.evaluations):
                start, at = copy * len(tape.measurements), () if tape.batch_size is None else index
                places = [(part, start + position, at) for position in own]
                yield [
                    _Input(place, estimate, outcome.parts.slopes(cells, [place]))
                    for place, estimate in zip(places, evaluation.estimates(), strict=True)
                ]


def _variance(evaluations: list[list[_Input]], row: int) -> Variance:
    """The delta method. Within an evaluation the covariance is unknown, so errors add in full."""
    terms = []
    for inputs in evaluations:
        own = [
            Variance(estimate.stderr**2, estimate.degrees_of_freedom, estimate._skew).times(slope)
            for _, estimate, slopes in inputs
            if (slope := float(slopes[row]))
        ]
        if any(math.isnan(each.value) for each in own):
            return UNKNOWN
        if len(own) > 1:
            error = sum(math.sqrt(each.value) for each in own)
            own = [Variance(error**2, min(each.freedom for each in own))]
        terms += own
    independent, shared = total(terms), _shared_variance(evaluations, row)
    if not shared or not math.isfinite(independent.value):
        return independent
    return Variance(max(0.0, independent.value + shared), independent.freedom)


def _shared_variance(evaluations: list[list[_Input]], row: int) -> float:
    """The covariances of evaluations that use one stored readout calibration."""
    changes: dict[bytes, Array] = defaultdict(lambda: np.zeros(len(evaluations)))
    for index, inputs in enumerate(evaluations):
        for _, estimate, slopes in inputs:
            for rate, change in estimate._systematics.readout.items() if slopes[row] else ():
                changes[rate][index] += slopes[row] * change
    return float(sum(each.sum() ** 2 - each @ each for each in changes.values()))


def _check_gate_bias(evaluations: list[list[_Input]], row: int, stderr: float) -> None:
    """The parts have the same measurement gates, so a bias within each one's error bar adds up."""
    inputs = [each for evaluation in evaluations for each in evaluation if each.slopes[row]]
    if any(each.estimate._systematics.gate_bias > each.estimate.stderr for each in inputs):
        return  # That part has warned.
    bias = abs(sum(each.slopes[row] * each.estimate._systematics.gate_bias for each in inputs))
    if bias > stderr:
        warn(
            f"The measurement gates can bias the combined value by about {bias:.2g}, which its "
            f"error bar of {stderr:.2g} leaves out. Use gate_noise='calibrate', an ensemble with "
            "no two-qubit gates, or entangling_error=0 if they are ideal.",
            ErrorBarWarning,
        )


def _bends(parts: Parts, cells: Cells, inputs: list[_Input]) -> Array:
    """How far each number of the result strays from its tangent, as each input moves in turn."""
    centre = numbers_in(parts.output(cells))
    bends = np.zeros(len(centre))
    for place, estimate, slopes in inputs:
        if math.isfinite(estimate.stderr):
            for step in -_REACH * estimate.stderr, _REACH * estimate.stderr:
                moved = numbers_in(parts.output(cells, [place], step))
                strayed = np.nan_to_num(np.abs(moved - centre - step * slopes), nan=np.inf)
                bends = np.maximum(bends, strayed)
    return bends


def _cost(outcome: Outcome, copy: int) -> dict[str, Any]:
    """The shots, circuits and records of one copy of a shot vector."""
    shots = circuits = 0
    records = []
    for tape, elements in zip(outcome.parts.tapes, outcome.elements, strict=True):
        ordinary = [each for element in elements for each in element.split.ordinary_tapes]
        own = [element.evaluations[copy].record for element in elements]
        if not has_quantities(tape):
            ordinary = [tape] * (tape.batch_size or 1)
        else:
            records.append(own[0] if tape.batch_size is None else tuple(own))
        shots += sum(each.num_shots for each in own) + sum(list(t.shots)[copy] for t in ordinary)
        circuits += sum(each.num_circuits for each in own) + len(ordinary)
    record = tuple(records) if len(outcome.parts.tapes) > 1 else records[0]
    return {"num_shots": shots, "num_circuits": circuits, "record": record}


def _estimate(tensor: Any, variances: list[Variance], **cost: Any) -> Estimate:
    def shaped(column: Any) -> Any:
        array = np.reshape(column, tuple(qml.math.shape(tensor)))
        return array if array.ndim else float(array)

    skews = [each.skew or (each.value, each.value, 0.0) for each in variances]
    return Estimate(
        value=shaped(numbers_in(tensor)),
        stderr=shaped(np.sqrt([each.value for each in variances])),
        degrees_of_freedom=shaped([each.freedom for each in variances]),
        _skew=Skew(*map(shaped, np.transpose(skews))) if any(v.skew for v in variances) else None,
        tensor=tensor,
        **cost,
    )
