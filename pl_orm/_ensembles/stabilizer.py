"""Stabilizer bases in graph form."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pl_orm._core.fields import Json, Node, Reader, Writer, require
from pl_orm._core.gates import Gate
from pl_orm._core.walsh import group_elements, walsh
from pl_orm._ensembles.settings import SpectralSettings

Graphs = tuple[NDArray[np.bool_], NDArray[np.bool_]]
_POWERS_OF_I = np.array([1, 1j, -1, -1j])


@dataclass(frozen=True, eq=False, kw_only=True)
class StabilizerSettings(SpectralSettings):
    """H on the wires in ``hadamards``, S on the diagonal and CZ on the edges of ``graphs``, then H.

    ``hadamards`` has shape ``(settings, wires)`` and ``graphs`` holds a symmetric matrix for each
    setting. A wire with a first H has no S.
    """

    kind = "graph"

    hadamards: NDArray[np.bool_]
    graphs: NDArray[np.bool_]

    def __len__(self) -> int:
        return len(self.hadamards)

    def gates(self, positions: Sequence[int]) -> list[list[Gate]]:
        first, second = np.triu_indices(self.num_wires, 1)
        hadamards = [Gate("H", (position,)) for position in positions]
        menu = [
            *hadamards,
            *(Gate("S", (position,)) for position in positions),
            *(Gate("CZ", pair) for pair in combinations(positions, 2)),
            *hadamards,
        ]
        cancelled = self.hadamards & ~self.graphs.any(axis=2)
        phases = np.diagonal(self.graphs, axis1=1, axis2=2)
        edges = self.graphs[:, first, second]
        chosen = np.hstack([self.hadamards & ~cancelled, phases, edges, ~cancelled])
        return [[menu[index] for index in row.nonzero()[0].tolist()] for row in chosen]

    @cached_property
    def _bits(self) -> NDArray[np.uint64]:
        return np.uint64(1) << np.arange(self.num_wires, dtype=np.uint64)[::-1]

    @cached_property
    def _generators(self) -> tuple[NDArray[np.uint64], NDArray[np.uint64]]:
        """The masks of Uₖ† Zᵢ Uₖ, with shape ``(settings, wires)``."""
        x, z = self._bits, self.graphs @ self._bits
        exchanged = (x ^ z) & (self.hadamards @ self._bits)[:, None]
        return x ^ exchanged, z ^ exchanged

    @cached_property
    def _group(self) -> tuple[NDArray[np.uint32], NDArray[np.int8]]:
        negative = np.diagonal(self.graphs, axis1=1, axis2=2)  # S† X S = -Y
        return group_elements(*self._generators, negative, num_wires=self.num_wires)

    def flips(self, x: int, z: int) -> NDArray[np.uint64]:
        """For each setting, the outcome bits that the Pauli word ``(x, z)`` flips."""
        own_x, own_z = self._generators
        overlaps = np.bitwise_count((own_x & np.uint64(z)) ^ (own_z & np.uint64(x)))
        return (overlaps & 1).astype(bool) @ self._bits

    def _gather(self, spectrum: NDArray[np.float64]) -> NDArray[np.float64]:
        index, signs = self._group
        return spectrum.ravel()[index] * signs

    def _scatter(self, table: NDArray[np.float64]) -> NDArray[np.float64]:
        index, signs = self._group
        size = table.shape[1]
        spectrum: NDArray = np.bincount(index.ravel(), (table * signs).ravel(), size**2)
        return spectrum.reshape(size, size)

    @cached_property
    def _quarter_turns(self) -> NDArray[np.uint8]:
        """The power of i that the S and CZ gates put on each basis state."""
        turns = np.zeros((len(self), 1 << self.num_wires), dtype=np.uint8)
        neighbours = self.graphs @ self._bits
        for level, wire in enumerate(reversed(range(self.num_wires))):
            size = 1 << level
            edges = np.bitwise_count(neighbours[:, wire, None] & np.arange(size, dtype=np.uint64))
            phase = self.graphs[:, wire, wire, None]
            turns[:, size : 2 * size] = turns[:, :size] + 2 * edges + phase
        return turns & np.uint8(3)

    @cached_property
    def _patterns(self) -> tuple[NDArray[np.bool_], NDArray[np.int64]]:
        """The distinct rows of ``hadamards``, which are few, and the one that each setting has."""
        patterns, pattern_of = np.unique(self.hadamards, axis=0, return_inverse=True)
        return patterns, pattern_of.ravel()

    def _first_hadamards(self, states: NDArray[np.complex128]) -> NDArray[np.complex128]:
        """Apply each pattern to its own row, in place, with the factor 1/√d of the last ones."""
        patterns = self._patterns[0]
        for wire in np.flatnonzero(patterns.any(axis=0)).tolist():
            pairs, rows = states.reshape(len(patterns), 1 << wire, 2, -1), patterns[:, wire]
            zero, one = pairs[rows, :, 0], pairs[rows, :, 1]
            pairs[rows, :, 0], pairs[rows, :, 1] = zero + one, zero - one
        states *= 0.5 ** ((patterns.sum(axis=1, keepdims=True) + self.num_wires) / 2)
        return states

    def rotate(self, vector: NDArray[np.complex128]) -> NDArray[np.complex128]:
        patterns, pattern_of = self._patterns
        states = self._first_hadamards(np.tile(vector + 0j, (len(patterns), 1)))
        return walsh(states[pattern_of] * _POWERS_OF_I.take(self._quarter_turns))

    def rotate_back(self, table: NDArray[np.complex128]) -> NDArray[np.complex128]:
        turned = walsh(table) * _POWERS_OF_I.conj().take(self._quarter_turns)
        return self._first_hadamards((self._members @ turned.view(float)).view(complex)).sum(axis=0)

    @cached_property
    def _members(self) -> sparse.csr_array:
        """The matrix that adds up the rows of each pattern."""
        return sparse.csr_array((np.ones(len(self)), (self._patterns[1], np.arange(len(self)))))

    def take(self, rows: NDArray[np.int64]) -> Self:
        return replace(self, hadamards=self.hadamards[rows], graphs=self.graphs[rows])

    def restrict(self, positions: Sequence[int]) -> Self:
        graphs = self.graphs[:, positions, positions, None] & np.eye(len(positions), dtype=bool)
        hadamards, blocks = self.hadamards[:, positions], (1,) * len(positions)
        return replace(self, block_sizes=blocks, hadamards=hadamards, graphs=graphs)

    def write(self, writer: Writer) -> Json:
        writer.bits(self.hadamards)
        writer.bits(self.graphs[:, *np.triu_indices(self.num_wires)])
        return {}

    @classmethod
    def read(cls, node: Node, reader: Reader, count: int, **design: Any) -> Self:
        blocks = design["block_sizes"]
        rows, columns = np.triu_indices(num_wires := sum(blocks))
        hadamards, upper = reader.bits(count, num_wires), reader.bits(count, len(rows))
        block = np.repeat(np.arange(len(blocks)), blocks)
        require(not upper[:, block[rows] != block[columns]].any(), "a CZ gate joins two blocks")
        require(not (hadamards & upper[:, rows == columns]).any(), "a wire has a first H and an S")
        if design["population"] is not None:
            distinct = {row.tobytes() for row in np.hstack([hadamards, upper])}
            require(len(distinct) == count, "settings drawn without replacement repeat")
        graphs = np.zeros((count, num_wires, num_wires), dtype=bool)
        graphs[:, rows, columns] = graphs[:, columns, rows] = upper
        return cls(hadamards=hadamards, graphs=graphs, **design)


def pauli_bases(letters: NDArray[np.integer]) -> Graphs:
    """The product bases with X, Y or Z for each 0, 1 or 2 in ``(settings, wires)``."""
    return letters == 2, (letters == 1)[:, :, None] & np.eye(letters.shape[1], dtype=bool)
