"""A run as one JAX primitive, so that transformations never look inside it.

Its derivatives and its batches are runs of other tasks. Whether it becomes a call of a native
kernel or plain JAX is decided only when it is lowered, for the platform that it is lowered for.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array

from kfjax._compiler.arrays import size_of
from kfjax._compiler.kernel import LAYOUT_ARRAYS
from kfjax._compiler.self_check import check_foreign_calls
from kfjax._config import Tuning
from kfjax._execution.dispatch import kernel_for, result_types, run_now, summed, to_jax
from kfjax._execution.layout import Layout, Sizes
from kfjax._execution.meshes import varying_alike
from kfjax._execution.reference import run_reference
from kfjax._execution.tasks import (
    Gradient,
    Positions,
    Pullback,
    Pushforward,
    Task,
    Values,
    without_mesh,
)

# Up to this many numbers, each track keeps its own gradient in the values that tracks share.
_FEW_PARAMETERS = 256

run_p = Primitive("kfjax_run")
run_p.multiple_results = True


def run_task(task: Task, layout: Layout, args: Sequence[Any], tuning: Tuning) -> list[Array]:
    """The outputs of a task for all the tracks, under any transformation."""
    operands = varying_alike([*layout.arrays, *args])
    return run_p.bind(*operands, task=task, sizes=layout.sizes, tuning=tuning)


def _split(operands: Sequence[Any], sizes: Sizes) -> tuple[Layout, list[Any]]:
    count = LAYOUT_ARRAYS * sizes.ragged
    return Layout(sizes, *operands[:count]), list(operands[count:])


def keeps_own_gradients(task: Task, moved: Positions) -> bool:
    """Whether the derivative is that of the likelihood alone, and small enough for each track."""
    ports = [task.inputs[i] for i in moved]
    shared = sum(size_of(port.shape) for port in ports if not port.per_track)
    is_likelihood = isinstance(task, Values) and len(task.real_outputs) == 1
    return is_likelihood and shared <= _FEW_PARAMETERS and not any(x.per_step for x in ports)


@run_p.def_impl
def _evaluate(*operands: Any, task: Task, sizes: Sizes, tuning: Tuning) -> list[Array]:
    layout, args = _split(operands, sizes)
    with jax.core.eval_context():
        return to_jax(run_now(task, layout, args, tuning), args, tuning)


@run_p.def_effectful_abstract_eval
def _types(*operands: Any, task: Task, sizes: Sizes, tuning: Tuning) -> tuple[list[Any], Any]:
    """Inside `shard_map`, the results vary over the same axes as the operands."""
    types = [jax.core.ShapedArray(sizes.shape_of(port), port.dtype) for port in task.outputs]
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        return types, task.effects
    sharding = NamedSharding(mesh, PartitionSpec())
    varying = operands[0].manual_axis_type
    return [x.update(sharding=sharding, manual_axis_type=varying) for x in types], task.effects


def _lower(platform: str, context: Any, *operands: Any, **params: Any) -> Any:
    task, sizes, tuning = params["task"], params["sizes"], params["tuning"]
    # An exported program must run in a process that has never seen this kernel.
    is_exported = context.module_context.lowering_parameters.for_export
    kernel = "exported" if is_exported else kernel_for(task, sizes, tuning, platform)

    def run(*operands: Array) -> list[Any]:
        if isinstance(kernel, str) or check_foreign_calls() is not None:
            return run_reference(task, *_split(operands, sizes), tuning, platform)
        return summed(task, kernel.call(sizes.batch, operands, result_types(task, sizes, kernel)))

    def unsharded(types: Sequence[Any]) -> list[Any]:
        return [jax.core.ShapedArray(x.shape, x.dtype) for x in types]

    # Inside `shard_map`, a run is one device's own work, and the mesh is nothing to it.
    local = context.replace(
        avals_in=unsharded(context.avals_in), avals_out=unsharded(context.avals_out)
    )
    with jax.enable_x64(task.x64), without_mesh():
        results = mlir.lower_fun(run, multiple_results=True)(local, *operands)
    if local.tokens_out is not None:
        context.set_tokens_out(local.tokens_out)
    return results


def _jvp(
    primals: Sequence[Any], tangents: Sequence[Any], *, task: Task, sizes: Sizes, tuning: Tuning
) -> tuple[list[Array], list[Any]]:
    layout, args = _split(primals, sizes)
    changes = dict(enumerate(_split(tangents, sizes)[1]))
    moved = tuple(
        i
        for i, x in changes.items()
        if not isinstance(x, ad.Zero) and x.dtype != jax.dtypes.float0 and x.size
    )
    if moved and keeps_own_gradients(task, moved):
        results = run_task(task.derived(Gradient, moved), layout, args, tuning)
        outputs, gradients = results[: len(task.outputs)], results[len(task.outputs) :]
        own = tuple(task.inputs[i].per_track for i in moved)
        slopes = _directional_derivatives(own, gradients, [changes[i] for i in moved])
        found = [slopes.astype(outputs[0].dtype)]
    else:
        outputs, found = run_task(task, layout, args, tuning), []
        if moved:
            given = [*args, *(changes[i] for i in moved)]
            found = run_task(task.derived(Pushforward, moved), layout, given, tuning)
    of_outputs = dict(zip(task.real_outputs, found, strict=False))
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in outputs]
    return outputs, [of_outputs.get(i, zero) for i, zero in enumerate(zeros)]


@functools.partial(jax.jit, static_argnums=0)
def _directional_derivatives(
    own: tuple[bool, ...], gradients: list[Array], changes: list[Array]
) -> Array:
    """Of each track's log-likelihood, along changes that are its `own` or are shared."""
    terms = []
    for is_own, gradient, change in zip(own, gradients, changes, strict=True):
        product = gradient * (change if is_own else change[None])
        terms.append(product.reshape(len(product), math.prod(product.shape[1:])).sum(1))
    return functools.reduce(jnp.add, terms)


def _transpose(
    cotangents: Sequence[Any], *operands: Any, task: Task, sizes: Sizes, tuning: Tuning
) -> list[Any]:
    layout, args = _split(operands, sizes)
    linear = tuple(i for i, x in enumerate(args) if ad.is_undefined_primal(x))
    given = tuple(i for i in task.real_outputs if not isinstance(cotangents[i], ad.Zero))
    if not given:
        return [None] * len(operands)
    if isinstance(task, Pushforward) and linear == tuple(range(len(task.task.inputs), len(args))):
        of_primals = tuple(task.task.real_outputs[i] for i in given)
        pullback, args = task.task.derived(Pullback, task.moved, of_primals), args[: linear[0]]
    else:
        pullback = task.derived(Pullback, linear, given)
        args = [
            jnp.zeros(x.aval.shape, x.aval.dtype) if i in linear else x for i, x in enumerate(args)
        ]
    found = run_task(pullback, layout, [*args, *(cotangents[i] for i in given)], tuning)
    results = dict(zip(linear, found, strict=True))
    return [None] * len(layout.arrays) + [results.get(i) for i in range(len(task.inputs))]


def _batch(
    operands: Sequence[Any], axes: Sequence[Any], *, task: Task, sizes: Sizes, tuning: Tuning
) -> tuple[list[Array], list[int]]:
    """The members of a `vmap` become more tracks. If those are ragged, they run in turn."""
    mapped = {i: jnp.moveaxis(operands[i], k, 0) for i, k in enumerate(axes) if k is not None}
    count = len(next(iter(mapped.values())))
    if sizes.ragged or count == 0:

        def one_member(own: dict[int, Array]) -> list[Array]:
            given = [own.get(i, x) for i, x in enumerate(operands)]
            return run_task(task, *_split(given, sizes), tuning)

        return lax.map(one_member, mapped), [0] * len(task.outputs)

    (tracks, steps, _), args = sizes.batch, list(operands)
    for i, port in enumerate(task.inputs):
        if i in mapped or port.per_track:
            x = mapped[i] if i in mapped else jnp.asarray(operands[i])[None]
            x = x if port.per_track else x[:, None]
            shape = x.shape[2:]
            args[i] = jnp.broadcast_to(x, (count, tracks, *shape)).reshape(count * tracks, *shape)
    wider = task.derived(type(task).per_track, tuple(mapped))
    results = run_task(wider, Layout(Sizes.even(count * tracks, steps)), args, tuning)
    results = [x.reshape(count, tracks, *x.shape[1:]) for x in results]
    pairs = zip(results, task.outputs, strict=True)
    return [x if port.per_track else x.sum(1) for x, port in pairs], [0] * len(results)


mlir.register_lowering(run_p, functools.partial(_lower, "accelerator"))
mlir.register_lowering(run_p, functools.partial(_lower, "cpu"), platform="cpu")
ad.primitive_jvps[run_p] = _jvp
ad.primitive_transposes[run_p] = _transpose
batching.primitive_batchers[run_p] = _batch
