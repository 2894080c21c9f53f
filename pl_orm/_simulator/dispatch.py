"""Spreading groups over an executor, and finishing here whatever it loses."""

import warnings
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, Future

from pl_orm._simulator import limits
from pl_orm._simulator.actions import CircuitStep
from pl_orm._simulator.jobs import Job, TapeResults, run_job
from pl_orm._simulator.schedule import Group, SuffixGroup

_MOST_JOBS = 64  # each starts from |0…0⟩, so more would repeat more of the shared gates


def run_groups(
    groups: Sequence[Group],
    steps: Sequence[CircuitStep],
    *,
    entropy: int,
    executor: Executor | None,
) -> TapeResults:
    """Return the result of every tape in the groups, by its position in the batch."""
    groups = sorted(groups, key=lambda group: group.prefix)
    results: TapeResults = {}
    failures: list[Exception] = []
    if executor is not None:
        results, failures = _run_remotely(_jobs(groups, steps, entropy), executor)
    left = [group for group in groups if group.positions[0] not in results]
    results.update(run_job(Job(left, dict(enumerate(steps)), entropy)))
    if failures:
        warnings.warn(
            f"The executor of orm.mixed failed with {failures[0]!r}. The unfinished circuits ran "
            "in this process instead, with the same results. If the executor is broken or shut "
            "down, create the device again with a new one.",
            RuntimeWarning,
            stacklevel=2,
        )
    return results


def _is_portable(group: Group) -> bool:
    return isinstance(group, SuffixGroup) or all(each.portable for each in group.measurements)


def _jobs(groups: Sequence[Group], steps: Sequence[CircuitStep], entropy: int) -> Iterator[Job]:
    """Share out the groups that can travel, each job with only the steps that it uses."""
    portable = list(filter(_is_portable, groups))
    size = max(1, -(-len(portable) // _MOST_JOBS))
    for start in range(0, len(portable), size):
        share = portable[start : start + size]
        numbers: set[int] = set()
        for group in share:
            numbers.update(group.prefix)
            if isinstance(group, SuffixGroup):
                numbers.update(*[suffix.code for suffix in group.suffixes])
        yield Job(share, {number: steps[number] for number in numbers}, entropy)


def _run_remotely(jobs: Iterator[Job], executor: Executor) -> tuple[TapeResults, list[Exception]]:
    """Return the results of the jobs that the executor completes, and why it failed the others.

    Executors share no exception for a lost worker, so any failure leaves the job to the caller.
    A fault of the circuit itself is then raised there.
    """
    results: TapeResults = {}
    failures: list[Exception] = []
    running: deque[tuple[Future[TapeResults], int]] = deque()

    def collect_oldest() -> None:
        try:
            results.update(running[0][0].result())
        except Exception as error:
            failures.append(error)
        running.popleft()

    try:
        for job in jobs:
            size = sum(step.action.matrices.nbytes for step in job.steps.values())
            while running and size + sum(each for _, each in running) > limits.SUBMITTED_BYTES:
                collect_oldest()
            try:
                running.append((executor.submit(run_job, job), size))
            except Exception as error:
                failures.append(error)
                break
        while running:
            collect_oldest()
    finally:
        for future, _ in running:  # only an interrupt leaves any
            future.cancel()
    return results, failures
