"""What of a graph is live, in what order, and where its buffers lie in scratch memory."""

import collections
import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

from kfjax._compiler.graph import TRACKS, Buffer, Graph, Node, Scope

ALIGNMENT = 64  # bytes
ACCESSES = frozenset(["load", "load_lane", "store"])


def live_parts(graph: Graph) -> set[Node | Scope | Buffer]:
    """All that the outputs depend on: dead-code elimination, by mark and sweep."""
    live: set[Node | Scope | Buffer] = set()
    waiting: list[Node | Scope | Buffer | None] = [
        x
        for x in statements(graph.root)
        if isinstance(x, Node) and x.op == "store" and x.detail.argument is not None
    ]
    while waiting:
        x = waiting.pop()
        if x is None or x in live:
            continue
        live.add(x)
        if isinstance(x, Node):
            waiting += x.args
            waiting.append(x.scope)
            if x.op in ACCESSES or x.op == "result":
                waiting.append(x.detail)
        elif isinstance(x, Scope):
            waiting += x.enter, x.repeat, x.parent
        else:
            waiting += x.stores
    return live


def statements(scope: Scope, live: set | None = None) -> Iterator[Node | Scope]:
    """In order. A scope comes before its own."""
    for x in scope.statements:
        if live is None or x in live:
            yield x
            if isinstance(x, Scope):
                yield from statements(x, live)


class Operations(NamedTuple):
    """How many a kernel has inside its loops."""

    shared: int  # that the tracks of a block do once
    own: int  # that each does in its own lane


def count_operations(graph: Graph, live: set) -> Operations:
    nodes = [x for x in statements(graph.root, live) if isinstance(x, Node) and x.scope.depth]
    real = [node for node in nodes if node.dtype.kind == "f"]
    own = sum(node.lanes == TRACKS for node in real)
    return Operations(len(real) - own, own)


class Region(NamedTuple):
    """Scratch memory that grows with the tracks: so many bytes for each `period` steps."""

    size: int
    period: int


class Address(NamedTuple):
    """Of a buffer: its region if it has one, its offset there, and that of each next element."""

    region: int | None
    offset: int
    stride: int


@dataclasses.dataclass
class Scratch:
    """One thread's memory: a fixed part, followed by the regions."""

    fixed: int = 0
    largest_array: int = 0  # the bytes of the largest that has lanes, apart from any series
    regions: list[Region] = dataclasses.field(default_factory=list)
    addresses: dict[Buffer, Address] = dataclasses.field(default_factory=dict)

    def size(self, steps: int) -> int:
        grown = sum(aligned(size * -(-steps // period)) for size, period in self.regions)
        return self.fixed + grown


def aligned(size: int, alignment: int = ALIGNMENT) -> int:
    return -(-size // alignment) * alignment


def plan_scratch(graph: Graph, live: set, lanes: int) -> Scratch:
    """Buffers that are never in use together share their memory, which then stays in the cache."""
    lifetimes = _lifetimes(graph, live)
    records = collections.defaultdict(list)
    for buffer in lifetimes:
        records[buffer.record or buffer].append(buffer)

    def width(buffer: Buffer) -> int:
        return buffer.dtype.itemsize * (lanes if buffer.varying else 1)

    scratch = Scratch()
    placed: list[tuple[int, int, int]] = []  # the start and end in memory, and the last use
    for fields in records.values():
        fields.sort(key=width, reverse=True)
        stride = aligned(sum(map(width, fields)), min(width(fields[0]), ALIGNMENT))
        size, period = fields[0].size * stride, fields[0].period
        region, offset = None, 0
        if period is None and fields[0].varying:
            scratch.largest_array = max(scratch.largest_array, size // fields[0].slots)
        if period is None:
            first = min(lifetimes[buffer][0] for buffer in fields)
            placed = sorted(x for x in placed if x[2] >= first)
            for start, end, _ in placed:
                if start - offset >= size:
                    break
                offset = end
            last = max(lifetimes[buffer][1] for buffer in fields)
            placed.append((offset, offset + aligned(size), last))
            scratch.fixed = max(scratch.fixed, offset + aligned(size))
        else:
            region = len(scratch.regions)
            scratch.regions.append(Region(size, period))
        for buffer in fields:
            scratch.addresses[buffer] = Address(region, offset, stride)
            offset += width(buffer)
    return scratch


def _lifetimes(graph: Graph, live: set) -> dict[Buffer, tuple[int, int]]:
    """The first and last statement that may use each scratch buffer, in order of the first.

    A use in a loop within the buffer's own scope lasts for all of that loop.
    """
    ordered = list(statements(graph.root, live))
    spans: dict[Node | Scope, tuple[int, int]] = {}
    for position, x in enumerate(ordered):
        spans[x] = position, position
        scope = x.scope if isinstance(x, Node) else x.parent
        while scope is not None and scope.depth:
            spans[scope] = spans[scope][0], position
            scope = scope.parent
    lifetimes: dict[Buffer, tuple[int, int]] = {}
    for x in ordered:
        if not isinstance(x, Node) or x.op not in ACCESSES:
            continue
        buffer: Buffer = x.detail
        if buffer.argument is not None or buffer.data is not None:
            continue
        user: Node | Scope = x
        scope = x.scope
        while scope.depth > buffer.scope.depth and scope.parent is not None:
            user, scope = scope, scope.parent
        first, last = lifetimes.get(buffer, spans[user])
        lifetimes[buffer] = min(first, spans[user][0]), max(last, spans[user][1])
    return dict(sorted(lifetimes.items(), key=lambda item: item[1][0]))


def sink_single_uses(graph: Graph, live: set) -> None:
    """Reorder each scope, so that a value with one user is computed just before it.

    A long sum then stays in a register, where it would go to the stack and back for each term.
    """
    users: dict[Node, list[Node | Scope]] = collections.defaultdict(list)
    for x in live:
        if isinstance(x, Node):
            for arg in x.args:
                users[arg].append(x)
        elif isinstance(x, Scope) and x.enter is not None:
            users[x.enter].append(x)
            users[x.repeat or x.enter].append(x)

    def can_sink(node: Node | Scope) -> bool:
        if not isinstance(node, Node) or node.op in ACCESSES or len(set(users[node])) != 1:
            return False
        user = users[node][0]
        if not isinstance(user, Node) or user.op in ("carry", "result"):
            return False
        return user.scope is node.scope

    for scope in [graph.root, *(x for x in live if isinstance(x, Scope) and x.depth)]:
        ordered: list[Node | Scope] = []
        waiting: set[Node | Scope] = set()
        for x in scope.statements:
            if x not in live:
                continue
            if can_sink(x):
                waiting.add(x)
                continue
            stack = [x]
            while stack:
                top = stack[-1]
                args = [a for a in top.args if a in waiting] if isinstance(top, Node) else []
                if args:
                    first = min(args, key=lambda arg: arg.serial)
                    waiting.remove(first)
                    stack.append(first)
                else:
                    ordered.append(stack.pop())
        scope.statements = ordered
