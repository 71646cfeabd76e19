"""Finding the work that some outputs need, and writing it out in the way XLA compiles best."""

import collections
import heapq
from collections.abc import Iterable
from typing import Any

from jax import lax

from kfjax._backend.unroll import kernels, lanes
from kfjax._backend.unroll.graph import Node

# XLA computes a cheap value again for each of its users. Beyond this many operations, it may not.
_MOST_REPEATED = 6


def reach(outputs: Iterable[Node], depth: int) -> tuple[list[Node], list[Node]]:
    """What `outputs` need: the work to do at this depth, in order, and what it must be given.

    Each loop or branch in the work is left pruned to what is needed of it here.
    """
    work, given, seen, pending = [], [], set(), []
    used = collections.defaultdict(set)

    def need(nodes: Iterable[Node]) -> None:
        for node in nodes:
            if node.value is None and node not in seen:
                seen.add(node)
                heapq.heappush(pending, (-node.serial, node))

    need(outputs)
    while pending:  # latest first, so that a loop is reached after all the uses of its outputs
        node = heapq.heappop(pending)[1]
        if node.depth < depth or node.compute is None:
            given.append(node)
            continue
        if node.prune is not None:
            node.prune(frozenset(used[node]))
        elif node.compute is lanes.item:
            used[node.args[0]].add(node.key[1])
        work.append(node)
        need(node.args)
    return work[::-1], given[::-1]


def evaluate(
    outputs: list[Node], depth: int, known: dict[Node, Any], width: int, final: bool
) -> list[Any]:
    """The arrays of `outputs`, on `width` lanes, from those of the nodes that are `known`."""
    work, _ = reach(outputs, depth)
    users = collections.defaultdict(set)
    for node in work:
        for arg in node.args:
            users[arg].add(node)
    known, repeated, results = dict(known), {}, set(outputs)

    def read(node: Node) -> Any:
        return known[node] if node.value is None else node.value

    def finish(node: Node) -> None:
        assert node.compute is not None
        known[node] = node.compute(node, [read(arg) for arg in node.args], width)
        if node.varying and isinstance(node.compute, lanes.Elementwise):
            repeated[node] = 1 + sum(repeated.get(arg, 0) for arg in set(node.args))
            if repeated[node] * (len(users[node]) - 1) > _MOST_REPEATED:
                known[node], repeated[node] = lax.optimization_barrier(known[node]), 0

    for others, arithmetic in _stages(work) if final and kernels.AVAILABLE else [(work, [])]:
        inside = set(arithmetic)
        needed = [node for node in arithmetic if node in results or users[node] - inside]
        fuse = kernels.pays(arithmetic, needed)
        for node in others if fuse else others + arithmetic:
            finish(node)
        if fuse:
            known.update(zip(needed, kernels.fused(arithmetic, needed, read, width), strict=True))
    return [read(node) for node in outputs]


def _stages(work: list[Node]) -> list[tuple[list[Node], list[Node]]]:
    """The same work in a few stages, each of other work and then a run of plain arithmetic."""
    stage, stages = {}, collections.defaultdict(lambda: ([], []))
    for node in work:
        fuses = kernels.fuses(node)
        waits = [stage[a] + (kernels.fuses(a) and not fuses) for a in node.args if a in stage]
        stage[node] = max(waits, default=0)
        stages[stage[node]][fuses].append(node)
    return [stages[i] for i in sorted(stages)]
