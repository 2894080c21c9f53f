"""Sectors by block-diagonal circuits: a protocol on the logical wires behind an encoder."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pl_orm._core.counts import Values
from pl_orm._core.errors import Unavailable, Unsuitable
from pl_orm._core.observables import Key, Observable, Wires
from pl_orm._core.quantity import Moment
from pl_orm._core.sector import Sector
from pl_orm._data.encoder import SectorEncoder, find_encoder
from pl_orm._estimators.chain_rule import Linearisation, MomentEstimate
from pl_orm._estimators.selected import selected_share
from pl_orm._protocols.analysis import Analysis, Repetition
from pl_orm._protocols.base import Allotment, Design, Draws, Layout, Protocol
from pl_orm._protocols.limits import Limits
from pl_orm._protocols.tapering import Tapered, Tapering, generators_on
from pl_orm._protocols.variance_model import Guess


def encoder_for(sector: Sector | None, wires: Wires, limits: Limits) -> SectorEncoder | None:
    """The encoder of a sector of Pauli words; others have none."""
    if sector is None or sector._sums or sector._stabilizer is None:
        return None
    costs = tuple(tuple(float(limits.pair_costs(a, b)[0]) for b in wires) for a in wires)
    return find_encoder(generators_on(sector._stabilizer, wires), costs)


def layout_of(protocol: Protocol, allotment: Allotment, rng: np.random.Generator) -> Layout:
    """A protocol's layout, behind an encoder if it needs one."""
    sectors = {moment.sector for moment in allotment.moments}
    if not protocol._encodes_sectors or sectors == {None}:
        return protocol._lay_out(allotment, rng)
    if any(sector and sector._sums for sector in sectors):
        raise Unsuitable(
            f"{type(protocol).__name__} takes only Pauli words as symmetries, and this sector has "
            "a sum of Z's. Use protocol=pl_orm.Shadow(), or give the sum's parity, the product of "
            "its Z's, in its place."
        )
    encoder, *others = {encoder_for(each, allotment.wires, allotment.limits) for each in sectors}
    if others or encoder is None:
        raise Unsuitable(f"One design of {protocol!r} serves only one sector.")
    return EncodedLayout(protocol, allotment, Tapering(encoder, allotment.wires), rng)


def analysis_of(protocol: Protocol, repetition: Repetition, order: int) -> Analysis:
    """A protocol's analysis, if the design has the encoder that it needs, or needs and has none."""
    encoder, name = repetition.batches[0].batch.encoder, type(protocol).__name__
    if encoder is None:
        if protocol._encodes_sectors and repetition.sector is not None:
            raise Unavailable(
                f"{name} needs circuits that were made for the sector, and these were not. Measure "
                "with that sector=, or use protocol=pl_orm.Shadow()."
            )
        return protocol._analyse(repetition, order)
    tapering = Tapering(encoder, repetition.wires)
    if repetition.system != repetition.wires or not tapering.selects(repetition.sector):
        raise Unavailable(
            f"These circuits are block-diagonal in the symmetries of one sector, and give only the "
            f"state of the wires {list(repetition.wires)} in that sector. Pass the sector= that "
            "was measured, or measure this too."
        )
    if not protocol._encodes_sectors:
        raise Unavailable(
            f"These circuits are block-diagonal in the sector's symmetries, which {name} cannot "
            "analyse. Leave protocol= out."
        )
    return EncodedAnalysis(protocol, repetition, tapering, order)


class EncodedLayout(Layout):
    """The protocol's own layout for the tapered moments, with the encoder's gates added.

    A moment that tapers to a constant gets the purity's settings, which show the sector's weight.
    """

    def __init__(
        self, protocol: Protocol, allotment: Allotment, tapering: Tapering, rng: np.random.Generator
    ) -> None:
        super().__init__(protocol, allotment)
        self.encoder, purity = tapering.encoder, tapering.observable(Observable())
        self.tapered = [tapering.observable(moment.observable) for moment in self.moments]
        moments = list(map(tapering.moment, self.moments, self.tapered))
        known: dict[Key, float] = {}
        self.varies = np.array([moment.needs_shots for moment in moments])
        for index, moment in enumerate(self.moments):
            known |= tapering.known(moment.observable, allotment.known)
            if not self.varies[index]:
                moments[index] = replace(tapering.moment(moment, purity), normalised=False)
        limits = replace(self.limits, bounds_coherence=True)
        logical = Allotment(moments, tapering.logical, self.shots, limits, known)
        self.inner = protocol._tapered(tapering, Unsuitable)._lay_out(logical, rng)
        self.guesses = [
            replace(guess, distilled=each.lift(guess.distilled), linear=each.lift(guess.linear))
            for guess, each in zip(self.inner.guesses, self.tapered, strict=True)
        ]

    def _lowered(self, guesses: Sequence[Guess]) -> list[Guess]:
        return [
            replace(guess, distilled=each.lower(guess.distilled), linear=each.lower(guess.linear))
            for guess, each in zip(guesses, self.tapered, strict=True)
        ]

    @property
    def num_circuits(self) -> int:
        return self.inner.num_circuits

    @property
    def is_complete(self) -> bool:
        return self.inner.is_complete

    @property
    def draws(self) -> Draws:
        return self.inner.draws

    @property
    def analysis_bytes(self) -> int:
        return self.inner.analysis_bytes

    @property
    def entangling(self) -> Values:
        pairs = [gate.wires for gate in self.encoder.gates if len(gate.wires) == 2]
        costs = (self.limits.pair_costs(self.wires[a], self.wires[b]) for a, b in pairs)
        return sum(costs, self.inner.entangling)

    def variances(self, guesses: Sequence[Guess]) -> Values:
        return self.varies * self.inner.variances(self._lowered(guesses))

    def sensitivity(self, loss: float, order: float) -> float:
        """The encoder is in every circuit, so a ratio distils its noise with that of the state."""
        own = -math.expm1(-self.limits.entangling_error * self.inner.entangling[0])
        return self.inner.sensitivity(own, order) + (loss - own) ** 2

    def draw(self, rng: np.random.Generator) -> Design:
        design = self.inner.draw(rng)
        batches = tuple(replace(batch, encoder=self.encoder) for batch in design.batches)
        return replace(design, protocol=self.protocol, wires=self.wires, batches=batches)


class EncodedAnalysis(Analysis):
    """The protocol's own analysis of the tapered observable, on the shots inside the sector."""

    def __init__(
        self, protocol: Protocol, repetition: Repetition, tapering: Tapering, order: int
    ) -> None:
        self.system, self.tapering, wires = repetition.system, tapering, tapering.logical
        self.batches = [measured.decoded() for measured in repetition.batches]
        logical = Repetition(
            wires, range(len(wires)), self.batches, repetition.recipes, repetition.seed
        )
        self.inner = protocol._tapered(tapering, Unavailable)._analyse(logical, order)
        self._known: dict[Observable, Tapered] = {}

    def _tapered(self, observable: Observable) -> Tapered:
        if observable not in self._known:
            self._known[observable] = self.tapering.observable(observable)
        return self._known[observable]

    def check(self, moment: Moment) -> None:
        self.inner.check(self.tapering.moment(moment, self._tapered(moment.observable)))

    def traces(self, observable: Observable) -> Values:
        tapered = self._tapered(observable)
        return tapered.lift(self.inner.traces(tapered.observable))

    def linearise(self, observable: Observable, weights: Values) -> Linearisation:
        tapered = self._tapered(observable)
        return self.inner.linearise(tapered.observable, tapered.weights(weights))

    def parts(self, observable: Observable, weights: Values) -> Values:
        tapered = self._tapered(observable)
        return self.inner.parts(tapered.observable, tapered.weights(weights))

    def ratio(self, observable: Observable, traces: Values) -> MomentEstimate:
        tapered = self._tapered(observable)
        estimate = self.inner.ratio(tapered.observable, tapered.lower(traces))
        return estimate._replace(slopes=tapered.lift(estimate.slopes))

    def sector_weight(self) -> tuple[float, float]:
        inside, variance = np.sum(list(map(selected_share, self.batches)), axis=0)
        shots = sum(int(measured.counts.totals.sum()) for measured in self.batches)
        # One shot's worth is added, since all of a few shots may agree by luck.
        return float(inside / shots), math.sqrt(variance + 1) / shots
