"""Outcome counts of many settings, stored sparsely so that nothing grows as 2**n."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

MAX_WIRES = 62

Histogram = tuple[NDArray[np.uint64], NDArray[np.int64]]
"""Sorted distinct outcomes, the first wire as the most significant bit, and their counts."""


def tally(samples: NDArray[np.integer], num_wires: int) -> Histogram:
    """Count packed outcomes; quickly if they fit 32 bits, and if few of them repeat."""
    ordered = samples.astype(np.uint32 if num_wires <= 32 else np.uint64)
    ordered.sort()
    is_new = np.ones(len(ordered), dtype=bool)
    np.not_equal(ordered[1:], ordered[:-1], out=is_new[1:])
    repeats = np.flatnonzero(~is_new)
    if 4 * len(repeats) > len(ordered):
        firsts = np.flatnonzero(is_new)
        return ordered[firsts].astype(np.uint64), np.diff(firsts, append=len(ordered))
    counts = np.ones(len(ordered) - len(repeats), dtype=np.int64)
    np.add.at(counts, repeats - np.arange(1, len(repeats) + 1), 1)
    return ordered[is_new].astype(np.uint64, copy=False), counts


def deal(
    histogram: Histogram, share: float, rng: np.random.Generator
) -> tuple[Histogram, Histogram]:
    """Draw a share of the shots without replacement; the two parts are independent samples."""
    outcomes, counts = histogram
    taken = counts
    if share < 1:
        taken = rng.multivariate_hypergeometric(counts, round(share * int(counts.sum())))
    first, second = ((outcomes[part > 0], part[part > 0]) for part in (taken, counts - taken))
    return first, second


@dataclass(frozen=True, eq=False)
class Counts:
    """Entries ``starts[k]:starts[k + 1]`` hold setting k's sorted distinct outcomes and counts."""

    num_wires: int
    starts: NDArray[np.int64]
    outcomes: NDArray[np.uint64]
    counts: NDArray[np.int64]

    @classmethod
    def from_histograms(cls, histograms: Sequence[Histogram], num_wires: int) -> "Counts":
        outcomes, counts = zip(*histograms, strict=True)
        starts = np.cumsum([0, *map(len, outcomes)])
        return cls(num_wires, starts, np.concatenate(outcomes), np.concatenate(counts))

    @classmethod
    def from_samples(cls, samples: Sequence[NDArray[np.uint64]], num_wires: int) -> "Counts":
        """Count one row of packed outcomes for each setting."""
        return cls.from_histograms([tally(row, num_wires) for row in samples], num_wires)

    def __len__(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def rows(self) -> list[slice]:
        """The entries of each setting."""
        return [slice(*ends) for ends in pairwise(self.starts.tolist())]

    @cached_property
    def setting(self) -> NDArray[np.int32]:
        """The setting of each entry."""
        return np.repeat(np.arange(len(self), dtype=np.int32), np.diff(self.starts))

    @cached_property
    def totals(self) -> NDArray[np.int64]:
        """The shots of each setting."""
        return self.sum(self.counts)

    @cached_property
    def frequencies(self) -> NDArray[np.float64]:
        return self.counts / self.totals[self.setting]

    def sum(self, values: NDArray[np.number]) -> NDArray:
        """Add up one value per entry within each setting."""
        filled = self.starts[:-1] < self.starts[1:]
        sums = np.zeros(len(self), dtype=values.dtype)
        sums[filled] = np.add.reduceat(values, self.starts[:-1][filled])
        return sums

    def mean(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Average one value per entry over the shots of each setting."""
        return self.sum(self.frequencies * values)

    def table(self, weights: NDArray[np.float64]) -> NDArray[np.float64]:
        """Spread one value per entry into a dense array of shape ``(settings, 2**n)``."""
        table = np.zeros((len(self), 1 << self.num_wires))
        table[self.setting, self.outcomes.view(np.int64)] = weights
        return table

    def read(self, table: NDArray[np.float64]) -> NDArray[np.float64]:
        """Pick each entry's value from a dense array."""
        return table[self.setting, self.outcomes.view(np.int64)]

    def take(self, first: int, last: int) -> "Counts":
        """Settings ``first`` up to, but not including, ``last``."""
        starts = self.starts[first : last + 1]
        entries = slice(starts[0], starts[-1])
        return Counts(
            self.num_wires, starts - starts[0], self.outcomes[entries], self.counts[entries]
        )

    def project(self, positions: Sequence[int]) -> "Counts":
        """Keep some bits of each entry. Outcomes may then repeat, so this serves only to `read`."""
        outcomes: NDArray = np.zeros_like(self.outcomes)
        for position in positions:
            outcomes = outcomes << 1 | self.outcomes >> (self.num_wires - 1 - position) & 1
        return replace(self, num_wires=len(positions), outcomes=outcomes)

    def marginal(self, positions: Sequence[int]) -> "Counts":
        """The counts of some of the bits."""
        outcomes = self.project(positions).outcomes
        order = np.lexsort((outcomes, self.setting))
        outcomes = outcomes[order]
        is_new = np.ones(len(order), dtype=bool)
        is_new[1:] = (outcomes[1:] != outcomes[:-1]) | (self.setting[1:] != self.setting[:-1])
        firsts = np.flatnonzero(is_new)
        counts = np.add.reduceat(self.counts[order], firsts)
        return Counts(
            len(positions), np.searchsorted(firsts, self.starts), outcomes[firsts], counts
        )

    def deal(self, num_parts: int, rng: np.random.Generator) -> NDArray[np.int64]:
        """Deal each setting's shots at random into parts; returns ``(parts, entries)`` counts.

        Given their sizes the parts are independent samples. The sizes are equal, or, for settings
        of many shots, binomial around that.
        """
        if self.totals.min() >= 64 * num_parts:
            return rng.multinomial(self.counts, np.full(num_parts, 1 / num_parts)).T
        entry = np.repeat(np.arange(len(self.counts)), self.counts)
        entry = entry[np.argsort(self.setting[entry] + rng.random(len(entry)))]
        first_shot = np.repeat(np.cumsum(self.totals) - self.totals, self.totals)
        part = (np.arange(len(entry)) - first_shot) % num_parts
        size = len(self.counts)
        return np.bincount(part * size + entry, minlength=num_parts * size).reshape(num_parts, size)

    def normalise(self, counts: NDArray[np.int64]) -> NDArray[np.float64]:
        """The frequencies of other counts on the same entries."""
        return counts / self.sum(counts)[self.setting]
