"""Cutting a batch of circuits into shared prefixes and groups of like suffixes.

The groups depend on the batch alone, never on who runs them: each has its own random stream.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cache
from itertools import compress, count, pairwise, takewhile
from operator import ne
from typing import NamedTuple

from pl_orm._simulator.actions import CircuitStep
from pl_orm._simulator.encoding import Code
from pl_orm._simulator.limits import check_width
from pl_orm._simulator.measurements import Measurements

_FAMILY = 4  # circuits that must differ only in Clifford steps before a cut is made for them
_GROUP_ENTRIES = 1 << 22  # of the matrices that one group of non-Clifford suffixes may hold


class Method(Enum):
    """How the suffixes of a group are read from the state."""

    CLIFFORD = auto()
    TRANSFER = auto()
    DENSE = auto()


class EncodedTape(NamedTuple):
    """A tape that returns the distribution of some wires; zero shots means exactly."""

    position: int
    code: Code
    measured: tuple[int, ...]
    shots: int


class Suffix(NamedTuple):
    """The last steps of a circuit and the wires that it measures."""

    code: Code
    measured: tuple[int, ...]


@dataclass
class SuffixGroup:
    """Circuits that continue from one state, with suffixes that one method reads together."""

    prefix: Code
    positions: Sequence[int]
    wires: tuple[int, ...]
    method: Method
    suffixes: tuple[Suffix, ...]
    shots: Sequence[int]


@dataclass
class MeasurementGroup:
    """Tapes that make other measurements than one distribution, all on the same state."""

    prefix: Code
    positions: list[int]
    measurements: list[Measurements]


Group = SuffixGroup | MeasurementGroup


class _Kind(NamedTuple):
    """What suffixes must have in common to be read together, and how many may be."""

    method: Method
    layout: Hashable
    capacity: int


def common_length(first: Code, second: Code) -> int:
    """Return the number of leading steps that two codes share."""
    return next(compress(count(), map(ne, first, second)), min(len(first), len(second)))


def group_circuits(
    circuits: Sequence[EncodedTape], steps: Sequence[CircuitStep]
) -> list[SuffixGroup]:
    """Share out the circuits among groups."""

    @cache
    def span(code: Code) -> frozenset[int]:
        return frozenset().union(*[steps[number].wires for number in set(code)])

    @cache
    def is_clifford(number: int) -> bool:
        return steps[number].action.clifford_rule is not None

    @cache
    def describe(code: Code, measured: Code) -> tuple[Suffix, _Kind | None, frozenset[int]]:
        kind: _Kind | None = _Kind(Method.CLIFFORD, len(measured), len(circuits))
        if not all(map(is_clifford, reversed(code))):
            kind = _general_kind([steps[number] for number in code], measured)
        return Suffix(code, measured), kind, span(code).union(measured)

    groups = []
    pending = list(_cut(circuits, steps, is_clifford))
    while pending:
        prefix, family = pending.pop()
        members, active, cut = defaultdict(list), span(prefix), len(prefix)
        for circuit in family:
            suffix, kind, wires = describe(circuit.code[cut:], circuit.measured)
            if kind is None:
                pending.append((circuit.code, [circuit]))
            else:
                members[kind, wires - active].append((circuit.position, suffix, circuit.shots))
        for (kind, fresh), rows in members.items():
            register = tuple(sorted(active | fresh))
            check_width(len(register))
            for start in range(0, len(rows), kind.capacity):
                positions, suffixes, shots = zip(*rows[start : start + kind.capacity], strict=True)
                group = SuffixGroup(prefix, positions, register, kind.method, suffixes, shots)
                groups.append(group)
    return groups


def _cut(
    circuits: Sequence[EncodedTape],
    steps: Sequence[CircuitStep],
    is_clifford: Callable[[int], bool],
) -> Iterator[tuple[Code, list[EncodedTape]]]:
    """Yield prefixes, each with the circuits that are to be read from its state.

    Rotations count as Clifford only on a second look. Otherwise an ansatz at angle zero would be
    Clifford along with all its shifts, and its states would not be told apart.
    """

    @cache
    def is_fixed_clifford(number: int) -> bool:
        return not steps[number].action.adjustable and is_clifford(number)

    for in_suffix in (is_fixed_clifford, is_clifford):
        families = defaultdict(list)
        for circuit in circuits:
            length = len(list(takewhile(in_suffix, reversed(circuit.code))))
            families[circuit.code[: len(circuit.code) - length]].append(circuit)
        circuits = [c for family in families.values() if len(family) < _FAMILY for c in family]
        for family in families.values():
            if len(family) >= _FAMILY:
                codes = [circuit.code for circuit in family]
                yield codes[0][: common_length(min(codes), max(codes))], family

    # The rest are cut where they part from the circuit that is most like them.
    circuits = sorted(circuits, key=lambda circuit: circuit.code)
    shared = [0, *[common_length(a.code, b.code) for a, b in pairwise(circuits)], 0]
    families = defaultdict(list)
    for circuit, lengths in zip(circuits, pairwise(shared), strict=False):
        families[circuit.code[: max(lengths)]].append(circuit)
    for prefix, family in families.items():
        yield (prefix if len(family) > 1 else family[0].code), family


def _general_kind(steps: list[CircuitStep], measured: tuple[int, ...]) -> _Kind | None:
    """Choose how to read a non-Clifford suffix; ``None`` if it is best run as a prefix."""
    layout = tuple([step.wires for step in steps])
    support = frozenset().union(*layout)
    widest = max(map(len, layout))
    if widest > 2 and len(support) <= widest + 2 and all(step.action.is_gate for step in steps):
        capacity = max(16, _GROUP_ENTRIES // 4 ** len(support))
        return _Kind(Method.DENSE, (support, measured), capacity)
    entries = sum(16 ** len(wires) for wires in layout)
    if widest > 3 or entries > _GROUP_ENTRIES or any(step.action.prepares for step in steps):
        return None
    capacity = max(1, _GROUP_ENTRIES // max(entries, 4 ** len(support) // 4))
    return _Kind(Method.TRANSFER, (layout, measured), capacity)
