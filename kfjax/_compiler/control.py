"""Scans, while loops and branches, each with its reverse-mode derivative.

The derivative of a loop keeps the carry of each round on a tape, and computes the rest of the round
again, except for the results of while loops, which it keeps too. A lane that a branch or a round
does not concern is masked in both directions, so that no track's result or derivative depends on
the others in its block.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from kfjax._compiler import arrays
from kfjax._compiler.arrays import Indexed, Value, array_of, dtype_of, size_of, zeros_like
from kfjax._compiler.carries import Carry, Series
from kfjax._compiler.elementwise import add, select
from kfjax._compiler.graph import Graph, Node, Scope, Unsupported

Cotangents = list[Value | None]  # None is zero


class Linearised(NamedTuple):
    """The results of a function, and the map from their cotangents to those of its arguments."""

    values: list[Value]
    active: list[bool]  # whether each may depend on an argument whose derivative is wanted
    pullback: Callable[[Cotangents], Cotangents]


Body = Callable[[list[Value], list[bool]], Linearised]  # of the arguments, and which are active
Sink = Callable[[Node, Value], None]  # takes a row of a scan's output, so that it need not be kept

SEGMENT = 1024  # steps between checkpoints
_UNBOUNDED = 1 << 62


def is_real(x: Value) -> bool:
    """Whether it can have a derivative."""
    return size_of(x.shape) > 0 and dtype_of(x).kind == "f"


def _or_zeros(graph: Graph, cotangent: Value | None, like: Value) -> Value:
    return zeros_like(graph, like) if cotangent is None else cotangent


def _unless_zero(x: Value) -> Value | None:
    is_zero = not isinstance(x, Indexed) and all(node.equals(0) for node in x.flat)
    return None if is_zero else x


def _select(graph: Graph, condition: Node, if_true: Value, if_false: Value) -> Value:
    if size_of(if_true.shape) == 0:
        return if_true
    return select(graph, condition, if_true, if_false, dtype_of(if_true))


@dataclasses.dataclass
class _Adjoint:
    """The cotangents of a loop's constants and carry, in that order, as its rounds are undone."""

    graph: Graph
    primals: list[Value]
    active: list[bool]
    constants: int

    def first(self, of_carry: Cotangents) -> list[Value]:
        given = [None] * self.constants + of_carry
        triples = zip(given, self.primals, self.active, strict=True)
        return [_or_zeros(self.graph, x, like) for x, like, is_active in triples if is_active]

    def unpacked(self, values: list[Value]) -> Cotangents:
        rest = iter(values)
        return [_unless_zero(next(rest)) if is_active else None for is_active in self.active]

    def undo(
        self, values: list[Value], step: Linearised, of_outputs: Cotangents
    ) -> tuple[list[Value], Cotangents]:
        """Those before a round, and the cotangents of its remaining arguments."""
        after, count = self.unpacked(values), self.constants
        found = step.pullback(after[count:] + of_outputs)
        before = found[: len(self.primals)]
        for i in range(count):
            if self.active[i]:
                before[i] = add(self.graph, after[i], before[i], dtype_of(self.primals[i]))
        triples = zip(before, self.primals, self.active, strict=True)
        packed = [_or_zeros(self.graph, x, like) for x, like, is_active in triples if is_active]
        return packed, found[len(self.primals) :]


@dataclasses.dataclass
class _Outcomes:
    """The results of the while loops directly within a scan's body, in the order of the loops.

    Each is the last carry, followed by the number of rounds. They are collected as the body is
    read, and handed back when reverse mode reads it again.
    """

    results: list[list[Value]]
    are_known: bool

    @staticmethod
    def of_current_scope(graph: Graph) -> "_Outcomes | None":
        return graph.memo.get((_Outcomes, graph.scope))

    @contextlib.contextmanager
    def in_current_scope(self, graph: Graph) -> Iterator[None]:
        graph.memo[_Outcomes, graph.scope] = self
        yield
        del graph.memo[_Outcomes, graph.scope]


class _Tape(NamedTuple):
    """Reads what a scan has stored of each round."""

    carry: list[Callable[[Node], Value]]
    outcomes: list[list[Callable[[Node], Value]]]

    @staticmethod
    def of(series: Series, i: Node, carry: Carry, outcomes: _Outcomes) -> "_Tape":
        write = functools.partial(series.write, i)
        return _Tape(
            list(map(write, carry.values)), [list(map(write, x)) for x in outcomes.results]
        )


@dataclasses.dataclass
class Scan:
    """`lax.scan`. The arguments of `body` are the constants, the carry, and a row of each series.

    Attributes:
        key: Tells this loop from others.
        active: For each of those arguments, whether its derivative is wanted.
    """

    graph: Graph
    body: Body
    key: Hashable
    length: Any
    reverse: bool
    constants: list[Value]
    first: list[Value]
    series: list[Value]
    active: list[bool]

    def linearised(self, sinks: Mapping[int, Sink]) -> Linearised:
        """`sinks` are for some of the outputs, by their positions among all the results."""
        graph, count = self.graph, len(self.first)
        has_checkpoints = graph.checkpoints and size_of((self.length,)) == math.inf
        outputs = Series(graph, self.length)
        series = Series(graph, self.length, SEGMENT if has_checkpoints else 1)
        stacks, tape = [], _Tape([], [])
        with graph.loop(self._rounds) as i:
            carry, rows, outcomes = self._forward(i, self.first)
            for position, row in enumerate(rows, count):
                stacks.append(outputs.stack(self._row(i), row))
                if position in sinks:
                    sinks[position](self._row(i), row)
            if any(self.active) and has_checkpoints:
                with graph.branch(i.apply("rem", SEGMENT).apply("eq", 0)):
                    tape = _Tape.of(series, i / SEGMENT, carry, _Outcomes([], are_known=False))
            elif any(self.active):
                tape = _Tape.of(series, i, carry, outcomes)
        values = carry.final() + [stack() for stack in stacks]
        active = [any(self.active) and is_real(x) for x in values]
        return Linearised(values, active, functools.partial(self._pullback, tape, has_checkpoints))

    def written_out(self) -> Linearised:
        """The same without a loop, so that whatever is constant in a row folds away."""
        graph, count, fixed = self.graph, len(self.first), len(self.constants)
        carry, active = self.first, self.active
        steps: list[Linearised] = []
        for i in range(self.length):
            steps.append(self._step(graph.operand(i), carry, active))
            carry = steps[-1].values[:count]
            active = [*active[:fixed], *steps[-1].active[:count], *active[fixed + count :]]
        assert len(steps[-1].values) == count and not any(active[fixed + count :])

        def pullback(of_carry: Cotangents) -> Cotangents:
            sums: Cotangents = [None] * fixed
            for step in reversed(steps):
                found = step.pullback(of_carry)
                of_carry = found[fixed : fixed + count]
                for i, x in enumerate(found[:fixed]):
                    sums[i] = sums[i] if x is None else add(graph, sums[i], x, dtype_of(x))
            return sums + of_carry + [None] * len(self.series)

        return Linearised(carry, steps[-1].active, pullback)

    @property
    def _rounds(self) -> Node:
        return arrays.extent(self.graph, self.length)

    def _row(self, i: Node) -> Node:
        return self._rounds - 1 - i if self.reverse else i

    def _step(self, i: Node, carry: list[Value], active: list[bool]) -> Linearised:
        rows = [arrays.row_of(self.graph, x, self._row(i)) for x in self.series]
        return self.body([*self.constants, *carry, *rows], active)

    def _forward(self, i: Node, first: list[Value]) -> tuple[Carry, list[Value], _Outcomes]:
        """The body of the loop that is open: its carry, its outputs, and those of its own loops."""

        def advance(values: list[Value]) -> tuple[list[Value], tuple[list[Value], _Outcomes]]:
            outcomes = _Outcomes([], are_known=False)
            with outcomes.in_current_scope(self.graph):
                results = self._step(i, values, [False] * len(self.active)).values
            return results[: len(first)], (results[len(first) :], outcomes)

        carry = Carry(self.graph, first, self.key)
        return carry, *carry.solve(advance)[1]

    def _pullback(self, taped: _Tape, has_checkpoints: bool, given: Cotangents) -> Cotangents:
        graph, count, fixed = self.graph, len(self.first), len(self.constants)
        carried = [*self.active[:fixed], *map(is_real, self.first)]
        active = carried + self.active[fixed + count :]
        adjoint = _Adjoint(graph, [*self.constants, *self.first], carried, fixed)
        of_rows = Series(graph, self.length)
        stacks: dict[int, Callable[[], Value]] = {}

        def sweep(start: Node, rounds: Node, tape: _Tape, values: list[Value]) -> list[Value]:
            """Undo the rounds from `start` on, whose carries are on this tape."""
            with graph.loop(rounds) as k:
                i = rounds - 1 - k
                known = _Outcomes([[read(i) for read in x] for x in tape.outcomes], are_known=True)
                with known.in_current_scope(graph):
                    step = self._step(start + i, [read(i) for read in tape.carry], active)
                assert not known.results
                row = self._row(start + i)
                of_outputs = [
                    x if x is None else arrays.row_of(graph, x, row) for x in given[count:]
                ]
                carry = Carry(graph, values, (self.key, "adjoint", *carried))
                _, found = carry.solve(lambda values: adjoint.undo(values, step, of_outputs))
                for position, x in enumerate(found):
                    if x is not None:
                        stacks[position] = of_rows.stack(row, x)
            return carry.final()

        def by_segments(values: list[Value]) -> list[Value]:
            """Fill a short tape from each checkpoint in turn, and undo those rounds."""
            segments = (self._rounds + (SEGMENT - 1)) / SEGMENT
            with graph.loop(segments) as k:
                segment = segments - 1 - k
                start = segment * SEGMENT
                rounds = (self._rounds - start).apply("min", SEGMENT)
                first, series = [read(segment) for read in taped.carry], Series(graph, SEGMENT)
                with graph.loop(rounds) as i:
                    again, _, outcomes = self._forward(start + i, first)
                    refilled = _Tape.of(series, i, again, outcomes)
                carry = Carry(graph, values, (self.key, "segments", *carried))
                carry.solve(lambda values: (sweep(start, rounds, refilled, values), None))
            return carry.final()

        values = adjoint.first(given[:count])
        if has_checkpoints:
            values = by_segments(values)
        else:
            values = sweep(graph.operand(0), self._rounds, taped, values)
        of_series = [stacks[i]() if i in stacks else None for i in range(len(self.series))]
        return adjoint.unpacked(values) + of_series


def while_loop(
    graph: Graph,
    body: Body,
    unfinished: Callable[[list[Value]], Node],
    key: Hashable,
    limit: int | None,
    constants: list[Value],
    first: list[Value],
    active: list[bool],
) -> Linearised:
    """`lax.while_loop`. It has a derivative only if its rounds have a `limit`."""
    fixed = len(constants)

    def step(carry: list[Value], active: list[bool]) -> Linearised:
        running = unfinished(carry)
        inner = body([*constants, *carry], active)
        if running.lanes == 1:
            return inner

        def pullback(given: Cotangents) -> Cotangents:
            passed = [None] * fixed + given
            return _merged(graph, running, inner.pullback(given), passed)

        values = [_select(graph, running, a, b) for a, b in zip(inner.values, carry, strict=True)]
        return Linearised(values, inner.active, pullback)

    outcomes = _Outcomes.of_current_scope(graph)
    known: Any = outcomes.results.pop(0) if outcomes and outcomes.are_known else None
    # If the results are known, the last round need not be run to fill the tape.
    trips = (limit or _UNBOUNDED) if known is None else known[-1][()] - 1
    tape, taped = Series(graph, limit), []
    with graph.loop(trips, graph.across_lanes("or", unfinished(first))) as counter:
        carry = Carry(graph, first, key)
        following, _ = carry.solve(lambda x: (step(x, [False] * len(active)).values, None))
        if known is None:
            graph.scope.repeat = graph.across_lanes("or", unfinished(following))
        if limit is not None and any(active):
            taped = [tape.write(counter, x) for x in carry.values]
    last = carry.final()
    values, rounds = (last, graph.final(counter)) if known is None else (known[:-1], known[-1][()])
    if outcomes and not outcomes.are_known:
        outcomes.results.append([*values, array_of([rounds], ())])

    def carry_before(k: Node) -> list[Value]:
        """That of the round which is k from the last."""
        stored = [read(rounds - 1 - k) for read in taped]
        if known is None:
            return stored
        return [_select(graph, k.apply("eq", 0), a, b) for a, b in zip(last, stored, strict=True)]

    def pullback(given: Cotangents) -> Cotangents:
        if limit is None:
            raise Unsupported("lax.while_loop has no reverse-mode derivative")
        carried = [*active[:fixed], *map(is_real, first)]
        adjoint = _Adjoint(graph, [*constants, *first], carried, fixed)
        start = adjoint.first(given)
        with graph.loop(rounds) as k:
            again = step(carry_before(k), carried)
            carry = Carry(graph, start, (key, "adjoint", *carried))
            carry.solve(lambda values: adjoint.undo(values, again, []))
        return adjoint.unpacked(carry.final())

    return Linearised(values, [any(active) and is_real(x) for x in values], pullback)


def _merged(graph: Graph, condition: Node, if_true: Cotangents, if_false: Cotangents) -> Cotangents:
    merged: Cotangents = []
    for a, b in zip(if_true, if_false, strict=True):
        like = b if a is None else a
        if like is not None:
            like = _select(graph, condition, _or_zeros(graph, a, like), _or_zeros(graph, b, like))
        merged.append(like)
    return merged


def switch(
    graph: Graph, index: Node, cases: Sequence[Body], args: list[Value], active: list[bool]
) -> Linearised:
    """`lax.switch`, for an index that is in range. A case runs only if some lane takes it."""
    if index.is_constant:
        return cases[int(index.detail)](args, active)
    values = _chosen(graph, index, cases, lambda case: case(args, [False] * len(args)).values)

    def pullback(given: Cotangents) -> Cotangents:
        def of_arguments(case: Body) -> list[Value]:
            triples = zip(case(args, active).pullback(given), args, active, strict=True)
            return [_or_zeros(graph, x, like) for x, like, is_active in triples if is_active]

        found = iter(_chosen(graph, index, cases, of_arguments))
        return [_unless_zero(next(found)) if is_active else None for is_active in active]

    return Linearised(values, [any(active) and is_real(x) for x in values], pullback)


def _chosen(
    graph: Graph, index: Node, cases: Sequence[Body], run: Callable[[Body], list[Value]]
) -> list[Value]:
    """Each case in turn overwrites the results, in the lanes that take it."""
    results: list[Any] = []
    for number, case in enumerate(cases):
        taken = index.apply("eq", number)
        with graph.branch(taken) as scope:
            values = run(case)
            pairs = zip(values, results or [None] * len(values), strict=True)
            exits = [_leave(graph, scope, taken, new, old) for new, old in pairs]
        results = [finish() for finish in exits]
    return results


def _leave(
    graph: Graph, scope: Scope, taken: Node, new: Value, old: Value | None
) -> Callable[[], Value]:
    """Called inside a branch. It gives the function that, after it, gives the merged value."""
    assert scope.parent is not None
    if new is old or size_of(new.shape) == 0:
        return lambda: new
    is_outside = arrays.scope_of(graph, [new]) is not scope
    if is_outside and old is None:
        return lambda: new
    if isinstance(new, Indexed) or isinstance(old, Indexed) or new.size > graph.largest:
        kept = new
        if not is_outside:
            with graph.inside(scope.parent):
                kept = arrays.allocate(graph, new.shape, dtype_of(new), arrays.is_varying(new))
            arrays.write(graph, kept, new)
        return lambda: kept if old is None else _select(graph, taken, kept, old)
    nodes = []
    for a, b in zip(new.flat, (zeros_like(graph, new) if old is None else old).flat, strict=True):  # type: ignore
        if old is None and a.scope is not scope:
            b = a
        elif old is not None and taken.lanes > 1:
            a = taken.select(a, b)
        nodes.append(a if a is b else graph.result(scope, b, a))
    return lambda: array_of(nodes, new.shape)
