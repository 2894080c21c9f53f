"""The 3ⁿ Pauli bases."""

import numpy as np

from pl_orm._ensembles.clifford import Clifford
from pl_orm._ensembles.family import Draw
from pl_orm._ensembles.stabilizer import Graphs, pauli_bases


class Local(Clifford):
    """The stabilizer bases of single wires, which are few enough to list."""

    def num_settings(self, num_wires: int) -> float:
        return 3**num_wires

    def bases(self, draw: Draw) -> Graphs:
        if draw.population is None:
            return super().bases(draw)
        indices = np.sort(draw.rng.choice(draw.population, draw.count, replace=False))
        return pauli_bases(indices[:, None] // 3 ** np.arange(len(draw.blocks))[::-1] % 3)
