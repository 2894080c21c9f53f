"""Writes measurement circuits as OpenQASM 2.0, for laboratories outside PennyLane."""

from collections.abc import Hashable, Sequence
from numbers import Integral

import numpy as np
import pennylane as qml
from pennylane.operation import Channel, Operator
from pennylane.ops import MidMeasure
from pennylane.tape import QuantumScript

from pl_orm._hardware.rewriting import Expander, defer_measurements

# Only gates of the original qelib1.inc, so that strict readers accept the result.
_NAMES = {
    **{name: name.lower() for name in ("S", "T", "RX", "RY", "RZ", "U3", "CZ", "Barrier")},
    "PauliX": "x",
    "PauliY": "y",
    "PauliZ": "z",
    "Hadamard": "h",
    "Adjoint(S)": "sdg",
    "Adjoint(T)": "tdg",
    "PhaseShift": "u1",
    "CNOT": "cx",
    "Toffoli": "ccx",
}
_RULES = {
    "SX": lambda operation: [qml.RX(np.pi / 2, operation.wires)],
    "Barrier": lambda barrier: [] if barrier.only_visual else [barrier],
}


@qml.QueuingManager.stop_recording()
def to_qasm(
    tape: QuantumScript, *, suffix_length: int = 0, wire_order: Sequence[Hashable] | None = None
) -> str:
    """Write a tape with one measurement as OpenQASM 2.0.

    Classical bit ``i`` holds the ``i``-th measured wire, and a barrier precedes the last
    ``suffix_length`` operations. Qubit ``i`` is ``wire_order[i]``. By default a wire labelled with
    a whole number is that qubit; other labels are numbered with the measured wires first.

    >>> tape = QuantumScript([qml.RY(0.5, 0), qml.CZ([0, 1])], [qml.probs(wires=[1, 0])])
    >>> print(to_qasm(tape, suffix_length=1))
    OPENQASM 2.0;
    include "qelib1.inc";
    qreg q[2];
    creg c[2];
    ry(0.5) q[0];
    barrier q;
    cz q[0],q[1];
    measure q[1] -> c[0];
    measure q[0] -> c[1];
    """
    operations, measurements = tape.operations, tape.measurements
    if len(measurements) != 1 or measurements[0].obs is not None or not measurements[0].wires:
        raise ValueError("OpenQASM export needs one measurement of explicit wires, such as probs.")
    if not 0 <= suffix_length <= len(operations):
        raise ValueError(f"suffix_length must be from 0 to {len(operations)}, not {suffix_length}.")
    if tape.batch_size is not None:
        raise ValueError("OpenQASM has no broadcast parameters. Export one circuit for each value.")
    measured = measurements[0].wires
    qubits = _number_wires(tape, wire_order)

    boundary = len(operations) - suffix_length
    expand = Expander(_is_writable, _RULES, target="OpenQASM 2.0")
    size = max(qubits.values()) + 1
    lines = ["OPENQASM 2.0;", 'include "qelib1.inc";', f"qreg q[{size}];"]
    lines.append(f"creg c[{len(measured)}];")
    lines += [_statement(operation, qubits) for operation in expand(operations[:boundary])]
    if suffix_length:
        lines.append("barrier q;")
    suffix = expand(defer_measurements(operations[boundary:]))
    lines += [_statement(operation, qubits) for operation in suffix]
    lines += [f"measure q[{qubits[wire]}] -> c[{bit}];" for bit, wire in enumerate(measured)]
    return "\n".join(lines) + "\n"


def _number_wires(tape: QuantumScript, order: Sequence[Hashable] | None) -> dict[Hashable, int]:
    if order is None:
        if all(isinstance(wire, Integral) and int(wire) >= 0 for wire in tape.wires):
            return {wire: int(wire) for wire in tape.wires}
        measured = tape.measurements[0].wires
        order = [*measured, *sorted(set(tape.wires) - set(measured), key=repr)]
    if len(set(order)) != len(order) or not set(tape.wires) <= set(order):
        raise ValueError(f"wire_order must list each of the wires {list(tape.wires)} once.")
    return {wire: qubit for qubit, wire in enumerate(order)}


def _is_writable(operation: Operator) -> bool:
    if isinstance(operation, Channel):
        raise ValueError(
            f"OpenQASM 2.0 cannot express the noise channel {operation.name}. "
            "Export the circuit without its simulated noise."
        )
    if isinstance(operation, MidMeasure):
        raise ValueError(
            "Mid-circuit measurements cannot be exported. Apply qml.defer_measurements first."
        )
    return operation.name in _NAMES


def _statement(operation: Operator, qubits: dict[Hashable, int]) -> str:
    angles = [float(angle) for angle in qml.math.unwrap(operation.data)]
    if not np.isfinite(angles).all():
        raise ValueError(f"{operation.name} has the angles {angles}. Give it finite ones.")
    # The grammar requires a decimal point, which repr(1e-05) lacks.
    numbers = ",".join(np.format_float_positional(angle, trim="0") for angle in angles)
    targets = ",".join(f"q[{qubits[wire]}]" for wire in operation.wires) or "q"
    return f"{_NAMES[operation.name]}{f'({numbers})' if angles else ''} {targets};"
