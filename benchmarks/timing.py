"""Timing side by side, after checking that the answers agree."""

import importlib.metadata
import os
import platform
import time

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec


def first_call(run):
    """The result, and the seconds that it took, compilation included."""
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return result, time.perf_counter() - start


def best_times(runs, seconds=1.0, rounds=3):
    """The least time of each function. They take turns, so that a slow spell hits them alike."""
    best = dict.fromkeys(runs, np.inf)
    for _ in range(rounds):
        for name, run in runs.items():
            end = time.perf_counter() + seconds / rounds
            while True:
                best[name] = min(best[name], first_call(run)[1])
                if time.perf_counter() > end:
                    break
    return best


def check_agreement(name, ours, theirs, tolerance=1e-4):
    """Relative to each array's scale. dynamax adds 1e-9 to every innovation variance."""
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        a, b = np.asarray(a), np.asarray(b)
        error = abs(a - b).max() / abs(b).max()
        if not error < tolerance:
            raise SystemExit(f"{name}: the answers differ, by {error:.2g} of their size")


def batched(name, function, *args, total=False):
    """`function(*shared, y)` over tracks: by `jit(vmap(...))`, and the same over all the cores.

    With `total`, the value and the gradient in the first argument, of the sum over the tracks.
    """
    shared = len(args) - 1
    plain = jax.vmap(function, (None,) * shared + (0,))
    variants = {name: plain}
    tracks = len(jax.tree.leaves(args[-1])[0])
    if jax.local_device_count() > 1 and tracks % jax.local_device_count() == 0:
        split = PartitionSpec("tracks")
        variants[f"{name}, sharded"] = jax.shard_map(
            plain,
            mesh=Mesh(np.array(jax.local_devices()), ("tracks",)),
            in_specs=(PartitionSpec(),) * shared + (split,),
            out_specs=split,
            check_vma=False,
        )

    def compiled(variant):
        run = jax.jit(jax.value_and_grad(lambda *a: variant(*a).sum()) if total else variant)
        return lambda: run(*args)

    return {label: compiled(variant) for label, variant in variants.items()}


def version(package):
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def installed(runs):
    """Those of the runs, by the name of a package, whose package is installed."""
    return {package: run for package, run in runs.items() if version(package)}


def machine(*packages):
    """The hardware and versions, in one line."""
    device = jax.devices()[0]
    hardware = device.device_kind
    if device.platform == "cpu":
        hardware = f"{os.cpu_count()} cores of {platform.processor() or platform.machine()}"
    versions = ", ".join(f"{p} {version(p) or 'absent'}" for p in ("jax", *packages))
    return f"{hardware}; Python {platform.python_version()}, {versions}"
