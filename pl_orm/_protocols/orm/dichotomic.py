"""Components as sums of dichotomic observables, which is what ORM can measure."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from pl_orm._core.errors import Unsuitable
from pl_orm._core.observables import Component, Matrix, Stabilizer, Wires, Word
from pl_orm._core.walsh import pauli_spectrum
from pl_orm._data.batch import Probe
from pl_orm._ensembles.haar import MAX_UNITARY_WIRES
from pl_orm._protocols.orm.options import OrmOptions

Signs = NDArray[np.bool_]
"""Which eigenvectors a dichotomic observable gives +1."""

_LISTED_GENERATORS = 5  # a larger group, of over 31 words, is sampled (Eq. 34)
_MAX_EXPANDED_WIRES = 7  # 16,383 words
_ROUNDING = 1e-12  # relative to the largest entry


def spectral(eigenvalues: NDArray[np.float64]) -> Iterator[tuple[float, Signs]]:
    """The exact decomposition into steps between neighbouring ascending eigenvalues."""
    rounding, gaps = _ROUNDING * np.abs(eigenvalues).max(), np.diff(eigenvalues)
    if abs(middle := (eigenvalues[0] + eigenvalues[-1]) / 2) > rounding:
        yield middle, np.ones(len(eigenvalues), dtype=bool)
    for step in np.flatnonzero(gaps > rounding):
        yield gaps[step] / 2, np.arange(len(eigenvalues)) > step


def num_levels(precision: float) -> int:
    """The number k of binary digits that Protocol 2 keeps."""
    return math.ceil(math.log2(1 / precision)) + 1


def level_precision(level: int, precision: float) -> float:
    """The error that Protocol 2 allows its level l = 1 … k."""
    return 1.5**level * precision / 8


def binary(eigenvalues: NDArray[np.float64], precision: float) -> Iterator[tuple[float, Signs]]:
    """The expansion in powers of 1/2 of Eqs. 14 to 18, which leaves out at most 2⁻ᵏ of the norm."""
    norm = np.abs(eigenvalues).max()
    rest = np.round(eigenvalues / (norm or 1), 12)
    for level in range(1, num_levels(precision) + 1):
        signs = rest >= 0
        yield norm / 2**level, signs
        rest = rest - (2 * signs - 1) / 2**level


def rebalanced(signs: Signs) -> Iterator[tuple[float, Signs]]:
    """O = (±I + O₁ + O₂ + O₃)/2, where the sign of I is that of the larger eigenspace (Lemma 2)."""
    majority = 2 * signs.sum() > len(signs)
    larger = np.flatnonzero(signs == majority)
    if len(larger) == len(signs) or 4 * len(larger) < 3 * len(signs):
        yield 1.0, signs
        return
    yield 0.5, np.full(len(signs), majority)
    for third in np.array_split(larger, 3):
        part = signs.copy()
        part[third] = not majority
        yield 0.5, part


@dataclass(frozen=True, eq=False)
class Subspace:
    """A dichotomic observable in the eigenbasis of a matrix."""

    matrix: Matrix
    signs: Signs

    def probe(self, system: Wires, *, whole: bool) -> Probe:
        """The probe on the matrix's wires or, with ``whole``, on the entire system."""
        head = [system.index(wire) for wire in self.matrix.wires]
        idle = [position for position in range(len(system)) if whole and position not in head]
        return Probe((*head, *idle), int(self.signs.sum()) << len(idle))

    def eigenspaces(self, probe: Probe) -> list[NDArray]:
        """The bras that span the +1 and the −1 eigenspace on the probe's head."""
        bras = self.matrix.spectrum[1].conj().T
        idle = np.eye(1 << len(probe.head) - len(self.matrix.wires))
        return [np.kron(bras[side], idle) for side in (self.signs, ~self.signs)]


Candidate = Word | Subspace | Stabilizer
"""Something to measure. A stabilizer stands for the mean of its elements other than I."""


@dataclass
class Decomposition:
    """Components in terms of shared candidates.

    Attributes:
        identities: Each component's multiple of the identity.
        links: ``(component, candidate, weight)`` for every use of a candidate.
        demands: For the levels of binary decompositions, the shots that Protocol 2 gives them.
    """

    candidates: list[Candidate] = field(default_factory=list)
    identities: list[float] = field(default_factory=list)
    links: list[tuple[int, int, float]] = field(default_factory=list)
    demands: dict[int, float] = field(default_factory=dict)
    _index: dict[object, int] = field(default_factory=dict)

    def add(self, component: Component, protocol: OrmOptions, num_wires: int) -> None:
        self.identities.append(0.0)
        if isinstance(component, Word):
            self._link(component.key, component, 1.0)
        elif isinstance(component, Stabilizer):
            self._add_stabilizer(component)
        elif protocol.allocation == "importance":
            self._add_pauli_terms(component)
        else:
            self._add_matrix(component, protocol, num_wires)

    def _link(self, key: object, candidate: Candidate, weight: float) -> int:
        index = self._index.setdefault(key, len(self.candidates))
        if index == len(self.candidates):
            self.candidates.append(candidate)
        self.links.append((len(self.identities) - 1, index, weight))
        return index

    def _add_stabilizer(self, stabilizer: Stabilizer) -> None:
        share = self.identities[-1] = 0.5 ** len(stabilizer.generators)
        if len(stabilizer.generators) > _LISTED_GENERATORS:
            self._link(stabilizer.key, stabilizer, 1 - share)
            return
        for selection in range(1, 1 << len(stabilizer.generators)):
            sign, word = stabilizer.element(selection)
            self._link(word.key, word, sign * share)

    def _add_pauli_terms(self, matrix: Matrix) -> None:
        _check_size(matrix, _MAX_EXPANDED_WIRES, "expands in Pauli words")
        table = pauli_spectrum(matrix.dense) / len(matrix.data)
        self.identities[-1], table[0, 0] = table[0, 0], 0
        bits = list(zip(matrix.wires, reversed(range(len(matrix.wires))), strict=True))
        for x, z in np.argwhere(np.abs(table) > _ROUNDING * np.abs(table).max()):
            codes = {w: code for w, bit in bits if (code := 2 * (x >> bit & 1) + (z >> bit & 1))}
            word = Word(tuple(codes), "".join("IZXY"[code] for code in codes.values()))
            self._link(word.key, word, table[x, z])

    def _add_matrix(self, matrix: Matrix, protocol: OrmOptions, num_wires: int) -> None:
        _check_size(matrix, MAX_UNITARY_WIRES, "diagonalises")
        eigenvalues, precision = matrix.spectrum[0], protocol.precision
        steps = binary(eigenvalues, precision) if precision else spectral(eigenvalues)
        for level, (weight, step) in enumerate(steps, start=1):
            for share, signs in rebalanced(step) if protocol.rebalance else [(1.0, step)]:
                if signs.all() or not signs.any():
                    self.identities[-1] += weight * share * (1 if signs[0] else -1)
                    continue
                index = self._link(
                    (matrix.key, signs.tobytes()), Subspace(matrix, signs), weight * share
                )
                if precision:
                    error = level_precision(level, precision)
                    demand = max(2 ** (num_wires / 2) / error, 1 / error**2)  # Eq. 20
                    self.demands[index] = self.demands.get(index, 0) + demand


def _check_size(matrix: Matrix, limit: int, action: str) -> None:
    if len(matrix.wires) > limit:
        raise Unsuitable(
            f"ORM {action} matrices on at most {limit} wires, not {len(matrix.wires)}. Write the "
            "observable as a sum of Pauli words, or use Shadow, or BRM if its rank is low."
        )
