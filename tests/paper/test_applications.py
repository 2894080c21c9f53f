"""The models and formulas behind the tutorials and the figures."""

import _shadow_variance as shadows
import _xx_model as xx
import brickwork_bias
import numpy as np
import pennylane as qml
import phase_diagnostic
import pytest
import sample_complexity
import stim
import virtual_cooling
from dense import moment, pauli, random_state

import pl_orm


@pytest.mark.parametrize(
    ("beta", "expected"),
    [
        (1, [0.059877, 0.004726, 0.022179]),
        (2, [0.213071, 0.028872, 0.049917]),
        (4, [0.578400, 0.224404, 0.241840]),
        (8, [0.927903, 0.800800, 0.801964]),
    ],
)
def test_the_xx_chain_has_its_reference_values(beta, expected):
    rho = xx.gibbs_state(6, beta)
    found = [xx.correlation(rho), xx.correlation(rho @ rho), np.trace(rho @ rho)]
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("ensemble", ["haar", pl_orm.Ensemble("local", haar=True)], ids=str)
def test_virtual_cooling_halves_the_temperature(ensemble):
    device, states = qml.device("orm.mixed", wires=6, seed=5), [xx.gibbs_state(6, 2)]
    ((value, stderr),) = virtual_cooling.by_orm(device, ensemble, states)
    assert abs(value - 0.578400) < 3 * stderr < 0.3


@pytest.mark.parametrize(("length", "copies"), [(4, 820), (6, 1100), (8, 1100)])
def test_global_orm_needs_the_reference_copies(length, copies):
    form = sample_complexity.haar_form(sample_complexity.Chain(length, 0))
    found, _ = sample_complexity.best_orm(lambda size: form(size)[0])
    assert found == pytest.approx(copies, rel=0.1)


@pytest.mark.parametrize("chain", phase_diagnostic.CHAINS.values())
def test_the_string_order_has_its_closed_form(chain):
    exact = qml.set_shots(phase_diagnostic.string_order(5), None)(0.2, *chain)
    assert exact == pytest.approx(phase_diagnostic.closed_form(0.2, 5, *chain))


def test_brm_gives_100_fidelities_with_the_circuits_of_one():
    rng, wires = np.random.default_rng(0), range(8)
    vectors = rng.normal(size=(100, 512)).view(complex) / 512**0.5
    angles = np.linspace(0, np.pi / 2, 100)[:, None]
    centre = vectors[0] / np.linalg.norm(vectors[0])
    vectors = np.cos(angles) * centre + np.sin(angles) * vectors
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    rho = 0.85 * np.outer(centre, centre.conj()) + 0.15 * random_state(8, 1)

    def run(targets):
        @pl_orm.randomize(protocol=pl_orm.BRM(), seed=1, max_circuits=500)
        @qml.set_shots(20_000)
        @qml.qnode(device := qml.device("orm.mixed", wires=8, seed=2))
        def circuit():
            qml.QubitDensityMatrix(rho, wires)
            return [pl_orm.nonlinear_expval(qml.Projector(each, wires)) for each in targets]

        with qml.Tracker(device) as tracker:
            return circuit(), tracker.totals

    (one, cost_of_one), (many, cost_of_many) = run(vectors[:1]), run(vectors)
    assert cost_of_many == cost_of_one and cost_of_one["shots"] == 20_000
    assert many[0] == pytest.approx(np.ravel(one)[0], abs=1e-12)  # the very same shots
    exact = np.linalg.norm(vectors.conj() @ rho, axis=1) ** 2
    assert np.ptp(exact) > 0.7
    assert np.array(many) == pytest.approx(exact, abs=0.12)


def outcomes(kind):
    """Every outcome of a two-wire shadow: its projector, its weight and its snapshot."""
    size = {"global": 2, "local": 1}[kind]
    vectors = [each.to_state_vector() for each in stim.Tableau.iter_all(size)]
    projectors = np.unique([np.round(np.outer(v, v.conj()), 4) + 0 for v in vectors], axis=0)
    projectors = projectors.astype(complex)
    snapshots = (2**size + 1) * projectors - np.eye(2**size)
    if kind == "local":
        projectors, snapshots = (
            [np.kron(a, b) for a in x for b in x] for x in (projectors, snapshots)
        )
    return np.array(projectors) * 4 / len(projectors), np.array(snapshots)


@pytest.mark.parametrize("kind", ["global", "local"])
def test_the_shadow_variances_match_an_enumeration(kind, monkeypatch):
    monkeypatch.setattr(shadows, "_AT_ONCE", 1)
    rho, (effects, snapshots) = random_state(2, 1), outcomes(kind)
    p = np.einsum("sij,ji->s", effects, rho).real
    h = np.einsum("ij,sjk,tki->st", pauli("YZ"), snapshots, snapshots).real
    mean = moment(pauli("YZ"), rho)
    found = getattr(shadows, f"{kind}_covariances")(rho, "YZ")
    assert found == pytest.approx([p @ (h @ p) ** 2 - mean**2, p @ h**2 @ p - mean**2])

    drawn = np.random.default_rng(0).choice(len(p), (20_000, 10), p=p)
    pairs = h[drawn[:, :, None], drawn[:, None, :]]
    split, pooled = pairs[:, :5, 5:].mean(axis=(1, 2)), np.triu(pairs, 1).sum(axis=(1, 2)) / 45
    assert [split.var(), pooled.var()] == pytest.approx(
        [found.split(10), found.pooled(10)], rel=0.05
    )


@pytest.mark.parametrize("protocol", brickwork_bias.POWERS)
def test_the_brickwork_bias_is_that_of_the_transfer_matrix(protocol):
    value, stderr = brickwork_bias.measured_bias(protocol, 3, 2, 1000)
    assert abs(value - brickwork_bias.bias(protocol, 3, 2)) < 4 * stderr < value
    assert abs(brickwork_bias.bias(protocol, 3, 40)) < 1e-9
