"""The Clifford circuit that moves a sector's Pauli symmetries onto wires of their own."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise, permutations

import numpy as np
import stim

from pl_orm._core.gates import Gate

STIM_NAMES = {"H": "H", "SX": "SQRT_X", "CNOT": "CX"}
"""The gates of an encoder."""

Costs = tuple[tuple[float, ...], ...]
"""The two-qubit gates that a CNOT takes, for each pair of positions."""


@dataclass(frozen=True)
class SectorEncoder:
    """After ``gates``, a state is in the sector if the ``syndrome`` positions hold ``values``.

    The sector's states are then those of the other, logical, positions.
    """

    num_wires: int
    gates: tuple[Gate, ...]
    syndrome: tuple[int, ...]
    values: tuple[int, ...]

    @cached_property
    def logical(self) -> tuple[int, ...]:
        return tuple(at for at in range(self.num_wires) if at not in self.syndrome)

    @cached_property
    def tableau(self) -> stim.Tableau:
        tableau = stim.Tableau(self.num_wires)
        for gate in self.gates:
            tableau.append(stim.Tableau.from_named_gate(STIM_NAMES[gate.name]), gate.wires)
        return tableau

    def before(self, gates: Iterable[Gate]) -> list[Gate]:
        """The encoder, then gates whose positions count the logical wires only."""
        logical, placed = self.logical, list(self.gates)
        for gate in gates:
            condition = gate.condition and (logical[gate.condition[0]], gate.condition[1])
            wires = tuple(logical[position] for position in gate.wires)
            placed.append(Gate(gate.name, wires, gate.matrix, condition))
        return placed


def eliminate(
    words: Iterable[stim.PauliString], columns: Iterable[int]
) -> tuple[list[stim.PauliString], list[stim.PauliString]]:
    """Row-reduce commuting words on some of their X bits, followed by their Z bits.

    Returns the words with a pivot, and the others, which have none of those bits.
    """
    rows, rank = [word.copy() for word in words], 0
    for column in columns:
        holders = [i for i, row in enumerate(rows) if np.concatenate(row.to_numpy())[column]]
        if holders and (pivot := holders.pop()) >= rank:
            for index in holders:
                rows[index] *= rows[pivot]
            rows.insert(rank, rows.pop(pivot))
            rank += 1
    return rows[:rank], rows[rank:]


@lru_cache(maxsize=32)
def find_encoder(generators: tuple[str, ...], costs: Costs) -> SectorEncoder:
    """An encoder with few two-qubit gates, the same for all generators of one group.

    It folds the cheapest word of the group that it finds onto one wire, and so on. Each CNOT is
    the one that leaves the least to do for all the words, so that they share gates.
    """
    words = eliminate(map(stim.PauliString, generators), range(2 * len(costs)))[0]
    gates, values = [], {}
    while words:
        words = _lightened(words, costs)
        turns = [("H", at) for at in words[0].pauli_indices("X")]
        turns += [("SX", at) for at in words[0].pauli_indices("Y")]
        for name, position in turns:
            gates.append(Gate(name, (position,)))
            words = _after(words, gates[-1])
        while words[0].weight > 1:
            # Of equal choices take the first, with the last wire as its target.
            pairs = permutations(reversed(words[0].pauli_indices()), 2)
            folds = (Gate("CNOT", (control, target)) for target, control in pairs)
            gates.append(min(folds, key=lambda gate: _cost_with(gate, words, costs)))
            words = _after(words, gates[-1])
        folded, *others = words
        (position,) = folded.pauli_indices()
        values[position] = int(folded.sign == -1)
        words = [word * folded if word[position] else word for word in others]
    return SectorEncoder(len(costs), tuple(gates), tuple(values), tuple(values.values()))


def _after(words: Sequence[stim.PauliString], gate: Gate) -> list[stim.PauliString]:
    instruction = stim.CircuitInstruction(STIM_NAMES[gate.name], list(gate.wires))
    return [word.after(instruction) for word in words]


def _cost(word: stim.PauliString, costs: Costs) -> float:
    """The gates that fold a word along its wires."""
    return sum(costs[first][second] for first, second in pairwise(word.pauli_indices()))


def _cost_with(gate: Gate, words: Sequence[stim.PauliString], costs: Costs) -> float:
    """A CNOT's gates and those left after it, where the first word may multiply the others."""
    first, *others = _after(words, gate)
    left = sum(min(_cost(word, costs), _cost(word * first, costs)) for word in others)
    return costs[gate.wires[0]][gate.wires[1]] + _cost(first, costs) + left


def _lightened(words: list[stim.PauliString], costs: Costs) -> list[stim.PauliString]:
    """Generators of the same group of which no product of two is cheaper; the cheapest first."""
    prices, is_improving = [_cost(word, costs) for word in words], True
    while is_improving:
        is_improving = False
        for one, other in permutations(range(len(words)), 2):
            product = words[one] * words[other]
            if (price := _cost(product, costs)) < prices[one]:
                words[one], prices[one], is_improving = product, price, True
    return sorted(words, key=lambda word: _cost(word, costs))
