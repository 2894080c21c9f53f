import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_orm

SAMPLE = Path(__file__).parent / "checkpoint_v1"
ADAM = partial(torch.optim.Adam, lr=0.1)


@pytest.mark.parametrize("optimizer", [ADAM, partial(torch.optim.LBFGS, max_iter=2), pl_orm.SPSA])
def test_a_resumed_exact_run_equals_an_unbroken_one(toy, tmp_path, optimizer):
    options = {"optimizer": optimizer, "shots": None}
    toy.run(**options, steps=2, checkpoint=tmp_path)
    resumed = toy.run(**options, steps=4, checkpoint=tmp_path, params=[0.0, 0.0], seed=99)
    whole = toy.run(**options, steps=4)
    assert resumed.params.tolist() == whole.params.tolist()
    assert [step.energy for step in resumed.history] == [step.energy for step in whole.history]


@pytest.mark.parametrize("optimizer", [ADAM, pl_orm.SPSA])
@pytest.mark.parametrize("fail_at", [0, 2, 5, 13])
def test_no_finished_job_runs_twice(toy, watched, tmp_path, optimizer, fail_at):
    options = {"optimizer": optimizer, "steps": 4, "circuits_per_job": 3, "seed": None}
    first, second = watched(fail_at=fail_at), watched(seed=4)
    with pytest.raises(ConnectionError):
        toy.run(first.device, **options, checkpoint=tmp_path)
    result = toy.run(second.device, **options, checkpoint=tmp_path)
    per_step = 5 if optimizer is ADAM else 2
    assert first.shots + second.shots == result.total_shots == 4 * per_step * 2000 + 32_000


def test_a_finished_run_is_read_back_and_can_be_extended(toy, watched, tmp_path):
    first, second, third = watched(), watched(), watched()
    done = toy.run(first.device, checkpoint=tmp_path)
    again = toy.run(second.device, checkpoint=tmp_path)
    assert (again.energy.value, again.total_shots) == (done.energy.value, done.total_shots)
    assert not second.batches
    longer = toy.run(third.device, checkpoint=tmp_path, steps=4)
    assert len(longer.history) == 4 and longer.total_shots == first.shots + third.shots


def test_the_budget_spans_restarts(toy, watched, tmp_path):
    spies = [watched(fail_at=3), watched(), watched()]
    options = {"checkpoint": tmp_path, "budget": 100_000, "steps": 99}
    with pytest.raises(ConnectionError):
        toy.run(spies[0].device, **options)
    results = [toy.run(spy.device, **options) for spy in spies[1:]]
    assert results[0].energy.value == results[1].energy.value and not spies[2].batches
    assert results[1].total_shots == spies[0].shots + spies[1].shots <= 100_000
    with pytest.raises(ValueError, match="Raise the budget"):
        toy.run(**options, final_shots=50_000)


def test_a_resumed_run_draws_new_settings(toy, watched, tmp_path):
    options = {"protocol": pl_orm.BRM(num_unitaries=30), "checkpoint": tmp_path}
    options["optimizer"] = partial(torch.optim.SGD, lr=0)
    drawn = []
    for steps in 1, 2:
        spy = watched()
        toy.run(spy.device, **options, steps=steps)
        drawn += [repr([tape.operations for tape in spy.batches[at]]) for at in (0, -1)]
    assert len(set(drawn)) == 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"hamiltonian": qml.Z(0)}, "Hamiltonian"),
        ({"ansatz": lambda params: qml.Rot(params[0], params[1], 0.0, 0)}, "ansatz"),
        ({"params": [1.0, 2.0, 3.0]}, "shape"),
        ({"order": 3}, "order"),
        ({"sector": pl_orm.Sector(qml.Z(0), 1)}, "sector"),
        ({"shots": None}, "exact mode"),
        ({"optimizer": partial(torch.optim.Adam, lr=0.2)}, "learning rate"),
        ({"device": qml.device("default.mixed")}, "device"),
        ({"noise_model": qml.NoiseModel({})}, "noise model"),
    ],
)
def test_another_problem_is_refused_and_nothing_is_lost(toy, tmp_path, change, message):
    folder = shutil.copytree(SAMPLE, tmp_path / "run")
    with pytest.raises(ValueError, match=f"another problem.*{message}"):
        toy.run(**{"optimizer": ADAM, "checkpoint": folder} | change)
    assert (folder / "vqe.npz").read_bytes() == (SAMPLE / "vqe.npz").read_bytes()


def test_the_sample_of_version_1_resumes(toy, tmp_path):
    folder = shutil.copytree(SAMPLE, tmp_path / "run")
    result = toy.run(optimizer=ADAM, checkpoint=folder, params=[0.0, 0.0])
    assert [step.total_shots for step in result.history] == [10_000, 20_000, 30_000]
    assert result.history[0].params.tolist() == list(toy.start)
    # Adam's first step is exactly its learning rate, and its later ones are not.
    move = np.abs(result.params.numpy() - result.history[2].params)
    assert (np.abs(move - 0.1) > 1e-5).all() and (move > 0.05).all()


def test_the_sample_of_version_2_resumes(toy, tmp_path):
    folder = shutil.copytree(SAMPLE.with_name("checkpoint_v2"), tmp_path / "run")
    result = toy.run(order=np.inf, checkpoint=folder, params=[0.0, 0.0])
    assert [step.total_circuits for step in result.history] == [25, 50, 75]
    assert result.history[0].params.tolist() == list(toy.start)


def test_a_run_of_version_1_keeps_its_rules_when_it_is_saved_again(toy, tmp_path):
    folder = shutil.copytree(SAMPLE, tmp_path / "run")
    for steps in 3, 70:
        result = toy.run(
            optimizer=partial(torch.optim.Adam, lr=0.1), checkpoint=folder, steps=steps, patience=1
        )
        assert result.stop_reason == "steps"


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("version", 3, "Upgrade"),
        ("optimizer", '{"call": "print"}', "damaged"),
        ("charges", '{"a": -5}', "damaged"),
        ("energy", [1.0], "damaged"),
        ("params", np.full((3, 2), np.nan), "damaged"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(toy, tmp_path, field, value, message):
    with np.load(SAMPLE / "vqe.npz") as arrays:
        np.savez(tmp_path / "vqe.npz", **{**arrays, field: value})
    with pytest.raises(ValueError, match=message):
        toy.run(optimizer=ADAM, checkpoint=tmp_path)


def test_a_folder_with_other_files_is_left_alone(toy, tmp_path):
    (tmp_path / "jobs").mkdir()
    with pytest.raises(ValueError, match="not a checkpoint"):
        toy.run(checkpoint=tmp_path)
    assert [entry.name for entry in tmp_path.iterdir()] == ["jobs"]


def test_a_run_that_used_up_its_circuits_is_read_back(toy, watched, tmp_path):
    options = {"order": np.inf, "steps": 50, "circuit_budget": 100, "checkpoint": tmp_path}
    first, second = watched(), watched()
    done, again = toy.run(first.device, **options), toy.run(second.device, **options)
    assert done.stop_reason == "budget" and second.shots == 0
    assert again.energy.value == done.energy.value
