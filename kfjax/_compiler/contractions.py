"""Reductions and matrix products."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from kfjax._compiler import arrays
from kfjax._compiler.algebra import ramp
from kfjax._compiler.arrays import Entries, Index, Indexed, Value, size_of
from kfjax._compiler.elementwise import broadcast, elementwise
from kfjax._compiler.graph import INDEX, Graph, Node, Unsupported
from kfjax._compiler.moves import reshape, result_type
from kfjax._compiler.transposes import transpose

_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
_PRODUCTS_PER_ENTRY = 10  # a matrix product is written out up to this multiple of `graph.largest`
_TILE = 4  # rows and columns of accumulators, which stay in registers


def _identity(graph: Graph, op: str, dtype: np.dtype) -> Node:
    if op in ("add", "or", "mul"):
        return graph.constant(op == "mul", dtype)
    if op == "and" or (dtype.kind == "b" and op == "min"):
        return ~graph.constant(0, dtype)
    if dtype.kind in "iu":
        return graph.constant(np.iinfo(dtype).max if op == "min" else np.iinfo(dtype).min, dtype)
    if dtype.kind == "b":
        return graph.constant(False, dtype)
    return graph.constant(np.inf if op == "min" else -np.inf, dtype)


def reduced(graph: Graph, op: str, x: Value, axes: Sequence[int], dtype: np.dtype) -> Value:
    """x combined by an operation along some axes."""
    kept = [axis for axis in range(len(x.shape)) if axis not in axes]
    shape = tuple(x.shape[axis] for axis in kept)
    identity = _identity(graph, op, dtype)
    if size_of(x.shape) == 0:
        return arrays.full(graph, shape, identity)
    if not isinstance(x, Indexed):
        rows = x.transpose([*kept, *axes]).reshape(math.prod(shape), -1)
        combine = functools.partial(graph.apply, op)
        return arrays.array_of([functools.reduce(combine, row) for row in rows], shape)
    # The lanes run along the last axis, where the elements are neighbours.
    long_axes = [axis for axis, n in enumerate(x.shape) if n != 1]
    last = None if x.varying or not long_axes else long_axes[-1]

    def along(remaining: Sequence[int], at: dict[int, Node]) -> Node:
        if not remaining:
            return x.at(tuple(at[axis] for axis in range(len(x.shape))))
        axis, n = remaining[0], x.shape[remaining[0]]
        lanes = arrays.run_length(graph, n) if axis == last else 1

        def term(i: Node) -> Node:
            if lanes == 1:
                return along(remaining[1:], at | {axis: i})
            index = ramp(graph, (i * lanes).apply("min", n - lanes), 1, lanes)
            found = along(remaining[1:], at | {axis: index})
            is_new = n % lanes == 0 or i.equals(0)
            return found if is_new else (index >= i * lanes).select(found, identity)

        if lanes > 1 and n <= 2 * lanes:
            terms = [term(graph.operand(i)) for i in range(-(-n // lanes))]
            return over_lanes(functools.reduce(lambda a, b: a.apply(op, b), terms), lanes)
        with graph.loop(arrays.extent(graph, n if lanes == 1 else -(-n // lanes))) as i:
            found = term(i)
            total = graph.carry(identity, found.lanes)
            graph.assign(total, total.apply(op, found))
        return over_lanes(graph.final(total), lanes) if lanes > 1 else graph.final(total)

    def over_lanes(total: Node, lanes: int) -> Node:
        """A term that is the same all along the axis has only one lane, but stands for all."""
        if total.lanes == 1:
            return functools.reduce(lambda a, b: a.apply(op, b), [total] * lanes)
        return graph.across_lanes(op, total)

    with graph.inside(graph.placement([x.scope])):
        result = arrays.allocate(graph, shape, dtype, x.varying)

        def store(index: Index) -> None:
            total = along(sorted(axes), dict(zip(kept, index, strict=True)))
            graph.store(*arrays.address(graph, result, index), total)

        arrays.for_each(graph, shape, store, vectorised=last in kept)
    return result


def _reduction(op: str) -> Callable[..., Value]:
    return lambda graph, eqn, x: reduced(graph, op, x, eqn.params["axes"], result_type(eqn)[1])


def _dot_general(graph: Graph, eqn: JaxprEqn, a: Value, b: Value) -> Value:
    """As a batch of matrix products."""
    shape, dtype = result_type(eqn)
    if size_of(a.shape) == 0:
        return arrays.full(graph, shape, graph.constant(0, dtype))
    if math.inf in (size_of(a.shape), size_of(b.shape)) or dtype.kind == "b":
        raise Unsupported("dot_general runs over all the steps, or on booleans")
    matrices = []
    for x, summed, batch in zip((a, b), *eqn.params["dimension_numbers"], strict=True):
        if arrays.dtype_of(x) != dtype:
            x = elementwise(graph, lambda node: node.astype(dtype), [x], x.shape, dtype)
        free = [axis for axis in range(len(x.shape)) if axis not in (*summed, *batch)]
        groups = (batch, summed, free) if matrices else (batch, free, summed)
        sizes = tuple(math.prod(x.shape[axis] for axis in group) for group in groups)
        matrices.append(reshape(graph, transpose(x, list(itertools.chain(*groups))), sizes))
    left, right = matrices
    return reshape(graph, _product(graph, left, right, dtype), shape)


def _sparsity_pattern(x: Value) -> np.ndarray:
    if isinstance(x, Indexed):
        return np.ones(x.shape, bool)
    nonzero = [node.op != "constant" or node.detail != 0 for node in x.flat]
    return np.array(nonzero, bool).reshape(x.shape)


def _product(graph: Graph, a: Value, b: Value, dtype: np.dtype) -> Value:
    """Of arrays of the shapes (batch, m, k) and (batch, k, n)."""
    (batch, m, k), n = a.shape, b.shape[2]
    if k == 1:
        return elementwise(graph, Node.__mul__, (a, b), (batch, m, n), dtype)
    left, right = _sparsity_pattern(a), _sparsity_pattern(b)
    products = int((left.sum(1) * right.sum(2)).sum())
    apart = not isinstance(a, Indexed) and not isinstance(b, Indexed)
    most = _PRODUCTS_PER_ENTRY * graph.largest if apart else graph.smallest
    if products <= most and batch * m * n <= arrays.MOST_ENTRIES:
        return _written_out(graph, a, b, left, right, dtype)
    if 2 * right.mean() <= 1 and right.mean() < left.mean():
        swap = 0, 2, 1
        return transpose(_product(graph, transpose(b, swap), transpose(a, swap), dtype), swap)
    is_sparse = 2 * left.mean() <= 1
    if n == 1 and not is_sparse and not (arrays.is_varying(a) or arrays.is_varying(b)):
        row = broadcast(graph, reshape(graph, b, (batch, 1, k)), a.shape)
        terms = elementwise(graph, Node.__mul__, (a, row), a.shape, dtype)
        return reshape(graph, reduced(graph, "add", terms, [2], dtype), (batch, m, 1))
    with graph.inside(graph.placement([arrays.scope_of(graph, [a, b])])):
        return _tiled(graph, a, b, left if is_sparse else None, dtype)


def _written_out(
    graph: Graph, a: Value, b: Value, left: np.ndarray, right: np.ndarray, dtype: np.dtype
) -> Entries:
    def entry(x: Value, *at: int) -> Node:
        return x.element(tuple(map(graph.operand, at))) if isinstance(x, Indexed) else x[at]

    result = np.full((*a.shape[:2], b.shape[2]), graph.constant(0, dtype), object)
    columns = [[np.flatnonzero(row).tolist() for row in matrix] for matrix in right]
    for s, i, k in np.argwhere(left).tolist():
        for j in columns[s][k]:
            term = graph.apply("mul", entry(a, s, i, k), entry(b, s, k, j))
            result[s, i, j] = graph.apply("add", result[s, i, j], term)
    return result


def _tiled(
    graph: Graph, a: Value, b: Value, pattern: np.ndarray | None, dtype: np.dtype
) -> Indexed:
    """A tile of the result at a time. With a sparsity `pattern`, a is in compressed sparse rows."""
    (batch, m, k), n = a.shape, b.shape[2]
    varying = arrays.is_varying(a) or arrays.is_varying(b)
    lanes = 1 if varying else arrays.run_length(graph, n)
    height = min(_TILE, m) if pattern is None else 1
    width = min(_TILE, n // lanes)
    right = _loadable(graph, b)
    if pattern is None:
        left = _loadable(graph, a)
    else:
        assert not isinstance(a, Indexed)
        left = arrays.indexed(graph, a[pattern])
        row_starts = arrays.table(graph, np.append(0, np.cumsum(pattern.sum(2))).astype(INDEX))
        columns = arrays.table(graph, np.nonzero(pattern)[2].astype(INDEX))

    def factors(s: Node, i: Node, step: Node) -> tuple[Node, list[Node]]:
        """The row of b that this step takes, and its weight in each row of the tile."""
        if pattern is None:
            return step, [left.element((s, i + r, step)) for r in range(height)]
        position: Index = (row_starts.element((s * m + i,)) + step,)
        return columns.element(position), [left.element(position)]

    result = arrays.allocate(graph, (batch, m, n), dtype, varying)
    zero = graph.constant(0, dtype)
    with (
        arrays.tiles(graph, batch, 1) as s,
        arrays.tiles(graph, m, height) as i,
        arrays.tiles(graph, n, width * lanes) as j,
    ):
        runs = [j + c * lanes for c in range(width)]
        runs = [ramp(graph, start, 1, lanes) for start in runs] if lanes > 1 else runs
        trips = graph.operand(k)
        if pattern is not None:
            trips = row_starts.element((s * m + i + 1,)) - row_starts.element((s * m + i,))
        totals = {}
        with graph.loop(trips) as step:
            row, weights = factors(s, i, step)
            for (r, weight), run in itertools.product(enumerate(weights), runs):
                term = weight * right.element((s, row, run))
                total = totals[r, run] = graph.carry(zero, term.lanes)
                graph.assign(total, total + term)
        for (r, run), total in totals.items():
            graph.store(*arrays.address(graph, result, (s, i + r, run)), graph.final(total))
    return result


def _loadable(graph: Graph, x: Value) -> Indexed:
    """In memory, unless its elements are mere loads already."""
    x = arrays.indexed(graph, x)
    return arrays.stored(graph, x) if x.cost else x


CONTRACTIONS: dict[str, Callable[..., Any]] = {
    "dot_general": _dot_general,
    **{f"reduce_{name}": _reduction(op) for name, op in _REDUCTIONS.items()},
}
