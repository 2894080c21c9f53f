"""Samples of fixed size, with unequal chances."""

import numpy as np
from numpy.typing import NDArray


def inclusion_chances(priorities: NDArray[np.float64], size: int) -> NDArray[np.float64]:
    """Chances proportional to the priorities, capped at 1, that add up to ``size``."""
    if size >= len(priorities):
        return np.ones(len(priorities))
    ranked = np.sort(priorities)[::-1]
    scales = (size - np.arange(size)) / np.cumsum(ranked[::-1])[::-1][:size]
    return np.minimum(1, priorities * scales[np.argmax(scales * ranked[:size] <= 1 + 1e-12)])


def systematic_sample(chances: NDArray[np.float64], rng: np.random.Generator) -> NDArray[np.int64]:
    """A sample of fixed size in which each index appears with exactly its chance."""
    order = rng.permutation(np.flatnonzero(chances < 1))
    edges = np.cumsum(chances[order])
    points = rng.random() + np.arange(round(edges[-1]) if len(order) else 0)
    drawn = order[np.minimum(edges.searchsorted(points), len(order) - 1)]
    return np.sort(np.append(np.flatnonzero(chances >= 1), drawn))
