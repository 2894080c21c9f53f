"""Outcome counts of many settings, stored sparsely so that nothing grows as 2**n."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from numbers import Integral
from typing import Literal

import numpy as np
from numpy.typing import NDArray

MAX_WIRES = 62
BIT_ORDERS = ("first_wire_left", "first_wire_right")

Values = NDArray[np.float64]
"""One number for each entry, setting or component."""

Table = NDArray[np.float64]
"""A row for each setting, and a column for each outcome."""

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


def parse_counts(
    counts: Mapping[str, int],
    *,
    num_wires: int,
    bit_order: Literal["first_wire_left", "first_wire_right"],
) -> Histogram:
    """Read a mapping from bit strings to counts.

    PennyLane and Braket write the first wire on the left, and Qiskit on the right.

    >>> parse_counts({"001": 7, "110": 3}, num_wires=3, bit_order="first_wire_right")
    (array([3, 4], dtype=uint64), array([3, 7]))
    """
    if bit_order not in BIT_ORDERS:
        raise ValueError(
            f"bit_order must be 'first_wire_left' (PennyLane, Braket) or 'first_wire_right' "
            f"(Qiskit), not {bit_order!r}."
        )
    if not isinstance(num_wires, Integral) or not 1 <= num_wires <= MAX_WIRES:
        raise ValueError(f"num_wires must be an integer from 1 to {MAX_WIRES}, not {num_wires!r}.")
    if not isinstance(counts, Mapping):
        raise TypeError(
            f"Counts must be a mapping such as {{'01': 7}}, not a {type(counts).__name__}."
        )
    step = 1 if bit_order == "first_wire_left" else -1
    found = {}
    for key, count in counts.items():
        if not isinstance(key, str) or len(key) != num_wires or key.strip("01"):
            raise ValueError(
                f"The outcome {key!r:.80} is not a string of {num_wires} characters 0 or 1. Write "
                "one bit for each measured wire, with leading zeros and no spaces or prefix."
            )
        if isinstance(count, bool) or not isinstance(count, Integral) or int(count) < 0:
            raise ValueError(
                f"The count of {key!r} is {count!r:.80}, not a whole number of shots. Pass raw "
                "counts: probabilities and mitigated counts would bias the estimate."
            )
        if count:
            found[int(key[::step], 2)] = int(count)
    if sum(found.values()) >= 2**63:
        raise ValueError("The counts add up to 2**63 shots or more. Pass raw counts.")
    outcomes = sorted(found)
    return np.array(outcomes, np.uint64), np.array([found[key] for key in outcomes], np.int64)


def merge(histograms: Sequence[Histogram]) -> Histogram:
    """The shots of several histograms as one."""
    outcomes, counts = map(np.concatenate, zip(*histograms, strict=True))
    distinct, entries = np.unique(outcomes, return_inverse=True)
    totals = np.zeros(len(distinct), dtype=np.int64)
    np.add.at(totals, entries, counts)
    return distinct, totals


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
    def frequencies(self) -> Values:
        return self.counts / self.totals[self.setting]

    def sum(self, values: NDArray[np.number]) -> NDArray:
        """Add up one value per entry within each setting."""
        filled = self.starts[:-1] < self.starts[1:]
        sums = np.zeros(len(self), dtype=values.dtype)
        sums[filled] = np.add.reduceat(values, self.starts[:-1][filled])
        return sums

    def mean(self, values: Values) -> Values:
        """Average one value per entry over the shots of each setting."""
        return self.sum(self.frequencies * values)

    def table(self, weights: Values) -> Table:
        """Spread one value per entry into a dense array of shape ``(settings, 2**n)``."""
        table = np.zeros((len(self), 1 << self.num_wires))
        table[self.setting, self.outcomes.view(np.int64)] = weights
        return table

    def read(self, table: Table) -> Values:
        """Pick each entry's value from a dense array."""
        return table[self.setting, self.outcomes.view(np.int64)]

    def take(self, first: int, last: int) -> "Counts":
        """Settings ``first`` up to, but not including, ``last``."""
        starts = self.starts[first : last + 1]
        entries = slice(starts[0], starts[-1])
        outcomes, counts = self.outcomes[entries], self.counts[entries]
        return Counts(self.num_wires, starts - starts[0], outcomes, counts)

    def project(self, positions: Sequence[int]) -> "Counts":
        """Keep some bits of each entry. Outcomes may then repeat, so this serves only to `read`."""
        outcomes: NDArray = np.zeros_like(self.outcomes)
        for position in positions:
            outcomes = outcomes << 1 | self.outcomes >> (self.num_wires - 1 - position) & 1
        return replace(self, num_wires=len(positions), outcomes=outcomes)

    def marginal(self, positions: Sequence[int]) -> tuple["Counts", NDArray[np.int64]]:
        """The counts of some of the bits, and the entry there that each entry here went to."""
        outcomes = self.project(positions).outcomes
        order = np.lexsort((outcomes, self.setting))
        outcomes = outcomes[order]
        is_new = np.ones(len(order), dtype=bool)
        is_new[1:] = (outcomes[1:] != outcomes[:-1]) | (self.setting[1:] != self.setting[:-1])
        firsts, entries = np.flatnonzero(is_new), np.empty_like(order)
        entries[order] = np.cumsum(is_new) - 1
        starts = firsts.searchsorted(self.starts)
        counts = np.add.reduceat(self.counts[order], firsts)
        return Counts(len(positions), starts, outcomes[firsts], counts), entries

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

    def normalise(self, counts: NDArray[np.int64]) -> Values:
        """The frequencies of other counts on the same entries."""
        return counts / self.sum(counts)[self.setting]
