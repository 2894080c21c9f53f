"""Applying transforms that act gate by gate to many tapes, with their shared start done once."""

import inspect
from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import chain
from operator import is_
from types import SimpleNamespace
from typing import Any, NamedTuple

import pennylane as qml
from pennylane.operation import Operator, StatePrepBase
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform

_ADD_NOISE, _INSERT = qml.add_noise.tape_transform, qml.noise.insert.tape_transform
_GATEWISE = _ADD_NOISE, _INSERT, qml.transforms.decompose.tape_transform


class _Parts(NamedTuple):
    """A tape's operations, as a start that it may share with others, and the rest."""

    start: Sequence[Operator]
    rest: Sequence[Operator]


@qml.QueuingManager.stop_recording()
def transform_gatewise(
    pipeline: qml.CompilePipeline, tapes: Sequence[QuantumScript], start: Sequence[Operator]
) -> list[QuantumScript] | None:
    """Return what the pipeline makes of each tape, or ``None`` unless it acts gate by gate.

    Each tape has one measurement, and most begin with ``start``. A noise function may draw random
    numbers or count its calls, so the longest tape is also transformed whole, and must agree.
    """
    known = all(bound.tape_transform in _GATEWISE for bound in pipeline)
    if not known or qml.decomposition.enabled_graph():  # which is solved for a whole tape
        return None
    circuits = [_parts(tape.operations, start) for tape in tapes]
    for bound in pipeline:
        rests = {id(op): op for circuit in circuits for op in circuit.rest}
        if any(isinstance(op, StatePrepBase) for op in rests.values()):
            return None  # alone, it would count as the first operation, which is spared
        apply = _Transform(bound)
        circuits = [apply(c, tape.measurements[0]) for c, tape in zip(circuits, tapes, strict=True)]
    results = [
        QuantumScript([*circuit.start, *circuit.rest], tape.measurements, shots=tape.shots)
        for circuit, tape in zip(circuits, tapes, strict=True)
    ]
    longest = max(range(len(tapes)), key=lambda index: len(tapes[index].operations))
    (whole,), _ = pipeline([tapes[longest]])
    ours, theirs = results[longest].operations, whole.operations
    return results if len(ours) == len(theirs) and all(map(_are_equal, ours, theirs)) else None


def identical_length(first: Sequence[Operator], second: Sequence[Operator]) -> int:
    """The number of leading operations that are the same objects."""
    same = bytes(map(is_, first, second))
    return len(same) - len(same.lstrip(b"\1"))


def _parts(operations: Sequence[Operator], start: Sequence[Operator]) -> _Parts:
    if identical_length(operations, start) == len(start):
        return _Parts(start, operations[len(start) :])
    return _Parts((), operations)


def _are_equal(first: Operator, second: Operator) -> bool:
    if first is second:
        return True
    alike = type(first) is type(second) and first.wires == second.wires
    if alike and not first.hyperparameters and all(map(is_, first.data, second.data)):
        return True  # qml.equal takes longer than the transform itself
    return bool(qml.equal(first, second, rtol=0, atol=0))


class _Transform:
    """One transform, which remembers what it made of each object, and keeps that object alive."""

    def __init__(self, bound: BoundTransform) -> None:
        self._function: Callable[..., Any] = bound.tape_transform
        signature = inspect.signature(self._function)
        _, *given = signature.bind(None, *bound.args, **bound.kwargs).arguments.items()
        self._options = dict(given)
        self._position = self._options.get("position")
        self._made: dict[Hashable, list[Operator]] = {}
        self._alive: list[Any] = []
        self._wires: dict[int, dict[Hashable, None]] = {}

        # The options that leave out what the transform adds once for a whole tape.
        self._for_gates = dict(given)
        if self._function is _ADD_NOISE:
            model = self._options["noise_model"]
            self._for_gates["noise_model"] = SimpleNamespace(
                model_map=model.model_map, metadata=model.metadata, meas_map={}
            )
        elif self._position in ("start", "end"):
            self._for_gates["position"] = []

    def __call__(self, circuit: _Parts, measurement: Any) -> _Parts:
        made = self._made
        start = self._gates(circuit.start, circuit.start)
        rest = list(chain(*[made.get(id(op)) or self._gates(op, [op]) for op in circuit.rest]))
        if self._function is _ADD_NOISE:
            rest += self._whole(id(measurement), [], lambda: measurement)
        elif self._position in ("start", "end"):
            if id(start) not in self._wires:
                self._wires[id(start)] = _wires_of(start)
            wires = tuple(self._wires[id(start)] | _wires_of([*rest, measurement]))
            if self._position == "start":
                start = self._whole((id(start), wires), start, lambda: qml.probs(wires=wires))
            else:
                rest += self._whole(wires, [], lambda: qml.probs(wires=wires))
        return _Parts(start, rest)

    def _gates(self, owner: Any, operations: Sequence[Operator]) -> list[Operator]:
        if id(owner) not in self._made:
            (tape,), _ = self._function(QuantumScript(operations), **self._for_gates)
            self._made[id(owner)] = tape.operations
            self._alive.append(owner)
        return self._made[id(owner)]

    def _whole(
        self, key: Hashable, operations: Sequence[Operator], measure: Callable[[], Any]
    ) -> list[Operator]:
        if (key := ("whole", key)) not in self._made:
            (tape,), _ = self._function(QuantumScript(operations, [measure()]), **self._options)
            self._made[key] = tape.operations
        return self._made[key]


def _wires_of(items: Iterable[Any]) -> dict[Hashable, None]:
    return dict.fromkeys(chain(*[item.wires.labels for item in items]))
