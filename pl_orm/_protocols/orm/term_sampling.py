"""Which of ORM's candidates get measured, and with what weight, so that the sum stays unbiased."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pl_orm._core.observables import Stabilizer, Word
from pl_orm._core.sampling import inclusion_chances, systematic_sample
from pl_orm._protocols.orm.dichotomic import Candidate, Subspace

_MAX_DRAWS = 256  # a sample this large varies a sixteenth as much as its terms


class Pick(NamedTuple):
    """One measured observable. On average, a candidate is the sum of ``factor * target``."""

    candidate: int
    target: Word | Subspace
    factor: float = 1.0
    inclusion: float = 1.0
    pool: int = -1


def pick(
    candidates: Sequence[Candidate],
    priorities: NDArray[np.float64],
    slots: int,
    rng: np.random.Generator,
    *,
    importance: bool,
) -> list[Pick]:
    """Choose at most ``slots`` observables. Each stabilizer needs one, and so do the others."""
    groups = [i for i, candidate in enumerate(candidates) if isinstance(candidate, Stabilizer)]
    listed = [(i, c) for i, c in enumerate(candidates) if not isinstance(c, Stabilizer)]
    spare, picks = slots - len(groups) - bool(listed), []
    for pool, index in enumerate(groups, start=1):
        draws = min(_MAX_DRAWS, 1 + int(spare * priorities[index] / priorities.sum()))
        picks += _group_elements(candidates, index, draws, pool, rng)
    if not listed:
        return picks
    slots, weights = slots - len(picks), priorities[[index for index, _ in listed]]
    if importance and len(listed) > 1:
        draws, chances = min(slots, _MAX_DRAWS), weights**2 / (weights @ weights)  # Eq. 27
        drawn = rng.choice(len(listed), draws, p=chances)
        return picks + [
            Pick(listed[i][0], listed[i][1], 1 / (draws * chances[i]), 0.0, 0) for i in drawn
        ]
    chances = inclusion_chances(weights, slots)
    return picks + [
        Pick(listed[i][0], listed[i][1], 1 / chances[i], chances[i], 0 if chances[i] < 1 else -1)
        for i in systematic_sample(chances, rng)
    ]


def _group_elements(
    candidates: Sequence[Candidate], index: int, draws: int, pool: int, rng: np.random.Generator
) -> list[Pick]:
    stabilizer = candidates[index]
    assert isinstance(stabilizer, Stabilizer)
    selections = rng.integers(1, 1 << len(stabilizer.generators), size=draws)
    elements = [stabilizer.element(int(selection)) for selection in selections]
    return [Pick(index, word, sign / draws, 0.0, pool) for sign, word in elements]
