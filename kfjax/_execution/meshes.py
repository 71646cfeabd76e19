"""Runs on a user's mesh: inside `shard_map`, or on arrays whose types carry a sharding."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import numpy as np
from jax import lax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from kfjax._execution.layout import Layout, Sizes
from kfjax._execution.tasks import Task


def varying_axes(x: Any) -> frozenset[Any]:
    """The axes of an enclosing `shard_map` along which JAX knows that a value may differ."""
    return jax.typeof(x).manual_axis_type.varying


def varying_alike(operands: Sequence[Any]) -> list[Any]:
    """Inside `shard_map`, each operand cast to vary over every axis that any of them does.

    The transpose of that cast sums the gradient of a shared value over the devices.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return list(operands)
    varying = list(map(varying_axes, operands))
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


def replicated(x: Any) -> Any:
    """A traced array on explicit axes, gathered on each device so that it can be indexed."""
    if (
        not isinstance(x, jax.core.Tracer)
        or not (mesh := jax.typeof(x).sharding.mesh).explicit_axes
    ):
        return x
    return jax.sharding.reshard(x, NamedSharding(mesh, PartitionSpec()))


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
    if not axes:
        whole = NamedSharding(mesh, PartitionSpec())
        in_auto_mode: Any = jax.sharding.auto_axes(
            functools.partial(run, task), axes=mesh.explicit_axes, out_sharding=whole
        )
        return in_auto_mode(layout, args)
    divided = PartitionSpec(axes)
    specs = [divided if port.per_track else PartitionSpec() for port in task.inputs]
    args = jax.sharding.reshard(args, [NamedSharding(mesh, spec) for spec in specs])
    tracks, steps, _ = layout.sizes.batch
    devices = math.prod(mesh.shape[axis] for axis in axes)
    share = Layout(Sizes.even(tracks // devices, steps))
    # The default is every axis, but for any that an enclosing `vmap` has taken.
    manual = frozenset() if mesh.are_all_axes_explicit else frozenset(mesh.explicit_axes)
    return jax.shard_map(
        functools.partial(run, task, share),
        mesh=mesh,
        axis_names=manual,
        in_specs=(specs,),
        out_specs=divided,
    )(args)


def _axes_of_tracks(task: Task, layout: Layout, args: Sequence[Array]) -> tuple[str, ...]:
    """The axes of the mesh over which the tracks are divided. The data is looked at first."""
    if layout.sizes.ragged:
        return ()
    for port, x in zip(reversed(task.inputs), reversed(args), strict=True):
        if port.per_track and (axes := jax.typeof(x).sharding.spec[0]):
            return axes if isinstance(axes, tuple) else (axes,)
    return ()
