"""The suffixes and the rates of local gate noise in a file."""

from collections.abc import Sequence

import numpy as np

from pl_orm._core.fields import Json, Node, Reader, Writer, require
from pl_orm._data.local_noise import LocalNoise, Wiring
from pl_orm._data.suffixes import CNOT, CZ, KINDS, Suffixes
from pl_orm._protocols.base import Design

ARRAYS = ("suffix_lengths", "suffix_steps")
_MOST_WIRES, _MOST_GATES, _MOST_RATE = 100_000, 2**31, 1e6


def write_wiring(wiring: Wiring | None, writer: Writer) -> Json | None:
    if wiring is None:
        return None
    batches = [each for design in wiring.suffixes for each in design]
    for each in batches:
        writer.wholes("suffix_lengths", each.lengths)
        writer.wholes("suffix_steps", each.steps)
    return {
        "error": wiring.error,
        "balanced": wiring.is_balanced,
        "batches": [{"measured": each.measured} for each in batches],
    }


def read_wiring(reader: Reader, designs: Sequence[Design]) -> Wiring | None:
    if not reader.header.holds("wiring"):
        return None
    node = reader.header.node("wiring")
    batches = node.nodes("batches")
    require(len(batches) == sum(len(d.batches) for d in designs), "a batch has no suffixes")
    each = iter(batches)
    suffixes = tuple(
        tuple(_read_suffixes(next(each), reader, len(b.settings), len(d.wires)) for b in d.batches)
        for d in designs
    )
    return Wiring(suffixes, node.number("error", 0, _MOST_RATE), node.flag("balanced"))


def _read_suffixes(node: Node, reader: Reader, count: int, num_wires: int) -> Suffixes:
    measured = node.wholes("measured", 0, _MOST_WIRES)
    require(len(set(measured)) == len(measured) == num_wires, "a suffix measures the wrong wires")
    lengths = reader.wholes("suffix_lengths", count, 0, _MOST_GATES)
    steps = reader.wholes("suffix_steps", 4 * int(lengths.sum()), 0, _MOST_GATES).reshape(-1, 4)
    kinds, wires = steps[:, 0], steps[:, 1:3]
    is_pair = np.isin(kinds, (CZ, CNOT, len(KINDS) - 1))
    is_known = (kinds < len(KINDS)).all() and (wires <= _MOST_WIRES).all()
    require(is_known and (is_pair == (wires[:, 0] != wires[:, 1])).all(), "a suffix gate is wrong")
    return Suffixes(measured, lengths, steps)


def write_rates(noise: LocalNoise) -> Json:
    return {"rates": noise.rates.tolist(), "deviations": noise.deviations.ravel().tolist()}


def read_rates(node: Node, wiring: Wiring | None) -> LocalNoise:
    require(wiring is not None, "the rates of the gates have no wiring")
    assert wiring is not None
    rates, deviations = (
        np.array(node.numbers(key, -_MOST_RATE, _MOST_RATE)) for key in ("rates", "deviations")
    )
    fits = len(rates) == wiring.size and len(deviations) and not len(deviations) % wiring.size
    require(fits, "the rates of the gates do not fit their wiring")
    return LocalNoise(wiring, rates, deviations.reshape(-1, wiring.size))
