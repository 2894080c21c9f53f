"""The path for tapes that share nothing: PennyLane's own differentiable simulation."""

from typing import Any

import numpy as np
import pennylane as qml
from autograd.tracer import Box
from pennylane.devices.qubit_mixed import simulate
from pennylane.operation import Operator
from pennylane.tape import QuantumScript


@qml.QueuingManager.stop_recording()
def simulate_alone(tape: QuantumScript, *, rng: np.random.Generator, interface: Any = None) -> Any:
    """Return the result of one tape, in the arrays of ``interface``."""
    if any(isinstance(op, qml.QubitDensityMatrix) for op in tape.operations):
        tape = tape.map_to_standard_wires()
        tape = tape.copy(operations=[_with_sorted_wires(op) for op in tape.operations])
    tape = tape.copy(operations=[piece for op in tape.operations for piece in _narrowed(op)])
    return simulate(tape, rng=rng, interface=interface)


def _narrowed(op: Operator) -> list[Operator]:
    """PennyLane fails on a gate of three wires or more that autograd is tracing."""
    is_boxed = any(isinstance(value, Box) for value in op.data)
    if len(op.wires) < 3 or not is_boxed or op.grad_method != "A" or not op.has_decomposition:
        return [op]
    return [piece for part in op.decomposition() for piece in _narrowed(part)]


def _with_sorted_wires(op: Operator) -> Operator:
    """PennyLane ignores the wire order of a density matrix that covers the whole state."""
    wires = sorted(op.wires)
    if not isinstance(op, qml.QubitDensityMatrix) or wires == list(op.wires):
        return op
    matrix = qml.math.expand_matrix(op.data[0], op.wires, wire_order=wires)
    return qml.QubitDensityMatrix(matrix, wires=wires)
