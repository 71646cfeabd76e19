"""Running a task in plain JAX: `vmap` over blocks of tracks, and `lax.scan` over their steps.

This is the reference for the native kernels, and what runs wherever they do not.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool

from kfjax._compiler.kernel import Port
from kfjax._config import Tuning
from kfjax._execution.layout import Layout, rounded_up
from kfjax._execution.tasks import Task
from kfjax._model.arrays import AnyArray, is_traced

_BLOCK_ON_CPU = 64  # tracks; a gradient keeps every step of a block


def run_reference(
    task: Task, layout: Layout, args: Sequence[AnyArray], tuning: Tuning, platform: str
) -> list[AnyArray]:
    tracks, longest, _ = layout.sizes.batch
    block = tuning.block or (_BLOCK_ON_CPU if platform == "cpu" else None)
    if task.effects:  # under `vmap`, those of a branch that is not taken would happen too
        block = 1
    run = functools.partial(_over_tracks, task, block=block, devices=tuning.devices)
    if layout.sizes.buckets is None:
        return run(np.ones(tracks, bool), list(args), steps=longest)
    # Through NumPy if possible, because JAX would compile each gather for each shape.
    xp: Any = np if platform == "cpu" and not is_traced((args, layout)) else jnp
    order, starts, lengths = map(xp.asarray, layout.arrays)
    results, first = [], 0
    for count, steps in layout.sizes.buckets:
        places = np.arange(rounded_up(count))
        members = order[first + np.minimum(places, count - 1)]
        rows = _Rows(xp, members, starts[members], lengths[members], steps)
        padded = [rows.of(port, xp.asarray(x)) for port, x in zip(task.inputs, args, strict=True)]
        results.append(list(map(xp.asarray, run(places < count, padded, steps=steps))))
        first += count
    parts = zip(task.outputs, zip(*results, strict=True), strict=True)
    return [_joined(xp, layout, port, pieces) for port, pieces in parts]


class _Rows:
    """Pads the tracks of one bucket, with each one's last row or with zeros."""

    def __init__(self, xp: Any, members: Any, starts: Any, lengths: Any, steps: int) -> None:
        self._xp, self._members, self._starts, self._lengths = xp, members, starts, lengths
        self._steps = np.arange(steps)

    def of(self, port: Port, x: Any) -> Any:
        xp = self._xp
        if not port.per_step:
            return x[self._members] if port.per_track else x
        if port.per_track:
            steps, last = self._steps[None, :], self._lengths[:, None] - 1
            padded = x[self._starts[:, None] + xp.minimum(steps, last)]
        else:
            steps, last = self._steps, len(x) - 1
            padded = x[np.minimum(steps, last)]
        if not port.pads_with_zeros:
            return padded
        is_real = steps <= last
        return xp.where(is_real.reshape(is_real.shape + (1,) * (x.ndim - 1)), padded, 0)


def _joined(xp: Any, layout: Layout, port: Port, pieces: Sequence[Any]) -> Any:
    """One output for the whole batch, from that of each bucket."""
    longest, buckets = layout.sizes.batch.longest, layout.sizes.buckets or ()
    if not port.per_track:
        if port.per_step:
            widths = [[(0, longest)] + [(0, 0)] * (x.ndim - 1) for x in pieces]
            pieces = [xp.pad(x, width)[:longest] for x, width in zip(pieces, widths, strict=True)]
        return sum(pieces[1:], pieces[0])
    real = [x[: bucket.tracks] for x, bucket in zip(pieces, buckets, strict=True)]
    position = xp.argsort(xp.asarray(layout.order))
    if not port.per_step:
        return xp.concatenate(real)[position]
    padded_lengths = np.concatenate([np.full(tracks, steps) for tracks, steps in buckets])
    starts = xp.asarray(np.cumsum(padded_lengths) - padded_lengths)[position]
    track, step = layout.rows()
    rows = [x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]) for x in real]
    return xp.concatenate(rows)[starts[track] + step]


@functools.partial(jax.jit, static_argnums=0, static_argnames=("steps", "block", "devices"))
def _over_tracks(
    task: Task,
    real: Bool[Array, " tracks"],
    args: list[Array],
    *,
    steps: int,
    block: int | None,
    devices: tuple[Any, ...],
) -> list[Array]:
    """The outputs for equally long tracks. Those that are not `real` are left out of any sums."""
    tracks, own = len(real), [port.per_track for port in task.inputs]
    devices = devices[:tracks]
    share = -(-tracks // max(len(devices), 1))
    blocks = -(-share // (block or share))
    size = -(-share // blocks)
    spare = max(len(devices), 1) * blocks * size - tracks
    if spare:
        real = jnp.pad(real, (0, spare))
        args = [_repeating_last(x, spare) if o else x for x, o in zip(args, own, strict=True)]
    run = functools.partial(_in_blocks, task, steps, size)
    if len(devices) > 1:
        run = _sharded(run, task, devices)
    pairs = zip(run(real, args), task.outputs, strict=True)
    return [x[:tracks] if port.per_track else x for x, port in pairs]


def _repeating_last(x: Array, count: int) -> Array:
    return jnp.concatenate([x, lax.broadcast(x[-1], (count,))])


def _in_blocks(task: Task, steps: int, size: int, real: Array, args: list[Array]) -> list[Array]:
    """One block of this many tracks after another."""
    own = [port.per_track for port in task.inputs]
    summed = [not port.per_track for port in task.outputs]

    def one_track(*args: Array) -> list[Array]:
        return task.for_one_track(steps, *args)[0]

    def one_block(real: Array, args: list[Array]) -> list[Array]:
        if size == 1:  # without vmap, a branch that is not taken does not run
            alone = one_track(*(x[0] if o else x for x, o in zip(args, own, strict=True)))
            outputs = [jnp.asarray(x)[None] for x in alone]
        else:
            outputs = jax.vmap(one_track, [0 if o else None for o in own])(*args)
        return [
            jnp.where(lax.expand_dims(real, range(1, x.ndim)), x, 0).sum(0) if is_sum else x
            for x, is_sum in zip(outputs, summed, strict=True)
        ]

    if len(real) == size:
        return one_block(real, args)

    def next_block(sums: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
        rest = iter(rows[1:])
        outputs = one_block(
            rows[0], [next(rest) if o else x for x, o in zip(args, own, strict=True)]
        )
        terms = itertools.compress(outputs, summed)
        kept = [x for x, is_sum in zip(outputs, summed, strict=True) if not is_sum]
        return [a + b for a, b in zip(sums, terms, strict=True)], kept

    blocks = len(real) // size
    rows = [x.reshape(blocks, size, *x.shape[1:]) for x in (real, *itertools.compress(args, own))]
    types = [port.type_for(steps) for port in itertools.compress(task.outputs, summed)]
    sums, kept = map(iter, lax.scan(next_block, [jnp.zeros(x.shape, x.dtype) for x in types], rows))
    joined = (x.reshape(len(real), *x.shape[2:]) for x in kept)
    return [next(sums) if is_sum else next(joined) for is_sum in summed]


def _sharded(run: Any, task: Task, devices: tuple[Any, ...]) -> Any:
    """The same with the tracks divided among the devices."""

    def spec(port: Port) -> PartitionSpec:
        return PartitionSpec("tracks") if port.per_track else PartitionSpec()

    def on_one_device(real: Array, args: list[Array]) -> list[Array]:
        pairs = zip(run(real, args), task.outputs, strict=True)
        return [x if port.per_track else lax.psum(x, "tracks") for x, port in pairs]

    return jax.shard_map(
        on_one_device,
        mesh=Mesh(np.array(devices), ("tracks",)),
        in_specs=(PartitionSpec("tracks"), list(map(spec, task.inputs))),
        out_specs=list(map(spec, task.outputs)),
        check_vma=False,
    )
