"""ORM's analysis: block purities, and a denominator of its own for each Pauli word."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pl_orm._core.counts import Values
from pl_orm._core.errors import Unavailable
from pl_orm._core.observables import Observable
from pl_orm._core.observables.components import word_masks
from pl_orm._core.quantity import Moment
from pl_orm._data.batch import Measured, Recipe
from pl_orm._ensembles.clifford import Clifford
from pl_orm._ensembles.stabilizer import StabilizerSettings
from pl_orm._estimators.block_kernel import BlockKernel
from pl_orm._estimators.chain_rule import Linearisation, MomentEstimate
from pl_orm._estimators.form import Form
from pl_orm._estimators.kernels import Kernel, LinearKernel
from pl_orm._estimators.selected import for_counts, selected_share
from pl_orm._estimators.within import WithinForm, purity_heaviness, without_reference_noise
from pl_orm._protocols.analysis import Analysis, Repetition
from pl_orm._protocols.orm.control_variate import reference_noise
from pl_orm._protocols.variance_model import (
    KernelStatistics,
    typical_stabilizerness,
    within_variance,
)

Statistic = tuple[int, str]
"""A batch, and what to take from it: "signed", "unsigned", "linear", or a word P for Tr(ρPρP)."""

_PURITY: Statistic = (0, "signed")
MAX_MITIGATED_OWN_WIRES = 14  # with readout errors, a word's own purity needs a dense table

# When a word's own purity is divided by, and when it is a control variate. All are tuned.
_OWN_TOLERANCE = 0.35  # the most predicted error of a denominator, as a share of it
_OWN_RELATIVE_TOLERANCE = 0.8  # the same, as a share of its measured value
_LEAST_OWN = 0.25  # of the shared purity
_FEWEST_ANCHOR_SHOTS = 100  # which give ⟨P⟩ to 0.1
_LEAST_ANCHOR = 0.25  # below this ⟨P⟩ the control variate gains too little to be worth its time


class OrmAnalysis(Analysis):
    """Tr(Oρ²) = Tr ρ₊² − Tr ρ₋² for each dichotomic O (Eq. 9), from the batches on the system."""

    def __init__(
        self, repetition: Repetition, order: int, reference: Sequence[complex] | None
    ) -> None:
        marginals = [measured.restrict(repetition.positions) for measured in repetition.batches]
        self.batches = {index: measured for index, measured in enumerate(marginals) if measured}
        self.size, self.recipes, self.system = len(marginals), repetition.recipes, repetition.system
        self.order, self.reference = order, None if reference is None else np.array(reference)
        self._cache: dict[Statistic, tuple[Kernel, Values]] = {}
        if not self.batches:
            raise Unavailable(
                "Only local settings give ORM the state of a subsystem. Measure these wires on "
                "their own, or use protocol=pl_orm.Shadow()."
            )
        if reference is not None and len(reference) != 1 << len(self.system):
            raise Unavailable(f"The reference is not a state of {len(self.system)} wires.")

    def check(self, moment: Moment) -> None:
        if moment.needs_purity and not self.has_purity:
            raise Unavailable(
                "The purity cannot be read from block-diagonal settings, and no others were run. "
                "Return pl_orm.purity() or distilled_expval from the QNode to include them."
            )

    def _statistic(self, statistic: Statistic) -> tuple[Kernel, Values]:
        """A kernel, and its pair mean in each setting."""
        if statistic not in self._cache:
            index, kind = statistic
            measured = self.batches[index]
            probe, settings = measured.batch.probe, measured.batch.settings
            block = BlockKernel(settings.block_sizes, correction=measured.correction)
            if probe is not None:
                size, signed = len(probe.head), kind != "unsigned"
                block = replace(
                    block, head_size=size, num_positive=probe.num_positive, signed=signed
                )
            elif kind != "signed" and isinstance(settings, StabilizerSettings):
                block = replace(block, flips=settings.flips(*word_masks(kind)))
            is_paired = self.order == 2 and kind != "linear"
            if is_paired:
                measured.require_pairs()
            kernel = block if is_paired else LinearKernel(block.linear, block.mean_sign)
            corrected = for_counts(kernel, measured)
            means = corrected.pair_means(measured.counts)
            if self.reference is not None and is_paired:
                noise = reference_noise(self.reference, measured.batch, block, kind)
                means = means if noise is None else without_reference_noise(means, noise)
            self._cache[statistic] = corrected, means
        return self._cache[statistic]

    def _mean(self, statistic: Statistic) -> float:
        return float(self._statistic(statistic)[1].mean())

    @cached_property
    def has_purity(self) -> bool:
        return self.order == 1 or (0 in self.batches and self.batches[0].batch.probe is None)

    @cached_property
    def _purity(self) -> float:
        if self.order == 1:
            return 1.0
        return self._mean(_PURITY) if self.has_purity else 0.0

    def _recipes(self, observable: Observable) -> list[Recipe]:
        recipes = []
        for component in observable.components:
            recipe = self.recipes.get(component.key)
            if (
                recipe is None
                or not all(index in self.batches for index in recipe.batches)
                or (recipe.identity and not self.has_purity)
            ):
                raise Unavailable(
                    f"ORM's settings depend on the observable, and these were not made for its "
                    f"term on the wires {list(component.wires)}. Measure that term, or use "
                    "protocol=pl_orm.Shadow() on settings that cover the whole system."
                )
            recipes.append(recipe)
        return recipes

    def _spread(self, observable: Observable, weights: Values) -> tuple[float, Values]:
        """The weight of the purity and of each batch."""
        identity, by_batch = weights[0], np.zeros(self.size)
        for weight, recipe in zip(weights[1:], self._recipes(observable), strict=True):
            identity += weight * recipe.identity
            np.add.at(by_batch, list(recipe.batches), weight * np.array(recipe.weights))
        return identity, by_batch

    def _collect(
        self, observable: Observable, identity: float, value: Callable[[int], float]
    ) -> Values:
        components = [
            recipe.identity * identity
            + sum(w * value(index) for index, w in zip(recipe.batches, recipe.weights, strict=True))
            for recipe in self._recipes(observable)
        ]
        return np.array([identity, *components])

    def traces(self, observable: Observable) -> Values:
        return self._collect(observable, self._purity, lambda index: self._mean((index, "signed")))

    def parts(self, observable: Observable, weights: Values) -> Values:
        if any(measured.batch.pool >= 0 for measured in self.batches.values()):
            return super().parts(observable, weights)
        identity, by_batch = self._spread(observable, weights)
        parts = [weight and weight * self._mean((i, "signed")) for i, weight in enumerate(by_batch)]
        return np.array([identity * self._purity, *parts])

    def linearise(self, observable: Observable, weights: Values) -> Linearisation:
        identity, by_batch = self._spread(observable, weights)
        scales = {(int(i), "signed"): by_batch[i] for i in np.flatnonzero(by_batch)}
        shares = {
            index: scale * self._mean((index, kind)) for (index, kind), scale in scales.items()
        }
        if identity and self.order == 2:
            scales[_PURITY] = identity
        return self._linearisation(scales, shares)

    def _linearisation(
        self, scales: Mapping[Statistic, float], shares: Mapping[int, float]
    ) -> Linearisation:
        """``shares`` is what each batch adds to the value; their spread is the sampling's noise."""
        by_batch: dict[int, list[tuple[float, Statistic]]] = {}
        for statistic, scale in scales.items():
            by_batch.setdefault(statistic[0], []).append((scale, statistic))
        forms: dict[Measured, Form] = {}
        for index, parts in by_batch.items():
            measured = self.batches[index]
            kernels = [(scale, self._statistic(statistic)[0]) for scale, statistic in parts]
            means = np.sum([scale * self._statistic(each)[1] for scale, each in parts], axis=0)
            fraction = measured.batch.settings.fraction
            forms[measured] = WithinForm(
                kernels,
                means,
                measured.counts,
                fraction,
                measured.share,
                purity_heaviness(fraction),
            )
        sampled = {m: shares.get(i, 0.0) for i, m in self.batches.items() if m.batch.pool >= 0}
        return Linearisation(forms, sampled)

    def _term_ratio(self, index: int) -> "TermRatio":
        """A batch's distilled value, with the denominator that gives it the least noise.

        A word has a purity estimate of its own: Tr ρ₊² + Tr ρ₋² from its settings, whose noise
        largely cancels against the numerator's, plus 2 Tr BB† from the purity's. If that is too
        noisy to divide by, it still serves as a control variate, weighted by the plain ⟨P⟩.
        """
        measured, shared, top = self.batches[index], self.batches[0], self._mean((index, "signed"))
        word = measured.batch.probe and measured.batch.probe.word
        is_wide = len(self.system) > MAX_MITIGATED_OWN_WIRES
        plain = TermRatio(top / self._purity, self._purity)
        if not word or not isinstance(shared.batch.settings, StabilizerSettings):
            return plain
        if is_wide and shared.correction.inverse is not None:
            return plain
        settings, shots = measured.batch.settings, measured.counts.totals.sum()
        stabilizerness = typical_stabilizerness(len(self.system))
        kernel = KernelStatistics.of(Clifford(), settings.block_sizes, stabilizerness)
        sizes = np.array([len(settings), shots, settings.population or math.inf], dtype=float)
        purities = np.array([[1.0, min(self._purity, 1)]])
        noise, likely = np.sqrt(
            within_variance(kernel.within(np.ones((1, 2)), purities, np.ones((1, 2))), *sizes)
        )
        inside = max(1, selected_share(measured)[0]) / shots
        linear = float(np.clip(self._mean((index, "linear")) / inside, -1, 1))
        if noise > _OWN_TOLERANCE and (shots < _FEWEST_ANCHOR_SHOTS or abs(linear) < _LEAST_ANCHOR):
            return plain
        own = self._mean((index, "unsigned")) + (self._purity - self._mean((0, word))) / 2
        # A choice by ``own`` alone would bias a mixed state's value, as it picks out the low ones.
        is_precise = likely < _OWN_TOLERANCE * self._purity and own > _LEAST_OWN * self._purity
        if is_precise or noise < min(_OWN_TOLERANCE, _OWN_RELATIVE_TOLERANCE * own):
            return TermRatio(top / own - self._ratio_bias(index, own), own, top / own, word)
        return TermRatio(linear + (top - linear * own) / self._purity, self._purity, linear, word)

    def _ratio_bias(self, index: int, denominator: float) -> float:
        """The leading bias of a word's own ratio, from the spread between its random settings.

        It is small for one word, but has the same sign for all terms of a low energy. To second
        order, the mean of t/b exceeds the ratio R by −Cov(t − Rb, b)/b².
        """
        top, bottom = (self._statistic((index, kind))[1] for kind in ("signed", "unsigned"))
        left_out = 1 - self.batches[index].batch.settings.fraction
        if not left_out or len(top) < 2:
            return 0.0
        residuals = top - top.mean() / denominator * bottom
        return float(-left_out * np.cov(residuals, bottom)[0, 1] / len(top) / denominator**2)

    def ratio(self, observable: Observable, traces: Values) -> MomentEstimate:
        used = sorted({index for recipe in self._recipes(observable) for index in recipe.batches})
        terms = {index: self._term_ratio(index) for index in used}

        def linearise() -> Linearisation:
            by_batch = self._spread(observable, observable.weights)[1]
            scales, shares = {_PURITY: 0.0}, {}
            for index in filter(by_batch.__getitem__, used):
                term = terms[index]
                scale = scales[index, "signed"] = by_batch[index] / term.denominator
                shares[index] = by_batch[index] * term.value
                scales[_PURITY] -= scale * (term.value - term.anchor / 2)
                if term.word:
                    scales[index, "unsigned"] = -scale * term.anchor
                    scales[0, term.word] = scales.get((0, term.word), 0) + scale * term.anchor / 2
            return self._linearisation(scales, shares)

        ratios = self._collect(observable, 1.0, lambda index: terms[index].value)
        return MomentEstimate(float(observable.weights @ ratios), ratios, [linearise])


class TermRatio(NamedTuple):
    """``anchor + (numerator − anchor · own purity) / denominator``; no word has anchor 0."""

    value: float
    denominator: float
    anchor: float = 0.0
    word: str | None = None
