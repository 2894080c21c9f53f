"""The stream of evaluations: all that a randomized QNode keeps from call to call."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pl_orm._core.copies import Diverging, fork_path
from pl_orm._core.observables import Key
from pl_orm._hardware import Backend, Checkpoint
from pl_orm._hardware.checkpoint import Offer
from pl_orm._workflow.options import Options

# They keep the entropy of a decorator's QNodes, of its tapes and of copies apart.
_QNODE, _TAPES, _COPY = 1, 2, 3


class Call(NamedTuple):
    """How the stream stood when a call began, which is all that a repeat of it needs."""

    first_index: int
    known: dict[Key, float]
    device_number: int


class Interruption(NamedTuple):
    """The latest call, which a device's error left unfinished."""

    call: Call
    machine: str
    offer: Offer | None


@dataclass(eq=False)
class Stream(Diverging):
    """Evaluation i draws its settings from ``entropy`` and i.

    Attributes:
        checkpoint: Where its evaluations are saved.
        home: The folder that it was given, if it has taken over another's.
        first_release: For a branch, where the first release would have saved its evaluations.
        index: The number of the next evaluation.
        failed: The call that the next one repeats, after a failure with a checkpoint.
        latest: The call that began last.
        interruption: What another device or branch needs to finish that call.
        known: The distilled value of each term in the latest evaluation. It is replaced, never
            changed, since a `Call` keeps it.
        devices: With a checkpoint, the devices that the QNode has had, in order. One that was
            reopened after an error is grouped with the one that it replaces.
        started: The numbers of the devices that have opened an evaluation.
        num_qnodes: For a decorator's stream, how many QNodes it has been applied to.
        has_copied_device: Whether the device's generators may still stand where another's do.
        is_preview: Whether the checkpoint is only read.
    """

    entropy: list[int]
    checkpoint: Checkpoint | None = None
    home: Checkpoint | None = None
    first_release: Checkpoint | None = None
    index: int = 0
    failed: Call | None = None
    latest: Call | None = None
    interruption: Interruption | None = None
    known: dict[Key, float] = field(default_factory=dict)
    devices: tuple[tuple[Any, ...], ...] = ()
    started: frozenset[int] = frozenset()
    num_qnodes: int = 0
    has_copied_device: bool = False
    is_preview: bool = False

    def begin_call(self, device: Any) -> Call:
        """Go back to a call that failed on this device, if the last one did."""
        self.end_interruption()
        failed, self.failed, number = self.failed, None, self.device_number(device)
        if failed is not None and failed.device_number == number:
            self.index, self.known = failed.first_index, failed.known
        self.latest = Call(self.index, self.known, number)
        return self.latest

    def interrupt(self, call: Call, machine: str, *, is_portable: bool) -> None:
        """Note a device's error. A portable call has the same design in any branch."""
        self.failed = call
        if self.checkpoint is not None and call is self.latest and self.interruption is None:
            offer = self.checkpoint.offer(call.first_index, machine) if is_portable else None
            self.interruption = Interruption(call, machine, offer)

    def end_interruption(self) -> None:
        """Keep the folder, or move to a new one if another branch has taken it over."""
        interruption, self.interruption = self.interruption, None
        if interruption is None or interruption.offer is None:
            return
        if not self.is_preview:
            interruption.offer.withdraw()
        if interruption.offer.is_taken:
            self._num_copies += 1
            self.diverge(self._num_copies, [self._num_copies])
            self.first_release = None

    def take_index(self) -> int:
        self.index += 1
        return self.index - 1

    def device_number(self, device: Any) -> int:
        """What tells the QNode's devices apart in its checkpoint, even those of one name."""
        if self.checkpoint is None or device is None:
            return 0
        if not self.has_device(device):
            self.devices += ((device,),)
        return [any(each is device for each in group) for group in self.devices].index(True)

    def has_device(self, device: Any) -> bool:
        return any(each is device for group in self.devices for each in group)

    def add_device(self, device: Any) -> None:
        """The same machine, if it is new since an error, counts as the device that failed."""
        last = self.interruption
        if last and not self.has_device(device) and Backend(device).machine == last.machine:
            groups = list(self.devices)
            groups[last.call.device_number] += (device,)
            self.devices = tuple(groups)
        self.device_number(device)

    def diverge(self, number: int, salt: Sequence[int]) -> None:
        self.entropy = entropy_of([*self.entropy, _COPY, *salt])
        if (home := self.home or self.checkpoint) is not None:
            next_index = self.failed.first_index if self.failed else self.index
            self.first_release = (self.first_release or home).shifted(next_index)
            self.checkpoint, self.home = home.branch(f"copy-{number:06d}"), None
        self.latest, self.interruption, self.started = None, None, frozenset()
        self.index, self.failed, self.has_copied_device = 0, None, True
        self.num_qnodes += 1  # The seed's own settings stay with the original.


@dataclass(frozen=True, eq=False, repr=False)
class Randomization:
    """What a QNode's pipeline holds. Shallow copies of the QNode share it, and so the stream."""

    options: Options
    stream: Stream
    device: Any = None

    @classmethod
    def start(cls, options: Options) -> "Randomization":
        """With a new stream, from the seed."""
        checkpoint = None if options.checkpoint is None else Checkpoint(options.checkpoint)
        # A forked worker may have its parent's device, and without a seed has nothing to reproduce.
        is_inherited = options.seed is None and bool(fork_path())
        stream = Stream(entropy_of(options.seed), checkpoint, has_copied_device=is_inherited)
        return cls(options, stream)

    def for_qnode(self, device: Any) -> "Randomization":
        """With a stream for one more QNode of this decorator. Its first use has the seed's own."""
        shared, number = self.stream, self.stream.num_qnodes
        shared.num_qnodes += 1
        if number or shared.index:
            stream = Stream(
                entropy_of([*shared.entropy, _QNODE, number]),
                shared.checkpoint and shared.checkpoint.branch(f"qnode-{number:06d}"),
                first_release=shared.first_release or shared.checkpoint,
                has_copied_device=shared.has_copied_device,
            )
        else:
            stream = self.start(self.options).stream
            stream.checkpoint = shared.checkpoint
            shared.entropy = entropy_of([*shared.entropy, _TAPES, 0])
        return replace(self, stream=stream).on(device)

    def on(self, device: Any) -> "Randomization":
        """The same stream, carried on by another device."""
        self.stream.add_device(device)
        return replace(self, device=device)

    def preview(self) -> "Randomization":
        """A fork that draws what the next call will draw, and leaves no trace."""
        return replace(self, stream=replace(self.stream, is_preview=True))

    def __repr__(self) -> str:
        return f"protocol={self.options.protocol!r}"


def entropy_of(seed: Any) -> list[int]:
    try:
        return np.random.default_rng(seed).integers(2**62, size=2).tolist()
    except (TypeError, ValueError):
        raise ValueError(
            f"seed must be None, a whole number from 0 up, or a NumPy Generator, not {seed!r}."
        ) from None
