"""The Hamiltonian of ``pl-orm vqe``, and its exact ground energy."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from scipy.sparse.linalg import eigsh

from pl_orm._cli.vqe_orbitals import molecular_hamiltonian
from pl_orm._readers import read_hamiltonian, read_xyz

MAX_QUBITS = 14
MAX_MOLECULE_QUBITS = 12

_ELEMENTS = "H", "He", "Li", "Be", "B", "C", "N", "O", "F", "Ne"
_MOST_MATRIX_ENTRIES = 2**25
_MOST_DENSE_ROWS = 512


@dataclass(frozen=True, kw_only=True)
class System:
    """A Hamiltonian on the wires 0 to ``num_qubits - 1``; ``electrons`` only for a molecule."""

    name: str
    hamiltonian: Operator
    num_qubits: int
    electrons: int | None = None
    unit: str | None = None

    @cached_property
    def matrix(self) -> Any:
        """The sparse matrix, with qubit 0 as the highest bit of an index."""
        wires = list(range(self.num_qubits))
        return self.hamiltonian.pauli_rep.to_mat(wires, format="csr")

    @cached_property
    def exact(self) -> float:
        """The ground energy; for a molecule, among the states with its number of electrons."""
        if self.electrons is None:
            return lowest_eigenvalue(self.matrix)
        kept = np.flatnonzero(np.bitwise_count(np.arange(1 << self.num_qubits)) == self.electrons)
        return lowest_eigenvalue(self.matrix[kept][:, kept])


def lowest_eigenvalue(matrix: Any) -> float:
    """That of a sparse Hermitian matrix."""
    if matrix.shape[0] <= _MOST_DENSE_ROWS:
        return float(np.linalg.eigvalsh(matrix.toarray())[0])
    # ARPACK can miss an eigenvalue of exactly zero, so the spectrum is moved below it.
    shifted, offset = matrix.tolil(copy=True), 2 * float(abs(matrix).sum(axis=1).max())
    shifted.setdiag(matrix.diagonal() - offset)
    guess = np.random.default_rng(0).normal(size=matrix.shape[0])
    return float(eigsh(shifted.tocsr(), k=1, which="SA", v0=guess)[0][0]) + offset


def from_pauli_file(path: str) -> System:
    """Read a Pauli sum."""
    hamiltonian = read_hamiltonian(path)
    num_qubits, words = len(hamiltonian.wires), [word for word in hamiltonian.pauli_rep if word]
    if not words:
        raise ValueError(f"{path} holds only a constant, so there is nothing to minimise.")
    # Words that flip the same qubits share their places in the matrix.
    flips = {frozenset(wire for wire in word if word[wire] != "Z") for word in words}
    if num_qubits > MAX_QUBITS or len(flips) << num_qubits > _MOST_MATRIX_ENTRIES:
        raise ValueError(
            f"{path} has {num_qubits} qubits and {len(words):,} terms. pl-orm vqe finds the exact "
            f"energy too, for at most {MAX_QUBITS} qubits and {_MOST_MATRIX_ENTRIES:,} matrix "
            "entries. Call pl_orm.vqe from Python for more."
        )
    return System(name=Path(path).name, hamiltonian=hamiltonian, num_qubits=num_qubits)


def from_molecule(path: str | None, charge: int) -> System:
    """Build a geometry's Hamiltonian in STO-3G; by default that of H₂ at 1.4 bohr."""
    name, bohr = "H2 at 1.4 bohr", np.array([[0, 0, 0], [0, 0, 1.4]])
    symbols = ["H", "H"]
    if path is not None:
        geometry = read_xyz(path)
        name, symbols, bohr = Path(path).name, list(geometry.symbols), geometry.coordinates
    # STO-3G has one orbital for H and He, five from Li to Ne, and at least nine beyond.
    numbers = [_ELEMENTS.index(each) + 1 if each in _ELEMENTS else 11 for each in symbols]
    num_qubits = sum(2 if number <= 2 else 10 if number <= 10 else 18 for number in numbers)
    if num_qubits > MAX_MOLECULE_QUBITS:
        raise ValueError(
            f"{name} needs at least {num_qubits} qubits in STO-3G, and the limit is "
            f"{MAX_MOLECULE_QUBITS}. Pass the Pauli sum of an active space with --hamiltonian."
        )
    electrons = sum(numbers) - charge
    if not 0 < electrons < num_qubits:
        raise ValueError(
            f"{name} with charge {charge} has {electrons} electrons in {num_qubits} spin orbitals, "
            "which leaves nothing to excite. Check the geometry and --charge."
        )
    if electrons % 2:
        raise ValueError(
            f"{name} with charge {charge} has {electrons} electrons, and only closed shells are "
            "built. Set --charge, which is never read from the file, or use --hamiltonian."
        )
    molecule = qml.qchem.Molecule(symbols, np.array(bohr, dtype=float), charge=charge)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", np.exceptions.ComplexWarning)
        built = molecular_hamiltonian(molecule)
    weights = {word: float(np.real(weight)) for word, weight in built.pauli_rep.items()}
    return System(
        name=f"{name}, STO-3G" + (f", charge {charge:+}" if charge else ""),
        hamiltonian=qml.pauli.PauliSentence(weights).operation(),
        num_qubits=num_qubits,
        electrons=electrons,
        unit="Ha",
    )
