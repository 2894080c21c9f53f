"""A digest of a circuit that is the same in every process."""

import enum
import functools
import hashlib
from collections.abc import Mapping, Sequence, Set
from numbers import Integral, Number
from typing import Any

import numpy as np
import pennylane as qml
import scipy.sparse
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.ops import Conditional, MeasurementValue, MidMeasure
from pennylane.tape import QuantumScript


def circuit_fingerprint(tape: QuantumScript) -> str:
    """The SHA-256 of a tape's operations, measurements and shots, in hexadecimal.

    It depends on the values of the parameters, not on their interface or on which are trainable.
    """
    return Fingerprinter()(tape)


class Fingerprinter:
    """Fingerprints many tapes, reading each operator object that they share only once."""

    def __init__(self) -> None:
        # Each entry keeps its operator alive, so that no other can take its id.
        self._known: dict[int, tuple[Operator, str]] = {}
        self._measured: list[MidMeasure] = []

    @qml.QueuingManager.stop_recording()
    def __call__(self, tape: QuantumScript, *, shots: int | None = None) -> str:
        """The fingerprint of ``tape``, as if it had ``shots`` when they are given."""
        self._measured = []
        parts = [*map(self._operation, tape.operations), *map(self._text, tape.measurements)]
        parts.append(self._text(list(tape.shots) if shots is None else [shots]))
        return hashlib.sha256("\n".join(parts).encode()).hexdigest()

    def _operation(self, operation: Operator) -> str:
        if id(operation) in self._known:
            return self._known[id(operation)][1]
        text = self._text(operation)
        if not isinstance(operation, MidMeasure | Conditional):
            self._known[id(operation)] = operation, text
        return text

    def _text(self, value: Any) -> str:
        if value is None or isinstance(value, bytes | enum.Enum):
            return repr(value)
        if isinstance(value, str):
            return repr(str(value))
        if isinstance(value, Integral):
            return str(int(value))
        if isinstance(value, Operator | MeasurementProcess | MeasurementValue):
            return f"{type(value).__name__}{self._text(self._contents(value))}"
        if isinstance(value, QuantumScript):
            return self._text([value.operations, value.measurements])
        if isinstance(value, Mapping):
            return self._text({self._text(item) for item in value.items()})
        if isinstance(value, Sequence):
            return f"({','.join(map(self._text, value))})"
        if isinstance(value, Set):
            return f"{{{','.join(sorted(map(self._text, value)))}}}"
        if scipy.sparse.issparse(value):
            entries = value.tocsr().sorted_indices().tocoo()
            return self._text([value.shape, entries.row, entries.col, entries.data])
        if isinstance(value, Number) or hasattr(value, "__array__"):
            return self._array(value)
        if isinstance(value, functools.partial):
            return self._text([value.func, value.args, value.keywords])
        if hasattr(value, "__qualname__"):
            return f"{value.__module__}.{value.__qualname__}"
        if type(value).__repr__ is object.__repr__:  # It would show a memory address.
            return f"{type(value).__name__}{self._text(getattr(value, '__dict__', None))}"
        return repr(value)

    def _contents(self, value: Any) -> list[Any]:
        if isinstance(value, MidMeasure):
            # Its own identifier is random, so its place among the measurements stands for it.
            if value not in self._measured:
                self._measured.append(value)
            return [self._measured.index(value), value.wires, value.reset, value.postselect]
        if isinstance(value, MeasurementValue):
            # PennyLane orders the measurements by those random identifiers, so name each bit.
            names = [self._text(measurement) for measurement in value.measurements]
            table = {frozenset(zip(names, bits, strict=True)): out for bits, out in value.items()}
            return [table]
        if isinstance(value, Conditional):
            return [value.meas_val, value.base]
        if isinstance(value, MeasurementProcess):
            return [value.obs, value.mv, value.wires]
        operands = getattr(value, "operands", None)
        data = [np.asarray(item) if isinstance(item, Number) else item for item in value.data]
        return [value.name, value.wires, data, value.hyperparameters, operands]

    def _array(self, value: Any) -> str:
        array = np.asarray(qml.math.unwrap([value])[0])
        if array.dtype.kind not in "biufc":
            return self._text(array.tolist())
        # Adding zero turns -0.0 into 0.0.
        digest = hashlib.sha256((array.astype("<c16") + 0).astype("<c16").tobytes()).hexdigest()
        return f"{array.shape}{digest}"
