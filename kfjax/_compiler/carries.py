"""What a loop carries from each round to the next, and what it leaves behind in each."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np

from kfjax._compiler import arrays
from kfjax._compiler.arrays import Entries, Indexed, Value, array_of, size_of
from kfjax._compiler.graph import Buffer, Graph, Node

T = TypeVar("T")

_ROUNDS_BEFORE_WIDENING = 4


class Carry:
    """The arrays that the current loop carries, with a variable only where one is needed.

    It is optimistic value numbering: assume that all that is true at first stays so, and give up
    whatever a round does not preserve. So constant entries are not carried, equal ones are carried
    once, and those that tracks share have one lane. This is how a covariance comes to be one
    triangle without its zero blocks. A large array alternates between the halves of a buffer.

    Args:
        graph: In which a loop has just been opened.
        first: The values before the loop.
        key: Loops with the same key start from one another's findings.
    """

    def __init__(self, graph: Graph, first: Sequence[Value], key: Hashable) -> None:
        self._graph, self._loop, self._key = graph, graph.scope, key
        self._first = list(first)
        self._halves: dict[int, tuple[Buffer, Node, Node]] = {}  # with the offset and the stride
        self.values = list(first)

    def solve(self, body: Callable[[list[Value]], tuple[list[Value], T]]) -> tuple[list[Value], T]:
        """Build the body, which gives the next values and anything else, until they agree."""
        graph = self._graph
        if self._key in graph.memo:
            self._weaken(self._recalled(graph.memo[self._key]))
        following, extra = body(list(self.values))
        rounds = 1
        while self._weaken(following, widen=rounds >= _ROUNDS_BEFORE_WIDENING):
            following, extra = body(list(self.values))
            rounds += 1
        graph.memo[self._key] = self._loop, self.values, set(self._halves)
        for i, (now, then) in enumerate(zip(self.values, following, strict=True)):
            if i in self._halves:
                buffer, offset, stride = self._halves[i]
                graph.assign(offset, stride - offset)
                other = arrays.in_memory(graph, buffer, stride - offset, now.shape, self._loop)
                arrays.write(graph, other, then)
            elif not isinstance(now, Indexed) and not isinstance(then, Indexed):
                for variable, node in zip(now.flat, then.flat, strict=True):
                    if variable.scope is self._loop:
                        graph.assign(variable, node)
        return following, extra

    def final(self) -> list[Value]:
        """The values after the loop."""
        graph, results = self._graph, []
        for i, x in enumerate(self.values):
            if i in self._halves:
                buffer, offset, _ = self._halves[i]
                x = arrays.in_memory(graph, buffer, graph.final(offset), x.shape, graph.scope)
            elif not isinstance(x, Indexed):
                x = array_of(
                    [graph.final(n) if n.scope is self._loop else n for n in x.flat], x.shape
                )
            results.append(x)
        return results

    def _recalled(self, findings: Any) -> list[Value]:
        """The first values, with the variables of an earlier loop wherever it had any."""
        loop, values, in_memory = findings
        guesses = []
        for i, (first, old) in enumerate(zip(self._first, values, strict=True)):
            if i in in_memory:
                first = old
            elif not isinstance(first, Indexed) and not isinstance(old, Indexed):
                pairs = zip(first.flat, old.flat, strict=True)
                first = array_of([b if b.scope is loop else a for a, b in pairs], first.shape)
            guesses.append(first)
        return guesses

    def _weaken(self, following: Sequence[Value], widen: bool = False) -> bool:
        """Give up what these next values do not preserve. Says whether there was anything."""
        changed, apart = False, {}
        for i, (now, then) in enumerate(zip(self.values, following, strict=True)):
            if now is then or size_of(now.shape) == 0:
                continue
            if isinstance(now, Indexed) or isinstance(then, Indexed):
                changed |= self._keep_in_memory(i, then)
            elif now.size > self._graph.largest:
                changed |= bool((now != then).any()) and self._keep_in_memory(i, then)
            else:
                apart[i] = self._widened(now, then) if widen else then
        for i, now in enumerate(self.values):
            if not isinstance(now, Indexed) and now.size <= self._graph.largest:
                apart.setdefault(i, now)
        return self._split_variables(apart) or changed

    def _split_variables(self, following: dict[int, Entries]) -> bool:
        """Entries share a variable only if they share both their values and their next ones."""
        classes: dict[tuple[Node, Node], Node] = {}
        taken: set[Node] = set()
        changed = False
        for i, then in following.items():
            now: Any = self.values[i]
            pairs = list(zip(now.flat, then.flat, strict=True))
            for a, b in pairs:
                if (a, b) in classes:
                    continue
                is_variable = a.scope is self._loop
                if (a not in taken and b.lanes <= a.lanes) if is_variable else a is b:
                    classes[a, b] = a
                    taken.add(a)
                else:
                    first = a.args[0] if is_variable else a
                    classes[a, b] = self._graph.carry(first, max(a.lanes, b.lanes))
                    changed = True
            self.values[i] = array_of([classes[pair] for pair in pairs], now.shape)
        return changed

    def _widened(self, now: Entries, then: Entries) -> Entries:
        """An array that is still filling in, as under a shift, is given up but for its symmetry."""
        if all(a is b or a.scope is self._loop for a, b in zip(now.flat, then.flat, strict=True)):
            return then
        lanes = max(node.lanes for node in then.flat)
        unknown = [Node("unknown", (), node.dtype, lanes, self._loop, None) for node in then.flat]
        widened = array_of(unknown, then.shape)
        if then.ndim == 2 and then.shape == then.T.shape and (then == then.T).all():
            return np.where(np.tri(len(then), dtype=bool), widened, widened.T)
        return widened

    def _keep_in_memory(self, i: int, then: Value) -> bool:
        graph, first = self._graph, self._first[i]
        varying = arrays.is_varying(self.values[i]) or arrays.is_varying(then)
        if i in self._halves and self._halves[i][0].varying == varying:
            return False
        assert self._loop.parent is not None
        with graph.inside(self._loop.parent):
            dtype, zero = arrays.dtype_of(first), graph.operand(0)
            buffer, stride = arrays.allocate_slots(graph, 2, first.shape, dtype, varying)
            arrays.write(
                graph, arrays.in_memory(graph, buffer, zero, first.shape, graph.scope), first
            )
        offset = graph.carry(zero, 1)
        self._halves[i] = buffer, offset, stride
        self.values[i] = arrays.in_memory(graph, buffer, offset, first.shape, self._loop)
        return True


class Series:
    """Values that are written in each round of a loop that is about to be built, and read after it.

    Args:
        graph: In which the loop is yet to be opened.
        length: The number of rows.
        period: If `length` is the number of steps, there is a row for each so many of them.
    """

    def __init__(self, graph: Graph, length: Any, period: int = 1) -> None:
        self._graph, self._scope = graph, graph.scope
        self._length, self._period = length, period
        self._columns: dict[Node, Buffer] = {}

    def write(self, index: Node, x: Value) -> Callable[[Node], Value]:
        """Gives the function that reads it back. What does not change in the loop is not stored."""
        graph, scope = self._graph, self._scope
        if size_of(x.shape) == 0 or arrays.scope_of(graph, [x]).depth <= scope.depth:
            return lambda _: x
        if isinstance(x, Indexed):
            buffer, stride = self._allocate(x.shape, x)
            arrays.write(graph, arrays.in_memory(graph, buffer, index * stride, x.shape, scope), x)
            return lambda i: arrays.in_memory(graph, buffer, i * stride, x.shape, scope)
        for node in x.flat:
            if node.scope.depth > scope.depth and node not in self._columns:
                column = self._columns[node] = self._allocate((), array_of([node], ()))[0]
                column.record = self
                graph.store(column, index, node)
        columns = [self._columns.get(node) for node in x.flat]

        def read(i: Node) -> Entries:
            pairs = zip(x.flat, columns, strict=True)
            return array_of(
                [n if c is None else graph.load(c, i, scope) for n, c in pairs], x.shape
            )

        return read

    def stack(self, index: Node, x: Value) -> Callable[[], Value]:
        """The same, but the function gives all the rows as one array."""
        graph, read = self._graph, self.write(index, x)
        if size_of(x.shape) == 0:
            return lambda: arrays.empty(graph, (self._length, *x.shape))
        return lambda: arrays.from_rows(graph, self._length, x, read, self._scope)

    def _allocate(self, shape: arrays.Shape, like: Value) -> tuple[Buffer, Node]:
        graph, dtype = self._graph, arrays.dtype_of(like)
        with graph.inside(self._scope):
            found = arrays.allocate_slots(
                graph, self._length, shape, dtype, arrays.is_varying(like)
            )
        if size_of((self._length,)) == math.inf:
            found[0].period = self._period
        return found
