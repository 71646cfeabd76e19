"""A single step as a native kernel, with as little as possible between Python and its code."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import numpy as np
from jaxtyping import Array

from kfjax._compiler.kernel import Port, Variant
from kfjax._compiler.native import Batch, Job, Kernel
from kfjax._compiler.reader import read
from kfjax._execution.tasks import compiled


class LiveKernel:
    """A function that gives one array. Its arguments are copied into arrays that stay in place."""

    def __init__(self, kernel: Kernel, inputs: Sequence[Port], count: int) -> None:
        self.kernel = kernel
        arrays = [np.zeros(port.shape, port.dtype) for port in (*inputs, *kernel.outputs)]
        self._given, self._fixed, self._result = arrays[:count], arrays[count:-1], arrays[-1]
        self._job = Job(kernel, Batch(1, 1, 1), arrays)
        self._source: Any = None  # of what is now in the fixed arrays
        self._lock = threading.Lock()

    @staticmethod
    def of(
        function: Callable[..., Array], given: Sequence[Any], fixed: Sequence[np.ndarray]
    ) -> "LiveKernel | str":
        """For arguments of these types, or else why the compiler does not take the function."""
        closed: Any = jax.make_jaxpr(function)(*given, *fixed)
        if any(isinstance(x, jax.core.Tracer) for x in closed.consts):
            return "a function of the model closes over a traced value"
        inputs = [Port(x.shape, x.dtype, False) for x in closed.in_avals]
        outputs = [Port(x.shape, x.dtype, True) for x in closed.out_avals]
        variant = Variant(ragged=False, vectorised=False, checkpoints=False)
        kernel = compiled(
            lambda graph, args, _: read(graph, closed, args), inputs, outputs, variant
        )
        return kernel if isinstance(kernel, str) else LiveKernel(kernel, inputs, len(given))

    def __call__(self, given: Sequence[Any], fixed: Sequence[np.ndarray]) -> np.ndarray:
        """`fixed` is copied only if it is not the same object as last time."""
        with self._lock:
            if fixed is not self._source:
                self._source = fixed
                for target, x in zip(self._fixed, fixed, strict=True):
                    target[...] = x
            for target, x in zip(self._given, given, strict=True):
                target[...] = x
            self._job.repeat()
            return self._result.copy()
