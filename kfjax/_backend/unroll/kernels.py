"""A long run of elementwise arithmetic, with many outputs, as a single vectorised loop.

XLA's CPU fusions have one output each. So a filter step becomes a hundred small loops, which pass
values through memory and repeat one another's work. But the combining function of a `lax.reduce`
may have any number of operands, and is compiled as it stands, with its values in registers. So the
arithmetic goes there, in a reduction over two copies of its inputs.
"""

import collections
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jax import lax

from kfjax._backend.unroll import lanes
from kfjax._backend.unroll.graph import Node
from kfjax._config import MODERN_XLA

# For each node, those that use it; None stands for a use outside the current scope.
Users = dict[Node, set[Node | None]]

# Any other function is a call, which would keep the loop from being vectorised, or not compile.
_PLAIN = frozenset(
    """abs add and clamp convert_element_type div eq exp floor ge gt integer_pow is_finite le log lt
    max min mul ne neg not or round select_n sign sqrt square stop_gradient sub xor""".split()  # noqa: SIM905
)
# The time to compile a kernel grows with the square of its operands and of its length. These are
# the limits on both: for a run that can stay whole, and for the pieces of one that cannot.
_WHOLE = 100, 1600
_PIECE = 64, 500
# On a single lane a kernel runs no faster, and only saves time in compiling.
_SHORTEST = {True: 24, False: 150}
_WORK_FOR_COMMON = 5  # operations for each operand that is the same in all lanes
_SHORTEST_UNVECTORISED = 800  # where XLA's own fusions would repeat more work than lanes save
_EMPTY, _INPUTS, _OUTPUTS = (np.int32(tag) for tag in range(3))


def fuses(node: Node) -> bool:
    """Whether this node can be part of a kernel."""
    if node.shape != () or not isinstance(node.compute, lanes.Elementwise):
        return False
    name = node.compute.primitive.name
    return name in _PLAIN or (name == "atan2" and node.dtype == np.float64)


@dataclasses.dataclass(frozen=True)
class Kernel:
    work: list[Node]
    inputs: list[Node]
    outputs: list[Node]

    def __call__(self, read: Callable[[Node], Any], width: int) -> list[Any]:
        """The arrays of the outputs, where `read` gives those of the inputs."""
        # A reduction has one result for each operand, of the same type, so the two share slots.
        into, out_of = _slots(self.inputs), _slots(self.outputs)
        slots = list(into | out_of)

        def combine(a: tuple[Any, list[Any]], b: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
            """Associative and commutative, as a reduction must be. The tags compile away."""
            second = (b[0] == _INPUTS) | (a[0] == _EMPTY)
            tag = lax.select(second, b[0], a[0])
            held = {s: lax.select(second, y, x) for s, x, y in zip(slots, a[1], b[1], strict=True)}
            known = {node: held[slot] for slot, node in into.items()}
            for node in self.work:
                args = [known[arg] if arg.value is None else arg.value for arg in node.args]
                known[node] = node.compute.apply(node, args)  # pyright: ignore
            fresh = tag == _INPUTS
            held |= {
                slot: lax.select(fresh, known[node], held[slot]) for slot, node in out_of.items()
            }
            return lax.select(fresh, _OUTPUTS, tag), [held[slot] for slot in slots]

        zeros = [np.zeros((), dtype) for dtype, _ in slots]
        # A slice that was fused into the loop would keep it from being vectorised.
        given = dict(zip(into, lax.optimization_barrier([*map(read, self.inputs)]), strict=True))
        operands = [given.get(slot, zero) for slot, zero in zip(slots, zeros, strict=True)]
        shape = (2, width) if self.work[0].varying else (2,)
        tags, *operands = (
            lax.broadcast_in_dim(x, shape, (1,) * np.ndim(x)) for x in (_INPUTS, *operands)
        )
        reduced = lax.reduce((tags, operands), (_EMPTY, zeros), combine, (0,))
        # Looking for unused results takes the compiler exponential time, so all count as used.
        _, results = lax.optimization_barrier(reduced)
        return [results[slots.index(slot)] for slot in out_of]


def cut(run: list[Node], users: Users) -> Iterator[Node | Kernel]:
    """A run of arithmetic as kernels: one if its operands are few enough, or else several."""
    if run[0].varying and not MODERN_XLA and len(run) < _SHORTEST_UNVECTORISED:
        yield from run
        return
    run = _depth_first(run, users)
    limits = _WHOLE if len(_longest(run, users, *_WHOLE).work) == len(run) else _PIECE
    while run:
        kernel = _longest(run, users, *limits)
        yield from [kernel] if _pays(kernel) else kernel.work
        run = run[len(kernel.work) :]


def _pays(kernel: Kernel) -> bool:
    """Each operand is also a result, so one that is common to the lanes is written out for all."""
    varying = kernel.work[0].varying
    common = sum(not node.varying for node in kernel.inputs) if varying else 0
    return len(kernel.work) >= max(_SHORTEST[varying], _WORK_FOR_COMMON * common)


def _depth_first(run: list[Node], users: Users) -> list[Node]:
    """Each value with one use moves down to that use, so that few are live at any point."""
    inside, order = set(run), []
    private = {node for node in run if len(users[node]) == 1 and users[node] <= inside}
    for root in run:
        pending, tree = [] if root in private else [root], []
        while pending:
            tree.append(pending.pop())
            pending.extend(arg for arg in dict.fromkeys(tree[-1].args) if arg in private)
        order.extend(reversed(tree))
    return order


def _longest(run: list[Node], users: Users, most: int, length: int) -> Kernel:
    """The longest start of the run with at most so many inputs, outputs and operations."""
    inputs, live, best = {}, {}, None
    for count, node in enumerate(run[:length], 1):
        for arg in dict.fromkeys(node.args):
            if arg in live:
                live[arg] -= 1
                if not live[arg]:
                    del live[arg]
            elif arg.value is None:
                inputs[arg] = None
        live[node] = len(users[node])
        if best is not None and len(inputs) > most:
            break
        if len(live) <= most:
            best = count, len(inputs), list(live)
    assert best is not None
    return Kernel(run[: best[0]], list(inputs)[: best[1]], best[2])


def _slots(nodes: list[Node]) -> dict[tuple[Any, int], Node]:
    counts, slots = collections.Counter(), {}
    for node in nodes:
        slots[node.dtype, counts[node.dtype]] = node
        counts[node.dtype] += 1
    return slots
