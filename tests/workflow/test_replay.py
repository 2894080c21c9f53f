"""No copy, second use or retry repeats random numbers or hands out another's result."""

import copy
import json
import multiprocessing
import pickle
import shutil
import warnings

import numpy as np
import pennylane as qml
import pytest
import torch
from hardware.test_checkpoint import SAMPLE, contents, rewrite
from plugins.resumable import interrupt

import pl_orm
from pl_orm._hardware import Checkpoint
from pl_orm._workflow.device_runner import DeviceRunner

pytestmark = pytest.mark.filterwarnings("ignore:.*fork")

RANDOM = pl_orm.Shadow(ensemble="local", num_unitaries=12)
SHOTS = 6000
PAYS = "This call pays for shots of its own"


def circuit(angle=0.7):
    qml.RY(angle, 0), qml.CNOT([0, 1]), qml.RX(0.4, 1), qml.RY(0.3, 2)
    return pl_orm.nonlinear_expval(qml.Z(0) + 0.5 * qml.X(0) @ qml.Y(1))


def plain(seed=1, function=circuit, name="orm.mixed"):
    return qml.QNode(function, qml.device(name, seed=seed), shots=SHOTS)


def randomized(**options):
    return pl_orm.randomize(plain(), **{"protocol": RANDOM, "seed": 1, **options})


def run(qnode):
    """The circuits that a call sends to the device, and its value."""
    sent, device = [], qnode.device
    execute = device.execute
    device.execute = lambda tapes, config: (sent.extend(tapes), execute(tapes, config))[1]
    try:
        value = float(qnode())
    finally:
        del device.execute
    return repr([(tape.operations, tape.shots.total_shots) for tape in sent]), value


def settings(qnode):
    return run(qnode)[0]


def in_forks(function, count=2):
    context = multiprocessing.get_context("fork")
    results = []
    for _ in range(count):
        receiver, sender = context.Pipe(duplex=False)
        worker = context.Process(target=lambda sender=sender: sender.send(function()))
        worker.start()
        sender.close()
        results.append(receiver.recv())
        worker.join()
    return results


def all_differ(items):
    return len(set(items)) == len(items)


def fail():
    raise ConnectionError


def test_another_device_carries_the_stream_on():
    first, twin = randomized(), randomized()
    drawn = [settings(first), settings(first.update(device=plain(9).device)), settings(first)]
    assert all_differ(drawn)
    assert drawn == [settings(twin) for _ in drawn]


def test_another_device_runs_its_own_shots_and_both_resume(tmp_path):
    def program():
        first = randomized(checkpoint=tmp_path)
        second = first.update(device=plain(99).device)
        with qml.Tracker(second.device) as tracker:
            return first(), second(), tracker.totals.get("shots", 0)

    with pytest.warns(UserWarning, match=PAYS):
        one, two, shots = program()
    assert shots == SHOTS
    assert one != two
    assert program() == (one, two, 0)
    with pytest.raises(ValueError, match="another of this QNode's devices"):
        randomized(checkpoint=tmp_path).update(device=plain(99).device)()


def test_another_machine_does_not_finish_a_failed_call(tmp_path):
    first = randomized(checkpoint=tmp_path, circuits_per_job=4)
    interrupt(first.device, 1, fail)
    with pytest.raises(ConnectionError):
        first()
    second = first.update(device=plain(99, name="default.mixed").device)
    with qml.Tracker(second.device) as tracker:
        second()
    assert tracker.totals["shots"] == SHOTS


def test_one_decorator_gives_each_qnode_its_own_settings():
    def program():
        decorator = pl_orm.randomize(RANDOM, seed=1)
        return [settings(decorator(plain())) for _ in range(3)]

    drawn = program()
    assert all_differ(drawn)
    assert drawn == program()
    assert drawn[0] == settings(randomized())


@pytest.mark.parametrize("tape_first", [True, False])
def test_one_decorator_on_a_tape_and_a_qnode(tape_first):
    decorator = pl_orm.randomize(RANDOM, seed=1)
    tape = qml.tape.make_qscript(circuit, SHOTS)()
    uses = [
        lambda: decorator(tape)[0],
        lambda: qml.workflow.construct_batch(decorator(plain()), level="user")()[0],
    ]
    ordered = uses if tape_first else uses[::-1]
    assert all_differ([repr([each.operations for each in use()]) for use in ordered])


def test_qnodes_of_one_decorator_and_copies_share_a_checkpoint_folder(tmp_path):
    def program(order):
        decorator = pl_orm.randomize(RANDOM, seed=1, checkpoint=tmp_path)
        qnodes = [decorator(plain()), decorator(plain())]
        qnodes.append(copy.deepcopy(qnodes[0]))
        return {index: run(qnodes[index]) for index in order}

    with pytest.warns(UserWarning, match=PAYS):
        first = program([2, 1, 0])
    again = program([0, 1, 2])
    assert all_differ(["[]", *(sent for sent, _ in first.values())])
    assert again == {index: ("[]", value) for index, (_, value) in first.items()}


def test_a_second_living_qnode_on_one_checkpoint_warns(tmp_path):
    first = randomized(checkpoint=tmp_path)
    first()
    with pytest.warns(pl_orm.AccuracyWarning, match="its own checkpoint path"):
        randomized(checkpoint=tmp_path)()
    del first
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*its own checkpoint path")
        randomized(checkpoint=tmp_path)()


def test_copies_and_forks_of_a_qnode_draw_settings_that_the_seed_fixes():
    def program():
        qnode = randomized()
        copies = [copy.deepcopy(qnode), copy.deepcopy(qnode)]
        copies.append(copy.deepcopy(copies[0]))
        return [*in_forks(lambda: settings(qnode)), *map(settings, [*copies, qnode])]

    drawn = program()
    assert all_differ(drawn)
    assert drawn == program()
    assert drawn[-1] == settings(randomized())


def test_each_load_of_a_pickled_stream_draws_afresh():
    stream = randomized().compile_pipeline[0].args[0].stream
    stored = pickle.dumps(stream)
    streams = stream, pickle.loads(stored), pickle.loads(stored)
    assert all_differ([tuple(each.entropy) for each in streams])


@pytest.mark.parametrize("name", ["default.qubit", "default.mixed", "lightning.qubit"])
def test_copies_of_a_qnode_get_their_own_shots_on_any_simulator(name):
    def probabilities():
        qml.RY(0.7, 0)
        return qml.probs(0), qml.sample(wires=0), pl_orm.purity()

    qnode = pl_orm.randomize(plain("global", probabilities, name), seed=1)
    copies = qnode, copy.deepcopy(qnode), copy.deepcopy(qnode)
    assert all_differ([each()[1].tobytes() for each in copies])


def test_unseeded_workers_get_their_own_shots_from_an_inherited_device():
    qnode = plain(
        "global", lambda: (qml.H(0), qml.sample(wires=0), pl_orm.purity())[1:], "default.qubit"
    )
    assert all_differ(in_forks(lambda: pl_orm.randomize(qnode)()[0].tobytes()))


def samples(device):
    return device.execute(qml.tape.QuantumScript([qml.H(0)], [qml.sample(wires=0)], 200)).tobytes()


@pytest.mark.parametrize("seed", ["global", None])
def test_copies_of_an_unseeded_device_get_their_own_shots(seed):
    device = qml.device("orm.mixed", seed=seed)
    stored = pickle.dumps(device)
    copies = [copy.deepcopy(device), copy.deepcopy(device), *map(pickle.loads, [stored] * 2)]
    drawn = in_forks(lambda: samples(device))
    drawn += in_forks(lambda: samples(qml.device("orm.mixed", seed=seed)))
    assert all_differ([*drawn, *map(samples, [*copies, device])])


def test_a_copy_of_a_seeded_device_repeats_it():
    device = qml.device("orm.mixed", seed=1)
    assert samples(copy.deepcopy(device)) == samples(device)


def test_adaptive_orm_repeats_its_design_after_a_failed_gradient(tmp_path):
    def energy(angle):
        qml.RY(angle, 0), qml.CNOT([0, 1])
        return pl_orm.distilled_expval(qml.Z(0) @ qml.Z(1) + qml.Z(0) + qml.X(0) @ qml.X(1))

    protocol = pl_orm.ORM(allocation="adaptive")
    qnode = pl_orm.randomize(plain(1, energy), protocol, seed=1, checkpoint=tmp_path)
    angle = torch.tensor(0.7, requires_grad=True)
    value = qnode(angle)
    interrupt(qnode.device, 0, fail)
    with pytest.raises(ConnectionError):
        value.backward()
    with qml.Tracker(qnode.device) as tracker:
        assert qnode(angle).item() == value.item()
    assert not tracker.totals


def test_another_calls_gradient_does_not_cancel_a_retry(tmp_path):
    qnode = randomized(checkpoint=tmp_path, circuits_per_job=4)
    earlier = qnode(torch.tensor(0.7, requires_grad=True))
    interrupt(qnode.device, 1, fail)
    with pytest.raises(ConnectionError):
        qnode(0.2)
    earlier.backward()
    with qml.Tracker(qnode.device) as tracker:
        qnode(0.2)
    assert 0 < tracker.totals["shots"] < SHOTS


@pytest.mark.parametrize("shots", [[SHOTS], [SHOTS, 2 * SHOTS]])
def test_the_cost_includes_ordinary_measurements(shots):
    def mixed():
        return circuit(), qml.expval(qml.X(0)), qml.expval(qml.Z(0)), qml.probs(1)

    qnode = qml.set_shots(pl_orm.randomize(plain(1, mixed), RANDOM, seed=1), shots)
    with qml.Tracker(qnode.device) as tracker:
        results = pl_orm.estimate(qnode)()
    estimates = [each[0] for each in (results if len(shots) > 1 else [results])]
    assert [each.num_shots for each in estimates] == shots
    assert sum(shots) == tracker.totals["shots"]
    assert [each.num_circuits - each.record.num_circuits for each in estimates] == [3] * len(shots)


@pytest.mark.parametrize("has_rules", [True, False])
def test_plan_shows_the_circuits_of_a_saved_entry(tmp_path, has_rules):
    def two_systems():
        qml.RY(0.7, 0), qml.CNOT([0, 1]), qml.CNOT([1, 2])
        return pl_orm.purity(wires=[0, 1]), pl_orm.purity(wires=[1, 2])

    def resumed():
        protocol = pl_orm.Shadow(ensemble="local")
        return pl_orm.randomize(plain(1, two_systems), protocol, checkpoint=tmp_path)

    fresh = pl_orm.plan(resumed(), verbose=False)().num_circuits
    assert not contents(tmp_path)
    resumed()()
    for job in tmp_path.rglob("job-*"):
        job.unlink()
    if not has_rules:
        rewrite(next(tmp_path.rglob("state.npz")), state=json.dumps({"entropy": [1, 2, 0]}))
    qnode, before = resumed(), contents(tmp_path)
    planned = pl_orm.plan(qnode, verbose=False)().num_circuits
    drawn = len(qml.workflow.construct_batch(qnode, level="user")()[0])
    assert contents(tmp_path) == before
    with qml.Tracker(qnode.device) as tracker:
        assert np.isfinite(qnode()).all()
    assert planned == drawn == tracker.totals["executions"]
    assert (planned == fresh) == has_rules


def paid(qnode, *angles):
    """The values (None after an error), their cost, and the number of warnings of paying again."""
    values = []
    with qml.Tracker(qnode.device) as tracker, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            values.extend(float(qnode(angle)) for angle in angles)
        except ConnectionError:
            values.append(None)
    return values, tracker.totals.get("shots", 0), sum(PAYS in str(w.message) for w in caught)


def failing(qnode):
    interrupt(qnode.device, 1, fail)
    return qnode


def as_first_release(path):
    for state in path.glob("*/state.npz"):
        entropy = Checkpoint(path).state(int(state.parent.name[-6:]))["entropy"]
        rewrite(state, state=json.dumps({"entropy": entropy}))


def in_branch(kind, path, function):
    decorator = pl_orm.randomize(RANDOM, seed=1, checkpoint=path)
    first = decorator(plain())
    if kind == "fork":
        return in_forks(lambda: function(first), 1)[0]
    return function(copy.deepcopy(first) if kind == "copy" else decorator(plain()))


@pytest.mark.parametrize("kind", ["fork", "copy", "decorator"])
def test_a_branch_opens_the_version_1_sample(tmp_path, monkeypatch, kind):
    path = shutil.copytree(SAMPLE, tmp_path / "sample")
    with np.load(path / "evaluation-000000" / "state.npz") as state:
        monkeypatch.setattr(
            DeviceRunner, "_fingerprint", lambda *_, key=str(state["fingerprint"]): key
        )
    monkeypatch.setattr(pl_orm._hardware.Backend, "machine", Checkpoint(path).machine(0))

    def opened(qnode):
        store = qnode._runner().open_store(0, None, SHOTS, None)
        return store.folder, store.num_jobs

    assert in_branch(kind, path, opened) == (path / "evaluation-000000", 1)


@pytest.mark.parametrize("kind", ["fork", "copy", "decorator"])
def test_a_branch_resumes_the_first_releases_entries(tmp_path, kind):
    values = paid(randomized(checkpoint=tmp_path), 0.7, 0.2)[0]
    as_first_release(tmp_path)
    assert in_branch(kind, tmp_path, lambda qnode: paid(qnode, 0.7, 0.2)) == (values, 0, 0)
    assert in_branch(kind, tmp_path, lambda qnode: paid(qnode, 0.3))[1:] == (SHOTS, 0)


def test_a_later_copy_resumes_the_first_release_where_its_original_stood(tmp_path):
    values = paid(randomized(checkpoint=tmp_path), 0.7, 0.7)[0]
    as_first_release(tmp_path)
    qnode = randomized(checkpoint=tmp_path)
    qnode(0.7)
    assert paid(copy.deepcopy(qnode), 0.7) == (values[1:], 0, 0)


def test_another_circuits_old_entry_does_not_raise_a_branchs_budget(tmp_path):
    randomized(checkpoint=tmp_path)(0.2)
    as_first_release(tmp_path)
    noise = qml.noise
    qnode = noise.mitigate_with_zne(
        randomized(checkpoint=tmp_path), [1, 3], noise.fold_global, noise.richardson_extrapolate
    )
    assert 0 < paid(copy.deepcopy(qnode), 0.7)[1] <= SHOTS


@pytest.mark.parametrize("earlier", [(), (0.1,)])
@pytest.mark.parametrize("how", ["update", "decorator", "copy"])
def test_a_reopened_device_finishes_a_failed_call(tmp_path, how, earlier):
    def start():
        decorator = pl_orm.randomize(RANDOM, seed=1, checkpoint=tmp_path, circuits_per_job=4)
        return decorator, decorator(plain())

    decorator, first = start()
    before, spare = paid(first, *earlier)[0], copy.deepcopy(first)
    spent = paid(failing(first), 0.7)[1]
    second = {
        "update": lambda: first.update(device=plain().device),
        "decorator": lambda: decorator(plain()),
        "copy": lambda: spare,
    }[how]()
    pl_orm.plan(second, verbose=False)(0.7)
    values, shots, warned = paid(second, 0.7, 0.2)
    assert spent > 0
    assert (spent + shots, warned) == (2 * SHOTS, 0)
    assert paid(start()[1], *earlier, 0.7, 0.2) == (before + values, 0, 0)


def test_a_failed_call_is_handed_out_once(tmp_path):
    decorator = pl_orm.randomize(RANDOM, seed=1, checkpoint=tmp_path, circuits_per_job=4)
    first = decorator(plain())
    paid(failing(first), 0.7)
    del first.device.execute
    results = [paid(each, 0.7) for each in (decorator(plain(2)), decorator(plain(3)), first)]
    assert all_differ([values[0] for values, _, _ in results])
    assert [shots == SHOTS for _, shots, _ in results] == [False, True, True]


def test_a_worker_finishes_a_failed_workers_call(tmp_path):
    qnode = randomized(checkpoint=tmp_path, circuits_per_job=4)
    ((_, spent, _),) = in_forks(lambda: paid(failing(qnode), 0.7), 1)
    ((_, shots, warned),) = in_forks(lambda: paid(qnode, 0.7), 1)
    assert spent > 0
    assert (spent + shots, warned) == (SHOTS, 0)


def test_workers_that_repeat_finished_calls_warn_once_and_the_remedy_resumes(tmp_path):
    qnode = randomized(checkpoint=tmp_path)
    results = in_forks(lambda: paid(qnode, 0.7), 3)
    assert [each[1:] for each in results] == [(SHOTS, 0), (SHOTS, 1), (SHOTS, 0)]
    assert paid(randomized(checkpoint=tmp_path / "copy-000001"), 0.7) == (results[0][0], 0, 0)
