"""Moments from independent replicas of the shadow: for Tr(Oρ³), and for reduced states.

Self-products of single shots have no cheap form in either case. So the data are dealt into B
independent estimates of ρ, and only products of distinct ones are used. That raises the quadratic
part of the variance by the factor B/(B − 1).
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pennylane as qml
from numpy.typing import NDArray

from pl_orm._core.checks import check_choice
from pl_orm._core.counts import Counts, Table, Values
from pl_orm._ensembles.settings import Settings
from pl_orm._estimators import variance
from pl_orm._estimators.form import Form
from pl_orm._estimators.frame import Snapshots
from pl_orm._estimators.kernels import Scores
from pl_orm._estimators.variance import Variance

Matrices = NDArray[np.complex128]

# The most replicas on up to so many wires: as many as a few seconds of matrix products allow.
_REPLICAS = {5: 48, 6: 32, 7: 24, 8: 16, 9: 12, math.inf: 8}


def distinct_power(replicas: Matrices, order: int) -> Matrices:
    """The mean of the products of ``order`` distinct replicas."""
    check_choice("order", order, (2, 3))
    pooled, squares = replicas.sum(axis=0), replicas @ replicas
    pairs = pooled @ pooled - squares.sum(axis=0)
    if order == 2:
        return pairs / math.perm(len(replicas), 2)
    # Take off the triples whose last replica repeats the second, or the first.
    sandwiches = replicas @ (pooled @ replicas - 2 * squares)
    repeated = pooled @ squares.sum(axis=0) + sandwiches.sum(axis=0)
    return (pairs @ pooled - repeated) / math.perm(len(replicas), 3)


def distinct_slope(replicas: Matrices, matrix: Matrices, order: int) -> Matrices:
    """The unbiased estimate of the G for which d Tr(O ρᵏ) = Tr(G dρ)."""
    check_choice("order", order, (2, 3))
    pooled = replicas.sum(axis=0)
    if order == 2:
        return (matrix @ pooled + pooled @ matrix) / len(replicas)
    square = distinct_power(replicas, 2)
    sandwich = pooled @ matrix @ pooled - (replicas @ matrix @ replicas).sum(axis=0)
    return matrix @ square + square @ matrix + sandwich / math.perm(len(replicas), 2)


@dataclass(frozen=True, eq=False)
class ReplicatedShadow:
    """Replicas of the state of the wires at ``positions``.

    Each takes a share of every setting's shots if the design is complete, and a share of the
    settings if those are independent draws.
    """

    settings: Settings
    snapshots: Snapshots
    data: Counts
    positions: Sequence[int]
    order: int
    seed: int

    @cached_property
    def count(self) -> int:
        affordable = next(n for wires, n in _REPLICAS.items() if self.data.num_wires <= wires)
        units = self.data.totals.min() if self.settings.population else len(self.data)
        return int(min(units, affordable))

    @cached_property
    def shares(self) -> NDArray[np.float64]:
        """The weight of each setting in each replica."""
        if self.settings.population:
            return np.full((self.count, len(self.data)), 1 / len(self.data))
        member = np.arange(len(self.data)) % self.count == np.arange(self.count)[:, None]
        return member / member.sum(axis=1, keepdims=True)

    @cached_property
    def replicas(self) -> Matrices:
        data = self.data
        if self.settings.population:
            parts = data.deal(self.count, np.random.default_rng(self.seed))
        else:
            parts = np.broadcast_to(data.counts, (self.count, len(data.counts)))
        pairs = zip(parts, self.shares, strict=True)
        return np.array([self.state(data.normalise(c) * share[data.setting]) for c, share in pairs])

    def state(self, weights: Values) -> Matrices:
        """The sum of the entries' shadows with these weights, on the wires at ``positions``."""
        matrix = self.settings.synthesize(self.snapshots(self.data.table(weights)))
        is_whole = len(self.positions) == self.data.num_wires
        return matrix if is_whole else qml.math.reduce_dm(matrix, self.positions)

    @cached_property
    def power(self) -> Matrices:
        """The unbiased estimate of ρᵏ."""
        return distinct_power(self.replicas, self.order)


class ReplicatedForm(Form):
    """Tr(O ρᵏ) as a function of the frequencies; ``matrix`` is O."""

    def __init__(self, shadow: ReplicatedShadow, matrix: Matrices) -> None:
        self.shadow, self.matrix = shadow, matrix
        self.data, self.fraction = shadow.data, shadow.settings.fraction

    def scores(self, weights: Values | None = None) -> Scores:
        """The derivative by each outcome's probability.

        A shifted circuit repeats its setting, so a randomly drawn setting's score leaves out the
        replica that holds it.
        """
        shadow = self.shadow
        if weights is not None:
            plug_in = shadow.state(weights / len(self.data))
            table = self._diagonals(np.array([plug_in] * shadow.order)) / len(self.data)
        elif shadow.settings.population:
            table = self._diagonals(shadow.replicas) / len(shadow.data)
        else:
            table = np.zeros((len(shadow.data), 1 << shadow.data.num_wires))
            for index, shares in enumerate(shadow.shares / shadow.count):
                table += (
                    self._diagonals(np.delete(shadow.replicas, index, axis=0)) * shares[:, None]
                )
        table = shadow.snapshots.transposed(table)
        return lambda query: query.read(table)

    def _diagonals(self, replicas: Matrices) -> Table:
        slope = distinct_slope(replicas, self.matrix, self.shadow.order)
        everything = range(self.shadow.data.num_wires)
        slope = qml.math.expand_matrix(slope, self.shadow.positions, wire_order=everything)
        return self.shadow.settings.diagonals(slope)

    def variance(self, rng: np.random.Generator, *, effort: float) -> Variance:
        """Sum the unbiased estimates of the Hoeffding components, none taken below zero."""
        count, order = self.shadow.count, self.shadow.order
        if count < 2 * order:
            return variance.UNKNOWN
        terms = self._centred_terms()
        # overlap[j]: the mean product of two terms that share exactly j replicas.
        shared = [
            (terms.sum(axis=tuple(range(j, order))) ** 2).sum()
            / (math.factorial(j) * math.factorial(order - j) ** 2)
            for j in range(order + 1)
        ]
        overlap = [
            sum((-1) ** (i - j) * math.comb(i, j) * shared[i] for i in range(j, order + 1))
            / (math.comb(count, order) * math.comb(order, j) * math.comb(count - order, order - j))
            for j in range(order + 1)
        ]
        components = [
            sum((-1) ** (j - i) * math.comb(j, i) * overlap[i] for i in range(j + 1))
            * math.comb(order, j) ** 2
            / math.comb(count, j)
            for j in range(1, order + 1)
        ]
        return Variance(float(np.maximum(components, 0).sum()), count - 1)

    def _centred_terms(self) -> NDArray[np.float64]:
        """The symmetrised Tr(O xₐ x_b …) minus its mean, and zero where indices repeat."""
        replicas, order = self.shadow.replicas, self.shadow.order
        left, right = self.matrix @ replicas, replicas.reshape(len(replicas), -1).conj().T
        if order == 2:
            terms = (left.reshape(len(left), -1) @ right).real
        else:
            terms = np.array([((x @ replicas).reshape(len(left), -1) @ right).real for x in left])
        terms = np.mean([terms.transpose(axes) for axes in itertools.permutations(range(order))], 0)
        index = np.indices(terms.shape)
        distinct = np.all([a != b for a, b in itertools.combinations(index, 2)], axis=0)
        return np.where(distinct, terms - terms[distinct].mean(), 0.0)
