"""Gradients on a budget: unbiased, within their limits, and as planned."""

import itertools
import math

import numpy as np
import pennylane as qml
import pytest
import torch
from circuits import ANGLES, HAMILTONIAN, derivative, gradient, randomized, reference
from enumeration import histograms
from hypothesis import given
from hypothesis import strategies as st

import pl_orm
from pl_orm import BRM, ORM, Shadow, distilled_expval, nonlinear_expval, plan, purity
from pl_orm._core.sampling import systematic_sample
from pl_orm._hardware import Backend
from pl_orm._workflow import gradient_budget


def energy(order=2):
    return lambda: distilled_expval(HAMILTONIAN, order=order)


def spent(qnode, angles):
    """The circuits and shots of one gradient, by the device's own count."""
    value = qnode(angles)
    with qml.Tracker(qnode.device) as tracker:
        value.backward()
    return tracker.totals["executions"], tracker.totals["shots"]


@given(
    shots=st.none() | st.integers(2, 10**6),
    circuits=st.none() | st.integers(2, 200),
    protocol=st.sampled_from([Shadow(), ORM(), BRM(num_unitaries=20)]),
    shots_per_circuit=st.sampled_from([None, 700]),
)
def test_neither_limit_is_exceeded(shots, circuits, protocol, shots_per_circuit):
    limits = {"gradient_shots": shots, "gradient_circuits": circuits}
    qnode = randomized(
        energy(), 10_000, protocol=protocol, shots_per_circuit=shots_per_circuit, **limits
    )
    angles = torch.tensor(ANGLES, requires_grad=True)
    planned, cost = plan(qnode, verbose=False)(angles), spent(qnode, angles)
    assert cost[0] <= (circuits or math.inf)
    assert cost[1] == planned.gradient_shots <= (shots or math.inf)
    assert cost[0] == planned.gradient_circuits or shots_per_circuit


def test_the_cost_does_not_grow_with_the_parameters():
    def deep(angles):
        for index, angle in enumerate(angles):
            qml.CRY(angle, [index % 3, (index + 1) % 3])

    qnode = randomized(purity, circuit=deep, gradient_shots=1000, gradient_circuits=10)
    assert spent(qnode, torch.linspace(0, 1, 200, requires_grad=True)) == (10, 1000)


def test_a_budget_that_covers_everything_changes_nothing():
    ample = randomized(energy(), gradient_shots=10**9, gradient_circuits=10**6)
    assert (
        gradient("torch", ample, ANGLES) == gradient("torch", randomized(energy()), ANGLES)
    ).all()


class Choices:
    """Stands in for the generator of `systematic_sample`, to follow each branch in turn."""

    def __init__(self, points):
        self.points = iter(points)

    def permutation(self, values):
        return values

    def random(self):
        return next(self.points)


@pytest.mark.parametrize("circuits", [2, 6])
@pytest.mark.parametrize("protocol", [Shadow(ensemble="local"), ORM(ensemble="local")], ids=str)
def test_unbiased_by_enumeration(protocol, circuits, monkeypatch):
    """Over every outcome of the value's shots and every sample, with exact shifted means.

    A score's mean is linear in the shifted shots, so exact probabilities enumerate those too.
    """
    op = 0.8 * qml.Y(0) - 0.5 * qml.Z(0)

    def circuit(angles):
        qml.RY(angles[0], 0)
        qml.RX(angles[1] / 2, 0)
        qml.AmplitudeDamping(0.3, 0)

    def exact(tapes):
        return qml.execute([t.copy(shots=None) for t in tapes], qml.device("orm.mixed"), None)

    script = {}

    def run(self, tapes, **_):
        return script.pop("value", None) or [(np.arange(2, dtype="u8"), p) for p in exact(tapes)]

    def sample(chances, rng):
        """Follow the scripted branch, and note its chance and how many there are."""
        branches = every_sample(chances)
        step = len(script["sizes"])
        script["sizes"].append(len(branches))
        chance, drawn = branches[script["path"][step] if step < len(script["path"]) else 0]
        script["chance"] *= chance
        return drawn

    monkeypatch.setattr(Backend, "run", run)
    monkeypatch.setattr(gradient_budget, "systematic_sample", sample)
    shots = 6 if isinstance(protocol, Shadow) else 4
    qnode = randomized(
        lambda: nonlinear_expval(op),
        shots,
        circuit=circuit,
        protocol=protocol,
        gradient_circuits=circuits,
    )
    tapes = qml.workflow.construct_batch(qnode, level="user")(ANGLES[:2])[0]
    mean = np.zeros(2)
    for outcome in itertools.product(*(histograms(p, 2) for p in exact(tapes))):
        paths = [()]
        while paths:
            script.update(
                value=[h for _, h in outcome], path=(path := paths.pop()), sizes=[], chance=1
            )
            angles = torch.tensor(ANGLES[:2], requires_grad=True)
            qnode(angles).backward()
            mean += np.prod([c for c, _ in outcome]) * script["chance"] * angles.grad.numpy()
            for step, size in list(enumerate(script["sizes"]))[len(path) :]:
                paths += [(*path, *[0] * (step - len(path)), each) for each in range(1, size)]
    truth = derivative(lambda x: reference(op, x, [0], circuit=circuit), ANGLES[:2])
    assert mean == pytest.approx(truth, abs=1e-9)


def every_sample(chances):
    """The result of `systematic_sample` for each interval of its one uniform number."""
    cuts = np.unique(np.round([0, *np.cumsum(chances[chances < 1]) % 1, 1], 12))
    return [
        (high - low, systematic_sample(chances, Choices([(low + high) / 2])))
        for low, high in itertools.pairwise(cuts)
    ]


@pytest.mark.parametrize(
    ("protocol", "order"),
    [(ORM(), 2), (BRM(num_unitaries=300), 2), *((Shadow(), k) for k in (2, 3, math.inf))],
    ids=str,
)
def test_the_mean_of_sampled_gradients(protocol, order):
    qnode = randomized(
        energy(order), 10**5, protocol=protocol, gradient_shots=10**5, gradient_circuits=120
    )
    found = np.array([gradient("torch", qnode, ANGLES) for _ in range(30)])
    truth = derivative(lambda x: reference(HAMILTONIAN, x, distilled=True, order=order), ANGLES)
    stderr = found.std(axis=0, ddof=1) / np.sqrt(len(found))
    assert (np.abs(found.mean(axis=0) - truth) < 4 * stderr).all()
    assert stderr.max() < 0.045


def test_a_checkpoint_resumes_the_same_sample(tmp_path):
    def run():
        qnode = randomized(energy(), checkpoint=tmp_path, gradient_circuits=8)
        with qml.Tracker(qnode.device) as tracker:
            return gradient("torch", qnode, ANGLES).tolist(), tracker.totals.get("executions", 0)

    first, executions = run()
    assert executions == 9 + 8
    assert run() == (first, 0)


def test_refusals():
    with pytest.raises(ValueError, match="gradient_circuits must be a whole number of at least 2"):
        randomized(purity, gradient_circuits=1)
    qnode = randomized(lambda: (purity(), qml.expval(qml.Z(0))), gradient_shots=100)
    with qml.Tracker(qnode.device) as tracker, pytest.raises(ValueError, match="another QNode"):
        qnode(torch.tensor(ANGLES, requires_grad=True))
    assert not tracker.totals
    with pytest.raises(ValueError, match="not to a tape"):
        pl_orm.randomize(qml.tape.QuantumScript([qml.X(0)], [purity()], 100), gradient_shots=10)
