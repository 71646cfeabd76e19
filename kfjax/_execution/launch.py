"""Compiling a kernel for a group of tracks, and calling it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kfjax._backend import pages
from kfjax._backend.unroll import Program, needs_mark
from kfjax._config import Tuning, is_eager
from kfjax._execution.apart import run_apart
from kfjax._execution.blocks import one_track, over_tracks
from kfjax._execution.chains import Chain, is_table
from kfjax._execution.plan import Context, plan_for
from kfjax._inference.patterns import Pattern
from kfjax._inference.sequential import likelihood
from kfjax._inference.track import Outcome, Track
from kfjax._model.places import Place, places
from kfjax._model.values import Static
from kfjax._numerics.loops import write_out
from kfjax._numerics.tangents import is_differentiated

# A kernel runs one track. It is compiled once, so it must be hashable.
Kernel = Callable[[Track], Outcome]
_NOWHERE = np.ndarray, np.generic, jax.core.Tracer  # arrays that are on no device


class Job(NamedTuple):
    """What a run is compiled for, beside its `Context` and the shapes of its arrays."""

    kernel: Kernel
    system: Any  # the structure of (model, method, extra)
    group: Any  # that of the group
    patterns: tuple[Pattern | None, ...]
    dtype: Any
    tuning: Tuning
    batched: bool  # whether the outcome has an axis of tracks


def launch(job: Job, leaves: list[Any], tracks: int, steps: int) -> Outcome:
    """The outcome for the leaves of the system, followed by those of the group."""
    # JAX 0.10 remembers an array's precision by its identity, even if x64 has changed.
    leaves = [x.view() if type(x) is np.ndarray else x for x in leaves]
    traced = [x for x in leaves if isinstance(x, jax.core.Tracer)]
    large = job.kernel is not likelihood and _may_be_large(leaves, tracks, steps)
    eager = not traced and is_eager()
    context = Context(_is_anchored(leaves), is_differentiated(traced), eager and needs_mark())
    blanks = large and eager and not context.anchored and pages.available()
    if blanks and (write := _writer.eval_shape(job, context, leaves).value):
        return write(leaves)
    return _run(job, context, leaves)


def cast(leaves: list[Any], where: tuple[Place, ...], dtype: Any) -> list[Any]:
    """The leaves in the working type. Whole numbers stay so where they may be indices."""
    return [
        x.astype(dtype)
        if jnp.issubdtype(x.dtype, jnp.floating) or place.kind not in (None, "params")
        else x
        for x, place in zip(leaves, where, strict=True)
    ]


class _Compiled:
    """A job, traced and planned for arrays of these types."""

    def __init__(self, job: Job, context: Context, types: Sequence[Any]) -> None:
        structure = jax.tree_util.treedef_tuple([*job.system.children(), job.group])
        self.job, self.where = job, places(structure)
        part = jax.tree.unflatten(structure, types)[-1]
        kind = Track if part.index is None else Chain
        self.own = [x.per_track and not (kind is Chain and is_table(x)) for x in self.where]
        self.tracks, steps, _ = part.shape
        one = one_track(jax.eval_shape(self._cast, list(types)), self.own)

        def track(*leaves: Array) -> Track:
            return kind(leaves, structure, job.patterns, steps)

        self.plan = plan = plan_for(track, one, part, self.where, job.tuning, context)
        apart = functools.partial(run_apart, job.kernel, shared=plan.shared)
        run = apart if plan.effort.thorough else job.kernel
        with write_out(plan.effort.thorough):
            self.program = Program(lambda *xs: run(track(*xs)), one)

    def __call__(self, leaves: list[Array], blanks: dict[str, Array] | None = None) -> Outcome:
        outcome = over_tracks(self.program, self._cast(leaves), self.own, self.plan, blanks)
        return outcome if self.job.batched else jax.tree.map(lambda x: x[0], outcome)

    def _cast(self, leaves: list[Array]) -> list[Array]:
        return cast(leaves, self.where, self.job.dtype)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run(job: Job, context: Context, leaves: list[Array]) -> Outcome:
    return _Compiled(job, context, leaves)(leaves)


def _may_be_large(leaves: list[Any], tracks: int, steps: int) -> bool:
    """Whether the covariances may be. It is a guess, to spare small runs any closer look."""
    widths = (x.shape[-1] for x in leaves if x.ndim and x.shape[-1] not in (tracks, steps))
    return tracks * steps >= 256 and 8 * tracks * steps * max(widths, default=1) ** 2 >= pages.LARGE


@functools.partial(jax.jit, static_argnums=(0, 1))
def _writer(job: Job, context: Context, leaves: list[Array]) -> Static:
    """Holds a function like `_run`, for concrete arrays, that writes large fields over blanks.

    It is only ever traced, so that JAX keeps the result just as long as it would keep a program.
    """
    compiled = _Compiled(job, context, leaves)
    if compiled.program.captured:  # a user's function holds a tracer
        return Static(None)
    plan, tracks = compiled.plan, compiled.tracks
    rows = tracks + -tracks % max(len(plan.devices), 1)
    blanks = {
        name: pages.allocator((rows, *x.shape), x.dtype, plan.sharding)
        for name, x in compiled.program.outputs.fields.items()
        if isinstance(x, jax.ShapeDtypeStruct)  # a belief, say, is not one array
        and rows * x.size * x.dtype.itemsize >= pages.LARGE // 2
    }
    run = jax.jit(compiled.__call__, donate_argnums=1, keep_unused=True)

    def write(leaves: list[Any]) -> Outcome:
        outcome = run(leaves, {name: blank() for name, blank in blanks.items()})
        # Shards must be equal. XLA would drop the spare rows by gathering all onto every device.
        uneven = blanks and rows > tracks
        return jax.tree.map(lambda x: pages.joined(x, tracks), outcome) if uneven else outcome

    return Static(write)


def _is_anchored(leaves: list[Any]) -> bool:
    arrays = (x for x in leaves if not isinstance(x, _NOWHERE))
    return any(getattr(x, "committed", False) and len(x.devices()) == 1 for x in arrays)
