"""Protocols and readout calibrations in a file."""

from typing import Any, NoReturn

import numpy as np

from pl_orm._calibration import Readout
from pl_orm._ensembles import Ensemble
from pl_orm._protocols.options import BRM, ORM, Protocol, Shadow
from pl_orm._records.fields import Json, Node, Reader, Writer, require, stored_labels

_PROTOCOLS: dict[str, type[Protocol]] = {"orm": ORM, "brm": BRM, "shadow": Shadow}
_ENSEMBLE_COUNTS = ("block_size", "depth", "design_order")
_ORM_CHOICES = ("allocation", "decomposition", "blocks")


def write_protocol(protocol: Protocol, writer: Writer) -> Json:
    ensemble: Any = protocol.ensemble
    options = None
    if isinstance(ensemble, Ensemble):
        options = {name: getattr(ensemble, name) for name in _ENSEMBLE_COUNTS}
        options["haar"] = None if ensemble.haar is None else bool(ensemble.haar)
        ensemble = ensemble.name
    fields: Json = {
        "name": next(name for name, kind in _PROTOCOLS.items() if isinstance(protocol, kind)),
        "ensemble": ensemble,
        "ensemble_options": options,
        "num_unitaries": protocol.num_unitaries,
        "num_repetitions": protocol.num_repetitions,
    }
    if isinstance(protocol, ORM):
        fields |= {name: getattr(protocol, name) for name in _ORM_CHOICES}
        fields["precision"] = protocol.precision and float(protocol.precision)
        fields["rebalance"] = protocol.rebalance
        fields["has_reference"] = protocol.reference is not None
        if protocol.reference is not None:
            writer.amplitudes(protocol.reference)
    return fields


def read_protocol(node: Node, reader: Reader, *, num_wires: int) -> Protocol:
    kind = _PROTOCOLS[node.text("name", _PROTOCOLS)]
    options: dict[str, Any] = {
        "ensemble": _read_ensemble(node),
        "num_unitaries": node.optional_whole("num_unitaries"),
        "num_repetitions": node.whole("num_repetitions"),
    }
    if kind is not ORM:
        return kind(**options)
    options |= {name: node.text(name) for name in _ORM_CHOICES}
    options["precision"] = node.number("precision", 0, 1) if node.has("precision") else None
    reference = reader.amplitudes(1 << num_wires) if node.flag("has_reference") else None
    protocol = ORM(**options, rebalance=node.flag("rebalance"), reference=reference)
    if reference is not None:  # Normalising it again would change its last digits.
        object.__setattr__(protocol, "reference", tuple(reference.tolist()))
    return protocol


def _read_ensemble(protocol: Node) -> str | Ensemble | None:
    if not protocol.has("ensemble_options"):
        return protocol.text("ensemble") if protocol.has("ensemble") else None
    name, node = protocol.text("ensemble"), protocol.node("ensemble_options")
    options: dict[str, Any] = {key: node.optional_whole(key) for key in _ENSEMBLE_COUNTS}
    haar = node.flag("haar") if node.has("haar") else None
    return Ensemble(name, **options, haar=haar, sampler=_not_stored if name == "custom" else None)


def _not_stored(num_wires: int, rng: np.random.Generator) -> NoReturn:
    raise ValueError(
        "A file holds the unitaries that a custom ensemble drew, but not its sampler. To draw new "
        "ones, make the ensemble again with pl_orm.Ensemble('custom', sampler=...)."
    )


def write_readout(readout: Readout | None) -> Json | None:
    if readout is None:
        return None
    return {
        "wires": stored_labels(readout.wires),
        "matrices": readout.matrices.ravel().tolist(),
        "num_shots": readout.num_shots,
    }


def read_readout(header: Node) -> Readout | None:
    if not header.has("readout"):
        return None
    node = header.node("readout")
    wires, entries = node.labels("wires"), node.numbers("matrices", 0, 1)
    require(wires and len(entries) == 4 * len(wires), "the readout needs four numbers a wire")
    matrices = np.reshape(entries, (-1, 2, 2))
    readout = Readout(matrices, wires=list(wires), num_shots=node.optional_whole("num_shots"))
    if np.abs(readout.matrices - matrices).max() < 1e-15:  # Keep the last digits too.
        matrices.flags.writeable = False
        readout.matrices = matrices
    return readout
