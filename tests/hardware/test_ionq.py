"""The real IonQ plugin, against a loopback stand-in for its API."""

from dataclasses import replace

import numpy as np
import pennylane as qml
import pytest
from hardware.circuits import as_dict, assert_follows, run, tape, uniform
from hardware.ionq_server import circuits_of, ionq_server
from pennylane_ionq.api_client import JobExecutionError

from pl_orm._hardware import Backend, Checkpoint


@pytest.fixture
def server():
    with ionq_server() as started:
        yield started


def open_device(name="ionq.qpu", wires=3, **options):
    return qml.device(name, wires=wires, api_key="test", **options)


def test_debiasing_is_turned_off_for_our_jobs_only(server):
    device, circuit = open_device(), tape([qml.X(1)], [0, 1], 1000)
    assert as_dict(run(Backend(device), [circuit])[0]) == {1: 1000}
    assert server.jobs[0]["settings"] == {"error_mitigation": {"debiasing": False}}
    assert not server.sharpened
    assert qml.execute([circuit], device)[0][1] < 0.95


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"error_mitigation": {"debiasing": True}}, "'debiasing': False"),
        ({"sharpen": True}, "sharpen=False"),
        ({"dry_run": True}, "dry_run=False"),
        ({"gateset": "native"}, "gateset='qis'"),
    ],
)
def test_unusable_options_are_refused(server, options, remedy):
    with pytest.raises(ValueError, match=remedy):
        Backend(open_device(**options))
    assert not server.jobs


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ionq.simulator", {}),
        ("ionq.simulator", {"noise_model": "ideal"}),
        ("ionq.simulator", {"noise_model": "aria-1"}),
        ("ionq.qpu", {}),
    ],
)
def test_shots_collide_as_often_as_independent_ones(server, name, options):
    # Exact probabilities would give a rate of 0 here, and resampled counts 0.234.
    histograms = run(Backend(open_device(name, **options)), [uniform(8)] * 300)
    rates = [counts @ (counts - 1) / 56 for _, counts in histograms]
    assert np.mean(rates) == pytest.approx(1 / 8, abs=0.02)


def test_cz_costs_one_cnot(server):
    run(Backend(open_device()), [tape([qml.CZ([0, 1])], [0, 1], 5)], 1)
    assert [gate["gate"] for gate in circuits_of(server.jobs[0])[0]] == ["h", "cnot", "h"]


def test_one_job_for_each_number_of_shots(server):
    run(Backend(open_device()), [uniform(shots) for shots in (10, 20, 10, 10)])
    assert [(job["shots"], len(circuits_of(job))) for job in server.jobs] == [(10, 3), (20, 1)]


def test_limit_on_circuits(server):
    run(Backend(open_device(wires=1), circuits_per_job=10**6), [tape([qml.X(0)], [0], 1)] * 5001)
    assert [len(circuits_of(job)) for job in server.jobs] == [5000, 1]


def test_limit_on_gates_counts_them_as_sent(server):
    backend, gate = Backend(open_device()), qml.CZ([0, 1])
    with pytest.raises(ValueError, match="150,003 gates"):
        run(backend, [uniform(1), tape([gate] * 50_001, [0], 1)])
    assert not server.jobs


def test_jobs_are_split_by_their_gates(server):
    backend = Backend(open_device())
    assert backend.profile.gates_per_job == 150_000
    backend.profile = replace(backend.profile, gates_per_job=7)
    run(backend, [tape([qml.CZ([0, 1])], [0], 1)] * 3)
    assert [len(circuits_of(job)) for job in server.jobs] == [2, 1]


def test_limit_on_shots(server):
    circuit = uniform(1_000_002, 1)
    assert_follows(run(Backend(open_device(wires=1)), [circuit])[0], circuit)
    assert [(job["shots"], len(circuits_of(job))) for job in server.jobs] == [(500_001, 2)]


def test_each_job_gets_a_seed_derived_from_the_users(server):
    for _ in range(2):
        device = open_device("ionq.simulator", noise_model="aria-1", noise_seed=5)
        run(Backend(device), [uniform(10)] * 2)
    seeds = [job["noise"]["seed"] for job in server.jobs]
    assert seeds[0] != seeds[1]
    assert seeds[:2] == seeds[2:]
    assert device.noise_seed == 5


def test_failed_job_restores_the_device_and_only_it_is_repeated(server, tmp_path):
    server.failing = {1}
    device, tapes = open_device(), [uniform(10), uniform(20), uniform(30)]
    with pytest.raises(JobExecutionError):
        run(Backend(device), tapes, store=Checkpoint(tmp_path).evaluation(0, "f", {}))
    assert (device.error_mitigation, device.sharpen) == (None, None)
    run(Backend(device), tapes, store=Checkpoint(tmp_path).evaluation(0, "f", {}))
    assert [job["shots"] for job in server.jobs] == [10, 20, 20, 30]
