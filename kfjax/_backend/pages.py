"""Large results in huge pages of memory, as NumPy has its large arrays.

Linux hands out fresh memory 4 kB at a time, which takes longer than filtering does, unless it is
asked for huge pages before they are touched. XLA does not ask. So a blank array is made, and given
to XLA to write over.
"""

import ctypes
import mmap
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding

try:
    from jax.experimental.buffer_callback import buffer_callback
except ImportError:  # a later JAX may move it, and results are right without it
    buffer_callback: Any = None

LARGE = 2**22  # bytes
_ALIGNMENT = 64  # of memory that JAX takes over without a copy


def available() -> bool:
    """Whether blank arrays can be made here. JAX's checks for NaN would read them."""
    checks = jax.config.jax_debug_nans or jax.config.jax_debug_infs  # pyright: ignore[reportAttributeAccessIssue]
    possible = buffer_callback is not None and hasattr(mmap, "MADV_HUGEPAGE")
    return possible and not checks and jax.default_backend() == "cpu"


def allocator(shape: tuple[int, ...], dtype: Any, sharding: NamedSharding | None) -> Any:
    """A function that makes such an array without writing to it. It is only to be donated.

    It holds a callback, so it must not be called inside a user's `jit`.
    """
    own = shape if sharding is None else sharding.shard_shape(shape)
    allocate = buffer_callback(_advise, jax.ShapeDtypeStruct(own, dtype))
    if sharding is not None:
        mesh, split = sharding.mesh, sharding.spec
        allocate = jax.shard_map(allocate, mesh=mesh, in_specs=(), out_specs=split, check_vma=False)
    return jax.jit(allocate)


def joined(array: jax.Array, rows: int) -> jax.Array:
    """The first rows of an array that is sharded by rows, on a single device."""
    memory = np.empty(array.nbytes + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    whole = memory[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    for shard in array.addressable_shards:
        whole[shard.index] = shard.data
    return jax.device_put(whole[:rows])


def _advise(_: Any, buffer: Any) -> None:
    """It is only a hint, so a refusal does no harm."""
    array = np.asarray(buffer)
    skipped = -array.ctypes.data % mmap.PAGESIZE
    start, length = array.ctypes.data + skipped, max(array.nbytes - skipped, 0)
    ctypes.CDLL(None).madvise(ctypes.c_void_p(start), ctypes.c_size_t(length), mmap.MADV_HUGEPAGE)
