"""The uncertainty of ``gate_noise="calibrate"`` is in the error bar, and is saved with a record."""

import numpy as np
import pennylane as qml
from circuits import randomized, reference
from scipy import stats

from pl_orm import Record, Shadow, estimate, purity

WIRES = [0, 1]


def prepare(_):
    """It has no CZ or CNOT, so that only the measurement gates are noisy."""
    qml.Rot(0.3, 1.1, 0.5, 0)
    qml.CRX(1.3, WIRES)
    qml.AmplitudeDamping(0.2, 0)


def depolarize(op, **_):
    """A tenth of the shots become uniform. That is a Pauli channel, so no bias remains."""
    words = [qml.matrix(word, wire_order=WIRES) for word in qml.pauli.pauli_group(2)]
    qml.QubitChannel([0.9**0.5 * np.eye(4), *((0.1 / 16) ** 0.5 * word for word in words)], WIRES)


def calibrated_purity():
    """The fitted rates, from a tenth of the shots, cause most of this estimate's variance."""
    protocol = Shadow(ensemble="mub")
    qnode = randomized(purity, 10**6, circuit=prepare, protocol=protocol, gate_noise="calibrate")
    model = qml.NoiseModel({qml.noise.op_in([qml.CZ, qml.CNOT]): depolarize})
    return estimate(qml.add_noise(qnode, model, level="user"))


def test_error_bars_match_the_spread():
    run = calibrated_purity()
    results = [run() for _ in range(120)]
    truth = reference(None, wires=WIRES, circuit=prepare)
    reported = np.mean([result.stderr**2 for result in results])
    spread = np.mean([(result.value - truth) ** 2 for result in results])
    low, high = stats.chi2(len(results)).interval(0.9999)
    assert low < len(results) * spread / reported < high


def test_a_loaded_record_has_the_same_error_bar(tmp_path):
    result = calibrated_purity()()
    result.record.save(tmp_path / "record.npz")
    assert 0 < Record.load(tmp_path / "record.npz").purity().stderr == result.stderr < 0.01
