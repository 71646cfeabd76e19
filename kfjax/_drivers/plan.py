"""Choosing how to run a group of tracks on this hardware."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from kfjax._backend.config import Tuning
from kfjax._drivers.blocks import Plan
from kfjax._drivers.groups import WORTH_TUNING, Group
from kfjax._drivers.track import Track
from kfjax._model.places import Place

_MOST_STATES_UNROLLED = 20
_WORTH_UNROLLING = 2**15  # steps in all; with fewer, the longer compilation is never repaid
_BLOCK = 16
# The most operations to write out entry by entry. Each takes about 2 ms to compile.
_BUDGET, _LARGER_BUDGET, _MUCH_DATA = 2200, 4000, 2**16
# With shared covariances a track holds only its mean, so many more fit in the cache.
_BLOCK_WHEN_SHARED = 128
_CACHE = 2**10  # numbers in the covariances of one block, if it is to stay in the nearest cache


def plan_for(
    track: Callable[..., Track],
    leaves: list[Any],
    part: Group,
    where: tuple[Place, ...],
    tuning: Tuning,
    anchored: bool,
) -> Plan:
    tracks, steps, m = part.shape

    def first_mean(*leaves: Any) -> Any:
        method, step, *_ = track(*leaves).frame(0)
        return method.moments(method.init(step), step).mean

    size = max(m, len(jax.eval_shape(first_mean, *leaves)))
    on_cpu, large = jax.default_backend() == "cpu", tracks * steps >= WORTH_TUNING
    shared = tracks > 1 and part.seen is not None and all(map(_leaves_covariances_shared, where))
    unroll = on_cpu and tracks * steps >= _WORTH_UNROLLING and size <= _MOST_STATES_UNROLLED
    block = _BLOCK_WHEN_SHARED if shared else int(np.clip(_CACHE // size**2 // 8 * 8, 8, _BLOCK))
    if size > _MOST_STATES_UNROLLED and not shared:
        block = max(1, 16 * _CACHE // size**2)
    # Inside a user's own shard_map, the devices are already spoken for.
    free = not anchored and not jax.sharding.get_abstract_mesh().axis_names
    devices = tuning.devices or (jax.local_devices() if on_cpu and large else [])
    return Plan(
        unroll=unroll if tuning.unroll is None else tuning.unroll,
        budget=_LARGER_BUDGET if tracks * steps >= _MUCH_DATA else _BUDGET,
        block=tuning.block or (block if on_cpu and large else tracks),
        devices=tuple(devices[:tracks]) if free else (),
        shared=shared,
    )


def _leaves_covariances_shared(place: Place) -> bool:
    name = place.name.split(".")[-1]
    return not place.per_track or (name in ("y", "t", "u", "mean", "offset", "B", "D"))
