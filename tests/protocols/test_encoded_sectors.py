"""Sectors of ORM and BRM, which run behind an encoder, against dense algebra."""

import json
from dataclasses import replace
from functools import reduce
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
import torch
from dense import moment, random_hermitian, random_state
from enumeration import design_for, moment_for, value_and_gradient

import pl_orm
from pl_orm import BRM, ORM, Readout, Record, Sector, Shadow, StabilizerProjector
from pl_orm._core.observables import Observable
from pl_orm._data.gate_noise import GateNoise
from pl_orm._protocols.encoded import encoder_for
from pl_orm._protocols.limits import Limits
from pl_orm._protocols.tapering import Tapering

X, Y, Z = qml.X, qml.Y, qml.Z
CONFUSION = np.array(
    [[[0.97, 0.08], [0.03, 0.92]], [[0.9, 0.02], [0.1, 0.98]], [[1, 0.2], [0, 0.8]]]
)
ONE = Sector(Y(0) @ X(1) @ Z(2), -1)
TWO = Sector([Y(0) @ X(1) @ Z(2), X(0) @ Y(1)], [-1, 1])
FULL = Sector([Y(0) @ X(1) @ Z(2), X(0) @ Y(1), Z(2)], [-1, 1, 1])
# A constant, a symmetry, a term that leaves the sector, and two that are equal inside it.
WORDS = 0.3 * qml.I(0) + 0.2 * Y(0) @ X(1) @ Z(2) + X(0) + 0.7 * Z(2) - 0.4 * Y(0) @ X(1)
WORDS += 0.5 * X(0) @ X(2) - 0.6 * Y(1) @ Y(2)
VECTOR = np.linalg.eigh(random_hermitian(3, seed=8))[1][:, 0]
OTHERS = [
    qml.Hermitian(random_hermitian(2, seed=5), [2, 0]),
    qml.Hermitian(random_hermitian(1, seed=6), [1]),
    qml.Projector(VECTOR, [1, 2, 0]),
    StabilizerProjector(["XX", "-ZZ"], [2, 0]),
    StabilizerProjector(["YXZ", "ZZI"]),
    StabilizerProjector(["-YXZ", "IIZ"]),
]


def dense(op, num_wires=3):
    return qml.matrix(op, wire_order=range(num_wires))


def projected(matrix, sector):
    if sector is None:
        return matrix
    pairs, size = zip(sector.symmetries, sector.values, strict=True), len(matrix)
    halves = [(np.eye(size) + v * dense(s, size.bit_length() - 1)) / 2 for s, v in pairs]
    projector = reduce(np.matmul, halves)
    return projector @ matrix @ projector


def normalised(matrix):
    return matrix / np.trace(matrix)


RHO = 0.3 * random_state(3, seed=3) + 0.7 * normalised(projected(random_state(3, seed=1), TWO))


def exact(op, sector, *, ratio=False, rho=RHO):
    block = projected(rho, sector)
    return moment(dense(op), block) / (moment(np.eye(8), block) if ratio else 1)


@qml.transform
def misread(tape, chance):
    flips = [qml.BitFlip(chance, wire) for wire in range(3)]
    return [tape.copy(operations=[*tape.operations, *flips])], lambda results: results[0]


def qnode(measure, protocol, shots=60_000, flips=0.0, **options):
    @pl_orm.randomize(protocol=protocol, seed=1, **options)
    @qml.qnode(qml.device("orm.mixed", wires=3, seed=2), shots=shots)
    def circuit(angle=0.0):
        qml.QubitDensityMatrix(RHO, range(3))
        qml.RX(angle, 2)
        return measure()

    return misread(circuit, flips) if flips else circuit


def assert_near(estimate, value, most=0.04):
    assert estimate.stderr < most
    assert abs(estimate.value - value) <= 4 * estimate.stderr + 1e-12


@pytest.mark.parametrize("sector", [ONE, TWO, FULL])
@pytest.mark.parametrize("op", [WORDS, *OTHERS])
def test_tapering_gives_the_sectors_block(sector, op):
    tapering = Tapering(encoder_for(sector, (0, 1, 2), Limits()), (0, 1, 2))
    isometry = np.array([tapering.vector(row) for row in np.eye(8, dtype=complex)]).T
    assert isometry.conj().T @ isometry == pytest.approx(projected(np.eye(8), sector))
    logical = tapering.observable(Observable.parse(op)).observable
    block = logical.apply(logical.weights, np.eye(len(isometry)) + 0j, tapering.logical)
    assert block == pytest.approx(isometry @ dense(op) @ isometry.conj().T)


@pytest.mark.parametrize(
    ("protocol", "sector", "is_noisy"),
    [
        (ORM(ensemble="mub"), ONE, True),
        (ORM(ensemble="local", blocks="controlled"), TWO, False),
        (ORM(ensemble="mub"), FULL, True),
        (BRM(num_unitaries=100), TWO, True),
        (BRM(num_unitaries=100), TWO, False),
        (BRM(), FULL, True),
    ],
)
def test_values_and_gradients_are_unbiased(protocol, sector, is_noisy):
    op = WORDS - 0.5 * X(0) @ X(2) if sector is ONE else WORDS
    wanted, change = moment_for(op, 3, sector=sector), random_hermitian(3, seed=4)
    change -= np.trace(change) * np.eye(8) / 8
    design, batches = design_for(protocol, wanted), []
    for batch in design.batches:  # one of each basis averages the ensemble exactly
        settings = batch.settings
        rows = np.hstack([settings.hadamards, settings.graphs.reshape(len(settings), -1)])
        if protocol.num_unitaries:
            settings = settings.take(np.unique(rows, axis=0, return_index=True)[1])
        gates = 1 + np.arange(len(settings)) % 3
        batches.append(replace(batch, settings=settings, entangling=gates))
    noise = {"readout": Readout(CONFUSION), "gate_noise": GateNoise(0.1, 0.0)} if is_noisy else {}
    design = replace(design, batches=tuple(batches))
    found = value_and_gradient(design, wanted, RHO, change, 2, whole_rows=1, **noise)
    slope = (exact(op, sector, rho=RHO + change) - exact(op, sector, rho=RHO - change)) / 2
    assert found == pytest.approx([exact(op, sector), slope], abs=1e-10)


@pytest.mark.parametrize("sector", [ONE, TWO, FULL])
@pytest.mark.parametrize(
    "protocol",
    [
        ORM(),
        ORM(ensemble="clifford", reference=VECTOR, num_unitaries=40, num_repetitions=3),
        BRM(num_unitaries=2000),
    ],
    ids=["orm", "reference", "brm"],
)
def test_every_kind_of_term_and_its_record(protocol, sector, tmp_path):
    op = WORDS + 0.3 * qml.sum(*OTHERS)

    def measure():
        kinds = pl_orm.nonlinear_expval, pl_orm.distilled_expval
        return *(kind(op, sector=sector) for kind in kinds), pl_orm.purity(sector=sector)

    top, ratio, purity = pl_orm.estimate(qnode(measure, protocol))()
    assert_near(top, exact(op, sector))
    assert_near(ratio, exact(op, sector, ratio=True), most=0.06)
    assert_near(purity, exact(qml.I(0), sector))
    assert ratio.sector_weight == pytest.approx(np.trace(projected(RHO, sector)).real, abs=0.01)
    ratio.record.save(tmp_path / "record.npz")
    again = Record.load(tmp_path / "record.npz").distilled_expval(op, sector=sector)
    assert (again.value, again.stderr) == pytest.approx((ratio.value, ratio.stderr))


@pytest.mark.parametrize("protocol", [ORM(allocation="adaptive"), BRM(num_unitaries=3000)])
def test_gradients_of_a_ratio_by_angles_and_coefficients(protocol):
    terms, inputs = [Z(2), Y(0) @ X(1), X(0), X(0) @ X(2)], [0.3, 0.5, 0.5, 0.2, 0.9]

    def truth(angle, *weights):
        turn = dense(qml.RX(angle, 2))
        return exact(qml.dot(weights, terms), ONE, ratio=True, rho=turn @ RHO @ turn.conj().T)

    slopes = [(truth(*inputs + step) - truth(*inputs - step)) / 2e-5 for step in 1e-5 * np.eye(5)]
    leaf = torch.tensor(inputs, dtype=torch.float64, requires_grad=True)
    op = qml.dot(list(leaf[1:]), terms)  # The first two cancel, and still have derivatives.
    qnode(lambda: pl_orm.distilled_expval(op, sector=ONE), protocol, 300_000)(leaf[0]).backward()
    assert leaf.grad.numpy() == pytest.approx(slopes, abs=0.04)


@pytest.mark.parametrize("protocol", [ORM(ensemble="local"), BRM(num_unitaries=2000)])
def test_several_sectors_in_one_qnode(protocol, tmp_path):
    same = Sector([X(0) @ Y(1), Z(0) @ Z(1) @ Z(2)], [1, -1])
    sectors = [None, ONE, TWO, same]
    assert projected(RHO, same) == pytest.approx(projected(RHO, TWO))

    def measure():
        measured = [pl_orm.nonlinear_expval(WORDS, sector=each) for each in sectors]
        return *measured, pl_orm.purity([0])

    *results, _ = pl_orm.estimate(qnode(measure, protocol, 200_000))()
    results[0].record.save(tmp_path / "record.npz")
    record = Record.load(tmp_path / "record.npz")
    assert len(record._data.designs) == 4
    for result, sector in zip(results, sectors, strict=True):
        assert_near(result, exact(WORDS, sector))
        assert record.nonlinear_expval(WORDS, sector=sector).value == pytest.approx(result.value)
    assert_near(record.expval(Z(2)), np.trace(dense(Z(2)) @ RHO).real, most=0.06)


@pytest.mark.parametrize("protocol", [ORM(), BRM()])
def test_calibrations_and_limits_on_a_line(protocol):
    options = {"readout": "calibrate", "gate_noise": "calibrate", "coupling_map": [(0, 2), (2, 1)]}
    options |= {"max_circuits": 280, "max_entangling_gates": 30}
    circuit = qnode(
        lambda: pl_orm.nonlinear_expval(WORDS, sector=TWO), protocol, 10**6, 0.05, **options
    )
    planned, result = pl_orm.plan(circuit, verbose=False)(), pl_orm.estimate(circuit)()
    assert_near(result, exact(WORDS, TWO))
    assert result.sector_weight == pytest.approx(np.trace(projected(RHO, TWO)).real, abs=0.02)
    assert result.num_circuits == planned.num_circuits <= 280
    assert 0.2 < planned.predicted_error / result.stderr < 5


@pytest.mark.parametrize("protocol", [ORM(), BRM()])
def test_terms_that_taper_to_constants(protocol):
    def measure():
        symmetry = 2 * Y(0) @ X(1) @ Z(2) + X(0)
        return pl_orm.nonlinear_expval(X(0), sector=ONE), pl_orm.distilled_expval(
            symmetry, sector=ONE
        )

    zero, constant = pl_orm.estimate(qnode(measure, protocol, 2000))()
    assert (zero.value, zero.stderr) == (0, 0)
    assert (constant.value, constant.stderr) == pytest.approx((-2, 0))


@pytest.mark.parametrize(("name", "base"), [("mub", 2), ("local", 3)])
def test_a_complete_design_shrinks(name, base):
    circuit = qnode(lambda: pl_orm.purity(sector=ONE), ORM(ensemble=name))
    assert pl_orm.plan(circuit, verbose=False)().num_circuits == base**2 + (name == "mub")


@pytest.mark.parametrize(
    ("words", "edges", "gates"),
    [
        (["ZZII", "ZIZI", "ZIIZ"], None, 3),
        (["ZZII", "ZIZI", "ZIIZ"], ((0, 1), (1, 2), (2, 3)), 3),
        (["ZIZIZIZI", "IZIZIZIZ", "IIZZIIZZ"], None, 7),
    ],
)
def test_encoders_are_short(words, edges, gates):
    sector = Sector(map(qml.pauli.string_to_pauli_word, words), [1] * len(words))
    encoder = encoder_for(sector, tuple(range(len(words[0]))), Limits(edges=edges))
    assert len(encoder.gates) == gates
    assert edges is None or all(tuple(sorted(gate.wires)) in edges for gate in encoder.gates)


@pytest.mark.parametrize("protocol", [ORM(ensemble="haar"), BRM(ensemble="haar")])
def test_a_sector_of_one_state_with_dense_unitaries(protocol):
    result = pl_orm.estimate(qnode(lambda: pl_orm.purity(sector=FULL), protocol, 5000))()
    assert_near(result, exact(qml.I(0), FULL))


def test_the_purity_gets_the_shots_that_a_ratio_near_an_eigenstate_needs():
    sector = Sector(Z(0) @ Z(1), 1)

    @pl_orm.randomize(protocol=ORM(allocation="adaptive"), seed=1)
    @qml.qnode(qml.device("orm.mixed", seed=1), shots=100_000)
    def energy():
        qml.RY(np.arctan2(0.18, 0.79), 0)
        qml.CNOT([0, 1])
        return pl_orm.distilled_expval(-0.79 * Z(1) - 0.18 * X(0) @ X(1), sector=sector)

    energy()
    result = pl_orm.estimate(energy)()
    assert_near(result, -np.hypot(0.18, 0.79), most=0.0017)  # 0.0015 is the least possible
    assert pl_orm.plan(energy, verbose=False)().predicted_error == pytest.approx(0.0015, rel=0.2)


def test_refusals_before_any_shot():
    number = Sector(qml.qchem.particle_number(3), 1)
    for protocol in ORM(), BRM():
        with pytest.raises(ValueError, match=r"Shadow\(\), or give the sum's parity"):
            pl_orm.plan(qnode(lambda: pl_orm.purity(sector=number), protocol))()
    with pytest.raises(ValueError, match="max_entangling_gates is 1"):
        pl_orm.plan(qnode(lambda: pl_orm.purity(sector=ONE), ORM(), max_entangling_gates=1))()
    chosen = pl_orm.plan(qnode(lambda: pl_orm.purity(sector=number), "auto"), verbose=False)()
    assert isinstance(chosen.protocol, Shadow)


def test_the_wrong_sector_is_warned_of():
    with pytest.warns(pl_orm.AccuracyWarning, match="The sector holds only"):
        qnode(lambda: pl_orm.purity(sector=Sector(ONE.symmetries, 1)), ORM())()


@pytest.mark.parametrize("protocol", [ORM(ensemble="local"), BRM()])
def test_records_refuse_what_they_cannot_give(protocol):
    record = pl_orm.estimate(qnode(lambda: pl_orm.purity(sector=ONE), protocol, 2000))().record
    plain = pl_orm.estimate(qnode(lambda: pl_orm.purity([0, 1, 2]), protocol, 2000))().record
    requests = [
        record.purity,
        record.rho_squared,
        lambda: record.expval(Z(2)),
        lambda: record.purity([0]),
        lambda: record.purity(sector=TWO),
        lambda: record.purity(sector=Sector(ONE.symmetries, 1)),
        lambda: record.purity(sector=Sector(Z(0) + Z(1), 0)),
        lambda: record.purity(sector=ONE, protocol=Shadow()),
        lambda: plain.purity(sector=ONE),
    ]
    for request in requests:
        with pytest.raises(ValueError, match="sector"):
            request()


def test_the_samples_of_a_record_and_an_export():
    samples = Path(__file__).parents[1] / "records" / "samples"
    counts = json.loads((samples / "sector-v2-counts.json").read_text())
    exported = Record.from_counts(samples / "sector-v2", counts, bit_order="first_wire_left")
    state = dense(qml.prod(qml.RY(0.5, 0), qml.CNOT([1, 2]), qml.RX(0.8, 1), qml.X(0)))[:, 0]
    sector, op = Sector([Z(0), Z(1) @ Z(2)], [-1, 1]), Y(1) @ X(2) + 0.5 * Z(2)
    truth = exact(op, sector, rho=np.outer(state, state.conj()))
    for record in exported, Record.load(samples / "sector-v2.npz"):
        assert_near(record.nonlinear_expval(op, sector=sector), truth, most=0.01)
