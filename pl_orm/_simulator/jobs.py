"""Running groups in one process, each shared step once."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, repeat
from typing import Any

import numpy as np

from pl_orm._simulator import limits
from pl_orm._simulator.actions import CircuitStep
from pl_orm._simulator.evolution import VACUUM, StateViews, evolve
from pl_orm._simulator.readout import SuffixReader
from pl_orm._simulator.sampling import frequencies
from pl_orm._simulator.schedule import Group, MeasurementGroup, common_length
from pl_orm._simulator.tensors import Tensor

TapeResults = dict[int, Any]


@dataclass
class Job:
    """Groups, sorted by prefix, with all that it takes to run them anywhere and again."""

    groups: Sequence[Group]
    steps: Mapping[int, CircuitStep]
    entropy: int


def stream(entropy: int, position: int) -> np.random.Generator:
    """Return the random stream of the group or tape that starts at this position of a batch."""
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(position,)))


def run_job(job: Job) -> TapeResults:
    """Run one job in this process."""
    results: TapeResults = {}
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
    state: Tensor, depth: int, groups: Sequence[Group], steps: Mapping[int, CircuitStep], room: int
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
        *smaller, groups = sorted(_runs(groups[len(arrived) :], depth + 1), key=len)
        left = room - state.array.nbytes
        if left <= 0:
            smaller = [run for branch in smaller for run in _runs(branch, None)]
        for branch in smaller:
            yield from _walk(state, depth, branch, steps, left)


def _runs(groups: Sequence[Group], length: int | None) -> list[list[Group]]:
    """Split sorted groups by the first ``length`` steps of their prefixes."""
    return [list(run) for _, run in groupby(groups, key=lambda group: group.prefix[:length])]
