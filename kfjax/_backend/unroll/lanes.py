"""How each kind of node is written as JAX operations, with the batch as the last axis.

With the batch last, the innermost loop of every kernel runs over it, and so fills the CPU's vector
lanes whatever the sizes of the matrices. Every function here takes `(node, arrays, width)`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjax._backend import elementary
from kfjax._config import MODERN_XLA, compiles_whole_loops
from kfjax._numerics.loops import anywhere

Compute = Callable[[Any, list[Any], int], Any]


def widen(array: Any, node: Any, width: int, varying: bool = True) -> Any:
    """The array of `node`, with an axis of lanes if one is wanted and it has none."""
    if node.varying or not varying:
        return array
    return lax.broadcast_in_dim(array, (*node.shape, width), range(len(node.shape)))


def _widened(node: Any, arrays: list[Any], width: int) -> list[Any]:
    return [widen(x, arg, width, node.varying) for x, arg in zip(arrays, node.args, strict=True)]


def take(node: Any, arrays: list[Any], width: int) -> Any:
    start = node.key[1]
    lanes = (width,) if node.varying else ()
    piece = lax.slice(arrays[0], start + (0,) * len(lanes), tuple(i + 1 for i in start) + lanes)
    return lax.reshape(piece, lanes)


def stack(node: Any, arrays: list[Any], width: int) -> Any:
    lanes = (width,) if node.varying else ()
    return jnp.stack(_widened(node, arrays, width)).reshape(node.shape + lanes)


def item(node: Any, arrays: list[Any], width: int) -> Any:
    return arrays[0][node.key[1]]


def any_lane(node: Any, arrays: list[Any], width: int) -> Any:
    return anywhere(arrays[0])


@jax.custom_jvp
def _tangent_only(x: Any) -> Any:
    return jnp.zeros_like(x)


_tangent_only.defjvp(lambda primals, tangents: (_tangent_only(*primals), tangents[0]))


def tangent_only(node: Any, arrays: list[Any], width: int) -> Any:
    """`x - stop_gradient(x)`, written so that x is computed only for a derivative."""
    return _tangent_only(arrays[0])


@dataclasses.dataclass(frozen=True)
class Elementwise:
    primitive: Any
    params: dict[str, Any]

    def __call__(self, node: Any, arrays: list[Any], width: int) -> Any:
        if node.varying:
            shape = (*node.shape, width)
            broadcasts = len(arrays) == 2  # binary operations take a scalar as it is
            arrays = [
                x if broadcasts and np.ndim(x) == 0 else _spread(x, arg, shape)
                for x, arg in zip(arrays, node.args, strict=True)
            ]
        return self.apply(node, arrays)

    def apply(self, node: Any, arrays: list[Any]) -> Any:
        name = self.primitive.name
        if name in elementary.VECTORISED and node.varying and node.dtype == np.float64:
            return elementary.VECTORISED[name](*jnp.broadcast_arrays(*arrays))
        if name == "mul" and not self.params:  # made by the graph, so JAX must supply its defaults
            return lax.mul(*arrays)
        return self.primitive.bind(*arrays, **self.params)


def _spread(array: Any, node: Any, shape: tuple[int, ...]) -> Any:
    if np.shape(array) == shape and node.varying:
        return array
    axes = [*range(len(node.shape)), *([len(shape) - 1] if node.varying else [])]
    return lax.broadcast_in_dim(array, shape, axes)


@dataclasses.dataclass(frozen=True)
class General:
    """Any operation on whole arrays. Without lanes, products up to this `side` are written out."""

    primitive: Any
    params: dict[str, Any]
    side: int

    def __call__(self, node: Any, arrays: list[Any], width: int) -> Any:
        name, params = self.primitive.name, self.params
        if name == "dot_general" and _is_small(node, params, self.side):
            return _product(node, arrays, width, params["dimension_numbers"])
        if name == "reduce_sum" and (total := _sum(node, arrays[0], params["axes"])) is not None:
            return total
        if not node.varying:
            return self._bind(*arrays)
        if name in ("concatenate", "stack") and np.prod(node.shape) > _MOST_STACKED:
            return lax.optimization_barrier(self._bind(*_widened(node, arrays, width)))
        if name in _LANES_LAST:
            return _LANES_LAST[name](node, params, width, *_widened(node, arrays, width))
        if name in _IGNORES_LAST_AXIS:
            return self._bind(*_widened(node, arrays, width))
        axes = [-1 if arg.varying else None for arg in node.args]
        return jax.vmap(self._bind, axes, -1)(*arrays)

    def _bind(self, *arrays: Any) -> Any:
        return self.primitive.bind(*arrays, **self.primitive.get_bind_params(self.params))


_IGNORES_LAST_AXIS = {"concatenate", "stack", "squeeze", "rev", "split", "unstack"} | {
    f"reduce_{name}" for name in ("max", "min", "and", "or", "prod", "sum")
}
_LANES_LAST: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": lambda node, p, width, x: lax.broadcast_in_dim(
        x, (*node.shape, width), (*p["broadcast_dimensions"], len(node.shape))
    ),
    "transpose": lambda node, p, width, x: lax.transpose(x, (*p["permutation"], x.ndim - 1)),
    "reshape": lambda node, p, width, x: lax.reshape(
        x, (*node.shape, width), p["dimensions"] and (*p["dimensions"], x.ndim - 1)
    ),
    "slice": lambda node, p, width, x: lax.slice(
        x,
        (*p["start_indices"], 0),
        (*p["limit_indices"], width),
        p["strides"] and (*p["strides"], 1),
    ),
}
# The most terms in a product that is written as a sum, over lanes. XLA would call a
# library, and so could not compile the loop as a whole.
_LONGEST_SUM = 32
_MOST_STACKED = 32  # entries in a matrix that XLA may stack again for each of its users
# Terms of a product without lanes that are added at once. More would not fit in the registers.
_STRETCH, _ROUND = 11, 4
_FEWEST_FENCED = 12  # entries in the terms of a sum; each fence takes time to compile


def _is_small(node: Any, params: dict[str, Any], side: int) -> bool:
    vector = not node.varying and any(len(a.shape) < 2 for a in node.args)
    if any(a.dtype != node.dtype for a in node.args) or (vector and compiles_whole_loops()):
        return False
    summed = [node.args[0].shape[axis] for axis in params["dimension_numbers"][0][0]]
    fits = node.varying or max(node.shape, default=1) <= side
    return fits and 0 < int(np.prod(summed)) <= (_LONGEST_SUM if node.varying else side)


def product_operands(a: Any, b: Any, dimensions: Any, lanes: int = 0) -> tuple[Any, Any]:
    """Arrange a `dot_general`'s operands so that it is `sum(a * b, axis=0)`."""
    arranged, free = [], []
    for x, summed, batch in zip((a, b), *dimensions, strict=True):
        rank = x.ndim - lanes
        rest = [axis for axis in range(rank) if axis not in (*summed, *batch)]
        x = x.transpose([*summed, *batch, *rest, *range(rank, x.ndim)])
        terms = int(np.prod(x.shape[: len(summed)]))
        arranged.append(x.reshape(terms, *x.shape[len(summed) :]))
        free.append(len(rest))
    (a, b), front = arranged, 1 + len(dimensions[1][0])
    middle = front + free[0]
    return (
        a.reshape(a.shape[:middle] + (1,) * free[1] + a.shape[middle:]),
        b.reshape(b.shape[:front] + (1,) * free[0] + b.shape[front:]),
    )


def _product(node: Any, arrays: list[Any], width: int, dimensions: Any) -> Any:
    """A sum of elementwise products, fenced off so that XLA computes each operand only once."""
    arrays = [lax.optimization_barrier(x) for x in arrays]
    pairs = zip(arrays, node.args, strict=True)
    a, b = (x[..., None] if node.varying and not arg.varying else x for x, arg in pairs)
    a, b = product_operands(a, b, dimensions, lanes=int(node.varying))
    if node.varying:
        return _fenced_sum(_terms(a, b))
    b = lax.optimization_barrier(b)  # its rows fill the lanes, so a transpose must be made first
    return _in_stretches(a, b) if MODERN_XLA or len(a) <= _STRETCH * 2 else _in_rounds(a, b)


def _terms(a: Any, b: Any) -> list[Any]:
    return [a[k] * b[k] for k in range(len(a))]


def _in_stretches(a: Any, b: Any) -> Any:
    terms, total = _terms(a, b), []
    for some in np.array_split(np.arange(len(a)), max(len(a) // _STRETCH, 1)):
        total = [_fenced_sum([*total, *(terms[k] for k in some)])]
    return total[0]


def _in_rounds(a: Any, b: Any) -> Any:
    """For an older XLA, which has no cheaper fence than a loop."""
    rounds, odd = divmod(len(a), _ROUND)

    def add(i: Any, total: Any) -> Any:
        some = (lax.dynamic_slice_in_dim(x, odd + i * _ROUND, _ROUND) for x in (a, b))
        return sum(_terms(*some), total)

    zero = jnp.zeros(jnp.broadcast_shapes(a.shape, b.shape)[1:], a.dtype)
    return lax.fori_loop(0, rounds, add, sum(_terms(a[:odd], b[:odd]), zero))


def _sum(node: Any, x: Any, axes: tuple[int, ...]) -> Any:
    """A sum in the form that suits it, or None if that is XLA's own."""
    shape = node.args[0].shape
    short = len(axes) == 1 and shape[axes[0]] <= _LONGEST_SUM
    if node.varying and short and np.prod(shape) >= _FEWEST_FENCED:
        return _fenced_sum([lax.index_in_dim(x, k, axes[0], False) for k in range(shape[axes[0]])])
    return None if compiles_whole_loops() else _plain_sum(x, axes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _plain_sum(x: Any, axes: tuple[int, ...]) -> Any:
    """One that XLA does not know for a sum, and so does not hand to a library."""
    return lax.reduce(x, np.zeros((), x.dtype), lambda a, b: a - lax.neg(b), axes)


_plain_sum.defjvp(lambda axes, xs, tangents: (_plain_sum(*xs, axes), tangents[0].sum(axes)))


def _fenced_sum(terms: list[Any]) -> Any:
    """XLA would compute it again inside each loop that uses it, and then not vectorise those."""
    total = functools.reduce(jnp.add, terms)
    if len(terms) == 1:
        return total
    return lax.optimization_barrier(total) if MODERN_XLA or total.dtype.kind != "f" else _max(total)


@jax.custom_jvp
def _max(x: Any) -> Any:
    """The larger of x and x. A reduction is a fence where a barrier is not."""

    def larger(a: Any, b: Any) -> Any:
        return lax.select((a > b) | (a != a), a, b)

    return lax.reduce(lax.broadcast(x, (2,)), np.array(-np.inf, x.dtype), larger, (0,))


_max.defjvp(lambda primals, tangents: (_max(*primals), tangents[0]))
