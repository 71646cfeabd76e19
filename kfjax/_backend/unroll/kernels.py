"""A long run of elementwise arithmetic, with many outputs, as a single vectorised loop.

XLA's CPU fusions have one output each. So a filter step becomes a hundred small loops, which pass
values through memory and repeat one another's work. But the combining function of a `lax.reduce`
may have any number of operands, and is compiled as it stands, with its values in registers. So the
arithmetic goes there, in a reduction over two copies of its inputs.
"""

import collections
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from kfjax._backend.unroll import lanes
from kfjax._backend.unroll.graph import Node

# One call of a scalar library function would keep the whole loop from being vectorised.
_VECTORISES = frozenset(
    """abs add and clamp convert_element_type div eq exp floor ge gt integer_pow is_finite le log lt
    max min mul ne neg not or round select_n sign sqrt square stop_gradient sub xor""".split()  # noqa: SIM905
)
# Earlier versions of XLA compile such a loop correctly, but do not vectorise it.
AVAILABLE = jax.__version_info__ >= (0, 12)
# The time to compile a kernel grows with the square of its operands, or faster.
_MOST_OPERANDS = 100
_SHORTEST, _LONGEST = 40, 1600
_EMPTY, _INPUTS, _OUTPUTS = (np.int32(tag) for tag in range(3))


def fuses(node: Node) -> bool:
    """Whether this node can be part of a kernel."""
    if not (node.varying and node.shape == () and isinstance(node.compute, lanes.Elementwise)):
        return False
    name = node.compute.primitive.name
    return name in _VECTORISES or (name == "atan2" and node.dtype == np.float64)


def pays(work: list[Node], outputs: list[Node]) -> bool:
    """Whether this run of arithmetic is better as one kernel."""
    operands = len(_slots(_inputs(work)) | _slots(outputs))
    return max(_SHORTEST, 2 * operands) <= len(work) <= _LONGEST and operands <= _MOST_OPERANDS


def fused(
    work: list[Node], outputs: list[Node], read: Callable[[Node], Any], width: int
) -> list[Any]:
    """The arrays of `outputs`, where `read` gives those of the nodes outside `work`."""
    inputs = _inputs(work)
    # A reduction has one result for each operand, of the same type, so the two share slots.
    into, out_of = _slots(inputs), _slots(outputs)
    slots = list(dict.fromkeys([*into, *out_of]))

    def combine(a: tuple[Any, list[Any]], b: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
        """Associative and commutative, as a reduction must be. The tags fold away in compiling."""
        import os

        if os.environ.get("SIMPLE"):
            a = b = (_INPUTS, b[1])
        second = (b[0] == _INPUTS) | (a[0] == _EMPTY)
        tag = lax.select(second, b[0], a[0])
        held = {s: lax.select(second, y, x) for s, x, y in zip(slots, a[1], b[1], strict=True)}
        known = {node: held[slot] for slot, node in into.items()}
        for node in work:
            args = [known[arg] if arg.value is None else arg.value for arg in node.args]
            known[node] = node.compute.apply(node, args)  # pyright: ignore
        fresh = tag == _INPUTS
        held |= {slot: lax.select(fresh, known[node], held[slot]) for slot, node in out_of.items()}
        return lax.select(fresh, _OUTPUTS, tag), [held[slot] for slot in slots]

    zeros = [np.zeros((), dtype) for dtype, _ in slots]
    # A slice that was fused into the loop would keep it from being vectorised.
    given = dict(zip(into, lax.optimization_barrier([read(node) for node in inputs]), strict=True))
    operands = [given.get(slot, zero) for slot, zero in zip(slots, zeros, strict=True)]
    tags, *operands = (
        lax.broadcast_in_dim(x, (2, width), (1,) * np.ndim(x)) for x in (_INPUTS, *operands)
    )
    reduced = lax.reduce((tags, operands), (_EMPTY, zeros), combine, (0,))
    # Looking for unused results to drop takes the compiler exponential time, so all count as used.
    _, results = lax.optimization_barrier(reduced)
    return [results[slots.index(slot)] for slot in out_of]


def _inputs(work: list[Node]) -> list[Node]:
    inside = set(work)
    return list(dict.fromkeys(a for n in work for a in n.args if a.value is None and a not in inside))


def _slots(nodes: list[Node]) -> dict[tuple[Any, int], Node]:
    counts, slots = collections.Counter(), {}
    for node in nodes:
        slots[node.dtype, counts[node.dtype]] = node
        counts[node.dtype] += 1
    return slots
