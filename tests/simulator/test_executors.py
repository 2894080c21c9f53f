"""A seed gives the same result on any executor, even one that loses a worker."""

import itertools
import multiprocessing
import os
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pennylane as qml
import pytest
from pennylane.tape import QuantumScript
from scipy.stats import unitary_group

from pl_orm._simulator import limits

SPAWN = multiprocessing.get_context("spawn")

pytestmark = pytest.mark.filterwarnings("error:The executor of orm.mixed")


def batch():
    """More states than jobs, with every way of reading them and many probabilities of 0 and 1/2."""
    endings = [[qml.H(0)], [qml.S(1), qml.H(1)], [qml.CZ([0, 2])], [qml.SX(2)]]
    for wires in ([0], [0], [0, 1, 2], [0, 1, 2]):
        matrix = unitary_group.rvs(2 ** len(wires), random_state=len(endings))
        endings.append([qml.QubitUnitary(matrix, wires)])
    tapes = []
    for angle in np.linspace(0, 3, 20):
        prefix = [qml.H(0), qml.CNOT([0, 1]), qml.RY(angle, 2), qml.AmplitudeDamping(0.1, 2)]
        tapes += [QuantumScript(prefix + end, [qml.probs()], shots=500) for end in endings]
        for measurement in (qml.expval(qml.X(2) + qml.Z(2)), qml.var(qml.Z(2))):
            tapes.append(QuantumScript(prefix, [measurement], shots=500))
    return tapes


def run(executor):
    device = qml.device("orm.mixed", wires=3, seed=11, executor=executor)
    return np.hstack(qml.execute(batch(), device))


@pytest.fixture(scope="module")
def expected():
    return run(None)


@pytest.mark.parametrize("num_workers", [1, 3])
def test_threads(expected, num_workers, mocker):
    with ThreadPoolExecutor(num_workers) as pool:
        submit = mocker.spy(pool, "submit")
        assert np.array_equal(run(pool), expected)
    assert submit.call_count >= 20


def test_large_jobs_wait_their_turn(expected, monkeypatch):
    monkeypatch.setattr(limits, "SUBMITTED_BYTES", 0)
    futures = []

    class Watched(ThreadPoolExecutor):
        def submit(self, function, job):
            if not all(future.done() for future in futures):
                pytest.fail("A job was submitted past the limit.")
            futures.append(super().submit(function, job))
            return futures[-1]

    with Watched(2) as pool:
        assert np.array_equal(run(pool), expected)


def test_processes_before_and_after_a_worker_is_killed(expected, monkeypatch):
    with ProcessPoolExecutor(2, mp_context=SPAWN) as pool:
        assert np.array_equal(run(pool), expected)

        submit, calls = pool.submit, itertools.count()

        def submit_and_kill(function, job):
            return submit(os._exit, 1) if next(calls) == 20 else submit(function, job)

        monkeypatch.setattr(pool, "submit", submit_and_kill)
        for _ in range(2):  # the second call finds the pool broken from the start
            with pytest.warns(RuntimeWarning, match="BrokenProcessPool.*same results"):
                assert np.array_equal(run(pool), expected)


def test_dask_before_and_after_a_worker_is_killed(expected, monkeypatch, tmp_path):
    distributed = pytest.importorskip("distributed")
    marker = tmp_path / "killed"

    def die_once(function, job):
        if not marker.exists():
            marker.touch()
            os._exit(1)
        return function(job)

    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            local_directory=str(tmp_path),
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        executor = client.get_executor(pure=False)
        assert np.array_equal(run(executor), expected)

        submit = executor.submit
        monkeypatch.setattr(executor, "submit", lambda *call: submit(die_once, *call))
        assert np.array_equal(run(executor), expected)
        assert marker.exists()


def test_measurements_that_cannot_travel_stay_here():
    class Local(qml.measurements.PurityMP):
        pass

    class Refusing(Executor):
        def submit(self, function, job):
            pytest.fail("A measurement of a local class was sent to the executor.")

    tape = QuantumScript([qml.BitFlip(0.5, 0)], [Local(wires=qml.wires.Wires(0))])
    assert qml.device("orm.mixed", executor=Refusing()).execute(tape) == pytest.approx(0.5)


def test_a_faulty_circuit_raises_its_own_error():
    tape = QuantumScript([qml.RX(np.nan, 0)], [qml.probs(wires=0)], shots=5)
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="parameters are finite"):
        qml.device("orm.mixed", executor=pool).execute(tape)
