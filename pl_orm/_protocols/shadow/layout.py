"""How many settings Shadow draws, and the model of its variance."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pl_orm._core.counts import Values
from pl_orm._core.errors import Unsuitable
from pl_orm._core.quantity import Moment
from pl_orm._data.batch import Batch
from pl_orm._estimators.replicas import HIGHEST_ORDER, num_replicas
from pl_orm._protocols.base import Allotment, Design, Draws, Protocol
from pl_orm._protocols.diagonal import MAX_MATRIX_STATE_WIRES
from pl_orm._protocols.limits import RANDOM_CIRCUITS
from pl_orm._protocols.shadow.dominant import (
    DOMINANT_CIRCUITS,
    FEWEST_DOMINANT_SETTINGS,
    MAX_DOMINANT_WIRES,
    dominant_variance,
)
from pl_orm._protocols.shadow.sector_bases import entangling, sector_bases
from pl_orm._protocols.single_batch import SingleBatchLayout
from pl_orm._protocols.variance_model import Guess, centred_norms

MAX_REPLICATED_WIRES = 10  # each replica is a matrix, and they are multiplied with each other

_SECTOR_SHARE = 0.02  # of the shots, for the sector's weight; it raises other errors by 1 to 2%
_ENOUGH_SECTOR_SHOTS = 100  # give a weight to ±0.05

# The variance of Tr(Aρ³), for ρ = ψ + δ and Aψ = 0. The slope by δ is 3/2 that of order 2, so the
# linear part about doubles. Of the quadratic part only Tr(A δψδ) is left, a share 2/d, and what the
# other eigenvectors add. Tr(Aδ³) grows as the power 3/2 of the quadratic part. The last two
# are tuned. Higher orders continue the pattern.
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
    if HIGHEST_ORDER < order < math.inf:
        raise Unsuitable(
            f"Shadow measures whole orders up to {HIGHEST_ORDER}, not {order}, as the products of "
            "distinct shadows grow too many. Use a lower order, or distilled_expval with "
            "order=math.inf, which is their limit."
        )
    limit = MAX_REPLICATED_WIRES if order > 2 else MAX_MATRIX_STATE_WIRES
    remedy = "smaller groups of terms" if order == 1 else "order=math.inf, protocol=pl_orm.ORM()"
    if num_wires > limit and order < math.inf:
        raise Unsuitable(
            f"Shadow forms a matrix of size 4**n, so at order {order} it works on at most {limit} "
            f"wires, not {num_wires}. Use {remedy}, or fewer wires."
        )


class ShadowLayout(SingleBatchLayout):
    """A complete design where the budget allows, and as many random settings as fit otherwise.

    Attributes:
        fixed: The batch that measures the weight of a sector, which random settings hardly show.
            It is left out if the budget has no room for it.
    """

    most_random = RANDOM_CIRCUITS

    def __init__(self, protocol: Protocol, allotment: Allotment) -> None:
        super().__init__(protocol, allotment)
        self.fixed: Batch | None = None
        limits = self.limits
        bases = None if self.is_complete else sector_bases(self.moments, self.wires, limits)
        if bases is None or len(bases) >= (limits.max_circuits or math.inf):
            return
        shots = max(limits.min_shots, math.ceil(_SECTOR_SHARE * self.shots / len(bases)))
        if limits.max_circuits:
            limits = replace(limits, max_circuits=limits.max_circuits - len(bases))
        with suppress(Unsuitable):
            rest = allotment._replace(shots=self.shots - shots * len(bases), limits=limits)
            super().__init__(protocol, rest)
            equal = allotment.shots // (self.count + len(bases))
            if limits.equal_shots and equal >= max(_ENOUGH_SECTOR_SHOTS, limits.min_shots):
                shots, self.shots = equal, equal * self.count  # one job then holds them all
            self.fixed = Batch(bases, np.full(len(bases), shots))
            self._fixed_gates = max(entangling(each, self.wires, limits) for each in bases.graphs)
        if self.fixed is None:
            super().__init__(protocol, allotment)

    @property
    def num_circuits(self) -> int:
        return self.count + (len(self.fixed.settings) if self.fixed else 0)

    @property
    def entangling(self) -> Values:
        return np.maximum(super().entangling, [0, self._fixed_gates if self.fixed else 0])

    def draw(self, rng: np.random.Generator) -> Design:
        design = super().draw(rng)
        return replace(design, batches=(*design.batches, self.fixed)) if self.fixed else design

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
        # Only the entries of δ inside the sector count.
        inside = moment.sector._share() if moment.sector else 1.0
        quadratic *= inside**2
        if (order := moment.order) > 2:
            # A further factor ρ scales every term by λ. In a ratio, only the outer two move ψ.
            linear *= _CUBIC_LINEAR * guess.purity ** (order - 3)
            linear *= 1 if moment.normalised else (order / 3) ** 2
            quadratic = _nonlinear_variance(moment, guess, quadratic, inside)
        # A's trace meets δ² whole. Its traceless part meets one of two orderings of the pair.
        return linear + quadratic * (1 + guess.purity / 2) * (mean**2 + square / 2)


def _nonlinear_variance(moment: Moment, guess: Guess, quadratic: float, inside: float) -> float:
    """The terms with 2 to k factors δ, given the variance of Tr δ² in the sector."""
    order, dimension = moment.order, inside * 2.0 ** len(moment.system)
    count, total = num_replicas(len(moment.system), dimension, order), 0.0
    for degree in range(2, order + 1):
        term = _CUBIC_CUBIC ** (degree - 2) * quadratic ** (degree / 2)
        if degree > 3:  # distinct replicas give only this share of the products
            term /= math.perm(count, degree) / count**degree
        if others := order - degree:
            places = math.comb(order - 2, others)
            term *= (2 * places / dimension + _CUBIC_QUADRATIC**others) * guess.purity ** (
                others - 1
            )
        total += term
    return total


class DominantLayout(ShadowLayout):
    """For infinite order alone, which gains little from many settings."""

    most_random = DOMINANT_CIRCUITS - 1

    @property
    def most_complete(self) -> int:
        return DOMINANT_CIRCUITS if self.limits.is_chosen else self.limits.complete_circuits

    @property
    def draws(self) -> Draws:
        """As in `DominantState.tail`."""
        is_spread = len(self.blocks) == 1 and math.isinf(self.population)
        return super().draws._replace(skewness=0.0) if is_spread else super().draws

    @property
    def analysis_bytes(self) -> int:
        return _DOMINANT_BYTES * self.count << self.width

    def sensitivity(self, loss: float, order: float) -> float:
        return _DOMINANT_BIAS * loss**2
