"""Operators as numbers, equal exactly when the operators do the same thing on the same wires."""

from collections.abc import Hashable, Iterable, Sequence
from functools import lru_cache
from hashlib import sha256
from itertools import chain
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Channel, Operator, StatePrepBase
from scipy.linalg import ishermitian

from pl_orm._simulator.actions import Action, CircuitStep

Code = tuple[int, ...]

# Classes whose action follows from their scalar parameters, so that it is worked out only once.
# Any other operator is recognised by its matrices.
_SIMPLE = frozenset(
    [
        *(qml.X, qml.Y, qml.Z, qml.H, qml.S, qml.SX, qml.T),
        *(qml.CNOT, qml.CY, qml.CZ, qml.CH, qml.SWAP, qml.ISWAP, qml.ECR),
        *(qml.Toffoli, qml.CCZ, qml.CSWAP),
        *(qml.RX, qml.RY, qml.RZ, qml.PhaseShift, qml.Rot),
        *(qml.CRX, qml.CRY, qml.CRZ, qml.ControlledPhaseShift, qml.CRot),
        *(qml.SingleExcitation, qml.DoubleExcitation),
        *(qml.DepolarizingChannel, qml.BitFlip, qml.PhaseFlip, qml.PhaseDamping, qml.ResetError),
        *(qml.AmplitudeDamping, qml.GeneralizedAmplitudeDamping, qml.ThermalRelaxationError),
    ]
)
_GENERATORS = {qml.RZ: 1, qml.PhaseShift: 1, qml.T: 1, qml.RX: 2, qml.RY: 3}  # as Pauli letters
_IDLE = (qml.Identity, qml.GlobalPhase, qml.Snapshot)
_CHEAPER_IN_PARTS = (qml.MultiRZ, qml.QFT)  # than as a matrix on many wires
_CONCRETE = (float, int, complex, np.ndarray, np.generic)


class NotEncodable(Exception):
    """An operator is not one fixed NumPy action: it is broadcast, traced, sparse or unknown."""


def is_concrete(values: Iterable[Any]) -> bool:
    """Whether these are all plain numbers or NumPy arrays."""
    return all(isinstance(value, _CONCRETE) for value in values)


@lru_cache(maxsize=2048)
def _simple_action(kind: Any, *parameters: float | str) -> Action:
    if issubclass(kind, Channel):
        return Action(np.array(kind.compute_kraus_matrices(*parameters), dtype=complex))
    matrices = np.array([kind.compute_matrix(*parameters)], dtype=complex)
    return Action(matrices, adjustable=bool(parameters), generator=_GENERATORS.get(kind, 0))


def _real_scalars(values: Sequence[Any]) -> list[float] | None:
    for value in values:
        if not isinstance(value, float | int) and (value.ndim or value.dtype.kind == "c"):
            return None
    return [float(value) for value in values]


class Encoder:
    """Numbers the wires and the distinct steps of one batch.

    It remembers operators by identity, so it must not outlive the call that it serves.
    """

    def __init__(self) -> None:
        self.steps: list[CircuitStep] = []
        self._wires: dict[Hashable, int] = {}
        self._registers: dict[tuple[Hashable, ...], tuple[int, ...]] = {}
        self._numbers: dict[tuple[Action, tuple[Hashable, ...]], int] = {}
        self._actions: dict[Hashable, Action] = {}
        self._codes: dict[int, Code] = {}
        self._openings: dict[int, Code] = {}
        self._alive: list[Operator] = []  # a dead operator's id would be given to another

    def wires(self, labels: tuple[Hashable, ...]) -> tuple[int, ...]:
        """Return the numbers of these wires."""
        if (numbers := self._registers.get(labels)) is None:
            numbers = tuple(self._wires.setdefault(label, len(self._wires)) for label in labels)
            self._registers[labels] = numbers
        return numbers

    def encode(self, operators: Sequence[Operator]) -> Code:
        """Return the numbers of a circuit's steps, or raise :class:`NotEncodable`."""
        opening: Code = ()
        if operators and isinstance(operators[0], StatePrepBase):
            opening, operators = self._opening(operators[0]), operators[1:]
        codes = self._codes
        try:
            return tuple(chain(opening, *map(codes.__getitem__, map(id, operators))))
        except KeyError:
            parts = [codes.get(id(op)) or self._learn(op) for op in operators]
            return tuple(chain(opening, *parts))

    def _number(self, action: Action, labels: tuple[Hashable, ...]) -> int:
        number = self._numbers.setdefault((action, labels), len(self.steps))
        if number == len(self.steps):
            self.steps.append(CircuitStep(action, self.wires(labels)))
        return number

    def _learn(self, op: Operator) -> Code:
        code: Code
        if isinstance(op, _IDLE) and op.batch_size is None:
            code = ()
        elif type(op) in _CHEAPER_IN_PARTS and len(op.wires) > 3:
            code = self.encode(op.decomposition())
        else:
            code = (self._number(self._action(op), op.wires.labels),)
        self._codes[id(op)] = code
        self._alive.append(op)
        return code

    def _opening(self, op: StatePrepBase) -> Code:
        """Encode a state preparation that comes first, and so finds its wires in |0⟩."""
        if id(op) in self._openings:
            return self._openings[id(op)]
        if not is_concrete(op.data) or op.batch_size is not None:
            raise NotEncodable
        vector = np.reshape(op.state_vector(), (1, -1, 1))
        if isinstance(op, qml.BasisState):
            bits = np.unravel_index(np.abs(vector).argmax(), (2,) * len(op.wires))
            flipped = [label for label, bit in zip(op.wires, bits, strict=True) if bit]
            code = tuple(self._number(_simple_action(qml.X), (label,)) for label in flipped)
        else:
            code = (self._number(self._by_content(vector, prepares=True), op.wires.labels),)
        self._openings[id(op)] = code
        self._alive.append(op)
        return code

    def _action(self, op: Operator) -> Action:
        kind: Any = type(op)
        data = op.data
        if not is_concrete(data):
            raise NotEncodable
        if kind in _SIMPLE and (parameters := _real_scalars(data)) is not None:
            return _simple_action(kind, *parameters)
        if kind is qml.PauliError and len(op.wires) <= 2 and (parameters := _real_scalars(data)):
            return _simple_action(kind, *parameters, op.hyperparameters["operators"])
        if kind is qml.QubitUnitary and data[0].ndim == 2:
            return self._by_content(data[0][None], adjustable=True)
        if kind is qml.QubitDensityMatrix:
            matrix = np.asarray(data[0])
            if matrix.size != 4 ** len(op.wires):
                raise NotEncodable
            return self._by_content(matrix.reshape(1, 2 ** len(op.wires), -1), prepares=True)
        if op.batch_size is not None or op.name == "ParametrizedEvolution":
            raise NotEncodable
        if isinstance(op, Channel):
            return self._by_content(op.kraus_matrices())
        if not op.has_matrix:
            raise NotEncodable
        return self._by_content([op.matrix()], adjustable=bool(data))

    def _by_content(
        self, stack: Any, *, adjustable: bool = False, prepares: bool = False
    ) -> Action:
        matrices = np.ascontiguousarray(stack, dtype=complex)
        key = (sha256(matrices.data).digest(), matrices.shape, prepares)
        if key not in self._actions:
            if prepares and matrices.shape[2] > 1 and not ishermitian(matrices[0], atol=1e-6):
                raise ValueError(
                    "QubitDensityMatrix was given a matrix that is not Hermitian. "
                    "Pass a density matrix, or use qml.StatePrep for a state vector."
                )
            self._actions[key] = Action(matrices, adjustable, prepares)
        return self._actions[key]
