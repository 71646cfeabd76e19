"""Applying a function of nodes to each element of some arrays."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from kfjax._compiler.arrays import (
    MOST_ENTRIES,
    Entries,
    Index,
    Indexed,
    Shape,
    Value,
    array_of,
    element,
    entries,
    indexed,
    scope_of,
    size_of,
    stored,
    view,
)
from kfjax._compiler.graph import Graph, Node

Function = Callable[..., Node]

_MOST_RECOMPUTED = 6  # operations for an element, which each of its users would repeat


def elementwise(
    graph: Graph, function: Function, args: Sequence[Value], shape: Shape, dtype: np.dtype
) -> Value:
    """The arguments are broadcast to the shape."""
    size = size_of(shape)
    apart = not any(isinstance(x, Indexed) for x in args)
    if size <= (graph.largest if apart else graph.smallest):
        arrays = [entries(graph, x) for x in args]
        if size == 1:
            return array_of([function(*[x.flat[0] for x in arrays])], shape)
        flat = [(x if x.shape == shape else np.broadcast_to(x, shape)).flat for x in arrays]
        return array_of(list(map(function, *flat)), shape)
    if size <= MOST_ENTRIES and any(size_of(x.shape) == size for x in args if type(x) is Entries):
        found = _sparse(graph, function, args, shape)
        if found is not None:
            return found
    operands = [broadcast(graph, _cheap(graph, x), shape) for x in args]
    return Indexed(
        shape,
        dtype,
        lambda at: function(*[x.at(at) for x in operands]),
        any(x.varying for x in operands),
        scope_of(graph, operands),
        cost=1 + sum(x.cost for x in operands),
    )


def broadcast(graph: Graph, x: Value, shape: Shape, axes: Sequence[int] | None = None) -> Indexed:
    """`axes` are those of the result that x has. By default they are the last."""
    x = indexed(graph, x)
    axes = range(len(shape) - len(x.shape), len(shape)) if axes is None else axes
    if x.shape == shape:
        return x
    if size_of(x.shape) < size_of(shape) and x.cost:
        x = stored(graph, x)
    zero = graph.operand(0)

    def source(at: Index) -> Index:
        return tuple(zero if n == 1 else at[axis] for axis, n in zip(axes, x.shape, strict=True))

    return view(x, shape, source)


def _cheap(graph: Graph, x: Value) -> Value:
    """In memory, if it is long to compute, or would be computed again in each round of a loop."""
    if not isinstance(x, Indexed) or not x.cost or size_of(x.shape) == math.inf:
        return x
    invariant = graph.placement([x.scope]) is not graph.scope
    is_stored = x.copy is not None and graph.is_open(x.copy.scope)
    return stored(graph, x) if invariant or is_stored or x.cost > _MOST_RECOMPUTED else x


def _sparse(
    graph: Graph, function: Function, args: Sequence[Value], shape: Shape
) -> Entries | None:
    """The entries of a large result, if few of them take any work.

    A trial with a stand-in for the elements of each `Indexed` argument finds the constant ones.
    """

    def stand_in(x: Indexed) -> Entries:
        return array_of([Node("unknown", (), x.dtype, 1, graph.scope, None)], ())

    any_indexed = any(isinstance(x, Indexed) for x in args)
    trial = [stand_in(x) if isinstance(x, Indexed) else x for x in args]
    known: dict[tuple[Node, ...], Node] = {}
    results, work = [], 0
    for nodes in zip(*(np.broadcast_to(x, shape).flat for x in trial), strict=True):
        result = known.get(nodes)
        is_new = result is None
        if result is None:
            result = known[nodes] = function(*nodes)
        if not result.is_constant and (any_indexed or (is_new and result not in nodes)):
            work += 1
            if work > graph.largest or (any_indexed and 4 * work > math.prod(shape)):
                return None
        results.append(result)
    found = array_of(results, shape)
    if any_indexed:
        whole = [
            broadcast(graph, x, shape) if isinstance(x, Indexed) else np.broadcast_to(x, shape)
            for x in args
        ]
        for at, result in zip(np.ndindex(shape), results, strict=True):
            if not result.is_constant:
                index = tuple(map(graph.operand, at))
                found[at] = function(*(element(graph, x, index) for x in whole))
    return found


def select(
    graph: Graph, condition: Node, if_true: Value, if_false: Value, dtype: np.dtype
) -> Value:
    if if_true is if_false or condition.is_constant:
        return if_true if condition.equals(True) else if_false
    args = array_of([condition], ()), if_true, if_false
    return elementwise(graph, Node.select, args, if_true.shape, dtype)


def add(graph: Graph, a: Value | None, b: Value | None, dtype: np.dtype) -> Value | None:
    """The sum of two cotangents, for which None is zero."""
    if a is None or b is None:
        return b if a is None else a
    return elementwise(graph, Node.__add__, (a, b), a.shape, dtype)
