"""The intermediate representation: scalar operations in SSA form, within loops and branches.

Building a node folds its constants, simplifies it, finds an equal one if there is one (value
numbering), and puts it outside every loop on which it does not depend (loop-invariant code motion).
"""

import contextlib
import dataclasses
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np

from kfjax._compiler.algebra import COMMUTATIVE, COMPARISONS, FOLDS, simplified

BOOL, INDEX = np.dtype(bool), np.dtype(np.int64)
TYPES = frozenset(map(np.dtype, ["?", "f4", "f8", *(kind + n for kind in "iu" for n in "1248")]))
# A node has one lane, or a few for neighbouring elements of an array, or one for each track of a
# block. The size of a block is chosen later, and this number stands for it.
TRACKS = 1 << 16

Operand: TypeAlias = "Node | int | float"


class Unsupported(Exception):
    """The compiler does not take this program. The message says why."""


@dataclasses.dataclass(eq=False, repr=False)
class Scope:
    """A sequence of statements: the whole kernel, the body of a loop, or a branch."""

    graph: "Graph"
    parent: "Scope | None" = None
    depth: int = 0
    is_loop: bool = False
    enter: "Node | None" = None  # whether it runs at all
    repeat: "Node | None" = None  # whether a loop goes round again
    statements: list["Node | Scope"] = dataclasses.field(default_factory=list)
    carries: list["Node"] = dataclasses.field(default_factory=list)
    results: list["Node"] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(eq=False, repr=False)
class Buffer:
    """Memory: an argument of the kernel, a table of constants, or scratch space in some scope.

    Attributes:
        size: The number of elements, or with a `period`, that for each so many steps of a track.
        varying: Whether each element has a lane for each track.
        slots: How many arrays it holds, of which one is in use at a time.
        record: Buffers that have the same one are interleaved, as the fields of a record are.
    """

    dtype: np.dtype
    scope: Scope
    size: int = 0
    period: int | None = None
    varying: bool = False
    argument: int | None = None
    data: np.ndarray | None = None
    slots: int = 1
    record: Hashable = None
    stores: list["Node"] = dataclasses.field(default_factory=list)


class Node:
    """One operation. Its `detail` is a constant's value, a buffer, a scope or a name."""

    __slots__ = ("args", "detail", "dtype", "lanes", "op", "scope", "serial")
    __array_ufunc__ = None  # so that a NumPy number leaves arithmetic to the operators below

    def __init__(
        self, op: str, args: tuple["Node", ...], dtype: Any, lanes: int, scope: Scope, detail: Any
    ) -> None:
        self.op = op
        self.args = args
        self.dtype: np.dtype = dtype
        self.lanes = lanes
        self.scope = scope
        self.detail = detail
        self.serial = scope.graph.count()

    @property
    def is_constant(self) -> bool:
        return self.op == "constant"

    def equals(self, number: float) -> bool:
        return self.op == "constant" and bool(self.detail == number)

    def apply(self, op: str, *others: Operand) -> "Node":
        """The operation on this node and the others, of which numbers take its type."""
        graph = self.scope.graph
        return graph.apply(op, self, *(graph.operand(x, self.dtype) for x in others))

    def astype(self, dtype: Any) -> "Node":
        return self.scope.graph.apply("convert", self, dtype=np.dtype(dtype))

    def select(self, if_true: Operand, if_false: Operand) -> "Node":
        """One of the two, according to this condition."""
        graph = self.scope.graph
        dtype = next(x.dtype for x in (if_true, if_false) if isinstance(x, Node))
        cases = graph.operand(if_true, dtype), graph.operand(if_false, dtype)
        return graph.apply("select", self, *cases, dtype=dtype)

    def __add__(self, other: Operand) -> "Node":
        return self.apply("add", other)

    def __sub__(self, other: Operand) -> "Node":
        return self.apply("sub", other)

    def __rsub__(self, other: float) -> "Node":
        return self.scope.graph.constant(other, self.dtype) - self

    def __mul__(self, other: Operand) -> "Node":
        return self.apply("mul", other)

    def __truediv__(self, other: Operand) -> "Node":
        return self.apply("div", other)

    def __rtruediv__(self, other: float) -> "Node":
        return self.scope.graph.constant(other, self.dtype) / self

    def __and__(self, other: Operand) -> "Node":
        return self.apply("and", other)

    def __or__(self, other: Operand) -> "Node":
        return self.apply("or", other)

    def __lt__(self, other: Operand) -> "Node":
        return self.apply("lt", other)

    def __le__(self, other: Operand) -> "Node":
        return self.apply("le", other)

    def __gt__(self, other: Operand) -> "Node":
        return self.apply("gt", other)

    def __ge__(self, other: Operand) -> "Node":
        return self.apply("ge", other)

    def __neg__(self) -> "Node":
        return self.apply("neg")

    def __abs__(self) -> "Node":
        return self.apply("abs")

    def __invert__(self) -> "Node":
        return self.apply("not")

    __radd__ = __add__
    __rmul__ = __mul__


class Graph:
    """Builds a kernel.

    Attributes:
        largest: The most entries of an array that is held as separate scalars.
        smallest: An array in memory stays there if it has more entries than this.
        vector_bytes: The size of the machine's vector registers.
        steps: The length of the tracks of a block.
        checkpoints: Whether reverse mode saves memory over the steps by running them again.
        memo: For whatever rules want to keep.
    """

    _CAPACITY = 3_000_000  # nodes, most of which are dead in the end

    def __init__(self, largest: int, smallest: int, vector_bytes: int, checkpoints: bool) -> None:
        self.largest = largest
        self.smallest = smallest
        self.vector_bytes = vector_bytes
        self.checkpoints = checkpoints
        self.memo: dict[Hashable, Any] = {}
        self.root = Scope(self)
        self._stack = [self.root]
        self._nodes: dict[Hashable, Node] = {}
        self._count = 0
        self.steps = self.parameter("longest")

    def count(self) -> int:
        self._count += 1
        if self._count > self._CAPACITY:
            raise Unsupported("the program is too large")
        return self._count

    @property
    def scope(self) -> Scope:
        """The one that is being built."""
        return self._stack[-1]

    def is_open(self, scope: Scope) -> bool:
        return scope.depth < len(self._stack) and self._stack[scope.depth] is scope

    def placement(self, scopes: Iterable[Scope]) -> Scope:
        """Where to compute from values of these scopes: outside loops, but not outside branches."""
        stack, depth = self._stack, 0
        for scope in scopes:
            if scope.depth > depth:
                depth = scope.depth
        while depth + 1 < len(stack) and not stack[depth + 1].is_loop:
            depth += 1
        return stack[depth]

    def constant(self, value: Any, dtype: np.dtype) -> Node:
        value = np.asarray(value).astype(dtype)
        key = dtype, value.tobytes()
        if key not in self._nodes:
            self._nodes[key] = Node("constant", (), dtype, 1, self.root, value[()])
        return self._nodes[key]

    def operand(self, value: Operand, dtype: np.dtype = INDEX) -> Node:
        if isinstance(value, Node):
            return value
        key = dtype, repr(value)
        if key not in self._nodes:
            self._nodes[key] = self.constant(value, dtype)
        return self._nodes[key]

    def parameter(self, name: str, lanes: int = 1) -> Node:
        """An index that the kernel is given."""
        return self.node("parameter", (), INDEX, lanes, name)

    def apply(self, op: str, *args: Node, dtype: np.dtype | None = None) -> Node:
        """An operation on each lane. The result has the type of the first argument by default."""
        key = op, args, dtype
        found = self._nodes.get(key)
        if found is None or not self.is_open(found.scope):
            found = self._nodes[key] = self._simplest(op, args, dtype)
        return found

    def _simplest(self, op: str, args: tuple[Node, ...], dtype: np.dtype | None) -> Node:
        if dtype is None:
            dtype = BOOL if op in COMPARISONS else args[0].dtype
        if args[0].op == args[-1].op == "constant" and op in FOLDS:
            return self.constant(FOLDS[op](*[arg.detail for arg in args]), dtype)
        simpler = simplified(self, op, dtype, args)
        if simpler is not None:
            return simpler
        if op in COMMUTATIVE and args[0].serial > args[1].serial:
            args = args[::-1]
        return self.node(op, args, dtype)

    def node(
        self,
        op: str,
        args: tuple[Node, ...],
        dtype: np.dtype,
        lanes: int | None = None,
        detail: Any = None,
        within: Scope | None = None,
    ) -> Node:
        """A pure operation as it stands. It is not moved out of the scope that it is `within`."""
        key = op, args, dtype, lanes, detail
        found = self._nodes.get(key)
        if found is None or not self.is_open(found.scope):
            scope = self.placement([within or self.root, *[arg.scope for arg in args]])
            lanes = lanes or max([arg.lanes for arg in args])
            found = self._nodes[key] = Node(op, args, dtype, lanes, scope, detail)
            scope.statements.append(found)
        return found

    def load(self, buffer: Buffer, index: Node, within: Scope) -> Node:
        """An element that does not change for the rest of a scope."""
        if buffer.data is not None and index.is_constant:
            return self.constant(buffer.data[index.detail], buffer.dtype)
        lanes = TRACKS if buffer.varying else index.lanes
        return self.node("load", (index,), buffer.dtype, lanes, buffer, within)

    def reload(self, buffer: Buffer, index: Node) -> Node:
        """An element as the statements so far have left it."""
        lanes = TRACKS if buffer.varying else index.lanes
        node = Node("load", (index,), buffer.dtype, lanes, self.scope, buffer)
        self.scope.statements.append(node)
        return node

    def store(self, buffer: Buffer, index: Node, value: Node) -> None:
        lanes = TRACKS if buffer.varying else index.lanes
        assert value.lanes in (1, lanes) and value.dtype == buffer.dtype
        node = Node("store", (index, value), buffer.dtype, lanes, self.scope, buffer)
        self.scope.statements.append(node)
        buffer.stores.append(node)

    def across_lanes(self, op: str, x: Node) -> Node:
        """The lanes combined by an operation. A node that has only one is left as it is."""
        return x if x.lanes == 1 else self.node("reduce", (x,), x.dtype, 1, op)

    @contextlib.contextmanager
    def inside(self, scope: Scope) -> Iterator[None]:
        """Builds in an enclosing scope, ahead of the loops and branches that are open in it."""
        stack = self._stack
        self._stack = stack[: scope.depth + 1]
        yield
        self._stack = stack

    @contextlib.contextmanager
    def branch(self, condition: Node) -> Iterator[Scope]:
        """Builds what runs only if the condition holds in some lane."""
        with self._nested(self.across_lanes("or", condition), is_loop=False) as scope:
            yield scope

    @contextlib.contextmanager
    def loop(self, trips: Operand, enter: Node | None = None) -> Iterator[Node]:
        """Builds a loop, and gives its counter. It ends early if its `repeat` is set, and false."""
        trips = self.operand(trips)
        enter = trips > 0 if enter is None else enter & (trips > 0)
        with self._nested(enter, is_loop=True) as scope:
            counter = self.carry(self.operand(0), 1)
            yield counter
            self.assign(counter, counter + 1)
            unfinished = counter + 1 < trips
            scope.repeat = unfinished if scope.repeat is None else unfinished & scope.repeat

    @contextlib.contextmanager
    def _nested(self, enter: Node, is_loop: bool) -> Iterator[Scope]:
        parent = self.scope
        scope = Scope(self, parent, parent.depth + 1, is_loop, enter)
        self._stack.append(scope)
        yield scope
        self._stack.pop()
        parent.statements.append(scope)

    def carry(self, first: Node, lanes: int) -> Node:
        """A variable of the current loop. Its arguments are its first value and its next."""
        variable = Node("carry", (first,), first.dtype, max(lanes, first.lanes), self.scope, None)
        self.scope.carries.append(variable)
        return variable

    def assign(self, variable: Node, following: Node) -> None:
        assert following.lanes in (1, variable.lanes) and following.dtype == variable.dtype
        variable.args = variable.args[0], following

    def final(self, variable: Node) -> Node:
        """The value of a variable after its loop."""
        return self.result(variable.scope, *variable.args)

    def result(self, scope: Scope, if_skipped: Node, if_run: Node) -> Node:
        """A value that leaves a scope."""
        assert scope.parent is not None
        key = scope, if_skipped, if_run
        if key not in self._nodes:
            args, lanes = (if_skipped, if_run), max(if_skipped.lanes, if_run.lanes)
            self._nodes[key] = Node("result", args, if_run.dtype, lanes, scope.parent, scope)
            scope.results.append(self._nodes[key])
        return self._nodes[key]
