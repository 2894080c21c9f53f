"""Merging neighbouring transfer matrices, so that a large state is passed over fewer times."""

from collections.abc import Sequence

from pl_orm._simulator.tensors import Block, compose

# The time of one pass over a large state, by the wires of the block. Memory sets the pace of the
# narrow ones and arithmetic that of the wide ones.
_COST = (0, 9, 10, 19, 55)


def fuse(blocks: Sequence[Block], *, num_wires: int) -> list[Block]:
    """Return fewer blocks with the same effect, as wide as pays on a state of ``num_wires``."""
    fused = _merge(blocks, width=2)
    for width in range(3, 5):
        if num_wires >= 2 * width + 3:  # or composing the block costs more than it saves
            fused = _merge(fused, width=width)
    return fused


def _merge(blocks: Sequence[Block], *, width: int) -> list[Block]:
    merged = []
    for members in _clusters(blocks, width):
        wires = tuple(dict.fromkeys(wire for block in members for wire in block.wires))
        if sum(_COST[len(block.wires)] for block in members) <= _COST[len(wires)]:
            merged.extend(members)
        else:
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
