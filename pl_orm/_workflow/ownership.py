"""Whose saved jobs are whose: none passes for another's, and none is paid for again unannounced."""

import gc
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from pl_orm._core.errors import AccuracyWarning, warn
from pl_orm._hardware import Checkpoint, JobStore
from pl_orm._workflow.stream import Stream

_OPENED: WeakKeyDictionary[Stream, set[Path]] = WeakKeyDictionary()


def first_release_entries(stream: Stream, index: int) -> Checkpoint | None:
    """The top level, if a branch lacks this entry and the first release saved one there."""
    own, top = stream.checkpoint, stream.first_release
    if own is None or top is None or own.state(index) is not None:
        return None
    state = top.state(index)
    return top if state is not None and "rules" not in state else None


def fits(checkpoint: Checkpoint, index: int, fingerprint: str, machine: str) -> bool:
    """Whether the entry is of this evaluation, and has no job of another machine."""
    is_same = checkpoint.peek(index, fingerprint) is not None
    return is_same and checkpoint.machine(index) in (machine, None)


def take_over(stream: Stream, fingerprint: str, machine: str, device_number: int) -> None:
    """Let a new branch carry on the folder of a relative whose same call has just failed."""
    if (own := stream.checkpoint) is None:
        return
    for offer, rest in own.offers(machine):
        if (
            (rest.state(0) or {}).get("device") == device_number
            and fits(rest, 0, fingerprint, machine)
            and (stream.is_preview or offer.take())
        ):
            stream.checkpoint, stream.home, stream.first_release = rest, own, None
            return


def check_repayment(checkpoint: Checkpoint, index: int, fingerprint: str, machine: str) -> None:
    """Warn if a new branch or device is about to pay for an evaluation that is saved nearby."""
    relatives = [] if index or checkpoint.warning.is_spent else checkpoint.relatives()
    # Of a sibling, only the first entry is read, as a program may fork workers at every step.
    places = [(each, i) for each in [checkpoint, *relatives[:1]] for i in each.indices()]
    for place, i in places + [(sibling, 0) for sibling in relatives[1:]]:
        if place.peek(i, fingerprint) is None or place.machine(i) != machine:
            continue
        if place is checkpoint or checkpoint.warning.spend():
            warn(
                f"This call pays for shots of its own, though {place.path} holds saved jobs of the "
                "same evaluation, from another device, QNode, copy or worker. To resume those "
                "instead, stop, call randomize on the plain QNode with "
                f"checkpoint={str(place.path)!r}, and repeat the original calls. If you want "
                "independent shots, ignore this.",
                UserWarning,
            )
        return


def check_owner(store: JobStore, stream: Stream, device: Any) -> None:
    """Refuse an entry of another of the QNode's devices, and warn of one of another QNode."""
    device_number = stream.device_number(device)
    if store.state.get("device", device_number) != device_number:
        raise ValueError(
            f"{store.folder} belongs to another of this QNode's devices. Repeat the original calls "
            "and update(device=...) in their order to resume, or give a new checkpoint path."
        )
    _OPENED.setdefault(stream, set()).add(store.folder)
    if store.num_jobs and _has_rival(store, device):
        gc.collect()  # A QNode that was dropped, and made again to resume, is no rival.
        if _has_rival(store, device):
            warn(
                f"This call runs no shots of its own: it repeats {store.folder}, which another "
                "QNode that is still in use ran on another device. Unless you mean to resume "
                "that QNode's calls, give each QNode its own checkpoint path.",
                AccuracyWarning,
            )


def _has_rival(store: JobStore, device: Any) -> bool:
    return any(
        store.folder in folders and other.failed is None and not other.has_device(device)
        for other, folders in list(_OPENED.items())
    )
