"""Keeping the shots whose syndrome shows the wanted sector."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from pl_orm._core.counts import Counts, Table, Values


@dataclass(frozen=True, eq=False)
class Selection:
    """A weight for each shot, from its last bits, whose mean is that of "the syndrome is right".

    Attributes:
        rows: For each syndrome bit, the weight of reading 0 and of reading 1: a row of its inverse
            confusion matrix, or of the identity.
    """

    rows: Table

    @property
    def share(self) -> float:
        """The mean weight of uniform ideal outcomes."""
        return 0.5 ** len(self.rows)

    def weights(self, data: Counts) -> Values:
        weights = np.ones(len(data.outcomes))
        for shift, row in enumerate(self.rows[::-1]):
            weights *= row[(data.outcomes >> shift & 1).view(np.int64)]
        return weights

    @cached_property
    def vector(self) -> Values:
        """The weight of each syndrome."""
        return np.ravel(reduce(np.multiply.outer, self.rows, np.ones(1)))

    def fold(self, table: Table) -> Table:
        """From rows over all outcomes to weighted rows over the logical ones."""
        return table.reshape(len(table), -1, len(self.vector)) @ self.vector

    def logical(self, data: Counts) -> Counts:
        """Each entry without its syndrome. Outcomes may repeat, as after `Counts.project`."""
        size = len(self.rows)
        outcomes = data.outcomes >> np.uint64(size)
        return replace(data, num_wires=data.num_wires - size, outcomes=outcomes)

    def merged(self, data: Counts, values: Values) -> tuple[Counts, Values]:
        """The distinct logical outcomes, which stay sorted, and the sum of ``values`` for each."""
        logical = self.logical(data)
        is_new = np.ones(len(values), dtype=bool)
        is_new[1:] = (np.diff(logical.outcomes) != 0) | (np.diff(data.setting) != 0)
        firsts = np.flatnonzero(is_new)
        starts, counts = firsts.searchsorted(data.starts), np.add.reduceat(data.counts, firsts)
        merged = Counts(logical.num_wires, starts, logical.outcomes[firsts], counts)
        return merged, np.add.reduceat(values, firsts)

    def table(self, data: Counts, power: int = 1) -> Table:
        """The frequencies of the logical outcomes, with each shot's weight to a power."""
        merged, values = self.merged(data, data.frequencies * self.weights(data) ** power)
        return merged.table(values)
