"""The gates that each setting really ran, and the outcome bits that an error in each would flip."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pl_orm._core.counts import Values
from pl_orm._core.gates import Gate, dense_gate_cost

Wholes = NDArray[np.int64]

KINDS = "H", "S", "X", "SX", "CZ", "CNOT", "turn", "dense"
"""The last two are any other gate on one wire, and any other on several."""
H, S, X, SX, CZ, CNOT, TURN, DENSE = range(len(KINDS))

Site = tuple[int, int, int]
"""A kind of gate and its two wires. Every one-wire gate but S has the site of H."""

PAULIS = 15  # on two wires, without the identity
TURN_PULSES = 2  # a general rotation is two √X pulses between turns about Z; H is one


def steps_of(gates: Iterable[Gate], numbers: Sequence[int]) -> Wholes:
    """A row for each gate: its kind, the numbers of two wires, and the gates it stands for."""
    rows = []
    for name, wires, matrix, condition in gates:
        if matrix is None and condition is None:
            kind, count = KINDS.index(name), 1
        elif len(wires) == 1:
            kind, count = TURN, TURN_PULSES
        else:
            kind, count = DENSE, 1 if matrix is None else dense_gate_cost(len(wires))
        rows.append((kind, numbers[wires[0]], numbers[wires[-1]], count))
    return np.array(rows, dtype=np.int64).reshape(-1, 4)


def num_rates(site: Site) -> int:
    """One for each Pauli error of a CZ or CNOT, and one for all errors of a dense gate.

    A one-wire gate has one for X and Y, which the turns about Z inside it mix, and one for Z.
    """
    return {CZ: PAULIS, CNOT: PAULIS, DENSE: 1}.get(site[0], 2)


class Errors(NamedTuple):
    """For each possible error: its setting, its rate, its share of that, and what it flips."""

    setting: Wholes
    rate: Wholes
    share: Values
    flips: Wholes


@dataclass(frozen=True, eq=False)
class Suffixes:
    """Those of one batch, as routed and without twirls. Wires are numbered across all designs.

    Attributes:
        measured: The wire of each outcome bit.
        lengths: The number of steps in each setting.
        steps: The rows of `steps_of`, setting after setting.
    """

    measured: tuple[int, ...]
    lengths: Wholes
    steps: Wholes

    @classmethod
    def of(cls, measured: Sequence[int], steps: Sequence[Wholes]) -> "Suffixes":
        return cls(tuple(measured), np.array(list(map(len, steps))), np.concatenate(steps))

    @cached_property
    def setting(self) -> Wholes:
        """That of each step."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    @cached_property
    def is_clifford(self) -> bool:
        return bool((self.steps[:, 0] < TURN).all())

    @cached_property
    def sites(self) -> tuple[list[Site], Wholes]:
        """The distinct sites, and which of them each step is at."""
        kinds, shape = self.steps[:, 0], (len(KINDS), *[self.steps[:, 1:3].max(initial=0) + 1] * 2)
        kinds = np.where(np.isin(kinds, (X, SX, TURN)), H, kinds)
        codes = np.ravel_multi_index((kinds, self.steps[:, 1], self.steps[:, 2]), shape)
        codes, which = np.unique(codes, return_inverse=True)
        return list(map(tuple, np.transpose(np.unravel_index(codes, shape)).tolist())), which

    def on_known_state(self, setting: int, idle: Sequence[str]) -> "Suffixes":
        """One setting behind a rotation of each wire, whose pulses stand as X, and idle gates."""
        kinds = [X] * TURN_PULSES + list(map(KINDS.index, idle))
        turns = [(kind, wire, wire, 1) for kind in kinds for wire in self.measured]
        return Suffixes.of(self.measured, [np.vstack([turns, self.steps[self.setting == setting]])])

    @cached_property
    def flips(self) -> Wholes:
        """For each step, the bits that an X or a Z after it flips: on one wire, then the other.

        An error E before a gate G is the error G E G† after it, so one pass from the end serves.
        """
        rows, steps, size = [], iter(self.steps[::-1].tolist()), len(self.measured)
        for length in self.lengths[::-1].tolist():
            x = defaultdict(int, {w: 1 << size - 1 - bit for bit, w in enumerate(self.measured)})
            z: dict[int, int] = defaultdict(int)
            for _, (kind, a, b, _) in zip(range(length), steps, strict=False):
                rows.append((x[a], z[a], x[b], z[b]))
                if kind == H:
                    x[a], z[a] = z[a], x[a]
                elif kind == S:
                    x[a] ^= z[a]
                elif kind == SX:
                    z[a] ^= x[a]
                elif kind == CZ:
                    x[a], x[b] = x[a] ^ z[b], x[b] ^ z[a]
                elif kind == CNOT:
                    x[a], z[b] = x[a] ^ x[b], z[b] ^ z[a]
        return np.array(rows[::-1], dtype=np.int64).reshape(-1, 4)

    def errors(self, offsets: Mapping[Site, int]) -> Errors:
        """Those of Clifford suffixes; ``offsets`` has the number of each site's first rate.

        The bits of 1 to 15, from the lowest, put X and Z on a gate's first wire and on its second.
        """
        sites, which = self.sites
        first = np.array([offsets[site] for site in sites], dtype=np.int64)[which]
        is_pair = self.steps[:, 0] >= CZ
        step, pauli = np.nonzero(is_pair[:, None] | (np.arange(PAULIS) < 3))
        chosen = (pauli[:, None] + 1) >> np.arange(4) & 1
        flips = np.bitwise_xor.reduce(self.flips[step] * chosen, axis=1)
        is_shared = ~is_pair[step] & (pauli != 1)
        rate, share = first[step] + pauli * ~is_shared, np.where(is_shared, 1 / 2, 1)
        return Errors(self.setting[step], rate, share, flips)
