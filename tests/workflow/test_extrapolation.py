"""Zero-noise extrapolation of distilled values, and other transforms that combine circuits."""

import math
import warnings
from functools import partial

import numpy as np
import pennylane as qml
import pytest
import torch
from circuits import assert_consistent, derivative, gradient
from pennylane.noise import exponential_extrapolate, fold_global, richardson_extrapolate

import pl_orm
from pl_orm import AccuracyWarning, distilled_expval, estimate, plan, purity
from pl_orm._workflow import device_runner

pytestmark = pytest.mark.filterwarnings("error::pl_orm.AccuracyWarning")

ANGLES = np.array([0.9, 0.5])
OBSERVABLE = qml.Z(0) + 0.5 * qml.Y(1) + 0.3 * qml.X(0) @ qml.Z(1)
MATRIX = qml.matrix(OBSERVABLE, [0, 1])
DAMPING = 0.06
NOISE = qml.NoiseModel(
    {qml.noise.op_eq(qml.CNOT): lambda op, **_: qml.AmplitudeDamping(DAMPING, op.wires[0])}
)
LINEAR = np.array([1.5, -0.5])  # the weights of the scales 1 and 3
EXPONENTIAL = partial(exponential_extrapolate, asymptote=2.0)


def gates(angles):
    qml.RY(angles[0], 0), qml.RX(angles[1], 1), qml.CNOT([0, 1]), qml.RX(0.4, 0), qml.RZ(0.7, 1)


def state(scale, angles):
    """By dense algebra, with the damping after every CNOT of U (U† U)ⁿ."""
    forward = [
        (op.name, qml.matrix(op, [0, 1])) for op in qml.tape.make_qscript(gates)(angles).operations
    ]
    backward = [(name, matrix.conj().T) for name, matrix in forward[::-1]]
    kraus = np.diag([1, np.sqrt(1 - DAMPING)]), np.array([[0, np.sqrt(DAMPING)], [0, 0]])
    kraus = [np.kron(each, np.eye(2)) for each in kraus]
    rho = np.diag([1.0, 0, 0, 0])
    for name, matrix in forward + (backward + forward) * (scale // 2):
        rho = matrix @ rho @ matrix.conj().T
        if name == "CNOT":
            rho = sum(each @ rho @ each.T for each in kraus)
    return rho


def dense(angles=ANGLES, order=2, matrix=MATRIX, projector=None):
    """The distilled values at the scales 1 and 3."""
    values = []
    for scale in 1, 3:
        rho = state(scale, angles)
        rho = rho if projector is None else projector @ rho @ projector
        power = np.linalg.matrix_power(rho, min(order, 200))
        values.append((np.trace(matrix @ power) / np.trace(power)).real)
    return np.array(values)


def plain(measure=lambda: distilled_expval(OBSERVABLE), shots=400_000, device="orm.mixed"):
    device = qml.device(device, seed=3) if isinstance(device, str) else device
    return qml.QNode(lambda angles=ANGLES: (gates(angles), measure())[1], device, shots=shots)


def extrapolated(qnode, extrapolate=richardson_extrapolate, scales=(1, 3), **options):
    return qml.noise.mitigate_with_zne(qnode, scales, fold_global, extrapolate, **options)


def mitigated(qnode=None, extrapolate=richardson_extrapolate, **options):
    qnode = extrapolated(qnode or plain(), extrapolate)
    return qml.add_noise(pl_orm.randomize(qnode, seed=1, **options), NOISE)


@pytest.mark.parametrize(
    ("noise", "unmitigated", "distilled"), [(0.005, 0.3048, 0.3116), (0.01, 0.3032, 0.3171)]
)
def test_other_observables_keep_a_first_order_floor(noise, unmitigated, distilled):
    def circuit(is_noisy, measure):
        qml.RY(0.7, 0), qml.RY(0.4, 1), qml.RY(1.1, 2)
        for _ in range(3):
            for pair in [0, 1], [1, 2]:
                qml.CNOT(pair)
                for wire in pair * is_noisy:
                    qml.DepolarizingChannel(noise, wire)
            qml.RY(0.3, 0), qml.RY(-0.2, 2)
        return measure()

    def both():
        return qml.expval(qml.Z(0)), distilled_expval(qml.Z(0), order=3)

    qnode = qml.QNode(circuit, qml.device("orm.mixed"))
    rho = qml.QNode(circuit, qml.device("default.mixed"))(
        True, lambda: qml.density_matrix([0, 1, 2])
    )
    diagonal = np.diag(rho @ rho @ rho).real
    assert qnode(False, both) == pytest.approx([0.3062] * 2, abs=5e-5)
    assert qnode(True, both) == pytest.approx([unmitigated, distilled], abs=5e-5)
    assert diagonal @ np.repeat([1, -1], 4) / diagonal.sum() == pytest.approx(distilled, abs=5e-5)
    model = qml.NoiseModel(
        {
            qml.noise.op_eq(qml.CNOT): lambda op, **_: [
                qml.DepolarizingChannel(noise, w) for w in op.wires
            ]
        }
    )

    def amplify(tape, scale):
        operations = []
        for op in tape.operations:
            wires = list(op.wires) * (scale - 1) * (op.name == "CNOT")
            operations += [op, *(qml.DepolarizingChannel(noise, wire) for wire in wires)]
        return tape.copy(operations=operations)

    # A fold's noise acts on the other side of each inverse gate, which leaves some of the floor.
    for scaling, left in (fold_global, 0.2), (amplify, 0.02):
        scaled = qml.noise.mitigate_with_zne(qnode, (1, 3, 5), scaling, richardson_extrapolate)
        value = qml.add_noise(pl_orm.randomize(scaled), model)(False, both)[1]
        assert abs(value - 0.30625) < left * abs(distilled - 0.30625)


def test_both_orders_spend_one_budget_on_the_same_circuits():
    below = mitigated(max_circuits=18)
    above = qml.add_noise(extrapolated(pl_orm.randomize(plain(), seed=1, max_circuits=18)), NOISE)
    planned = plan(below, verbose=False)()
    with qml.Tracker(below.device) as tracker:
        result = estimate(below)()
    assert 399_900 < tracker.totals["shots"] == result.num_shots == planned.num_shots <= 400_000
    assert tracker.totals["executions"] == result.num_circuits == planned.num_circuits <= 18
    assert above() == result.value == result.tensor
    assert_consistent(result, LINEAR @ dense(), precision=0.006)
    assert planned.predicted_error == pytest.approx(result.stderr, rel=0.35)
    assert planned.shots_for(planned.predicted_error / 2) == pytest.approx(1_600_000, rel=0.1)
    # Four fifths go by the weights 3 : 1, and one fifth evenly.
    assert [each.num_shots for each in result.record] == pytest.approx([280_000, 120_000], abs=20)


@pytest.mark.parametrize("extrapolate", [richardson_extrapolate, EXPONENTIAL])
def test_the_error_bar_follows_the_extrapolation(extrapolate):
    qnode = mitigated(extrapolate=extrapolate)
    result = estimate(qnode)()
    own = [record.distilled_expval(OBSERVABLE) for record in result.record]
    values, errors = np.transpose([(each.value, each.stderr) for each in own])
    value, slopes = LINEAR @ values, LINEAR
    if extrapolate is EXPONENTIAL:
        value = 2 - np.prod((2 - values) ** LINEAR)
        slopes = LINEAR * (2 - value) / (2 - values)
    assert result.value == pytest.approx(value, abs=1e-9)
    assert result.stderr == pytest.approx(np.linalg.norm(slopes * errors), rel=1e-4)
    assert np.diff(result.interval()) == pytest.approx(2 * 1.96 * result.stderr, rel=0.05)
    assert plan(qnode, verbose=False)().predicted_error == pytest.approx(result.stderr, rel=0.35)


@pytest.mark.parametrize("order", [2, 3, math.inf])
def test_every_order(order):
    qnode = plain(lambda: distilled_expval(OBSERVABLE, order=order), 10**8)
    qnode = mitigated(qnode, entangling_error=0)  # The noise spares the CZ gates of the suffix.
    result, values = estimate(qnode)(), dense(order=order)
    assert_consistent(result, LINEAR @ values, precision=4e-4)
    assert abs(LINEAR @ values - values[0]) > 10 * result.stderr


def test_a_sector():
    sector = pl_orm.Sector([qml.Z(0) @ qml.Z(1)], [1])
    result = estimate(mitigated(plain(lambda: distilled_expval(qml.Z(0), sector=sector))))()
    values = dense(matrix=np.diag([1, 1, -1, -1]), projector=np.diag([1, 0, 0, 1]))
    assert_consistent(result, LINEAR @ values, precision=0.01)


def test_ordinary_measurements_shot_vectors_and_broadcasts():
    qnode = mitigated(plain(lambda: (qml.expval(OBSERVABLE), distilled_expval(OBSERVABLE))))
    with qml.Tracker(qnode.device) as tracker:
        ordinary, result = estimate(qnode)()
    assert tracker.totals["shots"] == result.num_shots <= 400_000
    assert ordinary == pytest.approx(LINEAR @ dense(order=1), abs=0.03)
    assert_consistent(result, LINEAR @ dense(), precision=0.007)

    batch = np.array([ANGLES, 2 * ANGLES])
    truths = np.array([LINEAR @ dense(each) for each in batch])
    qnode = mitigated(plain(shots=(100_000, 400_000)))
    few, many = estimate(qnode)(batch.T)
    assert plan(qnode, verbose=False)(batch.T).num_shots == few.num_shots + many.num_shots
    assert many.num_shots == pytest.approx(800_000, abs=100)
    assert few.stderr == pytest.approx(2 * many.stderr, rel=0.1)
    assert np.all(abs(many.value - truths) < 4.5 * many.stderr)
    assert many.stderr.max() < 0.007


@pytest.mark.parametrize("interface", ["torch", "autograd"])
@pytest.mark.parametrize(("shots", "tolerance"), [(None, 1e-6), (10**8, 2e-3)])
@pytest.mark.parametrize("extrapolate", [richardson_extrapolate, EXPONENTIAL])
def test_gradients(interface, shots, tolerance, extrapolate):
    qnode = mitigated(plain(shots=shots), extrapolate)
    found = gradient(interface, lambda angles: estimate(qnode)(angles).tensor, ANGLES)
    truth = derivative(lambda angles: extrapolate([1, 3], list(dense(angles))), ANGLES)
    assert found == pytest.approx(truth, abs=tolerance)
    assert abs(truth - derivative(lambda angles: dense(angles)[0], ANGLES)).max() > 0.01


def test_a_gradients_budget_covers_all_scales():
    qnode = mitigated(gradient_shots=50_000, gradient_circuits=40)
    angles = torch.tensor(ANGLES, requires_grad=True)
    planned, value = plan(qnode, verbose=False)(angles), qnode(angles)
    with qml.Tracker(qnode.device) as tracker:
        value.backward()
    assert 49_000 < tracker.totals["shots"] == planned.gradient_shots <= 50_000
    assert tracker.totals["executions"] == planned.gradient_circuits == 40


def test_exact_mode_and_noise_on_the_device():
    device = qml.add_noise(qml.device("default.mixed", seed=1), NOISE)
    exact = estimate(extrapolated(pl_orm.randomize(plain(shots=None, device=device))))()
    assert (exact.value, exact.stderr) == (pytest.approx(LINEAR @ dense(), abs=1e-9), 0)
    sampled = estimate(extrapolated(plain(device=device, shots=100_000)))()
    assert_consistent(sampled, exact.value, precision=0.012)


def test_only_the_users_circuit_is_folded():
    def circuits(qnode):
        return [tape.operations for tape in qml.workflow.construct_batch(qnode, level="user")()[0]]

    qnode = pl_orm.randomize(plain(), pl_orm.Shadow(ensemble="mub"), seed=1)
    usual, own = circuits(qnode), qml.tape.make_qscript(gates)(ANGLES).operations
    fold = [*own, *map(qml.adjoint, own[::-1])]
    assert circuits(extrapolated(qnode)) == usual + [fold + each for each in usual]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pl_orm.randomize(qml.compile(extrapolated(plain()))), "cancels its folds"),
        (lambda: qml.compile(pl_orm.randomize(extrapolated(plain()))), "cancels its folds"),
        (lambda: qml.compile(extrapolated(pl_orm.randomize(plain(shots=None)))), "cancels its"),
        (lambda: mitigated(plain(device=qml.compile(qml.device("default.mixed")))), "cancels its"),
        (lambda: extrapolated(qml.add_noise(pl_orm.randomize(plain()), NOISE)), "noise after both"),
        (lambda: mitigated(max_circuits=1), "max_circuits=2 or more"),
        (lambda: mitigated(gradient_shots=5), "gradient_shots=7 or more"),
        (lambda: mitigated(plain(shots=8)), "budget is 8"),
        (lambda: mitigated(plain(shots=2000), readout="calibrate"), "600 of the 2000 shots"),
    ],
)
def test_refusals_come_before_any_shot(make, message):
    qnode = make()
    with (
        qml.Tracker(qnode.device) as tracker,
        warnings.catch_warnings(action="ignore", category=AccuracyWarning),
        pytest.raises(ValueError, match=message),
    ):
        qnode()
    assert not tracker.totals


def test_a_transform_that_merges_a_few_folded_gates_warns():
    with pytest.warns(AccuracyWarning, match="cancels its folds: 1. of 15"):
        pl_orm.randomize(
            qml.transforms.merge_rotations(extrapolated(plain()), include_gates=["RZ"])
        )()


def test_compiling_first_is_sound():
    assert mitigated(qml.compile(plain(shots=None)))() == pytest.approx(LINEAR @ dense())


def test_noise_that_misses_the_inverse_gates_warns():
    model = qml.NoiseModel({qml.noise.op_eq(qml.S): qml.noise.partial_wires(qml.BitFlip, 0.1)})
    qnode = pl_orm.randomize(extrapolated(plain(lambda: (qml.S(0), purity())[1])))
    with pytest.warns(AccuracyWarning, match="0 channels to the inverse gates"):
        qml.add_noise(qnode, model)()


def test_a_device_that_may_compile_and_takes_no_barrier_warns():
    class Unknown(qml.devices.DefaultMixed):
        pass

    with pytest.warns(AccuracyWarning, match="No barrier reaches"):
        pl_orm.randomize(extrapolated(plain(device=Unknown(), shots=2000)))()


def test_qiskits_transpiler_keeps_the_folds():
    noise = pytest.importorskip("qiskit_aer.noise")
    model = noise.NoiseModel()
    model.add_all_qubit_quantum_error(noise.depolarizing_error(0.1, 2), ["cx"])
    device = qml.device("qiskit.aer", wires=3, noise_model=model, seed_simulator=1)
    qnode = plain(lambda: (purity(), qml.expval(qml.Z(1))), 40_000, device)
    qnode = pl_orm.randomize(extrapolated(qnode), pl_orm.Shadow(ensemble="local"), seed=1)
    result, ordinary = estimate(qnode)()
    for record, scale in zip(result.record, (1, 3), strict=True):
        assert record.wires == (0, 1)
        assert_consistent(record.purity(), 0.25 + 0.75 * 0.9 ** (2 * scale), precision=0.02)
    assert ordinary == pytest.approx(np.prod(np.cos(ANGLES)) * (LINEAR @ [0.9, 0.9**3]), abs=0.06)


@pytest.mark.parametrize("shots", [None, 400_000])
def test_a_fit_that_clips_its_values_warns(shots):
    """These values grow with the noise, so the default exponential gives about 0."""
    with pytest.warns(AccuracyWarning, match="does not depend"):
        assert abs(mitigated(plain(shots=shots), exponential_extrapolate)()) < 1e-5


def test_a_fit_that_bends_within_the_error_bars_warns():
    near = partial(exponential_extrapolate, asymptote=dense()[1] + 0.008)
    with pytest.warns(AccuracyWarning, match="bends"):
        estimate(mitigated(extrapolate=near))()


def test_any_transform_that_combines_values_shares_the_budget():
    @qml.transform
    def difference(tape):
        flipped = tape.copy(operations=[*tape.operations, qml.X(0)])
        return [tape, flipped], lambda results: results[0] - results[1]

    @qml.transform
    def doubled(tape):
        return [tape], lambda results: 2 * results[0]

    qnode = plain(lambda: distilled_expval(qml.Z(0)))
    truth = 2 * plain(lambda: qml.expval(qml.Z(0)), None, "default.qubit")()
    for transform in difference, doubled:
        result = estimate(pl_orm.randomize(transform(qnode), seed=1))()
        assert result.num_shots == pytest.approx(400_000, abs=20)
        assert_consistent(result, truth, precision=0.01)


def test_parts_that_stand_side_by_side_keep_their_own_budgets():
    qnode = pl_orm.randomize(qml.transforms.broadcast_expand(plain(shots=9000)), seed=1)
    batch = np.array([ANGLES, 2 * ANGLES]).T
    result, usual = (
        estimate(qnode)(batch),
        estimate(pl_orm.randomize(plain(shots=9000), seed=1))(batch),
    )
    assert result.num_shots == usual.num_shots == 18_000
    assert np.array([result.value, result.stderr]) == pytest.approx(
        np.array([usual.value, usual.stderr])
    )


def test_a_checkpoint_resumes_and_one_of_the_first_release_keeps_its_budgets(tmp_path, monkeypatch):
    def run(name):
        qnode = mitigated(plain(shots=9000), checkpoint=tmp_path / name)
        with qml.Tracker(qnode.device) as tracker:
            return qnode(), tracker.totals.get("shots", 0)

    value, shots = run("new")
    assert shots <= 9000
    assert run("new") == (value, 0)
    opened = pl_orm._hardware.Checkpoint.evaluation
    with monkeypatch.context() as patch:
        patch.setattr(device_runner.DeviceRunner, "resumes_first_release", lambda _: True)
        patch.setattr(
            pl_orm._hardware.Checkpoint,
            "evaluation",
            lambda self, index, key, state: opened(self, index, key, {"entropy": state["entropy"]}),
        )
        value, shots = run("old")
    assert shots == 18_000
    assert run("old") == (value, 0)


def test_repeats_do_not_average_a_stored_calibration_away():
    flips = qml.noise.partial_wires(qml.BitFlip, 0.05)
    misread = qml.NoiseModel({}, meas_map={qml.noise.meas_eq(qml.probs): flips})

    def run(qnode, readout):
        return estimate(qml.add_noise(pl_orm.randomize(qnode, seed=1, readout=readout), misread))()

    stored = run(plain(shots=5000), "calibrate").record.readout
    qnode = plain(lambda: pl_orm.nonlinear_expval(qml.Z(0)), 10**9)
    combined = run(extrapolated(qnode, reps_per_factor=4), stored)
    assert combined.stderr == pytest.approx(run(qnode, stored).stderr, rel=0.05)


def test_a_gate_bias_within_each_parts_error_bar_warns_for_their_mean():
    def run(shots):
        qnode = extrapolated(plain(shots=shots), reps_per_factor=20)
        protocol = pl_orm.Shadow(ensemble="mub")
        return estimate(pl_orm.randomize(qnode, seed=1, protocol=protocol, entangling_error=0.01))()

    assert run(40_000).stderr > 0.005
    with pytest.warns(pl_orm.AccuracyWarning, match="bias the combined value"):
        run(1_000_000)
