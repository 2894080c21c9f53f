"""Undoing known Pauli errors of routed suffixes, exactly, over every outcome of two shots."""

from dataclasses import replace
from functools import reduce

import numpy as np
import pennylane as qml
import pytest
from dense import moment, random_hermitian, random_state
from enumeration import design_for, moment_for, value_and_gradient

from pl_orm import BRM, ORM, Readout, Sector, Shadow
from pl_orm._core.gates import Gate, OperatorBuilder
from pl_orm._data.local_noise import LocalNoise, Wiring
from pl_orm._data.suffixes import KINDS, Suffixes, steps_of
from pl_orm._hardware import route
from pl_orm._workflow.twirling import TWIRLS, twirled

CONFUSION = np.array([[[1 - p, 2 * p], [p, 1 - 2 * p]] for p in (0.03, 0.08, 0.05)])
OP = 0.4 * qml.I(0) + qml.X(0) @ qml.Y(1) - 0.6 * qml.Z(1)
LETTERS = [np.eye(2), *(each.compute_matrix() for each in (qml.X, qml.Z, qml.Y))]


def matrix_on(gate, order):
    return qml.matrix(OperatorBuilder(range(3))([gate])[0], wire_order=order)


def noisy_rows(noise, suffixes, order, rho):
    """Dense channels after each gate; an error of rate r has the chance (1 − exp(−2r))/2."""
    rows, start = [], qml.math.expand_matrix(rho, range(len(order)), order)
    for gates in suffixes:
        rho = start
        for gate in gates:
            rho = matrix_on(gate, order) @ rho @ matrix_on(gate, order).conj().T
            kind = KINDS.index(gate.name if gate.name in ("S", "CZ", "CNOT") else "H")
            first = noise.wiring.offsets[kind, gate.wires[0], gate.wires[-1]]
            for word in range(1, 4 ** len(gate.wires)):
                is_own = gate.wires[1:] or word == 2
                rate = noise.rates[first + word - 1] if is_own else noise.rates[first] / 2
                letters = dict(zip(gate.wires, (word % 4, word // 4), strict=False))
                error = reduce(np.kron, [LETTERS[letters.get(wire, 0)] for wire in order])
                rho = rho - np.expm1(-2 * rate) / 2 * (error @ rho @ error - rho)
        rows.append(np.diag(rho).real)
    return np.array(rows)


def noise_for(suffixes, positions):
    batches = [
        Suffixes.of(measured, [steps_of(gates, range(3)) for gates in each])
        for each, measured in zip(suffixes, positions, strict=True)
    ]
    wiring = Wiring([batches], 0.0, is_balanced=True)
    rates = 0.02 * np.random.default_rng(1).random(wiring.size) ** 2
    return LocalNoise(wiring, rates, np.empty((0, wiring.size)))


def mean_under_noise(protocol, measured, wanted, rho, change, *, misread):
    design, batches = design_for(protocol, measured), []
    for batch in design.batches:  # one of each basis averages the ensemble exactly
        settings = batch.settings
        rows = np.hstack([settings.hadamards, settings.graphs.reshape(len(settings), -1)])
        firsts = np.unique(rows, axis=0, return_index=True)[1]
        batches.append(replace(batch, settings=settings.take(firsts), shots=batch.shots[firsts]))
    design = replace(design, batches=tuple(batches))
    suffixes = {b: [route(gates, [(0, 1), (1, 2)]) for gates in b.gates()] for b in batches}
    noise = noise_for(suffixes.values(), [batch.positions for batch in batches])
    options = {"readout": Readout(CONFUSION[: len(design.wires)])} if misread else {}
    options |= {"pairs": isinstance(protocol, Shadow), "whole_rows": 1, "gate_noise": noise}
    options["run"] = lambda batch, rho: noisy_rows(noise, suffixes[batch], batch.positions, rho)
    return value_and_gradient(design, wanted, rho, change, min(2, wanted.order), **options)


def traceless(num_wires):
    change = random_hermitian(num_wires, seed=4)
    return change - np.trace(change) * np.eye(len(change)) / len(change)


def expected(matrix, rho, change, order=2):
    high, low = (moment(matrix, rho + sign * change, order) for sign in (1, -1))
    return pytest.approx([moment(matrix, rho, order), (high - low) / 2], abs=1e-10)


@pytest.mark.parametrize("misread", [False, True])
@pytest.mark.parametrize(
    ("protocol", "order"),
    [
        *((kind(ensemble="mub"), order) for kind in (ORM, Shadow) for order in (1, 2)),
        (BRM(num_unitaries=400), 2),
    ],
    ids=str,
)
def test_values_and_gradients(protocol, order, misread):
    rho, change, wanted = random_state(2, seed=3), traceless(2), moment_for(OP, 2)
    found = mean_under_noise(
        protocol, wanted, replace(wanted, order=order), rho, change, misread=misread
    )
    assert found == expected(qml.matrix(OP, wire_order=[0, 1]), rho, change, order)


@pytest.mark.parametrize("misread", [False, True])
@pytest.mark.parametrize("protocol", [ORM(ensemble="mub"), BRM(num_unitaries=100)], ids=str)
def test_behind_a_routed_encoder(protocol, misread):
    words, op = [qml.Z(0) @ qml.Z(2), qml.X(0) @ qml.Y(1) @ qml.X(2)], qml.Y(1) + 0.3 * qml.I(0)
    first, second = (qml.matrix(word, wire_order=range(3)) for word in words)
    inside = (np.eye(8) - first) @ (np.eye(8) + second) / 4
    rho, change = random_state(3, seed=3), traceless(3)
    wanted = moment_for(op, 3, sector=Sector(words, [-1, 1]))
    found = mean_under_noise(protocol, wanted, wanted, rho, change, misread=misread)
    matrix = qml.matrix(op, wire_order=range(3))
    assert found == expected(matrix, inside @ rho @ inside, inside @ change @ inside)


def test_a_subsystem():
    op, rho, change = qml.Y(1) @ qml.X(2), random_state(3, seed=3), traceless(3)
    measured = moment_for(op, 3)
    wanted = replace(measured, system=(1, 2))
    found = mean_under_noise(ORM(ensemble="local"), measured, wanted, rho, change, misread=True)
    assert found == expected(
        qml.matrix(op), *(qml.math.reduce_dm(m, [1, 2]) for m in (rho, change))
    )


def test_four_twirls_keep_the_unitary_and_cancel_a_coherent_error():
    gates = [Gate("CNOT", (1, 0)), Gate("H", (1,)), Gate("CZ", (1, 2)), Gate("SX", (2,))]
    rho, angle = random_state(3, seed=2), 1e-3

    def state(suffix, angle):
        unitary = np.eye(8)
        for gate in suffix:
            unitary = matrix_on(gate, range(3)) @ unitary
            if gate.wires[1:]:
                unitary = qml.matrix(qml.IsingZZ(angle, gate.wires), range(3)) @ unitary
        return unitary @ rho @ unitary.conj().T

    for seed in range(5):
        suffixes = twirled(gates, TWIRLS, np.random.default_rng(seed))
        assert all(np.allclose(state(each, 0), state(gates, 0), atol=1e-14) for each in suffixes)
        mean = np.mean([state(each, angle) for each in suffixes], axis=0)
        assert abs(mean - state(gates, 0)).max() < angle**2
    assert abs(state(gates, angle) - state(gates, 0)).max() > 20 * angle**2
