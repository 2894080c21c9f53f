"""Uniform stabilizer bases, on all wires or on blocks of them."""

from typing import Any

import numpy as np

from pl_orm._core.counts import Values
from pl_orm._ensembles.family import Blocks, Draw, Family
from pl_orm._ensembles.stabilizer import Graphs, StabilizerSettings


class Clifford(Family):
    """Families that draw other stabilizer bases replace `bases`."""

    design_order, is_stabilizer = 3, True

    def entangling_gates(self, size: int) -> Values:
        return np.array([0.5, 1]) * size * (size - 1) / 2  # each pair has a CZ half of the time

    def bytes_per_setting(self, blocks: Blocks) -> int:
        return sum(blocks) * (sum(blocks) + 1)

    def sample(self, draw: Draw, **design: Any) -> StabilizerSettings:
        hadamards, graphs = self.bases(draw)
        return StabilizerSettings(hadamards=hadamards, graphs=graphs, **design)

    def bases(self, draw: Draw) -> Graphs:
        """Independent uniform stabilizer bases on each block.

        Each basis has exactly one graph form in which a wire with a first H has no S and no edge to
        a later wire. A wire with r wires from it to the block's end thus has 2**r forms without
        that H and one with it, which gives the weights.
        """
        block = np.repeat(np.arange(len(draw.blocks)), draw.blocks)
        allowed = np.triu(block[:, None] == block)
        hadamards = draw.rng.random((draw.count, len(block))) < 1 / (1 + 2.0 ** allowed.sum(axis=1))
        upper = draw.rng.integers(2, size=(draw.count, *allowed.shape), dtype=bool) & allowed
        upper &= ~hadamards[:, :, None]
        return hadamards, upper | upper.transpose(0, 2, 1)
