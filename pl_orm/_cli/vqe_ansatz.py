"""The two ansätze of ``pl-orm vqe``, each with the optimiser that suits it."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from numpy.typing import NDArray
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord

from pl_orm._cli.vqe_problem import System, lowest_eigenvalue

MAX_LAYERS = 100
MAX_EXCITATIONS = 10
LEAST_GAIN = 1e-3
"""The hartrees by which an excitation alone must lower Hartree-Fock to be worth its noisy gates."""

_LEAST_CURVATURE = 0.2


@dataclass(frozen=True, kw_only=True)
class Ansatz:
    """Gates on the wires 0 to ``num_qubits - 1``, the Hamiltonian there, and how to optimise."""

    name: str
    hamiltonian: Operator
    num_qubits: int
    gates: Callable[[Any], Iterator[Operator]]
    start: NDArray[np.float64]
    optimizer: Callable[[list[Any]], Any] | None
    steps: int
    patience: int

    @property
    def num_cnots(self) -> int:
        return sum(gate.name == "CNOT" for gate in self.gates(self.start))

    def circuit(self, noise: float) -> Callable[[Any], None]:
        """The gates, with depolarizing noise on both wires after each CNOT."""

        def apply(params: Any) -> None:
            with qml.QueuingManager.stop_recording():
                gates = list(self.gates(params))
            for gate in gates:
                qml.apply(gate)
                for wire in gate.wires if noise and gate.name == "CNOT" else ():
                    qml.DepolarizingChannel(noise, wires=wire)

        return apply


class _Excitation(NamedTuple):
    """Applied alone to Hartree-Fock, it gives a sinusoid with this fall and this curvature."""

    gain: float
    curvature: float
    wires: list[int]


def excitations(system: System) -> Ansatz:
    """The excitations of Hartree-Fock that matter most, compiled to CNOTs and rotations."""
    electrons = system.electrons or 0
    singles, doubles = qml.qchem.excitations(electrons, system.num_qubits)
    pool = [_excitation(system, wires) for wires in doubles + singles]
    pool.sort(key=lambda each: -round(each.gain, 10))
    chosen = [each for each in pool[:MAX_EXCITATIONS] if each.gain >= LEAST_GAIN] or pool[:1]
    active = sorted({wire for each in chosen for wire in each.wires})

    def gates(params: Any) -> Iterator[Operator]:
        yield from (qml.X(at) for at, wire in enumerate(active) if wire < electrons)
        for angle, each in zip(params, chosen, strict=True):
            gate = qml.DoubleExcitation if len(each.wires) == 4 else qml.SingleExcitation
            yield from gate(angle, wires=[active.index(w) for w in each.wires]).decomposition()

    def newton(params: list[Any]) -> Any:
        import torch

        curvatures = params[0].new_tensor([each.curvature for each in chosen])
        params[0].register_hook(lambda gradient: gradient / curvatures)
        return torch.optim.SGD(params, lr=0.9 if len(chosen) == 1 else 0.5)

    return Ansatz(
        name=f"{len(chosen)} of {len(pool)} excitations",
        hamiltonian=_restricted(system.hamiltonian, active, electrons),
        num_qubits=len(active),
        gates=gates,
        start=np.zeros(len(chosen)),
        optimizer=newton,
        steps=6 if len(chosen) == 1 else 10,
        patience=1,
    )


def _excitation(system: System, wires: list[int]) -> _Excitation:
    def index(occupied: Any) -> int:
        return sum(1 << system.num_qubits - 1 - wire for wire in occupied)

    matrix, reference = system.matrix, index(range(system.electrons or 0))
    excited = reference ^ index(wires)
    half_gap = (matrix[excited, excited] - matrix[reference, reference]).real / 2
    amplitude = float(np.hypot(half_gap, abs(matrix[reference, excited])))
    return _Excitation(amplitude - half_gap, max(amplitude, _LEAST_CURVATURE), wires)


def _restricted(hamiltonian: Operator, active: Sequence[int], electrons: int) -> Operator:
    """The Hamiltonian on the ``active`` wires, renumbered, with the others in Hartree-Fock."""
    terms = PauliSentence()
    for word, weight in hamiltonian.pauli_rep.items():
        idle = [wire for wire in word if wire not in active]
        if all(word[wire] == "Z" for wire in idle):
            kept = PauliWord({at: word[wire] for at, wire in enumerate(active) if wire in word})
            terms[kept] += weight * (-1) ** sum(wire < electrons for wire in idle)
    terms.prune()
    return terms.operation()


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
    )
