"""Undoing known noise in tables of outcome distributions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from pl_orm._core.counts import Table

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
