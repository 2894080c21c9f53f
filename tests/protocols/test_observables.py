"""General observables, sampled terms and the remaining protocol options, against dense algebra."""

import numpy as np
import pennylane as qml
import pytest
from circuits import HAMILTONIAN, assert_consistent, randomized, reference, state
from dense import moment, random_hermitian, random_state
from enumeration import design_for, moment_for
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.stats import unitary_group

from pl_orm import (
    BRM,
    ORM,
    Ensemble,
    Shadow,
    StabilizerProjector,
    distilled_expval,
    estimate,
    nonlinear_expval,
    purity,
)
from pl_orm._core import sampling
from pl_orm._protocols.orm import dichotomic

VECTOR = np.array([1, 2j, -1, 0.5]) / 2.5
GENERAL = {
    "hermitian": qml.Hermitian(random_hermitian(2, 0), [2, 0]),
    "one wire": qml.Hermitian(random_hermitian(1, 1), 1),
    "basis projector": qml.Projector([0, 0, 0], [2, 1, 0]),
    "vector projector": qml.Projector(VECTOR, [1, 0]),
    "sparse and Pauli": qml.SparseHamiltonian(sparse.csr_matrix(random_hermitian(2, 1)), [0, 1])
    - 0.5 * qml.Y(0),
    "stabilizer": StabilizerProjector(["ZZI", "-IIY"]),
}
CUSTOM = Ensemble(
    "custom", sampler=lambda n, rng: unitary_group.rvs(2**n, random_state=rng), design_order=3
)
ENSEMBLES = [
    "haar",
    "clifford",
    "shallow",
    Ensemble("shallow", haar=True),
    Ensemble("local", haar=True),
    Ensemble("brickwork", depth=12),
    CUSTOM,
]


@pytest.mark.parametrize("protocol", [ORM(), Shadow(), BRM()], ids=str)
@pytest.mark.parametrize("name", GENERAL)
def test_general_observables(name, protocol):
    op = GENERAL[name]
    qnode = randomized(
        lambda: (nonlinear_expval(op), distilled_expval(op)), protocol=protocol, max_circuits=800
    )
    for result, distilled in zip(estimate(qnode)(), (False, True), strict=True):
        assert_consistent(result, reference(op, distilled=distilled), precision=0.13)


@pytest.mark.parametrize("kind", [ORM, Shadow])
@pytest.mark.parametrize("ensemble", ENSEMBLES, ids=lambda e: repr(e)[:32])
def test_every_ensemble(ensemble, kind):
    op = qml.Z(0) @ qml.Z(1) + 0.5 * qml.I(0)
    qnode = randomized(
        lambda: nonlinear_expval(op), protocol=kind(ensemble=ensemble, num_unitaries=300)
    )
    assert_consistent(estimate(qnode)(), reference(op), precision=0.13)


@pytest.mark.parametrize(
    ("protocol", "name"),
    [
        (ORM(ensemble="haar", num_unitaries=300), "hermitian"),
        (ORM(ensemble="haar", num_unitaries=200, rebalance=True), "basis projector"),
        (ORM(decomposition="binary", precision=0.01), "hermitian"),
        (ORM(decomposition="binary", precision=0.01, num_repetitions=3), "one wire"),
        (ORM(allocation="importance"), "vector projector"),
        (BRM(ensemble="haar", num_unitaries=800), "basis projector"),
        (BRM(ensemble=CUSTOM, num_unitaries=800), "basis projector"),
        (Shadow(ensemble="mub", num_repetitions=5), "hermitian"),
    ],
    ids=lambda value: str(value)[:60],
)
def test_options(protocol, name):
    qnode = randomized(lambda: distilled_expval(GENERAL[name]), protocol=protocol)
    assert_consistent(estimate(qnode)(), reference(GENERAL[name], distilled=True), precision=0.12)


@pytest.mark.parametrize("device", ["default.mixed", "orm.mixed"])
@pytest.mark.parametrize("blocks", ["measured", "controlled"])
def test_independent_blocks(blocks, device):
    op = qml.Z(0) @ qml.Z(1)
    qnode = randomized(
        lambda: nonlinear_expval(op), protocol=ORM(ensemble="mub", blocks=blocks), device=device
    )
    assert_consistent(estimate(qnode)(), reference(op), precision=0.01)
    names = {
        op.name
        for tape in qml.workflow.construct_batch(qnode, level="user")()[0]
        for op in tape.operations
    }
    assert ("MidMeasureMP" in names, "QubitUnitary" in names) == (
        blocks == "measured",
        blocks == "controlled",
    )


@given(st.lists(st.integers(-20, 20), min_size=2, max_size=8))
def test_decompositions_rebuild_the_eigenvalues(integers):
    values = np.sort(integers) / 7

    def rebuilt(steps):
        return sum((weight * (2 * signs - 1) for weight, signs in steps), np.zeros(len(values)))

    assert rebuilt(dichotomic.spectral(values)) == pytest.approx(values)
    error = rebuilt(dichotomic.binary(values, 0.05)) - values
    assert np.abs(error).max() <= 0.05 / 2 * np.abs(values).max() + 1e-12


def test_binary_levels_share_shots_as_protocol_two_says():
    op = qml.Hermitian(np.diag([1.0, 0.1, -0.3, -0.7]), [0, 1])
    design = design_for(ORM(decomposition="binary", precision=0.25), moment_for(op, 2))
    shots = np.array([batch.shots.sum() for batch in design.batches if batch.probe])
    errors = 1.5 ** np.arange(1, 4) * 0.25 / 8
    assert shots / shots.sum() == pytest.approx(errors**-2 / np.sum(errors**-2), rel=1e-3)


def test_every_term_of_a_shallow_design_gets_its_share():
    """Pivots on different wires give the same blocks in another order."""
    words = [qml.Z(wire) for wire in range(4)]
    design = design_for(ORM(ensemble="shallow"), moment_for(qml.sum(*words), 4, normalised=True))
    assert min(batch.shots.sum() for batch in design.batches) > 10**5


def test_a_local_matrix_in_a_wide_system_stays_small():
    design = design_for(ORM(), moment_for(GENERAL["hermitian"], 40))
    assert {batch.head_unitaries.shape[1:] for batch in design.batches if batch.probe} == {(4, 4)}


@given(st.lists(st.floats(0.01, 100), min_size=2, max_size=12), st.integers(1, 12))
def test_inclusion_chances(priorities, size):
    chances = sampling.inclusion_chances(np.array(priorities), size)
    assert chances.sum() == pytest.approx(min(size, len(priorities)))
    assert ((chances > 0) & (chances <= 1)).all()
    assert len(set(sampling.systematic_sample(chances, np.random.default_rng(0)))) == round(
        chances.sum()
    )


@pytest.mark.parametrize("allocation", ["weights", "importance"])
def test_sampled_terms_have_their_weight_on_average(allocation):
    request = moment_for(HAMILTONIAN - 0.5 * qml.I(0), 3)
    protocol = ORM(ensemble="clifford", num_unitaries=2, allocation=allocation)
    designs = [design_for(protocol, request, shots=8, seed=seed) for seed in range(500)]
    assert all(len(design.batches) == 2 for design in designs)
    weights = np.array([[sum(recipe.weights) for recipe in d.recipes.values()] for d in designs])
    stderrs = weights.std(axis=0) / 500**0.5
    assert (np.abs(weights.mean(axis=0) - 1) < 4 * stderrs).all()
    assert stderrs.max() < 0.16


def test_a_tiny_budget_stays_unbiased():
    qnode = randomized(lambda: nonlinear_expval(HAMILTONIAN), 16, protocol=ORM(ensemble="clifford"))
    values = [qnode() for _ in range(500)]
    assert abs(np.mean(values) - reference(HAMILTONIAN)) < 4 * np.std(values) / 500**0.5 < 0.4


def test_a_large_stabilizer_group_is_sampled():
    def noisy_ghz(_):
        qml.Hadamard(0)
        for wire in range(11):
            qml.CNOT([wire, wire + 1])
        qml.PauliY(3)
        qml.PhaseFlip(0.2, 0)

    generators = ["-" + "X" * 12]
    generators += ["+-"[i in (2, 3)] + "I" * i + "ZZ" + "I" * (10 - i) for i in range(11)]
    qnode = randomized(
        lambda: (
            nonlinear_expval(StabilizerProjector(generators)),
            nonlinear_expval(StabilizerProjector(generators[1:])),
        ),
        circuit=noisy_ghz,
        device="default.clifford",
        protocol=ORM(),
        max_circuits=800,
    )
    fidelity, code_space = estimate(qnode)()
    assert_consistent(fidelity, 0.64, precision=0.07)
    assert_consistent(code_space, 0.68, precision=0.07)
    wide = StabilizerProjector(["I" * i + "Z" + "I" * (59 - i) for i in range(60)])
    assert len(design_for(ORM(), moment_for(wide, 60)).batches) < 300


def test_thirty_wires():
    """A few shots cannot resolve 2**29 outcomes, but they must run, and count collisions right."""
    qnode = randomized(
        lambda: nonlinear_expval(qml.Z(0)),
        60,
        circuit=lambda _: [qml.X(w) for w in range(30)],
        device="default.clifford",
        protocol=ORM(ensemble="local", num_unitaries=3),
    )
    record = estimate(qnode)().record
    assert record.expval(qml.Z(0)).value == -1
    assert record.nonlinear_expval(qml.Z(0), wires=[0]).value == -1


@pytest.mark.parametrize("protocol", [BRM(), Shadow()], ids=str)
def test_the_matrix_estimate_of_rho_squared(protocol):
    record = estimate(randomized(purity, 10**6, protocol=protocol))().record
    rho = state(wires=[2, 0, 1])
    assert record.rho_squared([2, 0, 1]) == pytest.approx(rho @ rho, abs=0.06)
    assert np.trace(record.rho_squared()).real == pytest.approx(record.purity().value)


def test_third_order():
    def measure():
        return (
            nonlinear_expval(HAMILTONIAN, order=3),
            distilled_expval(HAMILTONIAN, order=3),
            purity([1, 2], order=3),
        )

    expected = [
        reference(HAMILTONIAN, order=3),
        reference(HAMILTONIAN, order=3, distilled=True),
        reference(None, wires=[1, 2], order=3),
    ]
    for protocol in "auto", Shadow(ensemble="local"), Shadow(ensemble="clifford"):
        for result, truth in zip(
            estimate(randomized(measure, protocol=protocol))(), expected, strict=True
        ):
            assert_consistent(result, truth, precision=0.05)


def test_a_reference_state_lowers_the_error_and_a_wrong_one_does_no_harm():
    rho = 0.9 * random_state(3, 1, rank=1) + 0.1 * random_state(3, 2)
    vector = np.linalg.eigh(rho)[1][:, -1]
    matrix = qml.matrix(HAMILTONIAN, wire_order=range(3))
    errors = []
    for guess in None, vector, vector[::-1]:
        qnode = randomized(
            lambda: distilled_expval(HAMILTONIAN),
            10**6,
            circuit=lambda _: qml.QubitDensityMatrix(rho, range(3)),
            protocol=ORM(ensemble="clifford", num_unitaries=100, reference=guess),
        )
        result = estimate(qnode)()
        assert_consistent(result, moment(matrix, rho) / moment(np.eye(8), rho), precision=0.05)
        errors.append(result.stderr)
    assert errors[1] < errors[0] / 3
    assert errors[2] < errors[0] * 1.4
