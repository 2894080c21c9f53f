"""Small circuits and checks that the hardware tests share."""

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from scipy.stats import unitary_group


def tape(operations, wires, shots):
    return QuantumScript(operations, [qml.probs(wires=wires)], shots=shots)


def uniform(shots, num_wires=3):
    return tape([qml.H(wire) for wire in range(num_wires)], range(num_wires), shots)


def prefix():
    """A complex state on wires 0 to 2, with no symmetry under swaps."""
    rotations = [qml.RY(0.7, 0), qml.RX(1.9, 1), qml.RY(2.4, 2)]
    return [*rotations, qml.CNOT([0, 1]), qml.RZ(0.8, 1), qml.CNOT([1, 2])]


def suffix():
    """One of each gate that a measurement suffix may hold."""
    clifford = [qml.S(0), qml.SX(1), qml.CZ([0, 1]), qml.X(2), qml.CNOT([2, 1]), qml.H(0)]
    return [*clifford, qml.QubitUnitary(unitary_group.rvs(4, random_state=1), wires=[2, 1])]


def run(backend, tapes, suffix_length=0, **options):
    return backend.run(tapes, suffix_lengths=[suffix_length] * len(tapes), **options)


def as_dict(histogram):
    return dict(zip(*(array.tolist() for array in histogram), strict=True))


def all_differ(histograms):
    return len({str(as_dict(histogram)) for histogram in histograms}) == len(histograms)


def exact(circuit):
    return qml.execute([circuit.copy(shots=None)], qml.device("default.mixed"))[0]


def assert_follows(histogram, circuit, probabilities=None):
    """The histogram is well formed, has all the shots and is within 5.5 σ of the distribution."""
    outcomes, counts = histogram
    assert (outcomes.dtype, counts.dtype) == (np.uint64, np.int64)
    assert (outcomes[1:] > outcomes[:-1]).all()
    assert (counts > 0).all()
    shots = circuit.shots.total_shots
    assert counts.sum() == shots
    probabilities = exact(circuit) if probabilities is None else probabilities
    found = np.zeros(len(probabilities))
    found[outcomes] = counts
    expected = shots * np.clip(probabilities, 0, 1)
    assert (abs(found - expected) <= 5.5 * np.sqrt(expected) + 2 * (expected > 1e-6) + 1e-6).all()
