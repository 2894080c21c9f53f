"""What `randomize` runs, and how it composes with the rest of PennyLane."""

import copy
import warnings

import numpy as np
import pennylane as qml
import pytest
import torch
from circuits import ANGLES, HAMILTONIAN, ansatz, assert_consistent, randomized, reference
from hypothesis import given
from hypothesis import strategies as st

import pl_orm
from pl_orm import BRM, ORM, Shadow, distilled_expval, estimate, nonlinear_expval, purity

PROTOCOLS = [ORM(), Shadow(), BRM(num_unitaries=1000)]
ENERGY = reference(HAMILTONIAN, distilled=True)


def energy():
    return distilled_expval(HAMILTONIAN)


def tapes_of(qnode):
    return qml.workflow.construct_batch(qnode, level="user")()[0]


def spent(qnode, *args):
    with qml.Tracker(qnode.device) as tracker:
        result = qnode(*args)
    return result, tracker.totals.get("shots", 0), tracker.totals.get("executions", 0)


@pytest.mark.parametrize("protocol", PROTOCOLS, ids=str)
def test_circuits_are_the_users_gates_then_standard_gates_then_probabilities(protocol):
    own = qml.tape.make_qscript(ansatz)(ANGLES).operations
    for tape in tapes_of(randomized(energy, protocol=protocol)):
        assert tape.operations[: len(own)] == own
        assert {op.name for op in tape.operations[len(own) :]} <= {
            "Hadamard",
            "S",
            "SX",
            "CZ",
            "CNOT",
        }
        assert [type(m) for m in tape.measurements] == [qml.measurements.ProbabilityMP]
        assert set(tape.wires) == {0, 1, 2}


@pytest.mark.filterwarnings("ignore::pl_orm.PurityWarning")
@given(
    shots=st.integers(40, 3000),
    protocol=st.sampled_from(
        [*PROTOCOLS[:2], BRM(), ORM(ensemble="local", allocation="importance")]
    ),
    ordinary=st.booleans(),
)
def test_the_budget_is_never_exceeded_and_mostly_used(shots, protocol, ordinary):
    def measure():
        others = (qml.expval(qml.X(0) + qml.Z(0)), qml.probs(wires=[1])) if ordinary else ()
        return nonlinear_expval(HAMILTONIAN), purity([1]), *others

    qnode = randomized(measure, shots + 40, protocol=protocol, device="default.mixed")
    assert shots + 36 <= sum(tape.shots.total_shots for tape in tapes_of(qnode)) <= shots + 40


@pytest.mark.parametrize("device", ["default.mixed", "orm.mixed"])
def test_ordinary_measurements_share_the_budget(device):
    matrix = qml.Hermitian(np.array([[1, 1j], [-1j, 0]]), 1)

    def measure():
        return {
            "a": qml.expval(HAMILTONIAN),
            "b": [energy(), qml.probs(wires=[2, 0])],
            "c": qml.expval(matrix),
            "d": qml.counts(wires=[0]),
            "e": qml.var(qml.X(1)),
        }

    qnode = randomized(measure, 400_000, device=device)
    result, shots, _ = spent(qnode)
    exact = qml.QNode(qnode.func, qml.device("default.mixed"))
    assert shots == 400_000
    assert result["b"][0] == pytest.approx(ENERGY, abs=0.02)
    assert sum(result["d"].values()) > 10_000
    for key, measurement in (
        ("a", qml.expval(HAMILTONIAN)),
        ("c", qml.expval(matrix)),
        ("e", qml.var(qml.X(1))),
    ):
        tape = qml.tape.QuantumScript(
            qml.tape.make_qscript(ansatz)(ANGLES).operations, [measurement]
        )
        assert result[key] == pytest.approx(qml.execute([tape], exact.device)[0], abs=0.04)


@pytest.mark.parametrize("protocol", [ORM(ensemble="mub"), Shadow(ensemble="mub")], ids=str)
def test_measurements_share_settings(protocol):
    def several():
        return energy(), nonlinear_expval(HAMILTONIAN), purity(), distilled_expval(qml.Y(0))

    one, many = (randomized(measure, protocol=protocol) for measure in (energy, several))
    assert len(tapes_of(many)) == len(tapes_of(one))


@pytest.mark.parametrize("protocol", [ORM(ensemble="local"), Shadow(ensemble="local")], ids=str)
def test_subsystems_share_local_settings(protocol):
    def measure():
        return purity(), purity([2, 0]), distilled_expval(qml.Y(0), wires=[0])

    results = estimate(randomized(measure, protocol=protocol))()
    assert results[0].num_circuits == (27 if isinstance(protocol, Shadow) else 36)
    assert_consistent(results[1], reference(None, wires=[2, 0]), precision=0.01)
    assert_consistent(results[2], reference(qml.Y(0), wires=[0], distilled=True), precision=0.02)


@pytest.mark.parametrize("protocol", PROTOCOLS, ids=str)
def test_any_wire_labels(protocol):
    labels = ("b", 7, 2.5)
    op = qml.map_wires(HAMILTONIAN, dict(enumerate(labels)))
    qnode = randomized(
        lambda: nonlinear_expval(op), circuit=lambda x: ansatz(x, labels), protocol=protocol
    )
    assert_consistent(estimate(qnode)(), reference(HAMILTONIAN), precision=0.1)


@pytest.mark.parametrize(
    "protocol", [*PROTOCOLS, ORM(ensemble="haar"), ORM(ensemble="clifford")], ids=str
)
def test_one_qubit(protocol):
    op = qml.Y(0) + 0.5 * qml.Z(0)
    qnode = randomized(lambda: nonlinear_expval(op, wires=[0]), protocol=protocol)
    assert_consistent(estimate(qnode)(), reference(op, wires=[0]), precision=0.2)


@pytest.mark.parametrize("protocol", PROTOCOLS, ids=str)
def test_identity_and_zero_terms_are_exact_and_free(protocol):
    def measure():
        return distilled_expval(2.5 * qml.I(0)), nonlinear_expval(qml.Z(0) - qml.Z(0))

    assert spent(randomized(measure, protocol=protocol)) == ((2.5, 0.0), 0, 0)
    shifted = randomized(
        lambda: distilled_expval(qml.Y(0) + qml.Y(0) + 1e3 * qml.I(1)), protocol=protocol
    )
    plain = randomized(lambda: distilled_expval(2 * qml.Y(0)), protocol=protocol)
    assert shifted() - 1e3 == pytest.approx(plain(), abs=1e-9)


def test_a_seed_fixes_the_stream_and_each_call_draws_afresh():
    def run(seed):
        qnode = randomized(energy, protocol=BRM(num_unitaries=30), seed=seed)
        settings = []
        for _ in range(2):
            qml.draw(qnode)()
            settings.append([tape.operations for tape in tapes_of(qnode)])
            qnode()
        return settings

    first, second = run(1)
    assert first != second
    assert run(1) == [first, second]
    assert run(2)[0] != first != run(None)[0]


def test_equal_circuits_are_merged():
    qnode = randomized(purity, 60_000, protocol=Shadow(ensemble="clifford", num_unitaries=2000))
    tapes = tapes_of(qnode)
    assert len(tapes) == len({tape.hash for tape in tapes}) <= 135
    assert sum(tape.shots.total_shots for tape in tapes) == 60_000


@pytest.mark.parametrize("protocol", PROTOCOLS[:2], ids=str)
def test_shot_vectors_and_broadcasting(protocol):
    batch = np.array([ANGLES, 2 * ANGLES]).T
    qnode = randomized(
        lambda: (energy(), qml.expval(qml.Z(0))), (60_000, 60_000, 90_000), protocol=protocol
    )
    result, shots, _ = spent(qnode, batch)
    assert shots == 2 * 210_000
    assert np.shape(result) == (3, 2, 2)
    expected = [reference(HAMILTONIAN, x, distilled=True) for x in batch.T]
    assert np.array(result)[:, 0] == pytest.approx(np.tile(expected, (3, 1)), abs=0.06)
    assert result[0][0][0] != result[1][0][0]
    estimates = estimate(qnode)(batch)
    assert estimates[2][0].value == pytest.approx(expected, abs=0.06)
    assert estimates[2][0].stderr.shape == (2,)


def test_on_tapes():
    tape = qml.tape.make_qscript(
        lambda: (ansatz(ANGLES), energy(), qml.expval(qml.Z(1))), [10**5] * 2
    )()
    tapes, finish = pl_orm.randomize(tape, protocol=ORM(), seed=1, readout="calibrate")
    assert sum(each.shots.total_shots for each in tapes) == 2 * 10**5
    first, second = finish(qml.execute(tapes, qml.device("default.mixed", seed=1), cache=True))
    assert first[0] == pytest.approx(ENERGY, abs=0.05) == second[0]
    assert first[0] != second[0]
    with pytest.raises(ValueError, match="not counts"):
        finish(qml.execute([each.copy(shots=None) for each in tapes], qml.device("default.mixed")))


def test_every_way_of_applying_it():
    device = qml.device("default.mixed", seed=1)
    plain = qml.QNode(lambda: (ansatz(ANGLES), energy())[1], device)
    qnode = qml.set_shots(plain, 100_000)
    for each in (
        pl_orm.randomize(qnode),
        pl_orm.randomize()(qnode),
        pl_orm.randomize(ORM())(qnode),
        pl_orm.randomize(qnode, "auto", 3),
        qml.set_shots(pl_orm.randomize(plain), 100_000),
        qml.CompilePipeline(qml.transforms.merge_rotations, pl_orm.randomize(seed=1))(qnode),
        pl_orm.randomize(qnode).update(device=qml.device("orm.mixed", seed=1)),
        copy.deepcopy(pl_orm.randomize(qnode)),
    ):
        assert isinstance(each, qml.QNode)
        assert each() == pytest.approx(ENERGY, abs=0.05)
    assert not qnode.compile_pipeline


def test_the_order_of_add_noise_decides_whether_measurement_gates_are_noisy():
    model = qml.NoiseModel(
        {qml.noise.op_eq(qml.Hadamard): qml.noise.partial_wires(qml.BitFlip, 0.25)}
    )
    qnode = qml.QNode(
        lambda: (qml.RY(np.pi / 2, 0), purity())[1], qml.device("orm.mixed", seed=1), shots=10**5
    )
    assert pl_orm.randomize(qml.add_noise(qnode, model))() == pytest.approx(1, abs=0.01)
    assert qml.add_noise(pl_orm.randomize(qnode), model)() == pytest.approx(0.625, abs=0.01)


def test_compile_draw_and_specs():
    qnode = randomized(energy, protocol=Shadow(ensemble="mub"))
    assert qml.compile(qnode)() == pytest.approx(ENERGY, abs=0.02)
    compiled = pl_orm.randomize(qml.compile(qml.QNode(qnode.func, qnode.device, shots=200_000)))
    assert compiled() == pytest.approx(ENERGY, abs=0.02)
    assert qml.draw(qnode, max_length=500)().count("RY(0.90)") == 9
    assert "Tr(" in qml.draw(qnode, level="top")()
    assert len(qml.specs(qnode, level="user")().resources) == 9


def test_torch_layer():
    @pl_orm.randomize(seed=0)
    @qml.qnode(qml.device("orm.mixed", seed=0), shots=200_000)
    def layer(inputs, weights):
        ansatz([inputs[..., 0], weights[0], weights[1]])
        return [energy(), purity()]

    model = qml.qnn.TorchLayer(
        layer, {"weights": 2}, init_method={"weights": torch.tensor([0.5, 1.3])}
    )
    output = model(torch.tensor([[0.9], [0.2]]))
    assert (output.shape, output.dtype) == ((2, 2), torch.float32)
    assert output[0].tolist() == pytest.approx([ENERGY, reference(None)], abs=0.02)
    output[0, 0].backward()
    slope = (
        reference(HAMILTONIAN, ANGLES + np.array([0, 1e-5, 0]), distilled=True) - ENERGY
    ) / 1e-5
    assert model.weights.grad[0] == pytest.approx(slope, abs=0.02)


def test_mid_circuit_measurements_in_the_users_circuit():
    def collapse(_):
        qml.RY(1.0, 0)
        qml.cond(qml.measure(0), qml.X)(1)

    expected = np.cos(0.5) ** 4 + np.sin(0.5) ** 4
    assert_consistent(estimate(randomized(purity, circuit=collapse))(), expected, precision=0.01)


def test_a_coupling_map_confines_the_added_gates():
    qnode = randomized(energy, protocol=ORM(ensemble="mub"), coupling_map=[(0, 1), (1, 2)])
    assert {
        frozenset(op.wires) for t in tapes_of(qnode) for op in t.operations if len(op.wires) == 2
    } == {frozenset((0, 1)), frozenset((1, 2))}
    assert_consistent(estimate(qnode)(), ENERGY, precision=0.01)


def wide(num_wires):
    return {
        "circuit": lambda _: [qml.Hadamard(w) for w in range(num_wires)],
        "device": "default.qubit",
    }


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shots": 3}, r"needs at least 2 shots in each of its 2 circuits.*qml.set_shots\(4\)"),
        (
            {"shots": 30, "protocol": ORM(ensemble="clifford", num_unitaries=9)},
            r"18 circuits.*budget is 30. Use qml.set_shots\(36\) or more, or lower num_unitaries",
        ),
        ({"shots": 500, "readout": "calibrate"}, r"qml.set_shots\(1000\)"),
        ({"protocol": Shadow(), **wide(13)}, "at most 12 wires, not 13.*ORM"),
        ({"protocol": BRM(), **wide(13)}, "BRM works on at most"),
        ({"protocol": ORM(ensemble="haar"), **wide(12)}, "at most 10 wires.*clifford"),
        (wide(63), "at most 62"),
        ({"protocol": Shadow(num_unitaries=20), "max_circuits": 5}, "max_circuits"),
        ({"protocol": ORM(), "max_entangling_gates": 0}, "max_entangling_gates is 0"),
        ({"protocol": ORM(reference=[1, 0])}, "length 8"),
        ({"protocol": ORM(blocks="measured"), "readout": "calibrate"}, "mid-circuit"),
        ({"readout": {0: np.eye(2)}}, r"\[1, 2\] are measured too"),
        ({"circuit": lambda x: qml.RX(np.nan, 0)}, "NaN"),
        ({"circuit": lambda x: qml.measure(0, postselect=1)}, "postselection"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_requests_are_refused_before_any_shot(options, message):
    qnode = randomized(energy, **options)
    with qml.Tracker(qnode.device) as tracker, pytest.raises(ValueError, match=message):
        qnode()
    assert not tracker.totals


def test_wires_missing_from_the_device_are_refused():
    with pytest.raises(qml.exceptions.WireError, match=r"\[5\] are not on the device"):
        randomized(lambda: purity([0, 5]), device=qml.device("default.mixed", wires=3))()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ORM(ensemble="mubs"), "Unknown ensemble"),
        (lambda: ORM(num_unitaries=0), "at least 1"),
        (lambda: ORM(num_unitaries=2.5), "whole number"),
        (lambda: ORM(decomposition="binary"), "precision"),
        (lambda: ORM(reference=[1, 1]), "normalised"),
        (lambda: Shadow(num_unitaries=1), "at least 2"),
        *(
            (lambda name=name: BRM(ensemble=name), "3-design")
            for name in ("mub", "local", "shallow")
        ),
        (lambda: pl_orm.randomize(protocol="orm"), r"pl_orm.ORM\(\)"),
        (lambda: pl_orm.randomize(protocol=ORM), r"pl_orm.ORM\(\)"),
        (lambda: pl_orm.randomize(seed=-1), "seed must be"),
        (lambda: pl_orm.randomize(readout="calibration"), "Unknown readout"),
        (lambda: pl_orm.randomize(readout=[[0.9, 0.1], [0.3, 0.7]]), "transpose"),
        (lambda: pl_orm.randomize(readout=[[0.55, 0.5], [0.45, 0.5]]), "nearly singular"),
        (lambda: pl_orm.randomize(qml.device("default.qubit")), "Apply it to the QNode"),
        (lambda: pl_orm.randomize(ansatz), "above @qml.qnode"),
        (lambda: pl_orm.randomize(randomized(energy)), "already"),
        (lambda: randomized(lambda: purity(order=3), protocol=ORM())(), "Shadow"),
        (
            lambda: qml.add_noise(randomized(energy), qml.NoiseModel({}), level="top")(),
            "after that",
        ),
        (
            lambda: qml.noise.mitigate_with_zne(
                qml.compile(randomized(energy, circuit=lambda x: qml.RX(x[0], 0))),
                [1, 3],
                qml.noise.fold_global,
                qml.noise.richardson_extrapolate,
            )(),
            "before randomize",
        ),
    ],
)
def test_bad_options_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_purity_near_zero_never_passes_silently():
    """Each evaluation of a maximally mixed state either raises or warns."""
    qnode = randomized(
        lambda: distilled_expval(qml.Z(0)),
        200,
        circuit=lambda _: [qml.DepolarizingChannel(0.75, wire) for wire in range(6)],
        protocol=ORM(ensemble="clifford"),
    )
    kinds = set()
    with warnings.catch_warnings():
        warnings.simplefilter("error", pl_orm.PurityWarning)
        for _ in range(12):
            with pytest.raises(
                (pl_orm.PurityError, pl_orm.PurityWarning), match="more shots"
            ) as info:
                qnode()
            kinds.add(info.type)
            if info.type is pl_orm.PurityError:
                assert info.value.record.num_shots == 200
    assert len(kinds) == 2
