"""Analyses in which each setting gives its own estimate of ρᵏ, diagonal in its basis."""

import math
from abc import abstractmethod
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pl_orm._core.counts import Table, Values
from pl_orm._core.errors import Unsuitable
from pl_orm._core.observables import Component, Matrix, Observable, Wires, Word
from pl_orm._core.observables.observable import as_dense
from pl_orm._core.quantity import Moment
from pl_orm._data.batch import Measured
from pl_orm._ensembles.stabilizer import StabilizerSettings
from pl_orm._estimators.chain_rule import Linearisation
from pl_orm._estimators.frame import Snapshots
from pl_orm._estimators.kernels import Kernel, LinearKernel
from pl_orm._estimators.variance import Variance
from pl_orm._estimators.within import WithinForm
from pl_orm._protocols.analysis import Analysis

MAX_MATRIX_STATE_WIRES = 12  # a density matrix then takes 256 MB
MAX_VECTOR_STATE_WIRES = 16  # a table of a thousand settings then takes 512 MB
_LOW_RANK_BITS = 4  # up to a rank of 16, state vectors are cheaper than a matrix (tuned)
_HITS_TO_FADE = 4  # the expected bases that see a word, over which `_one_hit` falls by e (tuned)


def check_diagonal_size(observable: Observable, num_wires: int) -> None:
    """Refuse a system too large for state vectors, or for the dense form of a high rank."""
    least = num_wires - _LOW_RANK_BITS
    is_low_rank = all(
        isinstance(c, Matrix) and len(c.wires) >= least for c in observable.components
    )
    if num_wires > (MAX_VECTOR_STATE_WIRES if is_low_rank else MAX_MATRIX_STATE_WIRES):
        raise Unsuitable(
            f"BRM works on at most {MAX_VECTOR_STATE_WIRES} wires for low-rank matrices and "
            f"{MAX_MATRIX_STATE_WIRES} for other observables, not {num_wires}, and so does expval. "
            "Use protocol=pl_orm.ORM(), or fewer wires."
        )


class DiagonalAnalysis(Analysis):
    """ρᵏ is estimated by the mean over settings of Uₖ† diag(``diagonals[k]``) Uₖ."""

    heaviness = 1.0

    def __init__(self, measured: Measured, system: Wires) -> None:
        self.measured, self.system = measured, system
        self.settings, self.data = measured.batch.settings, measured.counts

    @cached_property
    @abstractmethod
    def diagonals(self) -> Table: ...

    @abstractmethod
    def kernel(self, virtual: Table) -> Kernel:
        """The kernel for the observable with these diagonals in the settings' bases."""

    def check(self, moment: Moment) -> None:
        check_diagonal_size(moment.observable, len(self.system))

    @cached_property
    def power(self) -> NDArray[np.complex128]:
        return self.settings.synthesize(self.diagonals) / len(self.data)

    def _virtual(self, component: Component) -> Table | None:
        """diag(U C U†) from one state vector per rank, unless the dense route is cheaper."""
        if not isinstance(component, Matrix):
            return None
        num_wires, idle = len(self.system), [w for w in self.system if w not in component.wires]
        values, vectors = component.factors
        if len(values) << len(idle) > 1 << _LOW_RANK_BITS and num_wires <= MAX_MATRIX_STATE_WIRES:
            return None
        axes = [[*component.wires, *idle].index(wire) for wire in self.system]
        table = np.zeros(self.diagonals.shape)
        for value, vector in zip(values, vectors.T, strict=True):
            for rest in np.eye(1 << len(idle)):
                full = np.kron(vector, rest).reshape((2,) * num_wires).transpose(axes).ravel()
                table += value * self.settings.probabilities(full)
        return table

    def traces(self, observable: Observable) -> Values:
        traces, dense = np.full(len(observable.coefficients), self.diagonals.sum()), []
        for index, component in enumerate(observable.components, start=1):
            if (virtual := self._virtual(component)) is None:
                dense.append(index)
            else:
                traces[index] = np.vdot(virtual, self.diagonals)
        traces /= len(self.data)
        if dense:
            others = Observable(tuple(observable.components[index - 1] for index in dense))
            traces[dense] = others.traces(self.power, self.system)[1:]
        return traces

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
        kernels, share = [(1.0, self.kernel(total))], self.measured.share
        form = WithinForm(kernels, means, self.data, self.settings.fraction, share, self.heaviness)
        return Linearisation({self.measured: form}, unseen=self._one_hit(dense))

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
                total += (weight / hits) ** 2 * math.exp(-hits / _HITS_TO_FADE)
        return Variance(total * (1 - self.settings.fraction))


class LinearAnalysis(DiagonalAnalysis):
    """The ordinary expectation value Tr(Oρ), from the same shots."""

    @property
    def snapshots(self) -> Snapshots:
        return Snapshots(self.settings.block_sizes, self.measured.correction)

    @cached_property
    def diagonals(self) -> Table:
        return self.snapshots(self.data.table(self.data.frequencies))

    def kernel(self, virtual: Table) -> Kernel:
        table = self.snapshots.transposed(virtual)
        return LinearKernel(lambda query: query.read(table), virtual.mean(axis=1))
