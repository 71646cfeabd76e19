"""Having XLA compile a program as one function.

Otherwise it launches each fusion apart, and wakes other threads for them, which takes longer than
the arithmetic of a small filter.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.core
import numpy as np
from jax import lax
from jax.extend.core import jaxprs_in_params

from kfjax._backend.unroll.reader import ELEMENTWISE
from kfjax._config import compiles_whole_loops

Run = Callable[[Any], list[Any]]

# XLA may turn any other operation into a call of a library, which such a function cannot make.
_SELF_CONTAINED = ELEMENTWISE | frozenset(
    """add_any bitcast_convert_type broadcast_in_dim concatenate cond copy custom_jvp_call
    custom_vmap_call dynamic_slice gather iota jit optimization_barrier pad reduce reduce_and
    reduce_or reshape rev scan shift_right_arithmetic shift_right_logical slice split squeeze stack
    transpose unstack""".split()  # noqa: SIM905
)
_LIBRARY = frozenset(
    "cholesky eig eigh fft geqrf lu qr scatter scatter-add sort svd triangular_solve".split()  # noqa: SIM905
)
# The largest matrices whose products are written out, beside calls of a library and without any.
SIDE, _SIDE_ALONE = 20, 56
_MOST_FILLED = 2**18  # bytes of results; a loop around a run fills them with zeros once more


def side_for(jaxpr: Any) -> int:
    """A larger product is worth writing out only if that makes its loop one function."""
    for eqn in _equations(jaxpr):
        name = eqn.primitive.name
        sides = (n for v in eqn.invars for n in v.aval.shape) if name == "dot_general" else ()
        if name in _LIBRARY or max(sides, default=0) > _SIDE_ALONE:
            return SIDE
    return _SIDE_ALONE


def needs_mark() -> bool:
    """Whether XLA must be told. Over several devices, it might put their messages inside."""
    if compiles_whole_loops() or jax.__version_info__ >= (0, 11):
        return False
    return jax.device_count() == 1 and jax.default_backend() == "cpu"


def as_one(run: Run, args: Any, like: list[Any], *, brief: bool, marked: bool) -> list[Any]:
    """`run(args)`, whose results have these types. It has no derivatives.

    What comes before and after the loops matters only if the run is `brief`. It may be `marked`
    only if XLA knows the value of no argument, as when it is called outside any transformation.
    """
    if marked and all(x.size and isinstance(x.dtype, np.dtype) for x in jax.tree.leaves(args)):
        return _marked(run, args)
    small = sum(math.prod(x.shape) * x.dtype.itemsize for x in like) <= _MOST_FILLED
    return _looped(run, args, like) if brief and small else run(args)


def _looped(run: Run, args: Any, like: list[Any]) -> list[Any]:
    """XLA compiles any loop as one function, so this is a loop that goes round once."""

    def body(count: Any, _: Any) -> list[Any]:
        return run(lax.optimization_barrier((count, args))[1])  # so that nothing is hoisted

    start = lax.optimization_barrier(np.int32(0))
    return lax.fori_loop(start, np.int32(1), body, [lax.full(x.shape, 0, x.dtype) for x in like])


def _marked(run: Run, args: Any) -> list[Any]:
    """This is how XLA itself marks the loops that it is to compile as one function."""
    from jax.experimental.xla_metadata import set_xla_metadata  # which later versions may drop

    @jax.jit
    def call(args: Any) -> tuple[list[Any], list[Any]]:
        # XLA aborts if such a function has an argument that nothing uses, or that it can fold.
        return run(args), [x.ravel()[:1] == 0 for x in jax.tree.leaves(args)]

    (first, *rest), uses = call(args)
    names = {eqn.primitive.name for eqn in _equations(call.trace(args).jaxpr)}
    if isinstance(first, jax.core.Tracer) and names <= _SELF_CONTAINED:
        first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(([first, *rest], uses))[0]


def _equations(jaxpr: Any) -> Iterator[Any]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from _equations(inner)
