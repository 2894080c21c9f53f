import sys
from pathlib import Path

import pennylane as qml
import pytest

import pl_orm

ROOT = Path(__file__).parents[2]
sys.path += [str(ROOT / "tutorials"), str(ROOT / "benchmarks")]


@pytest.fixture
def measuring():
    """Build a randomized QNode that prepares a dense state and returns ``measure()``."""

    def build(rho, measure, protocol, shots):
        wires = range(len(rho).bit_length() - 1)

        @pl_orm.randomize(protocol=protocol, seed=1)
        @qml.set_shots(shots)
        @qml.qnode(qml.device("orm.mixed", wires=wires, seed=2))
        def circuit():
            qml.QubitDensityMatrix(rho, wires)
            return measure()

        return circuit

    return build
