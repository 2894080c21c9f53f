"""States as the real means of all Pauli words, and their evolution.

A state is a :class:`Tensor` with four letters on each axis. A wire has no axis until something
acts on it, and is in |0⟩ until then. No function here changes a state in place.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from pl_orm._core.walsh import from_pauli_spectrum, pauli_spectrum, slabs
from pl_orm._simulator.actions import CircuitStep, transfer_matrix
from pl_orm._simulator.fusion import fuse
from pl_orm._simulator.tensors import Block, Tensor, multiply

VACUUM = Tensor((), np.ones(1))

_ZERO = np.array([1.0, 1.0, 0.0, 0.0])
_WIDEST_TRANSFER = 4  # wires; the transfer matrix of a wider action is too large to pay
_FUSED_AT_ONCE = 512  # steps; bounds the matrices held for a long circuit
_SLAB = 1 << 16


def evolve(state: Tensor, steps: Sequence[CircuitStep]) -> Tensor:
    """Return the state after ``steps``."""
    for apply, run in groupby(steps, key=_method):
        state = apply(state, list(run))
    return state


def apply_block(state: Tensor, block: Block) -> Tensor:
    """Apply transfer matrices, giving the state an axis for each wire that is new to it."""
    present = tuple([wire for wire in block.wires if wire in state.wires])
    if len(present) < len(block.wires):
        rows = block.array.shape[:-1]
        array = block.array.reshape(-1, *[4] * len(block.wires))
        for axis in reversed(range(len(block.wires))):
            if block.wires[axis] not in present:
                array = array.take(0, axis=1 + axis) + array.take(1, axis=1 + axis)
        block = Block(block.wires, array.reshape(*rows, -1))
    return multiply(block, state, present)


def restrict(state: Tensor, wires: Sequence[int]) -> Tensor:
    """Return the state of exactly ``wires``, in any order, tracing out the others."""
    kept = tuple(wire for wire in state.wires if wire in wires)
    array = state.array[:, *[slice(None) if wire in kept else 0 for wire in state.wires]]
    fresh = tuple(wire for wire in wires if wire not in kept)
    for _ in fresh:
        array = np.multiply.outer(array, _ZERO)
    return Tensor(kept + fresh, array)


def to_spectrum(state: Tensor, wires: Sequence[int]) -> NDArray[np.float64]:
    """Return the table ``[x, z]`` of Pauli means of the state of ``wires``."""
    state = restrict(state, wires)
    flat = state.array.ravel()
    table = np.empty((1 << len(wires),) * 2)
    for rows, index in _layout(state.wires, wires):
        table[rows] = flat.take(index)
    return table


def to_matrix(state: Tensor, wires: Sequence[int]) -> NDArray[np.complex128]:
    """Return the density matrix of ``wires``."""
    return from_pauli_spectrum(to_spectrum(state, wires))


class StateViews:
    """A state, with its latest spectrum kept for the next reader."""

    def __init__(self, state: Tensor) -> None:
        self.state = state
        self._spectra: dict[tuple[int, ...], NDArray[np.float64]] = {}

    def spectrum(self, wires: tuple[int, ...]) -> NDArray[np.float64]:
        """Return :func:`to_spectrum` of the state."""
        if wires not in self._spectra:
            self._spectra.clear()
            self._spectra[wires] = to_spectrum(self.state, wires)
        return self._spectra[wires]


def _from_matrix(matrix: NDArray[np.complex128], wires: tuple[int, ...]) -> Tensor:
    table = pauli_spectrum(matrix)
    flat = np.empty(table.size)
    for rows, index in _layout(wires, wires):
        flat[index] = table[rows]
    return Tensor(wires, flat.reshape(1, *[4] * len(wires)))


def _layout(
    axes: tuple[int, ...], wires: Sequence[int]
) -> Iterator[tuple[slice, NDArray[np.intp]]]:
    """Yield rows of the table on ``wires`` and their places in a flat state with these axes."""
    offsets = np.zeros(1, dtype=np.intp)
    for wire in reversed(wires):
        offsets = np.concatenate([offsets, offsets + 4 ** (len(axes) - 1 - axes.index(wire))])
    for rows in slabs(len(offsets), _SLAB // len(offsets)):
        yield rows, 2 * offsets[rows, None] + offsets


def _method(step: CircuitStep) -> Callable[[Tensor, list[CircuitStep]], Tensor]:
    if step.action.prepares:
        return _prepare
    return _apply_transfers if len(step.wires) <= _WIDEST_TRANSFER else _apply_kraus


def _span(state: Tensor, steps: Iterable[CircuitStep]) -> tuple[int, ...]:
    return tuple(dict.fromkeys([*state.wires, *[wire for step in steps for wire in step.wires]]))


def _apply_transfers(state: Tensor, steps: list[CircuitStep]) -> Tensor:
    num_wires = len(_span(state, steps))
    for start in range(0, len(steps), _FUSED_AT_ONCE):
        blocks = [
            Block.square(wires, transfer_matrix(action), size=4)
            for action, wires in steps[start : start + _FUSED_AT_ONCE]
        ]
        for block in fuse(blocks, num_wires=num_wires) if num_wires > 5 else blocks:
            state = apply_block(state, block)
    return state


def _apply_kraus(state: Tensor, steps: list[CircuitStep]) -> Tensor:
    """Apply wide actions to the density matrix itself, where wire ``~w`` is the column of ``w``."""
    wires = _span(state, steps)
    axes = wires + tuple(~wire for wire in wires)
    density = Tensor(axes, to_matrix(state, wires).reshape(1, *[2] * len(axes)))
    for action, rows in steps:
        terms = (_conjugate(density, matrix, rows) for matrix in action.matrices)
        total = next(terms)
        for term in terms:
            np.add(total.array, term.ordered(total.wires), out=total.array)
        density = total
    return _from_matrix(density.ordered(axes).reshape(1 << len(wires), -1), wires)


def _conjugate(density: Tensor, matrix: NDArray[np.complex128], rows: tuple[int, ...]) -> Tensor:
    half = multiply(Block.square(rows, matrix[None], size=2), density)
    columns = tuple(~wire for wire in rows)
    return multiply(Block.square(columns, matrix.conj()[None], size=2), half)


def _prepare(state: Tensor, steps: list[CircuitStep]) -> Tensor:
    for action, wires in steps:
        (matrix,) = action.matrices
        fresh = _from_matrix(matrix * matrix.conj().T if matrix.shape[1] == 1 else matrix, wires)
        rest = restrict(state, [wire for wire in state.wires if wire not in wires])
        state = Tensor(rest.wires + wires, np.multiply.outer(rest.array, fresh.array[0]))
    return state
