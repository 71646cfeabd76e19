"""Finding the work that some outputs need, and writing it out in the way XLA compiles best."""

import collections
import heapq
from collections.abc import Container, Iterable, Iterator
from typing import Any

from jax import lax

from kfjax._backend.unroll import kernels, lanes
from kfjax._backend.unroll.graph import Node
from kfjax._backend.unroll.kernels import Users

# XLA computes a cheap value again for each of its users. Beyond this many operations, it may not.
_MOST_REPEATED = 6


def reach(
    outputs: Iterable[Node], depth: int, known: Container[Node] = ()
) -> tuple[list[Node], list[Node]]:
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
        if node.depth < depth or node.compute is None or node in known:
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
    outputs: list[Node],
    depth: int,
    known: dict[Node, Any],
    width: int,
    fuses: bool,
    blanks: Iterable[tuple[Node, Any]] = (),
) -> list[Any]:
    """The arrays of `outputs`, on `width` lanes, from those of the nodes that are `known`.

    A loop writes an output over its array in `blanks`, if it has one.
    """
    of_loop = collections.defaultdict(list)
    for node, blank in blanks:
        if node.compute is lanes.item and node.args[0].prune is not None:
            of_loop[node.args[0]].append((node.key[1], blank))  # pyright: ignore[reportIndexIssue]
    work, _ = reach(outputs, depth, known)
    users: Users = collections.defaultdict(set, {node: {None} for node in outputs})
    for node in work:
        for arg in node.args:
            users[arg].add(node)
    known, repeated = dict(known), {}

    def read(node: Node) -> Any:
        return known[node] if node.value is None else node.value

    def write(node: Node) -> None:
        assert node.compute is not None
        extra = [of_loop[node]] if node in of_loop else []
        known[node] = node.compute(node, [read(arg) for arg in node.args], width, *extra)
        if node.varying and isinstance(node.compute, lanes.Elementwise):
            repeated[node] = 1 + sum(repeated.get(arg, 0) for arg in set(node.args))
            if repeated[node] * (len(users[node]) - 1) > _MOST_REPEATED:
                known[node], repeated[node] = lax.optimization_barrier(known[node]), 0

    for task in _tasks(work, users) if fuses else work:
        if isinstance(task, Node):
            write(task)
        else:
            known.update(zip(task.outputs, task(read, width), strict=True))
    return [read(node) for node in outputs]


def _tasks(work: list[Node], users: Users) -> Iterator[Node | kernels.Kernel]:
    """The same work in another valid order, with plain arithmetic gathered into kernels."""
    # Each stage has other work, then arithmetic common to all lanes, then that which varies.
    turn = {node: kernels.fuses(node) * (1 + node.varying) for node in work}
    stage, runs = {}, collections.defaultdict(list)
    for node in work:
        waits = [stage[a] + (turn[a] > turn[node]) for a in node.args if a in stage]
        stage[node] = max(waits, default=0)
        runs[stage[node], turn[node]].append(node)
    for (_, arithmetic), run in sorted(runs.items()):
        yield from kernels.cut(run, users) if arithmetic else run
