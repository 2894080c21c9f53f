"""An observable O as the operator ΠOΠ on an encoder's logical wires."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import stim
from numpy.typing import NDArray
from scipy import sparse

from pl_orm._core.counts import Values
from pl_orm._core.errors import Unsuitable
from pl_orm._core.gates import Gate, matrix_of, run_gates
from pl_orm._core.observables import Component, Key, Matrix, Observable, Stabilizer, Wires, Word
from pl_orm._core.observables.parsing import MAX_MATRIX_WIRES
from pl_orm._core.quantity import Moment
from pl_orm._core.sector import Sector
from pl_orm._data.encoder import SectorEncoder, eliminate

_ROUNDING = 1e-14  # what is left of terms or entries that cancel, relative to their size

Term = tuple[float, Component | None]
"""A factor and a component; ``None`` is the identity."""


class Tapered(NamedTuple):
    """An observable on the logical wires.

    Attributes:
        links: Column j is the original's term j, the identity first, in terms of this one's.
    """

    observable: Observable
    links: sparse.csr_array

    def weights(self, weights: Values) -> Values:
        """The logical terms' weights in a sum of the original ones; 0 where those cancel."""
        return _sums(self.links, weights)

    def lift(self, values: Values) -> Values:
        """A value for each original term, from one for each logical term."""
        return self.links.T @ values

    def lower(self, values: Values) -> Values:
        """The reverse of `lift`, by least squares."""
        return self.links @ values / self.links.power(2).sum(axis=1)


def _sums(links: sparse.csr_array, weights: Values) -> Values:
    sums = links @ weights
    return np.where(np.abs(sums) <= _ROUNDING * (abs(links) @ np.abs(weights)), 0.0, sums)


def generators_on(stabilizer: Stabilizer, wires: Wires) -> tuple[str, ...]:
    """Each generator as a sign and one letter for each of ``wires``."""
    return tuple(
        each[0] + Word(stabilizer.wires, each[1:]).spelled(wires) for each in stabilizer.generators
    )


@dataclass(frozen=True)
class Tapering:
    """An encoder on ``wires``. A logical wire keeps the label of the wire that holds it."""

    encoder: SectorEncoder
    wires: Wires

    @cached_property
    def logical(self) -> Wires:
        return tuple(self.wires[position] for position in self.encoder.logical)

    def selects(self, sector: Sector | None) -> bool:
        """Whether the encoder is that of this sector, by whichever generators it is given."""
        if sector is None or sector._sums or sector._stabilizer is None:
            return False
        if not set(sector.wires) <= set(self.wires):
            return False
        generators = generators_on(sector._stabilizer, self.wires)
        return len(generators) == len(self.encoder.syndrome) and all(
            self._word(each) == (1, None) for each in generators
        )

    def observable(self, observable: Observable) -> Tapered:
        """Equal terms are added. Those that cancel are dropped, unless one is trainable."""
        terms: list[Term] = [(1.0, None), *map(self._component, observable.components)]
        parts = {part and part.key: part for _, part in terms}
        row = {key: index for index, key in enumerate(parts)}
        places = [row[part and part.key] for _, part in terms], range(len(terms))
        links = sparse.csr_array(([float(factor) for factor, _ in terms], places))
        weights, trainable = _sums(links, observable.weights), abs(links) @ observable.trainable > 0
        kept = np.union1d([0], np.flatnonzero(trainable | (weights != 0)))
        listed = list(parts.values())
        components = tuple(part for index in kept if (part := listed[index]))
        logical = Observable(components, tuple(weights[kept].tolist()))
        logical.trainable[:] = trainable[kept]
        return Tapered(logical, links[kept])

    def moment(self, moment: Moment, tapered: Tapered) -> Moment:
        return replace(moment, observable=tapered.observable, system=self.logical, sector=None)

    def known(self, observable: Observable, known: Mapping[Key, float]) -> dict[Key, float]:
        """The values of logical words, from those of the observable's."""
        pairs = [
            (known[c.key], self._component(c)) for c in observable.components if c.key in known
        ]
        return {part.key: value / factor for value, (factor, part) in pairs if part}

    def vector(self, vector: NDArray[np.complex128]) -> NDArray[np.complex128]:
        """The part of a state of all the wires that lies in the sector."""
        encoder = self.encoder
        encoded = run_gates(encoder.gates, vector, encoder.syndrome + encoder.logical)
        return encoded.reshape((2,) * len(encoder.syndrome) + (-1,))[encoder.values]

    def _component(self, component: Component) -> Term:
        if isinstance(component, Word):
            return self._word(component.spelled(self.wires))
        if isinstance(component, Stabilizer):
            return self._stabilizer(component)
        return self._matrix(component)

    def _restricted(self, encoded: stim.PauliString) -> stim.PauliString:
        """The logical part of a word with only I and Z on the syndrome."""
        encoder = self.encoder
        word = stim.PauliString([encoded[position] for position in encoder.logical])
        pairs = zip(encoder.syndrome, encoder.values, strict=True)
        word.sign = encoded.sign * (-1) ** sum(bit for at, bit in pairs if encoded[at])
        return word

    def _word(self, letters: str) -> Term:
        encoded = self.encoder.tableau(stim.PauliString(letters))
        if not set(encoded.pauli_indices("XY")).isdisjoint(self.encoder.syndrome):
            return 0.0, None  # It anticommutes with a symmetry.
        word = self._restricted(encoded)
        support = word.pauli_indices()
        wires = tuple(self.logical[index] for index in support)
        letters = "".join("IXYZ"[word[index]] for index in support)
        return word.sign.real, Word(wires, letters) if support else None

    def _stabilizer(self, stabilizer: Stabilizer) -> Term:
        """A projector is the mean of its group, of which one in 2ᵏ keeps the syndrome."""
        words = map(stim.PauliString, generators_on(stabilizer, self.wires))
        flipping, kept = eliminate(map(self.encoder.tableau, words), self.encoder.syndrome)
        generators, signs = eliminate(map(self._restricted, kept), range(2 * len(self.logical)))
        if any(each.sign != 1 for each in signs):
            return 0.0, None
        spelled = tuple(str(each).replace("_", "I") for each in generators)
        return 0.5 ** len(flipping), Stabilizer(self.logical, spelled) if spelled else None

    def _matrix(self, matrix: Matrix) -> Term:
        """Conjugate it by the gates that it reaches, and take the sector's block."""
        encoder, gates = self.encoder, []
        reached = [self.wires.index(wire) for wire in matrix.wires]
        for gate in encoder.gates:
            if not set(gate.wires).isdisjoint(reached):
                reached += [position for position in gate.wires if position not in reached]
                gates.append(gate._replace(wires=tuple(map(reached.index, gate.wires))))
        size, values = len(reached), dict(zip(encoder.syndrome, encoder.values, strict=True))
        block = tuple(values.get(position, slice(None)) for position in reached)
        wires = tuple(self.wires[position] for position in reached if position not in values)
        if matrix.data.ndim == 1 and size == len(matrix.wires):
            vector = np.ravel(run_gates(gates, matrix.data, range(size)).reshape([2] * size)[block])
            if (norm := math.sqrt(np.vdot(vector, vector).real)) <= _ROUNDING:
                return 0.0, None
            return norm**2, Matrix(wires, vector / norm) if wires else None
        if size > MAX_MATRIX_WIRES:
            raise Unsuitable(
                f"The sector's symmetries spread the matrix on {list(matrix.wires)} over {size} "
                f"wires, and at most {MAX_MATRIX_WIRES} are supported. Write it as a sum of Pauli "
                "words, with qml.pauli_decompose."
            )
        # V M V† is V ⊗ V* on the vector of M's entries.
        gates += [Gate("U", tuple(size + w for w in g.wires), matrix_of(g).conj()) for g in gates]
        wide = np.kron(matrix.dense, np.eye(1 << size - len(matrix.wires))).astype(complex)
        encoded = run_gates(gates, wide, range(2 * size)).reshape([2] * 2 * size)
        data = np.reshape(encoded[block * 2], (1 << len(wires), -1))
        if np.abs(data).max() <= _ROUNDING * np.abs(wide).max():
            return 0.0, None
        return (1.0, Matrix(wires, data)) if wires else (data[0, 0].real, None)
