"""Visiting the states after many codes, with each shared step taken once."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import Protocol, TypeVar

from pl_orm._simulator.encoding import Code
from pl_orm._simulator.schedule import common_length


class _Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


_State = TypeVar("_State", bound=_Sized)


def walk(
    state: _State,
    codes: Sequence[Code],
    advance: Callable[[_State, Code], _State],
    *,
    room: int,
    depth: int = 0,
) -> Iterator[tuple[Code, _State]]:
    """Yield sorted, distinct codes with their states, given that after ``depth`` steps of all.

    The largest branch goes last and takes over the state, so the shifts of a gradient keep one
    checkpoint between them. Once checkpoints fill ``room``, further shared steps are repeated.
    """
    while codes:
        fork = common_length(codes[0], codes[-1])
        state, depth = advance(state, codes[0][depth:fork]), fork
        if len(codes[0]) == depth:
            yield codes[0], state
            codes = codes[1:]
        if codes:
            *smaller, codes = sorted(_branches(codes, depth), key=len)
            left = room - state.nbytes
            if left <= 0:
                smaller = [[code] for branch in smaller for code in branch]
            for branch in smaller:
                yield from walk(state, branch, advance, room=left, depth=depth)


def _branches(codes: Sequence[Code], depth: int) -> list[list[Code]]:
    return [list(branch) for _, branch in groupby(codes, key=lambda code: code[depth])]
