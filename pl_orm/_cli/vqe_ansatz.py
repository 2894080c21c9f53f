"""An ansatz of ``pl-orm vqe`` with its noise, and the hardware-efficient one."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pennylane as qml
from numpy.typing import NDArray
from pennylane.operation import Operator

from pl_orm._cli.vqe_problem import System, lowest_eigenvalue

MAX_LAYERS = 100


@dataclass(frozen=True, kw_only=True)
class Ansatz:
    """Gates on the wires 0 to ``num_qubits - 1``, the Hamiltonian there, and how to optimise.

    Attributes:
        charges: The sums of Z's that the Hamiltonian keeps: a molecule's electrons and spin.
        flips: For an ansatz that keeps the symmetries, the wires of each of its excitations.
    """

    name: str
    hamiltonian: Operator
    num_qubits: int
    gates: Callable[[Any], Iterator[Operator]]
    start: NDArray[np.float64]
    optimizer: Callable[[list[Any]], Any] | None
    steps: int
    patience: int
    charges: Sequence[Operator] = ()
    flips: Sequence[Sequence[int]] = ()

    @property
    def num_cnots(self) -> int:
        return sum(gate.name == "CNOT" for gate in self.gates(self.start))

    def circuit(self, noise: float) -> Callable[[Any], None]:
        """The gates, with depolarizing noise on both wires after each CNOT."""

        def apply(params: Any) -> None:
            with qml.QueuingManager.stop_recording():
                gates = list(self.gates(params))
            for gate in gates:
                qml.apply(gate).is_in_ansatz = True
                for wire in gate.wires if noise and gate.name == "CNOT" else ():
                    qml.DepolarizingChannel(noise, wires=wire)

        return apply

    def state(self, params: Any) -> NDArray[np.complex128]:
        """The state with no noise, from a classical simulation."""
        tape = qml.tape.QuantumScript(list(self.gates(np.array(params))), [qml.state()])
        return qml.execute([tape], qml.device("default.qubit", wires=self.num_qubits))[0]


def measurement_noise(strength: float) -> qml.NoiseModel | None:
    """The ansatz's kind of noise, after each two-qubit gate that is not the ansatz's own."""

    def depolarize(op: Operator, **_: Any) -> None:
        # Not in the condition, whose answers PennyLane shares among equal gates.
        for wire in () if hasattr(op, "is_in_ansatz") else op.wires:
            qml.DepolarizingChannel(strength, wires=wire)

    is_entangling = qml.BooleanFn(lambda op: len(op.wires) == 2)
    return qml.NoiseModel({is_entangling: depolarize}) if strength else None


def charges(orbitals: Sequence[int]) -> list[Operator]:
    """The number of electrons and twice the spin; wire i is the spin orbital ``orbitals[i]``."""
    occupations = [(qml.I(wire) - qml.Z(wire)) / 2 for wire in range(len(orbitals))]
    return [qml.sum(*occupations), qml.dot([(-1.0) ** each for each in orbitals], occupations)]


def hardware_efficient(system: System, layers: int, seed: int) -> Ansatz:
    """Rotations on every wire, around ladders of CNOTs, starting near the best basis state."""
    num_qubits, diagonal = system.num_qubits, system.matrix.diagonal().real
    if system.electrons is not None and lowest_eigenvalue(system.matrix) < system.exact - 1e-6:
        warnings.warn(
            "Another charge of this molecule has a lower energy, and the hardware-efficient ansatz "
            "can reach it and so pass below the exact energy. Use --ansatz excitations.",
            stacklevel=2,
        )
    # A real matrix has a real ground state, which RY alone can prepare.
    rotations = [qml.RY, qml.RZ] if system.matrix.data.imag.any() else [qml.RY]

    def gates(params: Any) -> Iterator[Operator]:
        for layer, rows in enumerate(params):
            if layer:
                yield from map(qml.CNOT, pairwise(range(num_qubits)))
            for rotation, angles in zip(rotations, rows, strict=True):
                yield from (rotation(angle, wires=wire) for wire, angle in enumerate(angles))

    start = np.random.default_rng(seed).normal(0, 0.3, (layers + 1, len(rotations), num_qubits))
    bits = np.binary_repr(int(diagonal.round(9).argmin()), num_qubits)
    start[-1, 0] += np.pi * np.array(list(map(int, bits)))
    return Ansatz(
        name=f"hardware-efficient, {layers} layer{'s' * (layers != 1)}",
        hamiltonian=system.hamiltonian,
        num_qubits=num_qubits,
        gates=gates,
        start=start,
        optimizer=None,
        steps=150,
        patience=10,
        charges=() if system.electrons is None else charges(range(num_qubits)),
    )
