"""Evidence that imported rotations are not independent draws from a 2-design on each wire.

The estimators are unbiased if the traceless part Q of n nᵀ, for the measured axis n, averages to
zero on each wire, and the wires are independent. Each Q is a unit vector in five dimensions.
"""

import math
from collections.abc import Hashable, Iterator, Mapping
from itertools import combinations, pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from pl_orm._records.bases import Bases, Indices

FALSE_ALARMS = 1e-8
_FEWEST_FOR_PATTERNS = 6
_MOST_REUSE = 20


def flaws(wires: Mapping[Hashable, Bases], rows: Indices) -> Iterator[str]:
    """What is evidently wrong with these rows, which are meant to be independent draws."""
    if len(rows) >= _FEWEST_FOR_PATTERNS:
        yield from _patterns({w: b for w, b in wires.items() if not b.design_size}, rows)
    moments = {wire: _quadrupoles(bases.axes[rows]) for wire, bases in wires.items()}
    # Pauli axes vary in two of Q's dimensions, and Haar-random ones in all five.
    freedom = {wire: 2 if bases.design_size else 4 for wire, bases in wires.items()}
    level = FALSE_ALARMS / (len(wires) ** 2 + 2)

    def is_off(total: NDArray[np.float64], count: int, dimensions: int) -> bool:
        return (total**2).sum() / count > chdtri(dimensions, level) / dimensions

    sums = {wire: each.sum(axis=0) for wire, each in moments.items()}
    for wire, total in sums.items():
        if is_off(total, len(rows), freedom[wire]):
            yield f"the measured axes of wire {wire!r} favour some directions"
    if is_off(np.sum(list(sums.values()), axis=0), len(rows) * len(wires), min(freedom.values())):
        yield "the measured axes favour some directions"
    for first, second in combinations(wires, 2):
        total = moments[first].T @ moments[second]
        if is_off(total, len(rows), freedom[first] * freedom[second]):
            yield f"the rotations of the wires {first!r} and {second!r} depend on each other"
    alignment = sum(np.vdot(first, second) for first, second in pairwise(moments.values()))
    if alignment > math.sqrt(len(rows) * (len(wires) - 1) * -math.log(level)):
        yield "neighbouring wires have the same rotation too often"


def _patterns(wires: Mapping[Hashable, Bases], rows: Indices) -> Iterator[str]:
    """Exact coincidences, which continuous draws never show."""
    for wire, bases in wires.items():
        axes, distinct = bases.axes[rows], len(np.unique(bases.letters[rows]))
        if distinct == 1 or distinct * _MOST_REUSE <= len(rows):
            yield f"wire {wire!r} has only {distinct} different bases in {len(rows)} settings"
        if distinct >= _FEWEST_FOR_PATTERNS and np.linalg.eigvalsh(axes.T @ axes)[0] < 1e-6:
            yield f"the measured axes of wire {wire!r} lie in one plane, as with real rotations"
    for (first, one), (second, other) in combinations(wires.items(), 2):
        some = rows[: 2 * _FEWEST_FOR_PATTERNS]
        if (np.abs((one.axes[some] * other.axes[some]).sum(axis=1)) > 1 - 1e-9).all():
            yield f"the wires {first!r} and {second!r} have the same rotation"


def _quadrupoles(axes: NDArray[np.float64]) -> NDArray[np.float64]:
    x, y, z = axes.T
    scaled = math.sqrt(3) * np.array([x * y, y * z, z * x, (x * x - y * y) / 2])
    return np.column_stack([*scaled, (3 * z * z - 1) / 2])
