"""Answering a request from all the data of one evaluation."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pl_orm._analysis import shadows
from pl_orm._analysis.base import Analysis, Measured, Source, Unavailable
from pl_orm._analysis.orm import OrmAnalysis
from pl_orm._analysis.purity import PurityError, is_trustworthy
from pl_orm._analysis.quantity import Quantity, median_of
from pl_orm._calibration import GateNoise, Readout
from pl_orm._counts import Counts
from pl_orm._estimators import variance
from pl_orm._estimators.frame import Correction
from pl_orm._estimators.kernels import Values
from pl_orm._estimators.variance import Variance
from pl_orm._observables import Observable, Wires
from pl_orm._protocols.design import Design, Request
from pl_orm._protocols.global_layout import MAX_CUBIC_WIRES, check_brm_size, check_shadow_size
from pl_orm._protocols.options import BRM, ORM, Protocol


@dataclass(frozen=True, eq=False)
class Data:
    """Designs, the counts of each of their batches, and what is known about the noise.

    Designs on the same wires are repetitions. ``seed`` fixes how shots are dealt into parts.
    """

    designs: tuple[Design, ...]
    counts: tuple[tuple[Counts, ...], ...]
    seed: int
    readout: Readout | None = None
    gate_noise: GateNoise | None = None
    _analyses: dict[object, list[Analysis]] = field(default_factory=dict, init=False, repr=False)
    _trusted: set[object] = field(default_factory=set, init=False, repr=False)

    @cached_property
    def repetitions(self) -> dict[Wires, list[int]]:
        """The designs on each system, smallest system first."""
        groups: dict[Wires, list[int]] = {}
        for index, design in sorted(enumerate(self.designs), key=lambda pair: len(pair[1].wires)):
            groups.setdefault(design.wires, []).append(index)
        return groups

    def quantity(self, request: Request, protocol: Protocol | None = None) -> Quantity:
        """Estimate ``request``; raises `PurityError` for a ratio with no positive denominator."""
        observable, weights = request.observable, request.observable.weights
        if not request.needs_shots:
            return Quantity(float(weights[0]), np.ones(1))
        analyses, moments = self.analyses(request, protocol)
        purity = float(np.median([each[0] for each in moments]))
        if request.normalised and not purity > 0:
            raise PurityError(
                f"The purity estimate is {purity:.3g}, so the ratio would have no meaning or the "
                "wrong sign. Use more shots, fewer wires or a less noisy circuit."
            )
        if len(analyses) == 1:
            slopes, linearise = moments[0], lambda: analyses[0].linearise(observable, weights)
            if request.normalised:
                slopes, linearise = analyses[0].ratio(observable, moments[0])
            return Quantity(float(weights @ slopes), slopes, [linearise])
        return median_of(analyses, np.mean(moments, axis=0), request, purity)

    def check_purity(self, request: Request, protocol: Protocol | None = None) -> None:
        """Warn if ``request`` is, or divides by, a purity that cannot be told from zero."""
        if not request.needs_shots or (request.observable.components and not request.normalised):
            return
        key = (frozenset(request.system), request.order, protocol)
        if key in self._trusted or request.order == 1:
            return
        purity = self.quantity(Request(Observable(), request.system, order=request.order), protocol)
        rng = np.random.default_rng(self.seed)
        if is_trustworthy(purity.value, purity.variance(rng, effort=0.0)):
            self._trusted.add(key)

    def variance(
        self, quantity: Quantity, request: Request, protocol: Protocol | None = None
    ) -> Variance:
        """The variance from the settings, the shots and the calibrations."""
        parts = [quantity.variance(np.random.default_rng(self.seed))]
        if request.needs_shots:
            nudged = [replace(self, gate_noise=self.gate_noise.nudged())] if self.gate_noise else []
            if self.readout is not None:
                nudged += [
                    replace(self, readout=r) for r in self.readout._nudged(self._wires_for(request))
                ]
            while nudged:
                try:
                    change = nudged.pop().quantity(request, protocol).value - quantity.value
                except PurityError:
                    change = math.inf
                parts.append(Variance(change**2))
        return variance.total(parts)

    def _wires_for(self, request: Request) -> Wires:
        return next(wires for wires in self.repetitions if set(request.system) <= set(wires))

    def analyses(
        self, request: Request, protocol: Protocol | None
    ) -> tuple[list[Analysis], list[Values]]:
        """The analysis and moments of each repetition of the smallest design that can serve."""
        refusal = Unavailable(
            f"The wires {list(request.system)} were not measured together. The measured systems "
            f"are {[list(wires) for wires in self.repetitions]}."
        )
        for wires, indices in self.repetitions.items():
            if set(request.system) <= set(wires):
                try:
                    key = (wires, frozenset(request.system), request.order, protocol)
                    if key not in self._analyses:
                        self._analyses[key] = [
                            self._analysis(i, request, protocol) for i in indices
                        ]
                    for analysis in self._analyses[key]:
                        _check_fits(analysis, request)
                    found = self._analyses[key]
                    return found, [analysis.moments(request.observable) for analysis in found]
                except Unavailable as error:
                    refusal = error
        raise refusal

    def _measured(
        self, design_index: int, batch_index: int, kept: list[int] | None
    ) -> Measured | None:
        design = self.designs[design_index]
        batch, counts = design.batches[batch_index], self.counts[design_index][batch_index]
        wires = [design.wires[position] for position in batch.positions]
        correction = Correction(
            None if self.readout is None else self.readout._inverse(wires),
            None if self.gate_noise is None else self.gate_noise.fidelity(batch.entangling),
        )
        if kept is None:
            return Measured(batch, counts, correction, Source(design_index, batch_index))
        restricted = batch.restrict(kept)
        if restricted is None:
            return None
        batch, bits = restricted
        source = Source(design_index, batch_index, bits)
        return Measured(batch, counts.marginal(bits), correction.restrict(bits), source)

    def _analysis(self, index: int, request: Request, protocol: Protocol | None) -> Analysis:
        design, order = self.designs[index], request.order
        protocol = protocol or design.protocol
        positions = [at for at, wire in enumerate(design.wires) if wire in request.system]
        system = tuple(design.wires[position] for position in positions)
        kept = None if system == design.wires else positions
        if isinstance(protocol, ORM) and order < 3:
            batches = [self._measured(index, at, kept) for at in range(len(design.batches))]
            if not any(batches):
                raise Unavailable(
                    "Only local settings give ORM the state of a subsystem. Measure these wires "
                    "on their own, or use protocol=pl_orm.Shadow()."
                )
            reference = None if protocol.reference is None else np.array(protocol.reference)
            if reference is not None and len(reference) != 1 << len(system):
                raise Unavailable(f"The reference is not a state of {len(system)} wires.")
            return OrmAnalysis(batches, design.recipes, system, order=order, reference=reference)
        if isinstance(protocol, ORM | BRM) and order == 3:
            raise Unavailable("Only Shadow measures order 3. Use protocol=pl_orm.Shadow().")
        if design.batches[0].probe is not None:
            raise Unavailable(
                "Every setting here is block-diagonal, which only ORM can analyse. Use "
                "protocol=pl_orm.ORM(), for the terms that were measured."
            )
        measured = self._measured(index, 0, kept)
        if measured is not None:
            return _global_analysis(measured, system, protocol, order, self.seed + index)
        whole = self._measured(index, 0, None)
        if (isinstance(protocol, BRM) and order == 2) or whole is None:
            raise Unavailable("BRM needs the whole measured system. Use protocol=pl_orm.Shadow().")
        if order == 1:
            check_shadow_size(len(design.wires), order)
            return shadows.LinearAnalysis(whole, design.wires)
        if len(design.wires) > MAX_CUBIC_WIRES:
            raise Unavailable(
                f"Subsystems of global settings on more than {MAX_CUBIC_WIRES} wires are not "
                "supported. Measure these wires on their own."
            )
        return shadows.ReplicatedAnalysis(whole, system, positions, order, self.seed + index)


def _global_analysis(
    measured: Measured, system: Wires, protocol: Protocol, order: int, seed: int
) -> Analysis:
    if order == 1:
        return shadows.LinearAnalysis(measured, system)
    if isinstance(protocol, BRM):
        return shadows.BraidedAnalysis(measured, system)
    check_shadow_size(len(system), order)
    if order == 3:
        return shadows.ReplicatedAnalysis(measured, system, range(len(system)), order, seed)
    return shadows.PooledAnalysis(measured, system)


def _check_fits(analysis: Analysis, request: Request) -> None:
    if isinstance(analysis, shadows.DiagonalAnalysis):
        check_brm_size(replace(request, system=analysis.system))
    if isinstance(analysis, OrmAnalysis) and request.needs_purity and not analysis.has_purity:
        raise Unavailable(
            "The purity cannot be read from block-diagonal settings, and no others were run. "
            "Return pl_orm.purity() or distilled_expval from the QNode to include them."
        )
