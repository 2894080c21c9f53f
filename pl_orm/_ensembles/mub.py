"""The 2ⁿ + 1 mutually unbiased bases, a complete 2-design."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from pl_orm._ensembles.clifford import Clifford
from pl_orm._ensembles.family import Draw
from pl_orm._ensembles.stabilizer import Graphs


class MutuallyUnbiased(Clifford):
    """Physical states have most of their weight in one or two of the standard bases.

    A draw that may miss those gets a randomly rotated design.
    """

    design_order, is_concentrated = 2, True

    def num_settings(self, num_wires: int) -> float:
        return 2**num_wires + 1

    def bases(self, draw: Draw) -> Graphs:
        num_wires = sum(draw.blocks)
        if draw.population is None:
            indices = draw.rng.integers(2**num_wires + 1, size=draw.count)
        else:
            indices = np.sort(draw.rng.choice(draw.population, draw.count, replace=False))
        bases = unbiased_bases(num_wires, indices)
        rotate = draw.rotate or draw.count != draw.population
        return rotated(bases, draw.rng) if rotate and num_wires > 1 else bases


def unbiased_bases(num_wires: int, indices: NDArray[np.integer]) -> Graphs:
    """Some of the 2**n + 1 mutually unbiased bases; index 0 is the computational one.

    The graphs are the Hankel matrices of the sequences that an irreducible polynomial generates,
    which are the trace forms of GF(2**n). The difference of any two is invertible.
    """
    polynomial = _irreducible_polynomial(num_wires)
    taps = [power for power in range(num_wires) if polynomial >> power & 1]
    sequences = np.zeros((len(indices), 2 * num_wires - 1), dtype=bool)
    sequences[:, :num_wires] = np.maximum(indices - 1, 0)[:, None] >> np.arange(num_wires) & 1
    for start in range(num_wires - 1):
        window = sequences[:, start : start + num_wires]
        sequences[:, start + num_wires] = window[:, taps].sum(axis=1) & 1
    wires = np.arange(num_wires)
    hadamards = np.repeat((indices == 0)[:, None], num_wires, axis=1)
    return hadamards, sequences[:, wires[:, None] + wires]


def rotated(bases: Graphs, rng: np.random.Generator) -> Graphs:
    """Conjugate all the bases by one random Clifford, and bring them back to graph form.

    The rotation costs no gates, and a complete design stays one.
    """
    hadamards, graphs = bases
    identity = np.eye(hadamards.shape[1], dtype=bool)
    x, z = (np.where(hadamards[:, None], a, b) for a, b in [(graphs, identity), (identity, graphs)])
    for _ in range(4):  # random S and CZ gates, then H on every wire
        upper = np.triu(rng.integers(2, size=identity.shape, dtype=bool))
        x, z = z ^ ((x @ (upper | upper.T).astype(np.float32)).astype(np.uint8) & 1 == 1), x
    return _graph_form(np.concatenate([x, z], axis=2))


def _graph_form(generators: NDArray[np.bool_]) -> Graphs:
    """Row-reduce ``[X | Z]`` to ``[I | graph]``, with a first H where a column has no pivot."""
    count, num_wires, _ = generators.shape
    hadamards, each = np.zeros((count, num_wires), dtype=bool), np.arange(count)
    for wire in range(num_wires):
        lacking = hadamards[:, wire] = ~generators[:, wire:, wire].any(axis=1)
        columns = generators[:, :, wire::num_wires]
        columns[lacking] = columns[lacking][:, :, ::-1]
        pivots = wire + generators[:, wire:, wire].argmax(axis=1)
        rows = generators[each, pivots]
        generators[each, pivots] = generators[:, wire]
        generators ^= generators[:, :, wire, None] & rows[:, None]
        generators[:, wire] = rows
    return hadamards, generators[:, :, num_wires:].copy()


def _remainder(dividend: int, divisor: int) -> int:
    while (shift := dividend.bit_length() - divisor.bit_length()) >= 0:
        dividend ^= divisor << shift
    return dividend


@cache
def _irreducible_polynomial(degree: int) -> int:
    """The smallest one over GF(2), as bits, found by Ben-Or's test."""

    def is_irreducible(polynomial: int) -> bool:
        power = 0b10
        for _ in range(degree // 2):
            power = _remainder(int("0".join(f"{power:b}"), 2), polynomial)  # squared
            first, second = polynomial, power ^ 0b10
            while second:
                first, second = second, _remainder(first, second)
            if first != 1:
                return False
        return True

    return next(filter(is_irreducible, range((1 << degree) + 1, 2 << degree, 2)))
