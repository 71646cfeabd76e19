"""JAX's global configuration, which only `setup` touches, and kfjax's own tuning."""

import contextlib
import contextvars
import dataclasses
import os
import warnings
from collections.abc import Iterator

import jax
import jax.core
from jax.extend.core import get_opaque_trace_state

# Earlier versions drop barriers before they fuse, and do not vectorise a variadic reduction.
MODERN_XLA = jax.__version_info__ >= (0, 12)
# With this, XLA compiles a whole loop into one kernel. It is the default from JAX 0.12 on.
_WHOLE_LOOPS = "xla_cpu_small_while_loop_byte_threshold=1000000000"
_EXTRA_OPTIONS = "--xla_backend_extra_options="

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def setup(x64: bool = True, cores: int | None = None) -> None:
    """Switch JAX to float64, and let batches of tracks use every CPU core.

    On a CPU, it also has work for a single device run in the calling thread.

    It is optional: results are right without it. Call it before any other use of JAX, because the
    number of CPU devices is fixed when JAX starts.

    Args:
        x64: Whether to compute in float64.
        cores: How many cores to use. The default is all that this process may run on.
    """
    if cores is not None and (not isinstance(cores, int) or cores < 1):
        raise ValueError(f"cores must be a whole number of at least 1, but is {cores!r}.")
    jax.config.update("jax_enable_x64", bool(x64))
    # Handing a small computation to another thread takes ten times as long as a live step.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    wanted = cores or usable or 1
    if not _has_started():  # XLA would not read a later flag, yet plans would count on it
        _compile_whole_loops()
        jax.config.update("jax_num_cpu_devices", wanted)
    elif jax.default_backend() == "cpu" and (running := jax.local_device_count()) != wanted:
        warnings.warn(
            f"JAX has already started with {running} CPU device(s), so kfjax cannot use "
            f"{wanted}. Call kfjax.setup() first, before any array is made.",
            RuntimeWarning,
            stacklevel=2,
        )


def _has_started() -> bool:
    """JAX's only public sign of it is to refuse another number of devices."""
    before = jax.config.values["jax_num_cpu_devices"]
    try:
        jax.config.update("jax_num_cpu_devices", abs(before) + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", before)
    return False


def is_eager() -> bool:
    """Whether nothing is being traced, as by `jit` or `grad`. Concrete arrays do not show that."""
    return get_opaque_trace_state() == _UNTRANSFORMED


def compiles_whole_loops() -> bool:
    return MODERN_XLA or _WHOLE_LOOPS.split("=")[0] in os.environ.get("XLA_FLAGS", "")


def _compile_whole_loops() -> None:
    flags = os.environ.get("XLA_FLAGS", "")
    if _WHOLE_LOOPS.split("=")[0] in flags:
        return
    if _EXTRA_OPTIONS in flags:
        flags = flags.replace(_EXTRA_OPTIONS, f"{_EXTRA_OPTIONS}{_WHOLE_LOOPS},")
    else:
        flags = f"{flags} {_EXTRA_OPTIONS}{_WHOLE_LOOPS}".strip()
    os.environ["XLA_FLAGS"] = flags


@dataclasses.dataclass(frozen=True)
class Tuning:
    """How to run a batch. None leaves the choice to kfjax."""

    unroll: bool | None = None
    block: int | None = None
    devices: tuple[object, ...] = ()


_tuning = contextvars.ContextVar("tuning", default=Tuning())  # noqa: B039


def current_tuning() -> Tuning:
    return _tuning.get()


@contextlib.contextmanager
def tuning(*, unroll: bool | None = None, block: int | None = None) -> Iterator[None]:
    """Within this context, override how kfjax runs batches. Results change only by rounding.

    Args:
        unroll: Whether to rewrite small matrices entry by entry. By default this is done on a CPU,
            as far as the amount of data repays the compilation.
        block: How many tracks run together. The default suits a CPU's cache; on an accelerator it
            is the whole batch.
    """
    if block is not None and (not isinstance(block, int) or block < 1):
        raise ValueError(f"block must be a whole number of at least 1, but is {block!r}.")
    changes = {k: v for k, v in (("unroll", unroll), ("block", block)) if v is not None}
    token = _tuning.set(dataclasses.replace(_tuning.get(), **changes))
    try:
        yield
    finally:
        _tuning.reset(token)
