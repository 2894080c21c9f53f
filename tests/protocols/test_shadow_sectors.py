"""Shadow at whole orders, with and without a sector, and the weight of a sector."""

import itertools
import math
from contextlib import suppress
from dataclasses import replace
from functools import reduce

import numpy as np
import pennylane as qml
import pytest
import stim
import torch
from dense import moment, pauli, random_hermitian, random_state
from enumeration import design_for, distributions, moment_for, value_and_gradient

import pl_orm
from pl_orm import Readout, Record, Sector, Shadow
from pl_orm._core.counts import Counts
from pl_orm._core.quantity import Request
from pl_orm._data.batch import Measured
from pl_orm._data.correction import Correction
from pl_orm._estimators import products
from pl_orm._protocols.analysis import Repetition
from pl_orm._protocols.limits import Limits
from pl_orm._protocols.shadow.sector_bases import sector_bases
from pl_orm._protocols.shadow.sector_weight import sector_weight
from pl_orm._records.dataset import Dataset

OP = 0.3 * qml.I(0) + 0.8 * qml.Y(0) @ qml.X(1) - 0.5 * qml.Z(1)
NUMBER = Sector(qml.qchem.particle_number(2), 1), np.diag([0, 1, 1, 0])
WORD = Sector(qml.X(0) @ qml.Y(1), -1), (np.eye(4) - pauli("XY")) / 2
BELL = (
    Sector([qml.X(0) @ qml.X(1) @ qml.X(2), qml.Z(0) @ qml.Y(1)], [1, -1]),
    (np.eye(8) + pauli("XXX")) @ (np.eye(8) - pauli("ZYI")) / 4,
)
CONFUSION = np.array(
    [[[0.97, 0.08], [0.03, 0.92]], [[0.9, 0.02], [0.1, 0.98]], [[1, 0.2], [0, 0.8]]]
)


def truth(rho, change, projector, order):
    """Tr(O (ΠρΠ)ᵏ) and its derivative."""
    matrix = qml.matrix(OP, wire_order=range(2))
    rho, change = projector @ rho @ projector, projector @ change @ projector
    factors = ([matrix, *[rho] * at, change, *[rho] * (order - 1 - at)] for at in range(order))
    return moment(matrix, rho, order), sum(np.trace(reduce(np.matmul, f)).real for f in factors)


def state_and_change():
    change = random_hermitian(2, seed=4)
    return random_state(2, seed=3), change - np.trace(change) * np.eye(4) / 4


def sampled(design, rho, rng, readout=None):
    everything, counts = np.arange(len(rho), dtype=np.uint64), []
    for batch in design.batches:
        rows = distributions(batch, rho, readout and readout.matrices).clip(0)
        drawn = rng.multinomial(batch.shots, rows / rows.sum(axis=1, keepdims=True))
        histograms = [(everything[row > 0], row[row > 0]) for row in drawn]
        counts.append(Counts.from_histograms(histograms, len(design.wires)))
    return Dataset((design,), (tuple(counts),), int(rng.integers(2**32)), readout)


@pytest.mark.parametrize("order", [3, 4, 5, 6])
def test_products_of_distinct_replicas(order, monkeypatch):
    monkeypatch.setattr(products, "_CHUNK_ENTRIES", 200)
    replicas = np.array([random_hermitian(2, seed) for seed in range(7)])
    matrix, change = random_hermitian(2, 8), random_hermitian(2, 9)
    chosen = replicas[np.array(list(itertools.permutations(range(7), order))).T]
    assert np.allclose(products.distinct_power(replicas, order), reduce(np.matmul, chosen).mean(0))
    others = replicas[np.array(list(itertools.permutations([0, 1, 3, 4, 5, 6], order - 1))).T]
    slope = sum(
        np.trace(reduce(np.matmul, [matrix, *others[:at], change, *others[at:]]).mean(axis=0))
        for at in range(order)
    )
    found = products.slopes_without_each(replicas, matrix, order)[2]
    assert np.trace(found @ change) == pytest.approx(slope)


@pytest.mark.parametrize("order", [4, 5, 6])
def test_value_slope_and_variance_over_every_draw_of_two_valued_replicas(order):
    rho, change = state_and_change()
    matrix, count = qml.matrix(OP, wire_order=range(2)), 2 * order
    noise, rows = random_hermitian(2, 1) / 3, []
    for ups in range(count + 1):
        replicas = rho + np.where(np.arange(count) < ups, 1, -1)[:, None, None] * noise
        value = np.trace(matrix @ products.distinct_power(replicas, order)).real
        slope = np.trace(products.distinct_slope(replicas, matrix, order) @ change).real
        variance = products.hoeffding_components(replicas, matrix, order).sum()
        rows.append(math.comb(count, ups) / 2**count * np.array([value, slope, value**2, variance]))
    value, slope, square, variance = np.sum(rows, axis=0)
    assert (value, slope) == pytest.approx(truth(rho, change, np.eye(4), order), abs=1e-10)
    assert variance == pytest.approx(square - value**2, rel=1e-8)


@pytest.mark.parametrize(
    ("case", "draws", "population", "shots"),
    [(WORD, itertools.combinations(range(5), 2), 5, 2), (NUMBER, np.ndindex(5, 5), None, 1)],
    ids=["part of a design", "independent"],
)
def test_order_two_in_a_sector_with_every_draw_of_two_settings(
    case, draws, population, shots, monkeypatch
):
    """Two shots are dealt in one of two ways, so both are averaged."""
    wanted, (rho, change) = moment_for(OP, 2, sector=case[0]), state_and_change()
    design, found = design_for(Shadow(ensemble="mub"), wanted), []
    for draw, turn in itertools.product(draws, range(shots)):

        def deal(data, num_parts, rng, turn=turn):
            entries = np.repeat(np.arange(len(data.counts)), data.counts).reshape(2, 2)
            entries[0] = np.roll(entries[0], turn)
            return np.array([np.bincount(each, minlength=len(data.counts)) for each in entries.T])

        monkeypatch.setattr(Counts, "deal", deal)
        settings = replace(design.batches[0].settings.take(np.array(draw)), population=population)
        drawn = replace(design, batches=(replace(design.batches[0], settings=settings),))
        readout = Readout(CONFUSION[:2])
        found.append(value_and_gradient(drawn, wanted, rho, change, shots, readout=readout))
    assert np.mean(found, axis=0) == pytest.approx(truth(rho, change, case[1], 2), abs=1e-10)


def test_settings_of_a_design_are_grouped_at_random():
    """They are listed in order, and 48 groups by position would pair only some kinds of them."""
    wanted = moment_for(None, 4, sector=NUMBER[0])
    design = design_for(Shadow(ensemble="local", num_unitaries=70), wanted, 1000)
    first = sampled(design, random_state(4, 0), np.random.default_rng(0))
    shares = [
        replace(first, seed=seed).analyses(wanted, None)[0][0].shadow.shares for seed in (0, 1)
    ]
    assert not np.array_equal(*shares)


def noisy(angle):
    qml.RY(angle, 0)
    qml.Rot(0.4, 2.1, 0.3, 1)
    qml.CNOT([0, 1])
    qml.Rot(0.2, 0.7, 1.1, 2)
    qml.CRX(0.5, [1, 2])
    qml.AmplitudeDamping(0.15, 0)


def qnode_of(measure, shots, circuit=noisy, **options):
    @pl_orm.randomize(seed=1, **options)
    @qml.qnode(qml.device("orm.mixed", seed=2), shots=shots)
    def qnode(angle):
        circuit(angle)
        return measure()

    return qnode


def density(angle, wires):
    tape = qml.tape.QuantumScript(qml.tape.make_qscript(noisy)(angle), [qml.density_matrix(wires)])
    return qml.execute([tape], qml.device("default.mixed", wires=3))[0]


@pytest.mark.parametrize(
    ("order", "case", "protocol"),
    [
        (2, WORD, Shadow(ensemble="local", num_unitaries=8)),
        (3, NUMBER, Shadow(ensemble="mub")),
        (4, (None, np.eye(4)), Shadow(ensemble="mub")),
        (5, NUMBER, Shadow(ensemble="clifford", num_unitaries=1000)),
        (6, NUMBER, Shadow(ensemble="local")),
    ],
)
def test_a_qnode_and_its_gradient(order, case, protocol):
    def measure():
        return pl_orm.nonlinear_expval(OP, [0, 1], order=order, sector=case[0])

    angle = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
    found = pl_orm.estimate(qnode_of(measure, 400_000, protocol=protocol))(angle)
    change = (density(0.8 + 1e-5, [0, 1]) - density(0.8 - 1e-5, [0, 1])) / 2e-5
    value, slope = truth(density(0.8, [0, 1]), change, case[1], order)
    assert abs(found.value - value) < 4 * found.stderr < (0.5 if protocol.num_unitaries else 0.02)
    if not protocol.num_unitaries:
        assert torch.autograd.grad(found.tensor, angle)[0] == pytest.approx(slope, abs=0.01)


@pytest.mark.parametrize(("order", "count"), [(2, 7), (4, None)])
def test_error_bars_in_a_sector(order, count):
    rng, rho = np.random.default_rng(0), state_and_change()[0]
    wanted, protocol = moment_for(OP, 2, order=order, sector=WORD[0]), Shadow(ensemble="local")
    design, answers = design_for(protocol, wanted, 900), []
    (whole,) = design.batches
    for _ in range(600 // order**2):
        rows = np.sort(rng.permutation(9)[:count])
        batch = replace(whole, settings=whole.settings.take(rows), shots=whole.shots[rows])
        answers.append(
            sampled(replace(design, batches=(batch,)), rho, rng).answer(Request((wanted,)))
        )
    errors = np.array([each.value for each in answers]) - truth(rho, rho, WORD[1], order)[0]
    assert abs(errors.mean()) < 4 * errors.std() / math.sqrt(len(errors))
    assert (
        0.75 < np.sqrt(np.mean([each.variance(rng).value for each in answers])) / errors.std() < 1.3
    )


def test_subsystems_of_global_settings_and_imported_rows():
    rho, projector = density(0.8, [0, 1]), NUMBER[1]
    whole = qnode_of(lambda: pl_orm.purity(), 200_000, protocol=Shadow(ensemble="mub"))

    @qml.qnode(qml.device("default.mixed", wires=3, seed=1), shots=3000)
    def shadow():
        noisy(0.8)
        return qml.classical_shadow(range(3), seed=1)

    records = pl_orm.estimate(whole)(0.8).record, Record.from_classical_shadow(shadow())
    for (record, most), order in itertools.product(zip(records, (0.01, 0.08), strict=True), (2, 4)):
        found = record.nonlinear_expval(OP, [0, 1], order=order, sector=NUMBER[0])
        assert abs(found.value - truth(rho, rho, projector, order)[0]) < 4 * found.stderr
        assert found.stderr < most
        assert found.sector_weight == pytest.approx(np.trace(projector @ rho).real, abs=most)


def test_orders_beyond_the_highest_are_refused_before_any_shot():
    qnode = qnode_of(lambda: pl_orm.distilled_expval(OP, order=7), 1000)
    with qml.Tracker(qnode.device) as tracker, pytest.raises(ValueError, match=r"6.*math\.inf"):
        qnode(0.8)
    assert not tracker.totals


def test_the_predicted_error_knows_the_dimension_of_the_sector():
    def predicted(sector):
        def measure():
            return pl_orm.distilled_expval(qml.Z(0), range(6), sector=sector)

        qnode = qnode_of(measure, 1000, lambda _: qml.X(0), protocol=Shadow(ensemble="mub"))
        return pl_orm.plan(qnode)(0.0).predicted_error

    assert predicted(Sector(qml.qchem.particle_number(6), 1)) < predicted(None) / 4


@pytest.mark.parametrize("seed", range(12))
def test_the_fixed_basis_holds_the_symmetries(seed):
    rng, circuit = np.random.default_rng(seed), stim.Circuit("I 0 1 2 3")
    for _ in range(40):
        circuit.append(str(rng.choice(["H", "S", "CX"])), rng.permutation(4)[:2].tolist())
    words = circuit.to_tableau().to_stabilizers()[: 1 + seed % 4]
    words = [str(word)[1:].replace("_", "I") for word in words]
    sector = Sector([qml.pauli.string_to_pauli_word(word) for word in words], [1] * len(words))
    settings = sector_bases([moment_for(None, 4, sector=sector)], (0, 1, 2, 3), Limits())
    for word in words:
        assert np.allclose(np.abs(settings.diagonals(pauli(word) + 0j)), 1)


@pytest.mark.parametrize("count", [20, None], ids=["fixed basis", "complete design"])
@pytest.mark.parametrize("order", [2, math.inf])
def test_the_weight_with_readout_errors(order, count):
    rng, (sector, projector) = np.random.default_rng(0), BELL
    rho = random_state(3, 1)
    inside = projector @ rho @ projector
    rho = 0.6 * inside / np.trace(inside) + 0.4 * rho
    wanted = moment_for(OP, 3, order=order, sector=sector, normalised=True)
    design = design_for(Shadow(ensemble="local", num_unitaries=count), wanted, 200_000)
    assert len(design.batches) == (2 if count else 1)
    data = sampled(design, rho, rng, Readout(CONFUSION))
    weight, stderr = data.analyses(wanted, None)[0][0].sector_weight()
    assert abs(weight - np.trace(projector @ rho).real) < 4 * stderr < 0.05


def test_the_weight_on_twenty_wires():
    sector = Sector(qml.qchem.particle_number(20), 2)
    wanted = moment_for(OP, 20, order=math.inf, sector=sector, normalised=True)
    fixed = design_for(Shadow(ensemble="clifford"), wanted).batches[1]
    counts = Counts.from_histograms([(np.array([3, 7], np.uint64), np.array([700, 300]))], 20)
    measured = Measured(fixed, counts, Correction(), (0, 1))
    repetition = Repetition(wanted.system, range(20), [measured] * 2, {}, 0, sector)
    found = sector_weight(measured, wanted.system, repetition)
    assert found == pytest.approx((0.7, math.sqrt(0.21 / 1000)), rel=0.01)


def test_the_fixed_circuit_is_inside_the_budget_and_outside_the_gradient(tmp_path):
    def measure():
        return pl_orm.distilled_expval(OP, sector=NUMBER[0])

    qnode = qnode_of(measure, 50_000, protocol=Shadow(ensemble="haar"), max_circuits=32)
    angle = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
    planned, found = pl_orm.plan(qnode)(angle), pl_orm.estimate(qnode)(angle)
    assert (found.num_circuits, found.num_shots) == (32, 50_000)
    assert (planned.gradient_circuits, planned.gradient_shots) == (2 * 31, 2 * 49_000)
    with qml.Tracker(qnode.device) as tracker:
        found.tensor.backward()
    assert tracker.totals["shots"] == 2 * 49_000
    expected = np.trace(NUMBER[1] @ density(0.8, [0, 1])).real
    assert found.sector_weight == pytest.approx(expected, abs=0.05)
    found.record.save(tmp_path / "record.npz")
    loaded = Record.load(tmp_path / "record.npz")
    assert loaded.distilled_expval(OP, sector=NUMBER[0]).sector_weight == found.sector_weight
    purity, rho = loaded.purity(protocol=pl_orm.ORM()), density(0.8, [0, 1, 2])
    assert abs(purity.value - np.vdot(rho, rho).real) < 4 * purity.stderr < 0.6
    other = loaded.nonlinear_expval(OP, sector=WORD[0])
    assert math.isnan(other.sector_weight)


def test_the_fixed_circuit_is_exported_with_repeated_settings(tmp_path):
    def measure():
        return pl_orm.nonlinear_expval(OP, [0, 1], sector=NUMBER[0]), pl_orm.purity([1, 2])

    qnode = qnode_of(
        measure, 5000, lambda _: None, protocol=Shadow(ensemble="local", num_unitaries=6)
    )
    planned = pl_orm.plan(qnode)(0.0)
    planned.export(tmp_path / "out")
    counts = {each.name: {"010": 4000, "110": 1000} for each in (tmp_path / "out").glob("*.qasm")}
    record = Record.from_counts(tmp_path / "out", counts, bit_order="first_wire_left")
    (design,) = record._data.designs
    assert design.tiling
    found = record.nonlinear_expval(OP, [0, 1], sector=NUMBER[0])
    assert found.sector_weight == pytest.approx(0.8, abs=0.1)


def test_the_fixed_circuit_beside_calibrations_and_later_noise():
    def measure():
        return pl_orm.nonlinear_expval(OP, sector=NUMBER[0])

    protocol = Shadow(ensemble="haar", num_unitaries=30)
    qnode = qnode_of(
        measure, 100_000, protocol=protocol, readout="calibrate", gate_noise="calibrate"
    )
    qnode = qml.noise.insert(qnode, qml.PhaseDamping, 0.01, position="end")
    angle = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
    assert pl_orm.plan(qnode)(angle).gradient_circuits == 2 * 30
    expected = np.trace(NUMBER[1] @ density(0.8, [0, 1])).real
    assert pl_orm.estimate(qnode)(0.8).sector_weight == pytest.approx(expected, abs=0.04)


def test_the_fixed_circuit_respects_a_limit_on_gates():
    def gates(**options):
        protocol = Shadow(ensemble="local", num_unitaries=10)
        qnode = qnode_of(lambda: pl_orm.purity(sector=BELL[0]), 1000, protocol=protocol, **options)
        planned = pl_orm.plan(qnode)(0.8)
        return planned.num_circuits, planned.max_entangling_gates

    assert gates() == (11, 2)
    assert gates(max_entangling_gates=0) == gates(max_circuits=10) == (10, 0)


@pytest.mark.parametrize("order", [2, 4, math.inf])
def test_a_wrong_sector_is_named_even_before_an_error(order, recwarn):
    def measure():
        sector = Sector(qml.qchem.particle_number(6), 3)
        return pl_orm.distilled_expval(qml.Z(0), range(6), order=order, sector=sector)

    protocol = Shadow(ensemble="clifford", num_unitaries=24)
    with suppress(pl_orm.PurityError):
        qnode_of(measure, 5000, lambda _: qml.X(0), protocol=protocol)(0.0)
    assert "holds only 0.0%" in str(recwarn.pop(pl_orm.AccuracyWarning).message)
