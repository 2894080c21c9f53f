"""The checks and decompositions of ``default.mixed``, done once for operators that tapes share."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import default_mixed, default_qubit, preprocess
from pennylane.operation import Operator, StatePrepBase
from pennylane.tape import QuantumScript
from pennylane.transforms.core import CompilePipeline
from pennylane.wires import Wires

from pl_orm._simulator.encoding import is_concrete
from pl_orm._simulator.feedback import in_place, needs_deferring
from pl_orm._simulator.limits import check_width
from pl_orm._simulator.measurements import distribution_wires

NAME = "orm.mixed"

_MOST_REMEMBERED = 1 << 14  # operators; a pipeline may be kept for any number of batches

_Transformed = tuple[Sequence[QuantumScript], Callable[[Sequence[Any]], Any]]


def build_pipeline(wires: Wires | None, *, backprop: bool) -> CompilePipeline:
    """Return the transforms that make tapes fit for a device on ``wires``."""
    pipeline = CompilePipeline()
    if backprop:
        pipeline.add_transform(preprocess.no_sampling, name=f"backprop + {NAME}")
    pipeline.add_transform(decompose_and_validate, _Preprocessor(wires))
    return pipeline


@qml.transform
def decompose_and_validate(tape: QuantumScript, preprocessor: "_Preprocessor") -> _Transformed:
    """Defer measurements, decompose to the device's gates and refuse what it cannot run."""
    return (preprocessor(tape),), preprocess.null_postprocessing


def _is_native(op: Operator) -> bool:
    # A state preparation is native only as the first operator, which is never asked about.
    return default_mixed.stopping_condition(op) and not isinstance(op, StatePrepBase)


def _decompose(operators: Sequence[Operator], *, first: bool) -> list[Operator]:
    (tape,), _ = preprocess.decompose(
        QuantumScript([part for op in operators for part in in_place(op)]),
        stopping_condition=_is_native,
        skip_initial_state_prep=first,
        target_gates=default_mixed.DEFAULT_MIXED_GATES,
        name=NAME,
    )
    return tape.operations


class _Preprocessor:
    """Remembers operators by identity, and holds them so that no other can take their id."""

    def __init__(self, wires: Wires | None) -> None:
        self._wires = wires
        self._labels = frozenset(wires) if wires else None
        self._accepted: dict[int, Operator] = {}
        self._expansions: dict[int, tuple[Operator, list[int], list[Operator]]] = {}

    def __repr__(self) -> str:
        return f"wires={self._wires}"

    def __call__(self, tape: QuantumScript) -> QuantumScript:
        if len(self._accepted) + len(self._expansions) > _MOST_REMEMBERED:
            self._accepted, self._expansions = {}, {}
        operators = tape.operations
        start = int(bool(operators) and isinstance(operators[0], StatePrepBase))
        fits = not start or self._on_device(operators[0].wires.labels)
        if not self._accepts(operators[start:]):
            tape = self._expand(tape)
            fits = fits and self._accepts(tape.operations[start:])
        if fits and (measured := distribution_wires(tape)) and self._on_device(measured):
            return tape
        return self._validate(tape)

    def _on_device(self, labels: Sequence[Hashable]) -> bool:
        if self._labels is None:
            return all(isinstance(label, int | str) for label in labels)
        return self._labels.issuperset(labels)

    def _accepts(self, operators: Sequence[Operator]) -> bool:
        """Whether the operators are all native and on the device's wires."""
        accepted = self._accepted
        if all(map(accepted.__contains__, map(id, operators))):
            return True
        for op in operators:
            if id(op) not in accepted:
                is_plain = _is_native(op) and not isinstance(op, qml.Snapshot)
                if not is_plain or not self._on_device(op.wires.labels):
                    return False
                accepted[id(op)] = op
        return True

    def _expand(self, tape: QuantumScript) -> QuantumScript:
        if needs_deferring(tape):
            (tape,), _ = qml.defer_measurements(tape, allow_postselect=False)
        if qml.decomposition.enabled_graph():  # solved for a whole tape, work wires included
            return tape.copy(operations=_decompose(tape.operations, first=True))
        operators = []
        for place, op in enumerate(tape.operations):
            stays = id(op) in self._accepted or _is_native(op)
            if stays or (place == 0 and isinstance(op, StatePrepBase)):
                operators.append(op)
            else:
                operators.extend(self._expansion(op))
        return tape.copy(operations=operators, measurements=tape.measurements)

    def _expansion(self, op: Operator) -> list[Operator]:
        if not is_concrete(op.data):
            return _decompose([op], first=False)
        # Parameters may change in place between two uses of the pipeline.
        values = [hash(np.asarray(value).tobytes()) for value in op.data]
        known = self._expansions.get(id(op))
        if known is None or known[1] != values:
            known = self._expansions[id(op)] = op, values, _decompose([op], first=False)
        return known[2]

    def _validate(self, tape: QuantumScript) -> QuantumScript:
        (tape,), _ = preprocess.validate_device_wires(tape, self._wires, name=NAME)
        check_width(len(tape.wires))
        preprocess.validate_measurements(
            tape,
            analytic_measurements=default_qubit.accepted_analytic_measurement,
            sample_measurements=default_qubit.accepted_sample_measurement,
            name=NAME,
        )
        is_supported = default_mixed.observable_stopping_condition
        preprocess.validate_observables(tape, stopping_condition=is_supported, name=NAME)
        return tape
