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
from kfjax._backend.config import Tuning
from kfjax._backend.loops import write_out
from kfjax._backend.tangents import is_differentiated
from kfjax._backend.unroll import Program
from kfjax._drivers.apart import run_apart
from kfjax._drivers.blocks import one_track, over_tracks
from kfjax._drivers.patterns import Pattern
from kfjax._drivers.plan import plan_for
from kfjax._drivers.sequential import likelihood
from kfjax._drivers.track import Outcome, Track
from kfjax._model.arrays import is_traced
from kfjax._model.places import Place, places
from kfjax._model.values import Static

# A kernel runs one track. It is compiled once, so it must be hashable.
Kernel = Callable[[Track], Outcome]


class Job(NamedTuple):
    """All that a run is compiled for, apart from the shapes of its arrays."""

    kernel: Kernel
    patterns: tuple[Pattern | None, ...]
    dtype: Any
    tuning: Tuning
    batched: bool  # whether the outcome has an axis of tracks
    structure: Any = None  # of (model, method, extra, group)
    anchored: bool = False
    differentiated: bool = False


def launch(job: Job, parts: tuple[Any, ...]) -> Outcome:
    """The outcome for `(model, method, extra, group)`."""
    leaves, structure = jax.tree.flatten(parts)
    # JAX 0.10 remembers an array's precision by its identity, even if x64 has changed.
    leaves = [x.view() if type(x) is np.ndarray else x for x in leaves]
    job = Job(*job[:5], structure, _is_anchored(leaves), is_differentiated(leaves))
    large = job.kernel is not likelihood and _may_be_large(leaves, *parts[-1].shape[:2])
    if large and not job.anchored and not is_traced(leaves) and pages.available():
        return _into_blanks(job, leaves)
    return _run(job, leaves)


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

    def __init__(self, job: Job, types: Sequence[Any]) -> None:
        self.job, self.where = job, places(job.structure)
        self.own = [place.per_track for place in self.where]
        part = jax.tree.unflatten(job.structure, types)[-1]
        self.tracks, steps, _ = part.shape
        one = one_track(jax.eval_shape(self._cast, list(types)), self.own)

        def track(*leaves: Array) -> Track:
            return Track(leaves, job.structure, job.patterns, steps)

        context = job.tuning, job.anchored, job.differentiated
        self.plan = plan = plan_for(track, one, part, self.where, *context)
        apart = functools.partial(run_apart, job.kernel, shared=plan.shared)
        run = apart if plan.effort.thorough else job.kernel
        with write_out(plan.effort.thorough):
            self.program = Program(lambda *xs: run(track(*xs)), one)

    def __call__(self, leaves: list[Array], blanks: dict[str, Array] | None = None) -> Outcome:
        outcome = over_tracks(self.program, self._cast(leaves), self.own, self.plan, blanks)
        return outcome if self.job.batched else jax.tree.map(lambda x: x[0], outcome)

    def _cast(self, leaves: list[Array]) -> list[Array]:
        return cast(leaves, self.where, self.job.dtype)


@functools.partial(jax.jit, static_argnums=0)
def _run(job: Job, leaves: list[Array]) -> Outcome:
    return _Compiled(job, leaves)(leaves)


def _may_be_large(leaves: list[Any], tracks: int, steps: int) -> bool:
    """Whether the covariances may be. It is a guess, to spare small runs any closer look."""
    widths = (x.shape[-1] for x in leaves if x.ndim and x.shape[-1] not in (tracks, steps))
    return tracks * steps >= 256 and 8 * tracks * steps * max(widths, default=1) ** 2 >= pages.LARGE


def _into_blanks(job: Job, leaves: list[Any]) -> Outcome:
    """The same as `_run`, outside any transformation, with large fields written over blanks."""
    writer = _writer.eval_shape(job, leaves).value
    return _run(job, leaves) if writer is None else writer(leaves)


@functools.partial(jax.jit, static_argnums=0)
def _writer(job: Job, leaves: list[Array]) -> Static:
    """It is only ever traced, so that JAX keeps the result as it would keep a program."""
    compiled = _Compiled(job, leaves)
    if compiled.program.captured:  # a user's function holds a tracer
        return Static(None)
    plan, tracks = compiled.plan, compiled.tracks
    rows = tracks + -tracks % max(len(plan.devices), 1)
    blanks = {
        name: pages.allocator((rows, *x.shape), x.dtype, plan.sharding)
        for name, x in compiled.program.outputs.fields.items()
        if rows * x.size * x.dtype.itemsize >= pages.LARGE // 2
    }
    run = jax.jit(compiled.__call__, donate_argnums=1, keep_unused=True)

    def write(leaves: list[Any]) -> Outcome:
        outcome = run(leaves, {name: blank() for name, blank in blanks.items()})
        # Shards must be equal. XLA would drop the spare rows by gathering all onto every device.
        uneven = blanks and rows > tracks
        return jax.tree.map(lambda x: pages.joined(x, tracks), outcome) if uneven else outcome

    return Static(write)


def _is_anchored(leaves: list[Any]) -> bool:
    """Whether the user has put some array on a particular device."""
    return any(
        isinstance(x, jax.Array)
        and not isinstance(x, jax.core.Tracer)
        and x.committed
        and len(x.devices()) == 1
        for x in leaves
        if type(x) is not np.ndarray
    )
