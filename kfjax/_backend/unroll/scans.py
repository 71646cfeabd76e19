"""Scans, rebuilt so that they carry single entries rather than matrices.

Whatever in a scan's body does not depend on the loop is thereby computed once, before it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

from kfjax._backend.unroll import lanes
from kfjax._backend.unroll.graph import Graph, Node, Value, array_of
from kfjax._backend.unroll.schedule import reach
from kfjax._backend.unroll.scopes import (
    Body,
    Read,
    Recipe,
    deeper,
    distinct,
    flatten,
    outputs_of,
    unflatten,
)
from kfjax._numerics.loops import scan_over


def scan(graph: Graph, eqn: Any, args: list[Value], read: Read) -> list[Value] | None:
    jaxpr, length = eqn.params["jaxpr"], eqn.params["length"]
    if length == 0:
        return None
    # The parameters that count each kind of operand differ between versions of JAX. Ranks do not.
    n_xs = sum(v.aval.ndim > a.ndim for v, a in zip(eqn.invars, jaxpr.in_avals, strict=True))
    n_carry = sum(v.aval.ndim == a.ndim for v, a in zip(eqn.outvars, jaxpr.out_avals, strict=True))
    split = len(args) - n_xs
    consts, init = args[: split - n_carry], args[split - n_carry : split]
    xs = [
        graph.whole(x, v.aval.dtype) for x, v in zip(args[split:], eqn.invars[split:], strict=True)
    ]
    columns = [x if x.series is None else x.series for x in xs]
    first = flatten(init)

    with deeper(graph) as depth:
        sliced = {x: graph.variable(x, x.varying, x.shape[1:]) for x in distinct(flatten(columns))}
        for x in columns:
            if isinstance(x, Node):
                sliced.setdefault(x, graph.variable(x, False, x.shape[1:]))
        rows = unflatten((sliced.get(x, x) for x in flatten(columns)), columns)
        rows = [graph.settle(row) if isinstance(row, Node) else row for row in rows]

        def step(carry: list[Node]) -> list[Value]:
            return read(graph, jaxpr, [*consts, *unflatten(carry, init), *rows])

        carry, outs = _invariant(graph, id(eqn), first, step)

    last, ys = flatten(outs[:n_carry]), outs[n_carry:]
    slots = {x: (a, z) for x, a, z in zip(carry, first, last, strict=True) if x.value is None}
    # Each output is offered whole, for the caller, and entry by entry, for a later scan.
    wholes = [graph.whole(y, v.aval.dtype) for y, v in zip(ys, eqn.outvars[n_carry:], strict=True)]
    emitted = list(dict.fromkeys([*distinct(flatten(ys)), *wholes]))
    options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
    loop = _Loop(depth, options, slots, sliced, emitted)
    final, stacked = loop.split(graph) if graph.splits and depth == 1 else loop.results(graph)
    for y, whole in zip(ys, wholes, strict=True):
        if not isinstance(y, Node):
            entries = [entry if entry.value is not None else stacked[entry] for entry in y.flat]
            stacked[whole].series = array_of(entries, y.shape)
    ends = unflatten((final.get(node, node) for node in carry), init)
    return ends + [graph.settle(stacked[whole]) for whole in wholes]


@dataclasses.dataclass(frozen=True)
class _Loop:
    """A scan whose body has been read."""

    depth: int
    options: dict[str, Any]
    slots: dict[Node, tuple[Node, Node]]  # each carried entry's first value, and its next
    sliced: dict[Node, Node]  # each series, and the node that stands for its row
    emitted: list[Node]

    def results(self, graph: Graph) -> tuple[dict[Node, Node], dict[Node, Node]]:
        """The last value of each carried entry, and the series of each one that is emitted."""
        slots, emitted, length = self.slots, self.emitted, self.options["length"]
        like = [*slots, *(Node((length, *y.shape), y.dtype, y.varying) for y in emitted)]
        rows = set(self.sliced.values())

        def recipe(used: list[int]) -> Recipe:
            carried = [node for i, node in enumerate(slots) if i in used]
            kept = [node for i, node in enumerate(emitted, len(slots)) if i in used]
            while True:  # an entry is carried if it is asked for, or if a carried one needs it
                body = Body(graph, [*(slots[x][1] for x in carried), *kept], self.depth, rows)
                if not (more := [n for n in body.given if n in slots and n not in carried]):
                    break
                carried = sorted(carried + more, key=like.index)
            starts = [slots[node][0] for node in carried]
            series = {x: row for x, row in self.sliced.items() if row in body.given}

            def run(known: dict[Any, Any], width: int) -> dict[int, Any]:
                def step(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
                    given = dict(zip([*carried, *series.values()], [*carry, *rows], strict=True))
                    outs = body(known | given, [*carried, *kept], width)
                    return outs[: len(carried)], outs[len(carried) :]

                pairs = zip(starts, carried, strict=True)
                begin = [lanes.widen(known[x], x, width, slot.varying) for x, slot in pairs]
                stacked = [i for i in used if i >= len(slots)]
                blanks, xs = [known.get(i) for i in stacked], [known[x] for x in series]
                ends, stacks = scan_over(blanks, step, begin, xs, **self.options)
                return dict(zip([*map(like.index, carried), *stacked], ends + stacks, strict=True))

            return [*starts, *series, *body.free], body.weight, run

        results = outputs_of(graph, recipe, like)
        final = dict(zip(slots, results, strict=False))
        return final, dict(zip(emitted, results[len(slots) :], strict=True))

    def split(self, graph: Graph) -> tuple[dict[Node, Node], dict[Node, Node]]:
        """The same by two loops, if it can be: one of what all lanes share, and one of the rest."""
        own = {x: values for x, values in self.slots.items() if x.varying}
        shared = {x: values for x, values in self.slots.items() if not x.varying}
        outputs = [*(z for _, z in own.values()), *(y for y in self.emitted if y.varying)]
        needs = (arg for x in reach(outputs, self.depth)[0] if x.varying for arg in x.args)
        rows = set(self.sliced.values())
        # The first loop hands the second a series of each shared value that it uses.
        handed = [x for x in distinct([*outputs, *needs]) if x.depth == self.depth]
        handed = [x for x in handed if not x.varying and x not in rows]
        common = list(dict.fromkeys([*handed, *(y for y in self.emitted if not y.varying)]))
        given = reach([*common, *(z for _, z in shared.values())], self.depth)[1]
        if not outputs or any(node.varying for node in given):
            return self.results(graph)
        final, stacked = dataclasses.replace(self, slots=shared, emitted=common).results(graph)
        sliced = self.sliced | {stacked[node]: node for node in handed}
        emitted = [y for y in self.emitted if y.varying]
        rest = _Loop(self.depth, self.options, own, sliced, emitted).results(graph)
        return final | rest[0], stacked | rest[1]


def _invariant(
    graph: Graph, loop: int, first: list[Node], step: Callable[[list[Node]], list[Value]]
) -> tuple[list[Node], list[Value]]:
    """Find what stays true of a carry: which entries are constant, equal, or alike in all lanes.

    It starts from all that is true at first, and gives up what a step does not preserve. This is
    how a covariance comes to be carried as one triangle, without the blocks that stay zero.
    """
    carry = first
    # An inner loop is read once for each reading of the outer one, and starts from its last result.
    after = graph.memo.get(loop, first)
    outs = None
    while True:
        pairs = list(zip(carry, after, strict=False))
        merged = {
            (a, b): a
            if a is b and a.value is not None
            else graph.variable(a, a.varying or b.varying)
            for a, b in pairs
        }
        stable = len(merged) == len(set(carry)) and all(
            (a.value is None, a.varying) == (new.value is None, new.varying)
            for (a, _), new in merged.items()
        )
        if stable and outs is not None:
            graph.memo[loop] = carry
            return carry, outs
        carry = [merged[pair] for pair in pairs]
        outs = step(carry)
        after = flatten(outs)
