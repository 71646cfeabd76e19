"""The primitives whose indices are data. Every index is clamped before it meets memory."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from kfjax._compiler import arrays
from kfjax._compiler.arrays import MOST_ENTRIES, Index, Indexed, Shape, Value, size_of
from kfjax._compiler.graph import BOOL, INDEX, Graph, Node
from kfjax._compiler.moves import reshape, result_type

# For an element of a slice: its index in the whole, and whether its slice lay within bounds.
Locate = Callable[[Index], tuple[Index, Node]]
Combine = Callable[[Node, Node], Node]  # an element and its update, to its new value

_COMBINATIONS = "add", "sub", "mul", "min", "max"


def _clamped(graph: Graph, start: Node, length: Any, size: Any) -> tuple[Node, Node]:
    """The nearest start at which a slice of this size fits, and whether that is `start` itself."""
    last = arrays.extent(graph, length - size)
    if start.dtype == np.uint64:
        start = start.apply("min", np.iinfo(np.int64).max)
    start = start.astype(INDEX)
    if last.equals(0):
        return last, start.apply("eq", 0)
    return start.apply("max", 0).apply("min", last), (start >= 0) & (start <= last)


def _is_known(x: Value) -> bool:
    return not isinstance(x, Indexed) and all(node.is_constant for node in x.flat)


def _gathered(
    graph: Graph, eqn: JaxprEqn, x: Value, indices: Sequence[Value], load: Callable[[Index], Node]
) -> Value:
    shape, dtype = result_type(eqn)
    used = [x, *indices]
    found = Indexed(
        shape, dtype, load, any(map(arrays.is_varying, used)), arrays.scope_of(graph, used)
    )
    if isinstance(x, Indexed):
        return found
    if all(map(_is_known, indices)):
        return arrays.settled(graph, found, MOST_ENTRIES)
    return arrays.settled(graph, found, graph.largest if x.size <= graph.largest else None)


def _scattered(
    graph: Graph,
    x: Value,
    updates: Value,
    indices: Sequence[Value],
    locate: Locate,
    combine: Combine,
) -> Value:
    """x with each update combined into its place."""
    if size_of(updates.shape) == 0:
        return x

    def combined(old: Node, at: Index, within: Node) -> Node:
        update = arrays.element(graph, updates, at)
        return within.select(combine(old, update), old)

    if all(map(_is_known, indices)) and not isinstance(x, Indexed):
        x = x.copy()
        for position in np.ndindex(updates.shape):
            at = tuple(map(graph.operand, position))
            index, within = locate(at)
            target = tuple(int(i.detail) for i in index)
            x[target] = combined(x[target], at, within)
        return x
    used = [x, updates, *indices]
    with graph.inside(graph.placement([arrays.scope_of(graph, used)])):
        whole = arrays.allocate(
            graph, x.shape, arrays.dtype_of(x), any(map(arrays.is_varying, used))
        )
        arrays.write(graph, whole, x)
        with arrays.each_index(graph, updates.shape) as at:
            index, within = locate(at)
            address = arrays.address(graph, whole, index)
            graph.store(*address, combined(graph.reload(*address), at, within))
    return whole if isinstance(x, Indexed) else arrays.settled(graph, whole, graph.largest)


def _replace(_: Node, update: Node) -> Node:
    return update


def _window_starts(graph: Graph, x: Value, starts: Sequence[Any], sizes: Shape) -> list[Node]:
    bounds = zip(starts, x.shape, sizes, strict=True)
    return [_clamped(graph, start[()], length, size)[0] for start, length, size in bounds]


def _shifted(at: Index, starts: Sequence[Node]) -> Index:
    return tuple(start + i for start, i in zip(starts, at, strict=True))


def _dynamic_slice(graph: Graph, eqn: JaxprEqn, x: Value, *given: Value) -> Value:
    shape = result_type(eqn)[0]
    starts = _window_starts(graph, x, given, shape)
    if shape and shape == (1, *x.shape[1:]):
        return reshape(graph, arrays.row_of(graph, x, starts[0]), shape)
    indices = [arrays.array_of(starts, (-1,))]
    return _gathered(
        graph, eqn, x, indices, lambda at: arrays.element(graph, x, _shifted(at, starts))
    )


def _dynamic_update_slice(
    graph: Graph, eqn: JaxprEqn, x: Value, update: Value, *given: Value
) -> Value:
    starts = _window_starts(graph, x, given, update.shape)
    always = graph.constant(True, BOOL)
    indices = [arrays.array_of(starts, (-1,))]
    return _scattered(
        graph, x, update, indices, lambda at: (_shifted(at, starts), always), _replace
    )


def _locator(graph: Graph, shape: Shape, indices: Value, sizes: Shape, numbers: Any) -> Locate:
    """XLA's gather and scatter have the same five dimension numbers, under different names."""
    window_axes, collapsed, start_axes, batch_axes, index_batch_axes = numbers
    spanned = [k for k in range(len(shape)) if k not in (*collapsed, *batch_axes)]

    def locate(at: Index) -> tuple[Index, Node]:
        which = [i for k, i in enumerate(at) if k not in window_axes]
        index = [graph.operand(0)] * len(shape)
        within = graph.constant(True, BOOL)
        for k, axis in enumerate(start_axes):
            start = arrays.element(graph, indices, (*which, graph.operand(k)))
            index[axis], fits = _clamped(graph, start, shape[axis], sizes[axis])
            within = within & fits
        for axis, k in zip(batch_axes, index_batch_axes, strict=True):
            index[axis] = which[k]
        for axis, k in zip(spanned, window_axes, strict=True):
            index[axis] = index[axis] + at[k]
        return tuple(index), within

    return locate


def _gather(graph: Graph, eqn: JaxprEqn, x: Value, indices: Value) -> Value:
    params = eqn.params
    locate = _locator(graph, x.shape, indices, params["slice_sizes"], params["dimension_numbers"])

    def load(at: Index) -> Node:
        index, within = locate(at)
        found = arrays.element(graph, x, index)
        if params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
            return found
        return within.select(found, graph.constant(params["fill_value"], found.dtype))

    return _gathered(graph, eqn, x, [indices], load)


def scatter(
    combine: Combine, graph: Graph, eqn: JaxprEqn, x: Value, indices: Value, updates: Value
) -> Value:
    params = eqn.params
    numbers = params["dimension_numbers"]
    window = iter(updates.shape[k] for k in numbers.update_window_dims)
    single = *numbers.inserted_window_dims, *numbers.operand_batching_dims
    sizes = tuple(1 if axis in single else next(window) for axis in range(len(x.shape)))
    locate = _locator(graph, x.shape, indices, sizes, numbers)

    def clipped(at: Index) -> tuple[Index, Node]:
        return locate(at)[0], graph.constant(True, BOOL)

    clips = params["mode"] == lax.GatherScatterMode.CLIP
    return _scattered(graph, x, updates, [indices], clipped if clips else locate, combine)


def _scatter_by(op: str) -> Callable[..., Value]:
    return functools.partial(scatter, lambda old, update: old.apply(op, update))


INDEXING: dict[str, Callable[..., Value]] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": functools.partial(scatter, _replace),
    **{f"scatter{dash}{op}": _scatter_by(op) for op in _COMBINATIONS for dash in "-_"},
}
