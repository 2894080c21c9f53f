"""Settings given by explicit unitary matrices."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pl_orm._core.fields import Json, Node, Reader, Writer, require
from pl_orm._core.gates import Gate
from pl_orm._core.walsh import slabs
from pl_orm._ensembles.settings import Settings, SpectralSettings

MAX_GATE_WIRES = 12
_TOLERANCE = 2e-5
_ENTRIES_AT_ONCE = 1 << 20
_SMOOTHNESS_SAMPLE = 1_000


def unitarity_defect(matrices: NDArray[np.complex128]) -> NDArray[np.float64]:
    """The largest entry of |U U† − I|, for each matrix of a stack."""
    if matrices.shape[-1] == 2:  # Ten times as fast as a stack of tiny products.
        a, b, c, d = (matrices[..., row, column] for row in range(2) for column in range(2))
        norms = abs(a) ** 2 + abs(b) ** 2 - 1, abs(c) ** 2 + abs(d) ** 2 - 1
        return np.max([*np.abs(norms), abs(a * c.conj() + b * d.conj())], axis=0)
    products = matrices @ matrices.conj().swapaxes(-1, -2)
    return np.abs(products - np.eye(matrices.shape[-1])).max(axis=(-1, -2))


def read_unitaries(reader: Reader, *stack: int, num_wires: int) -> NDArray[np.complex128]:
    require(num_wires <= MAX_GATE_WIRES, f"a matrix acts on more than {MAX_GATE_WIRES} wires")
    matrices = reader.amplitudes(*stack, 1 << num_wires, 1 << num_wires)
    require((unitarity_defect(matrices) < _TOLERANCE).all(), "a matrix is not unitary")
    return matrices


Layers = Sequence[tuple[int, NDArray[np.complex128]]]
"""Gates, each a first wire and a matrix for each setting."""


def _rotate(layers: Layers, array: NDArray[np.complex128]) -> NDArray[np.complex128]:
    """Apply gates to ``(2**n, columns)``, or to one such array for each setting."""
    count = len(layers[0][1])
    result = np.broadcast_to(array, shape := (count, *array.shape[-2:]))
    for start, matrices in layers:
        result = matrices[:, None] @ result.reshape(count, 1 << start, matrices.shape[1], -1)
    return result.reshape(shape)


class LayeredSettings(Settings):
    """Settings that act on a vector gate by gate."""

    @property
    @abstractmethod
    def layers(self) -> Layers: ...

    @property
    def is_smooth(self) -> bool:
        """The entries of Clifford gates, which a custom ensemble may hold, have few sizes."""
        sizes = np.abs(self.layers[0][1][:_SMOOTHNESS_SAMPLE, 0, 0])
        return len(np.unique(sizes.round(6))) > len(sizes) / 2

    def rotate(self, vector: NDArray[np.complex128]) -> NDArray[np.complex128]:
        return _rotate(self.layers, vector[:, None])[:, :, 0]

    def rotate_back(self, table: NDArray[np.complex128]) -> NDArray[np.complex128]:
        inverses = [(start, each.conj().swapaxes(1, 2)) for start, each in reversed(self.layers)]
        return _rotate(inverses, table[:, :, None]).sum(axis=(0, 2))


@dataclass(frozen=True, eq=False, kw_only=True)
class UnitarySettings(LayeredSettings):
    """Gate g acts on neighbouring wires from ``starts[g]`` on, with ``matrices[g][setting]``."""

    kind = "gates"

    starts: tuple[int, ...]
    matrices: tuple[NDArray[np.complex128], ...]

    def __len__(self) -> int:
        return len(self.matrices[0])

    def gates(self, positions: Sequence[int]) -> list[list[Gate]]:
        layers = [
            (tuple(positions[start : start + len(matrices[0]).bit_length() - 1]), matrices)
            for start, matrices in zip(self.starts, self.matrices, strict=True)
        ]
        return [[Gate("U", wires, each[k]) for wires, each in layers] for k in range(len(self))]

    def _dense(self) -> Iterator[tuple[slice, NDArray[np.complex128]]]:
        dimension = 1 << self.num_wires
        for rows in slabs(len(self), _ENTRIES_AT_ONCE // dimension**2):
            layers = [(s, m[rows]) for s, m in zip(self.starts, self.matrices, strict=True)]
            if len(layers) == 1:
                yield rows, layers[0][1]
            else:
                yield rows, _rotate(layers, np.eye(dimension, dtype=complex))

    def diagonals(self, matrix: NDArray[np.complex128]) -> NDArray[np.float64]:
        return np.vstack([((u @ matrix) * u.conj()).real.sum(axis=2) for _, u in self._dense()])

    def synthesize(self, table: NDArray[np.float64]) -> NDArray[np.complex128]:
        dimension = table.shape[1]
        total = np.zeros((dimension, dimension), dtype=complex)
        for rows, unitaries in self._dense():
            stacked = unitaries.reshape(-1, dimension)
            total += (stacked.conj().T * table[rows].ravel()) @ stacked
        return total

    @property
    def layers(self) -> Layers:
        return list(zip(self.starts, self.matrices, strict=True))

    def take(self, rows: NDArray[np.int64]) -> Self:
        return replace(self, matrices=tuple(each[rows] for each in self.matrices))

    def write(self, writer: Writer) -> Json:
        for matrices in self.matrices:
            writer.amplitudes(matrices)
        pairs = zip(self.starts, self.matrices, strict=True)
        return {"gates": [{"first": at, "size": m.shape[1].bit_length() - 1} for at, m in pairs]}

    @classmethod
    def read(cls, node: Node, reader: Reader, count: int, **design: Any) -> Self:
        num_wires = sum(blocks := design["block_sizes"])
        gates = [
            (gate.whole("first", 0, num_wires - 1), gate.whole("size", 1, num_wires))
            for gate in node.nodes("gates")
        ]
        joined = {wire for first, size in gates for wire in range(first + 1, first + size)}
        covered = {wire for first, size in gates for wire in range(first, first + size)}
        require(
            covered == set(range(num_wires)) and joined and joined.isdisjoint(accumulate(blocks)),
            "the gates of some settings do not fit their blocks",
        )
        matrices = tuple(read_unitaries(reader, count, num_wires=size) for _, size in gates)
        return cls(starts=tuple(first for first, _ in gates), matrices=matrices, **design)


@dataclass(frozen=True, eq=False, kw_only=True)
class LocalSettings(LayeredSettings, SpectralSettings):
    """One rotation on each wire; ``unitaries`` has shape ``(settings, wires, 2, 2)``."""

    kind = "rotations"

    unitaries: NDArray[np.complex128]

    def __len__(self) -> int:
        return len(self.unitaries)

    def gates(self, positions: Sequence[int]) -> list[list[Gate]]:
        return [
            [Gate("U", (position,), u) for position, u in zip(positions, row, strict=True)]
            for row in self.unitaries
        ]

    @cached_property
    def axes(self) -> NDArray[np.float64]:
        """The Bloch vector of U† Z U, with shape ``(settings, wires, 3)``."""
        a, b = self.unitaries[..., 0, 0], self.unitaries[..., 0, 1]
        coherence = 2 * a * b.conj()
        return np.stack([coherence.real, coherence.imag, abs(a) ** 2 - abs(b) ** 2], axis=-1)

    @cached_property
    def _halves(self) -> list[tuple[NDArray[np.float64], NDArray[np.int64]]]:
        """For each half of the wires, each Pauli word's weight in Uₖ† Zᵘ Uₖ, and the u it is in."""
        x, y, z = np.moveaxis(self.axes, -1, 0)
        factors = np.stack([np.ones_like(x), z, x, y], axis=-1).reshape(*x.shape, 2, 2)
        halves = []
        for wires in np.split(np.arange(self.num_wires), [self.num_wires // 2]):
            weights = np.ones((len(self), 1, 1))
            for wire in wires:
                weights = np.einsum("kab,kcd->kacbd", weights, factors[:, wire])
                weights = weights.reshape(len(self), 2 * weights.shape[1], -1)
            index = np.arange(1 << len(wires))
            halves.append((weights.reshape(len(self), -1), (index[:, None] | index).ravel()))
        return halves

    @property
    def _sizes(self) -> tuple[int, int]:
        return 1 << self.num_wires // 2, 1 << (self.num_wires + 1) // 2

    def _gather(self, spectrum: NDArray[np.float64]) -> NDArray[np.float64]:
        (left, left_support), (right, right_support) = self._halves
        high, low = self._sizes
        paired = spectrum.reshape(high, low, high, low).transpose(0, 2, 1, 3).reshape(high**2, -1)
        collect = np.eye(low)[right_support]
        parts = [
            (left[:, left_support == u] @ paired[left_support == u] * right) @ collect
            for u in range(high)
        ]
        return np.hstack(parts)

    def _scatter(self, table: NDArray[np.float64]) -> NDArray[np.float64]:
        (left, left_support), (right, right_support) = self._halves
        high, low = self._sizes
        paired = np.empty((high**2, low**2))
        for u in range(high):
            words = left_support == u
            paired[words] = left[:, words].T @ (table[:, u * low + right_support] * right)
        return paired.reshape(high, high, low, low).transpose(0, 2, 1, 3).reshape(high * low, -1)

    @property
    def layers(self) -> Layers:
        return list(enumerate(self.unitaries.transpose(1, 0, 2, 3)))

    def take(self, rows: NDArray[np.int64]) -> Self:
        return replace(self, unitaries=self.unitaries[rows])

    def restrict(self, positions: Sequence[int]) -> Self:
        unitaries = self.unitaries[:, positions]
        return replace(self, block_sizes=(1,) * len(positions), unitaries=unitaries)

    def write(self, writer: Writer) -> Json:
        writer.amplitudes(self.unitaries)
        return {}

    @classmethod
    def read(cls, node: Node, reader: Reader, count: int, **design: Any) -> Self:
        blocks = design["block_sizes"]
        require(set(blocks) == {1}, "rotations of single wires cannot form larger blocks")
        return cls(unitaries=read_unitaries(reader, count, len(blocks), num_wires=1), **design)
