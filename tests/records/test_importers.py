"""PennyLane's classical shadows and RandomMeas.jl's files."""

import numpy as np
import pennylane as qml
import pytest
from dense import moment, pauli, random_state
from records.laboratory import assert_agrees, haar, measure, prepare, prepared_state

from pl_orm import ORM, Record


def snapshots(shots):
    @qml.set_shots(shots)
    @qml.qnode(qml.device("default.qubit", seed=1))
    def circuit():
        prepare()
        return qml.classical_shadow(wires=[2, 0, 1], seed=2)

    return circuit()


@pytest.mark.parametrize(("shots", "within"), [(700, 0.25), (30_000, 0.03)])
def test_classical_shadow_agrees_with_dense_algebra(shots, within):
    record = Record.from_classical_shadow(snapshots(shots), wires=[2, 0, 1])
    rho, op = prepared_state(), qml.Y(0) @ qml.X(2) + qml.Y(1)
    matrix = pauli("YIX") + pauli("IYI")
    assert abs(moment(matrix, rho) - moment(matrix, rho.T)) > 1
    assert_agrees(record.nonlinear_expval(op), moment(matrix, rho), within=within)
    ratio = moment(matrix, rho, 3) / moment(np.eye(8), rho, 3)
    assert_agrees(record.distilled_expval(op, order=3), ratio, within=2 * within)
    assert_agrees(record.purity([1]), moment(np.eye(2), prepared_state([1])), within=within)
    assert record.num_shots == shots


def test_expval_of_few_snapshots_is_pennylanes():
    shadow = qml.ClassicalShadow(*snapshots(200), wire_map=["c", "a", "b"])
    op = qml.Y("a") @ qml.X("c") + 0.5 * qml.Z("b")
    assert Record.from_classical_shadow(shadow).expval(op).value == pytest.approx(shadow.expval(op))


def test_many_snapshots_are_grouped_by_basis():
    record = Record.from_classical_shadow(snapshots(5000))
    assert_agrees(record.purity(protocol=ORM()), moment(np.eye(8), prepared_state()), within=0.04)


def test_the_forms_of_a_classical_shadow():
    bits, recipes = stacked = snapshots(100)
    expected = Record.from_classical_shadow(stacked).rho_squared()
    for form in (bits, recipes), qml.ClassicalShadow(bits, recipes), stacked.astype(float).tolist():
        assert np.array_equal(Record.from_classical_shadow(form).rho_squared(), expected)
    with pytest.raises(ValueError, match="in this order"):
        Record.from_classical_shadow((recipes, bits))
    for wrong in bits, (bits, recipes[1:]), stacked[None], "bits":
        with pytest.raises(ValueError, match=r"\(2, shots, wires\)"):
            Record.from_classical_shadow(wrong)


@pytest.mark.parametrize("coding", [lambda julia: julia, lambda julia: 2 - julia])
def test_randommeas_agrees_with_dense_algebra(tmp_path, coding):
    rho, unitaries = prepared_state(), haar(2000, 3)
    np.savez(
        tmp_path / "group.npz",
        N=3,
        NU=2000,
        NM=20,
        measurement_results=np.asfortranarray(coding(1 + measure(rho, unitaries, 20))),
        measurement_settings=np.asfortranarray(unitaries),
    )
    record = Record.from_randommeas(tmp_path / "group.npz", wires=[1, 2, 3])
    for word in "IYI", "YIX", "IIZ":
        op = qml.pauli.string_to_pauli_word(word, {1: 0, 2: 1, 3: 2})
        assert abs(moment(pauli(word), rho)) > 0.2
        assert_agrees(record.nonlinear_expval(op), moment(pauli(word), rho), within=0.04)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"measurement_settings": None}, "lacks measurement_settings"),
        ({"measurement_results": np.arange(60).reshape(10, 3, 2) % 3}, "all 0 or 1, or all 1 or 2"),
        ({"measurement_results": np.ones((3, 2))}, "shape"),
        ({"measurement_results": np.array([{}])}, "pickled"),
    ],
)
def test_bad_randommeas_files(tmp_path, change, message):
    unitaries = haar(10, 2)
    results = measure(random_state(2, seed=0), unitaries, 3)
    arrays = {"measurement_settings": unitaries, "measurement_results": results} | change
    np.savez(tmp_path / "bad.npz", **{k: v for k, v in arrays.items() if v is not None})
    with pytest.raises(ValueError, match=message):
        Record.from_randommeas(tmp_path / "bad.npz")
