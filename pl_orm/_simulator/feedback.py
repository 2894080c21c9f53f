"""Mid-circuit measurements that need no spare wire.

A measured wire that no later operator touches is its own record: the measurement dephases it, and
conditional gates are controlled by it. ``qml.defer_measurements`` would copy it to a new wire as
soon as it is measured again at the end, which makes the state four times as large.
"""

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Conditional, MidMeasure
from pennylane.tape import QuantumScript


def needs_deferring(tape: QuantumScript) -> bool:
    """Whether the tape has mid-circuit measurements that :func:`in_place` cannot stand for."""
    measured: set[object] = set()
    for op in tape.operations:
        if measured and not measured.isdisjoint(op.wires.labels):
            return True
        if isinstance(op, MidMeasure):
            if op.reset or op.postselect is not None:
                return True
            measured.update(op.wires.labels)
    return bool(measured) and any(each.mv is not None for each in tape.measurements)


@qml.QueuingManager.stop_recording()
def in_place(op: Operator) -> list[Operator]:
    """Return what stands for a measurement or a conditional gate, or else the operator itself."""
    if isinstance(op, MidMeasure):
        return [qml.PhaseFlip(0.5, wires=op.wires)]
    if not isinstance(op, Conditional):
        return [op]
    controls = [measurement.wires[0] for measurement in op.meas_val.measurements]
    return [
        qml.ctrl(op.base, control=controls, control_values=outcomes)
        for outcomes, applies in op.meas_val.items()
        if applies
    ]
