"""Shadow at whole orders, where it forms the matrix ρᵏ."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pl_orm._core.counts import Values
from pl_orm._core.errors import Unavailable
from pl_orm._core.observables import Observable, Wires
from pl_orm._core.quantity import Moment
from pl_orm._data.batch import Measured
from pl_orm._estimators.chain_rule import Linearisation
from pl_orm._estimators.compression import sector_states
from pl_orm._estimators.frame import Snapshots
from pl_orm._estimators.pooled import PooledForm, PooledShadow
from pl_orm._estimators.replicas import ReplicatedForm, ReplicatedShadow
from pl_orm._protocols.analysis import Analysis, Repetition
from pl_orm._protocols.shadow.sector_weight import sector_weight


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
    """Order 2 with no sector."""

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
    """A higher order, a sector, or a subsystem of settings on ``wires`` that are not local."""

    def __init__(
        self, measured: Measured, wires: Wires, repetition: Repetition, order: int
    ) -> None:
        super().__init__(measured, repetition.system)
        positions = list(map(wires.index, self.system))
        self.wires, self.repetition, sector = wires, repetition, repetition.sector
        states = None if sector is None else sector_states(sector, self.system)
        self.shadow = ReplicatedShadow(*self.source, positions, order, repetition.seed, states)
        if (order > 2 and 0 < measured.batch.settings.fraction < 1) or self.shadow.count < order:
            raise Unavailable(
                f"This needs a complete design with {order} shots a setting, or at least {order} "
                "independently drawn settings. Measure it in a QNode, which chooses such settings."
            )

    @property
    def power(self) -> NDArray[np.complex128]:
        return self.shadow.power

    @cached_property
    def _sector_weight(self) -> tuple[float, float]:
        return sector_weight(self.measured, self.wires, self.repetition)

    def sector_weight(self) -> tuple[float, float]:
        return self._sector_weight

    def linearise(self, observable: Observable, weights: Values) -> Linearisation:
        form = ReplicatedForm(self.shadow, observable.matrix(weights, self.system))
        return Linearisation({self.measured: form})
