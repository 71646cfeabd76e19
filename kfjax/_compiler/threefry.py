"""JAX's default random numbers, bit for bit. A key's two words are held as one 64-bit number.

The generator is Threefry-2x32 with 20 rounds, from Salmon, Moraes, Dror and Shaw, "Parallel random
numbers: as easy as 1, 2, 3" (2011). Each element of a result is the hash of its row-major position.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from kfjax._compiler import arrays
from kfjax._compiler.arrays import Indexed, Shape, Value, size_of
from kfjax._compiler.elementwise import elementwise
from kfjax._compiler.graph import Graph, Node, Unsupported
from kfjax._compiler.moves import KEY, reshape, result_type, sliced

_WORD = np.dtype(np.uint32)
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = 0x1BD11BDA


def _words(x: Node) -> tuple[Node, Node]:
    """The high one, and the low one."""
    return x.apply("shift_right_logical", 32).astype(_WORD), x.astype(_WORD)


def packed(high: Any, low: Any) -> Any:
    """The key that has these words, as nodes or as NumPy arrays."""
    return high.astype(KEY) * (1 << 32) | low.astype(KEY)


def _hashed(key: Node, counter: Node) -> Node:
    first, second = _words(key)
    schedule = first, second, first.apply("xor", second).apply("xor", _PARITY)
    a, b = _words(counter.astype(KEY))
    a = a + first
    b = b + second
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            rotated = b.apply("shift_left", bits) | b.apply("shift_right_logical", 32 - bits)
            b = rotated.apply("xor", a)
        a = a + schedule[group % 3]
        b = b + schedule[(group + 1) % 3] + group
    return packed(a, b)


def _for_each_position(
    graph: Graph, eqn: JaxprEqn, keys: Value, function: Callable[[Node, Node], Node]
) -> Value:
    """A function of each key, and of each position among the new axes of the result."""
    if not jax.config.values["jax_threefry_partitionable"]:
        raise Unsupported("jax_threefry_partitionable is off")
    shape, dtype = result_type(eqn)
    if size_of(shape) == math.inf:
        raise Unsupported("random numbers are drawn for all the steps at once")
    own: Shape = shape[len(keys.shape) :]
    positions = Indexed(own, KEY, lambda at: arrays.offset_of(graph, own, at), False, graph.root)
    keys = reshape(graph, keys, keys.shape + (1,) * len(own))
    return elementwise(graph, function, [keys, arrays.settled(graph, positions)], shape, dtype)


def _bits(graph: Graph, eqn: JaxprEqn, keys: Value) -> Value | list[Value]:
    if len(eqn.outvars) > 1:
        raise Unsupported("random_bits draws several streams")
    dtype = result_type(eqn)[1]

    def draw(key: Node, position: Node) -> Node:
        bits = _hashed(key, position)
        high, low = _words(bits)
        return bits if dtype == KEY else high.apply("xor", low).astype(dtype)

    found = _for_each_position(graph, eqn, keys, draw)
    return [found] if eqn.primitive.multiple_results else found


def _fold_in(graph: Graph, eqn: JaxprEqn, keys: Value, data: Value) -> Value:
    return elementwise(graph, _hashed, [keys, data], *result_type(eqn))


def _seed(graph: Graph, eqn: JaxprEqn, seeds: Value) -> Value:
    def as_key(seed: Node) -> Node:
        return seed.astype(KEY if seed.dtype.itemsize == 8 else _WORD).astype(KEY)

    return elementwise(graph, as_key, [seeds], *result_type(eqn))


def _wrap(graph: Graph, eqn: JaxprEqn, data: Value) -> Value:
    shape = result_type(eqn)[0]
    starts, strides = [0] * len(shape), [1] * len(data.shape)
    words = [sliced(data, [*starts, i], (*shape, 1), strides) for i in range(2)]
    return elementwise(graph, packed, [reshape(graph, x, shape) for x in words], shape, KEY)


def _unwrap(graph: Graph, eqn: JaxprEqn, keys: Value) -> Value:
    is_high = arrays.constant(graph, np.array([True, False]))
    args = [is_high, reshape(graph, keys, (*keys.shape, 1))]
    return elementwise(graph, lambda high, key: high.select(*_words(key)), args, *result_type(eqn))


RANDOM: dict[str, Callable[..., Any]] = {
    "random_bits": _bits,
    "random_fold_in": _fold_in,
    "random_seed": _seed,
    "random_split": lambda graph, eqn, keys: _for_each_position(graph, eqn, keys, _hashed),
    "random_unwrap": _unwrap,
    "random_wrap": _wrap,
}
