"""The statistics of shots, and what a seed guarantees."""

import numpy as np
import pennylane as qml
import pytest
from pennylane.tape import QuantumScript
from scipy.stats import chisquare

PREFIX = [
    *[qml.Rot(0.3 + wire, 1.1 * wire + 0.5, -0.4, wire) for wire in range(3)],
    qml.CNOT([0, 2]),
    qml.AmplitudeDamping(0.2, 2),
    qml.CRY(0.9, [2, 1]),
]


def run(measurements, shots, *, copies=1, name="orm.mixed", seed=3):
    tapes = [QuantumScript(PREFIX, measurements, shots=shots)] * copies
    return qml.execute(tapes, qml.device(name, wires=3, seed=seed))


@pytest.mark.parametrize("shots", [2, 50])
def test_equal_tapes_get_independent_multinomial_shots(shots):
    measurements = [qml.probs(wires=[2, 0, 1])]
    (exact,) = run(measurements, None, name="default.mixed")
    results = np.array(run(measurements, shots, copies=4000))
    counts = np.rint(results * shots)
    np.testing.assert_allclose(counts, results * shots, atol=1e-9)
    assert (counts.sum(axis=1) == shots).all()
    assert chisquare(counts.sum(axis=0), exact / exact.sum() * counts.sum()).pvalue > 1e-3
    covariance = np.diag(exact) - np.outer(exact, exact)
    np.testing.assert_allclose(np.cov(results.T) * shots, covariance, atol=0.02)


def test_few_shots_on_many_outcomes():
    operators = [qml.RY(1.2 + 0.1 * wire, wire) for wire in range(8)]
    tape = QuantumScript(operators, [qml.probs(wires=[3, "idle", 0, 1, 2, 4, 5, 6, 7])])
    (exact,) = qml.execute([tape], qml.device("default.qubit"))
    results = qml.execute([tape.copy(shots=300)] * 200, qml.device("orm.mixed", seed=1))
    counts = np.rint(300 * np.sum(results, axis=0))
    assert not counts[exact == 0].any()
    assert chisquare(counts[exact > 0], 60_000 * exact[exact > 0]).pvalue > 1e-3


def test_equal_states_in_different_groups_get_independent_shots():
    """Each phase makes a prefix of its own, but leaves the distribution as it is."""
    tapes = [
        QuantumScript([qml.H(0), qml.RZ(phase, 0)], [qml.probs(wires=0)], shots=100)
        for phase in np.linspace(0.1, 1, 200).repeat(4)
    ]
    results = np.array(qml.execute(tapes, qml.device("orm.mixed", seed=1)))[::4, 0]
    assert results.std() == pytest.approx(0.05, rel=0.2)


def test_each_tape_has_its_own_budget():
    budgets = [3, None, 10**6, 7]
    tapes = [QuantumScript(PREFIX, [qml.probs(wires=[1, 2])], shots=shots) for shots in budgets]
    few, exact, many, several = qml.execute(tapes, qml.device("orm.mixed", seed=1))
    np.testing.assert_allclose(exact, run([qml.probs(wires=[1, 2])], None, name="default.mixed")[0])
    assert 0 < np.abs(many - exact).max() < 0.002
    for counts in (3 * few, 7 * several):
        np.testing.assert_allclose(counts, np.rint(counts), atol=1e-12)


def test_commuting_terms_share_their_shots():
    """As on default.mixed: the variance has the covariances within a set, and none across sets."""
    first = 2 * qml.Z(0) @ qml.Y(1) + 1.5 * qml.Y(1) - qml.Z(0) @ qml.X(2)
    second = 0.5 * qml.X(0) @ qml.Z(1) @ qml.Z(2)
    observable = qml.sum(*first.operands, second, 3 * qml.I(0)).simplify()
    parts = [qml.Hermitian(qml.matrix(part, range(3)), range(3)) for part in (first, second)]
    ((mean, *variances),) = run(
        [qml.expval(observable), *map(qml.var, parts)], None, name="default.mixed"
    )
    values = np.array(run([qml.expval(observable)], 20, copies=1500))
    assert values.mean() == pytest.approx(mean, abs=4 * np.sqrt(sum(variances) / 20 / 1500))
    assert values.var() * 20 == pytest.approx(sum(variances), rel=0.12)


@pytest.mark.parametrize("shots", [20_000, (20_000, 30_000), (20_000, 20_000)])
@pytest.mark.parametrize(
    "measurements",
    [
        [qml.probs(wires=[2, 0])],
        [qml.expval(qml.X(0) + 0.5 * qml.Y(0) @ qml.Z(2))],
        [qml.expval(qml.I(1))],
        [qml.var(qml.Y(1)), qml.expval(qml.H(2)), qml.probs()],
    ],
)
def test_measurements_with_shots(measurements, shots):
    (exact,) = run(measurements, None, name="default.mixed")
    (result,) = run(measurements, shots)
    results = [result] if isinstance(shots, int) else result
    assert len(results) == np.size(shots)
    for each in results:
        pairs = zip(each, exact, strict=True) if len(measurements) > 1 else [(each, exact)]
        for sampled, value in pairs:
            np.testing.assert_allclose(sampled, value, atol=0.04, strict=True)


def test_samples_and_counts_come_from_the_same_shots():
    ((samples, counts),) = run([qml.sample(wires=[2, 0]), qml.counts(wires=[2, 0])], 10_000)
    (exact,) = run([qml.probs(wires=[2, 0])], None, name="default.mixed")
    tally = np.bincount(samples @ [2, 1])
    assert counts == {f"{outcome:02b}": count for outcome, count in enumerate(tally)}
    np.testing.assert_allclose(tally / 10_000, exact, atol=0.02)


def test_a_seed_fixes_the_stream_and_not_the_draw():
    tapes = [QuantumScript(PREFIX, [qml.probs()], shots=1000)]
    devices = [qml.device("orm.mixed", wires=3, seed=seed) for seed in (5, 5, 6)]
    first, same, other = ([qml.execute(tapes, device) for _ in range(2)] for device in devices)
    assert np.array_equal(first, same)
    assert not np.array_equal(first, other)
    assert not np.array_equal(*first)


def test_the_default_seed_comes_from_numpy(monkeypatch):
    def draw(seed):
        monkeypatch.setattr(np.random, "randint", np.random.RandomState(seed).randint)
        return run([qml.probs()], 1000, seed="global")

    assert np.array_equal(draw(1), draw(1))
    assert not np.array_equal(draw(1), draw(2))
