"""A function, traced once, that can then be run on a batch in the way that suits its size."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp

from kfjax._backend.unroll import lanes, reader
from kfjax._backend.unroll.graph import Graph, Node, Unsuitable
from kfjax._backend.unroll.python import as_python
from kfjax._backend.unroll.schedule import evaluate, reach
from kfjax._backend.unroll.whole import SIDE, as_one, side_for
from kfjax._numerics.tangents import moving, replaced

_LARGEST_UNROLLED = 400  # entries in one array
# The most operations in a program that is still to be differentiated, which multiplies them.
_BUDGET_BEFORE_DERIVATIVES = 1500

Read = tuple[list[Node], list[Node]]  # the inputs and outputs of a graph


@dataclasses.dataclass(frozen=True)
class Effort:
    """How much compiling the data will repay.

    Attributes:
        budget: The most operations to write out entry by entry. Each takes about 2 ms to compile.
        whole_budget: Failing that, the most to rewrite with the matrices whole.
        thorough: Whether also to rewrite a program that is still to be differentiated. Without it a
            single lane has no kernels either, because XLA sets up their buffers at every call.
        marked: Whether to tell XLA to compile a final run as one function; see `as_one`.
        piecemeal: Whether XLA will instead launch each operation apart. Kernels then always pay.
        splits: Whether a final run gives what all lanes share loops of its own; see `common`.
    """

    budget: int
    whole_budget: float = 0
    thorough: bool = False
    marked: bool = False
    piecemeal: bool = False
    splits: bool = False

    def fuses(self, varying: tuple[bool, ...], final: bool) -> bool:
        """Whether arithmetic is gathered into kernels."""
        return final and (self.thorough or self.piecemeal or any(varying))


class Program:
    """`function(*args)` for one member of a batch, where `args` gives shapes and types.

    Traced values that the function closes over are listed in `captured`, and are passed back in
    ahead of the arguments, so that derivative rules and device maps see them.
    """

    def __init__(self, function: Callable[..., Any], args: Sequence[Any]) -> None:
        with jax.default_matmul_precision("highest"):
            traced: Any = jax.make_jaxpr(function, return_shape=True)(*args)
        self._closed, self.outputs = traced
        self.captured = [c for c in self._closed.consts if isinstance(c, jax.core.Tracer)]
        self._readings: dict[Any, Read | None] = {}

    @functools.cached_property
    def _side(self) -> int:
        return side_for(self._closed.jaxpr)

    def _operands(self, args: Sequence[Any], convert: Callable[[Any], Any]) -> list[Any]:
        rest = iter(args)
        consts = self._closed.consts
        return [
            *(next(rest) if isinstance(c, jax.core.Tracer) else convert(c) for c in consts),
            *rest,
        ]

    def __call__(self, *args: Any) -> Any:
        """The outputs for one member."""
        operands, count = self._operands(args, lambda c: c), len(self._closed.consts)
        flat = jax.core.eval_jaxpr(self._closed.jaxpr, operands[:count], *operands[count:])
        return jax.tree.unflatten(jax.tree.structure(self.outputs), flat)

    def plain(self, args: Sequence[Any], batched: Sequence[bool]) -> Any:
        """The outputs, each with a leading batch axis, by `jax.vmap`."""
        if _width(args, batched) > 1:
            return jax.vmap(self, [0 if b else None for b in batched])(*args)
        alone = self(*(x[0] if b else x for x, b in zip(args, batched, strict=True)))
        return jax.tree.map(lambda x: jnp.asarray(x)[None], alone)

    def unrolled(
        self,
        args: Sequence[Any],
        batched: Sequence[bool],
        *,
        final: bool,
        effort: Effort,
        blanks: Any = None,
        common: Sequence[Any] = (),
    ) -> Any:
        """The same as `plain`, entry by entry. A `final` run is faster, but has no derivatives.

        `blanks` is like the outputs, with None or an array that may be written over for each.
        `common` is the result of that method, for a batch of which this is a part.
        """
        width = _width(args, batched)
        varying = tuple(b and width > 1 for b in batched)
        found = self._reading(varying, final, effort)
        if found is None:
            return self.plain(args, batched)
        (inputs, outputs), fuses = found, effort.fuses(varying, final)
        common = common if width > 1 else ()  # a single lane has a reading of its own
        shared = _shared(outputs) if common else []

        structure, marked = jax.tree.structure(self.outputs), effort.marked and not self.captured
        overwrites = blanks is not None and width == 1 and not marked
        spare = structure.flatten_up_to(blanks) if overwrites else []

        def run(given: tuple[Sequence[Any], list[Any], Sequence[Any]]) -> list[Any]:
            args, spare, common = given
            arrays = [
                jnp.moveaxis(x, 0, -1) if v else x[0] if b else x
                for x, b, v in zip(args, batched, varying, strict=True)
            ]
            over = [(node, x[0]) for node, x in zip(outputs, spare, strict=False) if x is not None]
            known = dict(zip(inputs, arrays, strict=True)) | dict(zip(shared, common, strict=True))
            arrays = evaluate(outputs, 0, known, width, fuses, over)
            pairs = zip(arrays, outputs, strict=True)
            return [jnp.moveaxis(lanes.widen(x, node, width), -1, 0) for x, node in pairs]

        given, brief = (args, spare, common), not effort.thorough and blanks is None
        like = [jax.ShapeDtypeStruct((width, *node.shape), node.dtype) for node in outputs]
        if not final:
            return structure.unflatten(run(given))
        return structure.unflatten(as_one(run, given, like, brief=brief, marked=marked))

    def common(self, args: Sequence[Any], batched: Sequence[bool], effort: Effort) -> list[Any]:
        """What the loops of a final `unrolled` would compute alike for each part of this batch."""
        found = self._reading(tuple(batched), True, effort) if effort.splits else None
        if found is None or not (shared := _shared(found[1])):
            return []
        given = {node: x for node, x in zip(found[0], args, strict=True) if not node.varying}

        def run(arrays: list[Any]) -> list[Any]:
            return evaluate(shared, 0, dict(zip(given, arrays, strict=True)), 1, True)

        marked = effort.marked and not self.captured
        return as_one(run, list(given.values()), shared, brief=False, marked=marked)

    def stays_whole(self, batched: Sequence[bool], effort: Effort) -> bool:
        """Whether a final `unrolled` would leave the matrices of a batch whole."""
        return self._by_entries(tuple(batched), True, effort) is None

    def _reading(self, varying: tuple[bool, ...], final: bool, effort: Effort) -> Read | None:
        found = self._by_entries(varying, final, effort)
        if found is None and effort.whole_budget and (final or effort.thorough):
            return self._remembered(varying, 1, effort.whole_budget, final, effort)
        return found

    def _by_entries(self, varying: tuple[bool, ...], final: bool, effort: Effort) -> Read | None:
        if not (effort.budget and (final or effort.thorough)):
            return None
        budget = effort.budget if final else min(effort.budget, _BUDGET_BEFORE_DERIVATIVES)
        return self._remembered(varying, _LARGEST_UNROLLED, budget, final, effort)

    def _remembered(
        self, varying: tuple[bool, ...], largest: int, budget: float, final: bool, effort: Effort
    ) -> Read | None:
        key = varying, largest, budget, final, effort.fuses(varying, final), final and effort.splits
        if key not in self._readings:
            self._readings[key] = self._read(*key)
        return self._readings[key]

    def once(self, args: Sequence[Any], budget: int) -> Any:
        """The outputs for one member: entry by entry, unless a derivative is taken."""

        @jax.custom_jvp
        def run(*args: Any) -> Any:
            outputs = self.unrolled(args, [False] * len(args), final=True, effort=Effort(budget))
            return jax.tree.map(lambda x: x[0], outputs)

        def jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
            moved = moving(tangents)
            start = {i: primals[i] for i in moved}
            return jax.jvp(lambda values: self(*replaced(primals, values)), (start,), (moved,))

        run.defjvp(jvp, symbolic_zeros=True)
        return run(*args)

    def in_python(self, budget: int) -> Callable[..., Any] | None:
        """For a small program whose output is one vector, the same as a function of lists."""
        same = (False,) * len(self._closed.in_avals)
        found = not self.captured and self._read(same, _LARGEST_UNROLLED, budget, True, False)
        try:
            return as_python(found[0], *found[1]) if found else None
        except Unsuitable:
            return None

    def _read(
        self,
        varying: tuple[bool, ...],
        largest: int,
        budget: float,
        final: bool,
        fuses: bool,
        splits: bool = False,
    ) -> Read | None:
        # The graph also holds dead nodes, and those of each attempt at a loop's invariants.
        graph = Graph(
            largest, 8 * budget + 4000, final, fuses, self._side if final else SIDE, splits
        )
        avals = [*map(jax.typeof, self.captured), *self._closed.in_avals]
        inputs = [Node(a.shape, a.dtype, v) for a, v in zip(avals, varying, strict=True)]
        try:
            values = [graph.settle(node) for node in inputs]
            operands = self._operands(values, functools.partial(reader.literal, graph))
            outs = reader.read_open(graph, self._closed.jaxpr, operands)
            outputs = [
                graph.whole(x, a.dtype) for x, a in zip(outs, self._closed.out_avals, strict=True)
            ]
        except Unsuitable:
            return None
        work, _ = reach(outputs, 0)
        return (inputs, outputs) if sum(node.weight for node in work) <= budget else None


def _width(args: Sequence[Any], batched: Sequence[bool]) -> int:
    return next((len(x) for x, b in zip(args, batched, strict=True) if b), 1)


def _shared(outputs: list[Node]) -> list[Node]:
    """The results of those loops that nothing in any lane leads to."""
    work, given = reach(outputs, 0)
    own = {node for node in given if node.varying}
    for node in work:
        if node.varying or not own.isdisjoint(node.args):
            own.add(node)
    return [node for node in work if node.compute is lanes.item and node not in own]
