"""Undoing known noise in tables of outcome distributions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pl_orm._core.counts import Counts, Table
from pl_orm._core.walsh import slabs, walsh

Rows = slice | NDArray[np.integer]
"""The setting of each row of a table."""

_ENTRIES_AT_ONCE = 1 << 18
MERGED_BITS = 5  # small matrices are merged up to this width, where a product runs at BLAS speed


def apply_product(table: Table, matrices: Sequence[Table] | Table, start: int = 0) -> Table:
    """Multiply each row by the tensor product of ``matrices``, placed from bit ``start`` on."""
    merged: list[Table] = []
    for matrix in matrices:
        if merged and len(merged[-1]) * len(matrix) <= 1 << MERGED_BITS:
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


@dataclass(frozen=True, eq=False)
class Correction:
    """Known noise between the ideal measurement and the recorded bits, to be undone.

    Attributes:
        inverse: The inverse confusion matrix of each measured wire, shape ``(wires, 2, 2)``.
        fidelity: For each setting, the share of shots that its gates did not make uniform.
        factors: In place of that, for each setting, the factor on each parity of its outcomes.
    """

    inverse: Table | None = None
    fidelity: Table | None = None
    factors: Table | None = None

    def restrict(self, positions: Sequence[int]) -> "Correction":
        """That of the marginal on some bits, whose parities are among those of the whole."""
        inverse, factors = self.inverse, self.factors
        if factors is not None:
            words = np.zeros(1, dtype=np.int64)
            for position in positions:
                words = (words[:, None] | [0, factors.shape[1] >> position + 1]).ravel()
            factors = factors[:, words]
        inverse = None if inverse is None else inverse[list(positions)]
        return replace(self, inverse=inverse, factors=factors)

    def take(self, rows: Rows) -> "Correction":
        """That of some of the settings."""
        fidelity, factors = (x if x is None else x[rows] for x in (self.fidelity, self.factors))
        return Correction(self.inverse, fidelity, factors)

    def unmix(self, table: Table, *, power: int = 1) -> Table:
        """Undo the readout errors in each row; ``power=2`` squares the map's entries first."""
        return table if self.inverse is None else apply_product(table, self.inverse**power)

    def unmix_transposed(self, table: Table, *, power: int = 1) -> Table:
        if self.inverse is None:
            return table
        return apply_product(table, self.inverse.transpose(0, 2, 1) ** power)

    def sharpen(self, table: Table) -> Table:
        """Undo the gates' noise in each row. The map is symmetric and commutes with F."""
        if self.factors is not None:
            return walsh(walsh(table) / self.factors) / table.shape[1]
        if self.fidelity is None:
            return table
        fidelity = self.fidelity[:, None]
        return (table - (1 - fidelity) * table.mean(axis=1, keepdims=True)) / fidelity

    @property
    def _confusion(self) -> Table:
        assert self.inverse is not None
        return np.linalg.inv(self.inverse).astype(float)

    def sharpen_recorded(self, table: Table) -> Table:
        """Undo the gates' noise in rows that hold readout errors, and leave those in."""
        table = self.sharpen(self.unmix(table))
        return table if self.inverse is None else apply_product(table, self._confusion)

    def sharpen_recorded_transposed(self, table: Table) -> Table:
        if self.inverse is not None:
            table = apply_product(table, self._confusion.transpose(0, 2, 1))
        return self.unmix_transposed(self.sharpen(table))


def single_shots(data: Counts) -> Iterator[tuple[slice, Rows, Table]]:
    """Slabs of entries, with their settings and a row for each that is 1 at its outcome.

    What a shot adds when paired with itself is a square of its corrected row. Readout errors act
    on single bits and gate errors on parities, so with both that has no faster form.
    """
    outcomes, dimension = data.outcomes.view(np.int64), 1 << data.num_wires
    for entries in slabs(len(outcomes), _ENTRIES_AT_ONCE // dimension):
        table = (outcomes[entries, None] == np.arange(dimension)).astype(float)
        yield entries, data.setting[entries], table


def add_rows(total: Table, settings: Rows, table: Table) -> None:
    """Add each row of a slab of `single_shots` to the row of its setting."""
    distinct, firsts = np.unique(np.asarray(settings), return_index=True)
    total[distinct] += np.add.reduceat(table, firsts)
