"""Stabilizer bases in graph form, and the three ways in which they are drawn."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from pl_orm._ensembles.settings import SpectralSettings
from pl_orm._gates import Gate
from pl_orm._walsh import group_elements, walsh

Graphs = tuple[NDArray[np.bool_], NDArray[np.bool_]]


@dataclass(frozen=True, eq=False, kw_only=True)
class StabilizerSettings(SpectralSettings):
    """H on the wires in ``hadamards``, S on the diagonal and CZ on the edges of ``graphs``, then H.

    ``hadamards`` has shape ``(settings, wires)`` and ``graphs`` holds a symmetric matrix for each
    setting. A wire with a first H has no S.
    """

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
        chosen = np.hstack(
            [self.hadamards & ~cancelled, phases, self.graphs[:, first, second], ~cancelled]
        )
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
            turns[:, size : 2 * size] = (
                turns[:, :size] + 2 * edges + self.graphs[:, wire, wire, None]
            )
        return turns & np.uint8(3)

    def probabilities(self, vector: NDArray[np.complex128]) -> NDArray[np.float64]:
        patterns, pattern_of = np.unique(self.hadamards, axis=0, return_inverse=True)
        states = np.tile(vector, (len(patterns), 1))
        for wire in range(self.num_wires):
            pairs = states.reshape(len(patterns), 1 << wire, 2, -1)
            zero, one = pairs[patterns[:, wire], :, 0], pairs[patterns[:, wire], :, 1]
            pairs[patterns[:, wire]] = np.stack([zero + one, zero - one], axis=2) / np.sqrt(2)
        states = states[pattern_of.ravel()] * np.array([1, 1j, -1, -1j])[self._quarter_turns]
        return (walsh(states.real) ** 2 + walsh(states.imag) ** 2) / len(vector)

    def restrict(self, positions: Sequence[int]) -> "StabilizerSettings":
        return replace(
            self,
            block_sizes=(1,) * len(positions),
            hadamards=self.hadamards[:, positions],
            graphs=self.graphs[:, positions][:, :, positions],
        )


def pauli_bases(letters: NDArray[np.integer]) -> Graphs:
    """The product bases with X, Y or Z for each 0, 1 or 2 in ``(settings, wires)``."""
    return letters == 2, (letters == 1)[:, :, None] & np.eye(letters.shape[1], dtype=bool)


def uniform_bases(block_sizes: Sequence[int], count: int, rng: np.random.Generator) -> Graphs:
    """Independent uniform stabilizer bases on each block.

    Each basis has exactly one graph form in which a wire with a first H has no S and no edge to a
    later wire. A wire with r wires from it to the block's end thus has 2**r forms without that H
    and one with it, which gives the weights.
    """
    block = np.repeat(np.arange(len(block_sizes)), block_sizes)
    allowed = np.triu(block[:, None] == block)
    hadamards = rng.random((count, len(block))) < 1 / (1 + 2.0 ** allowed.sum(axis=1))
    upper = rng.integers(2, size=(count, *allowed.shape), dtype=bool) & allowed
    upper &= ~hadamards[:, :, None]
    return hadamards, upper | upper.transpose(0, 2, 1)


def unbiased_bases(num_wires: int, indices: NDArray[np.integer]) -> Graphs:
    """Some of the 2**n + 1 mutually unbiased bases; index 0 is the computational one.

    The graphs are the Hankel matrices of the sequences that an irreducible polynomial generates,
    which are the trace forms of GF(2**n). The difference of any two is invertible.
    """
    polynomial = _irreducible_polynomial(num_wires)
    taps = [power for power in range(num_wires) if polynomial >> power & 1]
    sequences = np.zeros((len(indices), 2 * num_wires - 1), dtype=bool)
    sequences[:, :num_wires] = np.maximum(indices - 1, 0)[:, None] >> np.arange(num_wires) & 1
    for start in range(num_wires - 1):
        window = sequences[:, start : start + num_wires]
        sequences[:, start + num_wires] = window[:, taps].sum(axis=1) & 1
    wires = np.arange(num_wires)
    hadamards = np.repeat((indices == 0)[:, None], num_wires, axis=1)
    return hadamards, sequences[:, wires[:, None] + wires]


def rotated(bases: Graphs, rng: np.random.Generator) -> Graphs:
    """Conjugate all the bases by one random Clifford, and bring them back to graph form.

    The rotation costs no gates, and a complete design stays one.
    """
    hadamards, graphs = bases
    identity = np.eye(hadamards.shape[1], dtype=bool)
    x, z = (np.where(hadamards[:, None], a, b) for a, b in [(graphs, identity), (identity, graphs)])
    for _ in range(4):  # random S and CZ gates, then H on every wire
        upper = np.triu(rng.integers(2, size=identity.shape, dtype=bool))
        x, z = z ^ ((x @ (upper | upper.T).astype(np.float32)).astype(np.uint8) & 1 == 1), x
    return _graph_form(np.concatenate([x, z], axis=2))


def _graph_form(generators: NDArray[np.bool_]) -> Graphs:
    """Row-reduce ``[X | Z]`` to ``[I | graph]``, with a first H where a column has no pivot."""
    count, num_wires, _ = generators.shape
    hadamards, each = np.zeros((count, num_wires), dtype=bool), np.arange(count)
    for wire in range(num_wires):
        lacking = hadamards[:, wire] = ~generators[:, wire:, wire].any(axis=1)
        columns = generators[:, :, wire::num_wires]
        columns[lacking] = columns[lacking][:, :, ::-1]
        pivots = wire + generators[:, wire:, wire].argmax(axis=1)
        rows = generators[each, pivots]
        generators[each, pivots] = generators[:, wire]
        generators ^= generators[:, :, wire, None] & rows[:, None]
        generators[:, wire] = rows
    return hadamards, generators[:, :, num_wires:].copy()


def _remainder(dividend: int, divisor: int) -> int:
    while (shift := dividend.bit_length() - divisor.bit_length()) >= 0:
        dividend ^= divisor << shift
    return dividend


@cache
def _irreducible_polynomial(degree: int) -> int:
    """The smallest one over GF(2), as bits, found by Ben-Or's test."""

    def is_irreducible(polynomial: int) -> bool:
        power = 0b10
        for _ in range(degree // 2):
            power = _remainder(int("0".join(f"{power:b}"), 2), polynomial)  # squared
            first, second = polynomial, power ^ 0b10
            while second:
                first, second = second, _remainder(first, second)
            if first != 1:
                return False
        return True

    return next(filter(is_irreducible, range((1 << degree) + 1, 2 << degree, 2)))
