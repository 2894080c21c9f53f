"""Whatever a user's function draws."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pl_orm._ensembles.haar import Haar


@dataclass(frozen=True)
class Custom(Haar):
    sampler: Any = None
    design_order: int = 2
    is_smooth = False

    def __post_init__(self) -> None:
        if not callable(self.sampler):
            raise ValueError(
                "A custom ensemble needs a function that draws one unitary. Use "
                "pl_orm.Ensemble('custom', sampler=lambda num_wires, rng: matrix)."
            )

    def unitaries(self, size: int, count: int, rng: np.random.Generator) -> NDArray[np.complex128]:
        drawn = [np.asarray(self.sampler(size, rng), dtype=complex) for _ in range(count)]
        identity = np.eye(1 << size)
        for u in drawn:
            if u.shape != identity.shape or not np.allclose(u @ u.conj().T, identity, atol=1e-8):
                raise ValueError(
                    f"The custom sampler must return a unitary of shape {identity.shape} for "
                    f"{size} wires, but it returned a matrix of shape {u.shape} that is not one."
                )
        if count >= 16 and all(np.array_equal(u, drawn[0]) for u in drawn):
            raise ValueError(
                "The custom sampler returns the same unitary every time, which is no design. Draw "
                "it with the generator that the sampler is given."
            )
        return np.array(drawn)
