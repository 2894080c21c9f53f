"""Transforms after randomize give what they give on each whole tape."""

import numpy as np
import pennylane as qml
import pytest
import torch
from pennylane.tape import QuantumScript

import pl_orm
from pl_orm._workflow import later
from pl_orm._workflow.gatewise import transform_gatewise


def depolarize(op, strength=0.02, **_):
    for wire in op.wires:
        qml.DepolarizingChannel(strength, wire)


def around(op, **_):
    qml.RZ(0.1, op.wires[0])
    qml.apply(op)
    qml.adjoint(qml.S(op.wires[0]))


def overrotate(op, **_):
    qml.RX(0.1 * op.data[0], op.wires)


def flip(measurement, **_):
    for wire in measurement.wires:
        qml.BitFlip(0.03, wire)


ENTANGLING = qml.noise.op_in([qml.CNOT, qml.CZ])
GATES = {ENTANGLING: depolarize, qml.noise.op_eq(qml.H): around, qml.noise.op_eq("RY"): overrotate}
MODEL = qml.NoiseModel(GATES, {qml.noise.meas_eq(qml.probs): flip}, strength=0.01)
NOISE = qml.add_noise(noise_model=MODEL)
START = qml.noise.insert(op=qml.BitFlip, op_args=0.1, position="start")
END = qml.noise.insert(op=qml.AmplitudeDamping, op_args=0.1, position="end")
DECOMPOSE = qml.transforms.decompose(gate_set={"CNOT", "RX", "RY", "RZ", "GlobalPhase"})
PIPELINES = {
    "add_noise": [NOISE],
    "top": [qml.add_noise(noise_model=MODEL, level="top")],
    "start": [START],
    "end": [END],
    "all": [qml.noise.insert(op=qml.PhaseFlip, op_args=0.1, before=True)],
    "by gate": [qml.noise.insert(op=qml.PhaseFlip, op_args=0.1, position=[qml.H, qml.RX])],
    "several": [DECOMPOSE, END, NOISE, START, NOISE],
}
STARTS = {
    "empty": [],
    "preparation": [qml.BasisEmbedding([1, 0], ["b", 0])],
    "templates": [
        qml.BasisState(np.array([1]), [0]),
        qml.BasicEntanglerLayers([[0.1, 0.2]], ["b", 0]),
        qml.adjoint(qml.RY(0.3, 0)),
        qml.H("b"),
    ],
}


def batch(start):
    shared = qml.CZ([2, 0])
    rests = [[], [shared, qml.H(1)], [qml.H(1), shared, qml.adjoint(qml.S(2))], [qml.S(0)]]
    ends = [[0, 1, 2], [0, 1, 2], [2, 1, 0], ["b", 7]]
    pairs = zip(rests, ends, strict=True)
    tapes = [QuantumScript(start + rest, [qml.probs(end)], shots=9) for rest, end in pairs]
    return [*tapes, QuantumScript([qml.X(1), shared], [qml.probs([0, 1])], shots=5)]


@pytest.mark.parametrize("start", STARTS.values(), ids=STARTS)
@pytest.mark.parametrize("transforms", PIPELINES.values(), ids=PIPELINES)
def test_tapes_equal_those_transformed_whole(transforms, start):
    pipeline, tapes = qml.CompilePipeline(*transforms), batch(start)
    results = transform_gatewise(pipeline, tapes, start)
    for result, expected in zip(results, pipeline(tapes)[0], strict=True):
        qml.assert_equal(result, expected)


def test_other_transforms_and_random_noise_get_each_whole_tape():
    rng, start = np.random.default_rng(0), STARTS["templates"]
    drifting = qml.NoiseModel({ENTANGLING: lambda op, **_: qml.RZ(rng.normal(), op.wires[0])})
    resetting = qml.NoiseModel({ENTANGLING: lambda op, **_: qml.BasisEmbedding([1], op.wires[0])})
    for transforms in (
        [qml.transforms.cancel_inverses, NOISE],
        [qml.add_noise(noise_model=drifting)],
        [qml.add_noise(noise_model=resetting), NOISE],
    ):
        assert transform_gatewise(qml.CompilePipeline(*transforms), batch(start), start) is None


def energy(angles, error, **options):
    @pl_orm.randomize(seed=0, **options)
    @qml.qnode(qml.device("orm.mixed", seed=0), shots=20_000)
    def circuit(angles):
        qml.BasicEntanglerLayers(qml.math.reshape(angles, (1, 2)), [0, 1])
        qml.RY(angles[0], 1)
        return pl_orm.distilled_expval(qml.Z(0) @ qml.X(1) + 0.5 * qml.Y(0))

    trainable = qml.NoiseModel({ENTANGLING: lambda op, **_: qml.RY(error, op.wires[1])})
    return END(qml.add_noise(qml.add_noise(circuit, trainable), MODEL))(angles)


def with_torch(function):
    inputs = [torch.tensor(each, requires_grad=True) for each in (np.array([0.4, 0.9]), 0.2)]
    value = function(*inputs)
    value.backward()
    return [value.item(), *inputs[0].grad.tolist(), inputs[1].grad.item()]


def with_autograd(function):
    return np.hstack(qml.grad(function)(qml.numpy.array([0.4, 0.9]), qml.numpy.array(0.2)))


@pytest.mark.parametrize("differentiate", [with_torch, with_autograd])
@pytest.mark.parametrize("options", [{}, {"readout": "calibrate", "gate_noise": "calibrate"}])
def test_seeded_values_and_gradients_equal_the_slow_way(differentiate, options, mocker):
    def function(angles, error):
        return energy(angles, error, protocol=pl_orm.Shadow(ensemble="mub"), **options)

    spy = mocker.spy(later, "transform_gatewise")
    fast = differentiate(function)
    assert spy.spy_return is not None
    assert np.abs(fast).min() > 1e-4
    mocker.patch.object(later, "transform_gatewise", return_value=None)
    np.testing.assert_allclose(fast, differentiate(function), atol=1e-6, rtol=0)


def test_the_shared_start_is_not_walked_for_each_circuit():
    calls = []
    model = qml.NoiseModel({qml.noise.op_eq("RY"): lambda op, **_: calls.append(op)})

    @pl_orm.randomize(protocol=pl_orm.Shadow(ensemble="mub"), seed=0)
    @qml.qnode(qml.device("orm.mixed", seed=0), shots=2000)
    def circuit():
        qml.RY(0.3, 0)
        return pl_orm.nonlinear_expval(qml.Z(0) @ qml.Z(1) @ qml.Z(2))

    qml.add_noise(circuit, model)()
    assert len(calls) == 2
