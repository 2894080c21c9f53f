"""Merging neighbouring transfer matrices, so that a large state is passed over fewer times."""

from collections.abc import Sequence

from pl_orm._simulator.tensors import Block, compose


def fuse(blocks: Sequence[Block], *, num_wires: int) -> list[Block]:
    """Return fewer blocks with the same effect, as wide as pays on a state of ``num_wires``."""
    fused = _merge(blocks, width=2, at_least=2)
    if num_wires >= 8:
        fused = _merge(fused, width=3, at_least=2)
    if num_wires >= 10:
        fused = _merge(fused, width=4, at_least=3)  # a product this wide costs over two passes
    return fused


def _merge(blocks: Sequence[Block], *, width: int, at_least: int) -> list[Block]:
    merged = []
    for members in _clusters(blocks, width):
        if len(members) < at_least:
            merged.extend(members)
        else:
            wires = tuple(dict.fromkeys(wire for block in members for wire in block.wires))
            merged.append(compose(members, wires, size=4))
    return merged


def _clusters(blocks: Sequence[Block], width: int) -> list[list[Block]]:
    """Gather blocks into runs on at most ``width`` wires, keeping their order on every wire."""
    clusters: list[list[Block]] = []
    spans: list[set[int]] = []
    latest: dict[int, int] = {}
    for block in blocks:
        touched = sorted({latest[wire] for wire in block.wires if wire in latest})
        if touched and len(spans[touched[-1]].union(block.wires)) <= width:
            target = touched.pop()
        else:
            target = len(clusters)
            clusters.append([])
            spans.append(set())
        spans[target].update(block.wires)
        moved = set(block.wires)
        for earlier in touched:
            nothing_follows = all(latest[wire] == earlier for wire in spans[earlier])
            if nothing_follows and len(spans[target] | spans[earlier]) <= width:
                clusters[target][:0], clusters[earlier] = clusters[earlier], []
                spans[target] |= spans[earlier]
                moved |= spans[earlier]
        clusters[target].append(block)
        latest.update(dict.fromkeys(moved, target))
    return clusters
