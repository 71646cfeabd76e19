"""JAX's global configuration, which only `setup` touches, and kfjax's own tuning."""

import contextlib
import dataclasses
import functools
import math
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.core
from jax.extend.core import get_opaque_trace_state

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()

_requested_cores: int | None = None
_cache_folder: Path | None = None


def setup(
    x64: bool = True, cores: int | None = None, cache: bool | str | os.PathLike[str] | None = None
) -> None:
    """Switch JAX to float64, and let batches of tracks use every CPU core.

    On a CPU, it also has work for a single device run in the calling thread.

    It is optional: results are right without it. Call it before any other use of JAX, because the
    number of CPU devices is fixed when JAX starts.

    Args:
        x64: Whether to compute in float64.
        cores: How many cores to use. The default is all that this process's affinity mask and
            CPU quota allow. JAX gets a CPU device for each. Without `cores`, a number of devices
            that was set by `JAX_NUM_CPU_DEVICES`, `jax_num_cpu_devices` or
            `--xla_force_host_platform_device_count` is kept.
        cache: Whether to keep compiled kernels on disk, so that a later process need not compile
            them again. It is off until it is asked for, and None leaves it as it is. Give a
            folder, or True for `kfjax` in `$XDG_CACHE_HOME` or else in `~/.cache` (Linux),
            `~/Library/Caches` (macOS) or `%LOCALAPPDATA%` (Windows). The folder is created
            private, and holds at most 256 MiB. It is not used if it is a symbolic link, or, except
            on Windows, if it is another user's or others may write to it.

    Raises:
        ValueError: If `cores` is not a whole number of at least 1, or `cache` is neither a
            boolean nor a path.
    """
    global _requested_cores, _cache_folder
    if cores is not None and (not isinstance(cores, int) or cores < 1):
        raise ValueError(f"cores must be a whole number of at least 1, but is {cores!r}.")
    if cache is not None:
        _cache_folder = _folder_for(cache)
    jax.config.update("jax_enable_x64", bool(x64))
    # Handing a small computation to another thread takes ten times as long as a live step.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    if cores is not None:
        _requested_cores = cores
    _available_cores.cache_clear()
    if cores is None and _device_count_is_set():
        return
    wanted = allowed_cores()
    if not _has_started():
        jax.config.update("jax_num_cpu_devices", wanted)
    elif jax.default_backend() == "cpu" and (running := jax.local_device_count()) != wanted:
        warnings.warn(
            f"JAX has already started with {running} CPU device(s), so kfjax cannot use "
            f"{wanted}. Call kfjax.setup() first, before any array is made.",
            RuntimeWarning,
            stacklevel=2,
        )


def cache_folder() -> Path | None:
    """Where compiled kernels are kept, if anywhere."""
    return _cache_folder


def _folder_for(cache: bool | str | os.PathLike[str]) -> Path | None:
    if isinstance(cache, bool):
        return _user_cache_folder() if cache else None
    if not isinstance(cache, str | os.PathLike) or not os.fspath(cache):
        raise ValueError(f"cache must be True, False or the path of a folder, but is {cache!r}.")
    return Path(os.path.expanduser(cache)).absolute()


def _user_cache_folder() -> Path | None:
    """By the XDG Base Directory Specification, or the system's custom. None if there is no home."""
    customs = {
        "darwin": ["~/Library/Caches"],
        "win32": [os.environ.get("LOCALAPPDATA", ""), "~/AppData/Local"],
    }
    for base in [os.environ.get("XDG_CACHE_HOME", ""), *customs.get(sys.platform, ["~/.cache"])]:
        folder = Path(os.path.expanduser(base), "kfjax")
        if folder.is_absolute():
            return folder
    return None


def allowed_cores() -> int:
    """The `cores` given to `setup`, or else as many as this process may use."""
    return _requested_cores or _available_cores()


@functools.cache
def _available_cores() -> int:
    cores = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    return math.ceil(min(cores, _cpu_quota(Path("/proc/self"))))


def _cpu_quota(process: Path) -> float:
    """The tightest quota, in cores, on a process's cgroups and their ancestors. Infinite if none.

    Args:
        process: The process's folder in procfs.
    """
    try:
        return min(map(_cgroup_quota, _cpu_cgroups(process)), default=math.inf)
    except (OSError, ValueError):  # not Linux, or a sandbox with a procfs of its own
        return math.inf


def _cpu_cgroups(process: Path) -> Iterator[Path]:
    """The folders of the cgroups that may limit a process's CPU time. See cgroups(7)."""
    paths: dict[str, Path] = {}  # by the type of file system
    for line in (process / "cgroup").read_text(errors="replace").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers:
            paths["cgroup2"] = Path(path)
        elif "cpu" in controllers.split(","):
            paths["cgroup"] = Path(path)
    for line in (process / "mountinfo").read_text(errors="replace").splitlines():
        mount, _, source = line.partition(" - ")
        file_system = source.partition(" ")[0]
        if file_system not in paths:
            continue
        root, mount_point = mount.split()[3:5]
        relative = Path()
        if paths[file_system].is_relative_to(root):
            relative = paths[file_system].relative_to(root)
        for cgroup in (relative, *relative.parents):
            yield mount_point / cgroup


def _cgroup_quota(folder: Path) -> float:
    """One cgroup's quota in cores, under version 2 or version 1. Infinite if it has none."""
    if (folder / "cpu.max").exists():
        quota, period = (folder / "cpu.max").read_text().split()
    elif (folder / "cpu.cfs_quota_us").exists():
        quota = (folder / "cpu.cfs_quota_us").read_text()
        period = (folder / "cpu.cfs_period_us").read_text()
    else:
        return math.inf
    if quota == "max" or int(quota) <= 0:
        return math.inf
    return int(quota) / int(period)


def _device_count_is_set() -> bool:
    """Whether JAX's configuration or XLA's flags give a number of CPU devices."""
    if jax.config.values["jax_num_cpu_devices"] >= 0:
        return True
    flags = os.environ.get("XLA_FLAGS", "")
    if os.path.isfile(flags):  # XLA then reads its flags from that file
        flags = Path(flags).read_text(errors="replace")
    return "--xla_force_host_platform_device_count" in flags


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


@dataclasses.dataclass(frozen=True)
class Tuning:
    """How to run a batch. None leaves the choice to kfjax."""

    unroll: bool | None = None
    block: int | None = None
    devices: tuple[object, ...] = ()


# Part of the key of each of JAX's caches, so it also reaches a function that has been compiled.
_tuning: Any = jax.make_user_context(default_value=Tuning())


def current_tuning() -> Tuning:
    return _tuning.value


@contextlib.contextmanager
def tuning(*, unroll: bool | None = None, block: int | None = None) -> Iterator[None]:
    """Within this context, override how kfjax runs batches. Results change only by rounding.

    Args:
        unroll: Whether to compile native kernels on a CPU, as is the default. With False, every
            run is a plain JAX program: `lax.scan` over the steps, under `vmap`.
        block: How many tracks that plain program runs together. The default is 64 on a CPU, and
            the whole batch on an accelerator. With 1, a native kernel too runs them one at a time.
    """
    if block is not None and (not isinstance(block, int) or block < 1):
        raise ValueError(f"block must be a whole number of at least 1, but is {block!r}.")
    changes = {k: v for k, v in (("unroll", unroll), ("block", block)) if v is not None}
    with _tuning(dataclasses.replace(_tuning.value, **changes)):
        yield
