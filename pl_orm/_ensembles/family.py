"""What every family of ensembles states about itself."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator

from pl_orm._core.counts import Values
from pl_orm._ensembles import tails
from pl_orm._ensembles.settings import Settings
from pl_orm._ensembles.stabilizer import StabilizerSettings

Blocks = tuple[int, ...]
"""The sizes of runs of neighbouring wires, each with an independent unitary."""

LARGEST_POPULATION = 1 << 40  # beyond it, draws with and without replacement are alike


@dataclass(frozen=True)
class Draw:
    """The arguments of `Family.draw`. ``population`` is ``None`` for independent settings."""

    blocks: Blocks
    count: int
    rng: Generator
    population: int | None
    rotate: bool


@dataclass(frozen=True)
class Family(ABC):
    """An ensemble's behaviour. With no ``block_size``, one unitary acts on all wires.

    Attributes:
        serves_subsystems: Whether several systems are to share one design. It needs blocks of one.
        is_stabilizer: Whether the settings are stabilizer bases, which map Pauli words to others.
        is_smooth: Whether it is a continuous distribution, whose tails are lighter.
        is_concentrated: Whether a few of its settings can hold most of a state's weight, so that
            it is worth using only whole.
        mixes_eigenspaces: Whether ORM may give each eigenspace of a matrix one Haar-random
            unitary on all wires.
    """

    block_size: int | None = None
    serves_subsystems: bool = False

    is_stabilizer: ClassVar[bool] = False
    is_smooth: ClassVar[bool] = False
    is_concentrated: ClassVar[bool] = False

    @property
    @abstractmethod
    def design_order(self) -> int:
        """The order of the unitary design on each block."""

    @abstractmethod
    def entangling_gates(self, size: int) -> Values:
        """The typical and the greatest number of two-qubit gates on a block of ``size`` wires."""

    @abstractmethod
    def bytes_per_setting(self, blocks: Blocks) -> int:
        """The memory of one setting. It refuses blocks that are too large."""

    @abstractmethod
    def sample(self, draw: Draw, **design: Any) -> Settings:
        """Draw settings that have the fields ``design``."""

    def num_settings(self, num_wires: int) -> float:
        """The size of the design if it can be listed, and infinity if not."""
        return np.inf

    @property
    def mixes_eigenspaces(self) -> bool:
        return False

    def relative_bias(self, num_wires: int) -> float:
        """A bound on the purity's, for an ensemble that is only nearly a design."""
        return 0.0

    def skewness(self, blocks: Blocks, count: int, population: float) -> float:
        """The greatest that a mean over ``count`` settings can have."""
        return tails.skewness(blocks, count, count / population, is_smooth=self.is_smooth)

    def blocks(self, *runs: int) -> Blocks:
        """Cut runs of neighbouring wires into blocks. Only global ensembles span the gaps."""
        if (size := self.block_size) is None:
            return (sum(runs),) if sum(runs) else ()
        return tuple(min(size, run - start) for run in runs for start in range(0, run, size))

    def population(self, num_wires: int) -> float:
        """The number of settings to draw from without replacement, or infinity."""
        size = self.num_settings(num_wires) if num_wires else 1
        return size if size <= LARGEST_POPULATION else np.inf

    def draw(
        self, blocks: Blocks, count: int, rng: Generator, population: float, *, rotate: bool
    ) -> Settings:
        """Draw ``count`` settings out of ``population``; independently if that is infinite.

        ``rotate`` lets a family turn its whole design by a random unitary.
        """
        size = None if np.isinf(population) else int(population)
        order = self.design_order
        design: dict[str, Any] = {"block_sizes": blocks, "design_order": order, "population": size}
        if not blocks:  # ORM on one wire has none left to rotate
            empty = np.zeros((count, 0, 0), dtype=bool)
            return StabilizerSettings(hadamards=empty.reshape(count, 0), graphs=empty, **design)
        return self.sample(Draw(blocks, count, rng, size, rotate), **design)
