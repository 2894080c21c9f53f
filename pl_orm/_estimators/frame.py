"""Linear maps on tables of outcome distributions, applied one group of wires at a time.

For a 2-design on a block of dimension d, the matrix F = (d + 1) I − J, with J all ones, is both
the kernel X₂ of a pair of outcomes (Eq. 1 of the paper) and the map from an outcome to its
shadow's diagonal.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from pl_orm._core.counts import Counts, Table
from pl_orm._core.walsh import walsh
from pl_orm._data.correction import MERGED_BITS, Correction, add_rows, apply_product, single_shots


@cache
def _frame_matrix(size: int) -> Table:
    return ((1 << size) + 1) * np.eye(1 << size) - 1


def _block_view(table: Table, start: int, size: int) -> Table:
    return table.reshape(len(table) << start, 1 << size, -1)


def apply_frame(table: Table, block_sizes: Sequence[int], start: int = 0) -> Table:
    """Multiply each row by F on each block."""
    if max(block_sizes, default=0) <= MERGED_BITS:
        return apply_product(table, [_frame_matrix(size) for size in block_sizes], start)
    for size in block_sizes:
        view = _block_view(table, start, size)
        table = (((1 << size) + 1) * view - view.sum(axis=1, keepdims=True)).reshape(table.shape)
        start += size
    return table


@dataclass(frozen=True, eq=False)
class Snapshots:
    """The map A from a distribution of recorded outcomes to the diagonal of its shadow."""

    block_sizes: tuple[int, ...]
    correction: Correction

    def __call__(self, table: Table) -> Table:
        return self.correction.sharpen(apply_frame(self.correction.unmix(table), self.block_sizes))

    def transposed(self, table: Table) -> Table:
        framed = apply_frame(self.correction.sharpen(table), self.block_sizes)
        return self.correction.unmix_transposed(framed)

    def squares(self, table: Table) -> Table:
        """The mean over single shots of the squared diagonal: A, squared entrywise, times a row."""
        if self.correction.factors is not None:
            return self._squares_by_word(table)
        squares = self._squares_before_sharpening(table)
        if self.correction.fidelity is None:
            return squares
        fidelity = self.correction.fidelity[:, None]
        offset = (1 - fidelity) / table.shape[1]
        linear = apply_frame(self.correction.unmix(table), self.block_sizes)
        return (squares - 2 * offset * linear + offset**2) / fidelity**2

    def _squares_by_word(self, table: Table) -> Table:
        dimension, squares = table.shape[1], np.zeros(table.shape)
        if self.correction.inverse is None:  # A(s, t) then depends only on s ⊕ t: a convolution
            squares[:, 0] = 1
            return walsh(walsh(self(squares) ** 2) * walsh(table)) / dimension
        settings, outcomes = np.nonzero(table)
        starts, weights = settings.searchsorted(np.arange(len(table) + 1)), table[table != 0]
        seen = Counts(sum(self.block_sizes), starts, outcomes.astype(np.uint64), 1 + 0 * outcomes)
        for entries, rows, shots in single_shots(seen):
            diagonals = Snapshots(self.block_sizes, self.correction.take(rows))(shots)
            add_rows(squares, rows, weights[entries, None] * diagonals**2)
        return squares

    def _squares_before_sharpening(self, table: Table) -> Table:
        inverse = self.correction.inverse
        if max(self.block_sizes) == 1:
            mixers = (
                np.tile(np.eye(2), (len(self.block_sizes), 1, 1)) if inverse is None else inverse
            )
            return apply_product(table, (_frame_matrix(1) @ mixers) ** 2)
        start = 0
        for size in self.block_sizes:
            scale, once, twice = (1 << size) + 1, table, table
            if inverse is not None:
                once = apply_product(table, inverse[start : start + size], start)
                twice = apply_product(table, inverse[start : start + size] ** 2, start)
            view = _block_view(scale**2 * twice - 2 * scale * once, start, size)
            view += _block_view(table, start, size).sum(axis=1, keepdims=True)
            table, start = view.reshape(table.shape), start + size
        return table
