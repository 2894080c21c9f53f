"""Pooled shadows: pairs and longer products of shots across all settings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pl_orm._core.checks import check_count
from pl_orm._core.counts import Values
from pl_orm._core.errors import Unavailable, Unsuitable
from pl_orm._core.observables import Observable, Wires
from pl_orm._core.observables.observable import as_dense
from pl_orm._core.quantity import Moment
from pl_orm._data.batch import Measured
from pl_orm._estimators.chain_rule import Linearisation
from pl_orm._estimators.frame import Snapshots
from pl_orm._estimators.pooled import PooledForm, PooledShadow
from pl_orm._estimators.replicas import ReplicatedForm, ReplicatedShadow
from pl_orm._protocols.analysis import Analysis, Repetition
from pl_orm._protocols.base import Allotment, Layout
from pl_orm._protocols.diagonal import MAX_MATRIX_STATE_WIRES
from pl_orm._protocols.dominant import (
    DOMINANT_CIRCUITS,
    FEWEST_DOMINANT_SETTINGS,
    MAX_DOMINANT_WIRES,
    DominantAnalysis,
    dominant_variance,
)
from pl_orm._protocols.limits import RANDOM_CIRCUITS
from pl_orm._protocols.single_batch import SingleBatchLayout, SingleBatchProtocol
from pl_orm._protocols.variance_model import Guess, centred_norms

MAX_REPLICATED_WIRES = 10  # each replica is a matrix, and they are multiplied in threes

# The variance of Tr(Aρ³), for ρ = ψ + δ and Aψ = 0. The slope by δ is 3/2 that of order 2, so the
# linear part about doubles. Of the quadratic part only Tr(A δψδ) is left, a share 2/d, and what the
# other eigenvectors add. Tr(Aδ³) grows as the power 3/2 of the quadratic part. The last two
# are tuned.
_CUBIC_LINEAR, _CUBIC_QUADRATIC, _CUBIC_CUBIC = 2, 0.05, 1.5

# Gate noise lowers the contrast, which leaves ψ alone, and bends ψ by a part of the loss. That
# changes an energy at second order (tuned).
_DOMINANT_BIAS = 0.01
_DOMINANT_BYTES = 70  # an entry: the counts, and about six real tables


def check_shadow_size(num_wires: int, order: float) -> None:
    """Refuse a system whose density matrix, or at infinite order whose state, is too large."""
    if order == math.inf and num_wires > MAX_DOMINANT_WIRES:
        raise Unsuitable(
            f"Infinite order fits a state vector, on at most {MAX_DOMINANT_WIRES} wires, not "
            f"{num_wires}. Use order=2 with protocol=pl_orm.ORM(), or fewer wires."
        )
    limit = MAX_REPLICATED_WIRES if order > 2 else MAX_MATRIX_STATE_WIRES
    remedy = {1: "smaller groups of terms", 2: "protocol=pl_orm.ORM()"}.get(order, "order=math.inf")
    if num_wires > limit and order < math.inf:
        raise Unsuitable(
            f"Shadow forms a matrix of size 4**n, so at order {order} it works on at most {limit} "
            f"wires, not {num_wires}. Use {remedy}, or fewer wires."
        )


@dataclass(frozen=True, kw_only=True, repr=False)
class Shadow(SingleBatchProtocol):
    """Pooled shadows: settings that ignore the observable, and pairs of shots across all of them.

    It has the least error on up to about 10 wires, and near an eigenstate its error falls as
    1/shots. It needs memory of 4ⁿ, and works on at most 12 wires.

    Args:
        ensemble: A name or an `Ensemble`. By default the one with the least predicted error.
        num_unitaries: The number of settings. By default a finite design is used whole if the
            budget allows, and it never gives more than all of its own.
        num_repetitions: Independent repetitions, whose median is the result.
    """

    _highest_order = math.inf

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("Shadow's num_unitaries", self.num_unitaries, minimum=2)

    def _lay_out(self, allotment: Allotment, rng: np.random.Generator) -> Layout:
        is_dominant = all(moment.order == math.inf for moment in allotment.moments)
        return (DominantLayout if is_dominant else ShadowLayout)(self, allotment._replace(known={}))

    def _analyse_batch(
        self, measured: Measured, wires: Wires, repetition: Repetition, order: int
    ) -> Analysis:
        if wires != repetition.system and len(wires) > MAX_REPLICATED_WIRES:
            raise Unavailable(
                f"Subsystems of global settings on more than {MAX_REPLICATED_WIRES} wires are not "
                "supported. Measure these wires on their own."
            )
        check_shadow_size(len(wires), order)
        if order == math.inf:
            if wires != repetition.system:
                raise Unavailable(
                    "Only local settings give infinite order the state of a subsystem. Measure "
                    "these wires on their own, or use a whole order."
                )
            return DominantAnalysis(measured, repetition)
        if order == 2 and wires == repetition.system:
            return PooledAnalysis(measured, wires)
        return ReplicatedAnalysis(measured, wires, repetition, order)


class ShadowLayout(SingleBatchLayout):
    """A complete design where the budget allows, and as many random settings as fit otherwise."""

    most_random = RANDOM_CIRCUITS

    @property
    def most_complete(self) -> int:
        return self.limits.complete_circuits

    def check_size(self) -> None:
        orders = [moment.order for moment in self.moments]
        self.order = max((order for order in orders if order < math.inf), default=2)
        self.fewest = max(self.order, FEWEST_DOMINANT_SETTINGS * (math.inf in orders))
        for moment in self.moments:
            check_shadow_size(len(moment.system), moment.order)

    def choose_count(self) -> tuple[int, int]:
        limits, asked = self.limits, self.protocol.num_unitaries
        each = max(self.order, limits.min_shots)
        allowed = min(self.room, limits.max_circuits or self.most_complete)
        if (asked or min(allowed, self.shots // each)) >= self.population:
            count = int(self.population)
            if not asked or self.shots >= each * count:
                return count, each
        cap = min(self.room, limits.max_circuits or self.most_random)
        count = max(self.fewest, asked or min(cap, self.shots // max(2, limits.min_shots)))
        if self.order > 2 or self.shots < each * count:
            self.population = math.inf  # independent draws need no pairs within a setting
        if math.isinf(self.population):
            each = limits.min_shots if asked else max(2, limits.min_shots)
        return count, each

    def variances(self, guesses: Sequence[Guess]) -> Values:
        return np.array(list(map(self._variance, self.moments, guesses)))

    def _variance(self, moment: Moment, guess: Guess) -> float:
        """For the shadow ρ + δ, the error of Tr(Aρ²) is Tr({A, ρ} δ) + Tr(Aδ²)."""
        (mean, square), kernel = centred_norms(moment, guess), self.statistics(moment, guess)
        left_out = 1 / self.count - 1 / self.population
        if moment.order == math.inf:
            return dominant_variance(moment, guess, kernel, self.shots, left_out)
        # Shadows give an operator G a variance of Tr G² times 3 if global, or more if local.
        slope = guess.spread * guess.purity * max(1, kernel.third / 3)
        linear = slope / self.shots + slope * guess.purity * kernel.unitary * left_out / 2
        # δ is Gaussian, so Tr δ² varies as twice the square of its covariance's norm. That norm has
        # a part from the shots, and one from the state's own weight in the settings left out.
        weight = guess.purity * math.sqrt(kernel.third * guess.stabilizerness / kernel.flat)
        quadratic = 2 * kernel.pooled * (1 / self.shots + left_out * weight) ** 2
        if moment.order > 2:
            share = 2 / 2.0 ** len(moment.system) + _CUBIC_QUADRATIC
            linear *= _CUBIC_LINEAR
            quadratic = share * quadratic + _CUBIC_CUBIC * quadratic**1.5
        # A's trace meets δ² whole. Its traceless part meets one of two orderings of the pair.
        return linear + quadratic * (1 + guess.purity / 2) * (mean**2 + square / 2)


class DominantLayout(ShadowLayout):
    """For infinite order alone, which gains little from many settings."""

    most_random = DOMINANT_CIRCUITS - 1

    @property
    def most_complete(self) -> int:
        return DOMINANT_CIRCUITS if self.limits.is_chosen else self.limits.complete_circuits

    @property
    def has_tail(self) -> bool:
        return not self.is_complete and (len(self.blocks) > 1 or self.family.is_concentrated)

    @property
    def analysis_bytes(self) -> int:
        return _DOMINANT_BYTES * self.count << self.width

    def sensitivity(self, loss: float, order: float) -> float:
        return _DOMINANT_BIAS * loss**2


class MatrixAnalysis(Analysis):
    """An analysis that forms the matrix ρᵏ."""

    def __init__(self, measured: Measured, system: Wires) -> None:
        self.measured, self.system, settings = measured, system, measured.batch.settings
        self.source = (
            settings,
            Snapshots(settings.block_sizes, measured.correction),
            measured.counts,
        )

    def check(self, moment: Moment) -> None:
        """The matrix serves any observable."""

    def traces(self, observable: Observable) -> Values:
        return observable.traces(self.power, self.system)


class PooledAnalysis(MatrixAnalysis):
    """Order 2."""

    def __init__(self, measured: Measured, system: Wires) -> None:
        super().__init__(measured, system)
        if len(measured.counts) < 2:
            raise Unavailable("Shadow pairs shots of different settings, and there is only one.")
        if measured.batch.settings.population:
            measured.require_pairs()
        self.shadow = PooledShadow(*self.source)

    @property
    def power(self) -> NDArray[np.complex128]:
        return self.shadow.square

    def linearise(self, observable: Observable, weights: Values) -> Linearisation:
        form = PooledForm(self.shadow, observable.matrix(weights, self.system))
        return Linearisation({self.measured: form})


class ReplicatedAnalysis(MatrixAnalysis):
    """A higher order, or a subsystem of settings on ``wires`` that are not local."""

    def __init__(
        self, measured: Measured, wires: Wires, repetition: Repetition, order: int
    ) -> None:
        super().__init__(measured, repetition.system)
        positions = list(map(wires.index, self.system))
        self.shadow = ReplicatedShadow(*self.source, positions, order, repetition.seed)
        if 0 < measured.batch.settings.fraction < 1 or self.shadow.count < order:
            raise Unavailable(
                f"This needs a complete design with {order} shots a setting, or at least {order} "
                "independently drawn settings. Measure it in a QNode, which chooses such settings."
            )

    @property
    def power(self) -> NDArray[np.complex128]:
        return self.shadow.power

    def linearise(self, observable: Observable, weights: Values) -> Linearisation:
        form = ReplicatedForm(self.shadow, as_dense(observable.matrix(weights, self.system)))
        return Linearisation({self.measured: form})
