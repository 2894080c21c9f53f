"""The 3ⁿ Pauli bases."""

import numpy as np

from pl_orm._ensembles.clifford import Clifford
from pl_orm._ensembles.family import Blocks
from pl_orm._ensembles.stabilizer import Graphs, pauli_bases


class Local(Clifford):
    """The stabilizer bases of single wires, which are few enough to list."""

    def num_settings(self, num_wires: int) -> float:
        return 3**num_wires

    def bases(
        self,
        blocks: Blocks,
        count: int,
        population: int | None,
        rng: np.random.Generator,
        rotate: bool,
    ) -> Graphs:
        if population is None:
            return super().bases(blocks, count, population, rng, rotate)
        indices = np.sort(rng.choice(population, count, replace=False))
        return pauli_bases(indices[:, None] // 3 ** np.arange(len(blocks))[::-1] % 3)
