"""A small program that is compiled and compared with NumPy, once in each process.

It has what could go wrong on an untried machine: wide vectors, the C library, loops, branches and
the calling conventions of XLA.
"""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.core
import numpy as np

from kfjax._compiler.arrays import STEPS, Value, array_of, row_of
from kfjax._compiler.elementary import function
from kfjax._compiler.graph import TRACKS, Graph, Unsupported
from kfjax._compiler.kernel import Port, Variant
from kfjax._compiler.native import Batch, Kernel

_SINGLE = np.dtype(np.float32)  # which JAX has whatever its settings
_BATCH = Batch(tracks=67, longest=3, rows=2**40)  # so many rows call for every thread
_READINGS = np.linspace(-2, 3.1, 67 * 3, dtype=_SINGLE).reshape(67, 3)
_RESULT = jax.ShapeDtypeStruct((67,), _SINGLE)


def _build(graph: Graph, args: list[Value], _: Mapping[int, Any]) -> list[Value]:
    with graph.loop(graph.steps) as step:
        row: Any = row_of(graph, args[0], step)
        x = row[()]
        total = graph.carry(graph.constant(1, _SINGLE), TRACKS)
        graph.assign(total, (x > 0).select(function("log", x), function("cbrt", x)) + total * x)
    return [array_of([graph.final(total)], ())]


def _expected() -> np.ndarray:
    total = np.ones(len(_READINGS))
    for x in _READINGS.T:
        total = np.where(x > 0, np.log(abs(x)), np.cbrt(x)) + total * x
    return total


def _agrees(results: list[Any]) -> bool:
    return np.allclose(results[0], _expected(), rtol=1e-4, atol=1e-4)


@functools.cache
def _kernel() -> Kernel:
    ports = [Port((STEPS,), _SINGLE, True)], [Port((), _SINGLE, True)]
    return Kernel(_build, *ports, Variant(ragged=False, vectorised=True, checkpoints=False))


@functools.cache
def _is_machine_sound() -> bool:
    return _agrees(_kernel().run(_BATCH, [_READINGS], [_RESULT]))


def check_machine() -> None:
    """Raises `Unsupported` if compiled code gives wrong numbers here."""
    if not _is_machine_sound():
        raise Unsupported("compiled code failed its check against NumPy on this machine")


@functools.cache
def check_foreign_calls() -> str | None:
    """Why XLA cannot call a kernel here, if it cannot."""
    try:
        with (
            jax.core.eval_context(),
            jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())),
        ):
            readings = jax.device_put(_READINGS, jax.local_devices(backend="cpu")[0])
            results = jax.jit(lambda y: _kernel().call(_BATCH, [y], [_RESULT]))(readings)
            return None if _agrees(results) else "a call from XLA failed its check against NumPy"
    except Exception as error:
        return f"a call from XLA failed with {error!r}"
