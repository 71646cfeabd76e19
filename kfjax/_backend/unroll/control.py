"""Scans, branches and checkpoints, rebuilt so that they pass single entries rather than matrices.

Whatever in a scan's body does not depend on the loop is thereby computed once, before it.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
from jax import lax

from kfjax._backend.loops import scan_over
from kfjax._backend.unroll import lanes
from kfjax._backend.unroll.graph import Graph, Node, Value, array_of
from kfjax._backend.unroll.schedule import evaluate, reach

Read = Callable[[Graph, Any, Sequence[Value]], list[Value]]


def _flatten(values: Iterable[Value]) -> list[Node]:
    return [node for v in values for node in ([v] if isinstance(v, Node) else v.flat)]


def _unflatten(nodes: Iterable[Node], like: Iterable[Value]) -> list[Value]:
    rest = iter(nodes)
    return [
        next(rest) if isinstance(v, Node) else array_of([next(rest) for _ in v.flat], v.shape)
        for v in like
    ]


def _distinct(nodes: Iterable[Node]) -> list[Node]:
    return [node for node in dict.fromkeys(nodes) if node.value is None]


@contextlib.contextmanager
def _deeper(graph: Graph) -> Iterator[int]:
    graph.depth += 1
    try:
        yield graph.depth
    finally:
        graph.depth -= 1


class _Body:
    """The part of the graph that lies between a scope's placeholders and some outputs."""

    def __init__(self, graph: Graph, outputs: list[Node], depth: int) -> None:
        self.outputs, self.depth, self.fuses = outputs, depth, graph.fuses
        work, self.given = reach(outputs, depth)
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


def _results(graph: Graph, recipe: Callable[[list[int]], Recipe], like: list[Node]) -> list[Node]:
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


def _checkpoint(graph: Graph, eqn: Any, args: list[Value], read: Read) -> list[Value]:
    if graph.final:
        return read(graph, eqn.params["jaxpr"], args)
    operands = [node for node in _distinct(_flatten(args)) if node.depth == graph.depth]
    with _deeper(graph) as depth:
        inner = {node: graph.variable(node, node.varying) for node in operands}
        passed = _unflatten((inner.get(node, node) for node in _flatten(args)), args)
        outs = read(graph, eqn.params["jaxpr"], passed)
    outer = {variable: node for node, variable in inner.items()}
    made = [n for n in _distinct(_flatten(outs)) if n.depth == depth and n not in outer]

    def recipe(used: list[int]) -> Recipe:
        body = _Body(graph, [made[i] for i in used], depth)
        needs = [outer.get(node, node) for node in body.given]

        def run(known: dict[Node, Any], width: int) -> dict[int, Any]:
            def inside(arrays: list[Any]) -> list[Any]:
                return body(dict(zip(body.given, arrays, strict=True)), body.outputs, width)

            outputs = jax.checkpoint(inside, prevent_cse=False)([known[n] for n in needs])
            return dict(zip(used, outputs, strict=True))

        return needs, body.weight, run

    renamed = outer | dict(zip(made, _results(graph, recipe, made), strict=True))
    return _unflatten((renamed.get(node, node) for node in _flatten(outs)), outs)


def _cond(graph: Graph, eqn: Any, args: list[Value], read: Read) -> list[Value] | None:
    index, args = _flatten(args[:1])[0], args[1:]
    if index.varying or eqn.params.get("branches_platforms") is not None:
        return None
    if index.value is not None:
        return read(graph, eqn.params["branches"][int(index.value)], args)
    operands = _distinct(_flatten(args))
    with _deeper(graph) as depth:
        inner = {node: graph.variable(node, node.varying) for node in operands}
        passed = _unflatten((inner.get(node, node) for node in _flatten(args)), args)
        outs = [read(graph, branch, passed) for branch in eqn.params["branches"]]
    outer = {variable: node for node, variable in inner.items()}
    cases = list(zip(*map(_flatten, outs), strict=True))
    agreed: dict[Any, Any] = {
        case: outer.get(case[0], case[0])
        for case in cases
        if len(set(case)) == 1 and (case[0] in outer or case[0].depth < depth)
    }
    open_cases = [case for case in dict.fromkeys(cases) if case not in agreed]
    like = [Node(c[0].shape, c[0].dtype, any(n.varying for n in c)) for c in open_cases]

    def recipe(used: list[int]) -> Recipe:
        bodies = [_Body(graph, [open_cases[i][b] for i in used], depth) for b in range(len(outs))]

        def run(known: dict[Node, Any], width: int) -> dict[int, Any]:
            def branch(body: _Body) -> list[Any]:
                given = {node: known[outer.get(node, node)] for node in body.given}
                return body(given, [like[i] for i in used], width)

            outputs = lax.switch(known[index], [functools.partial(branch, b) for b in bodies])
            return dict(zip(used, outputs, strict=True))

        needs = [index, *(outer.get(node, node) for body in bodies for node in body.given)]
        return needs, sum(body.weight for body in bodies), run

    results = _results(graph, recipe, like)
    agreed.update(zip(open_cases, results, strict=True))
    return _unflatten((agreed[case] for case in cases), outs[0])


def _scan(graph: Graph, eqn: Any, args: list[Value], read: Read) -> list[Value] | None:
    jaxpr, length = eqn.params["jaxpr"], eqn.params["length"]
    if length == 0:
        return None
    # The parameters that count each kind of operand differ between versions of JAX. Ranks do not.
    n_xs = sum(v.aval.ndim > a.ndim for v, a in zip(eqn.invars, jaxpr.in_avals, strict=True))
    n_carry = sum(v.aval.ndim == a.ndim for v, a in zip(eqn.outvars, jaxpr.out_avals, strict=True))
    split = len(args) - n_xs
    consts, init = args[: split - n_carry], args[split - n_carry : split]
    xs = [
        graph.whole(x, v.aval.dtype) for x, v in zip(args[split:], eqn.invars[split:], strict=True)
    ]
    columns = [x if x.series is None else x.series for x in xs]
    first = _flatten(init)

    with _deeper(graph) as depth:
        sliced = {
            x: graph.variable(x, x.varying, x.shape[1:]) for x in _distinct(_flatten(columns))
        }
        for x in columns:
            if isinstance(x, Node):
                sliced.setdefault(x, graph.variable(x, False, x.shape[1:]))
        rows = _unflatten((sliced.get(x, x) for x in _flatten(columns)), columns)
        rows = [graph.settle(row) if isinstance(row, Node) else row for row in rows]

        def step(carry: list[Node]) -> list[Value]:
            return read(graph, jaxpr, [*consts, *_unflatten(carry, init), *rows])

        carry, outs = _invariant(graph, id(eqn), first, step)

    last, ys = _flatten(outs[:n_carry]), outs[n_carry:]
    slots = {node: i for i, node in enumerate(carry) if node.value is None}
    # Each output is offered whole, for the caller, and entry by entry, for a later scan.
    wholes = [graph.whole(y, v.aval.dtype) for y, v in zip(ys, eqn.outvars[n_carry:], strict=True)]
    emitted = list(dict.fromkeys([*_distinct(_flatten(ys)), *wholes]))
    like = [*slots, *(Node((length, *y.shape), y.dtype, y.varying) for y in emitted)]

    def recipe(used: list[int]) -> Recipe:
        carried = [node for i, node in enumerate(slots) if i in used]
        kept = [node for i, node in enumerate(emitted, len(slots)) if i in used]
        while True:  # an entry is carried if it is asked for, or if one that is carried needs it
            body = _Body(graph, [*(last[slots[node]] for node in carried), *kept], depth)
            if not (more := [n for n in body.given if n in slots and n not in carried]):
                break
            carried = sorted(carried + more, key=slots.__getitem__)
        starts = [first[slots[node]] for node in carried]
        series = {x: row for x, row in sliced.items() if row in body.given}

        def run(known: dict[Any, Any], width: int) -> dict[int, Any]:
            def step(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
                given = dict(zip([*carried, *series.values()], [*carry, *rows], strict=True))
                outs = body(known | given, [*carried, *kept], width)
                return outs[: len(carried)], outs[len(carried) :]

            pairs = zip(starts, carried, strict=True)
            begin = [lanes.widen(known[x], x, width, slot.varying) for x, slot in pairs]
            options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
            stacked = [i for i in used if i >= len(slots)]
            blanks = [known.get(i) for i in stacked]
            ends, stacks = scan_over(blanks, step, begin, [known[x] for x in series], **options)
            return dict(zip([*map(like.index, carried), *stacked], ends + stacks, strict=True))

        return [*starts, *series, *body.free], body.weight, run

    results = _results(graph, recipe, like)
    final = dict(zip(slots, results, strict=False))
    stacked = dict(zip(emitted, results[len(slots) :], strict=True))
    for y, whole in zip(ys, wholes, strict=True):
        if not isinstance(y, Node):
            entries = [entry if entry.value is not None else stacked[entry] for entry in y.flat]
            stacked[whole].series = array_of(entries, y.shape)
    ends = _unflatten((final.get(node, node) for node in carry), init)
    return ends + [graph.settle(stacked[whole]) for whole in wholes]


def _invariant(
    graph: Graph, loop: int, first: list[Node], step: Callable[[list[Node]], list[Value]]
) -> tuple[list[Node], list[Value]]:
    """Find what stays true of a carry: which entries are constant, equal, or alike in all lanes.

    It starts from all that is true at first, and gives up what a step does not preserve. This is
    how a covariance comes to be carried as one triangle, without the blocks that stay zero.
    """
    carry = first
    # An inner loop is read once for each reading of the outer one, and starts from its last result.
    after = graph.memo.get(loop, first)
    outs = None
    while True:
        pairs = list(zip(carry, after, strict=False))
        merged = {
            (a, b): a
            if a is b and a.value is not None
            else graph.variable(a, a.varying or b.varying)
            for a, b in pairs
        }
        stable = len(merged) == len(set(carry)) and all(
            (a.value is None, a.varying) == (new.value is None, new.varying)
            for (a, _), new in merged.items()
        )
        if stable and outs is not None:
            graph.memo[loop] = carry
            return carry, outs
        carry = [merged[pair] for pair in pairs]
        outs = step(carry)
        after = _flatten(outs)


RULES = {"scan": _scan, "cond": _cond, "remat2": _checkpoint, "checkpoint": _checkpoint}
