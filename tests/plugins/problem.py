"""A two-wire mixed state that needs no noise channel, its dense values, and ways to watch jobs."""

import numpy as np
import pennylane as qml
import torch
from dense import moment, pauli

import pl_orm

ANGLE = 0.5
SYSTEM = [0, 1]
OBSERVABLE = qml.Y(0) @ qml.X(1) - 0.5 * qml.Z(0)
MATRIX = pauli("YX") - 0.5 * pauli("ZI")
# Few circuits, yet little noise from the settings: BRM's merge into the 15 stabilizer bases.
PROTOCOLS = {
    "ORM": pl_orm.ORM(ensemble="mub"),
    "BRM": pl_orm.BRM(num_unitaries=2000),
    "Shadow": pl_orm.Shadow(ensemble="mub"),
}


def ansatz(angle):
    """Wire 2 is left out of the system, which makes the state mixed."""
    qml.RX(angle, 0)
    qml.RY(2.0, 1)
    qml.CNOT([0, 1])
    qml.RY(0.7, 2)
    qml.CZ([2, 1])


def exact(angle=ANGLE, circuit=ansatz, matrix=MATRIX):
    """Tr(Oρ²) / Tr(ρ²) and its derivative."""

    def value(angle):
        amplitudes = qml.matrix(circuit, wire_order=range(3))(angle)[:, 0].reshape(4, 2)
        rho = amplitudes @ amplitudes.conj().T
        return moment(matrix, rho) / moment(np.eye(4), rho)

    return value(angle), (value(angle + 1e-5) - value(angle - 1e-5)) / 2e-5


def randomized(device, shots=20_000, *, circuit=ansatz, observable=OBSERVABLE, **options):
    @qml.set_shots(shots)
    @qml.qnode(device)
    def function(angle):
        circuit(angle)
        return pl_orm.distilled_expval(observable, wires=SYSTEM)

    return pl_orm.randomize(function, **{"protocol": PROTOCOLS["Shadow"], "seed": 5, **options})


def measure(qnode, angle=ANGLE):
    """The estimate, and the torch gradient from the same settings."""
    angle = torch.tensor(angle, dtype=torch.float64, requires_grad=True)
    result = pl_orm.estimate(qnode)(angle)
    result.tensor.backward()
    return result, angle.grad.item()


def watch(device):
    """Collect the tapes of each job that reaches the device."""
    execute, jobs = device.execute, []

    def spy(circuits, *args, **kwargs):
        jobs.append(list(circuits))
        return execute(circuits, *args, **kwargs)

    object.__setattr__(device, "execute", spy)
    return jobs
