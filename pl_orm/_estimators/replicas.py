"""Moments from independent replicas of the shadow: from order 3 up, in sectors, and when reduced.

Self-products of single shots have no cheap form in these cases. So the data are dealt into B
independent estimates of ρ, and only products of distinct ones are used. That raises the quadratic
part of the variance by the factor B/(B − 1).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from scipy import sparse

from pl_orm._core.counts import Counts, Table, Values
from pl_orm._ensembles.settings import Settings
from pl_orm._estimators import products, variance
from pl_orm._estimators.compression import compress, expand
from pl_orm._estimators.form import Form
from pl_orm._estimators.frame import Snapshots
from pl_orm._estimators.kernels import Scores
from pl_orm._estimators.products import Matrices
from pl_orm._estimators.variance import Variance

HIGHEST_ORDER = 6  # it takes a thousand matrix products, and order 7 five times as many

# The most replicas on up to so many wires: as many as a few seconds of matrix products allow.
_REPLICAS = {5: 48, 6: 32, 7: 24, 8: 16, 9: 12, math.inf: 8}
_SPARED_WIRES = 2  # the most that a sector takes off those, as each replica is first formed whole
# From order 4 up: the most matrix products, and their multiplications (about a second's).
_MOST_PRODUCTS, _MOST_MULTIPLICATIONS = 2_000, 1 << 32


def num_replicas(num_wires: int, dimension: float, order: int) -> int:
    """As many as are affordable in a sector of this dimension, and enough for an error bar."""
    width = max(math.log2(dimension), num_wires - _SPARED_WIRES)
    count = next(count for wires, count in _REPLICAS.items() if width <= wires)
    most = min(_MOST_PRODUCTS, _MOST_MULTIPLICATIONS / dimension**3)
    while order > 3 and products.num_products(count, order) > most and count > 2 * order:
        count -= 1
    return max(count, 2 * order)


@dataclass(frozen=True, eq=False)
class ReplicatedShadow:
    """Replicas of the state of the wires at ``positions``, in the basis ``states`` of a sector.

    Each takes a share of every setting's shots if the design is complete, and a share of the
    settings if those are independent draws. The share f of a finite design serves order 2 alone:
    f times the first kind and 1 − f times the second give the weights of `PooledShadow`.
    """

    settings: Settings
    snapshots: Snapshots
    data: Counts
    positions: Sequence[int]
    order: int
    seed: int
    states: sparse.csr_array | None = None

    @cached_property
    def _affordable(self) -> int:
        num_wires = self.data.num_wires
        dimension = 1 << num_wires if self.states is None else self.states.shape[1]
        return num_replicas(num_wires, dimension, self.order)

    @property
    def count(self) -> int:
        """The fewest replicas of a kind that is used."""
        fraction = self.settings.fraction
        units = [self.data.totals.min()] * (fraction > 0) + [len(self.data)] * (fraction < 1)
        return int(min(*units, self._affordable))

    @cached_property
    def shares(self) -> Table:
        """The weight of each setting in each of `by_settings`."""
        count, rank = min(len(self.data), self._affordable), np.arange(len(self.data))
        if self.settings.population:  # such settings are listed in order
            rank = np.random.default_rng(self.seed).permutation(rank)
        member = rank % count == np.arange(count)[:, None]
        return member / member.sum(axis=1, keepdims=True)

    @cached_property
    def by_settings(self) -> Matrices:
        data = self.data
        return np.array([self.state(data.frequencies * each[data.setting]) for each in self.shares])

    @cached_property
    def by_shots(self) -> Matrices:
        data, count = self.data, min(int(self.data.totals.min()), self._affordable)
        parts = data.deal(count, np.random.default_rng(self.seed))
        return np.array([self.state(data.normalise(part) / len(data)) for part in parts])

    def state(self, weights: Values) -> Matrices:
        """The sum of the entries' shadows with these weights."""
        matrix = self.settings.synthesize(self.snapshots(self.data.table(weights)))
        if len(self.positions) < self.data.num_wires:
            matrix = qml.math.reduce_dm(matrix, self.positions)
        return compress(matrix, self.states)

    def diagonals(self, slope: Matrices) -> Table:
        """Those of a matrix on the replicas' space, in each setting's basis."""
        slope, everything = expand(slope, self.states), range(self.data.num_wires)
        slope = qml.math.expand_matrix(slope, self.positions, wire_order=everything)
        return self.settings.diagonals(slope)

    @cached_property
    def power(self) -> Matrices:
        """The unbiased estimate of (ΠρΠ)ᵏ."""
        fraction, parts = self.settings.fraction, []
        if fraction > 0:
            parts.append(fraction * products.distinct_power(self.by_shots, self.order))
        if fraction < 1:
            parts.append((1 - fraction) * products.distinct_power(self.by_settings, self.order))
        return expand(np.sum(parts, axis=0), self.states)


class ReplicatedForm(Form):
    """Tr(O (ΠρΠ)ᵏ) as a function of the frequencies; ``matrix`` is O, dense or sparse."""

    def __init__(self, shadow: ReplicatedShadow, matrix: Any) -> None:
        self.shadow, self.matrix = shadow, compress(matrix, shadow.states)
        self.data, self.fraction = shadow.data, shadow.settings.fraction

    def scores(self, weights: Values | None = None) -> Scores:
        """The derivative by each outcome's probability.

        A shifted circuit repeats its setting, so a randomly drawn setting's score leaves out the
        replica that holds it.
        """
        shadow, fraction = self.shadow, self.fraction
        table = np.zeros((len(self.data), 1 << self.data.num_wires))
        if weights is not None:
            table += self._pooled(np.array([shadow.state(weights / len(self.data))] * shadow.order))
        if weights is None and fraction > 0:
            table += fraction * self._pooled(shadow.by_shots)
        if weights is None and fraction < 1:
            slopes = products.slopes_without_each(shadow.by_settings, self.matrix, shadow.order)
            for slope, shares in zip(slopes, shadow.shares / len(slopes), strict=True):
                table += shadow.diagonals(slope) * ((1 - fraction) * shares[:, None])
        table = shadow.snapshots.transposed(table)
        return lambda query: query.read(table)

    def _pooled(self, replicas: Matrices) -> Table:
        slope = products.distinct_slope(replicas, self.matrix, self.shadow.order)
        return self.shadow.diagonals(slope) / len(self.data)

    def variance(self, rng: np.random.Generator, *, effort: float) -> Variance:
        """Mix the noise within settings and between them by the share of the design drawn."""
        shadow, fraction, shots = self.shadow, self.fraction, int(self.data.totals.min())
        if fraction and shadow.order == 2 and shots < variance.MIN_SHOTS:
            # The noise between settings holds that within them, where so few replicas raise it.
            return self._variance(shadow.by_settings).scaled(1 + fraction / (shots - 1))
        if fraction == 1 and len(shadow.by_shots) >= 2 * shadow.order:
            first, *rest = self._components(shadow.by_shots)
            return self.with_skew(first, sum(rest), len(shadow.by_shots) - 1, rng)
        parts = []
        if fraction > 0:
            parts.append(self._variance(shadow.by_shots).scaled(fraction))
        if fraction < 1:
            parts.append(self._variance(shadow.by_settings, fraction).scaled(1 - fraction))
        return variance.total(parts)

    def _variance(self, replicas: Matrices, fraction: float = 0.0) -> Variance:
        if len(replicas) < 2 * self.shadow.order:
            return variance.UNKNOWN
        return Variance(float(self._components(replicas, fraction).sum()), len(replicas) - 1)

    def _components(self, replicas: Matrices, fraction: float = 0.0) -> Values:
        """The unbiased estimates of the Hoeffding components, none taken below zero.

        Parts of the share f of a finite design are anticorrelated. That hides 2f times the
        quadratic component from the linear one, and leaves 1 − f of the quadratic one.
        """
        components = products.hoeffding_components(replicas, self.matrix, self.shadow.order)
        if fraction:
            components[0] += 2 * fraction * components[1] + self._of_own_pairs(replicas)
            components[1] *= 1 - fraction
        return np.maximum(components, 0)

    def _of_own_pairs(self, replicas: Matrices) -> float:
        """What each replica's own square, with its weight f/B², adds to the linear component."""
        count, images = len(replicas), self.matrix @ replicas
        own = np.array([np.vdot(*pair).real for pair in zip(replicas, images, strict=True)])
        pairs = (images.reshape(count, -1) @ replicas.sum(axis=0).conj().ravel()).real - own
        pairs *= 2 / (count * (count - 1))
        return count * (np.var(pairs + self.fraction * own / count**2, ddof=1) - pairs.var(ddof=1))
