"""Outcome distributions of Clifford suffixes with Pauli noise, many at a time.

The measured Z operators, carried backwards through a suffix, generate a group of Pauli words. The
distribution is the Walsh–Hadamard transform of that group's means in the state, and noise only
scales each mean.
"""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pl_orm._core.walsh import group_elements, walsh
from pl_orm._simulator.actions import CircuitStep
from pl_orm._simulator.schedule import Suffix


class Gather(NamedTuple):
    """For each suffix, the entries of a flat Pauli spectrum that it sees, and their weights."""

    entries: NDArray[np.uint32]
    weights: NDArray[Any]

    def distributions(self, spectrum: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return one row of outcome probabilities for each suffix."""
        return walsh(spectrum.take(self.entries) * self.weights) / self.entries.shape[1]


class _Rules:
    """The rules of some steps as tables with one row a step. Row 0 does nothing."""

    def __init__(self, steps: Sequence[CircuitStep], axes: Mapping[int, int]) -> None:
        shape = (len(steps) + 1, 16)
        self.axes = np.full((len(steps) + 1, 2), len(axes))  # a spare axis that stays the identity
        self.source = np.zeros(shape, dtype=np.uint8)
        self.negative = np.zeros(shape, dtype=bool)
        self.damping = np.ones(shape)
        self.noisy = np.zeros(len(steps) + 1, dtype=bool)
        for row, (action, wires) in enumerate(steps, start=1):
            if (rule := action.clifford_rule) is None:
                raise ValueError("A Clifford suffix holds a step that is not Clifford.")
            self.axes[row, : len(wires)] = [axes[wire] for wire in wires]
            self.source[row], self.negative[row] = rule.source, rule.negative
            if rule.damping is not None:
                self.damping[row], self.noisy[row] = rule.damping, True


def trace_back(
    suffixes: Sequence[Suffix], steps: Mapping[int, CircuitStep], wires: tuple[int, ...]
) -> Gather:
    """Find what suffixes that measure equally many wires see of the spectrum on ``wires``."""
    axes = {wire: axis for axis, wire in enumerate(wires)}
    numbers, program = _backward_program([suffix.code for suffix in suffixes])
    rules = _Rules([steps[number] for number in numbers], axes)
    measured = np.array([[axes[wire] for wire in suffix.measured] for suffix in suffixes])
    num_suffixes, num_measured = measured.shape

    # One row for each wire of each suffix, one column for each generator.
    letters = np.zeros((num_suffixes * (len(wires) + 1), num_measured), dtype=np.uint8)
    origins = np.arange(num_suffixes) * (len(wires) + 1)
    letters[origins[:, None] + measured, np.arange(num_measured)] = 1
    negative = np.zeros(measured.shape, dtype=bool)
    damping = np.ones((num_suffixes, 1 << num_measured)) if rules.noisy.any() else None
    for rows in program:
        first, second = origins + rules.axes[rows].T
        local = 4 * letters[first] + letters[second]
        if damping is not None and (noisy := np.flatnonzero(rules.noisy[rows])).size:
            damping[noisy] *= _damping(local[noisy], rules.damping[rows[noisy]])
        entries = 16 * rows[:, None] + local
        negative ^= rules.negative.take(entries)
        letters[first], letters[second] = np.divmod(rules.source.take(entries), 4)

    words = letters.reshape(num_suffixes, -1, num_measured)[:, :-1]
    bits = 1 << np.arange(len(wires))[::-1]
    x, z = bits @ (words >> 1), bits @ (words & 1)
    index, signs = group_elements(x, z, negative, num_wires=len(wires))
    return Gather(index, signs if damping is None else signs * damping)


def _backward_program(codes: list[tuple[int, ...]]) -> tuple[list[int], NDArray[np.intp]]:
    """Return the steps in use, and a table ``[time, code]`` of one plus their place, last first."""
    lengths = np.array([len(code) for code in codes])
    numbers, places = np.unique(np.fromiter(chain(*codes), dtype=np.intp), return_inverse=True)
    program = np.zeros((len(codes), lengths.max()), dtype=np.intp)
    program[np.arange(lengths.max()) < lengths[:, None]] = places + 1
    return numbers.tolist(), program.T[::-1]


def _damping(local: NDArray[np.uint8], tables: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return each group element's factor, given the generators' letters on a channel's wires."""
    num_rows, num_generators = local.shape
    products = np.empty((num_rows, 1 << num_generators), dtype=np.intp)
    products[:, 0] = 16 * np.arange(num_rows)
    for level, column in enumerate(local.T[::-1]):
        size = 1 << level
        np.bitwise_xor(products[:, :size], column[:, None], out=products[:, size : 2 * size])
    return tables.take(products)
