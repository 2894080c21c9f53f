"""Haar-random unitaries, on all wires or on blocks of them."""

from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pl_orm._core.counts import Values
from pl_orm._core.gates import dense_gate_cost
from pl_orm._ensembles.family import Blocks, Draw, Family
from pl_orm._ensembles.settings import Settings
from pl_orm._ensembles.unitary import LocalSettings, UnitarySettings

MAX_UNITARY_WIRES = 10


def haar_unitaries(dimension: int, count: int, rng: np.random.Generator) -> NDArray[np.complex128]:
    """Draw by the QR decomposition of Gaussian matrices (Mezzadri, Notices AMS 54, 592).

    ``scipy.stats.unitary_group`` takes its random numbers in another order. With it, a seed would
    give other settings, and a stored checkpoint would lose its finished jobs.
    """
    q, r = np.linalg.qr(rng.standard_normal((count, dimension, 2 * dimension)).view(complex))
    diagonal = np.diagonal(r, axis1=1, axis2=2)
    return q * (diagonal / np.abs(diagonal))[:, None, :]


class Haar(Family):
    """Families of other dense gates replace `places` or `unitaries`."""

    design_order = 3  # of every order, but no estimator needs more
    is_smooth = True

    @property
    def mixes_eigenspaces(self) -> bool:
        return type(self) is Haar and self.block_size is None

    def entangling_gates(self, size: int) -> Values:
        return np.full(2, float(dense_gate_cost(size)))

    def bytes_per_setting(self, blocks: Blocks) -> int:
        if max(blocks, default=0) > MAX_UNITARY_WIRES:
            raise ValueError(
                f"This ensemble draws dense unitaries on at most {MAX_UNITARY_WIRES} wires, not "
                f"{max(blocks)}. Use ensemble='clifford'."
            )
        return sum(16 << 2 * size for size in blocks)

    def sample(self, draw: Draw, **design: Any) -> Settings:
        starts, sizes = zip(*self.places(draw.blocks), strict=True)
        matrices = tuple(self.unitaries(size, draw.count, draw.rng) for size in sizes)
        if max(sizes) == 1:
            return LocalSettings(unitaries=np.stack(matrices, axis=1), **design)
        return UnitarySettings(starts=starts, matrices=matrices, **design)

    def places(self, blocks: Blocks) -> list[tuple[int, int]]:
        """The first wire and the width of each gate."""
        return list(zip(accumulate(blocks, initial=0), blocks, strict=False))

    def unitaries(self, size: int, count: int, rng: np.random.Generator) -> NDArray[np.complex128]:
        return haar_unitaries(1 << size, count, rng)
