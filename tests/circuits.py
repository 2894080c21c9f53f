"""A mixed, complex, asymmetric test circuit, and dense references for it."""

import jax
import numpy as np
import pennylane as qml
import torch
from dense import moment

import pl_orm

ANGLES = np.array([0.9, 0.5, 1.3])
HAMILTONIAN = qml.Hamiltonian(
    [0.5, 0.7, -0.4, 0.3, 0.2],
    [qml.I(0), qml.Z(0) @ qml.Z(1), qml.X(1) @ qml.Y(2), qml.Y(0), qml.X(0) @ qml.Z(1) @ qml.Y(2)],
)


def ansatz(angles, wires=(0, 1, 2)):
    a, b, c = wires
    qml.RY(angles[0], a)
    qml.RX(angles[1], b)
    qml.CNOT([a, b])
    qml.CRY(angles[2], [b, c])
    qml.RZ(0.7, a)
    qml.RX(0.4, c)
    qml.AmplitudeDamping(0.2, a)
    qml.DepolarizingChannel(0.1, c)


def state(angles=ANGLES, wires=(0, 1, 2), circuit=ansatz):
    @qml.qnode(qml.device("default.mixed"))
    def prepare():
        circuit(angles)
        return qml.density_matrix(list(wires))

    return prepare()


def reference(op, angles=ANGLES, wires=(0, 1, 2), *, distilled=False, order=2, circuit=ansatz):
    rho = state(angles, wires, circuit)
    matrix = np.eye(len(rho)) if op is None else qml.matrix(op, wire_order=list(wires))
    return moment(matrix, rho, order) / (moment(np.eye(len(rho)), rho, order) if distilled else 1)


def derivative(function, point, step=1e-5):
    """Central differences, with the parameters on the last axis."""
    steps = step * np.eye(len(point))
    return np.stack([(function(point + s) - function(point - s)) / (2 * step) for s in steps], -1)


def gradient(interface, function, point):
    if interface == "torch":
        return torch.autograd.functional.jacobian(function, torch.tensor(point)).numpy()
    if interface == "jax":
        return np.array(jax.jacobian(function)(jax.numpy.array(point)))
    return qml.jacobian(function)(qml.numpy.array(point))


def randomized(measure, shots=200_000, *, device="orm.mixed", circuit=ansatz, qnode=(), **options):
    """A randomized QNode of the angles that returns ``measure()``."""
    device = qml.device(device, seed=11) if isinstance(device, str) else device

    @qml.set_shots(shots)
    @qml.qnode(device, **dict(qnode))
    def function(angles=ANGLES):
        circuit(angles)
        return measure()

    return pl_orm.randomize(function, **{"seed": 5, **options})


def assert_consistent(estimate, truth, *, precision):
    """Within 4.5 standard errors, which are themselves small enough to mean something."""
    assert 0 < estimate.stderr < precision
    assert abs(estimate.value - truth) < 4.5 * estimate.stderr
