"""The stream of evaluations: all that a randomized QNode keeps from call to call."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pl_orm._core.observables import Key
from pl_orm._hardware import Checkpoint
from pl_orm._workflow.options import Options


@dataclass(eq=False)
class Stream:
    """Evaluation i draws its settings from ``entropy`` and i.

    Attributes:
        index: The number of the next evaluation.
        retry_index: Where the next call starts instead, after one that failed with a checkpoint.
        known: The distilled value of each term in the latest evaluation.
    """

    entropy: list[int]
    checkpoint: Checkpoint | None = None
    index: int = 0
    retry_index: int | None = None
    known: dict[Key, float] = field(default_factory=dict)

    def begin_call(self) -> int:
        """Go back to a call that failed, and return the number of this call's first evaluation."""
        if self.retry_index is not None:
            self.index, self.retry_index = self.retry_index, None
        return self.index

    def take_index(self) -> int:
        self.index += 1
        return self.index - 1


@dataclass(frozen=True, eq=False, repr=False)
class Randomization:
    """What a QNode's pipeline holds. Copies of the QNode share it, and so share the stream."""

    options: Options
    stream: Stream
    device: Any = None

    @classmethod
    def start(cls, options: Options, device: Any = None) -> "Randomization":
        """With a new stream, from the seed."""
        checkpoint = None if options.checkpoint is None else Checkpoint(options.checkpoint)
        return cls(options, Stream(entropy_of(options.seed), checkpoint), device)

    def preview(self) -> "Randomization":
        """A fork that draws what the next call will draw, and leaves no trace."""
        return replace(self, stream=replace(self.stream, checkpoint=None))

    def __repr__(self) -> str:
        return f"protocol={self.options.protocol!r}"


def entropy_of(seed: Any) -> list[int]:
    try:
        return np.random.default_rng(seed).integers(2**62, size=2).tolist()
    except (TypeError, ValueError):
        raise ValueError(
            f"seed must be None, a whole number from 0 up, or a NumPy Generator, not {seed!r}."
        ) from None
