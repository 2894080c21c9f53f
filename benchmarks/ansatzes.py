"""The compiled circuits of the benchmarks at their noiseless optima, and their noise."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pennylane as qml
from problems import chain, molecule
from scipy.optimize import minimize

import pl_orm

GATES = {"CNOT", "RX", "RY", "RZ", "Hadamard", "PauliX", "GlobalPhase"}
H4_DOUBLES = [[2, 3, 4, 5], [0, 1, 4, 5], [0, 3, 4, 7], [1, 2, 5, 6]]
H4_DOUBLES += [[1, 2, 4, 7], [0, 3, 5, 6], [0, 1, 6, 7], [2, 3, 6, 7]]
LIH_EXCITATIONS = [[2, 3, 10, 11], [2, 3, 4, 11], [2, 3, 5, 10], [2, 3, 6, 7], [2, 3, 8, 9]]
LIH_EXCITATIONS += [[2, 3, 4, 5], [2, 4], [3, 5]]


def excitations(electrons, chosen):
    def ansatz(angles):
        for wire in range(electrons):
            qml.X(wire)
        for angle, wires in zip(angles, chosen, strict=True):
            (qml.DoubleExcitation if len(wires) == 4 else qml.SingleExcitation)(angle, wires)

    return ansatz, np.zeros(len(chosen))


def alternating(num_wires, layers):
    def ansatz(angles):
        for wire in range(num_wires):
            qml.Hadamard(wire)
        for bonds, fields in angles.reshape(layers, 2, -1):
            for wire in [*range(0, num_wires - 1, 2), *range(1, num_wires - 1, 2)]:
                qml.IsingZZ(bonds[wire], [wire, wire + 1])
            for wire in range(num_wires):
                qml.RX(fields[wire], wire)

    return ansatz, np.full(2 * layers * num_wires, 0.4)


def optimised(hamiltonian, ansatz, start):
    """The compiled circuit at the noiseless optimum, and its energy."""

    @qml.qnode(qml.device("lightning.qubit", wires=len(hamiltonian.wires)), diff_method="adjoint")
    def energy(angles):
        ansatz(angles)
        return qml.expval(hamiltonian)

    def slope(angles):
        return qml.grad(energy)(qml.numpy.array(angles))

    best = minimize(energy, start, jac=slope, options={"maxiter": 150})
    (tape,), _ = qml.transforms.decompose(qml.tape.make_qscript(ansatz)(best.x), gate_set=GATES)
    return [op for op in tape.operations if op.wires], best.fun


@cache
def channel(noise, wire):
    return qml.DepolarizingChannel(noise, wire)


@qml.transform
def noisy(tape, noise):
    operations = []
    for op in tape.operations:
        operations += [op, *(channel(noise, wire) for wire in op.wires if len(op.wires) == 2)]
    return [tape.copy(operations=operations)], lambda results: results[0]


@dataclass
class Case:
    """A Hamiltonian with its compiled circuit, that circuit's noiseless energy, and its sector."""

    name: str
    hamiltonian: qml.operation.Operator
    operations: list
    energy: float
    sector: pl_orm.Sector

    @cached_property
    def wires(self):
        return range(len(self.hamiltonian.wires))

    def qnode(self, shots, measure, **options):
        """Randomized and with no noise, which is to be added afterwards."""

        @qml.qnode(qml.device("orm.mixed", seed=0), shots=shots)
        def circuit():
            for op in self.operations:
                qml.apply(op)
            return measure()

        return pl_orm.randomize(circuit, seed=0, **options)


@cache
def case(name):
    """H₂, H₄, LiH, or an Ising chain such as "Ising, 8"."""
    if name.startswith("Ising"):
        size = int(name.split(",")[1])
        hamiltonian, ansatz = chain(size), alternating(size, size // 2)
        sector = pl_orm.Sector(qml.prod(*map(qml.X, range(size))), 1)
    else:
        formula, electrons, chosen = {
            "H₂": ("H2", 2, [[0, 1, 2, 3]]),
            "H₄": ("H4", 4, H4_DOUBLES),
            "LiH": ("LiH", 4, LIH_EXCITATIONS),
        }[name]
        hamiltonian, ansatz = molecule(formula), excitations(electrons, chosen)
        size = len(hamiltonian.wires)
        symmetries = [qml.qchem.particle_number(size), qml.qchem.spinz(size)]
        sector = pl_orm.Sector(symmetries, [electrons, 0])
    return Case(name, hamiltonian, *optimised(hamiltonian, *ansatz), sector)
