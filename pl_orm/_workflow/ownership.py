"""Keeps one device's saved jobs from passing for another's, where their names are the same."""

import gc
from weakref import WeakSet

from pl_orm._core.errors import AccuracyWarning, warn
from pl_orm._hardware import JobStore
from pl_orm._workflow.stream import Stream

_CALLED: WeakSet[Stream] = WeakSet()


def check_owner(store: JobStore, stream: Stream, device_number: int) -> None:
    """Refuse an entry of another of the QNode's devices, and warn of one of another QNode."""
    if store.state.get("device", device_number) != device_number:
        raise ValueError(
            f"{store.folder} belongs to another of this QNode's devices. Repeat the original calls "
            "and update(device=...) in their order to resume, or give a new checkpoint path."
        )
    _CALLED.add(stream)
    if store.num_jobs and _has_rival(store, stream, device_number):
        gc.collect()  # A QNode that was dropped, and made again to resume, is no rival.
        if _has_rival(store, stream, device_number):
            warn(
                f"This call runs no shots of its own: it repeats {store.folder}, which another "
                "QNode that is still in use ran on another device. Unless you mean to resume "
                "that QNode's calls, give each QNode its own checkpoint path.",
                AccuracyWarning,
            )


def _has_rival(store: JobStore, stream: Stream, device_number: int) -> bool:
    return any(
        other.checkpoint is not None
        and other.checkpoint.path == store.folder.parent
        and other.failed is None
        and other.index > store.index
        and not any(each is stream.devices[device_number] for each in other.devices)
        for other in list(_CALLED)
    )
