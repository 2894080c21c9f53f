"""Stacks of tensors with one axis a wire, and the product that applies a matrix to some axes."""

from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_TILE = 1 << 15  # entries that are reordered and multiplied while they sit in the cache


class Tensor(NamedTuple):
    """Axis 0 of ``array`` runs over a stack; the others belong to ``wires``, in that order."""

    wires: tuple[int, ...]
    array: NDArray[Any]

    @property
    def nbytes(self) -> int:
        """The memory that the array takes."""
        return self.array.nbytes

    def ordered(self, wires: Sequence[int]) -> NDArray[Any]:
        """Return a view of the array with its axes in the order of ``wires``."""
        return self.array.transpose(0, *[1 + self.wires.index(wire) for wire in wires])


class Block(NamedTuple):
    """A stack of matrices on ``wires``, indexed ``[stack, *one row axis a wire, column]``."""

    wires: tuple[int, ...]
    array: NDArray[Any]

    @classmethod
    def square(cls, wires: tuple[int, ...], matrices: NDArray[Any], *, size: int) -> "Block":
        """Wrap square matrices on wires that have ``size`` entries each."""
        return cls(wires, matrices.reshape(len(matrices), *[size] * len(wires), -1))


def multiply(block: Block, tensor: Tensor, inputs: tuple[int, ...] | None = None) -> Tensor:
    """Contract the block's columns with the axes ``inputs``, which default to its own wires.

    The result keeps whatever order of axes the product leaves, which saves a second reordering.
    """
    inputs = block.wires if inputs is None else inputs
    rows, num_columns = block.array.shape[1:-1], block.array.shape[-1]
    matrices = block.array.reshape(len(block.array), -1, num_columns)
    others = tuple([wire for wire in tensor.wires if wire not in inputs])
    view = tensor.ordered(inputs + others)
    shape = view.shape[1 + len(inputs) :]
    num_outer = 0
    while prod(shape[num_outer:]) * num_columns > max(_TILE, 256 * num_columns):
        num_outer += 1
    if num_outer == 0:
        result = matrices @ view.reshape(len(view), num_columns, -1)
        return Tensor(block.wires + others, result.reshape(-1, *rows, *shape))

    outer, inner = shape[:num_outer], shape[num_outer:]
    view = tensor.ordered(others[:num_outer] + inputs + others[num_outer:])
    tiled = (max(len(view), len(matrices)), *outer, prod(rows), prod(inner))
    result = np.empty(tiled, dtype=np.result_type(matrices, view))
    for index in np.ndindex(outer):
        tile = (slice(None), *index)
        np.matmul(matrices, view[tile].reshape(len(view), num_columns, -1), out=result[tile])
    wires = others[:num_outer] + block.wires + others[num_outer:]
    return Tensor(wires, result.reshape(-1, *outer, *rows, *inner))


def compose(blocks: Sequence[Block], wires: tuple[int, ...], *, size: int) -> Block:
    """Return the one block on ``wires`` that acts as ``blocks`` do in turn."""
    if blocks[0].wires == wires:
        first, *blocks = blocks
    else:
        first = Block.square(wires, np.eye(size ** len(wires))[None], size=size)
    axes = (*wires, -1)  # no wire has a negative number
    product = Tensor(axes, first.array)
    for block in blocks:
        product = multiply(block, product)
    return Block(wires, np.ascontiguousarray(product.ordered(axes)))
