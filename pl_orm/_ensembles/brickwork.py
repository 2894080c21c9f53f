"""Layers of Haar-random two-wire gates on a line: an approximate design."""

import math
from dataclasses import dataclass

import numpy as np

from pl_orm._core.counts import Values
from pl_orm._ensembles.family import Blocks
from pl_orm._ensembles.haar import Haar


@dataclass(frozen=True)
class Brickwork(Haar):
    depth: int = 0
    design_order = 2

    def __post_init__(self) -> None:
        if not self.depth:
            raise ValueError("Brickwork needs a depth. Use pl_orm.Ensemble('brickwork', depth=8).")

    def relative_bias(self, num_wires: int) -> float:
        """A layer leaves 0.8 cos(π/n) of it, the second eigenvalue of the two-copy transfer matrix.

        The factor 3n makes this a bound on every figure of benchmarks/brickwork_bias.py.
        """
        rate = 0.8 * math.cos(math.pi / max(2, num_wires))
        return math.expm1(3 * num_wires * rate**self.depth)

    def entangling_gates(self, size: int) -> Values:
        return np.full(2, 3.0 * ((self.depth * (size - 1) + 1) // 2))  # three CNOTs a gate

    def bytes_per_setting(self, blocks: Blocks) -> int:
        return 128 * sum(blocks) * self.depth  # 256 for a gate, on two wires

    def places(self, blocks: Blocks) -> list[tuple[int, int]]:
        (size,) = blocks
        gates = [(at, 2) for layer in range(self.depth) for at in range(layer % 2, size - 1, 2)]
        is_last_idle = size == 1 or (self.depth == 1 and size % 2 == 1)
        return gates + [(size - 1, 1)] * is_last_idle
