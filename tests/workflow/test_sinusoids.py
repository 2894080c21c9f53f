"""Tools that assume the sinusoids of an expectation value are refused, or warned of."""

import numpy as np
import pennylane as qml
import pytest

import pl_orm

START = qml.numpy.array([0.3])
ONE = {"angles": {(0,): 1}}


def cost(measure, shots=None):
    @qml.qnode(qml.device("default.mixed", seed=1), shots=shots)
    def circuit(angles, generators=(qml.RY,)):
        generators[0](angles[0], 0)
        qml.AmplitudeDamping(0.3, 0)
        return measure(qml.Z(0) + qml.X(0))

    return pl_orm.randomize(circuit) if shots else circuit


TOOLS = {
    "Rotosolve": lambda f: qml.RotosolveOptimizer().step(
        lambda angles: 2 * f(angles), START, nums_frequency=ONE
    ),
    "Rotoselect": lambda f: qml.RotoselectOptimizer().step(f, [0.3], [qml.RY]),
    "reconstruct": lambda f: qml.fourier.reconstruct(f, nums_frequency=ONE)(START),
    "coefficients": lambda f: qml.fourier.coefficients(f, 1, 1),
    "qnode_spectrum": lambda f: qml.fourier.qnode_spectrum(f, argnum=[0])(START),
}


@pytest.mark.parametrize("shots", [None, 1000])
@pytest.mark.parametrize("name", TOOLS)
def test_a_distilled_energy_is_refused_with_the_alternative(name, shots):
    qnode = cost(pl_orm.distilled_expval, shots)
    with qml.Tracker(qnode.device) as tracker, pytest.raises(ValueError, match=f"{name}.*vqe"):
        TOOLS[name](qnode)
    assert not tracker.totals


def test_a_moment_warns_and_is_right_with_twice_the_frequencies():
    qnode = cost(pl_orm.nonlinear_expval)
    with pytest.warns(pl_orm.AccuracyWarning, match="2 frequencies"):
        series = qml.fourier.reconstruct(qnode, nums_frequency={"angles": {(0,): 2}})(START)
    assert series["angles"][0,](1.3) == pytest.approx(qnode(np.array([1.3])))
    with pytest.raises(ValueError, match="Rotoselect"):
        TOOLS["Rotoselect"](qnode)
