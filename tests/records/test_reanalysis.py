"""Asking a record for other things than it was taken for."""

import functools

import numpy as np
import pennylane as qml
import pytest
from dense import moment, pauli
from records.laboratory import assert_agrees, prepared_state, record_of

import pl_orm
from pl_orm import BRM, ORM, Ensemble, Shadow

SYSTEM = [0, 1, 2]
MEASURED, OTHER = qml.Y(0) @ qml.X(2), qml.Y(1)
PROTOCOLS = {
    "shadow mub": Shadow(ensemble="mub"),
    "shadow local": Shadow(ensemble="local"),
    "shadow part": Shadow(ensemble="mub", num_unitaries=6),
    "brm": BRM(num_unitaries=800),
    "orm mub": ORM(ensemble="mub"),
    "orm local": ORM(ensemble="local"),
    "orm haar": ORM(ensemble=Ensemble("local", haar=True), num_unitaries=300),
}
RHO, PART = prepared_state(), prepared_state([2, 0])
QUESTIONS = {
    "term": (lambda r, p: r.nonlinear_expval(MEASURED, protocol=p), moment(pauli("YIX"), RHO)),
    "other": (lambda r, p: r.nonlinear_expval(OTHER, protocol=p), moment(pauli("IYI"), RHO)),
    "purity": (lambda r, p: r.purity(protocol=p), moment(np.eye(8), RHO)),
    "part": (
        lambda r, p: r.nonlinear_expval(MEASURED, [2, 0], protocol=p),
        moment(pauli("XY"), PART),
    ),
    "mean": (lambda r, p: r.expval(MEASURED, protocol=p), moment(pauli("YIX"), RHO, 1)),
    "cube": (
        lambda r, p: r.nonlinear_expval(OTHER, order=3, protocol=p),
        moment(pauli("IYI"), RHO, 3),
    ),
}
EVERYTHING = " ".join(QUESTIONS)


@functools.cache
def record(name):
    return record_of(
        lambda: pl_orm.distilled_expval(MEASURED, SYSTEM), protocol=PROTOCOLS[name], shots=100_000
    )


@pytest.mark.parametrize(
    ("name", "protocol", "answered"),
    [
        ("shadow mub", None, EVERYTHING),
        ("shadow mub", ORM(), "purity"),
        ("shadow mub", BRM(), "mean"),
        ("shadow local", None, EVERYTHING),
        ("shadow local", ORM(), "purity"),
        ("shadow local", BRM(), "mean"),
        ("brm", None, "term other purity mean"),
        ("brm", Shadow(), EVERYTHING),
        ("orm mub", None, "term purity mean"),
        ("orm mub", Shadow(), EVERYTHING),
        ("orm local", None, "term purity part mean"),
        ("orm local", Shadow(), EVERYTHING),
        ("orm haar", None, "term purity part mean"),
    ],
)
def test_each_answer_is_right_and_the_rest_is_refused(name, protocol, answered):
    for question, (ask, exact) in QUESTIONS.items():
        if question in answered.split():
            assert_agrees(ask(record(name), protocol), exact, within=0.15)
        else:
            with pytest.raises(ValueError, match=r"Use protocol=|use protocol="):
                ask(record(name), protocol)


def test_part_of_a_finite_design_gives_no_third_order():
    with pytest.raises(ValueError, match="complete design"):
        record("shadow part").purity(order=3)


@pytest.mark.parametrize("name", ["shadow mub", "shadow local"])
@pytest.mark.parametrize("wires", [[1, 2, 0], [2, 0]])
def test_rho_squared_follows_the_order_of_the_wires(name, wires):
    rho = prepared_state(wires)
    assert record(name).rho_squared(wires) == pytest.approx(rho @ rho, abs=0.02)


def test_orm_without_purity_settings():
    result = record_of(lambda: pl_orm.nonlinear_expval(MEASURED, SYSTEM), protocol=ORM())
    with pytest.raises(ValueError, match="purity cannot be read"):
        result.distilled_expval(MEASURED)
    with pytest.raises(ValueError, match="only ORM can analyse"):
        result.purity(protocol=Shadow())
    with pytest.raises(ValueError, match="not measured together"):
        result.nonlinear_expval(qml.Z(3))
    with pytest.raises(TypeError, match="protocol must be"):
        result.purity(protocol="orm")
