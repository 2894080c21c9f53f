"""ORM's kernel, and three ways to sum it: dense, by sorting, and pair by pair."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pl_orm._core.counts import Counts, Table, Values
from pl_orm._data.correction import Correction, Rows, apply_product
from pl_orm._estimators.frame import apply_frame
from pl_orm._estimators.kernels import Kernel, Scores

Outcomes = NDArray[np.uint64]
MAX_TABLE_WIRES = 24
_TABLE_ENTRIES = 1 << 22  # a larger table is rebuilt in slabs, never kept
_PAIRS_AT_ONCE = 1 << 17
_LOOKUP_BITS = 8


@dataclass(frozen=True, eq=False)
class BlockKernel(Kernel):
    """X₂ᵇ (Eq. 11) on the leading ``head_size`` bits, times F on each block of the others.

    The head's first ``num_positive`` values form the +1 eigenspace and the rest the −1 eigenspace.
    A Pauli word has a head of one bit, and the purity has none.

    Attributes:
        signed: If false, add the two eigenspaces' purities instead of subtracting them.
        flips: For the purity only: a mask per setting, giving the kernel K(s, t ⊕ mask).
    """

    block_sizes: tuple[int, ...]
    head_size: int = 0
    num_positive: int = 1
    signed: bool = True
    correction: Correction = field(default_factory=Correction)
    flips: Outcomes | None = None

    @cached_property
    def _tail_size(self) -> int:
        return sum(self.block_sizes)

    @cached_property
    def _signs(self) -> Values:
        """The eigenvalue of each value of the head."""
        negative = np.arange(1 << self.head_size) >= self.num_positive
        return 1.0 - 2.0 * (negative & self.signed)

    @cached_property
    def _dimensions(self) -> NDArray[np.int64]:
        """The dimension of the eigenspace that each value of the head lies in."""
        sizes = [self.num_positive, (1 << self.head_size) - self.num_positive]
        return np.repeat(sizes, sizes)

    def _head(self, outcomes: Outcomes) -> NDArray[np.int64]:
        return (outcomes >> self._tail_size).view(np.int64)

    def _apply_head(self, table: Table) -> Table:
        view = table.reshape(len(table), 1 << self.head_size, -1)
        parts = np.split(view, [self.num_positive], axis=1)
        framed = [(part.shape[1] + 1) * part - part.sum(axis=1, keepdims=True) for part in parts]
        return (np.concatenate(framed, axis=1) * self._signs[:, None]).reshape(table.shape)

    def apply(self, table: Table, settings: Rows = slice(None)) -> Table:
        table = self.correction.unmix(table)
        if self.flips is not None:
            flipped = np.arange(table.shape[1]) ^ self.flips[settings, None].view(np.int64)
            table = np.take_along_axis(table, flipped, axis=1)
        if self.head_size:
            table = self._apply_head(table)
        table = apply_frame(table, self.block_sizes, self.head_size)
        return self.correction.unmix_transposed(table)

    @property
    def free_bits(self) -> int:
        return (1 << self._tail_size) - 1 if self.correction.inverse is None else 0

    def linear(self, data: Counts) -> Values:
        """The eigenvalue of each entry, with readout errors undone."""
        signs = self._head_correction.unmix_transposed(self._signs[None])[0]
        return signs[self._head(data.outcomes)]

    @property
    def mean_sign(self) -> float:
        return float(self._signs.mean())

    def against_uniform(self, data: Counts) -> tuple[Values, Values | float]:
        dimension = 2.0**data.num_wires
        return self.linear(data) / dimension, self.mean_sign / dimension

    @cached_property
    def _head_correction(self) -> Correction:
        return self.correction.restrict(range(self.head_size))

    @cached_property
    def _head_matrix(self) -> Table:
        head = replace(self, block_sizes=(), correction=self._head_correction, flips=None)
        return head.apply(np.eye(1 << self.head_size))

    def diagonal(self, data: Counts) -> Values:
        inverse, shift = self.correction.inverse, self._tail_size
        head = self._signs * self._dimensions if inverse is None else self._head_matrix.diagonal()
        values = head[self._head(data.outcomes)]
        flips = np.uint64(0) if self.flips is None else self.flips[data.setting]
        for size in self.block_sizes:
            shift -= size
            if inverse is None:
                same = (flips >> shift) & ((1 << size) - 1) == 0
            else:
                same = 1.0
                for bit in range(shift, shift + size):
                    matrix = inverse[data.num_wires - 1 - bit]
                    overlaps = np.array([(matrix**2).sum(axis=0), 2 * matrix.prod(axis=0)])
                    same = same * overlaps[flips >> bit & 1, data.outcomes >> bit & 1]
            values = values * ((2.0**size + 1) * same - 1)
        return values

    def _method(self, data: Counts) -> Callable[[Counts, Values], Scores]:
        """The cheapest method that applies, by rough costs in nanoseconds."""
        is_mixed = self.correction.inverse is not None
        if is_mixed and self.flips is not None:
            return self._dense
        sizes = np.diff(data.starts).astype(float)
        passes = 1 + data.num_wires / 5 * (2 * is_mixed + (len(self.block_sizes) > 1))
        costs = {self._pairwise: 2 * (1 + data.num_wires / 8) * sizes @ sizes + 2e4 * len(data)}
        if data.num_wires <= MAX_TABLE_WIRES:
            costs[self._dense] = 4 * passes * len(data) * 2.0**data.num_wires
        if not is_mixed:
            num_sorts = 2.0 ** (len(self.block_sizes) + (self.head_size > 1))
            costs[self._sorted] = num_sorts * (30 * sizes.sum() + 2e4 * len(data))
        return min(costs, key=costs.__getitem__)

    def product(self, data: Counts, weights: Values) -> Scores:
        return self._method(data)(data, weights)

    def pair_means(self, data: Counts) -> Values:
        is_plain = self.correction.inverse is None and self.flips is None
        if not (is_plain and len(self.block_sizes) <= 1 and self.head_size <= 1):
            return super().pair_means(data)
        # One design on each eigenspace: the sum over pairs is (d + 1) Σc(c − 1) − m(m − 1).
        limit, moments = np.uint64(self.num_positive << self._tail_size), []
        for rows in data.rows:
            counts, boundary = data.counts[rows], data.outcomes[rows].searchsorted(limit)
            for half in counts[:boundary], counts[boundary:]:
                size = half.sum()
                half = half if size < 1 << 31 else half.astype(float)  # the squares must fit
                moments.append((size, half @ half))
        shots, squares = np.array(moments, dtype=float).T
        sums = ((2.0**self._tail_size + 1) * (squares - shots) - shots * (shots - 1)).reshape(-1, 2)
        totals = shots.reshape(-1, 2).sum(axis=1)
        return (sums[:, 0] + self._signs[-1] * sums[:, 1]) / (totals * (totals - 1))

    def _dense(self, data: Counts, weights: Values) -> Scores:
        step = max(1, _TABLE_ENTRIES >> data.num_wires)
        if step >= len(data):
            table = self.apply(data.table(weights))
            return lambda query: query.read(table)

        def scores(query: Counts) -> Values:
            parts = []
            for first in range(0, len(data), step):
                last = min(first + step, len(data))
                slab = data.take(first, last).table(weights[data.starts[first] : data.starts[last]])
                parts.append(query.take(first, last).read(self.apply(slab, slice(first, last))))
            return np.concatenate(parts)

        return scores

    def _by_setting(
        self, data: Counts, weights: Values, sums: Callable[[Outcomes, Outcomes, Values], Values]
    ) -> Scores:
        def scores(query: Counts) -> Values:
            values = np.zeros(len(query.outcomes))
            for k, (own, asked) in enumerate(zip(data.rows, query.rows, strict=True)):
                points = query.outcomes[asked]
                if len(points) and own.stop > own.start:
                    points = points if self.flips is None else points ^ self.flips[k]
                    values[asked] = sums(points, data.outcomes[own], weights[own])
            return values

        return scores

    def _sorted(self, data: Counts, weights: Values) -> Scores:
        """Expand the product of (d + 1) δ − 1 into marginals, and look each up by bisection."""
        ends = itertools.accumulate(reversed(self.block_sizes), initial=0)
        choices = [
            [(2.0**size + 1, (1 << size) - 1 << shift), (-1.0, 0)]
            for size, shift in zip(reversed(self.block_sizes), ends, strict=False)
        ]
        terms = [
            (math.prod(scale for scale, _ in choice), sum(mask for _, mask in choice))
            for choice in itertools.product(*choices)
        ]
        head_mask = (1 << self.head_size) - 1 << self._tail_size
        limit = np.uint64(self.num_positive << self._tail_size)

        def marginals(points: Outcomes, outcomes: Outcomes, weights: Values, kept: int) -> Values:
            masks = [(scale, np.uint64(mask | kept)) for scale, mask in terms]
            return np.sum(
                [s * _lookup(points & m, outcomes & m, weights) for s, m in masks], axis=0
            )

        def sums(points: Outcomes, outcomes: Outcomes, weights: Values) -> Values:
            head, same_head = self._head(points), marginals(points, outcomes, weights, head_mask)
            if self.head_size <= 1:
                return self._signs[head] * same_head
            # The unused top bit labels the eigenspace.
            points, outcomes = (v | (v >= limit) * np.uint64(1 << 63) for v in (points, outcomes))
            same_space = marginals(points, outcomes, weights, 1 << 63)
            return self._signs[head] * ((self._dimensions[head] + 1) * same_head - same_space)

        return self._by_setting(data, weights, sums)

    def _pairwise(self, data: Counts, weights: Values) -> Scores:
        factors = list(self._factors())

        def sums(points: Outcomes, outcomes: Outcomes, weights: Values) -> Values:
            step, values = max(1, _PAIRS_AT_ONCE // len(outcomes)), []
            for first in range(0, len(points), step):
                entries = np.ones(1)
                for factor in factors:
                    entries = entries * factor(points[first : first + step], outcomes)
                values.append(entries @ weights)
            return np.concatenate(values)

        return self._by_setting(data, weights, sums)

    def _factors(self) -> Iterator[Callable[[Outcomes, Outcomes], Table]]:
        """The kernel as a product of functions, each of some of the bits of two outcomes."""
        yield _table_factor(self._head_matrix, self._tail_size)
        inverse, start, num_wires = self.correction.inverse, self.head_size, self._tail_size
        num_wires += self.head_size
        if inverse is None and max(self.block_sizes, default=0) == 1:  # Eq. 21
            by_distance = 2.0**self._tail_size * (-0.5) ** np.arange(65)
            mask = (1 << self._tail_size) - 1
            yield lambda s, t: by_distance[np.bitwise_count((s & mask)[:, None] ^ (t & mask))]
            return
        for sizes in _runs(self.block_sizes):
            wires = range(start, start := start + sum(sizes))
            if len(wires) <= _LOOKUP_BITS:
                part = BlockKernel(sizes, correction=self.correction.restrict(wires))
                yield _table_factor(part.apply(np.eye(1 << len(wires))), num_wires - start)
                continue
            deltas = []
            for chunk in (wires[i : i + _LOOKUP_BITS] for i in range(0, len(wires), _LOOKUP_BITS)):
                gram = np.eye(1 << len(chunk))
                if inverse is not None:
                    gram = apply_product(gram, [inverse[wire].T @ inverse[wire] for wire in chunk])
                deltas.append(_table_factor(gram, num_wires - chunk.stop))
            yield _block_factor(deltas, len(wires))


def _lookup(keys: Outcomes, known: Outcomes, weights: Values) -> Values:
    """For each key, the total weight of the equal known values."""
    if not (known[1:] >= known[:-1]).all():
        order = np.argsort(known)
        known, weights = known[order], weights[order]
    firsts = np.flatnonzero(np.append(True, known[1:] != known[:-1]))
    known, totals = known[firsts], np.add.reduceat(weights, firsts)
    index = np.minimum(known.searchsorted(keys), len(known) - 1)
    return np.where(known[index] == keys, totals[index], 0.0)


def _runs(block_sizes: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Group neighbouring blocks that fit one lookup table."""
    runs: list[tuple[int, ...]] = []
    for size in block_sizes:
        if runs and sum(runs[-1]) + size <= _LOOKUP_BITS:
            runs[-1] += (size,)
        else:
            runs.append((size,))
    return runs


def _table_factor(table: Table, shift: int) -> Callable[[Outcomes, Outcomes], Table]:
    def index(outcomes: Outcomes) -> NDArray[np.int64]:
        return (outcomes >> shift & len(table) - 1).view(np.int64)

    return lambda s, t: table[index(s)].take(index(t), axis=1)


def _block_factor(
    deltas: list[Callable[[Outcomes, Outcomes], Table]], size: int
) -> Callable[[Outcomes, Outcomes], Table]:
    return lambda s, t: (2.0**size + 1) * np.prod([delta(s, t) for delta in deltas], axis=0) - 1
