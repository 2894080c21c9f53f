"""The Hamiltonians, circuits and helpers that the benchmarks share."""

import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np
import pennylane as qml
from scipy.sparse.linalg import eigsh

import pl_orm

GEOMETRIES = {  # in bohr, along one axis
    "H2": (["H", "H"], [0, 1.4]),
    "H4": (["H"] * 4, [0, 1.7, 3.4, 5.1]),
    "LiH": (["Li", "H"], [0, 3.0]),
}


@cache
def molecule(name):
    """The STO-3G Hamiltonian under the Jordan-Wigner mapping."""
    symbols, heights = GEOMETRIES[name]
    coordinates = np.array([[0.0, 0.0, height] for height in heights])
    coefficients, words = qml.qchem.molecular_hamiltonian(qml.qchem.Molecule(symbols, coordinates))[
        0
    ].terms()
    return qml.Hamiltonian(np.real(np.array(coefficients)), words)


def chain(num_wires):
    """The open transverse-field Ising chain at J = h = 1."""
    words = [qml.Z(i) @ qml.Z(i + 1) for i in range(num_wires - 1)]
    words += [qml.X(i) for i in range(num_wires)]
    return qml.Hamiltonian([-1.0] * len(words), words)


def ground(hamiltonian):
    """The ground energy and state."""
    matrix = hamiltonian.sparse_matrix(range(len(hamiltonian.wires)))
    if matrix.shape[0] <= 256:
        values, vectors = np.linalg.eigh(matrix.toarray())
    else:
        values, vectors = eigsh(matrix, k=1, which="SA", v0=np.ones(matrix.shape[0]))
    return values[0], vectors[:, 0]


@dataclass
class Problem:
    """An observable, and a state vector followed by depolarizing noise on each wire."""

    name: str
    observable: qml.operation.Operator
    vector: np.ndarray
    noise: float = 0.02

    @classmethod
    def at_ground(cls, name, hamiltonian):
        return cls(name, hamiltonian, ground(hamiltonian)[1])

    @property
    def wires(self):
        return range(len(self.vector).bit_length() - 1)

    def prepare(self):
        qml.StatePrep(self.vector, self.wires)
        for wire in self.wires:
            qml.DepolarizingChannel(self.noise, wire)

    def qnode(
        self,
        shots,
        *,
        seed=0,
        order=2,
        measure=pl_orm.distilled_expval,
        device="orm.mixed",
        **options,
    ):
        device = qml.device(device, seed=seed) if isinstance(device, str) else device

        @pl_orm.randomize(seed=seed, **options)
        @qml.qnode(device, shots=shots)
        def function():
            self.prepare()
            return measure(self.observable, order=order)

        return function

    def exact(self, *, order=2, normalised=True, kept=1):
        """The dense value, computed without pl_orm, among the basis states that are ``kept``."""
        num_wires = len(self.wires)
        rho = np.outer(self.vector, self.vector.conj())
        for wire in self.wires:
            view = rho.reshape((2**wire, 2, 2 ** (num_wires - wire - 1)) * 2)
            traced = (view[:, 0, :, :, 0] + view[:, 1, :, :, 1]) * (2 * self.noise / 3)
            view *= 1 - 4 * self.noise / 3
            view[:, 0, :, :, 0] += traced
            view[:, 1, :, :, 1] += traced
        rho *= np.outer(kept, kept)
        return dense_moment(self.observable, rho, order=order, normalised=normalised)


def dense_moment(observable, rho, *, order=2, normalised=True):
    wires = range(len(rho).bit_length() - 1)
    if order == np.inf:
        top = np.linalg.eigh(rho)[1][:, -1]
        rho, order = np.outer(top, top.conj()), 2
    rest = np.linalg.matrix_power(rho, order - 1)
    matrix = (
        observable.sparse_matrix(wires) if observable.pauli_rep else qml.matrix(observable, wires)
    )
    return np.vdot(rest, matrix @ rho).real / (np.vdot(rest, rho).real if normalised else 1)


def rms(values, truth):
    return float(np.sqrt(np.mean((np.array(values) - truth) ** 2)))


def repeat(function, count):
    """The results of calls, where one that finds no positive purity counts as infinitely wrong."""
    results = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pl_orm.PurityWarning)
        for _ in range(count):
            try:
                results.append(function())
            except pl_orm.PurityError:
                results.append(np.inf)
    return results


def print_row(*cells):
    print(
        "| " + " | ".join(f"{c:.2g}" if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )


def print_header(*names):
    print()
    print_row(*names)
    print_row(*["---"] * len(names))


def power_of_ten(number):
    return f"{number:.0e}".replace("e+0", "e")
