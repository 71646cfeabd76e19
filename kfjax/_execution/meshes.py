"""Runs on a user's mesh: inside `shard_map`, or on arrays whose types carry a sharding."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from kfjax._execution.layout import Layout, Sizes
from kfjax._execution.tasks import Task


def varying_alike(operands: Sequence[Any]) -> list[Any]:
    """Inside `shard_map`, each operand cast to vary over every axis that any of them does.

    The transpose of that cast sums the gradient of a shared value over the devices.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return list(operands)
    varying = [jax.typeof(x).manual_axis_type.varying for x in operands]
    everywhere = frozenset().union(*varying)
    return [
        x if own == everywhere else lax.pcast(x, tuple(everywhere - own), to="varying")
        for x, own in zip(operands, varying, strict=True)
    ]


def explicit_mesh(args: Sequence[Any]) -> AbstractMesh | None:
    """The mesh of the context or else of the arguments, if it has explicit axes."""
    context = jax.sharding.get_abstract_mesh()
    if not context.empty:
        return context if context.explicit_axes else None
    for x in args:
        if type(x) is not np.ndarray and (mesh := jax.typeof(x).sharding.mesh).explicit_axes:
            return mesh
    return None


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def on_each_device(
    run: Callable[[Task, Layout, list[Array]], list[Array]],
    mesh: AbstractMesh,
    task: Task,
    layout: Layout,
    args: list[Array],
) -> list[Array]:
    """Runs a task whose outputs are all for each track, on a mesh with explicit axes.

    Equally long tracks stay divided as they are given, and so do the results. Otherwise every
    device runs them all.
    """
    axes = _axes_of_tracks(task, layout, args)
    divided = PartitionSpec(axes) if axes else PartitionSpec()
    specs = [divided if port.per_track else PartitionSpec() for port in task.inputs]
    args = jax.sharding.reshard(args, [NamedSharding(mesh, spec) for spec in specs])
    if axes:
        tracks, steps, _ = layout.sizes.batch
        devices = math.prod(mesh.shape[axis] for axis in axes)
        layout = Layout(Sizes.even(tracks // devices, steps))
    return jax.shard_map(
        functools.partial(run, task),
        mesh=mesh,
        axis_names=set(mesh.explicit_axes),
        in_specs=(PartitionSpec(), specs),
        out_specs=divided,
    )(layout, args)


def _axes_of_tracks(task: Task, layout: Layout, args: Sequence[Array]) -> tuple[str, ...]:
    """The axes of the mesh over which the tracks are divided. The data is looked at first."""
    if layout.sizes.ragged:
        return ()
    for port, x in zip(reversed(task.inputs), reversed(args), strict=True):
        if port.per_track and (axes := jax.typeof(x).sharding.spec[0]):
            return axes if isinstance(axes, tuple) else (axes,)
    return ()
