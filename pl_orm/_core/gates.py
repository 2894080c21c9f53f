"""The gates of a measurement suffix, as plain data, and their PennyLane operators."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pennylane as qml
from numpy.typing import NDArray
from pennylane.operation import Operator

Edges = tuple[tuple[Hashable, Hashable], ...]
"""The pairs of wires that a device couples."""


class Gate(NamedTuple):
    """One gate on positions in a system's wire list.

    ``name`` is one of `OPERATORS`, or ``"U"`` with a ``matrix``. A gate with a ``condition``
    ``(position, bit)`` acts only if a mid-circuit measurement of that position gave that bit.
    """

    name: str
    wires: tuple[int, ...]
    matrix: NDArray[np.complex128] | None = None
    condition: tuple[int, int] | None = None


OPERATORS = {name: getattr(qml, name) for name in ("H", "S", "X", "Y", "Z", "SX", "CZ", "CNOT")}


class OperatorBuilder:
    """Turns gates into operators on ``wires``, making each distinct fixed gate only once."""

    def __init__(self, wires: Sequence[Hashable]) -> None:
        self._wires = wires
        self._fixed: dict[tuple[str, tuple[int, ...]], Operator] = {}

    @qml.QueuingManager.stop_recording()
    def __call__(self, gates: Iterable[Gate]) -> list[Operator]:
        operators = []
        measured = {}
        for gate in gates:
            operator = self._fixed.get(gate[:2]) or self._build(gate)
            if gate.condition is not None:
                position, bit = gate.condition
                if position not in measured:
                    measured[position] = qml.measure(self._wires[position])
                    operators.extend(measured[position].measurements)
                operator = qml.ops.Conditional(measured[position] == bit, operator)
            operators.append(operator)
        return operators

    def _build(self, gate: Gate) -> Operator:
        wires = [self._wires[position] for position in gate.wires]
        if gate.matrix is not None:
            return qml.QubitUnitary(gate.matrix, wires=wires)
        operator = self._fixed[gate[:2]] = OPERATORS[gate.name](wires=wires)
        return operator


def matrix_of(gate: Gate) -> NDArray[np.complex128]:
    """The unitary of a gate, whatever its condition."""
    return OPERATORS[gate.name].compute_matrix() + 0j if gate.matrix is None else gate.matrix


def run_gates(
    gates: Iterable[Gate], state: NDArray[np.complex128], order: Sequence[int]
) -> NDArray[np.complex128]:
    """Apply unconditional gates to a state vector, then put its wires in ``order``."""
    tensor = state.reshape((2,) * len(order))
    for gate in gates:
        size = len(gate.wires)
        matrix = matrix_of(gate).reshape((2,) * 2 * size)
        tensor = np.tensordot(matrix, tensor, (range(size, 2 * size), gate.wires))
        tensor = np.moveaxis(tensor, range(size), gate.wires)
    return tensor.transpose(order).ravel()


def dense_gate_cost(num_wires: int) -> int:
    """CNOTs in the Shannon decomposition of a generic unitary (Shende et al., quant-ph/0406176)."""
    return max(0, round(9 / 16 * 4**num_wires - 1.5 * 2**num_wires))
