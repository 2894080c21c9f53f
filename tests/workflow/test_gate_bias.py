"""The warning of a bias from noisy measurement gates, and the calibration that removes it."""

import json
import math
import warnings

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_orm
from pl_orm import ORM, AccuracyWarning, Record, Shadow
from pl_orm._hardware import Checkpoint

ISING = -qml.Z(0) @ qml.Z(1) - qml.X(0) - qml.X(1)
BEST = [math.atan(0.5), math.pi / 2, math.pi / 2]
pytestmark = pytest.mark.filterwarnings("error::pl_orm.AccuracyWarning")


def ansatz(angles):
    qml.RY(angles[0], 0), qml.CNOT([0, 1]), qml.RY(angles[1], 0), qml.RY(angles[2], 1)


def after_pairs(noise):
    return qml.NoiseModel({qml.noise.op_in([qml.CNOT, qml.CZ]): lambda op, **_: noise(op.wires)})


DAMPING = after_pairs(lambda wires: [qml.AmplitudeDamping(0.02, wire) for wire in wires])


def energy(shots, *, order=2, device=None, angles=BEST):
    def circuit():
        ansatz(angles)
        return pl_orm.distilled_expval(ISING, order=order)

    return qml.QNode(circuit, device or qml.device("orm.mixed", seed=1), shots=shots)


def damped(shots=10**8, protocol=None, **options):
    qnode = pl_orm.randomize(energy(shots), protocol=protocol or ORM(), seed=1, **options)
    return pl_orm.estimate(qml.add_noise(qnode, DAMPING))()


def test_a_vqe_warns_once_and_its_remedy_works():
    def run(**options):
        options |= {"noise_model": DAMPING, "protocol": ORM(), "seed": 1, "steps": 2}
        options |= {"optimizer": lambda params: torch.optim.SGD(params, lr=0.05)}
        device = qml.device("orm.mixed", seed=1)
        return pl_orm.vqe(ISING, ansatz, BEST, device, shots=10**8, final_shots=10**9, **options)

    with pytest.warns(AccuracyWarning, match="gate_noise='calibrate'.*entangling_error=0") as seen:
        raw = run().energy
    assert len(seen) == 1
    assert raw.value < -(5**0.5) - 10 * raw.stderr
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Even after their calibration")
        result = run(gate_noise="calibrate")
    truth = qml.add_noise(energy(None, angles=result.params.tolist()), DAMPING)()
    assert abs(result.energy.value - truth) < 3 * result.energy.stderr < 1e-3


def test_a_loaded_record_warns_too(tmp_path):
    with pytest.warns(AccuracyWarning, match=r"by about 0\.00[5-9]") as seen:
        damped().record.save(tmp_path / "record.npz")
    with pytest.warns(AccuracyWarning) as again:
        Record.load(tmp_path / "record.npz").distilled_expval(ISING)
    assert str(again[0].message) == str(seen[0].message)


@pytest.mark.parametrize(
    "options",
    [
        {"shots": 10**4},
        {"protocol": Shadow(ensemble="local")},
        {"entangling_error": 0},
        {"gate_noise": "calibrate"},
    ],
    ids=str,
)
def test_silence_with_a_wide_error_bar_or_a_remedy(options):
    assert damped(**options).stderr < 0.05


def test_silence_where_the_bias_cancels():
    """At an eigenstate, a small turn of the eigenvector changes the energy at second order."""

    def run(angles):
        qnode = energy(10**8, order=math.inf, angles=angles)
        options = {"protocol": Shadow(ensemble="mub"), "entangling_error": 0.01, "seed": 1}
        return pl_orm.estimate(pl_orm.randomize(qnode, **options))()

    run(BEST)
    with pytest.warns(AccuracyWarning, match="At an error of 0.01 "):
        run([0.9, 0.7, 2.3])


def test_noise_inside_the_device_counts():
    device = qml.add_noise(qml.device("orm.mixed", seed=1), DAMPING)
    with pytest.warns(AccuracyWarning, match="At an error of 0.007 "):
        pl_orm.estimate(pl_orm.randomize(energy(10**8, device=device), protocol=ORM(), seed=1))()


def test_a_calibration_with_no_room_for_twirls_warns():
    with pytest.warns(AccuracyWarning, match="a higher max_circuits"):
        assert damped(10**9, gate_noise="calibrate", max_circuits=21).num_circuits <= 21


def test_a_calibration_of_other_than_clifford_gates_helps_and_warns():
    def run(noise, **options):
        qnode = qml.QNode(lambda: (qml.RY(1.0, 0), pl_orm.purity([0, 1]))[1], device, shots=10**8)
        protocol = ORM(ensemble="haar", num_unitaries=200)
        qnode = pl_orm.randomize(qnode, protocol=protocol, seed=1, entangling_error=0, **options)
        rule = {qml.noise.op_eq(qml.QubitUnitary): lambda op, **_: depolarize(noise, op.wires)}
        return pl_orm.estimate(qml.add_noise(qnode, qml.NoiseModel(rule)))()

    def depolarize(chance, wires):
        words = [qml.matrix(word, wire_order=[0, 1]) for word in qml.pauli.pauli_group(2)]
        errors = [(chance / 16) ** 0.5 * word for word in words]
        qml.QubitChannel([(1 - chance) ** 0.5 * np.eye(4), *errors], wires)

    device = qml.device("orm.mixed", seed=1)
    perfect, raw = run(0.0), run(0.2)
    with pytest.warns(AccuracyWarning, match="as if their errors were global"):
        calibrated = run(0.2, gate_noise="calibrate")
    assert abs(calibrated.value - perfect.value) < abs(raw.value - perfect.value) / 4


@pytest.mark.parametrize("order", [3, math.inf])
def test_twirls_and_calibration_undo_damping_and_a_coherent_error(order):
    def prepare():  # with no CZ or CNOT
        (
            qml.Rot(0.3, 1.1, 0.5, 0),
            qml.IsingXY(1.3, [0, 1]),
            qml.RX(0.8, 1),
            qml.AmplitudeDamping(0.2, 0),
        )
        return pl_orm.distilled_expval(ISING + qml.X(0) @ qml.Y(1), order=order)

    def error(**options):
        options |= {"protocol": Shadow(ensemble="mub"), "seed": 1}
        noisy = qml.add_noise(pl_orm.randomize(qml.set_shots(qnode, 10**11), **options), noise)
        return np.abs(noisy() - qnode())

    noise = after_pairs(lambda w: [qml.IsingZZ(0.04, w), qml.AmplitudeDamping(0.02, w[0])])
    qnode = qml.QNode(prepare, qml.device("orm.mixed", seed=1))
    assert error(gate_noise="calibrate") < 2e-4 < error() / 10


def test_a_checkpoint_of_the_first_release_keeps_its_global_rate(tmp_path, monkeypatch):
    def run():
        with pytest.warns(AccuracyWarning, match="as if their errors were global"):
            return damped(10**9, gate_noise="calibrate", checkpoint=tmp_path)

    def without_rules(self, index, fingerprint, state):
        return evaluation(self, index, fingerprint, {"entropy": state["entropy"]})

    evaluation = Checkpoint.evaluation
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "evaluation", without_rules)
        first = run()
    again = run()
    assert again.record._data.gate_noise == first.record._data.gate_noise
    assert (again.value, again.stderr) == (first.value, first.stderr)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header: header["local_noise"]["rates"].pop(), "do not fit their wiring"),
        (lambda header: header["wiring"]["batches"].pop(), "no suffixes"),
        (lambda header: header["wiring"]["batches"][0].update(measured=[0, 0]), "wrong wires"),
        (lambda header: header.pop("wiring"), "no wiring"),
    ],
)
def test_a_damaged_calibration_is_refused(tmp_path, change, message):
    damped(10**4, gate_noise="calibrate").record.save(path := tmp_path / "record.npz")
    arrays = dict(np.load(path))
    change(header := json.loads(arrays.pop("header").tobytes()))
    np.savez(path, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    with pytest.raises(ValueError, match=message):
        Record.load(path)


def three_wires(angle, shots):
    def circuit():
        for wire in range(3):
            qml.RY(angle * (1 + 0.3 * wire), wire)
        for wire in range(2):
            qml.CRX(np.pi, [wire, wire + 1]), qml.S(wire)
        for wire in range(3):
            qml.RX(0.3, wire), qml.DepolarizingChannel(0.03, wire)
        return pl_orm.distilled_expval(sum(qml.Z(i) @ qml.Z(i + 1) + qml.X(i) / 2 for i in (0, 1)))

    return qml.QNode(circuit, qml.device("orm.mixed", seed=1), shots=shots)


def on_three_wires(angle, noise, shots=10**7, **options):
    qnode = pl_orm.randomize(three_wires(angle, shots), **{"seed": 1} | options)
    return pl_orm.estimate(qml.add_noise(qnode, noise))()


def test_noise_that_spares_the_first_coupler_is_seen():
    noise = after_pairs(lambda ws: [qml.DepolarizingChannel(0.02, w) for w in ws if 2 in ws])
    result = on_three_wires(0.2, noise)
    assert abs(result.value - three_wires(0.2, None)()) < 4 * result.stderr
    with pytest.warns(AccuracyWarning, match="measurement gates"):
        on_three_wires(0.2, noise, protocol=Shadow(ensemble="mub"))


def test_damping_warns_where_the_bias_of_depolarizing_noise_would_cancel():
    with pytest.warns(AccuracyWarning, match="measurement gates"):
        on_three_wires(0.7, DAMPING, protocol=ORM(ensemble="mub"))


def test_the_calibration_adds_no_bias_under_pure_dephasing():
    noise = after_pairs(lambda wires: [qml.PhaseFlip(0.01, wire) for wire in wires])
    options = {"protocol": ORM(ensemble="local"), "gate_noise": "calibrate"}
    results = [on_three_wires(0.2, noise, 10**8, seed=seed, **options) for seed in range(5)]
    truth = three_wires(0.2, None)()
    assert abs(np.mean([(each.value - truth) / each.stderr for each in results])) < 1.5


def test_the_calibration_undoes_errors_of_one_wire_gates_alone():
    def circuit():
        qml.H(0), qml.H(1)
        return pl_orm.nonlinear_expval(qml.X(0) @ qml.X(1))

    channel = qml.noise.partial_wires(qml.DepolarizingChannel, 0.003)
    noise = qml.NoiseModel({qml.noise.op_in([qml.H, qml.X, qml.RY]): channel})
    qnode = qml.QNode(circuit, qml.device("orm.mixed", seed=1), shots=10**7)
    qnode = pl_orm.randomize(
        qnode, protocol=Shadow(ensemble="local"), gate_noise="calibrate", seed=1
    )
    result = pl_orm.estimate(qml.add_noise(qnode, noise))()
    assert abs(result.value - (1 - 4 * 0.003 / 3) ** 2) < 3 * result.stderr < 0.005
