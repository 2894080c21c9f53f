"""Fast transforms between matrices, Pauli spectra and outcome distributions.

Conventions, used throughout the package: wire 0 is the most significant bit of an outcome or a
mask, and the masks ``(x, z)`` name the Hermitian Pauli word ``i**|x & z| X**x Z**z``.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import hadamard

_RADIX_BITS = 6  # a 64 x 64 product runs at BLAS speed, far above a NumPy butterfly
_ROWS_AT_ONCE = 1 << 18  # entries per slab, to keep index arrays in cache


@cache
def _hadamard(num_bits: int, spare_bits: int = 0) -> NDArray[np.float64]:
    return np.kron(hadamard(1 << num_bits), np.eye(1 << spare_bits))


def walsh(values: NDArray[Any]) -> NDArray[Any]:
    """Return the unnormalised Walsh–Hadamard transform along the last axis."""
    num_bits = values.shape[-1].bit_length() - 1
    num_stages = max(1, -(-num_bits // _RADIX_BITS))
    spare = int(np.iscomplexobj(values))  # the real and imaginary parts are one more, idle, bit
    kind, done = np.complex128 if spare else np.float64, 0
    result = np.ascontiguousarray(values, dtype=kind).view(np.float64)
    for stage in range(num_stages):
        bits = (num_bits - done) // (num_stages - stage)
        if stage == 0:
            result = result.reshape(-1, 1 << bits + spare) @ _hadamard(bits, spare)
        else:
            result = _hadamard(bits) @ result.reshape(-1, 1 << bits, 1 << done + spare)
        done += bits
    return result.view(kind).reshape(values.shape)


def slabs(length: int, size: int) -> list[slice]:
    """Cut ``range(length)`` into slices of ``size`` rows, or of one row if ``size`` is 0."""
    step = max(1, size)
    return [slice(start, start + step) for start in range(0, length, step)]


def _signs(x: NDArray[np.int64], z: NDArray[np.int64]) -> NDArray[np.int8]:
    """Signs that turn the transform of Re M + Im M into Tr(M P): +, -, -, + by the Y count."""
    return 1 - ((np.bitwise_count(x & z) + 1) & 2).view(np.int8)


def pauli_spectrum(matrix: NDArray[np.number]) -> NDArray[np.float64]:
    """Return the table ``[x, z] -> Tr(M P(x, z))`` of a Hermitian matrix."""
    dimension = len(matrix)
    index = np.arange(dimension)
    packed = matrix.real + matrix.imag  # symmetric plus antisymmetric part: nothing is lost
    table = np.empty((dimension, dimension))
    for rows in slabs(dimension, _ROWS_AT_ONCE // dimension):
        x = index[rows, None]
        table[rows] = walsh(packed[index, index ^ x]) * _signs(x, index)
    return table


def from_pauli_spectrum(table: NDArray[np.float64]) -> NDArray[np.complex128]:
    """Return the Hermitian matrix whose :func:`pauli_spectrum` is ``table``."""
    dimension = len(table)
    index = np.arange(dimension)
    packed = np.empty((dimension, dimension))
    for rows in slabs(dimension, _ROWS_AT_ONCE // dimension):
        x = index[rows, None]
        packed[index, index ^ x] = walsh(table[rows] * _signs(x, index)) / (2 * dimension)
    matrix = np.empty((dimension, dimension), dtype=np.complex128)
    np.add(packed, packed.T, out=matrix.real)
    np.subtract(packed, packed.T, out=matrix.imag)
    return matrix


def group_elements(
    x: NDArray[np.integer], z: NDArray[np.integer], negative: NDArray[np.bool_], *, num_wires: int
) -> tuple[NDArray[np.uint32], NDArray[np.int8]]:
    """List the groups that rows of commuting signed Pauli words generate, on up to 16 wires.

    The arguments have shape ``(groups, generators)``. Column ``u`` of the result is the product of
    the generators that the bits of ``u`` select, generator 0 being the most significant. It is
    given as an index into a flattened :func:`pauli_spectrum`, and a sign.
    """
    num_groups, num_generators = x.shape
    x32, z32 = x.astype(np.uint32), z.astype(np.uint32)
    words = (x32 << np.uint32(num_wires)) | z32
    powers = np.bitwise_count(x32 & z32) + 2 * negative.astype(np.uint8)
    index = np.zeros((num_groups, 1 << num_generators), dtype=np.uint32)
    power = np.zeros(index.shape, dtype=np.uint8)  # of i, in front of X**x Z**z
    for level in range(num_generators):
        size, column = 1 << level, slice(num_generators - 1 - level, num_generators - level)
        swaps = np.bitwise_count(index[:, :size] & x32[:, column])
        power[:, size : 2 * size] = power[:, :size] + powers[:, column] + 2 * swaps
        index[:, size : 2 * size] = index[:, :size] ^ words[:, column]
    power -= np.bitwise_count((index >> np.uint32(num_wires)) & index)
    return index, 1 - (power & 2).view(np.int8)
