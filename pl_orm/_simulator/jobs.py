"""Running groups in one process, each shared step once."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pl_orm._simulator import limits
from pl_orm._simulator.actions import CircuitStep
from pl_orm._simulator.encoding import Code
from pl_orm._simulator.evolution import VACUUM, StateViews, evolve
from pl_orm._simulator.readout import SuffixReader, row_slabs
from pl_orm._simulator.sampling import frequencies
from pl_orm._simulator.schedule import Group, MeasurementGroup, SuffixGroup
from pl_orm._simulator.symmetric import SymmetricReader
from pl_orm._simulator.tensors import Tensor
from pl_orm._simulator.walk import walk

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
    readers: dict[tuple[tuple[int, ...], int], SymmetricReader] = {}
    general: dict[Code, list[Group]] = defaultdict(list)
    for group in job.groups:
        if isinstance(group, SuffixGroup):
            key = group.wires, len(group.suffixes[0].measured)
            if key not in readers:
                readers[key] = SymmetricReader(job.steps, group.wires)
            if readers[key].accept(group):
                continue
        general[group.prefix].append(group)

    results = _run_general(general, job)
    for reader in readers.values():
        for group, distributions in reader.read():
            rows = (distributions[part] for part in row_slabs(group))
            results.update(_sample(group, rows, stream(job.entropy, group.positions[0])))
    return results


def _run_general(groups: Mapping[Code, list[Group]], job: Job) -> TapeResults:
    """Run groups, given by their prefixes, on states that hold every Pauli mean."""

    def advance(state: Tensor, code: Code) -> Tensor:
        return evolve(state, [job.steps[number] for number in code])

    results: TapeResults = {}
    reader = SuffixReader(job.steps, num_states=len(groups))
    for prefix, state in walk(VACUUM, list(groups), advance, room=limits.CHECKPOINT_BYTES):
        views = StateViews(state)
        for group in groups[prefix]:
            rng = stream(job.entropy, group.positions[0])
            if isinstance(group, MeasurementGroup):
                values = [measure(views, rng) for measure in group.measurements]
                results.update(zip(group.positions, values, strict=True))
            else:
                results.update(_sample(group, reader.read(group, views), rng))
        del state, views  # or the state and its spectrum would live on beside the next
    return results


def _sample(
    group: SuffixGroup, distributions: Iterable[NDArray[np.float64]], rng: np.random.Generator
) -> TapeResults:
    values: list[Any] = []
    for rows in distributions:
        values.extend(frequencies(rows, group.shots[len(values) : len(values) + len(rows)], rng))
    return dict(zip(group.positions, values, strict=True))
