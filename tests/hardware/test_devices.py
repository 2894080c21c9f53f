"""What must hold on every device, checked on the real plugins."""

import cirq
import numpy as np
import pennylane as qml
import pytest
from hardware.circuits import (
    all_differ,
    as_dict,
    assert_follows,
    prefix,
    run,
    suffix,
    tape,
    uniform,
)
from hardware.ionq_server import ionq_server
from qiskit_aer import AerSimulator

from pl_orm._hardware import Backend

OPTIONS = {
    "default.qubit": {"seed": 1},
    "default.mixed": {"seed": 1},
    "default.clifford": {"seed": 1},
    "lightning.qubit": {"seed": 1},
    "orm.mixed": {"seed": 1},
    "qiskit.aer": {"seed_simulator": 1},
    "qiskit.remote": {"backend": AerSimulator(), "options": {"simulator": {"seed_simulator": 1}}},
    "cirq.simulator": {"simulator": cirq.Simulator(seed=1)},
    "cirq.mixedsimulator": {},
    "braket.local.qubit": {"backend": "default"},
    "braket.local.qubit/dm": {"backend": "braket_dm"},
    "ionq.simulator": {"api_key": "test"},
    "ionq.simulator/noisy": {"api_key": "test", "noise_model": "aria-1", "noise_seed": 1},
    "ionq.qpu": {"api_key": "test"},
}
every_device = pytest.mark.parametrize("name", OPTIONS)
universal_devices = pytest.mark.parametrize("name", [n for n in OPTIONS if "clifford" not in n])


@pytest.fixture(autouse=True, scope="module")
def _server():
    with ionq_server():
        yield


def open_backend(name, wires=4, **limits):
    options = {key: dict(v) if isinstance(v, dict) else v for key, v in OPTIONS[name].items()}
    return Backend(qml.device(name.partition("/")[0], wires=wires, **options), **limits)


@universal_devices
def test_counts_follow_the_state_for_any_wire_order_subset_and_shots(name):
    cases = [([0, 1, 2], 1500), ([2, 0, 1], 1500), ([2, 0], 1100), ([3, 1], 700)]
    tapes = [tape(prefix() + suffix(), wires, shots) for wires, shots in cases]
    for histogram, circuit in zip(run(open_backend(name), tapes, 7), tapes, strict=True):
        assert_follows(histogram, circuit)


@every_device
def test_one_shot_one_wire_and_an_empty_circuit(name):
    flip = [qml.X(1)]
    tapes = [tape(flip, [1, 0, 2], 1), tape(flip, [1], 1), tape(flip, [1], 3), tape([], [2, 1], 2)]
    assert [*map(as_dict, run(open_backend(name), tapes))] == [{4: 1}, {1: 1}, {1: 3}, {0: 2}]


@every_device
def test_equal_circuits_get_their_own_shots_within_and_across_calls(name):
    backend = open_backend(name)
    first = run(backend, [uniform(200, 4), uniform(200, 4)])
    assert all_differ(first + run(Backend(backend.device), [uniform(200, 4)]))


@every_device
def test_split_shots_are_merged_and_tracked(name):
    backend = open_backend(name, shots_per_circuit=100)
    finished = []
    with qml.Tracker(backend.device) as tracker:
        [histogram] = run(backend, [uniform(250)], progress=finished.append)
    assert_follows(histogram, uniform(250))
    assert sorted(tracker.history["shots"]) == [83, 83, 84]
    assert finished == [1]


@every_device
def test_state_preparations_with_finite_shots(name):
    backend = open_backend(name)
    vector = np.array([0, 1, 0, 1j]) / np.sqrt(2)
    tapes = [
        tape([qml.BasisState(np.array([1, 0]), [2, 0])], [0, 1, 2], 20),
        tape([qml.X(0), qml.BasisState(np.array([1]), [1])], [0, 1, 2], 20),
        tape([qml.StatePrep(vector, [1, 0]), qml.S(1), qml.H(1)], [0, 1], 20),
    ]
    expected = [{1: 20}, {6: 20}, {3: 20}]
    if name == "default.mixed":  # It raises for a BasisState after other gates, with any shots.
        del tapes[1], expected[1]
    assert [*map(as_dict, run(backend, tapes))] == expected


@pytest.mark.parametrize("name", [name for name in OPTIONS if name != "qiskit.remote"])
def test_wire_labels_in_any_order(name):
    backend = open_backend(name, wires=[2, "a", 0])
    tapes = [tape([qml.X(wire)], [0, 2, "a"], 5) for wire in (0, 2, "a")]
    assert [*map(as_dict, run(backend, tapes))] == [{4: 5}, {2: 5}, {1: 5}]


@universal_devices
def test_conditional_suffix_needs_no_spare_wire(name):
    def conditional():
        outcome = qml.measure(0)
        qml.cond(outcome == 0, qml.H)(1)
        qml.cond(outcome == 1, qml.CZ)([1, 2])
        qml.cond(outcome == 1, qml.SX)(2)

    operations = qml.tape.make_qscript(conditional)().operations
    controlled = [qml.X(0), qml.CH([0, 1]), qml.X(0), qml.CCZ([0, 1, 2]), qml.ctrl(qml.SX(2), 0)]
    backend = open_backend(name, wires=3)
    assert backend.profile.dynamic
    [histogram] = run(backend, [tape(prefix() + operations, range(3), 2000)], len(operations))
    assert_follows(histogram, tape(prefix() + controlled, range(3), 2000))


@every_device
def test_users_mid_circuit_measurement(name):
    def circuit():
        qml.X(0)
        qml.cond(qml.measure(0, reset=True), qml.X)(1)
        qml.X(1)
        qml.X(1)

    operations = qml.tape.make_qscript(circuit)().operations
    assert as_dict(run(open_backend(name), [tape(operations, [0, 1], 5)], 1)[0]) == {1: 5}


@every_device
def test_analytic_is_claimed_only_where_exact(name):
    backend = open_backend(name)
    assert backend.profile.analytic == (not name.startswith(("qiskit", "ionq", "default.clifford")))
    if backend.profile.analytic:
        circuit = tape([qml.RY(0.7, 0)], [0], None)
        [found] = qml.execute([circuit], backend.device)
        assert found == pytest.approx([np.cos(0.35) ** 2, np.sin(0.35) ** 2], abs=1e-6)


@every_device
def test_only_pennylane_simulators_claim_ideal_gates(name):
    profile = open_backend(name).profile
    assert profile.ideal_gates == name.startswith(("default", "lightning", "orm"))


@every_device
def test_shot_vectors_are_refused_before_any_shot(name):
    backend = open_backend(name)
    with qml.Tracker(backend.device) as tracker, pytest.raises(ValueError, match="whole number"):
        run(backend, [uniform(10), uniform((10, 20))])
    assert not tracker.totals
