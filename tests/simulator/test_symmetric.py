"""Circuits whose states are kept on a subgroup of Pauli words."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pennylane as qml
import pytest
from pennylane.tape import QuantumScript

from pl_orm._simulator import jobs, limits, subgroup, symmetric

WIRES = [3, "a", 0, 5, "b", 1]


def cliffords(rng, count):
    operations = []
    for _ in range(count):
        a, b = (WIRES[i] for i in rng.permutation(6)[:2])
        single = [qml.H, qml.S, qml.SX, qml.Y][rng.integers(4)]
        double = [qml.CNOT, qml.CZ, qml.CY, qml.ISWAP][rng.integers(4)]
        noise = [qml.BitFlip(0.03, a), qml.DepolarizingChannel(0.02, b), qml.PhaseFlip(0.04, a)]
        operations += [single(a), double([a, b]), noise[rng.integers(3)]]
    return operations


def excitations(angles):
    gates = [qml.X(3), qml.X("a"), *qml.DoubleExcitation(angles[0], WIRES[:4]).decomposition()]
    gates += [qml.RZ(0.4, 0), *qml.SingleExcitation(angles[1], ["a", 1]).decomposition()]
    gates += qml.DoubleExcitation(angles[2], [1, 0, "b", "a"]).decomposition()
    noise = lambda gate: [qml.DepolarizingChannel(0.01, w) for w in gate.wires[1:]]  # noqa: E731
    return [op for gate in gates for op in (gate, *noise(gate))]


def gradient_batch(angles, settings, shots=lambda: None):
    rng, circuit, tapes = np.random.default_rng(0), excitations(angles), []
    for place, op in enumerate(circuit):
        for shift in (np.pi / 2, -np.pi / 2) if op.name == "RY" else ():
            moved = [*circuit[:place], qml.RY(op.data[0] + shift, op.wires), *circuit[place + 1 :]]
            for _ in range(settings):
                tapes.append(QuantumScript(moved + cliffords(rng, 4), [qml.probs(WIRES)], shots()))
    return tapes


def assert_exact(tapes, mocker, checked=slice(None)):
    evolve = mocker.spy(jobs, "evolve")
    results = qml.execute(tapes, qml.device("orm.mixed"))
    assert not evolve.called
    expected = qml.execute(tapes[checked], qml.device("default.mixed"))
    for result, reference in zip(results[checked], expected, strict=True):
        np.testing.assert_allclose(result, reference, atol=1e-10, rtol=0)


@pytest.mark.parametrize("settings", [1, 2, 5])
@pytest.mark.parametrize("angles", [(0.7, -1.1, 2.0), (0, 0, 0)], ids=["generic", "zero"])
def test_shifted_excitations_agree_with_default_mixed(angles, settings, mocker):
    assert_exact(gradient_batch(angles, settings), mocker, slice(None, None, 7 * settings))


def test_every_rotation_between_random_cliffords_agrees_with_default_mixed(mocker):
    rng, tapes = np.random.default_rng(1), []
    rotations = [qml.RX, qml.RY, qml.RZ, qml.PhaseShift, lambda _, wire: qml.T(wire)]
    for _ in range(12):
        operations = [qml.H(wire) for wire in WIRES]
        for kind in rng.permutation(5)[:4]:
            wire = WIRES[rng.integers(6)]
            operations += [*cliffords(rng, 3), qml.PauliError("XY", 0.05, [0, "b"])]
            operations += [rotations[kind](rng.normal(), wire) for _ in range(2)]
        measured = [WIRES[i] for i in rng.permutation(6)[: rng.integers(3, 7)]]
        tapes.append(QuantumScript(operations + cliffords(rng, 3), [qml.probs(measured)]))
    assert_exact(tapes, mocker)


@pytest.mark.parametrize("settings", [1, 3, 5])
def test_a_seed_gives_the_shots_of_the_whole_state(settings, monkeypatch):
    rng = np.random.default_rng(2)
    tapes = gradient_batch((0.7, -1.1, 2.0), settings, lambda: int(rng.integers(10, 2000)))
    results = qml.execute(tapes, qml.device("orm.mixed", seed=1))
    with ThreadPoolExecutor(1) as pool:
        spread = qml.execute(tapes, qml.device("orm.mixed", seed=1, executor=pool))
    assert np.array_equal(spread, results)
    monkeypatch.setattr(limits, "CHECKPOINT_BYTES", 0)
    monkeypatch.setattr(limits, "SUFFIX_CACHE_BYTES", 0)
    assert np.array_equal(qml.execute(tapes, qml.device("orm.mixed", seed=1)), results)
    monkeypatch.setattr(symmetric, "_FEWEST_WIRES", 99)
    assert np.array_equal(qml.execute(tapes, qml.device("orm.mixed", seed=1)), results)


def test_each_rotation_is_worked_out_once(mocker):
    weights = mocker.spy(subgroup.Stage, "weights")
    qml.execute(gradient_batch((0.7, -1.1, 2.0), 2), qml.device("orm.mixed"))
    assert weights.call_count <= 1 + 3 * 18


@pytest.mark.parametrize(
    "extra",
    [[qml.AmplitudeDamping(0.2, 0)], [qml.RX(0.3, wire) for wire in WIRES]],
    ids=["damping", "no symmetry"],
)
def test_other_circuits_in_the_batch_use_the_whole_state(extra, mocker):
    circuit, evolve = excitations((0.7, -1.1, 2.0)), mocker.spy(jobs, "evolve")
    tapes = [
        QuantumScript(start + circuit, [qml.probs(WIRES)]) for start in ([], [qml.X(0), *extra])
    ]
    results = qml.execute(tapes, qml.device("orm.mixed"))
    assert evolve.call_count == 1
    np.testing.assert_allclose(results, qml.execute(tapes, qml.device("default.mixed")), atol=1e-10)
