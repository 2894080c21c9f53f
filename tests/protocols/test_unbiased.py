"""Each estimator and its gradient, averaged over every outcome, against dense algebra."""

import itertools
from dataclasses import replace

import numpy as np
import pennylane as qml
import pytest
import torch
from dense import moment, random_hermitian, random_state
from enumeration import design_for, histograms, moment_for, value_and_gradient

import pl_orm
from pl_orm import BRM, ORM, Ensemble, Readout, Shadow
from pl_orm._data.gate_noise import GateNoise
from pl_orm._estimators.products import distinct_power, distinct_slope

CONFUSION = np.array(
    [[[0.97, 0.08], [0.03, 0.92]], [[0.9, 0.02], [0.1, 0.98]], [[1, 0.2], [0, 0.8]]]
)
OBSERVABLES = {
    1: 0.3 * qml.I(0) + 0.8 * qml.Y(0) - 0.5 * qml.Z(0),
    2: 0.3 * qml.I(0) + 0.8 * qml.Y(0) @ qml.X(1) - 0.5 * qml.Z(1),
    3: qml.X(0) @ qml.Z(1) @ qml.Y(2) + 0.4 * qml.Y(1),
}


def truth(op, num_wires, order=2):
    rho, change = random_state(num_wires, seed=3), random_hermitian(num_wires, seed=4)
    change -= np.trace(change) * np.eye(len(rho)) / len(rho)
    matrix = qml.matrix(op, wire_order=range(num_wires))
    slope = (moment(matrix, rho + 1e-3 * change) - moment(matrix, rho - 1e-3 * change)) / 2e-3
    if order == 1:
        return rho, change, [np.trace(matrix @ rho).real, np.trace(matrix @ change).real]
    return rho, change, [moment(matrix, rho), slope]


def take(settings, indices, **changes):
    indices = list(indices)
    return replace(
        settings, hadamards=settings.hadamards[indices], graphs=settings.graphs[indices], **changes
    )


def with_settings(design, settings):
    return replace(
        design, batches=(replace(design.batches[0], settings=settings), *design.batches[1:])
    )


def all_bases(design):
    """Replace thousands of random draws by one of each, which averages the ensemble exactly."""
    batches = []
    for batch in design.batches:
        settings = batch.settings
        rows = np.hstack([settings.hadamards, settings.graphs.reshape(len(settings), -1)])
        firsts = np.unique(rows, axis=0, return_index=True)[1]
        batches.append(replace(batch, settings=take(settings, firsts)))
    return replace(design, batches=tuple(batches))


def with_noise(design, kind):
    """A design with made-up gate counts, and the known noise that its estimator must undo."""
    noise = {}
    if "readout" in kind:
        noise["readout"] = Readout(CONFUSION[: len(design.wires)])
    if "gates" in kind:
        noise["gate_noise"] = GateNoise(0.1, 0.0)
        batches = [
            replace(b, entangling=1 + np.arange(len(b.settings)) % 3) for b in design.batches
        ]
        design = replace(design, batches=tuple(batches))
    return design, noise


NOISES = ["none", "readout", "readout and gates"]


@pytest.mark.parametrize(
    ("num_wires", "shots", "protocol", "kind"),
    [
        *((2, 4, ORM(ensemble=name), "none") for name in ("mub", "local")),
        *((2, 2, ORM(ensemble=name), kind) for name in ("mub", "local") for kind in NOISES[1:]),
        (1, 3, ORM(ensemble="clifford", num_unitaries=200), "readout"),
        (3, 2, ORM(ensemble="mub"), "readout"),
        (3, 2, ORM(ensemble="local"), "none"),
        (3, 2, ORM(ensemble="mub", blocks="controlled"), "none"),
        (2, 2, ORM(ensemble="clifford", num_unitaries=400), "none"),
        (3, 2, ORM(ensemble="shallow", num_unitaries=400), "none"),
        (2, 4, BRM(num_unitaries=400), "none"),
        *((2, 2, BRM(num_unitaries=400), kind) for kind in NOISES[1:]),
    ],
    ids=str,
)
def test_pairs_within_a_setting(num_wires, shots, protocol, kind):
    op = OBSERVABLES[num_wires]
    wanted = moment_for(op, num_wires)
    design = design_for(protocol, wanted)
    design, noise = with_noise(all_bases(design) if protocol.num_unitaries else design, kind)
    rho, change, expected = truth(op, num_wires)
    found = value_and_gradient(design, wanted, rho, change, shots, **noise)
    assert found == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(
    ("num_wires", "shots", "ensemble", "kind"),
    [
        (1, 4, "local", "none"),
        (2, 2, "local", "readout"),
        *((2, 2, "mub", kind) for kind in NOISES),
    ],
)
def test_shadow_with_a_complete_design(num_wires, shots, ensemble, kind):
    op = OBSERVABLES[num_wires]
    wanted = moment_for(op, num_wires)
    design, noise = with_noise(design_for(Shadow(ensemble=ensemble), wanted), kind)
    rho, change, expected = truth(op, num_wires)
    found = value_and_gradient(design, wanted, rho, change, shots, pairs=True, **noise)
    assert found == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(
    ("draws", "population", "shots"),
    [
        (list(itertools.combinations(range(5), 2)), 5, 2),
        (list(itertools.product(range(5), repeat=2)), None, 1),
        (list(itertools.product(range(5), repeat=2)), None, 2),
    ],
    ids=["without replacement", "independent single shots", "independent"],
)
def test_shadow_with_every_draw_of_two_settings(draws, population, shots):
    wanted = moment_for(OBSERVABLES[2], 2)
    design = design_for(Shadow(ensemble="mub"), wanted)
    rho, change, expected = truth(OBSERVABLES[2], 2)
    designs = [
        with_settings(design, take(design.batches[0].settings, draw, population=population))
        for draw in draws
    ]
    found = [value_and_gradient(each, wanted, rho, change, shots, pairs=True) for each in designs]
    assert np.mean(found, axis=0) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("protocol", [ORM(ensemble="mub"), Shadow(ensemble="mub")], ids=str)
def test_the_ordinary_expectation_value(protocol):
    wanted = moment_for(OBSERVABLES[2], 2)
    design, noise = with_noise(design_for(protocol, wanted), "readout and gates")
    rho, change, expected = truth(OBSERVABLES[2], 2, order=1)
    found = value_and_gradient(design, replace(wanted, order=1), rho, change, 1, **noise)
    assert found == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("protocol", [ORM(ensemble="local"), Shadow(ensemble="local")], ids=str)
def test_a_subsystem_of_local_settings(protocol):
    design = design_for(protocol, moment_for(qml.Y(1) + 0.5 * qml.I(1), 2))
    wanted = replace(moment_for(qml.Y(1) + 0.5 * qml.I(1), 2), system=(1,))
    rho, change, _ = truth(qml.Y(1), 2)
    reduced, moved = (qml.math.reduce_dm(matrix, [1]) for matrix in (rho, change))
    matrix = qml.Y.compute_matrix() + 0.5 * np.eye(2)
    expected = [moment(matrix, reduced), 2 * np.trace(matrix @ reduced @ moved).real]
    pairs = isinstance(protocol, Shadow)
    found = value_and_gradient(design, wanted, rho, change, 2, pairs=pairs)
    assert found == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("order", [2, 3])
def test_products_of_distinct_replicas(order):
    replicas = np.array([random_hermitian(2, seed) for seed in range(5)])
    matrix, change = random_hermitian(2, 8), random_hermitian(2, 9)
    chosen = list(itertools.permutations(replicas, order))
    assert np.allclose(
        distinct_power(replicas, order), np.mean([np.linalg.multi_dot(c) for c in chosen], 0)
    )
    slopes = [
        np.trace(np.linalg.multi_dot([matrix, *others[:at], change, *others[at:]]))
        for others in itertools.permutations(replicas, order - 1)
        for at in range(order)
    ]
    assert np.trace(distinct_slope(replicas, matrix, order) @ change) == pytest.approx(
        order * np.mean(slopes)
    )


def test_third_order_with_every_draw_of_three_single_shots():
    op = OBSERVABLES[1]
    wanted = moment_for(op, 1, order=3)
    design = design_for(Shadow(ensemble="local"), wanted)
    rho, change, _ = truth(op, 1)
    matrix = qml.matrix(op)
    slope = (
        sum(
            np.trace(matrix @ a @ b @ c).real
            for a, b, c in itertools.permutations([rho, rho, change])
        )
        / 2
    )
    found = [
        value_and_gradient(with_settings(design, drawn), wanted, rho, change, 1)
        for draw in itertools.product(range(3), repeat=3)
        for drawn in [take(design.batches[0].settings, draw, population=None)]
    ]
    assert np.mean(found, axis=0) == pytest.approx([moment(matrix, rho, 3), slope], abs=1e-10)


@pytest.mark.parametrize("protocol", [Shadow(ensemble="local"), ORM(ensemble="local")], ids=str)
def test_torch_gradients_of_the_transform_at_four_shots(protocol):
    """Every outcome goes through the public postprocessing, for a gate and for a coefficient."""
    angle, weight = (torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (0.8, -0.6))
    operations = [qml.RY(angle, 0), qml.RZ(0.5, 0), qml.AmplitudeDamping(0.3, 0)]
    device = qml.device("default.mixed")
    measurement = pl_orm.nonlinear_expval(weight * qml.Y(0))
    shots = 12 if isinstance(protocol, Shadow) else 4
    tape = qml.tape.QuantumScript(operations, [measurement], shots=shots)
    tapes, finish = pl_orm.randomize(tape, protocol=protocol, seed=0)
    assert {each.shots.total_shots for each in tapes} == {4}
    exact = qml.execute([each.copy(shots=None) for each in tapes], device, "backprop")
    mean = np.zeros(3)
    for choice in itertools.product(*(histograms(p.tolist(), 4) for p in exact)):
        results = []
        for p, (_, (outcomes, counts)) in zip(exact, choice, strict=True):
            observed = torch.tensor(np.bincount(outcomes.astype(int), counts / 4, 2))
            results.append(p + (observed - p).detach())
        value = finish(results)
        slopes = torch.autograd.grad(value, [angle, weight], retain_graph=True)
        mean += np.prod([chance for chance, _ in choice]) * np.array([value.item(), *slopes])
    (expected,) = qml.execute([tape.copy(shots=None)], device, "backprop")
    slopes = torch.autograd.grad(expected, [angle, weight])
    assert mean == pytest.approx(np.array([expected.item(), *slopes]), abs=1e-10)


def test_enumeration_sees_a_wrong_ensemble():
    """The harness can fail: Pauli bases with the global kernel are biased."""
    wanted = moment_for(None, 2)
    design = design_for(ORM(ensemble=Ensemble("local")), wanted)
    design = with_settings(design, replace(design.batches[0].settings, block_sizes=(2,)))
    rho, change, _ = truth(OBSERVABLES[2], 2)
    found = value_and_gradient(design, wanted, rho, change, 2)
    assert abs(found[0] - moment(np.eye(4), rho)) > 0.01
