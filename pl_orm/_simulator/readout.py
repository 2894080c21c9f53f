"""Outcome distributions of a group of suffixes, from the state that they share."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from pl_orm._core.walsh import slabs
from pl_orm._simulator import limits
from pl_orm._simulator.actions import CircuitStep, transfer_matrices
from pl_orm._simulator.clifford import trace_back
from pl_orm._simulator.evolution import StateViews, apply_block, restrict, to_matrix
from pl_orm._simulator.fusion import fuse
from pl_orm._simulator.schedule import Method, Suffix, SuffixGroup
from pl_orm._simulator.tensors import Block, Tensor, compose

_ENTRIES_AT_ONCE = 1 << 18
_MEASURE = np.array([[[0.5, 0.5, 0, 0], [0.5, -0.5, 0, 0]]])  # Pauli means to probabilities
_DISCARD = np.array([[[1.0, 0, 0, 0]]])

_Prepared = TypeVar("_Prepared")
_Rows = Iterator[NDArray[np.float64]]


def _num_bytes(prepared: Any) -> int:
    if isinstance(prepared, tuple | list):
        return sum(map(_num_bytes, prepared))
    return getattr(prepared, "nbytes", 0)


def row_slabs(group: SuffixGroup) -> list[slice]:
    """The rows of a Clifford or transfer group that are read together, and so sampled together."""
    is_clifford = group.method is Method.CLIFFORD
    bits = len(group.suffixes[0].measured) if is_clifford else 2 * len(group.wires)
    return slabs(len(group.suffixes), _ENTRIES_AT_ONCE >> bits)


class SuffixReader:
    """Reads groups of suffixes, keeping what it works out about them for the next state."""

    def __init__(self, steps: Mapping[int, CircuitStep], *, num_states: int) -> None:
        self._steps = steps
        self._prepared: dict[Hashable, Any] = {}
        self._room = limits.SUFFIX_CACHE_BYTES if num_states > 1 else 0

    def read(self, group: SuffixGroup, views: StateViews) -> _Rows:
        """Yield the group's distributions in order, some rows at a time."""
        if group.method is Method.CLIFFORD:
            return self._read_clifford(group, views)
        if group.method is Method.TRANSFER:
            return self._read_transfer(group, views.state)
        return self._read_dense(group, views.state)

    def _prepare(
        self,
        build: Callable[[Sequence[Suffix], Mapping[int, CircuitStep], tuple[int, ...]], _Prepared],
        suffixes: tuple[Suffix, ...],
        wires: tuple[int, ...],
    ) -> _Prepared:
        # States take the suffixes in a cycle, so keeping the first that fit beats any eviction.
        key = (build, suffixes, wires)
        if (prepared := self._prepared.get(key)) is None:
            prepared = build(suffixes, self._steps, wires)
            if (size := _num_bytes(prepared)) <= self._room:
                self._prepared[key] = prepared
                self._room -= size
        return prepared

    def _read_clifford(self, group: SuffixGroup, views: StateViews) -> _Rows:
        spectrum = views.spectrum(group.wires)
        for rows in row_slabs(group):
            gather = self._prepare(trace_back, group.suffixes[rows], group.wires)
            yield gather.distributions(spectrum)

    def _read_transfer(self, group: SuffixGroup, state: Tensor) -> _Rows:
        shared, blocks = self._prepare(_transfer_program, group.suffixes, group.wires)
        for block in shared:
            state = apply_block(state, block)
        measured = group.suffixes[0].measured
        order = (*measured, *[wire for wire in group.wires if wire not in measured])
        for rows in row_slabs(group):
            stack = state
            for wires, array in blocks:
                stack = apply_block(stack, Block(wires, array[rows] if len(array) > 1 else array))
            distributions = stack.ordered(order).reshape(-1, 1 << len(measured))
            yield np.broadcast_to(distributions, (len(group.suffixes[rows]), 1 << len(measured)))

    def _read_dense(self, group: SuffixGroup, state: Tensor) -> _Rows:
        """Take diag(UρU†), block by block in the measured wires that no gate touches."""
        code, measured = group.suffixes[0]
        widest_first = sorted((self._steps[number].wires for number in code), key=len, reverse=True)
        support = tuple(dict.fromkeys(wire for wires in widest_first for wire in wires))
        idle = tuple(wire for wire in measured if wire not in support)
        densities = _diagonal_blocks(state, idle, support)
        order = (*measured, *[wire for wire in support if wire not in measured])
        for rows in slabs(len(group.suffixes), _ENTRIES_AT_ONCE // densities.size):
            unitaries = self._prepare(_unitaries, group.suffixes[rows], support)
            flat = unitaries.reshape(-1, unitaries.shape[-1])
            diagonals = np.vecdot(flat.view(float), (flat @ densities).view(float))
            by_suffix = diagonals.reshape(len(densities), len(unitaries), -1).swapaxes(0, 1)
            joint = Tensor(idle + support, by_suffix.reshape(-1, *[2] * len(order)))
            yield joint.ordered(order).reshape(len(unitaries), 1 << len(measured), -1).sum(axis=2)


def _transfer_program(
    suffixes: Sequence[Suffix], steps: Mapping[int, CircuitStep], wires: tuple[int, ...]
) -> tuple[list[Block], list[Block]]:
    """Return blocks for the wires that the suffixes leave alone, and stacks for the others.

    The last block on each wire measures or discards it, so the state shrinks along the way.
    """
    blocks = []
    for numbers in zip(*[suffix.code for suffix in suffixes], strict=True):
        matrices = transfer_matrices([steps[number].action for number in numbers])
        blocks.append(Block.square(steps[numbers[0]].wires, matrices, size=4))
    touched = {wire for block in blocks for wire in block.wires}
    shared: list[Block] = []
    for wire in wires:
        ending = Block((wire,), _MEASURE if wire in suffixes[0].measured else _DISCARD)
        (blocks if wire in touched else shared).append(ending)
    return shared, fuse(blocks, num_wires=len(touched))


def _unitaries(
    suffixes: Sequence[Suffix], steps: Mapping[int, CircuitStep], wires: tuple[int, ...]
) -> NDArray[np.complex128]:
    """Return the matrix of each suffix on ``wires``."""
    products = []
    for suffix in suffixes:
        gates = [steps[number] for number in suffix.code]
        blocks = [Block.square(gate.wires, gate.action.matrices, size=2) for gate in gates]
        products.append(compose(blocks, wires, size=2).array.reshape(1 << len(wires), -1))
    return np.array(products)


def _diagonal_blocks(
    state: Tensor, idle: tuple[int, ...], support: tuple[int, ...]
) -> NDArray[np.complex128]:
    """Return the unnormalised state of ``support`` for each outcome of the ``idle`` wires."""
    state = restrict(state, idle + support)
    for wire in idle:
        state = apply_block(state, Block((wire,), _MEASURE))
    branches = state.ordered(idle + support).reshape(-1, 1, *[4] * len(support))
    return np.array([to_matrix(Tensor(support, branch), support) for branch in branches])
