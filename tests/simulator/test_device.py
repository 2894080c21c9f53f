"""What the device takes, what it refuses, and how it fits into PennyLane."""

import jax
import numpy as np
import pennylane as qml
import pytest
import torch
from dense import random_state
from pennylane.exceptions import DeviceError, WireError
from pennylane.tape import QuantumScript

NAMES = ["orm.mixed", "default.mixed"]


def ansatz(angle):
    qml.RY(angle, 0)
    qml.CRX(0.7, [0, 1])
    qml.AmplitudeDamping(0.2, 1)
    qml.StronglyEntanglingLayers(np.arange(9.0).reshape(1, 3, 3), wires=[1, 2, 0])


def assert_agree(function, *args, wires=3, spare_wires=0):
    ours = qml.QNode(function, qml.device("orm.mixed", wires=wires))(*args)
    theirs = qml.QNode(function, qml.device("default.mixed", wires=wires + spare_wires))(*args)
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert np.shape(a) == np.shape(b)
        np.testing.assert_allclose(a, b, rtol=0, atol=1e-10)


class SecondMoment(qml.measurements.StateMeasurement):
    def process_state(self, state, wire_order):
        raise NotImplementedError

    def process_density_matrix(self, density_matrix, wire_order):
        reduced = qml.math.reduce_dm(density_matrix, wire_order.indices(self.wires))
        return qml.math.real(qml.math.sum(reduced * qml.math.conj(reduced)))


def second_moment(angle):
    ansatz(angle)
    return SecondMoment(wires=qml.wires.Wires([2, 0]))


def test_custom_state_measurement():
    assert_agree(second_moment, 0.4)


@pytest.mark.parametrize("interface", ["autograd", "torch", "jax"])
def test_backpropagation(interface):
    circuit = qml.QNode(second_moment, qml.device("orm.mixed"), diff_method="backprop")
    if interface == "torch":
        slope = torch.autograd.functional.jacobian(circuit, torch.tensor(0.4, dtype=torch.float64))
    elif interface == "jax":
        slope = jax.jit(jax.grad(circuit))(0.4)
    else:
        slope = qml.grad(circuit)(qml.numpy.array(0.4))
    assert float(slope) == pytest.approx((circuit(0.40001) - circuit(0.39999)) / 2e-5, abs=1e-5)


def test_parameter_shift_in_single_precision():
    @qml.set_shots(10**8)
    @qml.qnode(qml.device("orm.mixed", seed=1))
    def circuit(angle):
        qml.RY(angle, 0)
        qml.DepolarizingChannel(0.3, 0)
        return qml.expval(qml.Z(0))

    angle = torch.tensor(0.4, requires_grad=True)
    circuit(angle).backward()
    assert angle.grad == pytest.approx(-0.6 * np.sin(0.4), abs=1e-3)


@pytest.mark.parametrize("gate", [qml.RX, qml.GlobalPhase, qml.MultiRZ])
def test_broadcasting(gate):
    def circuit(angles):
        ansatz(0.3)
        gate(angles, wires=range(4) if gate is qml.MultiRZ else 1)
        qml.H(1)
        return qml.probs(wires=[1, 0]), qml.expval(qml.Y(1))

    angles = np.array([0.1, 0.5, 2.0])
    batched = qml.QNode(circuit, qml.device("orm.mixed"))(angles)
    singles = [qml.QNode(circuit, qml.device("default.mixed"))(angle) for angle in angles]
    for ours, theirs in zip(batched, zip(*singles, strict=True), strict=True):
        np.testing.assert_allclose(ours, np.array(theirs), atol=1e-10, strict=True)


@pytest.mark.parametrize("graph", [False, True])
@pytest.mark.parametrize("basis", [qml.Z, qml.X])
def test_feedback_needs_no_spare_wire(basis, graph):
    def circuit():
        ansatz(0.4)
        first = qml.measure(0)
        qml.cond(first == 0, qml.H, qml.SX)(1)
        qml.cond(first, qml.CZ)([1, 2])
        second = qml.measure(1)
        qml.cond(first + second == 1, qml.RY)(0.8, 2)
        return qml.probs(op=basis(0) @ qml.Z(1) @ qml.X(2))

    with qml.decomposition.toggle_graph_ctx(graph):
        assert_agree(circuit, spare_wires=2)


@pytest.mark.parametrize("use", ["reset", "reuse", "statistics"])
def test_other_mid_circuit_measurements(use):
    def circuit():
        ansatz(0.4)
        outcome = qml.measure(0, reset=use == "reset")
        qml.cond(outcome, qml.RX)(0.5, 0 if use == "reuse" else 1)
        return qml.expval(outcome) if use == "statistics" else qml.probs(wires=[0, 1])

    assert_agree(circuit, wires=4)


@pytest.mark.parametrize("angle", [0.0, qml.numpy.array(0.0)], ids=["shared", "backprop"])
def test_density_matrix_order(angle):
    """default.mixed ignores the wire order of a density matrix that covers the whole state."""
    rho = random_state(3, seed=1)

    @qml.qnode(qml.device("orm.mixed", wires=3))
    def circuit(angle):
        qml.QubitDensityMatrix(rho, wires=[2, 0, 1])
        qml.RX(angle, 0)
        return qml.density_matrix([2, 0, 1])

    np.testing.assert_allclose(circuit(angle), rho, atol=1e-12)


def test_preparations_after_the_start():
    def replaced():
        ansatz(0.4)
        qml.QubitDensityMatrix(random_state(2, seed=2), wires=[2, 0])
        return qml.state()

    def product():
        qml.BasisState(np.array([1, 0]), wires=[2, 0])
        qml.StatePrep(np.array([0.6, 0.8j]), wires=1)
        return qml.density_matrix([0, 1, 2])

    assert_agree(replaced)
    ours, pure = (qml.QNode(product, qml.device(name))() for name in ("orm.mixed", "default.qubit"))
    np.testing.assert_allclose(ours, pure, atol=1e-12)


def test_noise_added_to_the_device_follows_decomposition():
    model = qml.NoiseModel({qml.noise.op_eq(qml.CNOT): qml.noise.partial_wires(qml.BitFlip, 0.1)})
    clean = qml.QNode(second_moment, qml.device("orm.mixed", wires=3))(0.4)
    ours, theirs = (
        qml.QNode(second_moment, qml.add_noise(qml.device(name, wires=3), model))(0.4)
        for name in NAMES
    )
    assert ours == pytest.approx(theirs, abs=1e-10)
    assert abs(ours - clean) > 0.01


@pytest.mark.filterwarnings("ignore:Snapshots are not supported")
def test_snapshots():
    def circuit():
        qml.RY(0.4, 0)
        qml.Snapshot("early", qml.expval(qml.Z(0)))
        qml.X(0)
        return qml.expval(qml.Z(0))

    node = qml.QNode(circuit, qml.device("orm.mixed", wires=1))
    assert node() == pytest.approx(-np.cos(0.4))
    assert qml.snapshots(node)()["early"] == pytest.approx(np.cos(0.4))


def test_tracker_counts_every_tape():
    device = qml.device("orm.mixed")
    tapes = [QuantumScript([qml.H(0)], [qml.probs(wires=0)], shots=n) for n in (5, 5, 20)]
    with qml.Tracker(device) as tracker:
        qml.execute(tapes, device)
    assert [tracker.totals[key] for key in ("batches", "executions", "shots")] == [1, 3, 30]


@pytest.mark.parametrize("kind", ["matrix", "angle", "template"])
def test_operators_changed_in_place_between_calls(kind):
    value, flipped, build = {
        "matrix": (np.eye(2, dtype=complex), np.eye(2)[::-1], qml.QubitUnitary),
        "angle": (np.array(0.0), np.pi, qml.RX),
        "template": (np.zeros((1, 1)), np.pi, qml.BasicEntanglerLayers),
    }[kind]
    device = qml.device("orm.mixed")
    pipeline = device.preprocess_transforms()
    tapes = [QuantumScript([build(value, wires=[0])], [qml.probs(wires=0)])]
    np.testing.assert_allclose(device.execute(pipeline(tapes)[0]), [[1, 0]], atol=1e-12)
    value[...] = flipped
    np.testing.assert_allclose(device.execute(pipeline(tapes)[0]), [[0, 1]], atol=1e-12)


def test_nearly_equal_operators_are_told_apart():
    angles = [np.pi / 2 + k * 1e-9 for k in range(5)]
    tapes = [QuantumScript([qml.RY(angle, 0)], [qml.probs(wires=0)]) for angle in angles]
    results = np.array(qml.execute(tapes, qml.device("orm.mixed")))
    np.testing.assert_allclose(results[:, 0], np.cos(np.array(angles) / 2) ** 2, rtol=0, atol=1e-14)


def test_small_circuits_on_many_wires_stay_small():
    tapes = [QuantumScript([qml.X(wire)], [qml.probs(wires=[wire, "a"])]) for wire in range(40)]
    np.testing.assert_allclose(qml.execute(tapes, qml.device("orm.mixed")), [[0, 0, 1, 0]] * 40)


@pytest.mark.parametrize("wires", [15, 10**12, range(15)])
def test_too_many_device_wires(wires):
    with pytest.raises(WireError, match=r"at most 14 wires.*default\.clifford"):
        qml.device("orm.mixed", wires=wires)


@pytest.mark.parametrize("measurement", [qml.probs(wires=0), qml.expval(qml.Z(0)), qml.sample()])
def test_too_many_circuit_wires(measurement):
    tape = QuantumScript([qml.RY(0.1, wire) for wire in range(30)], [measurement], shots=10)
    with pytest.raises(WireError, match="but 30 were asked for"):
        qml.execute([tape], qml.device("orm.mixed"))


class Mystery(qml.operation.Operation):
    pass


@pytest.mark.parametrize(
    ("op", "measurement", "error", "message"),
    [
        (qml.X(5), qml.probs(wires=0), WireError, "not found on the device"),
        (qml.BasisState([1], 5), qml.probs(wires=0), WireError, "not found on the device"),
        (qml.X(0), qml.probs(wires=5), WireError, "not found on the device"),
        (Mystery(0), qml.probs(wires=0), DeviceError, "not supported with orm.mixed"),
        (qml.X(0), qml.state(), DeviceError, "not accepted with finite shots"),
        (qml.BitFlip(1.5, 0), qml.probs(wires=0), ValueError, "interval"),
        (qml.RX(np.nan, 0), qml.probs(wires=0), ValueError, "parameters are finite"),
        (qml.QubitUnitary(2 * np.eye(2), 0), qml.probs(wires=0), ValueError, "sum to 4"),
        (qml.QubitDensityMatrix(np.tri(2) / 2, 0), qml.probs(wires=0), ValueError, "not Hermitian"),
        (
            qml.QubitDensityMatrix(np.diag([2, -1]), 0),
            qml.probs(wires=0),
            ValueError,
            "least is -1",
        ),
    ],
)
def test_bad_circuits(op, measurement, error, message):
    with pytest.raises(error, match=message):
        qml.execute([QuantumScript([op], [measurement], shots=9)], qml.device("orm.mixed", wires=2))


@pytest.mark.parametrize("seed", [-1, 0.5, "seven"])
def test_bad_seed(seed):
    with pytest.raises(ValueError, match="non-negative integer"):
        qml.device("orm.mixed", seed=seed)


def test_bad_executor():
    with pytest.raises(TypeError, match="get_executor"):
        qml.device("orm.mixed", executor=4)
