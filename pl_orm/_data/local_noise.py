"""The noise of the measurement gates, as rates of Pauli errors on each coupler and each wire.

An error of rate r multiplies each Pauli word that it anticommutes with by exp(−2r) (the
Pauli–Lindblad model of van den Berg et al., Nat. Phys. 19, 1116). Behind Clifford gates it flips
fixed outcome bits f, so the parity u of the outcomes shrinks by exp(−2 Σ r [u·f is odd]).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import numpy as np

from pl_orm._core.counts import Table, Values
from pl_orm._core.walsh import walsh
from pl_orm._data.correction import Correction
from pl_orm._data.suffixes import CNOT, CZ, PAULIS, Errors, H, S, Site, Suffixes, num_rates

MOST_DECAY = 30.0  # exp(−decay) is divided by, to the power of the order, and must stay finite


@dataclass(frozen=True, eq=False)
class Wiring:
    """The suffixes of each design and batch, and the place of each site's rates in one vector.

    Attributes:
        error: That which a two-qubit gate was taken to have before any shot.
        is_balanced: Whether each circuit that needs several twirls got them.
    """

    suffixes: Sequence[Sequence[Suffixes]]
    error: float
    is_balanced: bool

    @cached_property
    def _errors(self) -> dict[Suffixes, Errors]:
        return {}

    def errors(self, suffixes: Suffixes) -> Errors:
        if suffixes not in self._errors:
            self._errors[suffixes] = suffixes.errors(self.offsets)
        return self._errors[suffixes]

    @cached_property
    def sites(self) -> list[Site]:
        batches = [each for design in self.suffixes for each in design]
        found = {site for each in batches for site in each.sites[0]}
        wires = {wire for each in batches for wire in each.measured}
        return sorted(found | {(kind, wire, wire) for kind in (H, S) for wire in wires})

    @cached_property
    def offsets(self) -> dict[Site, int]:
        ends = accumulate(map(num_rates, self.sites), initial=0)
        return dict(zip(self.sites, ends, strict=False))

    @cached_property
    def size(self) -> int:
        return sum(map(num_rates, self.sites))

    def assumed(self) -> Iterator["LocalNoise"]:
        """Kinds of noise in which a two-qubit gate has the mean rate ``error``.

        The bias of one kind can cancel by chance, so there are several: any error, or X, Z or Y on
        either wire, and any error of the CZ or the CNOT gates alone.
        """
        counts = list(map(num_rates, self.sites))
        kinds, sizes = np.repeat(self.sites, counts, axis=0)[:, 0], np.repeat(counts, counts)
        paulis = 1 + np.concatenate([np.arange(count) for count in counts])
        even = (kinds >= CZ) / sizes
        shapes = [
            np.where(sizes == PAULIS, np.isin(paulis, (p, p << 2)) / 2, even) for p in (1, 2, 3)
        ]
        if {CZ, CNOT} <= set(kinds):
            shapes += [2 * even * (kinds == kind) for kind in (CZ, CNOT)]
        for shape in even, *shapes:
            yield LocalNoise(self, self.error * shape, np.empty((0, self.size)))


@dataclass(frozen=True, eq=False)
class LocalNoise:
    """``deviations`` are draws of the error of ``rates``, which carry it to an error bar."""

    wiring: Wiring
    rates: Values
    deviations: Table

    def correction(
        self, inverse: Table | None, source: tuple[int, int], *, by_word: bool
    ) -> Correction:
        """That of one batch. Unless it is by word, an error is taken to flip bits at random."""
        suffixes = self.wiring.suffixes[source[0]][source[1]]
        count, dimension = len(suffixes.lengths), 1 << len(suffixes.measured)
        if by_word and suffixes.is_clifford:
            errors = self.wiring.errors(suffixes)
            rates = errors.share * self.rates[errors.rate]
            table = np.bincount(errors.setting * dimension + errors.flips, rates, count * dimension)
            spectrum = walsh(table.reshape(count, dimension))
            return Correction(inverse, factors=_kept(spectrum[:, :1] - spectrum))
        sites, which = suffixes.sites
        totals = np.array([self.total(site) for site in sites])[which] * suffixes.steps[:, 3]
        return Correction(
            inverse, _kept(np.bincount(suffixes.setting, totals, count).astype(float))
        )

    def total(self, site: Site) -> float:
        """The rate of all errors of one gate."""
        first = self.wiring.offsets[site]
        return float(self.rates[first : first + num_rates(site)].sum())

    def nudged(self) -> Iterator["LocalNoise"]:
        return (replace(self, rates=self.rates + each) for each in self.deviations)


def _kept(decay: Values) -> Values:
    return np.exp(-np.clip(decay, -MOST_DECAY, MOST_DECAY))
