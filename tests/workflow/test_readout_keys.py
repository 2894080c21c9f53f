"""Readout noise either reaches the randomized circuits or is refused before any shot."""

import pennylane as qml
import pytest
from pennylane.noise import meas_eq, wires_eq, wires_in

import pl_orm

ENERGY = qml.Z(0) + 0.5 * qml.Z(0) @ qml.Z(1)


def flip(measurement, **_):
    qml.BitFlip(0.1, 0)


def model(condition):
    return qml.NoiseModel({}, meas_map={condition: flip})


def ansatz(angles):
    qml.RZ(angles[0], 0), qml.X(1), qml.Z(2)


def circuit():
    ansatz([0.1])
    return pl_orm.distilled_expval(ENERGY)


def noisy(place, condition, device, shots):
    if place == "vqe":
        options = {"noise_model": model(condition), "shots": shots, "steps": 0, "seed": 1}
        return pl_orm.vqe(ENERGY, ansatz, [0.1], device, **options).energy.value
    if place == "device":
        device = qml.add_noise(device, model(condition))
    function = qml.add_noise(circuit, model(condition)) if place == "function" else circuit
    qnode = qml.QNode(function, device, shots=shots)
    qnode = qml.add_noise(qnode, model(condition)) if place == "before" else qnode
    qnode = pl_orm.randomize(qnode, seed=1)
    return (qml.add_noise(qnode, model(condition)) if place == "after" else qnode)()


MISSING = {
    "expval": meas_eq(qml.expval),
    "counts": meas_eq(qml.counts),
    "some wires": wires_in([0, 1]),
    "the energy's wires": wires_eq([0, 1]),
    "our own": meas_eq(pl_orm.purity()),
}
REACHING = {"probs": meas_eq(qml.probs), "both": meas_eq(qml.expval) | meas_eq(qml.probs)}
REACHING["all wires"] = wires_in([0, 1, 2])


def assert_refused(place, condition, shots):
    device = qml.device("orm.mixed", seed=1)
    with qml.Tracker(device) as tracker, pytest.raises(ValueError, match=r"meas_eq\(qml.probs\)"):
        noisy(place, condition, device, shots)
    assert not tracker.totals


@pytest.mark.parametrize("shots", [None, 10_000])
@pytest.mark.parametrize("place", ["function", "before", "after", "device", "vqe"])
@pytest.mark.parametrize("condition", MISSING.values(), ids=MISSING)
def test_noise_that_would_miss_the_circuits_is_refused(condition, place, shots):
    assert_refused(place, condition, shots)


@pytest.mark.parametrize("condition", REACHING.values(), ids=REACHING)
def test_noise_before_randomize_does_not_become_state_noise(condition):
    assert_refused("before", condition, 10_000)


@pytest.mark.parametrize("place", ["after", "device"])
@pytest.mark.parametrize("condition", REACHING.values(), ids=REACHING)
def test_the_remedy_flips_the_readout(condition, place):
    """A flip of 0.1 shrinks each word on wire 0 by 0.8, and on one wire Tr(Zρ²) = ⟨Z⟩."""

    def squared():
        return pl_orm.nonlinear_expval(qml.Z(0))

    device = qml.device("orm.mixed", seed=1)
    device = qml.add_noise(device, model(condition)) if place == "device" else device
    qnode = pl_orm.randomize(qml.QNode(squared, device, shots=10**6), pl_orm.Shadow(), seed=1)
    qnode = qml.add_noise(qnode, model(condition)) if place == "after" else qnode
    assert qnode() == pytest.approx(0.8, abs=0.01)


def test_exact_mode_keeps_a_model_that_touches_no_energy():
    value = noisy("after", REACHING["probs"], qml.device("orm.mixed"), None)
    assert value == pytest.approx(0.5)
    assert_refused("after", REACHING["both"], None)
