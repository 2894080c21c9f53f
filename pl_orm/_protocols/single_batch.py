"""What protocols share that draw one batch of settings whatever the observable."""

import math
from abc import abstractmethod

import numpy as np

from pl_orm._core.counts import Values
from pl_orm._core.errors import Unavailable, Unsuitable
from pl_orm._core.observables import Wires
from pl_orm._core.quantity import Moment
from pl_orm._data.batch import Batch, Measured
from pl_orm._protocols.analysis import Analysis, Repetition
from pl_orm._protocols.base import Allotment, Design, Draws, Layout, Protocol
from pl_orm._protocols.diagonal import MAX_MATRIX_STATE_WIRES, LinearAnalysis
from pl_orm._protocols.limits import SETTINGS_BYTES, TABLE_ENTRIES
from pl_orm._protocols.variance_model import Guess, KernelStatistics, centred_norms

# Numerator and purity share their circuits, so gate noise mostly cancels at first order (tuned).
_FIRST_ORDER_BIAS = 0.05
_TABLE_BYTES, _MATRIX_BYTES = 50, 80  # an entry: about six real tables and five complex matrices


class SingleBatchProtocol(Protocol):
    """Its settings give the ordinary Tr(Oρ) too."""

    @abstractmethod
    def _analyse_batch(
        self, measured: Measured, wires: Wires, repetition: Repetition, order: int
    ) -> Analysis:
        """From order 2 up. The data are on ``wires``: the system, or all if no marginal exists."""

    def _analyse(self, repetition: Repetition, order: int) -> Analysis:
        whole = repetition.batches[0]
        if whole.batch.probe is not None:
            raise Unavailable(
                "Every setting here is block-diagonal, which only ORM can analyse. Use "
                "protocol=pl_orm.ORM(), for the terms that were measured."
            )
        marginal = whole.restrict(repetition.positions)
        measured, wires = (marginal, repetition.system) if marginal else (whole, repetition.wires)
        if order == 1:
            return LinearAnalysis(measured, wires)
        return self._analyse_batch(measured, wires, repetition, order)


class SingleBatchLayout(Layout):
    """``count`` settings with an equal share of the shots each."""

    def __init__(self, protocol: Protocol, allotment: Allotment) -> None:
        super().__init__(protocol, allotment)
        self.blocks = self.family.blocks(len(self.wires))
        self.population, self.width = (
            self.family.population(len(self.wires)),
            len(self.moments[0].system),
        )
        self.check_size()
        most = SETTINGS_BYTES // max(1, self.family.bytes_per_setting(self.blocks))
        self.room = min(TABLE_ENTRIES >> self.width, most)
        if (self.protocol.num_unitaries or 0) > self.room < self.population:
            raise Unsuitable(
                f"{self.protocol!r} has memory for at most {self.room} settings on "
                f"{self.width} wires. Lower num_unitaries."
            )
        self.count, each = self.choose_count()
        if self.count > (self.limits.max_circuits or math.inf):
            raise self.too_many_circuits(self.count)
        if self.shots < each * self.count:
            raise self.too_few_shots(each, self.count)

    @abstractmethod
    def check_size(self) -> None:
        """Refuse a system that is too large for its estimator."""

    @abstractmethod
    def choose_count(self) -> tuple[int, int]:
        """The number of settings, and the fewest shots that each may have."""

    def statistics(self, moment: Moment, guess: Guess) -> KernelStatistics:
        blocks = self.family.blocks(len(moment.system))
        return KernelStatistics.of(self.family, blocks, guess.stabilizerness)

    @property
    def num_circuits(self) -> int:
        return self.count

    @property
    def is_complete(self) -> bool:
        return self.count == self.population

    @property
    def draws(self) -> Draws:
        sizes = {len(moment.system) for moment in self.moments if moment.order > 1}
        each = (
            self.family.skewness(self.family.blocks(n), self.count, self.population) for n in sizes
        )
        return Draws(max(each, default=0.0), [self.count], [self.population])

    @property
    def entangling(self) -> Values:
        return self.limits.entangling(self.family, self.blocks, self.wires)

    @property
    def analysis_bytes(self) -> int:
        columns = 1 << min(self.width, MAX_MATRIX_STATE_WIRES)
        return (_TABLE_BYTES * self.count + _MATRIX_BYTES * columns) << self.width

    def sensitivity(self, loss: float, order: float) -> float:
        return _FIRST_ORDER_BIAS * loss + loss**2

    def readout_sensitivity(self, moment: Moment, guess: Guess) -> float:
        if moment.normalised:  # most of it cancels, as that of the gates does
            return math.sqrt(centred_norms(moment, guess)[1])
        return super().readout_sensitivity(moment, guess)

    def draw(self, rng: np.random.Generator) -> Design:
        # At an energy's eigenstate the standard mub bases are a fifth more precise. Elsewhere a
        # peaked distribution in one of them can cost several times as much.
        is_energy = any(
            moment.normalised and len(moment.observable.components) >= len(moment.system)
            for moment in self.moments
        )
        rotate = not (is_energy or self.limits.entangling_error)
        settings = self.family.draw(self.blocks, self.count, rng, self.population, rotate=rotate)
        batch = Batch(settings, self.limits.spread(self.shots, self.count))
        return Design(self.protocol, self.wires, (batch,))
