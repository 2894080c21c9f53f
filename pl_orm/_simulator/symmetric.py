"""Outcome distributions of the circuits whose states fit in a small subgroup of Pauli words."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from itertools import chain, compress, count

import numpy as np
from numpy.typing import NDArray

from pl_orm._core.walsh import slabs, walsh
from pl_orm._simulator import limits
from pl_orm._simulator.actions import CircuitStep
from pl_orm._simulator.clifford import trace_back
from pl_orm._simulator.encoding import Code
from pl_orm._simulator.schedule import Method, Suffix, SuffixGroup
from pl_orm._simulator.subgroup import Stages, Weights
from pl_orm._simulator.walk import walk

_FEWEST_WIRES = 6  # the whole state of fewer is too small for its size to matter
# Symmetries that a state must keep. A small one needs a molecule's two spin parities. On 12 wires
# fused blocks were twice as fast with those alone, and each further symmetry halves the time here.
_FEWEST_SYMMETRIES, _FEWEST_IF_LARGE = 2, 4
_LARGE = 18  # generators, above which a state and its weights leave the cache
_ENTRIES_AT_ONCE = 1 << 16  # of the suffixes that are traced or read together, to stay in cache


class SymmetricReader:
    """Collects groups on one register that measure equally many wires, and reads them together.

    Each circuit is cut after its last rotation, wherever its group was cut. Its *path* holds the
    numbers of its stages, and the Clifford steps that are left are its suffix.
    """

    def __init__(self, steps: Mapping[int, CircuitStep], wires: tuple[int, ...]) -> None:
        self._steps, self._wires = steps, wires
        self._stages = Stages(steps, wires)
        full = 2 * len(wires)
        self._most_generators = max(min(full - _FEWEST_SYMMETRIES, _LARGE), full - _FEWEST_IF_LARGE)
        self._cuts: dict[Code, tuple[Code, Code] | None] = {}
        self._ends_stage: dict[int, bool] = {}
        self._groups: list[SuffixGroup] = []
        self._circuits: list[tuple[Code, Suffix]] = []

    def accept(self, group: SuffixGroup) -> bool:
        """Take the group if all its states are small enough."""
        if len(self._wires) < _FEWEST_WIRES:
            return False
        circuits = []
        shared = self._cut(group.prefix)
        for code, measured in group.suffixes:
            is_clifford = shared is None or group.method is Method.CLIFFORD
            if (cut := shared if is_clifford else self._cut(group.prefix + code)) is None:
                return False
            circuits.append((cut[0], Suffix(cut[1] + code if is_clifford else cut[1], measured)))
        self._groups.append(group)
        self._circuits += circuits
        return True

    def read(self) -> Iterator[tuple[SuffixGroup, NDArray[np.float64]]]:
        """Yield each accepted group with its distributions."""
        if not self._groups:
            return
        distributions, start = self._distributions(), 0
        for group in self._groups:
            yield group, distributions[start : start + len(group.suffixes)]
            start += len(group.suffixes)

    def _cut(self, code: Code) -> tuple[Code, Code] | None:
        """Return the path and the steps after it, or ``None`` if the state is too general."""
        if code not in self._cuts:
            self._cuts[code] = self._follow(code)
        return self._cuts[code]

    def _follow(self, code: Code) -> tuple[Code, Code] | None:
        for number in set(code).difference(self._ends_stage):
            action = self._steps[number].action
            if not action.generator and action.clifford_rule is None:
                return None
            self._ends_stage[number] = bool(action.generator)
        path, subgroup, start = [], self._stages.start, 0
        for end in compress(count(1), map(self._ends_stage.__getitem__, code)):
            path.append(self._stages.number(subgroup, code[start:end]))
            subgroup, start = self._stages.stages[path[-1]].after, end
            if len(subgroup.letters) > self._most_generators:
                return None
        return tuple(path), code[start:]

    def _distributions(self) -> NDArray[np.float64]:
        places: dict[Suffix, int] = {}
        seen = np.array([places.setdefault(suffix, len(places)) for _, suffix in self._circuits])
        suffixes, size = list(places), 1 << len(self._circuits[0][1].measured)
        words = np.empty((len(suffixes), size), dtype=np.uint32)
        weights = np.empty(words.shape)
        for part in slabs(len(suffixes), _ENTRIES_AT_ONCE // size):
            words[part], weights[part] = trace_back(suffixes[part], self._steps, self._wires)

        members = defaultdict(list)
        for row, (path, _) in enumerate(self._circuits):
            members[path].append(row)
        distributions = np.empty((len(seen), size))
        for path, state in self._states(sorted(members)):
            subgroup = self._stages.stages[path[-1]].after if path else self._stages.start
            for part in slabs(len(members[path]), _ENTRIES_AT_ONCE // size):
                rows = members[path][part]
                means = subgroup.means(state, words[seen[rows]])
                distributions[rows] = walsh(means * weights[seen[rows]]) / size
        return distributions

    def _states(self, paths: list[Code]) -> Iterator[tuple[Code, NDArray[np.float64]]]:
        uses, room = Counter(chain(*paths)), limits.SUFFIX_CACHE_BYTES
        kept: dict[int, Weights] = {}

        def advance(state: NDArray[np.float64], numbers: Code) -> NDArray[np.float64]:
            nonlocal room
            for number in numbers:
                stage = self._stages.stages[number]
                if (weights := kept.get(number)) is None:
                    weights = stage.weights()
                    if uses[number] > 1 and 2 * state.nbytes <= room:
                        kept[number], room = weights, room - 2 * state.nbytes
                state = stage.apply(state, weights)
            return state

        return walk(np.ones(1 << len(self._wires)), paths, advance, room=limits.CHECKPOINT_BYTES)
