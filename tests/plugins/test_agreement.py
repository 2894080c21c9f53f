"""Value and torch gradient against dense algebra, for every protocol on every device."""

import cirq
import numpy as np
import pennylane as qml
import pytest
from dense import pauli
from plugins.problem import ANGLE, MATRIX, PROTOCOLS, SYSTEM, ansatz, exact, measure, randomized
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import pl_orm

pytestmark = pytest.mark.filterwarnings(
    "ignore:You are running a noise-free circuit",
    "ignore:The analytic calculation of expectations",
    "ignore:Expected an integer number of shots",
)

DEVICES = {
    "default.qubit": {"seed": 1},
    "default.mixed": {"seed": 1},
    "lightning.qubit": {"seed": 1},
    "qiskit.aer": {},
    "qiskit.aer seeded": {"seed_simulator": 1},
    "qiskit.remote": {
        "backend": AerSimulator.from_backend(FakeManilaV2(), noise_model=None, seed_simulator=1),
        "initial_layout": [3, 2, 1],
    },
    "cirq.simulator": {"simulator": cirq.Simulator(seed=1)},
    "cirq.mixedsimulator": {},
    "braket.local.qubit": {},
    "braket.local.qubit dm": {"backend": "braket_dm"},
    "ionq.simulator": {"api_key": "test"},
    "ionq.simulator noisy": {"api_key": "test", "noise_model": "aria-1", "noise_seed": 1},
    "ionq.qpu": {"api_key": "test"},
}
LARGEST_STDERR = 0.035


def open_device(label):
    return qml.device(label.split()[0], wires=3, **DEVICES[label])


def assert_agrees(qnode, angle=ANGLE, **problem):
    """The gradient's spread on these states is at most 1.3 times the value's."""
    (result, slope), (value, derivative) = measure(qnode, angle), exact(angle, **problem)
    assert 0 < result.stderr < LARGEST_STDERR
    assert result.value == pytest.approx(value, abs=5 * result.stderr)
    assert slope == pytest.approx(derivative, abs=6.5 * result.stderr)
    return result


def test_a_wrong_bit_order_or_sign_would_show():
    for wrong in pauli("XY") - 0.5 * pauli("IZ"), MATRIX.conj():
        assert abs(np.subtract(exact(matrix=wrong), exact())).min() > 15 * LARGEST_STDERR


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("label", DEVICES)
def test_value_and_gradient(server, label, protocol):
    assert_agrees(randomized(open_device(label), protocol=PROTOCOLS[protocol]))


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_value_and_gradient_at_clifford_angles(protocol):
    def circuit(angle):
        qml.RX(angle, 0)
        qml.RY(np.pi / 2, 1)
        qml.H(2)
        qml.CZ([2, 1])
        qml.CNOT([1, 0])
        qml.PhaseShift(-np.pi / 2, 0)
        qml.CZ([0, 1])

    observable = qml.X(0) + 0.8 * qml.Z(0) @ qml.Z(1)
    matrix = pauli("XI") + 0.8 * pauli("ZZ")
    assert min(map(abs, exact(np.pi / 2, circuit, matrix))) > 0.4
    device = qml.device("default.clifford", seed=1)
    options = {"circuit": circuit, "observable": observable, "protocol": PROTOCOLS[protocol]}
    qnode = randomized(device, 60_000, **options)
    assert_agrees(qnode, np.pi / 2, circuit=circuit, matrix=matrix)
    with pytest.raises(ValueError, match=r"RX\(0.3\) on wires \[0\] is not a Clifford gate"):
        qnode(0.3)


def test_readout_calibration_on_a_noisy_fake_back_end():
    """Wire 0 sits on the qubit that misreads a tenth of its shots."""
    options = {"initial_layout": [2, 3, 4], "simulator": {"seed_simulator": 1}}
    device = qml.device("qiskit.remote", wires=3, backend=FakeManilaV2(), **options)
    readout = assert_agrees(randomized(device, 40_000, readout="calibrate")).record.readout
    errors = readout.matrices[:, [0, 1], [1, 0]].mean(axis=1)
    assert errors == pytest.approx([0.096, 0.014], abs=0.02)


def test_asymmetric_readout_errors_follow_labelled_wires():
    matrices = {1: np.array([[0.95, 0.3], [0.05, 0.7]]), 0: np.array([[0.75, 0.02], [0.25, 0.98]])}
    wires, model = [2, 0, 1], NoiseModel()
    for wire, matrix in matrices.items():
        model.add_readout_error(ReadoutError(matrix.T), [wires.index(wire)])
    options = {"noise_model": model, "method": "density_matrix", "seed_simulator": 1}
    device = qml.device("qiskit.aer", wires=wires, **options)
    assert abs(randomized(device)(ANGLE) - exact()[0]) > 0.15
    assert_agrees(randomized(device, 60_000, readout=matrices, protocol=PROTOCOLS["ORM"]))
    stored = pl_orm.estimate(randomized(device, 50_000, readout="calibrate"))(ANGLE).record.readout
    assert_agrees(randomized(device, readout=stored))


@pytest.mark.parametrize("label", ["qiskit.aer seeded", "cirq.simulator", "ionq.qpu"])
def test_dense_settings_and_a_leading_basis_state(server, label):
    """Haar-random settings reach the plugin as QubitUnitary."""

    def circuit(angle):
        qml.BasisState(np.array([0, 0, 1]), range(3))
        ansatz(angle)

    protocol = pl_orm.Shadow(ensemble="haar", num_unitaries=24)
    qnode = randomized(open_device(label), circuit=circuit, protocol=protocol)
    found = pl_orm.estimate(qnode)(ANGLE)
    ideal = qml.device("default.qubit", seed=1)
    same_settings = randomized(ideal, circuit=circuit, protocol=protocol)(ANGLE)
    assert found.value == pytest.approx(same_settings, abs=0.07)
    assert found.stderr < 0.2  # Nearly all from the 24 settings, which the line above shares.
    assert found.value == pytest.approx(exact(circuit=circuit)[0], abs=5 * found.stderr)


@pytest.mark.parametrize("label", [*DEVICES, "default.clifford"])
def test_shots_without_randomize_are_refused_before_any_execution(server, label):
    device = open_device(label) if label in DEVICES else qml.device(label)

    @qml.set_shots(100)
    @qml.qnode(device)
    def circuit():
        qml.H(0)
        return pl_orm.nonlinear_expval(qml.Z(0) + qml.X(1), wires=SYSTEM)

    with qml.Tracker(device) as tracker, pytest.raises(ValueError, match=r"@pl_orm\.randomize"):
        circuit()
    assert not tracker.totals
    assert not server.jobs


@pytest.mark.parametrize("label", ["qiskit.aer", "qiskit.remote", "ionq.qpu"])
@pytest.mark.parametrize("is_randomized", [True, False])
def test_no_shots_is_refused_where_the_device_would_still_sample(server, label, is_randomized):
    device = open_device(label)

    @qml.qnode(device)
    def circuit():
        qml.H(0)
        return pl_orm.purity(wires=SYSTEM)

    with qml.Tracker(device) as tracker, pytest.raises(ValueError, match=r"shots|analytic"):
        (pl_orm.randomize(circuit) if is_randomized else circuit)()
    assert not tracker.totals
    assert not server.jobs


def test_one_noisy_trajectory_is_not_taken_for_the_exact_state():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.3, 2), "cx")
    device = qml.device("qiskit.aer", wires=2, method="statevector", noise_model=model)
    with pytest.raises(ValueError, match="statevector"):
        qml.QNode(lambda: (qml.CNOT([0, 1]), pl_orm.purity())[1], device)()
