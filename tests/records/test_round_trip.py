"""Every kind of record is the same after saving and loading."""

import dataclasses
import enum
import os

import numpy as np
import pennylane as qml
import pytest
from dense import random_hermitian
from records.laboratory import all_pauli_bases, haar, measure, prepared_state, qnode, record_of
from scipy.stats import unitary_group

import pl_orm
from pl_orm import BRM, ORM, Ensemble, Readout, Record, Shadow

pytestmark = pytest.mark.filterwarnings("ignore::pl_orm.PurityWarning")

SYSTEM = [0, 1, 2]
WORDS = qml.Y(1) + 0.5 * qml.Y(0) @ qml.X(2) - 0.3 * qml.Z(2) + 0.2 * qml.I(0)
DENSE = qml.Hermitian(random_hermitian(2, seed=1), [2, 0])
VECTOR = qml.Projector(np.exp(1j * np.arange(8)) / 8**0.5, SYSTEM)
CUSTOM = Ensemble("custom", sampler=lambda n, rng: unitary_group.rvs(2**n, random_state=rng))
REFERENCE = np.linalg.eigh(prepared_state())[1][:, -1]
READOUT = Readout([[[0.9, 0.3], [0.1, 0.7]]] * 4, num_shots=np.int64(900))
FEW = {"num_unitaries": 8}

CASES = {
    "shadow mub": (WORDS, {"protocol": Shadow(ensemble="mub")}),
    "shadow part of local": (WORDS, {"protocol": Shadow(ensemble="local", **FEW)}),
    "shadow haar": (DENSE, {"protocol": Shadow(ensemble="haar", num_unitaries=np.int64(30))}),
    "shadow local haar": (
        WORDS,
        {"protocol": Shadow(ensemble=Ensemble("local", haar=True), **FEW)},
    ),
    "shadow shallow": (WORDS, {"protocol": Shadow(ensemble="shallow", **FEW)}),
    "shadow brickwork": (
        WORDS,
        {"protocol": Shadow(ensemble=Ensemble("brickwork", depth=1), **FEW)},
    ),
    "shadow custom": (WORDS, {"protocol": Shadow(ensemble=CUSTOM, **FEW)}),
    "brm repetitions": (VECTOR, {"protocol": BRM(num_repetitions=3, **FEW)}),
    "orm mub": (WORDS, {"protocol": ORM(ensemble="mub"), "readout": READOUT}),
    "orm shallow haar": (WORDS, {"protocol": ORM(ensemble=Ensemble("shallow", haar=True), **FEW)}),
    "orm brickwork": (WORDS, {"protocol": ORM(ensemble=Ensemble("brickwork", depth=3), **FEW)}),
    "orm dense": (DENSE, {"protocol": ORM(ensemble="clifford", rebalance=True, **FEW)}),
    "orm dense haar": (VECTOR, {"protocol": ORM(ensemble="haar", **FEW)}),
    "orm binary": (DENSE, {"protocol": ORM(decomposition="binary", precision=0.1, **FEW)}),
    "orm importance": (
        WORDS + DENSE,
        {"protocol": ORM(allocation="importance"), "max_circuits": 60},
    ),
    "orm sampled": (WORDS, {"protocol": ORM(num_unitaries=3), "max_circuits": 9}),
    "orm stabilizer": (pl_orm.StabilizerProjector(["XX", "-ZZ"], [2, 1]), {"protocol": ORM(**FEW)}),
    "orm controlled": (WORDS, {"protocol": ORM(ensemble="haar", blocks="controlled", **FEW)}),
    "orm measured": (qml.Y(1), {"protocol": ORM(ensemble="mub", blocks="measured")}),
    "orm reference": (WORDS, {"protocol": ORM(ensemble="clifford", reference=REFERENCE, **FEW)}),
    "calibrated": (
        WORDS,
        {"protocol": ORM(ensemble="mub"), "readout": "calibrate", "gate_noise": "calibrate"},
    ),
}


def assert_same(first, second):
    """Compare every field, so that one added to the core cannot be left out of the file."""
    if dataclasses.is_dataclass(first):
        assert type(first) is type(second)
        for field in dataclasses.fields(first):
            if field.init and field.name != "sampler":
                assert_same(getattr(first, field.name), getattr(second, field.name))
    elif isinstance(first, Readout):
        assert_same(vars(first), vars(second))
    elif isinstance(first, dict):
        assert list(first) == list(second)
        assert_same(tuple(first.values()), tuple(second.values()))
    elif isinstance(first, tuple):
        for pair in zip(first, second, strict=True):
            assert_same(*pair)
    elif isinstance(first, np.ndarray):
        np.testing.assert_array_equal(first, second, strict=True)
    else:
        assert first == second


def reloaded(record, folder):
    record.save(folder / "record")
    assert os.listdir(folder) == ["record"]
    loaded = Record.load(str(folder / "record"))
    assert_same(record._data, loaded._data)
    assert (loaded.num_shots, loaded.num_circuits) == (record.num_shots, record.num_circuits)
    return loaded


@pytest.mark.parametrize("name", CASES)
def test_protocols_ensembles_and_observables(tmp_path, name):
    op, options = CASES[name]
    result = pl_orm.estimate(qnode(lambda: pl_orm.nonlinear_expval(op, SYSTEM), **options))()
    again = reloaded(result.record, tmp_path).nonlinear_expval(op, SYSTEM)
    assert (again.value, again.stderr) == (result.value, result.stderr)


def test_sampled_stabilizer_elements(tmp_path):
    op = qml.Projector([0] * 7, range(7))
    protocol = ORM(ensemble="local", num_unitaries=2)
    record = record_of(lambda: pl_orm.nonlinear_expval(op), protocol=protocol, max_circuits=10)
    assert (
        reloaded(record, tmp_path).nonlinear_expval(op).value == record.nonlinear_expval(op).value
    )


def test_several_systems_and_a_single_wire(tmp_path):
    def measurements():
        return pl_orm.purity([0, 1]), pl_orm.purity([1, 2]), pl_orm.nonlinear_expval(qml.Z(3), [3])

    record = record_of(measurements, protocol=ORM(ensemble="mub"))
    assert reloaded(record, tmp_path).purity([2, 1]).value == record.purity([1, 2]).value


def test_a_record_without_circuits(tmp_path):
    record = record_of(lambda: pl_orm.distilled_expval(2 * qml.I(0)))
    assert reloaded(record, tmp_path).num_shots == 0


def test_an_import_is_still_checked_after_loading(tmp_path):
    unitaries = np.hstack([all_pauli_bases(2), np.tile(np.eye(2), (9, 1, 2, 1))[:, :, :2]])
    unitaries = np.tile(unitaries, (10, 1, 1, 1))[np.random.default_rng(0).permutation(90)]
    unitaries[:, 2] = haar(1, 2)[0, 0]
    record = Record.from_local_unitaries(unitaries, measure(prepared_state(), unitaries, 5))
    loaded = reloaded(record, tmp_path)
    assert loaded.purity([0, 1]).value == record.purity([0, 1]).value
    with pytest.raises(ValueError, match="not a random local design"):
        loaded.purity()


@pytest.mark.parametrize(
    "wires",
    [
        ("1", 1, "é\n", -(2**70)),
        ((0, "a"), (0, (1, 2.5)), 0.1, ()),
        (np.int32(4), np.float32(0.1), np.str_("b"), np.uint8(7)),
        ((np.int64(1), np.bool_(True)), (2, 0), (np.float64(3), 0), (4, 0)),
    ],
)
def test_wire_labels(tmp_path, wires):
    op = qml.Y([wires[1]]) + qml.Hermitian(random_hermitian(2, seed=1), [wires[2], wires[0]])
    options = {"wires": wires, "protocol": ORM(**FEW), "readout": "calibrate"}
    record = record_of(lambda: pl_orm.nonlinear_expval(op), **options)
    loaded = reloaded(record, tmp_path)
    assert loaded.wires == record.wires
    assert loaded.nonlinear_expval(op).value == record.nonlinear_expval(op).value


@pytest.mark.parametrize(
    "label", [frozenset([1]), b"a", 1j, None, (0, np.inf), enum.Enum("Ion", "first").first]
)
def test_other_labels_are_refused_before_writing(tmp_path, label):
    record = Record.from_local_unitaries(haar(4, 2), np.ones((4, 2, 2)), wires=[0, label])
    with pytest.raises(ValueError, match=r"cannot be stored.*strings"):
        record.save(tmp_path / "record.npz")
    assert not os.listdir(tmp_path)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "record.npz"
    Record.from_local_unitaries(haar(4, 2), np.ones((4, 2, 2))).save(path)

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        Record.from_local_unitaries(haar(5, 2), np.ones((5, 2, 2))).save(path)
    assert os.listdir(tmp_path) == ["record.npz"]
    assert Record.load(path).num_circuits == 4
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        Record.load(path).save(tmp_path / "missing" / "record.npz")


def test_a_loaded_custom_ensemble_cannot_draw(tmp_path):
    record = record_of(pl_orm.purity, protocol=Shadow(ensemble=CUSTOM, **FEW))
    with pytest.raises(ValueError, match="not its sampler"):
        qnode(pl_orm.purity, protocol=reloaded(record, tmp_path).protocol)()


def test_a_stored_calibration_serves_a_later_run(tmp_path):
    def purity(readout):
        @pl_orm.randomize(protocol=Shadow(ensemble="local"), seed=1, readout=readout)
        @qml.set_shots(200_000)
        @qml.qnode(qml.device("orm.mixed", wires=["a"], seed=2))
        def circuit():
            qml.BitFlip(0.1, "a")
            return pl_orm.purity()

        return pl_orm.estimate(qml.noise.insert(circuit, qml.BitFlip, 0.1, position="end"))()

    stored = reloaded(purity("calibrate").record, tmp_path).readout
    result = purity(stored)
    assert stored.num_shots == 10_000
    assert result.record.num_circuits == 3
    assert result.stderr < 0.008
    assert result.value == pytest.approx(0.82, abs=4 * result.stderr)
    assert purity(None).value < 0.82 - 10 * result.stderr
