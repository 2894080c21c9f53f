"""Which systems share a design, and how a budget is divided among those that do not."""

import math
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import networkx as nx
import numpy as np

from pl_orm._core.errors import Unsuitable
from pl_orm._core.observables import Key, Wires
from pl_orm._core.quantity import Moment
from pl_orm._protocols.base import Allotment, Design, Layout, Protocol
from pl_orm._protocols.choice import candidates, choose, lay_out, squared_errors
from pl_orm._protocols.limits import Limits


class Share(NamedTuple):
    """A settled protocol with its allotment. With ``tiles``, it serves more wires than it draws."""

    protocol: Protocol
    allotment: Allotment
    tiles: Mapping[Hashable, int] | None = None

    def lay_out(self, rng: np.random.Generator) -> Layout:
        return lay_out(self.protocol, self.allotment, rng)

    def draw(self, layout: Layout, rng: np.random.Generator) -> Design:
        design = layout.draw(rng)
        return design.tiled(tuple(self.tiles), tuple(self.tiles.values())) if self.tiles else design


def share_out(
    protocol: Protocol | None,
    moments: Sequence[Moment],
    shots: int,
    limits: Limits,
    known: Mapping[Key, float],
) -> list[Share]:
    """One share for each design to run.

    Moments of one system always share a design. Nested systems share one if the largest is best
    served by local settings, and other systems if that lowers the predicted error with no more
    circuits. Otherwise each system gets its own, with shots in proportion to √d (Eq. 20).
    """
    options, ordered = candidates(protocol), sorted(moments, key=lambda m: -len(m.system))
    groups: dict[frozenset[Hashable], list[Moment]] = {}
    for moment in ordered:
        groups.setdefault(frozenset(moment.system), []).append(moment)
    wires = tuple(dict.fromkeys(wire for moment in ordered for wire in moment.system))
    whole, plans = Allotment(ordered, wires, shots, limits, known), []
    if len(groups) > 1 and len(wires) == len(ordered[0].system):
        nested = Share(*choose(options, whole))
        if nested.protocol._serves_subsystems(ordered, is_tiled=False):
            return [nested]
    elif len(groups) > 1 and len(wires) <= limits.shared_wires:
        local = [each for each in options if each._serves_subsystems(ordered, is_tiled=True)]
        with suppress(Unsuitable):
            plans = [[_tiled(local, whole)]] if local else []
    if limits.max_circuits and groups:
        whole = whole._replace(
            limits=replace(limits, max_circuits=max(1, limits.max_circuits // len(groups)))
        )
    sizes = np.array([2 ** (len(system) / 2) for system in groups])
    apart = [
        whole._replace(
            moments=group, wires=group[0].system, shots=int(shots * (size / sizes.sum()))
        )
        for group, size in zip(groups.values(), sizes, strict=True)
    ]
    if not plans:
        return [Share(*choose(options, each)) for each in apart]
    with suppress(Unsuitable):
        plans.append([Share(*choose(options, each)) for each in apart])
    (error, circuits), (other_error, other_circuits) = _cost(plans[0]), _cost(plans[-1])
    return plans[0] if error <= other_error and circuits <= other_circuits else plans[-1]


def _tiled(options: list[Protocol], whole: Allotment) -> Share:
    """Wires that lie in no system together can have the same settings: colour that graph.

    With c colours, 3ᶜ Pauli bases are a complete design on every system, at any width.
    """
    graph = nx.empty_graph(whole.wires)
    graph.add_edges_from(pair for each in whole.moments for pair in combinations(each.system, 2))
    colours = nx.greedy_color(graph, "DSATUR")
    drawn: Wires = whole.wires[: 1 + max(colours.values())]
    return Share(
        *choose(options, whole._replace(wires=drawn)), {w: colours[w] for w in whole.wires}
    )


def _cost(shares: Sequence[Share]) -> tuple[float, float]:
    """The sum of the predicted squared errors, and the circuits."""
    try:
        layouts = [share.lay_out(np.random.default_rng(0)) for share in shares]
    except Unsuitable:
        return math.inf, math.inf
    return sum(sum(squared_errors(each)) for each in layouts), sum(e.num_circuits for e in layouts)
