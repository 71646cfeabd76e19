"""Scans, branches and checkpoints, rebuilt so that they pass single entries rather than matrices.

Whatever in a scan's body does not depend on the loop is thereby computed once, before it.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from kfjax._backend.unroll import lanes
from kfjax._backend.unroll.graph import Graph, Node, Value, array_of, evaluate, reach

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
    """The part of the graph between some placeholders and some outputs."""

    def __init__(self, inputs: list[Node], outputs: list[Node], depth: int) -> None:
        self.inputs, self.outputs = inputs, outputs
        self.work, self.free = reach(outputs, depth)
        self.weight = sum(node.weight for node in self.work)

    def __call__(self, arrays: Sequence[Any], results: list[Node], width: int) -> list[Any]:
        """Run on the arrays of `inputs` and `free`, giving outputs as wide as `results`."""
        known = dict(zip(self.inputs + self.free, arrays, strict=True))
        read = evaluate(self.work, known, width)
        pairs = zip(self.outputs, results, strict=True)
        return [lanes.widen(read(out), out, width, like.varying) for out, like in pairs]


def _results(
    graph: Graph, compute: Callable[..., Any], args: list[Node], like: list[Node], weight: int
) -> list[Node]:
    """The outputs of one operation that has several, each with the type of a node in `like`."""
    call = graph.node(object(), compute, args, (), None)
    call.weight = weight
    return [
        graph.node(("item", i), lanes.item, [call], x.shape, x.dtype, x.varying)
        for i, x in enumerate(like)
    ]


def _checkpoint(graph: Graph, eqn: Any, args: list[Value], read: Read) -> list[Value]:
    operands = [node for node in _distinct(_flatten(args)) if node.depth == graph.depth]
    with _deeper(graph) as depth:
        inner = {node: graph.variable(node, node.varying) for node in operands}
        passed = _unflatten((inner.get(node, node) for node in _flatten(args)), args)
        outs = read(graph, eqn.params["jaxpr"], passed)
    outer = {variable: node for node, variable in inner.items()}
    made = [n for n in _distinct(_flatten(outs)) if n.depth == depth and n not in outer]
    body = _Body(list(inner.values()), made, depth)

    def compute(node: Node, arrays: list[Any], width: int) -> Any:
        options = {name: eqn.params[name] for name in ("policy", "prevent_cse")}
        return jax.checkpoint(lambda xs: body(xs, made, width), **options)(arrays)

    results = _results(graph, compute, operands + body.free, made, body.weight)
    outer.update(zip(made, results, strict=True))
    return _unflatten((outer.get(node, node) for node in _flatten(outs)), outs)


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
    agreed = {
        case: outer.get(case[0], case[0])
        for case in cases
        if len(set(case)) == 1 and (case[0] in outer or case[0].depth < depth)
    }
    open_cases = [case for case in dict.fromkeys(cases) if case not in agreed]
    like = [Node(c[0].shape, c[0].dtype, any(n.varying for n in c)) for c in open_cases]
    bodies = [
        _Body(list(inner.values()), [case[i] for case in open_cases], depth)
        for i in range(len(outs))
    ]
    needs = [index, *operands, *(node for body in bodies for node in body.free)]

    def compute(node: Node, arrays: list[Any], width: int) -> Any:
        known = dict(zip(needs, arrays, strict=True))
        branches = [
            lambda body=body: body([known[n] for n in operands + body.free], like, width)
            for body in bodies
        ]
        return lax.switch(known[index], branches)

    results = _results(graph, compute, needs, like, sum(body.weight for body in bodies))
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
    xs = [graph.whole(x, v.aval.dtype) for x, v in zip(args[split:], eqn.invars[split:], strict=True)]
    columns = [x if x.series is None else x.series for x in xs]
    first = _flatten(init)

    with _deeper(graph) as depth:
        sliced = {x: graph.variable(x, x.varying, x.shape[1:]) for x in _distinct(_flatten(columns))}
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
    emitted = _distinct(_flatten(ys))
    emitted += [y for y in ys if isinstance(y, Node) and y not in emitted]
    body = _Body([*slots, *sliced.values()], [*(last[i] for i in slots.values()), *emitted], depth)
    starts = [first[i] for i in slots.values()]

    def compute(node: Node, arrays: list[Any], width: int) -> Any:
        a, b = len(slots), len(slots) + len(sliced)

        def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            outs = body([*carry, *row, *arrays[b:]], [*slots, *emitted], width)
            return outs[:a], outs[a:]

        begin = zip(arrays[:a], starts, slots, strict=True)
        begin = [lanes.widen(x, start, width, slot.varying) for x, start, slot in begin]
        options = {name: eqn.params[name] for name in ("reverse", "unroll")}
        final, stacked = lax.scan(step, begin, arrays[a:b], length=length, **options)
        return [*final, *stacked]

    like = [*slots, *(Node((length, *y.shape), y.dtype, y.varying) for y in emitted)]
    results = _results(graph, compute, [*starts, *sliced, *body.free], like, body.weight)
    final = dict(zip(slots, results, strict=False))
    stacked = dict(zip(emitted, results[len(slots) :], strict=True))
    series = _unflatten((stacked.get(y, y) for y in _flatten(ys)), ys)
    return _unflatten((final.get(node, node) for node in carry), init) + [
        graph.settle(_join(graph, y, var.aval))
        for y, var in zip(series, eqn.outvars[n_carry:], strict=True)
    ]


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


def _join(graph: Graph, series: Value, aval: Any) -> Node:
    """One array from a series for each entry. A later scan reads the series themselves."""
    if isinstance(series, Node):
        return series
    if series.size == 0:
        return graph.constant(np.zeros(aval.shape), aval.dtype)
    key = ("series", aval.shape)
    node = graph.node(key, lanes.stack_series, list(series.flat), aval.shape, aval.dtype)
    node.series = series
    return node


RULES = {"scan": _scan, "cond": _cond, "remat2": _checkpoint, "checkpoint": _checkpoint}
