"""Parity networks: CZ graphs and CNOT stars built from gates on the edges of a coupling map.

A set of wires is an integer with one bit for each, and a CZ graph is a list of such sets, the
partners of each wire.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache

NamedGate = tuple[str, tuple[int, ...]]
"""A gate's name and wires."""


def members(wires: int) -> Iterator[int]:
    """The wires of a set, in ascending order."""
    while wires:
        lowest = wires & -wires
        yield lowest.bit_length() - 1
        wires ^= lowest


class Coupling:
    """A coupling map, with its spanning trees cached."""

    def __init__(self, edges: Iterable[tuple[int, int]]) -> None:
        self._neighbours: dict[int, int] = {}
        for edge in edges:
            for wire, other in (edge, edge[::-1]):
                self._neighbours[wire] = self._neighbours.get(wire, 0) | 1 << other
        self._tree = lru_cache(maxsize=2**14)(self._search)
        self._removable = lru_cache(maxsize=2**12)(self._find_removable)
        self.star = lru_cache(maxsize=2**14)(self._star)

    def has_edge(self, first: int, second: int) -> bool:
        return bool(self._neighbours.get(first, 0) >> second & 1)

    def component(self, wire: int) -> int:
        """The set of wires that ``wire`` can reach, itself included."""
        return sum(1 << child for child, _ in self._tree(wire, -1)) | 1 << wire

    def _search(self, root: int, allowed: int) -> tuple[tuple[int, int], ...]:
        """The (child, parent) links of a breadth-first tree in ``allowed``, parents first."""
        links, queue, unseen = [], [root], allowed & ~(1 << root)
        for parent in queue:
            for child in members(self._neighbours.get(parent, 0) & unseen):
                unseen ^= 1 << child
                queue.append(child)
                links.append((child, parent))
        return tuple(links)

    def _find_removable(self, wires: int) -> tuple[int, ...]:
        """The wires of a connected set without which the rest stays connected."""
        rests = ((wire, wires ^ 1 << wire) for wire in members(wires))
        return tuple(
            wire
            for wire, rest in rests
            if len(self._tree(next(members(rest)), rest)) == rest.bit_count() - 1
        )

    def _branches(self, root: int, ends: int, allowed: int) -> tuple[list[tuple[int, int]], int]:
        """The links from ``root`` to ``ends``, parents first, and the wires that have children."""
        links, inner = [], 0
        for child, parent in reversed(self._tree(root, allowed)):
            if (ends | inner) >> child & 1:
                links.append((child, parent))
                inner |= 1 << parent
        return links[::-1], inner

    def _star(self, name: str, root: int, ends: int) -> tuple[NamedGate, ...]:
        """The gate ``name`` from each of ``ends`` onto ``root``, by gathering their parity."""
        links, _ = self._branches(root, ends, -1)
        # A wire that only relays is added to its parent twice, so that its own value cancels.
        gather = [link for link in links if not ends >> link[0] & 1] + links[::-1]
        undo = [link for link in reversed(gather) if link[1] != root]
        return tuple((name if link[1] == root else "CNOT", link) for link in gather + undo)

    def cz_graph(self, partners: list[int]) -> list[NamedGate]:
        """The cheaper of two circuits for a CZ graph: ladders suit dense graphs, stars sparse."""
        ladders = self._by_ladders(list(partners))
        return self._by_stars(list(partners), sum(name != "S" for name, _ in ladders)) or ladders

    def _by_stars(self, partners: list[int], budget: int) -> list[NamedGate]:
        """One star for each wire, busiest first; nothing if that exceeds ``budget`` gates."""
        steps: list[NamedGate] = []
        while any(partners) and len(steps) <= budget:
            root = max(range(len(partners)), key=lambda wire: partners[wire].bit_count())
            steps += self.star("CZ", root, partners[root])
            _toggle(partners, 1 << root, partners[root])
        return steps if len(steps) <= budget else []

    def _by_ladders(self, partners: list[int]) -> list[NamedGate]:
        """Clear one outer wire at a time, with about two gates for each wire that remains."""
        steps: list[NamedGate] = []
        turns = [0] * len(partners)
        while any(partners):
            wires = self.component(next(wire for wire, row in enumerate(partners) if row))
            while wires.bit_count() > 1:
                options = [
                    (root, *self._branches(root, partners[root], wires))
                    for root in self._removable(wires)
                ]
                root, links, inner = min(options, key=lambda o: len(o[1]) + o[2].bit_count())
                steps += _ladder(root, links, inner, partners, turns)
                wires ^= 1 << root
        return steps + [("S", (wire,)) for wire, turn in enumerate(turns) for _ in range(-turn % 4)]


def _ladder(
    root: int, links: list[tuple[int, int]], inner: int, partners: list[int], turns: list[int]
) -> list[NamedGate]:
    """Apply all the CZs of ``root``, leaving in ``partners`` and ``turns`` what else that did.

    CNOTs down the tree put on each inner wire the parity of its path from the root. An S gate
    there acts as an S on each wire of the path and a CZ on each pair of them, and a CZ with a leaf
    acts between that leaf and the whole path.
    """
    paths = {root: 1 << root}
    spread: list[NamedGate] = []
    phases: list[NamedGate] = []
    for child, parent in links:
        paths[child] = paths[parent] | 1 << child
        if inner >> child & 1:
            spread.append(("CNOT", (parent, child)))
    for child, parent in reversed(links):
        if not inner >> child & 1:
            phases.append(("CZ", (parent, child)))
            _toggle(partners, paths[parent], 1 << child)
        elif partners[root] >> child & 1:
            phases.append(("S", (child,)))
            for wire in members(paths[child]):
                partners[wire] ^= paths[child] ^ 1 << wire
                turns[wire] += 1
    return spread + phases + spread[::-1]


def _toggle(partners: list[int], left: int, right: int) -> None:
    """Toggle every edge between two disjoint sets of wires."""
    for wire in members(left):
        partners[wire] ^= right
    for wire in members(right):
        partners[wire] ^= left
