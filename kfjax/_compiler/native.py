"""A compiled kernel, and the two ways to call it: from XLA, and directly on NumPy arrays."""

import concurrent.futures
import contextlib
import ctypes
import functools
import gc
import math
import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from kfjax._compiler import llvm, machine, runtime, schedule
from kfjax._compiler.kernel import LAYOUT_ARRAYS, Function, Port, Variant, build
from kfjax._compiler.runtime import JobSizes
from kfjax._compiler.schedule import ALIGNMENT, Operations
from kfjax._config import allowed_cores

_MOST_CHUNKS = 64  # if each has sums of its own
_WORTH_A_THREAD = 500_000  # operations, which take about as long as waking one
_MOST_LANES = 64
# Bytes of one array for a block of tracks. A step with larger ones would leave the cache, and the
# rows of one track's matrices make better use of the lanes.
_LARGEST_IN_LANES = 1 << 16
_SMALL_STEP = 1000  # operations; the processor overlaps two such only if they are interleaved


class Batch(NamedTuple):
    """The sizes of one call."""

    tracks: int
    longest: int
    rows: int  # of all the tracks


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Nodes are made in great numbers and none dies, so searching them would be time wasted."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Kernel:
    """A function of one track, compiled to run on any number of tracks of any length.

    Raises:
        Unsupported: If the function has an operation that the compiler does not take.
    """

    @_without_garbage_collection()
    def __init__(
        self,
        function: Function,
        inputs: Sequence[Port],
        outputs: Sequence[Port],
        variant: Variant,
        target: machine.Target | None = None,
    ) -> None:
        self.target = target or machine.host()
        self.outputs = tuple(outputs)
        self._arguments = LAYOUT_ARRAYS * variant.ragged + len(inputs) + len(outputs)
        itemsize = max((x.dtype.itemsize for x in outputs if x.dtype.kind == "f"), default=8)
        register = self.target.vector_bytes // itemsize
        while True:
            graph = build(function, inputs, outputs, variant, self.target.vector_bytes)
            live = schedule.live_parts(graph)
            schedule.sink_single_uses(graph, live)
            self.operations = schedule.count_operations(graph, live)
            self.lanes = _lanes(self.operations, register) if variant.vectorised else 1
            self._scratch = schedule.plan_scratch(graph, live, self.lanes)
            if not variant.vectorised or self._scratch.largest_array <= _LARGEST_IN_LANES:
                break
            variant = variant._replace(vectorised=False)
        parts = [
            llvm.module_text(graph, live, self._scratch, self.lanes),
            runtime.worker_text(self.target.architecture, self.lanes),
            runtime.handler_text(self._arguments),
            self.target.attributes,
        ]
        self._scratch.addresses.clear()  # they would keep the graph alive
        self.text = "\n".join(parts)
        self._code: machine.Code | None = None

    def load(self) -> machine.Code:
        """The machine code, which is made when it is first needed."""
        if self._code is None:
            self._code = machine.load(self.text, self.target)
            self.text = ""
        return self._code

    def chunks(self, batch: Batch) -> int:
        """The length of the first axis of each output that is summed."""
        blocks = -(-batch.tracks // self.lanes)
        has_sums = not all(port.per_track for port in self.outputs)
        return min(blocks, _MOST_CHUNKS) if has_sums else blocks

    def threads(self, batch: Batch) -> int:
        work = sum(self.operations) * batch.rows // self.lanes
        return max(1, min(allowed_cores(), self.chunks(batch), work // _WORTH_A_THREAD))

    def sizes(self, batch: Batch) -> JobSizes:
        scratch = self._scratch.size(batch.longest)
        return JobSizes(
            batch.tracks, batch.longest, self.chunks(batch), self.threads(batch), scratch
        )

    def call(self, batch: Batch, args: Sequence[Any], results: Sequence[Any]) -> list[jax.Array]:
        """As one foreign call in a JAX program. `results` are the types of the outputs."""
        code = self.load()
        _register(code.name, code.handler)
        sizes = self.sizes(batch)
        size = runtime.job_size(self._arguments) + sizes.threads * sizes.scratch_size
        workspace = jax.ShapeDtypeStruct((size,), np.uint8)
        call = jax.ffi.ffi_call(code.name, [*results, workspace])
        return list(call(*args, sizes=np.array(sizes, np.int64)))[:-1]

    def run(
        self, batch: Batch, args: Sequence[np.ndarray], results: Sequence[Any]
    ) -> list[np.ndarray]:
        """Without XLA, which would compile a program for each shape. The arrays are contiguous."""
        outputs = [_aligned_array(x.shape, x.dtype) for x in results]
        job = Job(self, batch, [*args, *outputs])
        helpers = [_pool().submit(job.work) for _ in range(job.threads - 1)]
        job.work()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
        return outputs


class Job:
    """A call of a kernel on these arrays, which it keeps alive."""

    def __init__(self, kernel: Kernel, batch: Batch, arrays: Sequence[np.ndarray]) -> None:
        sizes = kernel.sizes(batch)
        self.threads = sizes.threads
        self._work = kernel.load().work
        self._arrays = _aligned_array((self.threads * sizes.scratch_size,), np.uint8), *arrays
        scratch, *pointers = (x.ctypes.data for x in self._arrays)
        counters = [0] * (runtime.FIELDS.index("arguments") - len(sizes) - 1)
        words = [*sizes, scratch, *counters, *pointers]
        self._words = (ctypes.c_int64 * len(words))(*words)
        self._start = runtime.FIELDS.index("next_chunk")

    def work(self) -> None:
        """One thread's share."""
        self._work(self._words)

    def repeat(self) -> None:
        """All of it again, in this thread."""
        self._words[self._start] = self._words[self._start + 1] = 0
        self._work(self._words)


def _lanes(operations: Operations, register: int) -> int:
    """How many tracks run together. More of them spread the cost of what they share."""
    shared, own = operations
    registers = 2 if shared + own < _SMALL_STEP else 1
    while registers * own < shared and 2 * registers * register <= _MOST_LANES:
        registers *= 2
    return registers * register


def _aligned_array(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """JAX takes such an array over without a copy, and NumPy puts a large one in huge pages."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % ALIGNMENT)


@functools.cache
def _register(name: str, handler: int) -> None:
    capsule = jax.ffi.pycapsule(ctypes.CFUNCTYPE(None)(handler))
    jax.ffi.register_ffi_target(name, capsule, platform="cpu")


@functools.cache
def _pool() -> concurrent.futures.ThreadPoolExecutor:
    """It starts its threads only as they are needed."""
    return concurrent.futures.ThreadPoolExecutor(os.cpu_count(), "kfjax")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
