"""Measurement settings in a file."""

from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pl_orm._counts import MAX_WIRES
from pl_orm._ensembles import LocalSettings, Settings, StabilizerSettings, UnitarySettings
from pl_orm._records.fields import Json, Node, Reader, Writer, require

MAX_GATE_WIRES = 12
_TOLERANCE = 2e-5


def unitarity_defect(matrices: NDArray[np.complex128]) -> NDArray[np.float64]:
    """The largest entry of |U U† − I|, for each matrix of a stack."""
    if matrices.shape[-1] == 2:  # Ten times as fast as a stack of tiny products.
        a, b, c, d = (matrices[..., row, column] for row in range(2) for column in range(2))
        norms = abs(a) ** 2 + abs(b) ** 2 - 1, abs(c) ** 2 + abs(d) ** 2 - 1
        return np.max([*np.abs(norms), abs(a * c.conj() + b * d.conj())], axis=0)
    products = matrices @ matrices.conj().swapaxes(-1, -2)
    return np.abs(products - np.eye(matrices.shape[-1])).max(axis=(-1, -2))


def read_unitaries(reader: Reader, *stack: int, num_wires: int) -> NDArray[np.complex128]:
    require(num_wires <= MAX_GATE_WIRES, f"a matrix acts on more than {MAX_GATE_WIRES} wires")
    matrices = reader.amplitudes(*stack, 1 << num_wires, 1 << num_wires)
    require((unitarity_defect(matrices) < _TOLERANCE).all(), "a matrix is not unitary")
    return matrices


def write_settings(settings: Settings, writer: Writer) -> Json:
    fields: Json = {
        "blocks": settings.block_sizes,
        "design_order": settings.design_order,
        "population": settings.population,
    }
    if isinstance(settings, StabilizerSettings):
        writer.bits(settings.hadamards)
        writer.bits(settings.graphs[:, *np.triu_indices(settings.num_wires)])
        return {"kind": "graph", **fields}
    if isinstance(settings, LocalSettings):
        writer.amplitudes(settings.unitaries)
        return {"kind": "rotations", **fields}
    assert isinstance(settings, UnitarySettings)
    gates = []
    for start, matrices in zip(settings.starts, settings.matrices, strict=True):
        writer.amplitudes(matrices)
        gates.append({"first": start, "size": matrices.shape[1].bit_length() - 1})
    return {"kind": "gates", **fields, "gates": gates}


def read_settings(node: Node, reader: Reader, *, count: int, num_wires: int) -> Settings:
    kind = node.text("kind", ("graph", "rotations", "gates"))
    blocks = node.wholes("blocks", 1, MAX_WIRES)
    require(sum(blocks) == num_wires, "the blocks of some settings do not add up to their wires")
    population = node.optional_whole("population", count)
    common: dict[str, Any] = {
        "block_sizes": blocks,
        "design_order": node.whole("design_order", 2),
        "population": population,
    }
    if kind == "graph":
        return _read_graphs(reader, count, common)
    require(num_wires and population is None, "only graph settings can be a finite design")
    if kind == "rotations":
        require(max(blocks) == 1, "rotations of single wires cannot form larger blocks")
        unitaries = read_unitaries(reader, count, num_wires, num_wires=1)
        return LocalSettings(unitaries=unitaries, **common)
    gates = [
        (gate.whole("first", 0, num_wires - 1), gate.whole("size", 1, num_wires))
        for gate in node.nodes("gates")
    ]
    joined = {wire for first, size in gates for wire in range(first + 1, first + size)}
    covered = {wire for first, size in gates for wire in range(first, first + size)}
    require(
        covered == set(range(num_wires)) and joined and joined.isdisjoint(accumulate(blocks)),
        "the gates of some settings do not fit their blocks",
    )
    matrices = tuple(read_unitaries(reader, count, num_wires=size) for _, size in gates)
    return UnitarySettings(starts=tuple(first for first, _ in gates), matrices=matrices, **common)


def _read_graphs(reader: Reader, count: int, common: dict[str, Any]) -> StabilizerSettings:
    blocks, population = common["block_sizes"], common["population"]
    num_wires = sum(blocks)
    rows, columns = np.triu_indices(num_wires)
    hadamards, upper = reader.bits(count, num_wires), reader.bits(count, len(rows))
    block = np.repeat(np.arange(len(blocks)), blocks)
    require(not upper[:, block[rows] != block[columns]].any(), "a CZ gate joins two blocks")
    require(not (hadamards & upper[:, rows == columns]).any(), "a wire has a first H and an S")
    if population is not None:
        is_local = len(blocks) == num_wires
        size = 3**num_wires if is_local else 2**num_wires + 1
        require(population == size and (is_local or len(blocks) == 1), "a population is wrong")
        distinct = {row.tobytes() for row in np.hstack([hadamards, upper])}
        require(len(distinct) == count, "settings drawn without replacement repeat")
    graphs = np.zeros((count, num_wires, num_wires), dtype=bool)
    graphs[:, rows, columns] = graphs[:, columns, rows] = upper
    return StabilizerSettings(hadamards=hadamards, graphs=graphs, **common)
