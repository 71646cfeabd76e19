"""What loops, branches and checkpoints share: a body that takes and gives single entries."""

import contextlib
import functools
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from typing import Any

from kfjax._backend.unroll import lanes
from kfjax._backend.unroll.graph import Graph, Node, Value, array_of
from kfjax._backend.unroll.schedule import evaluate, reach

Read = Callable[[Graph, Any, Sequence[Value]], list[Value]]


def flatten(values: Iterable[Value]) -> list[Node]:
    return [node for v in values for node in ([v] if isinstance(v, Node) else v.flat)]


def unflatten(nodes: Iterable[Node], like: Iterable[Value]) -> list[Value]:
    rest = iter(nodes)
    return [
        next(rest) if isinstance(v, Node) else array_of([next(rest) for _ in v.flat], v.shape)
        for v in like
    ]


def distinct(nodes: Iterable[Node]) -> list[Node]:
    return [node for node in dict.fromkeys(nodes) if node.value is None]


@contextlib.contextmanager
def deeper(graph: Graph) -> Iterator[int]:
    graph.depth += 1
    try:
        yield graph.depth
    finally:
        graph.depth -= 1


class Body:
    """The part of the graph that lies between a scope's placeholders and some outputs."""

    def __init__(
        self, graph: Graph, outputs: list[Node], depth: int, known: Container[Node] = ()
    ) -> None:
        self.outputs, self.depth, self.fuses = outputs, depth, graph.fuses
        work, self.given = reach(outputs, depth, known)
        self.free = [node for node in self.given if node.depth < depth]
        self.weight = sum(node.weight for node in work)

    def __call__(self, known: dict[Node, Any], like: list[Node], width: int) -> list[Any]:
        """The outputs, each as wide as its counterpart in `like`."""
        arrays = evaluate(self.outputs, self.depth, known, width, self.fuses)
        outputs = zip(arrays, self.outputs, like, strict=True)
        return [lanes.widen(x, node, width, wanted.varying) for x, node, wanted in outputs]


# How to compute some outputs: the nodes needed, the work, and a function of those nodes' arrays.
# Under the index of an output, that function may also find an array to write it over.
Recipe = tuple[list[Node], int, Callable[[dict[Any, Any], int], dict[int, Any]]]


def outputs_of(graph: Graph, recipe: Callable[[list[int]], Recipe], like: list[Node]) -> list[Node]:
    """The outputs of a loop or branch, each with the type of a node in `like`."""
    recipe_for = functools.cache(lambda used: recipe(sorted(used)))

    def prune(used: frozenset[int]) -> None:
        needs, call.weight, run = recipe_for(used)
        call.args = tuple(needs)

        def compute(_: Node, arrays: list[Any], width: int, blanks: Any = ()) -> dict[int, Any]:
            return run(dict([*zip(needs, arrays, strict=True), *blanks]), width)

        call.compute = compute

    needs = recipe_for(frozenset(range(len(like))))[0]
    call = graph.node(object(), lanes.item, needs, (), None)
    call.prune = prune
    return [
        graph.node(("item", i), lanes.item, [call], x.shape, x.dtype, x.varying)
        for i, x in enumerate(like)
    ]
