"""A new ensemble: the X, Y and Z bases of each wire, as single-wire Clifford matrices."""

import numpy as np

from pl_orm._ensembles.haar import Haar

CYCLE = np.array([[1, -1j], [1, 1j]]) / np.sqrt(2)  # X to Y to Z to X


class Cyclic(Haar):
    design_order = 2

    def unitaries(self, size, count, rng):
        powers = np.array([np.eye(2), CYCLE, CYCLE @ CYCLE])
        return powers[rng.integers(3, size=count)]
