"""Systems that are not nested share one local design."""

import json
from functools import cache
from itertools import combinations, pairwise

import numpy as np
import pennylane as qml
import pytest
from circuits import ANGLES, assert_consistent, derivative, gradient, randomized, reference

from pl_orm import BRM, ORM, Ensemble, Record, Shadow, distilled_expval, estimate, plan, purity
from pl_orm._core.archive import read_arrays, write_archive

PAIRS = list(pairwise(range(16)))


def chain(_):
    for wire in range(16):
        qml.Rot(0.1 * wire, 0.3 + 0.2 * wire, 0.5, wire)
    for pair in PAIRS:
        qml.CRX(1.1, pair)


@cache
def purities(pairs):
    state = qml.QNode(lambda: (chain(None), qml.state())[1], qml.device("default.qubit"))()
    factors = [np.moveaxis(state.reshape((2,) * 16), pair, (0, 1)).reshape(4, -1) for pair in pairs]
    return [np.linalg.norm(factor @ factor.conj().T) ** 2 for factor in factors]


def pair_purities(pairs, shots=90_000, **options):
    def measure():
        return [purity(pair) for pair in pairs]

    return randomized(measure, shots, circuit=chain, device="default.qubit", **options)


@pytest.mark.parametrize("protocol", ["auto", Shadow(), ORM(), Shadow(ensemble="local")], ids=str)
def test_fifteen_pair_purities_share_nine_circuits(protocol):
    qnode = pair_purities(PAIRS, protocol=protocol)
    planned, results = plan(qnode, verbose=False)(), estimate(qnode)()
    assert planned.num_circuits == results[0].num_circuits == 9
    for result, truth in zip(results, purities(tuple(PAIRS)), strict=True):
        assert_consistent(result, truth, precision=0.008)  # √15 times less than apart
    alone = plan(pair_purities(PAIRS[:1], protocol=planned.protocol), verbose=False)()
    assert planned.predicted_error[0] == pytest.approx(alone.predicted_error)


def test_the_design_is_stored_and_serves_only_wires_with_settings_of_their_own(tmp_path):
    result = estimate(pair_purities(PAIRS, readout="calibrate"))()[4]
    result.record.save(tmp_path / "record.npz")
    record = Record.load(tmp_path / "record.npz")
    assert record.purity([4, 5]).value == result.value
    assert_consistent(record.purity([2, 7]), purities(((2, 7),))[0], precision=0.008)
    with pytest.raises(ValueError, match="settings of its own"):
        record.purity([2, 4])


def test_every_pair_shares_random_settings():
    pairs = tuple(combinations(range(0, 16, 2), 2))
    protocol = Shadow(ensemble=Ensemble("local", haar=True), num_unitaries=100)
    results = estimate(pair_purities(pairs, protocol=protocol))()
    assert results[0].num_circuits == 100
    for result, truth in zip(results, purities(pairs), strict=True):
        assert_consistent(result, truth, precision=0.2)


def two_systems():
    return distilled_expval(qml.Y(0) @ qml.Z(1), [0, 1]), purity([1, 2])


@pytest.mark.parametrize(
    ("protocol", "circuits"),
    [(Shadow(ensemble="local"), 9), (Shadow(ensemble="mub"), 10), (BRM(num_unitaries=400), 30)],
    ids=str,
)
def test_gradients_on_two_systems(protocol, circuits):
    def truth(angles):
        first = reference(qml.Y(0) @ qml.Z(1), angles, [0, 1], distilled=True)
        return np.array([first, reference(None, angles, [1, 2])])

    qnode = randomized(two_systems, 10**7, protocol=protocol)
    assert plan(qnode, verbose=False)().num_circuits == circuits
    found = gradient("jax", qnode, ANGLES)
    assert found == pytest.approx(derivative(truth, ANGLES), abs=0.1 if circuits > 10 else 0.005)


def test_a_checkpoint_of_the_first_release_keeps_its_separate_designs(tmp_path):
    def run():
        qnode = randomized(two_systems, protocol=Shadow(ensemble="local"), checkpoint=tmp_path)
        with qml.Tracker(qnode.device) as tracker:
            return qnode(), tracker.totals.get("executions", 0)

    assert run()[1] == 9
    (state,) = tmp_path.glob("*/state.npz")
    arrays = read_arrays(state)
    arrays["state"] = json.dumps({"entropy": json.loads(arrays["state"].item())["entropy"]})
    write_archive(state, arrays, format_name="pl_orm.evaluation", version=1)
    values, executions = run()
    assert executions == 18
    assert run() == (values, 0)


def test_sharing_never_adds_circuits():
    pairs = tuple(combinations(range(8), 2))
    assert plan(pair_purities(pairs), verbose=False)().num_circuits == 28 * 5
