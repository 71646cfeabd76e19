"""The primitives that only move elements about, to places that are known beforehand.

Each rule takes the graph, the equation and the operands.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from kfjax._compiler import arrays
from kfjax._compiler.arrays import MOST_ENTRIES, Index, Indexed, Shape, Value, size_of, view
from kfjax._compiler.elementwise import broadcast
from kfjax._compiler.graph import Graph, Node, Unsupported
from kfjax._compiler.transposes import transpose

Piece = tuple[Value, Callable[[Index], Index]]  # an array, and the place of each element in another


KEY = np.dtype(np.uint64)  # holds a random key


def is_key(dtype: Any) -> bool:
    """Whether it is the type of JAX's default random keys."""
    return not isinstance(dtype, np.dtype) and str(dtype) == "key<fry>"


def result_type(eqn: JaxprEqn) -> tuple[Shape, np.dtype]:
    aval: Any = eqn.outvars[0].aval
    return aval.shape, KEY if is_key(aval.dtype) else aval.dtype


def reshape(graph: Graph, x: Value, shape: Shape) -> Value:
    if not isinstance(x, Indexed):
        return x.reshape(shape)
    if x.shape == shape:
        return x
    if x.memory is not None:
        return arrays.in_memory(graph, *x.memory, shape, x.scope)
    old, new = ([axis for axis, n in enumerate(s) if n != 1] for s in (x.shape, shape))
    if [x.shape[axis] for axis in old] == [shape[axis] for axis in new]:
        origin, zero = dict(zip(old, new, strict=True)), graph.operand(0)
        axes = range(len(x.shape))
        return view(
            x, shape, lambda at: tuple(at[origin[i]] if i in origin else zero for i in axes)
        )

    def load(at: Index) -> Node:
        offset = arrays.offset_of(graph, shape, at)
        if offset.is_constant and size_of(x.shape) < math.inf:
            source = np.unravel_index(int(offset.detail), x.shape)
            return x.element(tuple(graph.operand(int(i)) for i in source))
        whole = arrays.stored(graph, x)
        assert whole.memory is not None
        return arrays.in_memory(graph, *whole.memory, shape, whole.scope).element(at)

    return Indexed(shape, x.dtype, load, x.varying, x.scope)


def sliced(x: Value, starts: Sequence[Any], shape: Shape, strides: Sequence[int]) -> Value:
    if not isinstance(x, Indexed):
        bounds = zip(starts, shape, strides, strict=True)
        return x[(*(slice(a, a + n * step, step) for a, n, step in bounds), ...)]
    if x.shape == shape:
        return x
    graph = x.scope.graph

    def source(at: Index) -> Index:
        terms = zip(starts, at, strides, strict=True)
        return tuple(arrays.extent(graph, start) + i * stride for start, i, stride in terms)

    return view(x, shape, source)


def assembled(graph: Graph, shape: Shape, dtype: np.dtype, pieces: Sequence[Piece]) -> Indexed:
    """An array in memory, into which the pieces are written in turn."""
    values = [x for x, _ in pieces]
    with graph.inside(graph.placement([arrays.scope_of(graph, values)])):
        whole = arrays.allocate(graph, shape, dtype, any(map(arrays.is_varying, values)))
        for x, place in pieces:
            arrays.write(graph, whole, x, place)
    return whole


def _joined(graph: Graph, eqn: JaxprEqn, parts: Sequence[Value], axis: int) -> Value:
    shape, dtype = result_type(eqn)
    parts = [x for x in parts if size_of(x.shape)]
    if size_of(shape) <= graph.smallest or not any(isinstance(x, Indexed) for x in parts):
        return np.concatenate([arrays.entries(graph, x) for x in parts], axis)

    def shifted(by: Any) -> Callable[[Index], Index]:
        return lambda at: (*at[:axis], at[axis] + arrays.extent(graph, by), *at[axis + 1 :])

    starts = itertools.accumulate([x.shape[axis] for x in parts], initial=0)
    return assembled(graph, shape, dtype, list(zip(parts, map(shifted, starts), strict=False)))


def _concatenate(graph: Graph, eqn: JaxprEqn, *parts: Value) -> Value:
    return _joined(graph, eqn, parts, eqn.params["dimension"])


def _stack(graph: Graph, eqn: JaxprEqn, *parts: Value) -> Value:
    axis, shape = eqn.params["axis"], parts[0].shape
    widened = [reshape(graph, x, (*shape[:axis], 1, *shape[axis:])) for x in parts]
    return _joined(graph, eqn, widened, axis)


def _cut(x: Value, axis: int, sizes: Sequence[Any]) -> list[Value]:
    before, after = x.shape[:axis], x.shape[axis + 1 :]
    starts = itertools.accumulate(sizes, initial=0)
    return [
        sliced(x, [0] * axis + [start] + [0] * len(after), (*before, n, *after), [1] * len(x.shape))
        for start, n in zip(starts, sizes, strict=False)
    ]


def _split(graph: Graph, eqn: JaxprEqn, x: Value) -> list[Value]:
    return _cut(x, eqn.params["axis"], [int(n) for n in eqn.params["sizes"]])


def _unstack(graph: Graph, eqn: JaxprEqn, x: Value) -> list[Value]:
    axis = eqn.params["axis"]
    return [reshape(graph, y, result_type(eqn)[0]) for y in _cut(x, axis, [1] * x.shape[axis])]


def _broadcast_in_dim(graph: Graph, eqn: JaxprEqn, x: Value) -> Value:
    shape, axes = result_type(eqn)[0], eqn.params["broadcast_dimensions"]
    if list(axes) != sorted(axes):
        x, axes = transpose(x, np.argsort(axes).tolist()), sorted(axes)
    sizes = dict(zip(axes, x.shape, strict=True))
    padded = tuple(sizes.get(axis, 1) for axis in range(len(shape)))
    if padded == shape:
        return reshape(graph, x, shape)
    if not isinstance(x, Indexed) and size_of(shape) <= MOST_ENTRIES:
        return np.broadcast_to(x.reshape(padded), shape)
    return broadcast(graph, x, shape, axes)


def _reshape(graph: Graph, eqn: JaxprEqn, x: Value) -> Value:
    if eqn.params.get("dimensions") is not None and eqn.primitive.name == "reshape":
        x = transpose(x, eqn.params["dimensions"])
    return reshape(graph, x, result_type(eqn)[0])


def _slice(graph: Graph, eqn: JaxprEqn, x: Value) -> Value:
    strides = eqn.params["strides"] or [1] * len(x.shape)
    return sliced(x, eqn.params["start_indices"], result_type(eqn)[0], strides)


def _rev(graph: Graph, eqn: JaxprEqn, x: Value) -> Value:
    axes = tuple(eqn.params["dimensions"])
    if not isinstance(x, Indexed):
        return np.flip(x, axes) if axes else x
    last = [arrays.extent(graph, n) - 1 for n in x.shape]
    return view(
        x, x.shape, lambda at: tuple(last[k] - i if k in axes else i for k, i in enumerate(at))
    )


def _tile(graph: Graph, eqn: JaxprEqn, x: Value) -> Value:
    return np.tile(arrays.entries(graph, x), eqn.params["reps"])


def _pad(graph: Graph, eqn: JaxprEqn, x: Value, padding: Any) -> Value:
    shape, dtype = result_type(eqn)
    config, background = eqn.params["padding_config"], arrays.full(graph, shape, padding[()])
    if any(size_of((low,)) == math.inf for low, _, _ in config):
        raise Unsupported("an array is padded in front by the number of steps")
    # Negative padding drops elements.
    strides = [gap + 1 for _, _, gap in config]
    firsts = [max(0, -(low // step)) for (low, _, _), step in zip(config, strides, strict=True)]
    starts = [low + i * step for (low, _, _), i, step in zip(config, firsts, strides, strict=True)]
    counts = []
    for (_, high, _), n, first, step in zip(config, x.shape, firsts, strides, strict=True):
        dropped = 0 if size_of((high,)) == math.inf else max(0, -(high // step))
        counts.append(
            max(n - first - dropped, 0) if size_of((n,)) < math.inf else n - first - dropped
        )
    if size_of(tuple(counts)) == 0:
        return background
    x = sliced(x, firsts, tuple(counts), [1] * len(shape))
    if not isinstance(x, Indexed) and not isinstance(background, Indexed):
        padded = background.copy()
        window: Any = sliced(padded, starts, x.shape, strides)
        window[...] = x
        return padded

    def place(at: Index) -> Index:
        return tuple(i * step + a for i, step, a in zip(at, strides, starts, strict=True))

    return assembled(graph, shape, dtype, [(background, lambda at: at), (x, place)])


def _iota(graph: Graph, eqn: JaxprEqn) -> Value:
    (shape, dtype), axis = result_type(eqn), eqn.params["dimension"]
    if size_of(shape) > MOST_ENTRIES:
        return Indexed(shape, dtype, lambda at: at[axis].astype(dtype), False, graph.root)
    numbers = [graph.operand(i, dtype) for i in range(shape[axis])]
    along = tuple(n if k == axis else 1 for k, n in enumerate(shape))
    return np.broadcast_to(arrays.array_of(numbers, along), shape)


def _dim_as_value(graph: Graph, eqn: JaxprEqn) -> Value:
    length = arrays.extent(graph, eqn.params["dim"])
    return arrays.array_of([length.astype(result_type(eqn)[1])], ())


def _platform_index(graph: Graph, eqn: JaxprEqn) -> Value:
    choices = enumerate(eqn.params["platforms"])
    index = next(i for i, platforms in choices if platforms is None or "cpu" in platforms)
    return arrays.array_of([graph.constant(index, result_type(eqn)[1])], ())


MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "concatenate": _concatenate,
    "dim_as_value": _dim_as_value,
    "iota": _iota,
    "pad": _pad,
    "platform_index": _platform_index,
    "reshape": _reshape,
    "rev": _rev,
    "slice": _slice,
    "split": _split,
    "squeeze": _reshape,
    "stack": _stack,
    "tile": _tile,
    "transpose": lambda graph, eqn, x: transpose(x, eqn.params["permutation"]),
    "unstack": _unstack,
}
