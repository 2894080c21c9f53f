"""Work that is shared stays shared, and memory limits change no result."""

import numpy as np
import pennylane as qml
import pytest
from pennylane.tape import QuantumScript

from pl_orm._simulator import jobs, limits, readout

NUM_WIRES = 4


def gradient_batch(angles):
    """A noisy chain and its shifts, each followed by the same noisy Clifford suffixes."""
    rng = np.random.default_rng(0)
    suffixes = [
        [
            op
            for a, b in (rng.permutation(NUM_WIRES)[:2].tolist() for _ in range(3))
            for op in (qml.S(a), qml.CZ([a, b]), qml.BitFlip(0.1, a), qml.H(b))
        ]
        for _ in range(6)
    ]
    steps = np.pi / 2 * np.eye(len(angles))
    tapes = []
    for shifted in [angles, *(angles + steps), *(angles - steps)]:
        for suffix in suffixes:
            prefix = []  # equal operators, but never the same objects
            for place, angle in enumerate(shifted):
                wires = [place % NUM_WIRES, (place + 1) % NUM_WIRES]
                prefix += [qml.RY(angle, wires[0]), qml.CNOT(wires), qml.PhaseFlip(0.1, wires[1])]
            tapes.append(QuantumScript(prefix + suffix, [qml.probs(wires=range(NUM_WIRES))], 99))
    return tapes


@pytest.mark.parametrize("angles", [np.linspace(0.1, 1, 6), np.zeros(6)], ids=["generic", "zero"])
def test_each_shared_step_runs_once(angles, mocker):
    evolve, trace_back = mocker.spy(jobs, "evolve"), mocker.spy(readout, "trace_back")
    qml.execute(gradient_batch(angles), qml.device("orm.mixed"))
    after_shifts = 2 * sum(3 * remaining for remaining in range(1, 7))
    assert sum(len(call.args[1]) for call in evolve.call_args_list) == 18 + after_shifts
    assert trace_back.call_count == 1


def test_tight_memory_limits_change_no_result(monkeypatch):
    tapes = gradient_batch(np.linspace(0.1, 1, 6))
    expected = qml.execute(tapes, qml.device("orm.mixed", seed=1))
    monkeypatch.setattr(limits, "CHECKPOINT_BYTES", 0)
    monkeypatch.setattr(limits, "SUFFIX_CACHE_BYTES", 0)
    monkeypatch.setattr(readout, "_ENTRIES_AT_ONCE", 64)
    assert np.array_equal(qml.execute(tapes, qml.device("orm.mixed", seed=1)), expected)


def test_a_long_ladder_of_prefixes_needs_no_deep_recursion():
    turns = [qml.RY(0.001, 0)] * 1200
    tapes = [QuantumScript(turns[:length], [qml.expval(qml.Z(0))]) for length in range(1200)]
    results = qml.device("orm.mixed").execute(tapes)
    np.testing.assert_allclose(results, np.cos(0.001 * np.arange(1200)), atol=1e-10)
