"""Imported rows as a design that the estimators can trust, for the wires of each request.

Rows of independent draws stay as they are. Otherwise the rows of each distinct setting are merged.
In a finite design, the distinct settings are then a sample without replacement, however often each
was repeated.
"""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pl_orm._analysis.base import Unavailable
from pl_orm._analysis.evaluation import Data
from pl_orm._counts import Counts
from pl_orm._ensembles import LocalSettings, Settings, StabilizerSettings
from pl_orm._ensembles.stabilizer import pauli_bases
from pl_orm._observables import Wires
from pl_orm._protocols.design import Batch, Request
from pl_orm._protocols.global_layout import MAX_SHADOW_WIRES, check_shadow_size
from pl_orm._protocols.limits import TABLE_ENTRIES
from pl_orm._protocols.options import BRM, ORM, Protocol
from pl_orm._records.bases import Bases, Indices, Repeats, first_rows
from pl_orm._records.randomness import FALSE_ALARMS, flaws

_SUSPICIOUS = 1e-3  # Merging is valid for independent draws too, so a false alarm costs nothing.
_SNAPSHOTS_PER_SETTING = 30  # With this many on average, no setting is left with too few.
_HARMLESS_REPEATS = 0.02
_LARGEST_POPULATION = 2**40
_KEPT_SYSTEMS = 4

Masks = NDArray[np.uint64]


class ImportedRows:
    """``data`` has one batch of local settings, of which nothing is known yet."""

    def __init__(self, data: Data) -> None:
        self._data, self._design, self._counts = data, data.designs[0], data.counts[0][0]
        settings = self._design.batches[0].settings
        assert isinstance(settings, LocalSettings)
        self._settings = settings
        self._kept: dict[tuple[frozenset[Hashable], bool], Data] = {}

    @cached_property
    def _bases(self) -> dict[Hashable, Bases]:
        axes = self._settings.axes.transpose(1, 0, 2)
        return dict(zip(self._design.wires, map(Bases.of, axes), strict=True))

    @cached_property
    def _whole(self) -> Repeats:
        return Repeats.of(list(self._bases.values()))

    def check_usable(self) -> None:
        """Refuse rows that cannot give the state of even one wire."""
        refusals = []
        for wire, bases in self._bases.items():
            try:
                return self._check((wire,), Repeats.of([bases]))
            except Unavailable as refusal:
                refusals.append(refusal)
        raise refusals[0]

    def data_for(self, request: Request, protocol: Protocol | None) -> Data:
        """The data on the wires of ``request``; raises `Unavailable` if they would be biased."""
        if not request.needs_shots or not set(request.system) <= set(self._design.wires):
            return self._data
        is_within = isinstance(protocol, ORM)
        if isinstance(protocol, BRM) and len(request.system) > 1:
            raise Unavailable(
                "BRM needs settings from a global 3-design, and these are local. Use "
                "protocol=pl_orm.Shadow()."
            )
        if is_within and request.observable.components:
            raise Unavailable(
                "Pairs of shots within local settings give purities only. For an observable, use "
                "protocol=pl_orm.Shadow()."
            )
        if not is_within:
            _check_size(request)
        key = frozenset(request.system), is_within
        if key not in self._kept:
            self._kept = dict(list(self._kept.items())[1 - _KEPT_SYSTEMS :])
            self._kept[key] = self._restricted(_sorted(request.system), is_within)
        count = len(self._kept[key].counts[0][0])
        if not is_within and count << len(request.system) > TABLE_ENTRIES:
            raise Unavailable(
                f"Shadow has memory for {TABLE_ENTRIES >> len(request.system):,} settings on "
                f"{len(request.system)} wires, not {count:,}. Use fewer wires, or import the rows "
                "in parts and average their Tr(Oρ²) and Tr(ρ²)."
            )
        return self._kept[key]

    def _check(self, system: Wires, repeats: Repeats) -> None:
        if repeats.is_complete and repeats.chance < _SUSPICIOUS:
            return  # Merged, they are an exact design.
        flaw = next(flaws({wire: self._bases[wire] for wire in system}, self._whole.draws), None)
        if len(repeats.sizes) == 1 and min(repeats.chance, self._whole.chance) < FALSE_ALARMS:
            flaw = "every row has the same basis"
        if flaw:
            raise Unavailable(
                f"The settings are not a random local design on the wires {list(system)}: {flaw}. "
                "The estimate would be biased. Draw each wire's rotation independently, from the "
                "Haar measure or from the three Pauli bases."
            )

    def _restricted(self, system: Wires, is_within: bool) -> Data:
        positions = [self._design.wires.index(wire) for wire in system]
        bases = [self._bases[wire] for wire in system]
        repeats = Repeats.of(bases)
        self._check(system, repeats)
        counts, firsts = self._counts.marginal(positions), first_rows(repeats.setting)
        pauli_flips = None
        if all(each.is_pauli for each in bases):  # Their settings measure X, −Y and Z.
            pauli_flips = self._flips(system, [each.letters == 1 for each in bases])
        flips = pauli_flips
        if flips is None:
            flips = self._flips(
                system, [each.is_reversed[firsts[repeats.setting]] for each in bases]
            )
        rows, population = np.arange(len(counts)), None
        if self._should_merge(repeats, is_within, can_merge=flips is not None):
            if flips is None:
                raise Unavailable(
                    "These rows are not independent draws, so those of one basis must be merged. "
                    "But they measure it along opposite axes, which readout errors affect "
                    "differently. Use one rotation for each basis, or leave out readout=."
                )
            rows, counts = firsts, _merged(counts, repeats.setting, flips)
            if repeats.population <= _LARGEST_POPULATION:
                population = int(repeats.population)
        elif pauli_flips is not None:
            counts = _merged(counts, rows, pauli_flips)
        common: dict[str, Any] = {
            "block_sizes": (1,) * len(system),
            "design_order": 2,
            "population": population,
        }
        settings: Settings
        if pauli_flips is None:
            settings = LocalSettings(
                unitaries=self._settings.unitaries[rows[:, None], positions], **common
            )
        else:  # These cost 2ⁿ a setting, where arbitrary rotations cost 4ⁿ.
            hadamards, graphs = pauli_bases(np.column_stack([each.letters[rows] for each in bases]))
            settings = StabilizerSettings(hadamards=hadamards, graphs=graphs, **common)
        design = replace(self._design, wires=system, batches=(Batch(settings, counts.totals),))
        return replace(self._data, designs=(design,), counts=((counts,),))

    def _should_merge(self, repeats: Repeats, is_within: bool, *, can_merge: bool) -> bool:
        rows, totals = len(repeats.setting), self._counts.totals
        if np.isinf(repeats.population):
            # Within rows a repeat causes no bias, and a few hardly change the error bar.
            harmless = _HARMLESS_REPEATS * rows if is_within and totals.min() > 1 else 0
            return rows - len(repeats.sizes) > harmless
        is_easy = can_merge and np.bincount(repeats.setting, totals).min() > 1
        is_dense = rows >= _SNAPSHOTS_PER_SETTING * repeats.population
        if is_easy and is_dense and repeats.is_complete and totals.max() == 1:
            return True
        chance = min(repeats.chance, self._whole.chance)
        return repeats.is_balanced or chance < (_SUSPICIOUS if is_easy else FALSE_ALARMS)

    def _flips(self, system: Wires, wanted: Sequence[NDArray[np.bool_]]) -> Masks | None:
        """Each row's bits whose axes are not reversed as wanted, if readout errors allow a flip."""
        flips: Masks = np.zeros(len(self._counts), dtype=np.uint64)
        readout = self._data.readout
        for wire, is_reversed in zip(system, wanted, strict=True):
            differs = self._bases[wire].is_reversed != is_reversed
            if readout is not None and differs.any():
                matrix = readout.matrices[readout.wires.index(wire)]
                if abs(matrix[0, 1] - matrix[1, 0]) > 1e-12:
                    return None
            flips = flips << 1 | differs
        return flips


def _check_size(request: Request) -> None:
    if request.order == 1 and len(request.system) > MAX_SHADOW_WIRES:
        raise Unavailable(
            f"expval works on at most {MAX_SHADOW_WIRES} wires at a time, not "
            f"{len(request.system)}. Estimate the observable's terms in smaller groups."
        )
    check_shadow_size(len(request.system), request.order)


def _sorted(wires: Sequence[Any]) -> Wires:
    """The order in which `ORM` reads its reference."""
    with suppress(TypeError, ValueError):
        wires = sorted(wires)
    return tuple(wires)


def _merged(counts: Counts, setting: Indices, flips: Masks) -> Counts:
    """Flip some bits of each row, and add up the rows of each setting."""
    order = np.argsort(setting[counts.setting], kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(setting[counts.setting])))
    outcomes = counts.outcomes ^ flips[counts.setting]
    pooled = Counts(counts.num_wires, starts, outcomes[order], counts.counts[order])
    return pooled.marginal(range(counts.num_wires))
