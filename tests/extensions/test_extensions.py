"""An ensemble, a protocol and a quantity are each one file and at most one table entry."""

import numpy as np
import pennylane as qml
import pytest
import torch
from circuits import (
    ANGLES,
    HAMILTONIAN,
    ansatz,
    assert_consistent,
    derivative,
    gradient,
    randomized,
    reference,
)
from extensions.cyclic_ensemble import Cyclic
from extensions.halves_protocol import Halves
from extensions.mutual_information import mutual_information

from pl_orm import BRM, ORM, Ensemble, Record, Shadow, distilled_expval, estimate, plan
from pl_orm._ensembles.ensemble import FAMILIES
from pl_orm._ensembles.family import Family
from pl_orm._estimators.products import distinct_power
from pl_orm._protocols.table import PROTOCOLS


def information(angles=ANGLES, order=2):
    whole, first, rest = (reference(None, angles, w, order=order) for w in ([0, 1, 2], [0], [1, 2]))
    return np.log(whole / (first * rest))


def assert_works(qnode, truth, precision):
    planned, result = plan(qnode, verbose=False)(), estimate(qnode)()
    assert_consistent(result, truth(ANGLES), precision=precision)
    assert (planned.num_shots, planned.num_circuits) == (result.num_shots, result.num_circuits)
    assert 1 / 4 < planned.predicted_error / result.stderr < 4
    slopes = derivative(truth, ANGLES)
    assert np.abs(slopes).max() > 6 * precision
    assert gradient("torch", qnode, ANGLES) == pytest.approx(slopes, abs=3 * precision)
    return result


@pytest.mark.parametrize("kind", ["ensemble", "protocol"])
def test_a_new_ensemble_and_a_new_protocol(kind, monkeypatch, tmp_path):
    monkeypatch.setitem(FAMILIES, "cyclic", lambda: Cyclic(block_size=1))
    monkeypatch.setitem(PROTOCOLS, "halves", Halves)
    protocol = Shadow(ensemble="cyclic") if kind == "ensemble" else Halves(num_unitaries=2000)
    qnode = randomized(lambda: distilled_expval(HAMILTONIAN), protocol=protocol)
    result = assert_works(qnode, lambda x: reference(HAMILTONIAN, x, distilled=True), 0.025)
    result.record.save(tmp_path / "record.npz")
    loaded = Record.load(tmp_path / "record.npz")
    assert type(loaded.protocol) is type(protocol)
    assert loaded.distilled_expval(HAMILTONIAN).value == pytest.approx(result.value)


@pytest.mark.parametrize("protocol", ["auto", ORM(ensemble="local"), BRM()], ids=str)
def test_a_new_quantity(protocol):
    assert_works(randomized(mutual_information, 10**6, protocol=protocol), information, 0.03)


def test_a_quantity_sees_the_users_order_of_wires():
    def measure():
        return mutual_information([2, 0, 1])

    whole, first, rest = (reference(None, wires=w) for w in ([0, 1, 2], [2], [0, 1]))
    truth = np.log(whole / (first * rest))
    assert abs(truth - information()) > 0.1
    assert randomized(measure, None)() == pytest.approx(truth)
    assert_consistent(estimate(randomized(measure))(), truth, precision=0.02)


def test_a_new_quantity_in_exact_mode():
    qnode = qml.QNode(lambda x: (ansatz(x), mutual_information())[1], qml.device("default.mixed"))
    assert qnode(torch.tensor(ANGLES)).item() == pytest.approx(information())
    assert gradient("torch", qnode, ANGLES) == pytest.approx(derivative(information, ANGLES))


@pytest.mark.parametrize(
    ("protocol", "order"),
    [
        (Shadow(ensemble="local"), 2),
        (Shadow(ensemble="local"), 3),
        (ORM(ensemble="local"), 2),
        (Shadow(ensemble="local", num_repetitions=5), 2),
        (Shadow(ensemble=Ensemble("local", haar=True), num_unitaries=60), 2),
        (ORM(ensemble=Ensemble("local", haar=True), num_unitaries=60), 2),
    ],
    ids=str,
)
def test_moments_of_one_batch_keep_their_covariance(protocol, order):
    """On a product state the noise of the whole purity is mostly that of its parts."""

    def product(_):
        for wire in range(2):
            qml.Rot(0.4, 0.9 + wire, 0.3, wire)
            qml.DepolarizingChannel(0.3, wire)

    qnode = randomized(
        lambda: mutual_information(order=order), 30_000, circuit=product, protocol=protocol
    )
    results = [estimate(qnode)() for _ in range(100)]
    spread = np.std([each.value for each in results])
    assert 0.75 < np.sqrt(np.mean([each.stderr**2 for each in results])) / spread < 1.33
    parts = [results[0].record.purity(wires, order=order) for wires in ([0, 1], [0], [1])]
    assert np.linalg.norm([each.stderr / each.value for each in parts]) > 1.5 * spread


def test_nothing_falls_through_to_a_default():
    with pytest.raises(ValueError, match="Unknown protocol Halves"):
        randomized(mutual_information, protocol=Halves())
    with pytest.raises(ValueError, match="Unknown ensemble 'cyclic'"):
        Shadow(ensemble="cyclic")
    assert "design_order" in Family.__abstractmethods__
    with pytest.raises(ValueError, match="Order 4 needs as many replicas"):
        distinct_power(np.zeros((3, 2, 2)), 4)
