"""Readout noise either reaches the randomized circuits or is refused before any shot."""

import pennylane as qml
import pytest
from pennylane.noise import meas_eq, partial_wires, wires_eq, wires_in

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
    "one wire": (meas_eq(qml.expval) | meas_eq(qml.probs)) & wires_in([0]),
    "one term": meas_eq(qml.expval) & wires_eq([0]),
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


def two_wires(measure, meas_map, *, before=False):
    def function():
        qml.Z(0), qml.Z(1)
        return measure()

    qnode = qml.QNode(function, qml.device("orm.mixed", seed=1), shots=10**6)
    noise = qml.NoiseModel({}, meas_map=meas_map)
    protocol = pl_orm.Shadow(ensemble="local")
    if before:
        return pl_orm.randomize(qml.add_noise(qnode, noise), protocol, seed=1)()
    return pl_orm.estimate(qml.add_noise(pl_orm.randomize(qnode, protocol, seed=1), noise))()


def total_spin():
    return pl_orm.nonlinear_expval(qml.Z(0) + qml.Z(1))


@pytest.mark.parametrize("before", [False, True])
@pytest.mark.parametrize("measure", [pl_orm.purity, total_spin])
@pytest.mark.parametrize("kind", [qml.expval, qml.probs])
def test_a_key_for_each_wire_is_refused(kind, measure, before):
    keys = {meas_eq(kind) & wires_in([w]): partial_wires(qml.BitFlip, 0.05) for w in (0, 1)}
    with pytest.raises(ValueError, match=r"qml.BitFlip\(rates\[w\], w\) for w in m.wires"):
        two_wires(measure, keys, before=before)


def test_a_key_on_the_wires_of_one_term_is_refused():
    def measure():
        return pl_orm.distilled_expval(qml.Z(0) @ qml.Z(1) + qml.Z(2))

    with pytest.raises(ValueError, match=r"wires \[0, 1\] would skip"):
        two_wires(measure, {wires_eq([0, 1]): partial_wires(qml.BitFlip, 0.05)})


def test_the_remedy_gives_each_wire_its_rate():
    """On |00⟩, flips at the rates 0.1 and 0.2 leave Tr(Z₀ρ²) = 0.8 (1 + 0.6²) / 2."""
    rates = {0: 0.1, 1: 0.2}
    keys = {meas_eq(qml.probs): lambda m, **_: [qml.BitFlip(rates[w], w) for w in m.wires]}
    assert_near(two_wires(lambda: pl_orm.nonlinear_expval(qml.Z(0)), keys), 0.8 * 0.68)


def test_a_purity_without_wires_takes_noise_keyed_on_wires():
    keys = {wires_in([0, 1]): partial_wires(qml.BitFlip, 0.2)}
    keys[wires_in([7])] = partial_wires(qml.BitFlip, 0.3)
    assert_near(two_wires(pl_orm.purity, keys), 0.68**2)
    with pytest.raises(ValueError, match="before randomize"):
        two_wires(pl_orm.purity, keys, before=True)


def test_a_function_that_needs_all_wires_is_kept():
    keys = {meas_eq(qml.probs): lambda m, **_: qml.BitFlip(0.2, m.wires[1])}
    assert_near(two_wires(pl_orm.purity, keys), 0.68)


def assert_near(estimate, expected):
    assert estimate.stderr < 0.03
    assert estimate.value == pytest.approx(expected, abs=4 * estimate.stderr)
