"""Choosing between a native kernel and the reference, and calling either on concrete arrays."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from kfjax._compiler.control import SEGMENT
from kfjax._compiler.kernel import Variant
from kfjax._compiler.native import Kernel
from kfjax._config import Tuning
from kfjax._execution.layout import Layout, Sizes
from kfjax._execution.reference import run_reference
from kfjax._execution.tasks import Task, Values
from kfjax._model.arrays import AnyArray

REFERENCE_CHOSEN = "tuning(unroll=False) asks for it"

_FEWEST_IN_LANES = 3  # tracks; fewer run one at a time
_LONG = 4 * SEGMENT  # steps, beyond which reverse mode keeps only checkpoints
# Compiling a transfer of results to JAX costs as much as it saves in this many calls.
_WORTH_COMPILING = 64
_SMALL = 2**16  # bytes of results, beyond which their transfer is a small part of a run


class ResultType(NamedTuple):
    """Much quicker to make than a `jax.ShapeDtypeStruct`."""

    shape: tuple[int, ...]
    dtype: np.dtype


def kernel_for(task: Task, sizes: Sizes, tuning: Tuning, platform: str) -> Kernel | str:
    """The kernel that runs this task, or else why the reference does."""
    if tuning.unroll is False:
        return REFERENCE_CHOSEN
    if platform != "cpu":
        return f"native kernels are for a CPU, and this run is on a {platform.upper()}"
    tracks, longest, _ = sizes.batch
    checkpoints = longest > _LONG and not isinstance(task, Values)
    vectorised = min(tracks, tuning.block or tracks) >= _FEWEST_IN_LANES
    return task.kernel(Variant(sizes.ragged, vectorised, checkpoints))


def result_types(task: Task, sizes: Sizes, kernel: Kernel) -> list[ResultType]:
    """Of a kernel's outputs. One that is summed over tracks has a term for each chunk of them."""
    types = []
    for port in task.outputs:
        chunks = () if port.per_track else (kernel.chunks(sizes.batch),)
        types.append(ResultType(chunks + sizes.shape_of(port), port.dtype))
    return types


def summed(task: Task, results: Sequence[Any]) -> list[Any]:
    return [
        x if port.per_track else x.sum(0) for x, port in zip(results, task.outputs, strict=True)
    ]


def run_now(task: Task, layout: Layout, args: Sequence[AnyArray], tuning: Tuning) -> list[AnyArray]:
    """The outputs for concrete arrays. They may be NumPy's: see `to_jax`."""
    platform = platform_of(args, tuning)
    kernel = kernel_for(task, layout.sizes, tuning, platform)
    if isinstance(kernel, str):
        # JAX 0.10 remembers an array's precision by its identity, even if x64 has changed.
        args = [x.view() if type(x) is np.ndarray else x for x in args]
        return run_reference(task, layout, args, tuning, platform)
    given = [np.asarray(x) for x in layout.arrays]
    with np.errstate(over="ignore"):
        for x, port in zip(args, task.inputs, strict=True):
            array = np.asarray(x, port.dtype, order="C")
            given.append(array if array.flags.aligned else array.copy())
    types = result_types(task, layout.sizes, kernel)
    return summed(task, kernel.run(layout.sizes.batch, given, types))


def _committed_devices(args: Sequence[Any]) -> tuple[Any, ...]:
    for x in args:
        if type(x) is np.ndarray or isinstance(x, jax.core.Tracer):
            continue
        if getattr(x, "committed", False):
            return tuple(sorted(x.devices(), key=lambda device: device.id))
    return ()


def platform_of(args: Sequence[Any], tuning: Tuning) -> str:
    """Where JAX would compute with these arrays."""
    devices = tuning.devices or _committed_devices(args)
    default: Any = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    if devices or default is not None:
        chosen: Any = devices[0] if devices else default
        return chosen if isinstance(chosen, str) else chosen.platform
    return jax.default_backend()


def to_jax(results: Sequence[AnyArray], args: Sequence[Any], tuning: Tuning) -> list[jax.Array]:
    """On the devices of the arguments, if they were put on any, and divided evenly if possible."""
    devices = tuning.devices or _committed_devices(args)
    if not devices:
        return _on_default_device(list(results))
    if len(devices) == 1:
        return jax.device_put(list(results), devices[0])
    mesh = Mesh(np.array(devices), ("tracks",))

    def placed(x: AnyArray) -> jax.Array:
        if isinstance(x, jax.Array) and len(x.devices()) == len(devices):
            return x
        divides = x.ndim > 0 and len(x) % len(devices) == 0
        split = PartitionSpec("tracks") if divides else PartitionSpec()
        return jax.device_put(x, NamedSharding(mesh, split))

    return list(map(placed, results))


def _on_default_device(results: list[AnyArray]) -> list[jax.Array]:
    """`device_put` takes longer than a short track does, so sizes that recur go through `jit`."""
    if sum(x.nbytes for x in results) <= _SMALL:
        calls = _counter(*((x.shape, x.dtype) for x in results))
        if next(calls) >= _WORTH_COMPILING:
            return _identity(results)
    return jax.device_put(results)


@functools.lru_cache(maxsize=256)
def _counter(*_: Any) -> Iterator[int]:
    return itertools.count()


@jax.jit
def _identity(arrays: list[AnyArray]) -> list[AnyArray]:
    return arrays
