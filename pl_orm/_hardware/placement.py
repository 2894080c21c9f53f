"""Coupling maps, and the choice of physical qubits on them."""

from collections.abc import Hashable, Iterable, Sequence
from itertools import chain, islice
from typing import Any

import networkx as nx

from pl_orm._core.gates import Edges

_BEAM_WIDTH = 400


def checked_edges(coupling_map: Any, wires: Sequence[Hashable] | None) -> Edges:
    """A user's coupling map, as pairs or a graph, without repeated or reversed edges."""
    advice = "Give pairs of the device's wire labels, such as [(0, 1), (1, 2)]."
    edges: dict[frozenset[Hashable], tuple[Hashable, Hashable]] = {}
    try:
        for first, second in getattr(coupling_map, "edges", coupling_map):
            edges.setdefault(frozenset((first, second)), (first, second))
    except (TypeError, ValueError):
        raise ValueError(f"coupling_map is not a collection of pairs. {advice}") from None
    for edge in edges.values():
        if edge[0] == edge[1] or (wires is not None and not set(edge) <= set(wires)):
            raise ValueError(f"coupling_map has {edge}, which is not two device wires. {advice}")
    return tuple(edges.values())


def induced_edges(
    couplings: Iterable[Sequence[int]], qubits: Sequence[int], wires: Sequence[Hashable]
) -> Edges | None:
    """The couplings among ``wires``, which sit on ``qubits``; None if every pair is coupled."""
    position = {qubit: index for index, qubit in enumerate(qubits)}
    inside = ([position.get(qubit, -1) for qubit in pair] for pair in couplings)
    pairs = sorted({(min(pair), max(pair)) for pair in inside if min(pair) >= 0})
    if len(pairs) == len(wires) * (len(wires) - 1) // 2:
        return None
    return tuple((wires[first], wires[second]) for first, second in pairs)


def as_graph(edges: Iterable[Sequence[Hashable]], nodes: Iterable[Hashable]) -> nx.Graph:
    graph = nx.empty_graph(nodes)
    graph.add_edges_from(edges)
    return graph


def choose_qubits(graph: nx.Graph, size: int) -> list[int]:
    """Connected qubits: a line with a low sum of the ``error`` of nodes and edges, if one fits."""
    lines: list[tuple[float, tuple[int, ...]]]
    lines = [(graph.nodes[qubit].get("error", 0.0), (qubit,)) for qubit in graph]
    for _ in range(size - 1):
        lines = sorted(
            (error + edge.get("error", 0.0) + graph.nodes[qubit].get("error", 0.0), (*line, qubit))
            for error, line in lines
            for qubit, edge in graph[line[-1]].items()
            if qubit not in line
        )[:_BEAM_WIDTH]
    if lines:
        best = min(lines)[1]
        return list(min(best, best[::-1]))
    root = min(max(nx.connected_components(graph), key=len))
    return list(islice(dict.fromkeys(chain(nx.dfs_preorder_nodes(graph, root), graph)), size))
