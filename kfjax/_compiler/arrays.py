"""The two ways in which an array is held while a program is read.

A small or sparse array is a NumPy array of nodes, its *entries*. Each entry is then computed apart,
so zeros and repeated entries cost nothing. Any other array is `Indexed`: a function from an index
to a node. It is evaluated in a loop, and only when it has to be put in memory, so that a chain of
elementwise operations takes one pass.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
import jax.export
import numpy as np

from kfjax._compiler.algebra import ramp
from kfjax._compiler.graph import INDEX, TRACKS, Buffer, Graph, Node, Scope, Unsupported

# The number of steps, as it stands in shapes. A kernel is given its value when it runs.
STEPS: Any = jax.export.symbolic_shape("steps")[0]
MOST_ENTRIES = 1 << 15  # of an array that is held as entries because it is sparse

Shape = tuple[Any, ...]
Index = tuple[Node, ...]
Entries = np.ndarray


@dataclasses.dataclass(eq=False, repr=False)
class Indexed:
    """An array whose elements are computed on demand.

    Attributes:
        scope: The innermost on which it depends.
        cost: The operations for an element, beyond loading it.
        memory: Its buffer and its offset there, if it lies in row-major order.
        row: Gives a row more directly, if the rows were made one by one.
        copy: The last that was made of it in memory.
    """

    shape: Shape
    dtype: np.dtype
    element: Callable[[Index], Node]
    varying: bool
    scope: Scope
    cost: int = 0
    memory: tuple[Buffer, Node] | None = None
    row: Callable[[Node], "Value"] | None = None
    copy: "Indexed | None" = None

    def at(self, index: Index) -> Node:
        """The element, from memory if the array has been put there."""
        is_stored = self.copy is not None and self.scope.graph.is_open(self.copy.scope)
        return (self.copy if self.copy and is_stored else self).element(index)


Value: TypeAlias = Entries | Indexed


def array_of(nodes: Sequence[Node], shape: Shape) -> Entries:
    return np.fromiter(nodes, object, len(nodes)).reshape(shape)


def size_of(shape: Shape) -> float:
    """The number of elements, which is infinite if it depends on the number of steps."""
    fixed = math.prod(n for n in shape if not jax.export.is_symbolic_dim(n))
    return math.inf if fixed and any(map(jax.export.is_symbolic_dim, shape)) else fixed


def extent(graph: Graph, n: Any) -> Node:
    """The length of an axis."""
    if not jax.export.is_symbolic_dim(n):
        return graph.operand(int(n))
    if jax.export.is_symbolic_dim(n - STEPS):
        raise Unsupported(f"an array has an axis of length {n}")
    return graph.steps + int(n - STEPS)


def dtype_of(x: Value) -> np.dtype:
    return x.dtype if isinstance(x, Indexed) else x.flat[0].dtype


def is_varying(x: Value) -> bool:
    """Whether it differs between the tracks of a block."""
    return x.varying if isinstance(x, Indexed) else any(n.lanes == TRACKS for n in x.flat)


def scope_of(graph: Graph, values: Iterable[Value]) -> Scope:
    """The innermost scope on which any of the values depends."""
    scopes = {graph.root}
    for x in values:
        scopes.update([x.scope] if isinstance(x, Indexed) else [node.scope for node in x.flat])
    return max(scopes, key=lambda scope: scope.depth)


def full(graph: Graph, shape: Shape, node: Node) -> Value:
    if size_of(shape) <= MOST_ENTRIES:
        return np.broadcast_to(array_of([node], ()), shape)
    return Indexed(shape, node.dtype, lambda _: node, node.lanes == TRACKS, node.scope)


def constant(graph: Graph, value: np.ndarray) -> Value:
    """A large array of numbers is a table in memory, unless it is sparse or a mask."""
    if value.size > graph.largest:
        is_sparse = value.dtype.kind == "b" or 4 * np.count_nonzero(value) <= value.size
        if value.size > MOST_ENTRIES or not is_sparse:
            return table(graph, value)
    bits = np.ascontiguousarray(value).ravel().view(f"u{value.itemsize}")
    distinct, which = np.unique(bits, return_inverse=True)
    nodes = [graph.constant(x, value.dtype) for x in distinct.view(value.dtype)]
    return array_of(nodes, (-1,))[which].reshape(value.shape)


def table(graph: Graph, value: np.ndarray) -> Indexed:
    key = "table", value.dtype, value.tobytes()
    if key not in graph.memo:
        graph.memo[key] = Buffer(value.dtype, graph.root, value.size, data=value.ravel())
    return in_memory(graph, graph.memo[key], graph.operand(0), value.shape, graph.root)


def element(graph: Graph, x: Value, index: Index) -> Node:
    """The index must lie within the array."""
    if isinstance(x, Indexed):
        return x.element(index)
    if all(i.is_constant for i in index):
        return x[tuple(int(i.detail) for i in index)]
    return indexed(graph, x).element(index)


def entries(graph: Graph, x: Value) -> Entries:
    if not isinstance(x, Indexed):
        return x
    if size_of(x.shape) > MOST_ENTRIES:
        raise Unsupported(f"an array of shape {x.shape} would have to be taken apart")
    indices = (tuple(map(graph.operand, at)) for at in np.ndindex(x.shape))
    return array_of([x.element(index) for index in indices], x.shape)


def settled(graph: Graph, x: Value, most: int | None = None) -> Value:
    """As entries, if it is small."""
    return entries(graph, x) if size_of(x.shape) <= (most or graph.smallest) else x


def indexed(graph: Graph, x: Value) -> Indexed:
    """Entries are put in memory, but only once along an axis on which they repeat."""
    if isinstance(x, Indexed):
        return x
    known = graph.memo.get(("indexed", id(x)))
    if known is not None and graph.is_open(known[1].scope):
        return known[1]
    distinct = x
    for axis in range(x.ndim):
        first = distinct.take([0], axis)
        if (distinct == first).all():
            distinct = first
    if distinct.size == 1:
        node = distinct.flat[0]
        return Indexed(x.shape, node.dtype, lambda _: node, node.lanes == TRACKS, node.scope)
    found = _stored_entries(graph, distinct)
    if distinct.shape != x.shape:
        kept = [int(n > 1) for n in distinct.shape]
        found = view(found, x.shape, lambda at: tuple(i * k for i, k in zip(at, kept, strict=True)))
    graph.memo["indexed", id(x)] = x, found
    return found


def _stored_entries(graph: Graph, x: Entries) -> Indexed:
    dtype = dtype_of(x)
    if all(node.is_constant for node in x.flat):
        return table(graph, np.array([node.detail for node in x.flat], dtype).reshape(x.shape))
    numbers = {node: i for i, node in enumerate(dict.fromkeys(x.flat))}
    if x.size > graph.largest and 2 * len(numbers) < x.size:
        pool = _stored_entries(graph, array_of(list(numbers), (-1,)))
        which = table(graph, np.array([numbers[node] for node in x.flat], INDEX).reshape(x.shape))
        return stored(graph, view(pool, x.shape, lambda at: (which.element(at),)))
    with graph.inside(graph.placement([scope_of(graph, [x])])):
        found = allocate(graph, x.shape, dtype, is_varying(x))
        for i, node in enumerate(x.flat):
            graph.store(buffer_of(found), graph.operand(i), node)
    return found


def view(x: Indexed, shape: Shape, source: Callable[[Index], Index]) -> Indexed:
    """The elements of x, rearranged. `source` gives the index in x for each new index."""
    return Indexed(shape, x.dtype, lambda at: x.at(source(at)), x.varying, x.scope, x.cost)


def offset_of(graph: Graph, shape: Shape, index: Index) -> Node:
    """In row-major order. The sum runs from the outermost index, whose terms leave inner loops."""
    total = graph.operand(0)
    for axis, i in enumerate(index):
        stride = size_of(shape[axis + 1 :])
        if stride == math.inf:
            raise Unsupported("the steps are not the first axis of some array")
        total = total + i * int(stride)
    return total


def in_memory(graph: Graph, buffer: Buffer, offset: Node, shape: Shape, scope: Scope) -> Indexed:
    """The array that lies at this offset, and does not change for the rest of the scope."""

    def load(index: Index) -> Node:
        return graph.load(buffer, offset + offset_of(graph, shape, index), scope)

    varying = buffer.varying or offset.lanes == TRACKS
    scope = max(scope, offset.scope, key=lambda scope: scope.depth)
    return Indexed(shape, buffer.dtype, load, varying, scope, memory=(buffer, offset))


def allocate(graph: Graph, shape: Shape, dtype: np.dtype, varying: bool) -> Indexed:
    """A new array in the current scope. It must be written before it is read."""
    buffer, _ = allocate_slots(graph, 1, shape, dtype, varying)
    return in_memory(graph, buffer, graph.operand(0), shape, graph.scope)


def allocate_slots(
    graph: Graph, count: Any, shape: Shape, dtype: np.dtype, varying: bool
) -> tuple[Buffer, Node]:
    """A buffer for `count` arrays of this shape, and the distance from each to the next."""
    symbolic = [n for n in (count, *shape) if jax.export.is_symbolic_dim(n)]
    excess = symbolic[0] - STEPS if symbolic else 0
    if len(symbolic) > 1 or jax.export.is_symbolic_dim(excess) or excess > 0:
        raise Unsupported(f"an array has the shape {(count, *shape)}")
    size = math.prod(n for n in (count, *shape) if not jax.export.is_symbolic_dim(n))
    stride = math.prod((extent(graph, n) for n in shape), start=graph.operand(1))
    if symbolic:
        return Buffer(dtype, graph.scope, size, 1, varying), stride
    return Buffer(dtype, graph.scope, size, None, varying, slots=count), stride


def buffer_of(x: Indexed) -> Buffer:
    assert x.memory is not None
    return x.memory[0]


def address(graph: Graph, x: Indexed, index: Index) -> tuple[Buffer, Node]:
    assert x.memory is not None
    return x.memory[0], x.memory[1] + offset_of(graph, x.shape, index)


def write(
    graph: Graph, target: Indexed, x: Value, place: Callable[[Index], Index] = lambda at: at
) -> None:
    """Store each element of x at its `place` in an array in memory."""
    if not isinstance(x, Indexed) and x.size <= graph.largest:
        for at, node in zip(np.ndindex(x.shape), x.flat, strict=True):
            graph.store(*address(graph, target, place(tuple(map(graph.operand, at)))), node)
        return
    x = indexed(graph, x)

    def store(index: Index) -> None:
        graph.store(*address(graph, target, place(index)), x.at(index))

    for_each(graph, x.shape, store, vectorised=not target.varying)


def stored(graph: Graph, x: Value) -> Indexed:
    """The same array, in memory in row-major order."""
    x = indexed(graph, x)
    if x.memory is not None:
        return x
    if x.copy is None or not graph.is_open(x.copy.scope):
        with graph.inside(graph.placement([x.scope])):
            copy = allocate(graph, x.shape, x.dtype, x.varying)
            write(graph, copy, x)
        x.copy = copy
    return x.copy


def run_length(graph: Graph, n: Any) -> int:
    """How many neighbouring elements of an axis fill a vector."""
    if jax.export.is_symbolic_dim(n):
        return 1
    return min(graph.vector_bytes // 8, 1 << (int(n).bit_length() - 1))


@contextlib.contextmanager
def tiles(graph: Graph, n: Any, size: int) -> Iterator[Node]:
    """A loop over the starts of tiles that cover an axis. The last may overlap the one before."""
    if size == 1 and n != 1:
        with graph.loop(extent(graph, n)) as i:
            yield i
    elif size == n:
        yield graph.operand(0)
    else:
        with graph.loop(-(-n // size)) as i:
            yield (i * size).apply("min", n - size) if n % size else i * size


@contextlib.contextmanager
def each_index(graph: Graph, shape: Shape) -> Iterator[Index]:
    """Loops over the elements of an array, one at a time."""
    with contextlib.ExitStack() as loops:
        yield tuple([loops.enter_context(tiles(graph, n, 1)) for n in shape])


def for_each_run(graph: Graph, shape: Shape, body: Callable[[Index], None]) -> None:
    """The same a vector at a time, so that some elements may be visited twice."""
    axis = max((axis for axis, n in enumerate(shape) if n != 1), default=None)
    if axis is None or run_length(graph, shape[axis]) == 1:
        with each_index(graph, shape) as index:
            return body(index)
    n, lanes = shape[axis], run_length(graph, shape[axis])
    with each_index(graph, (*shape[:axis], 1, *shape[axis + 1 :])) as outer:

        def visit(start: Node) -> None:
            body((*outer[:axis], ramp(graph, start, 1, lanes), *outer[axis + 1 :]))

        if n <= 2 * lanes:  # a loop would take longer, to compile and to run
            for start in dict.fromkeys([0, n - lanes]):
                visit(graph.operand(start))
        else:
            with tiles(graph, n, lanes) as start:
                visit(start)


def for_each(graph: Graph, shape: Shape, body: Callable[[Index], None], vectorised: bool) -> None:
    if vectorised:
        return for_each_run(graph, shape, body)
    with each_index(graph, shape) as index:
        body(index)


def row_of(graph: Graph, x: Value, i: Node) -> Value:
    """x[i], for an i that lies within the array."""
    if isinstance(x, Indexed):
        if x.row is not None:
            return x.row(i)
        if x.memory is not None:
            found = in_memory(graph, *address(graph, x, (i,)), x.shape[1:], x.scope)
        else:
            found = view(x, x.shape[1:], lambda at: (i, *at))
            found.scope = max(x.scope, i.scope, key=lambda scope: scope.depth)
            found.varying |= i.lanes == TRACKS
        return settled(graph, found, graph.largest if size_of(x.shape) == math.inf else None)
    if i.is_constant:
        return x[int(i.detail), ...]
    if x.size > graph.largest:
        return row_of(graph, indexed(graph, x), i)
    # A column that is the same in every row, as one of zeros is, stays as it is.
    same = (x == x[:1]).all(0)
    return np.where(same, x[0, ...], entries(graph, row_of(graph, indexed(graph, x), i)))


def from_rows(
    graph: Graph, length: Any, like: Value, row: Callable[[Node], Value], scope: Scope
) -> Value:
    """The array whose rows are given by a function, each with the shape and lanes of `like`."""
    shape, dtype, varying = (length, *like.shape), dtype_of(like), is_varying(like)
    if size_of(shape) <= graph.largest and not isinstance(like, Indexed):
        return np.stack([entries(graph, row(graph.operand(i))) for i in range(length)])
    copies: list[Indexed] = []

    def in_one_piece() -> Indexed:
        if not copies or not graph.is_open(copies[-1].scope):
            with graph.inside(graph.placement([scope])):
                copies.append(allocate(graph, shape, dtype, varying))
                with graph.loop(extent(graph, length)) as i:
                    write(graph, copies[-1], row(i), lambda at: (i, *at))
        return copies[-1]

    def load(index: Index) -> Node:
        is_direct = isinstance(like, Indexed) or all(i.is_constant for i in index[1:])
        if is_direct and index[0].lanes == 1:
            return element(graph, row(index[0]), index[1:])
        return in_one_piece().element(index)

    return Indexed(shape, dtype, load, varying, scope, row=row)


def empty(graph: Graph, shape: Shape) -> Value:
    """An array with no elements."""
    if not any(map(jax.export.is_symbolic_dim, shape)):
        return np.empty(shape, object)
    nothing = graph.operand(0)
    return Indexed(
        shape, INDEX, lambda _: nothing, False, graph.root, row=lambda _: empty(graph, shape[1:])
    )


def zeros_like(graph: Graph, x: Value) -> Value:
    return full(graph, x.shape, graph.constant(0, dtype_of(x))) if size_of(x.shape) else x
