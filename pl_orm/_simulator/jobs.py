"""Running groups: each distinct prefix once, in this process or over an executor."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from itertools import groupby, repeat
from typing import Any

import numpy as np

from pl_orm._simulator import limits
from pl_orm._simulator.actions import Step
from pl_orm._simulator.evolution import VACUUM, StateViews, evolve
from pl_orm._simulator.readout import SuffixReader
from pl_orm._simulator.sampling import frequencies
from pl_orm._simulator.schedule import Group, MeasurementGroup, SuffixGroup, common_length
from pl_orm._simulator.tensors import Tensor

_MOST_JOBS = 64  # each starts from |0…0⟩, so more would repeat more of the shared gates

Results = dict[int, Any]


@dataclass
class Job:
    """Groups, sorted by prefix, with all that it takes to run them anywhere and again."""

    groups: Sequence[Group]
    steps: Mapping[int, Step]
    entropy: int


def stream(entropy: int, position: int) -> np.random.Generator:
    """Return the random stream of the group or tape that starts at this position of a batch."""
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(position,)))


def run_groups(
    groups: Sequence[Group], steps: Sequence[Step], *, entropy: int, executor: Executor | None
) -> Results:
    """Return the result of every tape in the groups, by its position in the batch."""
    groups = sorted(groups, key=lambda group: group.prefix)
    results: Results = {}
    if executor is not None:
        remote = [group for group in groups if _is_portable(group)]
        size = max(1, -(-len(remote) // _MOST_JOBS))
        shares = [remote[start : start + size] for start in range(0, len(remote), size)]
        jobs = [Job(share, _steps_of(share, steps), entropy) for share in shares]
        results = _run_remotely(jobs, executor)
    left = [group for group in groups if group.positions[0] not in results]
    return results | run_job(Job(left, dict(enumerate(steps)), entropy))


def run_job(job: Job) -> Results:
    """Run one job in this process."""
    results: Results = {}
    if not job.groups:
        return results
    reader = SuffixReader(job.steps, num_states=len({group.prefix for group in job.groups}))
    for views, group in _walk(VACUUM, 0, job.groups, job.steps, limits.CHECKPOINT_BYTES):
        rng = stream(job.entropy, group.positions[0])
        values: list[Any] = []
        if isinstance(group, MeasurementGroup):
            values.extend(measure(views, rng) for measure in group.measurements)
        else:
            for rows in reader.read(group, views):
                shots = group.shots[len(values) : len(values) + len(rows)]
                values.extend(frequencies(rows, shots, rng))
        results.update(zip(group.positions, values, strict=True))
        del views  # or the state and its spectrum would live on beside the next
    return results


def _walk(
    state: Tensor, depth: int, groups: Sequence[Group], steps: Mapping[int, Step], room: int
) -> Iterator[tuple[StateViews, Group]]:
    """Yield each group with its state, given the state after the first ``depth`` steps of all.

    The largest branch goes last and takes over the state, so the shifts of a gradient keep one
    checkpoint between them. Once checkpoints fill ``room``, further shared steps are repeated.
    """
    while True:
        fork = common_length(groups[0].prefix, groups[-1].prefix)
        state = evolve(state, [steps[number] for number in groups[0].prefix[depth:fork]])
        depth = fork
        arrived = [group for group in groups if len(group.prefix) == depth]
        yield from zip(repeat(StateViews(state)), arrived)
        if len(arrived) == len(groups):
            return
        left = room - state.array.nbytes
        ahead = slice(depth, depth + 1 if left > 0 else None)
        runs = groupby(groups[len(arrived) :], key=lambda group: group.prefix[ahead])
        *smaller, groups = sorted((list(run) for _, run in runs), key=len)
        for branch in smaller:
            yield from _walk(state, depth, branch, steps, left)


def _is_portable(group: Group) -> bool:
    return isinstance(group, SuffixGroup) or all(each.portable for each in group.measurements)


def _steps_of(groups: Sequence[Group], steps: Sequence[Step]) -> dict[int, Step]:
    numbers: set[int] = set()
    for group in groups:
        numbers.update(group.prefix)
        if isinstance(group, SuffixGroup):
            numbers.update(*[suffix.code for suffix in group.suffixes])
    return {number: steps[number] for number in numbers}


def _run_remotely(jobs: Sequence[Job], executor: Executor) -> Results:
    """Return the results of the jobs that the executor completes.

    Executors share no exception for a lost worker, so any failure leaves the job to the caller.
    A fault of the circuit itself is then raised there.
    """
    results: Results = {}
    futures: list[Future[Results]] = []
    failures: list[Exception] = []
    try:
        try:
            for job in jobs:
                futures.append(executor.submit(run_job, job))
        except Exception as error:
            failures.append(error)
        for future in futures:
            try:
                results.update(future.result())
            except Exception as error:
                failures.append(error)
    finally:
        for future in futures:
            future.cancel()  # only an interrupt leaves any unfinished
    if failures:
        warnings.warn(
            f"The executor of orm.mixed failed with {failures[0]!r}. The unfinished circuits run "
            "in this process instead, with the same results. If the executor is broken or shut "
            "down, create the device again with a new one.",
            RuntimeWarning,
            stacklevel=2,
        )
    return results
