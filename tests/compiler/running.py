"""Running kernels with guard bytes around every array that they are given."""

import math
from unittest import mock

import jax
import numpy as np

from kfjax._compiler import native
from kfjax._compiler.kernel import Port, Variant
from kfjax._compiler.native import Batch, Kernel
from kfjax._compiler.reader import read

# As a number of any type it is huge, so reading a guard or unwritten memory spoils a result.
GUARD_BYTE, GUARD_SIZE = 0x7B, 4096
IN_LANES = Variant(ragged=False, vectorised=True, checkpoints=False)
ONE_AT_A_TIME = IN_LANES._replace(vectorised=False)


def run_guarded(kernel, batch, args, types):
    """The outputs. It fails on a write to an input, or beside an output or the scratch."""
    assert isinstance(kernel, Kernel), kernel
    guards = []

    def guarded(shape, dtype):
        size = math.prod(shape) * np.dtype(dtype).itemsize
        memory = np.full(size + 2 * GUARD_SIZE, GUARD_BYTE, np.uint8)
        start = GUARD_SIZE - memory.ctypes.data % 64
        guards.extend([memory[:start], memory[start + size :]])
        return np.ndarray(shape, dtype, memory, start)

    copies = [guarded(x.shape, x.dtype) for x in args]
    for copy, x in zip(copies, args, strict=True):
        copy[...] = x
    with mock.patch.object(native, "_aligned_array", guarded):
        outputs = kernel.run(batch, copies, types)
    assert len(guards) > 2 * (len(args) + len(types)), "the scratch memory had no guards"
    assert all((guard == GUARD_BYTE).all() for guard in guards), "a write was out of bounds"
    assert all(a.tobytes() == b.tobytes() for a, b in zip(copies, args, strict=True))
    return outputs


def kernel_of(function, *args, variant=IN_LANES, target=None):
    """A kernel for a function of a row of each argument, and the structure of its results."""
    rows = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in args]
    jaxpr, results = jax.make_jaxpr(function, return_shape=True)(*rows)
    results, structure = jax.tree.flatten(results)
    inputs = [Port(x.shape, x.dtype, True) for x in rows]
    outputs = [Port(x.shape, x.dtype, True) for x in results]
    kernel = Kernel(lambda graph, xs, _: read(graph, jaxpr, xs), inputs, outputs, variant, target)
    return kernel, structure


def natively(function, *args, variant=IN_LANES):
    """`jax.vmap(function)(*args)` by a kernel, with a track for each row."""
    kernel, structure = kernel_of(function, *args, variant=variant)
    tracks = len(args[0])
    types = [jax.ShapeDtypeStruct((tracks, *x.shape), x.dtype) for x in kernel.outputs]
    return structure.unflatten(run_guarded(kernel, Batch(tracks, 1, tracks), args, types))


def plainly(function):
    """`jax.jit`, without the optimisation that is most of its cost."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})
