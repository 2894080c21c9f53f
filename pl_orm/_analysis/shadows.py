"""The analyses that need the unitaries: pooled and replicated shadows, BRM, and plain means."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pl_orm._analysis.base import Analysis, Linearisation, Measured, Unavailable
from pl_orm._ensembles import StabilizerSettings
from pl_orm._estimators.frame import Snapshots, Table
from pl_orm._estimators.kernels import BraidKernel, Kernel, LinearKernel, Values, sharpened
from pl_orm._estimators.pooled import PooledForm, PooledShadow
from pl_orm._estimators.replicas import ReplicatedForm, ReplicatedShadow
from pl_orm._estimators.variance import Variance
from pl_orm._estimators.within import WithinForm
from pl_orm._observables import Component, Matrix, Observable, Wires, Word
from pl_orm._observables.observable import as_dense
from pl_orm._protocols.global_layout import MAX_SHADOW_WIRES


class GlobalAnalysis(Analysis):
    """An analysis of one batch of settings with no probe."""

    def __init__(self, measured: Measured, system: Wires) -> None:
        self.measured, self.system = measured, system
        self.settings, self.data = measured.batch.settings, measured.counts
        self.snapshots = Snapshots(self.settings.block_sizes, measured.correction)

    @property
    def power(self) -> NDArray[np.complex128]:
        """The unbiased estimate of ρᵏ."""
        raise NotImplementedError

    def moments(self, observable: Observable) -> Values:
        return observable.traces(self.power, self.system)


class PooledAnalysis(GlobalAnalysis):
    """Shadow at order 2."""

    def __init__(self, measured: Measured, system: Wires) -> None:
        super().__init__(measured, system)
        if len(self.data) < 2:
            raise Unavailable("Shadow pairs shots of different settings, and there is only one.")
        if self.settings.population:
            measured.require_pairs()
        self.shadow = PooledShadow(self.settings, self.snapshots, self.data)

    @property
    def power(self) -> NDArray[np.complex128]:
        return self.shadow.square

    def linearise(self, observable: Observable, weights: Values) -> Linearisation:
        form = PooledForm(self.shadow, observable.matrix(weights, self.system))
        return Linearisation([(self.measured.source, form, 1.0)])


class ReplicatedAnalysis(GlobalAnalysis):
    """Shadow at order 3, or on a subsystem of settings that are not local."""

    def __init__(
        self, measured: Measured, system: Wires, positions: Sequence[int], order: int, seed: int
    ) -> None:
        super().__init__(measured, system)
        self.shadow = ReplicatedShadow(
            self.settings, self.snapshots, self.data, positions, order, seed
        )
        if 0 < self.settings.fraction < 1 or self.shadow.count < order:
            raise Unavailable(
                f"This needs a complete design with {order} shots a setting, or at least {order} "
                "independently drawn settings. Measure it in a QNode, which chooses such settings."
            )

    @property
    def power(self) -> NDArray[np.complex128]:
        return self.shadow.power

    def linearise(self, observable: Observable, weights: Values) -> Linearisation:
        form = ReplicatedForm(self.shadow, as_dense(observable.matrix(weights, self.system)))
        return Linearisation([(self.measured.source, form, 1.0)])


class DiagonalAnalysis(GlobalAnalysis):
    """An analysis in which each setting gives its own estimate of ρᵏ, diagonal in its basis."""

    @property
    def diagonals(self) -> Table:
        raise NotImplementedError

    def kernel(self, virtual: Table) -> Kernel:
        """The kernel for the observable with these diagonals in the settings' bases."""
        raise NotImplementedError

    @cached_property
    def power(self) -> NDArray[np.complex128]:
        return self.settings.synthesize(self.diagonals) / len(self.data)

    def _virtual(self, component: Component) -> Table | None:
        """diag(U C U†) from one state vector per rank, unless the dense route is cheaper."""
        if not isinstance(component, Matrix):
            return None
        num_wires, idle = len(self.system), [w for w in self.system if w not in component.wires]
        values, vectors = component.factors
        if len(values) << len(idle) > 16 and num_wires <= MAX_SHADOW_WIRES:
            return None
        axes = [[*component.wires, *idle].index(wire) for wire in self.system]
        table = np.zeros(self.diagonals.shape)
        for value, vector in zip(values, vectors.T, strict=True):
            for rest in np.eye(1 << len(idle)):
                full = np.kron(vector, rest).reshape((2,) * num_wires).transpose(axes).ravel()
                table += value * self.settings.probabilities(full)
        return table

    def moments(self, observable: Observable) -> Values:
        moments, dense = np.full(len(observable.coefficients), self.diagonals.sum()), []
        for index, component in enumerate(observable.components, start=1):
            if (virtual := self._virtual(component)) is None:
                dense.append(index)
            else:
                moments[index] = np.vdot(virtual, self.diagonals)
        moments /= len(self.data)
        if dense:
            others = Observable(tuple(observable.components[index - 1] for index in dense))
            moments[dense] = others.traces(self.power, self.system)[1:]
        return moments

    def linearise(self, observable: Observable, weights: Values) -> Linearisation:
        total, dense = np.full(self.diagonals.shape, weights[0]), []
        for weight, component in zip(weights[1:], observable.components, strict=True):
            if (virtual := self._virtual(component)) is None:
                dense.append((weight, component))
            else:
                total += weight * virtual
        if dense:
            others = Observable(tuple(component for _, component in dense))
            matrix = others.matrix(np.array([0.0] + [weight for weight, _ in dense]), self.system)
            total += self.settings.diagonals(as_dense(matrix))
        means = (total * self.diagonals).sum(axis=1)
        form = WithinForm([(1.0, self.kernel(total))], means, self.data, self.settings.fraction)
        return Linearisation([(self.measured.source, form, 1.0)], [self._one_hit(dense)])

    def _one_hit(self, terms: list[tuple[float, Component]]) -> Variance:
        """What one more stabilizer basis that holds a word would change.

        Only such bases see the word, so a draw with none would give zero with no spread. The
        term fades as the expected number of such bases grows.
        """
        if not isinstance(self.settings, StabilizerSettings):
            return Variance(0.0)
        sizes, total = self.settings.block_sizes, 0.0
        block = dict(zip(self.system, np.repeat(np.arange(len(sizes)), sizes), strict=True))
        for weight, word in terms:
            if isinstance(word, Word):
                rarity = math.prod(2 ** sizes[b] + 1 for b in {block[wire] for wire in word.wires})
                hits = len(self.data) / rarity
                total += (weight / hits) ** 2 * math.exp(-hits / 4)
        return Variance(total * (1 - self.settings.fraction))


class BraidedAnalysis(DiagonalAnalysis):
    """BRM."""

    def __init__(self, measured: Measured, system: Wires) -> None:
        super().__init__(measured, system)
        if self.settings.design_order < 3 or len(self.settings.block_sizes) > 1:
            raise Unavailable(
                "BRM needs settings from a global 3-design, such as 'clifford' or 'haar', and "
                "these are not. Use protocol=pl_orm.Shadow()."
            )
        measured.require_pairs()

    @cached_property
    def diagonals(self) -> Table:
        """Σ_σ X₃(s, t, σ) |σ⟩⟨σ|, averaged over pairs of distinct shots."""
        correction, shots = self.measured.correction, self.data.totals[:, None]
        observed = self.data.table(self.data.frequencies)
        dimension = observed.shape[1]
        unmixed = correction.unmix(observed)
        collisions = (shots * unmixed**2 - correction.unmix(observed, power=2)) / (shots - 1)
        if correction.fidelity is not None:
            offset = (1 - correction.fidelity[:, None]) / dimension
            collisions = (collisions - 2 * offset * unmixed + offset**2) / correction.fidelity[
                :, None
            ] ** 2
        singles = collisions.sum(axis=1, keepdims=True) + 2 * correction.sharpen(unmixed)
        return (dimension + 1) / 2 * ((dimension + 2) * collisions - singles) + 1

    def kernel(self, virtual: Table) -> Kernel:
        correction = self.measured.correction
        return sharpened(BraidKernel(virtual, correction), correction)


class LinearAnalysis(DiagonalAnalysis):
    """The ordinary expectation value Tr(Oρ), from the same shots."""

    @cached_property
    def diagonals(self) -> Table:
        return self.snapshots(self.data.table(self.data.frequencies))

    def kernel(self, virtual: Table) -> Kernel:
        table = self.snapshots.transposed(virtual)
        return LinearKernel(lambda query: query.read(table), virtual.mean(axis=1))
