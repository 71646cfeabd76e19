"""Finding the work that some outputs need, and writing it out in the way XLA compiles best."""

import collections
import heapq
from collections.abc import Iterable
from typing import Any

from jax import lax

from kfjax._backend.unroll import kernels, lanes
from kfjax._backend.unroll.graph import Node

import os

# XLA computes a cheap value again for each of its users. Beyond this many operations, it may not.
_MOST_REPEATED = int(os.environ.get("K", 6))
# The time to compile a kernel grows faster than its length.
_LONGEST_KERNEL = int(os.environ.get("KER", 0))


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

    for task in _tasks(work) if final and _LONGEST_KERNEL else work:
        if isinstance(task, list):
            inside = set(task)
            needed = [node for node in task if node in results or users[node] - inside]
            known.update(zip(needed, kernels.fused(task, needed, read, width), strict=True))
            continue
        assert task.compute is not None
        known[task] = task.compute(task, [read(arg) for arg in task.args], width)
        if task.varying and isinstance(task.compute, lanes.Elementwise):
            repeated[task] = 1 + sum(repeated.get(arg, 0) for arg in set(task.args))
            if repeated[task] * (len(users[task]) - 1) > _MOST_REPEATED:
                known[task], repeated[task] = lax.optimization_barrier(known[task]), 0
    return [read(node) for node in outputs]


def _tasks(work: list[Node]) -> list[Node | list[Node]]:
    """The same work in another valid order, with the arithmetic gathered into a few long runs."""
    stage, stages = {}, collections.defaultdict(lambda: ([], []))
    for node in work:
        fuses = kernels.fuses(node)
        # Within a stage the kernels come last, so anything else that needs one waits a stage.
        waits = [stage[a] + (kernels.fuses(a) and not fuses) for a in node.args if a in stage]
        stage[node] = max(waits, default=0)
        stages[stage[node]][fuses].append(node)
    tasks = []
    for _, (others, arithmetic) in sorted(stages.items()):
        tasks += others
        if len(arithmetic) < 8:
            tasks += arithmetic
            continue
        count = -(-len(arithmetic) // _LONGEST_KERNEL)
        size = -(-len(arithmetic) // count)
        tasks += [arithmetic[i : i + size] for i in range(0, len(arithmetic), size)]
    return tasks
