"""Keeps deep copies, pickles and forked processes from replaying the original's random numbers."""

import copy
import mmap
import os
from collections.abc import Sequence
from typing import Any, Self
from weakref import WeakSet

import numpy as np

RandomSource = np.random.Generator | np.random.RandomState


class Diverging:
    """Random state, each copy of which goes its own way and leaves the original's unchanged.

    Deep copies and forks are numbered, so a program that makes them again gets the same ones. One
    pickle can be loaded any number of times, so each load takes entropy from the system as well.
    """

    _num_copies = 0

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        _LIVING.add(self := super().__new__(cls))
        return self

    def diverge(self, number: int, salt: Sequence[int]) -> None:
        """Become copy ``number``, from 1, with random numbers that depend on ``salt``."""
        raise NotImplementedError

    def _become_copy(self, *entropy: int) -> None:
        number, self._num_copies = self._num_copies, 0
        self.diverge(number, [number, *entropy])

    def __getstate__(self) -> dict[str, Any]:
        self._num_copies += 1
        return dict(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._become_copy(int(np.random.default_rng().integers(2**62)))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = type(self).__new__(type(self))
        vars(twin).update(copy.deepcopy(self.__getstate__(), memo))
        twin._become_copy()
        return twin


class Unseeded(Diverging):
    """Kept beside a generator that was given no seed, it diverts that generator in each copy."""

    def __init__(self, generator: np.random.Generator) -> None:
        self._generator = generator

    def diverge(self, number: int, salt: Sequence[int]) -> None:
        divert(self._generator, salt)


class Once:
    """A flag that deep copies and forked processes share. A loaded pickle has a new one."""

    def __init__(self) -> None:
        self._memory = mmap.mmap(-1, 1)

    @property
    def is_spent(self) -> bool:
        return bool(self._memory[0])

    def spend(self) -> bool:
        """Whether nobody has before."""
        was_spent, self._memory[0] = self._memory[0], 1
        return not was_spent

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Once, ()


class _Process(Diverging):
    path: tuple[int, ...] = ()

    def diverge(self, number: int, salt: Sequence[int]) -> None:
        self.path += (number,)


def fork_path() -> tuple[int, ...]:
    """Which child of which child this process is. It is empty unless the process was forked."""
    return _PROCESS.path


def divert(stream: RandomSource, salt: Sequence[int]) -> None:
    """Move ``stream`` to an unrelated point, fixed by where it stands and by ``salt``."""
    seed = np.random.SeedSequence([*stream.bytes(16), *salt])
    if isinstance(stream, np.random.RandomState):
        stream.seed(seed.generate_state(4))
    else:
        stream.bit_generator.state = type(stream.bit_generator)(seed).state


def _before_fork() -> None:
    for each in list(_LIVING):
        each._num_copies += 1


def _in_child() -> None:
    for each in list(_LIVING):
        each._become_copy()


_LIVING: WeakSet[Diverging] = WeakSet()
_PROCESS = _Process()
if hasattr(os, "register_at_fork"):  # Windows has no fork.
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
