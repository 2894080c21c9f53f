"""Linear maps on tables of outcome distributions, applied one group of wires at a time.

For a 2-design on a block of dimension d, the matrix F = (d + 1) I − J, with J all ones, is both
the kernel X₂ of a pair of outcomes and the map from an outcome to its shadow's diagonal.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

Table = NDArray[np.float64]
_MERGED_BITS = 5


def apply_product(table: Table, matrices: Sequence[Table] | Table, start: int = 0) -> Table:
    """Multiply each row by the tensor product of ``matrices``, placed from bit ``start`` on."""
    merged: list[Table] = []
    for matrix in matrices:
        if merged and len(merged[-1]) * len(matrix) <= 1 << _MERGED_BITS:
            size = len(merged[-1]) * len(matrix)
            merged[-1] = (merged[-1][:, None, :, None] * matrix[:, None]).reshape(size, size)
        else:
            merged.append(matrix)
    shape, behind = table.shape, table.shape[1] >> start
    for matrix in merged:
        behind //= len(matrix)
        if behind == 1:
            table = table.reshape(-1, len(matrix)) @ matrix.T
        else:
            table = matrix @ table.reshape(-1, len(matrix), behind)
    return table.reshape(shape)


@cache
def _frame_matrix(size: int) -> Table:
    return ((1 << size) + 1) * np.eye(1 << size) - 1


def _block_view(table: Table, start: int, size: int) -> Table:
    return table.reshape(len(table) << start, 1 << size, -1)


def apply_frame(table: Table, block_sizes: Sequence[int], start: int = 0) -> Table:
    """Multiply each row by F on each block."""
    if max(block_sizes, default=0) <= _MERGED_BITS:
        return apply_product(table, [_frame_matrix(size) for size in block_sizes], start)
    for size in block_sizes:
        view = _block_view(table, start, size)
        table = (((1 << size) + 1) * view - view.sum(axis=1, keepdims=True)).reshape(table.shape)
        start += size
    return table


@dataclass(frozen=True, eq=False)
class Correction:
    """Known noise between the ideal measurement and the recorded bits, to be undone.

    Attributes:
        inverse: The inverse confusion matrix of each measured wire, shape ``(wires, 2, 2)``.
        fidelity: For each setting, the share of shots that its gates did not make uniform.
    """

    inverse: Table | None = None
    fidelity: Table | None = None

    def restrict(self, positions: Sequence[int]) -> "Correction":
        return (
            self if self.inverse is None else replace(self, inverse=self.inverse[list(positions)])
        )

    def unmix(self, table: Table, *, power: int = 1) -> Table:
        """Undo the readout errors in each row; ``power=2`` squares the map's entries first."""
        return table if self.inverse is None else apply_product(table, self.inverse**power)

    def unmix_transposed(self, table: Table, *, power: int = 1) -> Table:
        if self.inverse is None:
            return table
        return apply_product(table, self.inverse.transpose(0, 2, 1) ** power)

    def sharpen(self, table: Table) -> Table:
        """Undo the gates' depolarization in each row. The map is symmetric and commutes with F."""
        if self.fidelity is None:
            return table
        fidelity = self.fidelity[:, None]
        return (table - (1 - fidelity) * table.mean(axis=1, keepdims=True)) / fidelity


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
        squares = self._squares_before_sharpening(table)
        if self.correction.fidelity is None:
            return squares
        fidelity = self.correction.fidelity[:, None]
        offset = (1 - fidelity) / table.shape[1]
        linear = apply_frame(self.correction.unmix(table), self.block_sizes)
        return (squares - 2 * offset * linear + offset**2) / fidelity**2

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
