import numpy as np
import pennylane as qml
import pytest
from dense import moment, random_state

import pl_orm

SIGMA = 0.5 * random_state(2, 7) + 0.5 * np.eye(4) / 4


def prepare(angle):
    qml.RX(0.4, 1)
    qml.RY(angle, 0)
    qml.CNOT([0, 1])
    qml.AmplitudeDamping(0.3, 1)


def state(angle, wires=(0, 1)):
    @qml.qnode(qml.device("default.mixed", wires=2))
    def circuit():
        prepare(angle)
        return qml.state()

    return qml.math.reduce_dm(circuit(), wires)


def entropy(rho):
    return -np.log2(np.trace(rho @ rho).real)


def divergence(rho, sigma=SIGMA):
    return np.log2(moment(np.linalg.inv(sigma), rho))


def qnode(measure=pl_orm.purity, shots=None, protocol="auto"):
    @pl_orm.randomize(protocol=protocol, seed=1)
    @qml.set_shots(shots)
    @qml.qnode(qml.device("orm.mixed", wires=2, seed=2))
    def circuit(angle):
        prepare(angle)
        return measure()

    return circuit


BOTH = pytest.mark.parametrize(
    ("function", "exact"),
    [(pl_orm.renyi2_entropy, entropy), (lambda q: pl_orm.petz_renyi2(q, SIGMA), divergence)],
    ids=["entropy", "divergence"],
)


@BOTH
@pytest.mark.parametrize(
    ("protocol", "precision"),
    [("auto", 0.06), (pl_orm.ORM(num_unitaries=8, ensemble="haar"), 0.3)],
    ids=str,
)
def test_values_scatter_by_their_error_bars(function, exact, protocol, precision):
    run = function(qnode(shots=3000, protocol=protocol))
    results = [run(0.9) for _ in range(40)]
    values, errors = np.array([(each.value, each.stderr) for each in results]).T
    assert results[0].num_shots == 3000
    assert values.std() < precision
    assert abs(values.mean() - exact(state(0.9))) < 4 * values.std() / np.sqrt(40)
    assert 0.7 < values.std() / np.sqrt(np.mean(errors**2)) < 1.4


@BOTH
@pytest.mark.parametrize(
    ("interface", "shots", "tolerance"),
    [("torch", None, 1e-6), *((name, 4_000_000, 0.01) for name in ("autograd", "torch", "jax"))],
)
def test_gradients(function, exact, shots, tolerance, interface):
    run = function(qnode(shots=shots))
    if interface == "torch":
        import torch

        angle = torch.tensor(0.9, dtype=torch.float64, requires_grad=True)
        (slope,) = torch.autograd.grad(run(angle).tensor, angle)
    elif interface == "jax":
        import jax

        slope = jax.grad(lambda angle: run(angle).tensor)(0.9)
    else:
        slope = qml.grad(lambda angle: run(angle).tensor)(qml.numpy.array(0.9))
    expected = (exact(state(0.9 + 1e-5)) - exact(state(0.9 - 1e-5))) / 2e-5
    assert abs(expected) > 0.1
    assert float(slope) == pytest.approx(expected, abs=tolerance)


def test_sigma_is_trainable_and_may_change_in_place():
    import torch

    sigma = torch.tensor(np.diag([0.5, 0.5]), requires_grad=True)
    run = pl_orm.petz_renyi2(qnode(shots=2_000_000), sigma, wires=[1])
    with torch.no_grad():
        sigma += torch.tensor([[0.2, 0.1], [0.1, -0.2]])
    run(0.9).tensor.backward()
    rho, inverse = state(0.9, [1]), np.linalg.inv(sigma.detach().numpy())
    expected = -(inverse @ rho @ rho @ inverse).real / moment(inverse, rho) / np.log(2)
    assert sigma.grad.numpy() == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(
    ("measure", "wires", "system"),
    [
        (lambda: qml.expval(qml.Z(1)), None, [0, 1]),
        (lambda: (qml.probs(1), pl_orm.distilled_expval(qml.X(1))), None, [0, 1]),
        (lambda: pl_orm.purity([1]), None, [1]),
        (lambda: qml.density_matrix([1, 0]), None, [1, 0]),
        (lambda: pl_orm.purity([1]), [1, 0], [1, 0]),
    ],
)
def test_the_system_and_its_order(measure, wires, system):
    rho = state(0.9, system)
    sigma = SIGMA if len(system) == 2 else qml.math.reduce_dm(SIGMA, [0])
    circuit = qnode(measure)
    assert pl_orm.renyi2_entropy(circuit, wires)(0.9).value == pytest.approx(entropy(rho))
    assert pl_orm.petz_renyi2(circuit, sigma, wires)(0.9).value == pytest.approx(
        divergence(rho, sigma)
    )


def test_a_record_gives_both_and_the_qnode_is_left_as_it_was():
    circuit = qnode(shots=400_000, protocol=pl_orm.Shadow(ensemble="local"))
    record, rho = pl_orm.renyi2_entropy(circuit, [0, 1])(0.9).record, state(0.9)
    for result, exact in [
        (pl_orm.renyi2_entropy(record, [0]), entropy(state(0.9, [0]))),
        (pl_orm.petz_renyi2(record, SIGMA), divergence(rho)),
        (pl_orm.petz_renyi2(record, SIGMA, [1, 0]), divergence(state(0.9, [1, 0]))),
        (pl_orm.petz_renyi2(record, np.eye(4) / 4), 2 - entropy(rho)),
    ]:
        assert abs(result.value - exact) < 4 * result.stderr < 0.04
    pl_orm.petz_renyi2(circuit, SIGMA)(0.9)
    assert circuit(0.9) == pytest.approx(2 ** -entropy(rho), abs=0.01)


@BOTH
def test_broadcasting_and_shot_vectors(function, exact):
    angles = np.array([0.3, 1.7])
    results = function(qnode(shots=(200_000, 300_000)))(angles)
    assert [result.num_shots for result in results] == [400_000, 600_000]
    for result in results:
        assert result.value == pytest.approx([exact(state(angle)) for angle in angles], abs=0.03)


@BOTH
def test_too_few_shots_never_give_nan(function, exact):
    run, records = function(qnode(shots=24, protocol=pl_orm.Shadow(ensemble="local"))), []
    with pytest.warns(pl_orm.PurityWarning):
        for _ in range(40):
            try:
                assert np.isfinite(run(1.5).value)
            except pl_orm.PurityError as error:
                records.append(error.record)
    assert records and all(record.num_shots == 24 for record in records)


@pytest.mark.parametrize(
    ("sigma", "message"),
    [
        (random_state(2, 0, rank=3), "singular"),
        (random_state(2, 0, rank=3).astype(np.complex64), "singular"),
        (np.diag([1, 0, 0, 0]), "singular"),
        (np.full(4, 0.5), "singular"),
        (np.eye(4), "trace 4"),
        (np.diag([0.7, 0.7, -0.2, -0.2]), "negative eigenvalue"),
        (np.triu(np.ones((4, 4))) / 4, "not Hermitian"),
        (np.full((4, 4), np.nan), "NaN"),
        (np.eye(3) / 3, "shape"),
        (np.eye(8) / 8, "state of 3 wires"),
        ("identity", "array of numbers"),
    ],
)
def test_a_bad_sigma_is_refused_before_any_shot(sigma, message):
    circuit = qnode(shots=1000)
    with (
        qml.Tracker(circuit.device) as tracker,
        pytest.raises((ValueError, TypeError), match=message),
    ):
        pl_orm.petz_renyi2(circuit, sigma)(0.9)
    assert not tracker.totals


def test_a_bad_source_is_refused():
    with pytest.raises(TypeError, match="QNode or a Record"):
        pl_orm.renyi2_entropy(0.5)
    with pytest.raises(ValueError, match="Choose one with wires="):
        pl_orm.renyi2_entropy(qnode(lambda: (pl_orm.purity([0]), pl_orm.purity([1]))))(0.9)


def test_mid_circuit_measurements_survive():
    @qml.set_shots(200_000)
    @qml.qnode(qml.device("orm.mixed", seed=1))
    def circuit():
        qml.RY(1.0, 0)
        qml.cond(qml.measure(0), qml.Hadamard)(1)
        return pl_orm.purity([0, 1])

    exact = -np.log2(np.cos(0.5) ** 4 + np.sin(0.5) ** 4)
    assert pl_orm.renyi2_entropy(circuit)().value == pytest.approx(exact, abs=0.03)
