"""``gate_noise="calibrate"`` against depolarizing noise on the measurement gates."""

import pennylane as qml
import pytest
from circuits import ANGLES, HAMILTONIAN, ansatz, derivative, gradient, randomized, reference

import pl_orm


def noisy(strength, ensemble, distilled, gate_noise):
    """Noise follows each CZ and CNOT that `randomize` adds, and not the circuit's own."""

    def circuit(angles):
        for op in qml.tape.make_qscript(ansatz)(angles).operations:
            if op.name == "CNOT":
                qml.QubitUnitary(op.matrix(), op.wires)
            else:
                qml.apply(op)

    def depolarize(op, **_):
        for wire in op.wires:
            qml.DepolarizingChannel(strength, wire)

    model = qml.NoiseModel({qml.noise.op_in([qml.CZ, qml.CNOT]): depolarize})
    measure = pl_orm.distilled_expval if distilled else pl_orm.nonlinear_expval
    options = {"protocol": pl_orm.ORM(ensemble=ensemble), "gate_noise": gate_noise}
    qnode = randomized(lambda: measure(HAMILTONIAN), 10**9, circuit=circuit, **options)
    return qml.add_noise(qnode, model, level="user")


@pytest.mark.parametrize(("ensemble", "distilled"), [("local", True), ("mub", False)])
@pytest.mark.filterwarnings("ignore::pl_orm.AccuracyWarning")
def test_calibration_removes_the_bias_of_orm(ensemble, distilled):
    truth = reference(HAMILTONIAN, distilled=distilled)
    raw, calibrated = (
        pl_orm.estimate(noisy(0.02, ensemble, distilled, option))(ANGLES)
        for option in (None, "calibrate")
    )
    assert abs(raw.value - truth) > 30 * raw.stderr
    assert abs(calibrated.value - truth) < 4 * calibrated.stderr < abs(raw.value - truth) / 10


def test_calibration_removes_the_bias_of_the_gradient():
    truth = derivative(lambda angles: reference(HAMILTONIAN, angles), ANGLES)
    raw, calibrated = (
        abs(gradient("torch", noisy(0.02, "mub", False, option), ANGLES) - truth).max()
        for option in (None, "calibrate")
    )
    assert calibrated < 0.05 * raw


def test_calibration_of_perfect_gates_changes_nothing():
    value = noisy(0.0, "mub", False, "calibrate")(ANGLES)
    assert value == pytest.approx(reference(HAMILTONIAN), abs=1e-3)
