"""Fixed bases in which a sector's symmetries are diagonal, to measure its weight."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pl_orm._core.observables import Wires
from pl_orm._core.quantity import Moment
from pl_orm._core.sector import Sector
from pl_orm._ensembles.stabilizer import Graphs, StabilizerSettings, pauli_bases
from pl_orm._protocols.limits import Limits


def sector_bases(
    moments: Sequence[Moment], wires: Wires, limits: Limits
) -> StabilizerSettings | None:
    """One for each of the moments' sectors, with no repeat, if the limits allow its gates.

    Systems that are not nested repeat settings over wires, which only the computational basis
    survives.
    """
    measured = tuple(dict.fromkeys(wire for moment in moments for wire in moment.system))
    is_tiled, bases = len(measured) > len(moments[0].system), {}
    for sector in filter(None, (moment.sector for moment in moments)):
        hadamards, graphs = _basis(sector, measured if is_tiled else wires)
        if is_tiled:
            if not hadamards.all():
                continue
            hadamards, graphs = pauli_bases(np.full((1, len(wires)), 2))
        most = limits.max_entangling_gates
        if entangling(graphs[0], wires, limits) <= (math.inf if most is None else most):
            bases[hadamards.tobytes(), graphs.tobytes()] = hadamards, graphs
    if not bases:
        return None
    hadamards, graphs = map(np.concatenate, zip(*bases.values(), strict=True))
    return graph_settings(hadamards, graphs)


def graph_settings(hadamards: NDArray[np.bool_], graphs: NDArray[np.bool_]) -> StabilizerSettings:
    """Fixed bases. They are no design, so the order that they state means nothing."""
    num_wires = hadamards.shape[1]
    blocks = (num_wires,) if np.triu(graphs, 1).any() else (1,) * num_wires
    return StabilizerSettings(
        hadamards=hadamards, graphs=graphs, block_sizes=blocks, design_order=2, population=None
    )


def entangling(graph: NDArray[np.bool_], wires: Wires, limits: Limits) -> float:
    """The most two-qubit gates that a basis can take on the device."""
    return sum(limits.pair_costs(wires[a], wires[b])[1] for a, b in np.argwhere(np.triu(graph, 1)))


def _basis(sector: Sector, wires: Wires) -> Graphs:
    """A product basis if one serves. The words have only I and Z on the wires of a sum of Z's."""
    stabilizer = sector._stabilizer
    letters = np.full((len(stabilizer.generators) if stabilizer else 1, len(wires)), "I")
    if stabilizer:
        columns = list(map(wires.index, stabilizer.wires))
        letters[:, columns] = [list(word[1:]) for word in stabilizer.generators]
    used = np.array([(letters == letter).any(axis=0) for letter in "XYZ"])
    if used.sum(axis=0).max() <= 1:
        return pauli_bases(np.where(used.any(axis=0), used.argmax(axis=0), 2)[None])
    return _graph_basis(np.isin(letters, ("X", "Y")), np.isin(letters, ("Y", "Z")))


def _graph_basis(x: NDArray[np.bool_], z: NDArray[np.bool_]) -> Graphs:
    """The basis of commuting words (x|z), and of every word of Z's that commutes with them.

    Bring x to reduced echelon form. Each wire q with no pivot has the word Z_q Π_p Z_p^x[p, q], and
    gets a first H. Clearing z's column q with that word leaves z xᵀ between the pivots.
    """
    rows: list[int] = []
    pivots: list[int] = []
    for row in range(len(x)):
        if x[row].any():
            pivot = int(x[row].argmax())
            others = x[:, pivot] & (np.arange(len(x)) != row)
            x[others] ^= x[row]
            z[others] ^= z[row]
            rows.append(row)
            pivots.append(pivot)
    graph = np.zeros((x.shape[1],) * 2, dtype=bool)
    graph[pivots], graph[:, pivots] = x[rows], x[rows].T
    graph[np.ix_(pivots, pivots)] = z[rows].astype(int) @ x[rows].T % 2
    return ~np.isin(np.arange(len(graph)), pivots)[None], graph[None]
