"""The three kinds of component: Pauli words, small matrices and stabilizer projectors.

Each knows its wires by label, and can act on the rows of a tensor of any autodiff framework.
"""

import hashlib
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
import stim
from numpy.typing import NDArray

Wires = tuple[Hashable, ...]
Key = tuple[str, frozenset[tuple[Hashable, str]]]
"""Identifies a component across calls and files: a digest, and a token for each wire."""


def _key(kind: str, content: bytes, wires: Wires) -> Key:
    digest = hashlib.sha256(content).hexdigest()[:32]
    return f"{kind}:{digest}", frozenset((wire, str(index)) for index, wire in enumerate(wires))


def component_name(key: Key) -> str:
    """A key as text that is the same in every process."""
    return repr((key[0], sorted(map(repr, key[1]))))


def like(array: NDArray[Any], tensor: Any) -> Any:
    """A NumPy array in the framework and type of ``tensor``."""
    return qml.math.cast_like(qml.math.convert_like(array, tensor), tensor)


def word_masks(letters: str) -> tuple[int, int]:
    """The ``(x, z)`` masks of a word with one letter for every wire."""
    x = z = 0
    for letter in letters:
        x, z = 2 * x + (letter in "XY"), 2 * z + (letter in "YZ")
    return x, z


@dataclass(frozen=True, eq=False)
class Word:
    """A Pauli word other than the identity."""

    wires: Wires
    letters: str

    @cached_property
    def key(self) -> Key:
        return "word", frozenset(zip(self.wires, self.letters, strict=True))

    def spelled(self, system: Sequence[Hashable]) -> str:
        """One letter for each wire of ``system``."""
        letters = dict(zip(self.wires, self.letters, strict=True))
        return "".join(letters.get(wire, "I") for wire in system)

    def rows(self, system: Sequence[Hashable]) -> tuple[NDArray[np.int64], NDArray[np.complex128]]:
        """The column and the value of the one nonzero entry in each row of the matrix."""
        x, z = word_masks(self.spelled(system))
        columns = np.arange(1 << len(system)) ^ x
        signs = 1.0 - 2.0 * (np.bitwise_count(columns & z) & 1)
        return columns, signs * (1j ** (x & z).bit_count())

    def apply(self, tensor: Any, system: Sequence[Hashable]) -> Any:
        """Multiply a complex tensor of shape ``(2**len(system), columns)`` from the left."""
        columns, values = self.rows(system)
        return like(values[:, None], tensor) * tensor[columns]


@dataclass(frozen=True, eq=False)
class Matrix:
    """A Hermitian matrix on a few wires, or, given one axis, the projector on that vector."""

    wires: Wires
    data: NDArray[np.complex128]

    @cached_property
    def key(self) -> Key:
        return _key("matrix", (np.round(self.data, 12) + 0.0).tobytes(), self.wires)

    @property
    def dense(self) -> NDArray[np.complex128]:
        return self.data if self.data.ndim == 2 else np.outer(self.data, self.data.conj())

    @cached_property
    def spectrum(self) -> tuple[NDArray[np.float64], NDArray[np.complex128]]:
        """Ascending eigenvalues, and eigenvectors as columns."""
        return np.linalg.eigh(self.dense)

    @cached_property
    def factors(self) -> tuple[NDArray[np.float64], NDArray[np.complex128]]:
        """The nonzero eigenvalues and their eigenvectors."""
        if self.data.ndim == 1:
            return np.ones(1), self.data[:, None]
        values, vectors = self.spectrum
        kept = np.abs(values) > 1e-13 * np.abs(values).max()
        return values[kept], vectors[:, kept]

    def apply(self, tensor: Any, system: Sequence[Hashable]) -> Any:
        """Multiply a complex tensor of shape ``(2**len(system), columns)`` from the left."""
        shape = qml.math.shape(tensor)
        own = [system.index(wire) for wire in self.wires]
        order = own + [axis for axis in range(len(system) + 1) if axis not in own]
        moved = qml.math.transpose(qml.math.reshape(tensor, (2,) * len(system) + (-1,)), order)
        flat, data = qml.math.reshape(moved, (len(self.data), -1)), like(self.data, tensor)
        if self.data.ndim == 1:
            flat = data[:, None] * (qml.math.conj(data)[None, :] @ flat)
        else:
            flat = data @ flat
        moved = qml.math.reshape(flat, qml.math.shape(moved))
        return qml.math.reshape(qml.math.transpose(moved, np.argsort(order).tolist()), shape)


@dataclass(frozen=True, eq=False)
class Stabilizer:
    """The projector on the common +1 space of independent commuting words such as ``"-XZI"``."""

    wires: Wires
    generators: tuple[str, ...]

    @cached_property
    def key(self) -> Key:
        return _key("stabilizer", ",".join(self.generators).encode(), self.wires)

    def element(self, selection: int) -> tuple[int, Word]:
        """The sign and word of the product of the generators that ``selection``'s bits pick."""
        product = stim.PauliString(len(self.wires))
        for index, generator in enumerate(self.generators):
            if selection >> index & 1:
                product *= stim.PauliString(generator)
        support = product.pauli_indices()
        letters = "".join("IXYZ"[product[index]] for index in support)
        return int(product.sign.real), Word(tuple(self.wires[index] for index in support), letters)

    def apply(self, tensor: Any, system: Sequence[Hashable]) -> Any:
        """Multiply a complex tensor of shape ``(2**len(system), columns)`` from the left."""
        for index in range(len(self.generators)):
            sign, word = self.element(1 << index)
            tensor = (tensor + sign * word.apply(tensor, system)) / 2
        return tensor


Component = Word | Matrix | Stabilizer


def in_order(wires: Iterable[Hashable]) -> Wires:
    """Distinct wires: sorted if the labels allow it, and in order of first use if not."""
    distinct: list[Any] = list(dict.fromkeys(wires))
    with suppress(TypeError, ValueError):
        distinct = sorted(distinct)
    return tuple(distinct)
