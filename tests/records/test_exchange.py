"""Exporting a plan as OpenQASM, and reading the counts back."""

import json
import os

import numpy as np
import pennylane as qml
import pytest
import torch
from dense import moment, pauli, random_hermitian
from qiskit import qasm2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error
from records.laboratory import assert_agrees, prepared_state, qnode

import pl_orm
from pl_orm import BRM, ORM, Record, Shadow
from pl_orm._data.suffixes import CZ

SYSTEM = [0, 1, 2]
WORDS, MATRIX = qml.Y(1) + qml.Y(0) @ qml.X(2), pauli("IYI") + pauli("YIX")
RHO = prepared_state()


def export(folder, measurements=lambda: pl_orm.nonlinear_expval(WORDS, SYSTEM), **options):
    planned = pl_orm.plan(qnode(measurements, **options), verbose=False)()
    planned.export(folder)
    return planned


def manifest_of(folder):
    return json.loads((folder / "manifest.json").read_text())


def run_on_aer(folder, noise=None):
    """What a laboratory does, knowing nothing but the manifest."""
    simulator, counts = AerSimulator(noise_model=noise, method="density_matrix"), {}
    for seed, circuit in enumerate(manifest_of(folder)["circuits"]):
        program = qasm2.load(folder / circuit["file"], strict=True)
        job = simulator.run(program, shots=circuit["shots"], seed_simulator=1000 * seed)
        counts[circuit["file"]] = job.result().get_counts()
    return counts


def round_trip(folder, noise=None):
    return Record.from_counts(folder, run_on_aer(folder, noise), bit_order="first_wire_right")


@pytest.mark.parametrize(
    ("options", "within"),
    [
        ({"protocol": Shadow(ensemble="mub"), "coupling_map": [(0, 3), (3, 1), (1, 2)]}, 0.03),
        ({"protocol": ORM(ensemble="mub")}, 0.03),
        ({"protocol": ORM(ensemble="mub", blocks="measured")}, 0.03),
        ({"protocol": BRM(num_unitaries=300)}, 0.25),
    ],
)
def test_values_agree_with_dense_algebra(tmp_path, options, within):
    planned = export(tmp_path, shots=20_000, **options)
    record = round_trip(tmp_path)
    assert_agrees(record.nonlinear_expval(WORDS), moment(MATRIX, RHO), within=within)
    assert (record.num_shots, record.num_circuits) == (20_000, planned.num_circuits)


def test_all_circuits_measure_the_same_qubits_in_the_same_order(tmp_path):
    matrix = random_hermitian(1, seed=2)
    op = qml.Hermitian(matrix, ["a"]) + qml.Y("b")

    def measurements():
        return pl_orm.nonlinear_expval(op, ["b", "a"]), pl_orm.purity(["c", "b"])

    protocol = ORM(ensemble="mub", num_unitaries=5)
    export(tmp_path, measurements, wires=("c", "b", "a", 0), protocol=protocol, shots=20_000)
    manifest = manifest_of(tmp_path)
    wires = [manifest["qubits"][qubit] for qubit in manifest["measured_qubits"]]
    assert sorted(wires) == ["a", "b", "c"]
    ending = "".join(
        f"measure q[{q}] -> c[{i}];\n" for i, q in enumerate(manifest["measured_qubits"])
    )
    for circuit in manifest["circuits"]:
        program = (tmp_path / circuit["file"]).read_text()
        assert program.endswith(ending)
        assert "qreg q[4];" in program
    record = round_trip(tmp_path)
    exact = moment(pauli("YI") + np.kron(np.eye(2), matrix), prepared_state([1, 2]))
    assert_agrees(record.nonlinear_expval(op, ["a", "b"]), exact, within=0.15)
    assert_agrees(record.purity(["b", "c"]), moment(np.eye(4), prepared_state([0, 1])), within=0.03)


def test_calibrations_undo_the_laboratorys_noise(tmp_path):
    confusion = np.array([[[1 - p, 2 * p], [p, 1 - 2 * p]] for p in (0.01, 0.05, 0.1)])
    noise = NoiseModel()
    for qubit, matrix in enumerate(confusion):
        noise.add_readout_error(ReadoutError(matrix.T), [qubit])
    noise.add_all_qubit_quantum_error(depolarizing_error(0.05, 2), ["cz"])
    options = {"protocol": ORM(ensemble="mub"), "shots": 200_000, "gate_noise": "calibrate"}
    for name, readout in {"measured": "calibrate", "given": confusion}.items():
        export(tmp_path / name, readout=readout, **options)
        record = round_trip(tmp_path / name, noise)
        assert record.readout.matrices == pytest.approx(confusion, abs=0.02)
        noise_found = record._data.gate_noise
        errors = [noise_found.total(site) for site in noise_found.wiring.sites if site[0] == CZ]
        assert 0.01 < np.mean(errors) < 0.1
        assert_agrees(record.nonlinear_expval(WORDS), moment(MATRIX, RHO), within=0.05)
        assert record.num_shots == sum(c["shots"] for c in manifest_of(tmp_path / name)["circuits"])


def test_each_export_has_fresh_settings_and_its_own_names(tmp_path):
    @pl_orm.randomize(protocol=Shadow(ensemble="haar", num_unitaries=4), seed=1)
    @qml.set_shots(100)
    @qml.qnode(qml.device("default.qubit"))
    def circuit(angle):
        qml.RY(angle, 5)
        return pl_orm.purity()

    programs = []
    for name in "first", "second":
        angle = torch.tensor(0.25, requires_grad=True)
        pl_orm.plan(circuit, verbose=False)(angle).export(str(tmp_path / name))
        programs += [path.read_text() for path in (tmp_path / name).glob("*.qasm")]
    assert len(set(programs)) == 8
    assert all("ry(0.25) q[5];" in program for program in programs)
    counts = run_on_aer(tmp_path / "first")
    with pytest.raises(ValueError, match="the folder that the circuits came from"):
        Record.from_counts(tmp_path / "second", counts, bit_order="first_wire_right")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    export(folder, protocol=Shadow(ensemble="local", num_repetitions=2))
    return folder, run_on_aer(folder)


def test_both_bit_orders_and_the_shots_that_came_back(finished):
    folder, counts = finished
    record = Record.from_counts(folder, counts, bit_order="first_wire_right")
    mirrored = {name: {k[::-1]: n for k, n in counts[name].items()} for name in reversed(counts)}
    other = Record.from_counts(folder, mirrored, bit_order="first_wire_left")
    assert np.array_equal(other.rho_squared(), record.rho_squared())
    more = {name: {k: 3 * n for k, n in each.items()} for name, each in counts.items()}
    assert Record.from_counts(folder, more, bit_order="first_wire_right").num_shots == 9000


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda counts, name: counts.pop(name), "lacks '.*000003.qasm'"),
        (lambda counts, name: counts.update({7: {}}), "counts has 7"),
        (lambda counts, name: counts.update({name: {}}), "000003.qasm has no shots"),
        (lambda counts, name: counts.update({name: {"000": 1}}), "000003.qasm serves several"),
        (lambda counts, name: counts.update({name: {"01": 9}}), "000003.qasm: .*3 characters"),
        (lambda counts, name: counts.update({name: {"010": 0.5}}), "raw counts"),
    ],
)
def test_wrong_counts(finished, change, message):
    folder, counts = finished[0], dict(finished[1])
    change(counts, list(counts)[3])
    with pytest.raises(ValueError, match=message):
        Record.from_counts(folder, counts, bit_order="first_wire_right")


def test_wrong_arguments(finished, tmp_path):
    folder, counts = finished
    with pytest.raises(TypeError, match="bit_order"):
        Record.from_counts(folder, counts)
    with pytest.raises(ValueError, match=r"^bit_order must be"):
        Record.from_counts(folder, counts, bit_order="little")
    with pytest.raises(TypeError, match="file name"):
        Record.from_counts(folder, list(counts.values()), bit_order="first_wire_left")
    with pytest.raises(FileNotFoundError, match=r"Plan\.export"):
        Record.from_counts(tmp_path, counts, bit_order="first_wire_left")
    with pytest.raises(ValueError, match=r"not a pl_orm\.record file"):
        Record.load(folder / "settings.npz")


def test_no_file_is_overwritten(tmp_path):
    (tmp_path / "manifest.json").write_text("mine")
    for target in tmp_path, tmp_path / "manifest.json":
        with pytest.raises(FileExistsError, match="not an empty folder"):
            export(target, protocol=Shadow(ensemble="mub"))
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"manifest.json": "mine"}


def noisy():
    qml.BitFlip(0.1, 0)
    return pl_orm.purity()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shots": [500, 500]}, "2 evaluations"),
        ({"measurements": lambda: (pl_orm.purity(), qml.expval(qml.Z(0)))}, "Only nonlinear"),
        ({"measurements": lambda: pl_orm.distilled_expval(qml.I(0))}, "no circuits"),
        ({"measurements": noisy}, "noise channel"),
        ({"measurements": pl_orm.purity, "wires": (0, 1, 2, frozenset())}, "cannot be stored"),
    ],
)
def test_what_cannot_be_exported_leaves_nothing(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        export(tmp_path / "out", protocol=Shadow(ensemble="mub"), **options)
    assert not os.listdir(tmp_path)


def test_later_transforms_are_not_dropped_silently(tmp_path):
    circuit = qml.transforms.cancel_inverses(qnode(pl_orm.purity, protocol=Shadow(ensemble="mub")))
    with pytest.raises(ValueError, match="after randomize"):
        pl_orm.plan(circuit, verbose=False)().export(tmp_path)


def test_a_failed_export_can_be_repeated(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full_disk)
        with pytest.raises(OSError, match="No space"):
            export(tmp_path, protocol=Shadow(ensemble="mub"))
    export(tmp_path, protocol=Shadow(ensemble="mub"))
    assert len(manifest_of(tmp_path)["circuits"]) == 9
