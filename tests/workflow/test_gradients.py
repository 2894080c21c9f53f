"""Gradients through a QNode, in each framework."""

import jax
import numpy as np
import pennylane as qml
import pytest
import torch
from circuits import ANGLES, HAMILTONIAN, ansatz, derivative, gradient, randomized, reference
from dense import random_hermitian

import pl_orm
from pl_orm import BRM, ORM, Shadow, distilled_expval, nonlinear_expval, purity

INTERFACES = ["torch", "autograd", "jax"]


def observable(x):
    """The last coefficient is zero, and still has a derivative."""
    return qml.Hamiltonian([x[3], x[4], x[5]], [qml.Z(0) @ qml.Z(1), qml.I(0), qml.Y(0)])


def truths(x):
    op = observable(x)
    return np.array(
        [reference(op, x), reference(op, x, distilled=True), reference(None, x, [0, 2])]
    )


POINT = np.append(ANGLES, [0.7, 0.4, 0.0])


@pytest.fixture(scope="module")
def jacobian():
    return derivative(truths, POINT)


@pytest.mark.parametrize("on_tapes", [False, True], ids=["qnode", "tapes"])
@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize("protocol", [ORM(ensemble="mub"), Shadow(ensemble="local")], ids=str)
def test_gates_and_coefficients(protocol, interface, on_tapes, jacobian):
    device = qml.device("orm.mixed", seed=2)

    def circuit(x):
        ansatz(x)
        return nonlinear_expval(observable(x)), distilled_expval(observable(x)), purity([0, 2])

    qnode = pl_orm.randomize(qml.QNode(circuit, device, shots=10**7), protocol=protocol, seed=2)

    def function(x):
        if not on_tapes:
            return qml.math.stack(qnode(x))
        tapes, finish = pl_orm.randomize(
            qml.workflow.construct_tape(qnode, level=0)(x), protocol=protocol, seed=2
        )
        return qml.math.stack(finish(qml.execute(tapes, device, "parameter-shift")))

    assert gradient(interface, function, POINT) == pytest.approx(jacobian, abs=0.012)


@pytest.mark.parametrize(
    ("protocol", "order"),
    [
        (BRM(), 2),
        (Shadow(ensemble="clifford"), 2),
        (Shadow(ensemble="mub"), 3),
        (Shadow(ensemble="clifford"), 3),
        (ORM(ensemble="clifford", num_repetitions=3), 2),
        (ORM(ensemble="mub", blocks="measured"), 2),
    ],
    ids=str,
)
def test_the_other_estimators(protocol, order):
    qnode = randomized(
        lambda: distilled_expval(HAMILTONIAN, order=order),
        10**6,
        protocol=protocol,
        max_circuits=6000,
    )
    expected = derivative(lambda x: reference(HAMILTONIAN, x, distilled=True, order=order), ANGLES)
    assert abs(expected).max() > 0.2
    assert gradient("torch", qnode, ANGLES) == pytest.approx(expected, abs=0.04)


def test_the_mean_gradient_at_four_shots_a_setting():
    def circuit(x):
        qml.RY(x[0], 0)
        qml.AmplitudeDamping(0.3, 0)

    qnode = randomized(
        lambda: nonlinear_expval(qml.X(0)), 12, circuit=circuit, protocol=Shadow(ensemble="local")
    )
    angles = torch.full((1, 600), 0.8, dtype=torch.float64, requires_grad=True)
    qnode(angles).sum().backward()
    expected = derivative(lambda x: reference(qml.X(0), x, [0], circuit=circuit), np.array([0.8]))
    assert abs(angles.grad.mean() - expected[0]) < 4 * angles.grad.std() / 600**0.5 < 0.1


def test_shifts_cost_shots_only_when_asked_for_and_only_once():
    qnode = randomized(lambda: (purity(), nonlinear_expval(qml.Z(0))), 10_000)
    angles = torch.tensor(ANGLES, requires_grad=True)
    with qml.Tracker(qnode.device) as tracker:
        first, second = qnode(angles)
        assert tracker.totals["shots"] == 10_000
        first.backward(retain_graph=True)
        second.backward()
        assert tracker.totals["shots"] == 10_000 * (1 + 2 + 2 + 4)
        with torch.no_grad():
            assert not qnode(angles)[0].requires_grad


@pytest.mark.parametrize("place", ["before", "after", "device"])
def test_gates_whose_decomposition_holds_noise(place):
    """With a tilt after each CNOT, the gate has frequencies that its own shift rule lacks."""
    model = qml.NoiseModel({qml.noise.op_eq(qml.CNOT): lambda op, **_: qml.RX(2.5, op.wires[1])})
    gates = {"CNOT", "RY", "RZ", "RX", "Hadamard", "PauliX", "S", "SX", "GlobalPhase"}

    def noisy(target):
        return qml.add_noise(qml.transforms.decompose(target, gate_set=gates), model)

    def circuit(x):
        qml.RY(1.0, 0)
        qml.RX(2.0, 1)
        qml.ControlledPhaseShift(x[0], [0, 1])
        return nonlinear_expval(qml.Z(0) + qml.X(0) @ qml.X(1))

    exact = noisy(qml.QNode(circuit, qml.device("default.mixed")))
    device, options = qml.device("default.mixed", seed=1), {"protocol": Shadow(ensemble="local")}
    qnode = qml.QNode(circuit, device, shots=400_000)
    if place == "device":
        qnode = pl_orm.randomize(qnode.update(device=noisy(device)), **options)
    else:
        qnode = (
            noisy(pl_orm.randomize(qnode, **options))
            if place == "after"
            else pl_orm.randomize(noisy(qnode), **options)
        )
    point = np.array([0.7])
    assert gradient("torch", qnode, point) == pytest.approx(
        gradient("torch", exact, point), abs=0.01
    )


def test_templates_channels_and_repeated_parameters():
    def circuit(x):
        qml.StronglyEntanglingLayers(qml.math.reshape(x[:6], (1, 2, 3)), [0, 1])
        qml.adjoint(qml.IsingXY(2 * x[0], [0, 1]))
        qml.RX(x[0], 1)
        qml.ctrl(qml.evolve(qml.Y(1), x[2]), 0)
        qml.DepolarizingChannel(x[6], 0)

    point = np.array([0.3, 0.9, -0.4, 1.1, 0.6, 0.2, 0.15])
    op = qml.Z(0) @ qml.X(1) + qml.Y(1)
    expected = derivative(lambda x: reference(op, x, [0, 1], circuit=circuit), point)
    qnode = randomized(lambda: nonlinear_expval(op), 10**7, circuit=circuit)
    assert gradient("torch", qnode, point) == pytest.approx(expected, abs=0.005)


def test_a_gate_conditioned_on_a_measurement():
    def circuit(x):
        qml.Hadamard(0)
        qml.cond(qml.measure(0), qml.RY)(x[0], 1)

    qnode = randomized(lambda: nonlinear_expval(qml.Z(1)), circuit=circuit)
    assert gradient("torch", qnode, np.array([1.0])) == pytest.approx(-np.sin(1) / 4, abs=0.01)


@pytest.mark.parametrize("protocol", [ORM(), Shadow()], ids=str)
def test_a_trainable_matrix(protocol):
    matrix = random_hermitian(1, 0)
    scale = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    qnode = randomized(
        lambda: nonlinear_expval(qml.Hermitian(scale * torch.tensor(matrix), 1)),
        10**6,
        protocol=protocol,
    )
    qnode().backward()
    assert scale.grad == pytest.approx(reference(qml.Hermitian(matrix, 1)), abs=0.01)


def test_coefficients_updated_in_place_are_seen():
    weights = torch.tensor([1.0, 0.0], dtype=torch.float64, requires_grad=True)
    op = qml.Hamiltonian(weights, [qml.Z(0), qml.Y(0)])
    qnode = randomized(lambda: nonlinear_expval(op), 10**6)
    with torch.no_grad():
        weights += 1
    assert qnode().item() == pytest.approx(reference(2 * qml.Z(0) + qml.Y(0)), abs=0.02)


def test_ordinary_measurements_and_broadcasts_have_gradients_too():
    qnode = randomized(lambda: (purity(), qml.expval(qml.Z(0))), 10**6)
    batch = torch.tensor(np.array([ANGLES, 2 * ANGLES]).T, requires_grad=True)
    nonlinear, linear = qnode(batch)
    expected = np.array([derivative(lambda x: reference(None, x), x) for x in (ANGLES, 2 * ANGLES)])
    assert (
        pytest.approx(expected, abs=0.01)
        == torch.autograd.grad(nonlinear.sum(), batch, retain_graph=True)[0].numpy().T
    )
    slopes = torch.autograd.grad(linear.sum(), batch)[0][0]
    assert slopes.numpy() == pytest.approx(-0.8 * np.sin([0.9, 1.8]), abs=0.01)


def test_forward_mode():
    expected = derivative(lambda x: reference(None, x), ANGLES)
    assert jax.jacfwd(randomized(purity, 10**6))(ANGLES) == pytest.approx(expected, abs=0.01)
    inputs = torch.tensor(ANGLES), torch.ones(3, dtype=torch.float64)
    assert torch.autograd.functional.jvp(randomized(purity, 10**6), *inputs)[1] == pytest.approx(
        expected.sum(), abs=0.01
    )


@pytest.mark.parametrize(
    "second",
    [
        lambda f: torch.autograd.functional.hessian(f, torch.tensor(ANGLES)),
        lambda f: qml.jacobian(qml.grad(f))(qml.numpy.array(ANGLES)),
        lambda f: jax.hessian(f)(ANGLES),
        lambda f: jax.jacrev(jax.grad(f))(ANGLES),
    ],
)
@pytest.mark.parametrize("max_diff", [1, 2])
def test_second_derivatives_are_refused(second, max_diff):
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        second(randomized(purity, 1000, qnode={"max_diff": max_diff}))


@pytest.mark.parametrize(
    ("attempt", "options", "message"),
    [
        (lambda q: jax.jit(q)(ANGLES), {}, "jax.jit"),
        (lambda q: jax.vmap(q)(np.array([ANGLES])), {}, "jax.vmap"),
        (lambda q: qml.gradients.param_shift(q)(qml.numpy.array(ANGLES)), {}, "gradient transform"),
        *(
            (
                lambda q: gradient("torch", q, ANGLES),
                {"qnode": {"diff_method": method}},
                "parameter-shift",
            )
            for method in ("finite-diff", "spsa", "hadamard", None)
        ),
        (
            lambda q: gradient("torch", q, ANGLES / 9),
            {"circuit": lambda x: qml.AmplitudeDamping(x[0], 0)},
            "no shift rule",
        ),
    ],
)
def test_what_cannot_be_right_is_refused_before_any_shot(attempt, options, message):
    qnode = randomized(purity, **options)
    with qml.Tracker(qnode.device) as tracker, pytest.raises(ValueError, match=message):
        attempt(qnode)
    assert not tracker.totals


def test_a_wide_gradient():
    def circuit(x):
        qml.RY(x[0], 0)
        for wire in range(14):
            qml.CNOT([wire, wire + 1])

    options = {"device": "lightning.qubit", "protocol": ORM(ensemble="clifford", num_unitaries=150)}
    qnode = randomized(lambda: nonlinear_expval(qml.Z(14)), 150_000, circuit=circuit, **options)
    assert gradient("torch", qnode, np.array([np.pi / 2]))[0] == pytest.approx(-1, abs=0.4)
