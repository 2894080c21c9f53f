"""States of Clifford gates, Pauli channels and one-wire rotations, kept on a subgroup of words.

In |0…0⟩ only the 2ⁿ words of Z's have a mean. A Clifford gate maps a group of words to another, a
Pauli channel scales each mean, and a rotation about P mixes each word with its product with P. So
the means vanish outside a group, which doubles only when P is new to it. Each symmetry that the
rotations keep, such as the parity of the electrons of one spin, halves the state.

Entry ``u`` of a state is the mean of the word, with a plus sign, that is the product of the
generators that the bits of ``u`` select. Generator 0 is the least significant.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pl_orm._simulator.actions import CircuitStep, transfer_matrix
from pl_orm._simulator.encoding import Code

_TABLE_WIRES = 4  # those of a double excitation; a table of 256 words costs no more than one of 16


class Subgroup:
    """A group of Pauli words, by the letters ``[generator, axis]`` of independent generators."""

    def __init__(self, letters: NDArray[np.intp]) -> None:
        self.letters = letters

    def position(self, axis: int, letter: int) -> int | None:
        """Return the entry of a word on one wire, or ``None`` if it is outside the group."""
        x, z = self._positions[:, -1 - axis].tolist()
        position = x * (letter >> 1) ^ z * (letter & 1)
        return None if position >> len(self.letters) else position

    def means(self, state: NDArray[np.float64], words: NDArray[np.uint32]) -> NDArray[np.float64]:
        """Return the means of words that are given as indices into a flat Pauli spectrum."""
        by_x, by_z = map(_products, self._positions)
        x, z = np.divmod(words, len(by_z))
        positions = by_x.take(x) ^ by_z.take(z)
        return np.where(positions < len(state), state.take(positions, mode="clip"), 0.0)

    @cached_property
    def _positions(self) -> NDArray[np.intp]:
        """The entries of X and of Z on each wire, last first, once the group is extended to all.

        Gaussian elimination adds each such word that is independent as a further generator.
        """
        size, num_wires = self.letters.shape
        bits = 1 << np.arange(num_wires)[::-1]
        words = ((self.letters >> 1) @ bits << num_wires | (self.letters & 1) @ bits).tolist()
        pivots: dict[int, tuple[int, int]] = {}
        positions = []
        for word in [*words, *[1 << bit for bit in range(2 * num_wires)]]:
            position = 0
            while pivot := pivots.get(word.bit_length()):
                word, position = word ^ pivot[0], position ^ pivot[1]
            if word:
                fresh = 1 << len(pivots)
                pivots[word.bit_length()] = word, position ^ fresh
                position = fresh
            positions.append(position)
        return np.reshape(positions[size:], (2, num_wires))[::-1]


class _Table(NamedTuple):
    """Clifford steps take word ``a`` on ``axes`` to ``image[a]``, and scale it by ``factor[a]``."""

    axes: list[int]
    image: NDArray[np.intp]
    factor: NDArray[np.float64]


class _Run(NamedTuple):
    """Clifford steps from one group: each table's factors, and the generators' words in it."""

    after: Subgroup
    scalings: list[tuple[NDArray[np.float64], NDArray[np.intp]]]


class Weights(NamedTuple):
    """The parts of each mean that stay with its word, and that move to its partner."""

    staying: NDArray[np.float64]
    moving: NDArray[np.float64]


class Stage:
    """Clifford steps and then one rotation, as they act on the states of one group."""

    def __init__(self, run: _Run, rotation: CircuitStep, axis: int, after: Subgroup) -> None:
        self._run, self._action, self._axis = run, rotation.action, axis
        self._partner = run.after.position(axis, rotation.action.generator)
        self.after = after

    def weights(self) -> Weights:
        """Work out the weights, which take twice the memory of a state."""
        (matrix,), letters = transfer_matrix(self._action), np.arange(4)
        own = _products(self._run.after.letters[:, self._axis])
        staying = matrix.diagonal().take(own)
        moving = matrix[letters ^ self._action.generator, letters].take(own)
        for factors, words in self._run.scalings:
            factor = factors.take(_products(words))
            staying *= factor
            moving *= factor
        return Weights(staying, moving)

    def apply(self, state: NDArray[np.float64], weights: Weights) -> NDArray[np.float64]:
        """Return the state after the stage."""
        staying, moving = weights.staying * state, weights.moving * state
        if self._partner is None:
            return np.concatenate([staying, moving])
        # An exclusive or of the index acts on rows and columns apart, and needs no large index.
        table = moving.reshape(1 << len(self.after.letters) // 2, -1)
        for axis, mask in enumerate(divmod(self._partner, table.shape[1])):
            if mask:
                table = table.take(np.arange(table.shape[axis]) ^ mask, axis=axis, mode="clip")
        staying += table.ravel()
        return staying


class Stages:
    """Makes each stage on one register once. Shifted circuits pass through the same groups."""

    def __init__(self, steps: Mapping[int, CircuitStep], wires: tuple[int, ...]) -> None:
        self._steps = steps
        self._axes = {wire: axis for axis, wire in enumerate(wires)}
        self._groups: dict[bytes, Subgroup] = {}
        self._tables: dict[Code, list[_Table]] = {}
        self._runs: dict[tuple[Subgroup, Code], _Run] = {}
        self._numbers: dict[tuple[Subgroup, Code], int] = {}
        self.stages: list[Stage] = []
        self.start = self._group(np.eye(len(wires), dtype=np.intp))

    def number(self, before: Subgroup, code: Code) -> int:
        """Return the place in ``stages`` of steps that end in their only rotation."""
        if (number := self._numbers.get((before, code))) is None:
            run, rotation = self._run(before, code[:-1]), self._steps[code[-1]]
            after, axis = run.after, self._axes[rotation.wires[0]]
            if after.position(axis, rotation.action.generator) is None:
                word = rotation.action.generator * (np.arange(len(self._axes)) == axis)
                after = self._group(np.vstack([after.letters, word]))
            number = self._numbers[before, code] = len(self.stages)
            self.stages.append(Stage(run, rotation, axis, after))
        return number

    def _group(self, letters: NDArray[np.intp]) -> Subgroup:
        return self._groups.setdefault(letters.tobytes(), Subgroup(letters))

    def _run(self, before: Subgroup, code: Code) -> _Run:
        if (before, code) not in self._runs:
            if code not in self._tables:
                parts = _narrow_parts([self._steps[number] for number in code])
                self._tables[code] = [_table(part, self._axes) for part in parts]
            letters, scalings = before.letters.copy(), []
            for axes, image, factor in self._tables[code]:
                words = np.ravel_multi_index(tuple(letters.T[axes]), [4] * len(axes))
                letters[:, axes] = image[words]
                scalings.append((factor, words))
            self._runs[before, code] = _Run(self._group(letters), scalings)
        return self._runs[before, code]


def _products(words: NDArray[np.intp]) -> NDArray[np.intp]:
    """Return the exclusive or of every subset of ``words``."""
    products = np.zeros(1 << len(words), dtype=np.intp)
    for level, word in enumerate(words.tolist()):
        np.bitwise_xor(products[: 1 << level], word, out=products[1 << level : 2 << level])
    return products


def _narrow_parts(steps: Sequence[CircuitStep]) -> Iterator[Sequence[CircuitStep]]:
    start, span = 0, set[int]()
    for place, step in enumerate(steps):
        span.update(step.wires)
        if len(span) > _TABLE_WIRES:
            yield steps[start:place]
            start, span = place, set(step.wires)
    if steps:
        yield steps[start:]


def _table(steps: Sequence[CircuitStep], axes: Mapping[int, int]) -> _Table:
    """Carry every word on the steps' wires backwards, and invert the map that this gives."""
    wires = list(dict.fromkeys(chain(*[step.wires for step in steps])))
    words = np.indices([4] * len(wires)).reshape(len(wires), -1)
    letters, factor = dict(zip(wires, words, strict=True)), np.ones(4 ** len(wires))
    for action, own in reversed(steps):
        if (rule := action.clifford_rule) is None:
            raise ValueError("A Clifford run holds a step that is not Clifford.")
        local = 4 * letters[own[0]] + (letters[own[1]] if len(own) == 2 else 0)
        if rule.damping is None:
            np.negative(factor, out=factor, where=rule.negative.take(local))
            letters.update(zip(own, np.divmod(rule.source.take(local), 4), strict=False))
        else:
            factor *= rule.damping.take(local)
    order = np.ravel_multi_index(tuple(letters.values()), [4] * len(wires)).argsort()
    return _Table([axes[wire] for wire in wires], words.T[order], factor[order])
