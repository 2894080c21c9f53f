"""The table of protocols, and their stored form."""

from typing import Any, cast

from pl_orm._core.fields import Json, Node, Reader, Writer
from pl_orm._ensembles.ensemble import read_ensemble, write_ensemble
from pl_orm._protocols.base import Protocol
from pl_orm._protocols.brm import BRM
from pl_orm._protocols.orm.protocol import ORM
from pl_orm._protocols.shadow.protocol import Shadow

PROTOCOLS: dict[str, type[Protocol]] = {"shadow": Shadow, "orm": ORM, "brm": BRM}
"""By their stored names. ``"auto"`` tries them all, and takes the first of equals."""


def checked_protocol(protocol: Any, refusal: type[Exception]) -> Protocol | None:
    """A protocol of the table, or ``None`` for ``"auto"``."""
    if isinstance(protocol, tuple(PROTOCOLS.values())):
        return cast(Protocol, protocol)
    if isinstance(protocol, str) and protocol == "auto":
        return None
    listed = ", ".join(f"pl_orm.{kind.__name__}()" for kind in PROTOCOLS.values())
    raise refusal(f"Unknown protocol {protocol!r}. The protocol must be 'auto' or one of {listed}.")


def write_protocol(protocol: Protocol, writer: Writer) -> Json:
    name = next(n for base in type(protocol).__mro__ for n, k in PROTOCOLS.items() if k is base)
    counts = {key: getattr(protocol, key) for key in ("num_unitaries", "num_repetitions")}
    return {"name": name} | write_ensemble(protocol.ensemble) | counts | protocol._write(writer)


def read_protocol(node: Node, reader: Reader, num_wires: int) -> Protocol:
    options: dict[str, Any] = {
        "ensemble": read_ensemble(node),
        "num_unitaries": node.optional_whole("num_unitaries"),
        "num_repetitions": node.whole("num_repetitions"),
    }
    return PROTOCOLS[node.text("name", PROTOCOLS)]._read(node, reader, num_wires, **options)
