"""Each parametrised operator has the gradient of dense finite differences, or is refused."""

import inspect
from functools import cache

import numpy as np
import pennylane as qml
import pytest
import torch
from pennylane.tape import QuantumScript, make_qscript

import pl_orm
from pl_orm._hardware import Backend
from pl_orm._workflow.shifts import Shiftable, Shifter
from tests.workflow.operators import CASES, WITHOUT_A_CASE, rotation

ANGLE, STEP = 0.8, 1e-5
OBSERVABLE = qml.Z(0) + 0.5 * qml.Y(1) + 0.7 * qml.X(0) @ qml.Z(1) + 0.3 * qml.X(1)
MATRIX = qml.matrix(OBSERVABLE, wire_order=[0, 1])
START = [1, 1j] @ np.random.default_rng(3).normal(size=(2, 16))
FOR_VECTORS = "Conditional", "Pow of X"
ON_THE_START = "StatePrep", "AmplitudeEmbedding", "QubitDensityMatrix"


def circuit(name, angle):
    """Wires 0 and 1 are mixed, since the generic state entangles them with two more."""
    if not name.startswith(ON_THE_START):
        qml.StatePrep(START / np.linalg.norm(START), range(4))
    CASES[name](angle)
    qml.CRX(0.9, [0, 2])
    qml.RY(angle, 0)


@cache
def device(name):
    """default.mixed has no evolution by a sum, and default.qubit no channel."""
    is_sum = name.endswith(("of a sum", "Evolution by a coefficient")) or name in FOR_VECTORS
    return qml.device("default.qubit" if is_sum else "orm.mixed")


def states(name, circuits):
    tapes = [QuantumScript(each, [qml.density_matrix([0, 1])]) for each in circuits]
    return qml.execute(tapes, device(name), diff_method=None)


@cache
def dense_slope(name):
    sides = [make_qscript(circuit)(name, np.float64(ANGLE + s)).operations for s in (STEP, -STEP)]
    above, below = (np.trace(MATRIX @ rho @ rho).real for rho in states(name, sides))
    return (above - below) / (2 * STEP)


def exact(name):
    def measured(angle):
        circuit(name, angle)
        return pl_orm.nonlinear_expval(OBSERVABLE, wires=[0, 1])

    return qml.QNode(measured, device(name), diff_method="backprop")


def shifted(name):
    """A function with the slope that the shifted circuits give at infinitely many shots."""

    def function(angle):
        shifter = Shifter(Backend(device(name)))
        operations, shifts = shifter.unwrap(make_qscript(exact(name).func)(angle).operations)
        shiftable = Shiftable(QuantumScript(operations), shifts, 0)
        rho, *moved = states(name, [operations, *(shiftable.shifted(s).operations for s in shifts)])
        total = 0 * angle
        for shift, each in zip(shifts, moved, strict=True):
            slope = 2 * np.trace(MATRIX @ rho @ each).real
            total = total + float(shift.coefficient * slope) * shifter.inputs[shift.column]
        return total

    return function


def with_torch(function):
    angle = torch.tensor(ANGLE, dtype=torch.float64, requires_grad=True)
    function(angle).backward()
    return angle.grad.item()


def with_autograd(function):
    return float(qml.grad(function)(qml.numpy.array(ANGLE)))


MODES, FRAMEWORKS = {"exact": exact, "shots": shifted}, (with_torch, with_autograd)

# Refused by name with shots, and right in exact mode.
NO_RULE = {
    *("AmplitudeDamping", "PhaseDamping", "GeneralizedAmplitudeDamping", "PauliError"),
    *("ResetError", "ThermalRelaxationError", "BlockEncode", "QubitDensityMatrix", "MPSPrep"),
    *("QubitUnitary on two", "StatePrep at a zero", "Pow of X", "Evolution by a coefficient"),
}
REFUSED = {(name, "shots", each) for name in NO_RULE for each in FRAMEWORKS} | {
    ("BlockEncode", "exact", with_torch),
}
# PennyLane itself raises on these. For a sum it makes an unnormalised state, which we refuse.
BROKEN = {
    *[
        (name, mode, each)
        for name in ("QubitChannel", "QuantumMonteCarlo")
        for mode in MODES
        for each in FRAMEWORKS
    ],
    *[("ControlledQubitUnitary", mode, with_autograd) for mode in MODES],
    *[("Pow of X", "exact", each) for each in FRAMEWORKS],
    ("ThermalRelaxationError", "exact", with_torch),
    ("DoubleExcitationMinus", "exact", with_autograd),
    ("DoubleExcitationPlus", "exact", with_autograd),
    *[(name, "exact", with_autograd) for name in CASES if name.endswith("of a sum")],
    ("SpecialUnitary", "exact", with_autograd),
    ("Evolution by a coefficient", "exact", with_autograd),
}


def test_every_class_has_a_case_or_a_reason():
    modules = qml, qml.ops, qml.ops.op_math, qml.templates, qml.pulse
    classes = {
        each for module in modules for each in vars(module).values() if inspect.isclass(each)
    }
    names = {
        each.__name__
        for each in classes
        if issubclass(each, qml.operation.Operator)
        and not issubclass(each, qml.operation.CV)
        and "qutrit" not in each.__module__
        and each.num_params != 0
    }
    excused = {name for group in WITHOUT_A_CASE.values() for name in group.split()}
    assert len(names) > 130
    assert names - {name.split()[0] for name in CASES} == excused


@pytest.mark.filterwarnings("ignore::numpy.exceptions.ComplexWarning")
@pytest.mark.parametrize("name", CASES)
def test_the_gradient_is_right_or_refused(name):
    for mode, make in MODES.items():
        for differentiate in FRAMEWORKS:
            if (name, mode, differentiate) in BROKEN:
                with pytest.raises((TypeError, RuntimeError, ValueError)):
                    differentiate(make(name))
            elif (name, mode, differentiate) in REFUSED:
                with pytest.raises(ValueError, match=r"(?s)\S+ has a trainable parameter"):
                    differentiate(make(name))
            else:
                slope = differentiate(make(name))
                assert slope == pytest.approx(dense_slope(name), abs=1e-6), (mode, differentiate)


def rotated(angle):
    qml.RY(0.9, 0), qml.RX(0.6, 1)
    qml.BasisRotation([0, 1], rotation(angle))
    qml.RY(angle, 0)
    return pl_orm.nonlinear_expval(qml.Z(0) + 0.5 * qml.Y(1))


@pytest.mark.parametrize("differentiate", FRAMEWORKS)
@pytest.mark.parametrize("is_decomposed", [False, True])
def test_a_basis_rotation_keeps_its_term_with_shots(differentiate, is_decomposed):
    """Without that term the slope is -0.970. A noise model decomposes templates itself."""
    qnode = qml.QNode(rotated, qml.device("orm.mixed", seed=1), shots=10**6)
    qnode = pl_orm.randomize(qnode, seed=1)
    qnode = qml.add_noise(qnode, qml.NoiseModel({})) if is_decomposed else qnode
    assert differentiate(qnode) == pytest.approx(-0.755, abs=0.03)


@pytest.mark.parametrize("name", ["default.qubit", "default.mixed"])
def test_a_basis_rotation_keeps_its_term_on_pennylanes_simulators(name):
    assert with_torch(qml.QNode(rotated, qml.device(name))) == pytest.approx(-0.755, abs=1e-3)


@pytest.mark.parametrize("name", ["Pow by its exponent", "TrotterProduct", "MPS with a closure"])
def test_hidden_parameters_and_times_get_a_gradient_from_shots(name):
    qnode = qml.QNode(exact(name).func, qml.device("orm.mixed", seed=1), shots=10**7)
    slope = with_torch(pl_orm.randomize(qnode, seed=1))
    assert slope == pytest.approx(dense_slope(name), abs=0.003)


def test_a_refusal_names_the_template_and_spends_nothing():
    simulator = qml.device("orm.mixed")
    qnode = pl_orm.randomize(qml.QNode(exact("StatePrep at a zero").func, simulator, shots=1000))
    with qml.Tracker(simulator) as tracker, pytest.raises(ValueError, match="StatePrep"):
        with_torch(qnode)
    assert not tracker.totals


def test_a_bare_tape_refuses_what_pennylane_would_lose():
    angle = torch.tensor(ANGLE, dtype=torch.float64, requires_grad=True)
    for op in qml.BasisRotation([0, 1], rotation(angle)), qml.pow(qml.RX(0.7, 0), angle):
        with pytest.raises(ValueError, match="would lose the gradient"):
            pl_orm.randomize(QuantumScript([op], [pl_orm.purity()], shots=1000))


def test_torch_func_still_works_in_exact_mode():
    qnode = qml.QNode(exact("AngleEmbedding").func, qml.device("default.mixed"))
    slope = torch.func.grad(qnode)(torch.tensor(ANGLE, dtype=torch.float64))
    assert slope.item() == pytest.approx(dense_slope("AngleEmbedding"), abs=1e-6)
