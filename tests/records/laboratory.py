"""Randomized measurements by dense algebra, and the circuit that these tests share."""

import itertools
from functools import reduce

import numpy as np
import pennylane as qml
from scipy.stats import unitary_group

import pl_orm

TO_PAULI = np.array(
    [np.array([[1, 1], [1, -1]]) / 2**0.5, np.array([[1, -1j], [1, 1j]]) / 2**0.5, np.eye(2)]
)


def haar(num_settings, num_wires, seed=0):
    drawn = unitary_group.rvs(2, num_settings * num_wires, random_state=seed)
    return drawn.reshape(num_settings, num_wires, 2, 2)


def all_pauli_bases(num_wires):
    return TO_PAULI[list(itertools.product(range(3), repeat=num_wires))]


def measure(rho, unitaries, num_shots, seed=0, confusion=None):
    """Bits of shape (settings, shots, wires); ``confusion`` has a matrix for each wire."""
    whole = unitaries[:, 0]
    for wire in range(1, unitaries.shape[1]):
        whole = np.einsum("kab,kcd->kacbd", whole, unitaries[:, wire])
        whole = whole.reshape(len(whole), 2 << wire, -1)
    chances = ((whole @ rho) * whole.conj()).sum(axis=2).real
    if confusion is not None:
        chances = chances @ reduce(np.kron, confusion).T
    points = np.random.default_rng(seed).random((len(whole), num_shots, 1))
    outcomes = (points > chances.cumsum(axis=1)[:, None, :-1]).sum(axis=2)
    return outcomes[..., None] >> np.arange(unitaries.shape[1])[::-1] & 1


def snapshots(unitaries, bits):
    """The classical shadow of every shot, with the shape (settings, shots, d, d)."""

    def one(row, shot):
        factors = [
            3 * np.outer(u[b].conj(), u[b]) - np.eye(2) for u, b in zip(row, shot, strict=True)
        ]
        return reduce(np.kron, factors)

    return np.array(
        [[one(row, s) for s in shots] for row, shots in zip(unitaries, bits, strict=True)]
    )


def mean_over_pairs(matrices):
    total = matrices.sum(axis=0)
    return (total @ total - (matrices @ matrices).sum(axis=0)) / len(matrices) / (len(matrices) - 1)


def assert_agrees(estimate, exact, *, within):
    """The error bar covers the exact value, and is small enough for that to mean something."""
    assert estimate.stderr < within
    assert abs(estimate.value - exact) < 4.5 * estimate.stderr


def prepare(wires=(0, 1, 2, 3)):
    """Leaves the first three wires mixed, complex and asymmetric."""
    a, b, c, hidden = ([wire] for wire in wires)
    qml.RY(0.7, hidden)
    qml.RX(1.1, a)
    qml.RY(0.5, b)
    qml.RX(2.5, c)
    qml.CNOT(hidden + b)
    qml.CNOT(a + c)
    qml.RZ(0.6, c)
    qml.RX(0.8, b)


def prepared_state(kept=(0, 1, 2)):
    vector = qml.matrix(prepare, wire_order=range(4))()[:, 0]
    return qml.math.reduce_statevector(vector, kept)


def qnode(measurements, *, shots=3000, wires=(0, 1, 2, 3), device="orm.mixed", **options):
    @pl_orm.randomize(seed=5, **options)
    @qml.set_shots(shots)
    @qml.qnode(qml.device(device, seed=3))
    def circuit():
        prepare(wires)
        return measurements()

    return circuit


def record_of(measurements, **options):
    result = pl_orm.estimate(qnode(measurements, **options))()
    return (result[0] if isinstance(result, tuple) else result).record
