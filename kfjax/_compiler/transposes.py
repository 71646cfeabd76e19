"""Transposing an array that is in memory."""

from collections.abc import Sequence

import numpy as np

from kfjax._compiler import arrays
from kfjax._compiler.algebra import ramp
from kfjax._compiler.arrays import Index, Indexed, Value
from kfjax._compiler.graph import Graph, Node


def transpose(x: Value, permutation: Sequence[int]) -> Value:
    """A view. It is copied only if vectors are to be loaded along what were columns."""
    if not isinstance(x, Indexed):
        return x.transpose(permutation)
    if list(permutation) == sorted(permutation):
        return x
    graph, inverse = x.scope.graph, np.argsort(permutation)
    shape = tuple(x.shape[axis] for axis in permutation)
    long_axes = [axis for axis in permutation if x.shape[axis] != 1]

    def source(at: Index) -> Index:
        return tuple(at[i] for i in inverse)

    if x.varying or long_axes[-1:] == sorted(long_axes)[-1:] or arrays.size_of(shape) == np.inf:
        return arrays.view(x, shape, source)
    x = arrays.stored(graph, x) if x.cost else x
    across = long_axes[-1], max(long_axes)  # the axes of x that are last after and before

    def load(at: Index) -> Node:
        if source(at)[across[0]].op != "ramp":
            return x.element(source(at))
        copy = graph.memo.get(load)
        if copy is None or not graph.is_open(copy.scope):
            with graph.inside(graph.placement([x.scope])):
                copy = graph.memo[load] = _by_squares(graph, x, permutation, *across)
        return copy.element(at)

    return Indexed(shape, x.dtype, load, False, x.scope)


def _by_squares(
    graph: Graph, x: Indexed, permutation: Sequence[int], row: int, column: int
) -> Indexed:
    """The transposed copy, a square of vectors at a time. `row` and `column` are axes of x."""
    result = arrays.allocate(graph, tuple(x.shape[axis] for axis in permutation), x.dtype, False)
    lanes = arrays.run_length(graph, min(x.shape[row], x.shape[column]))
    others = tuple(1 if axis in (row, column) else n for axis, n in enumerate(x.shape))
    with (
        arrays.each_index(graph, others) as outer,
        arrays.tiles(graph, x.shape[row], lanes) as i,
        arrays.tiles(graph, x.shape[column], lanes) as j,
    ):

        def index(i: Node, j: Node) -> Index:
            return tuple({row: i, column: j}.get(axis, k) for axis, k in enumerate(outer))

        vectors = [x.element(index(i + k, ramp(graph, j, 1, lanes))) for k in range(lanes)]
        # As many perfect shuffles as there are bits in a lane's number exchange rows and columns.
        for _ in range(lanes.bit_length() - 1):
            pairs = zip(vectors[: lanes // 2], vectors[lanes // 2 :], strict=True)
            vectors = [
                graph.node("interleave", pair, x.dtype, lanes, half)
                for pair in pairs
                for half in range(2)
            ]
        for k, vector in enumerate(vectors):
            at = index(ramp(graph, i, 1, lanes), j + k)
            address = arrays.address(graph, result, tuple(at[axis] for axis in permutation))
            graph.store(*address, vector)
    return result
