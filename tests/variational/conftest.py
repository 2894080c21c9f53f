import numpy as np
import pennylane as qml
import pytest
import torch
from dense import moment, pauli

import pl_orm


class Toy:
    """A noisy problem on two wires, with its energies from dense matrices."""

    hamiltonian = 0.8 * qml.Z(0) + 0.5 * qml.X(0) @ qml.Y(1) - 0.3 * qml.Z(1) + 0.2 * qml.I(0)
    matrix = 0.8 * pauli("ZI") + 0.5 * pauli("XY") - 0.3 * pauli("IZ") + 0.2 * pauli("II")
    start = (2.0, 0.6)

    @staticmethod
    def ansatz(params):
        qml.RY(params[0], wires=0)
        qml.RX(params[1], wires=1)
        qml.CNOT([0, 1])
        qml.DepolarizingChannel(0.1, wires=0)

    def energy(self, params, order=2):
        a, b = np.array(params.tolist()) / 2
        state = np.kron([np.cos(a), np.sin(a)], [np.cos(b), -1j * np.sin(b)])[[0, 1, 3, 2]]
        pure = np.outer(state, state.conj())
        rho = 0.9 * pure + sum(pauli(w) @ pure @ pauli(w) for w in ("XI", "YI", "ZI")) / 30
        return moment(self.matrix, rho, order) / moment(np.eye(4), rho, order)

    def gradient(self, params):
        moves = 1e-5 * np.eye(2)
        return np.array([self.energy(params + d) - self.energy(params - d) for d in moves]) / 2e-5

    def lowest(self):
        from scipy.optimize import minimize

        return minimize(self.energy, np.array(self.start)).fun

    def run(self, device=None, **options):
        defaults = {
            "hamiltonian": self.hamiltonian,
            "ansatz": self.ansatz,
            "params": self.start,
            "device": device or qml.device("orm.mixed", seed=3),
            "optimizer": lambda params: torch.optim.SGD(params, lr=0.8),
            "steps": 3,
            "shots": 32_000,
            "seed": 5,
        }
        return pl_orm.vqe(**defaults | options)


class Watched:
    """A device whose finished circuits are listed, and which fails at a chosen batch."""

    def __init__(self, *, fail_at=None, seed=3):
        self.device, self.batches = qml.device("orm.mixed", seed=seed), []
        execute = self.device.execute

        def watch(circuits, *args, **kwargs):
            if circuits and len(self.batches) == fail_at:
                raise ConnectionError("the device went away")
            self.batches += [list(circuits)] * bool(circuits)
            return execute(circuits, *args, **kwargs)

        self.device.execute = watch

    @property
    def shots(self):
        return sum(tape.shots.total_shots for batch in self.batches for tape in batch)


@pytest.fixture
def toy():
    return Toy()


@pytest.fixture
def watched():
    return Watched
