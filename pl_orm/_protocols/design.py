"""What a protocol decided to measure: settings and shots, but no outcomes yet."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from pl_orm._ensembles import Settings
from pl_orm._gates import Gate, matrix_of
from pl_orm._observables import Key, Observable, Wires
from pl_orm._protocols.options import Protocol


@dataclass(frozen=True, eq=False)
class Request:
    """One measurement: Tr(Oρᵏ) on ``system``, divided by Tr(ρᵏ) if it is normalised."""

    observable: Observable
    system: Wires
    normalised: bool = False
    order: int = 2

    @property
    def needs_purity(self) -> bool:
        observable = self.observable
        if self.normalised:
            return bool(observable.components)
        return bool(observable.weights[0] or observable.trainable[0])

    @property
    def needs_shots(self) -> bool:
        return self.needs_purity or bool(self.observable.components)


@dataclass(frozen=True, eq=False)
class Probe:
    """A dichotomic observable: after its basis change, the ``head`` bits show its eigenvalue.

    Attributes:
        head: Positions in the system, most significant first.
        num_positive: How many of the head's values, counted from zero, mean +1.
        word: For a Pauli word, its letter on each wire of the system.
    """

    head: tuple[int, ...]
    num_positive: int = 1
    word: str | None = None

    @classmethod
    def of_word(cls, word: str) -> "Probe":
        return cls((len(word) - len(word.lstrip("I")),), word=word)

    @property
    def support(self) -> list[int]:
        if self.word is None:
            return list(self.head)
        return [position for position, letter in enumerate(self.word) if letter != "I"]

    def gates(self) -> list[Gate]:
        """A Clifford circuit that maps the word to Z on its first wire."""
        if self.word is None:
            return []
        names = {"X": "H", "Y": "SX"}
        turns = [
            Gate(names[letter], (at,)) for at, letter in enumerate(self.word) if letter in names
        ]
        return turns + [Gate("CNOT", pair) for pair in pairwise(reversed(self.support))]


@dataclass(frozen=True, eq=False)
class Batch:
    """Circuits of one kind, with the outcome bits in the order of `positions`.

    Attributes:
        settings: The random unitaries on the wires outside the probe's head.
        shots: The shots asked for in each setting.
        probe: ``None`` for settings on the whole system.
        head_unitaries: For any other probe: its basis change, then U₊ ⊕ U₋, per setting.
        negative_settings: For a Pauli word: other unitaries for the −1 eigenspace.
        inclusion: The chance that the probe was measured; 0 for a draw with replacement.
        pool: The sample of probes that this one belongs to, or -1 if it was certain.
        entangling: The two-qubit gates in each setting's circuit, if gate noise was calibrated.
    """

    settings: Settings
    shots: NDArray[np.int64]
    probe: Probe | None = None
    head_unitaries: NDArray[np.complex128] | None = None
    negative_settings: Settings | None = None
    inclusion: float = 1.0
    pool: int = -1
    entangling: NDArray[np.int64] | None = None

    @cached_property
    def positions(self) -> tuple[int, ...]:
        """The measured positions of the system: the head, then the others."""
        head = self.probe.head if self.probe else ()
        return head + tuple(p for p in range(len(head) + self.settings.num_wires) if p not in head)

    def gates(self, *, controlled: bool = False) -> list[list[Gate]]:
        """The suffix of each setting."""
        if self.probe is None:
            return self.settings.gates(self.positions)
        head, rest = self.probe.head, self.positions[len(self.probe.head) :]
        suffixes = self.settings.gates(rest)
        if self.negative_settings is not None:
            choose = _controlled if controlled else _conditional
            suffixes = [
                [choose(gate, head[0], bit) for bit, gates in enumerate(pair) for gate in gates]
                for pair in zip(suffixes, self.negative_settings.gates(rest), strict=True)
            ]
        if self.head_unitaries is None:
            change = self.probe.gates()
            return [change + gates for gates in suffixes]
        pairs = zip(self.head_unitaries, suffixes, strict=True)
        return [[Gate("U", head, unitary), *gates] for unitary, gates in pairs]

    def restrict(self, kept: Sequence[int]) -> tuple["Batch", list[int]] | None:
        """The batch on some ascending positions, and the outcome bits to keep, if it has one."""
        probe, size = self.probe, len(self.probe.head) if self.probe else 0
        if not self.settings.is_local or (probe and not set(probe.support) <= set(kept)):
            return None
        bits = [bit for bit, position in enumerate(self.positions) if position in kept]
        if probe is not None:
            word = probe.word and "".join(probe.word[position] for position in kept)
            probe = replace(probe, head=tuple(kept.index(p) for p in probe.head), word=word)
        settings = self.settings.restrict([bit - size for bit in bits[size:]])
        return replace(self, settings=settings, probe=probe, negative_settings=None), bits


def _conditional(gate: Gate, pivot: int, bit: int) -> Gate:
    return gate._replace(condition=(pivot, bit))


def _controlled(gate: Gate, pivot: int, bit: int) -> Gate:
    matrix = matrix_of(gate)
    branches = (np.eye(len(matrix)), matrix) if bit else (matrix, np.eye(len(matrix)))
    return Gate("U", (pivot, *gate.wires), block_diag(*branches))


@dataclass(frozen=True)
class Recipe:
    """A component as ``identity * I + Σ weights[i] * (the probe of batches[i])``.

    If probes were sampled, that holds on average, and the weights include the inverse chances.
    """

    identity: float
    batches: tuple[int, ...]
    weights: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Design:
    """One repetition of one protocol on one system. A batch with no probe comes first."""

    protocol: Protocol
    wires: Wires
    batches: tuple[Batch, ...]
    recipes: Mapping[Key, Recipe] = field(default_factory=dict)
