"""The measurement processes as PennyLane objects, and their exact values."""

import copy
import subprocess
import sys

import jax
import numpy as np
import pennylane as qml
import pytest
import torch
from circuits import ANGLES, HAMILTONIAN, ansatz, derivative, gradient, reference
from dense import random_hermitian
from scipy import sparse

import pl_orm
from pl_orm import StabilizerProjector, distilled_expval, nonlinear_expval, purity

VECTOR = np.array([1, 2j, -1, 0.5]) / 2.5
OBSERVABLES = [
    HAMILTONIAN,
    qml.X(0) @ qml.Y(0) @ qml.X(0) + qml.Z(2) + qml.Z(2) + 0 * qml.X(1),
    qml.Hadamard(1),
    qml.I(0),
    0.0 * qml.Z(0),
    qml.Hermitian(random_hermitian(2, 0), [2, 0]) - 0.5 * qml.Y(1),
    qml.Projector([1, 0], [2, 1]),
    qml.Projector(VECTOR, [1, 0]) @ qml.Z(2),
    2 * qml.Projector(VECTOR, [2, 0]),
    qml.SparseHamiltonian(sparse.csr_matrix(random_hermitian(2, 1)), [0, 2]),
    StabilizerProjector([qml.X(0) @ qml.Y(2), -qml.Z(0) @ qml.Z(2)]),
]


def pure_ansatz(angles):
    for op in qml.tape.make_qscript(ansatz)(angles).operations:
        if not isinstance(op, qml.operation.Channel):
            qml.apply(op)


def exact(measure, device="default.mixed", circuit=ansatz, **options):
    @qml.qnode(qml.device(device) if isinstance(device, str) else device, **options)
    def function(angles=ANGLES):
        circuit(angles)
        return measure()

    return function


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("op", OBSERVABLES, ids=lambda op: op.name)
def test_exact_values(op, order):
    found = exact(lambda: (nonlinear_expval(op, order=order), distilled_expval(op, order=order)))()
    assert found == pytest.approx(
        [reference(op, distilled=flag, order=order) for flag in (False, True)]
    )


@pytest.mark.parametrize(
    "device", ["default.qubit", "default.mixed", "orm.mixed", "lightning.qubit"]
)
@pytest.mark.parametrize("wires", [[2], [2, 0], [1, 2, 0]])
@pytest.mark.parametrize(
    "wrap", [lambda qnode: qnode, pl_orm.randomize], ids=["plain", "randomized"]
)
def test_wires_select_the_reduced_state(device, wires, wrap):
    device = qml.device(device, wires=[1, 3, 0, 2])
    qnode = exact(lambda: (nonlinear_expval(qml.Y(2), wires), purity(wires)), device, pure_ansatz)
    expected = [reference(op, wires=wires, circuit=pure_ansatz) for op in (qml.Y(2), None)]
    assert wrap(qnode)() == pytest.approx(expected)


def test_the_default_system_is_the_whole_circuit_not_the_support():
    assert exact(lambda: nonlinear_expval(qml.Z(0)))() == pytest.approx(reference(qml.Z(0)))
    assert exact(lambda: nonlinear_expval(qml.Z("idle")))() == pytest.approx(reference(None))
    assert abs(reference(qml.Z(0)) - reference(qml.Z(0), wires=[0])) > 0.01


@pytest.mark.parametrize("interface", ["torch", "autograd", "jax"])
@pytest.mark.parametrize(
    ("device", "circuit"), [("default.mixed", ansatz), ("default.qubit", pure_ansatz)]
)
def test_backprop_for_gates_and_coefficients(interface, device, circuit):
    def observable(x):
        return qml.s_prod(x[3], qml.Y(0)) + qml.Hamiltonian(
            [x[4], 0.3], [qml.X(0) @ qml.Z(1), qml.I(0)]
        )

    @qml.qnode(qml.device(device))
    def energy(x):
        circuit(x)
        return distilled_expval(observable(x), wires=[0, 1])

    point = np.append(ANGLES, [0.4, 0.0])
    expected = derivative(
        lambda x: reference(observable(x), x, [0, 1], distilled=True, circuit=circuit), point
    )
    assert gradient(interface, energy, point) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("interface", ["torch", "autograd", "jax"])
def test_backprop_for_coefficients_alone(interface):
    @qml.qnode(qml.device("default.mixed"))
    def energy(x):
        ansatz(ANGLES)
        return nonlinear_expval(qml.Hamiltonian(x, [qml.Y(0), qml.I(0)]))

    expected = [reference(qml.Y(0)), reference(None)]
    assert gradient(interface, energy, np.array([0.3, 0.1])) == pytest.approx(expected)


def test_exact_mode_has_second_derivatives_and_jit():
    qnode = pl_orm.randomize(exact(purity))
    expected = derivative(lambda x: derivative(lambda y: reference(None, y), x, 1e-3), ANGLES, 1e-3)
    assert torch.autograd.functional.hessian(qnode, torch.tensor(ANGLES)).numpy() == pytest.approx(
        expected, abs=1e-5
    )
    assert jax.jit(qnode)(ANGLES) == pytest.approx(reference(None))


@pytest.mark.parametrize(
    ("wrap", "method"), [(pl_orm.randomize, "parameter-shift"), (lambda qnode: qnode, "adjoint")]
)
def test_other_methods_that_can_be_right_are(wrap, method):
    qnode = exact(lambda: purity([0]), "default.qubit", pure_ansatz, diff_method=method)
    expected = derivative(lambda x: reference(None, x, [0], circuit=pure_ansatz), ANGLES)
    assert gradient("torch", wrap(qnode), ANGLES) == pytest.approx(expected, abs=1e-7)


def test_exact_broadcasting():
    batch = np.array([ANGLES, 2 * ANGLES]).T
    for device, circuit in ("default.mixed", ansatz), ("default.qubit", pure_ansatz):
        found = exact(lambda: nonlinear_expval(qml.Y(0), [0, 1]), device, circuit)(batch)
        assert found == pytest.approx(
            [reference(qml.Y(0), x, [0, 1], circuit=circuit) for x in batch.T]
        )


@pytest.mark.parametrize(
    "device", ["default.qubit", "default.mixed", "orm.mixed", "lightning.qubit", "default.clifford"]
)
@pytest.mark.parametrize("method", ["best", None])
def test_shots_without_the_transform_are_refused_before_running(device, method):
    device = qml.device(device, wires=2)
    qnode = exact(purity, device, lambda _: qml.CNOT([0, 1]), diff_method=method, shots=100)
    with qml.Tracker(device) as tracker, pytest.raises(ValueError, match=r"pl_orm\.randomize"):
        qnode()
    assert not tracker.totals.get("executions")


@pytest.mark.parametrize("interface", ["torch", "autograd", "jax"])
@pytest.mark.parametrize("method", ["parameter-shift", "hadamard"])
def test_shift_rules_without_the_transform_are_refused(interface, method):
    qnode = exact(lambda: purity([0]), "default.qubit", pure_ansatz, diff_method=method)
    with pytest.raises(ValueError, match=r"pl_orm\.randomize"):
        gradient(interface, qnode, ANGLES)


@pytest.mark.parametrize("interface", ["torch", "autograd", "jax"])
def test_finite_differences_do_not_lose_the_coefficients(interface):
    @qml.qnode(qml.device("default.qubit"), diff_method="finite-diff")
    def energy(x):
        pure_ansatz(x)
        return nonlinear_expval(qml.s_prod(x[0], qml.Z(0)))

    with pytest.raises(ValueError, match="backprop"):
        gradient(interface, energy, ANGLES)


def test_explicit_gradient_transforms_are_refused():
    with pytest.raises(ValueError, match=r"pl_orm\.randomize"):
        qml.gradients.param_shift(exact(lambda: nonlinear_expval(qml.Z(0))))(
            qml.numpy.array(ANGLES)
        )
    with pytest.raises(ValueError, match=r"pl_orm\.randomize"):
        qml.gradients.param_shift(qml.tape.QuantumScript([qml.RX(0.3, 0)], [purity()]))


def test_mid_circuit_measurements_in_exact_mode():
    def collapse(_):
        qml.RY(1.0, 0)
        qml.measure(0)

    expected = np.cos(0.5) ** 4 + np.sin(0.5) ** 4
    assert exact(lambda: purity([0]), "default.qubit", collapse)() == pytest.approx(expected)
    with pytest.raises(ValueError, match="wires="):
        exact(lambda: nonlinear_expval(qml.Z(1)), "default.qubit", collapse)()
    with pytest.raises(TypeError, match="does not support"):
        exact(lambda: purity([0]), "default.qubit", collapse, mcm_method="tree-traversal")()


def test_queuing_takes_the_observable_out_of_the_circuit():
    with qml.queuing.AnnotatedQueue() as queue:
        qml.X(0)
        first = distilled_expval(0.5 * qml.Z(0) @ qml.Y(1) + qml.Hermitian(np.eye(2), 1))
        second = nonlinear_expval(StabilizerProjector([qml.X(0) @ qml.X(1)]))
    assert queue.queue == [qml.X(0), first, second]


def test_equality_hashing_and_copies():
    def variants():
        return [
            nonlinear_expval(qml.Z(0)),
            nonlinear_expval(qml.X(0)),
            nonlinear_expval(1.001 * qml.Z(0)),
            nonlinear_expval(qml.Z(0) + qml.I(0)),
            nonlinear_expval(qml.Z(0), wires=[0]),
            nonlinear_expval(qml.Z(0), wires=[0, 1]),
            nonlinear_expval(qml.Z(0), order=3),
            nonlinear_expval(qml.Hermitian(np.diag([1.0, 2.0]), 0)),
            distilled_expval(qml.Z(0)),
            purity(),
            purity([0]),
            qml.purity([0]),
            qml.expval(qml.Z(0)),
        ]

    for i, first in enumerate(variants()):
        for j, second in enumerate(variants()):
            assert (first == second) == qml.equal(first, second) == (i == j)
            assert (hash(first) == hash(second)) == (i == j)
        assert copy.copy(first) == copy.deepcopy(first) == first
        assert qml.pytrees.unflatten(*qml.pytrees.flatten(first)) == first


def test_wire_mapping():
    mapping = {0: "a", 1: ("b", 1), 2: 0}
    mapped = qml.map_wires(distilled_expval(qml.Y(0) @ qml.Z(2), wires=[0, 1, 2]), mapping)
    assert mapped == distilled_expval(qml.Y("a") @ qml.Z(0), wires=["a", ("b", 1), 0])
    qnode = exact(lambda: nonlinear_expval(OBSERVABLES[-1]))
    assert qml.map_wires(qnode, mapping)() == pytest.approx(qnode())


def test_drawing():
    qnode = exact(lambda: (distilled_expval(qml.Z(0)), purity([1])))
    assert "Tr(Z ρ²)/Tr(ρ²)" in qml.draw(qnode)()
    figure, _ = qml.draw_mpl(qnode)()
    assert figure.axes[0].patches


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: nonlinear_expval(1j * qml.Z(0)), "not Hermitian"),
        (lambda: nonlinear_expval(qml.X(0) @ qml.Y(0)), "not Hermitian"),
        (lambda: nonlinear_expval(qml.RX(0.3, 0)), "not Hermitian"),
        (lambda: nonlinear_expval(qml.BitFlip(0.3, 0)), "no matrix"),
        (lambda: nonlinear_expval(np.nan * qml.Z(0)), "NaN"),
        (lambda: nonlinear_expval(qml.Hermitian(np.full((2, 2), np.inf), 0)), "NaN or infinite"),
        (lambda: nonlinear_expval(np.array([1.0, 2.0]) * qml.Z(0)), "broadcast"),
        (lambda: nonlinear_expval(qml.Z(3), wires=[0, 1]), r"wires \[3\], outside the system"),
        (
            lambda: nonlinear_expval(
                qml.SparseHamiltonian(sparse.identity(2**13, format="csr"), range(13))
            ),
            "at most 12 wires",
        ),
        (lambda: purity([]), "empty"),
        (lambda: purity(order=2.5), "Unknown order"),
        (lambda: StabilizerProjector(["XI", "ZI"]), "do not commute"),
        (lambda: StabilizerProjector(["XX", "ZZ", "YY"]), "contradicts"),
        (lambda: StabilizerProjector([2 * qml.X(0)]), "not a Pauli word"),
        (lambda: StabilizerProjector(["XX", "Z"]), "not a Pauli word"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("op", [None, np.eye(2), "Z"])
def test_the_observable_must_be_an_operator(op):
    with pytest.raises(TypeError, match="operator"):
        distilled_expval(op)


def test_redundant_generators_are_dropped():
    bell = np.array([1, 0, 0, 1]) / np.sqrt(2)
    assert np.allclose(StabilizerProjector(["XX", "ZZ", "-YY"]).matrix(), np.outer(bell, bell))


def test_importing_the_package_does_not_import_torch():
    code = "import sys, pl_orm; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
