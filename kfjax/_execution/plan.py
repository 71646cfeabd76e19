"""Choosing how to run a group of tracks on this hardware."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from kfjax._backend.unroll import Effort
from kfjax._config import MODERN_XLA, Tuning, compiles_whole_loops
from kfjax._execution.blocks import Plan
from kfjax._execution.groups import Group
from kfjax._inference.track import Track
from kfjax._model.places import Place
from kfjax._numerics.linalg import SMALL

_MOST_STATES_UNROLLED, _MOST_STATES_SHARED = 20, 32
# Operations to write out. Up to the first number, that compiles as quickly as whole matrices do.
_BUDGETS = 1100, 7000 if MODERN_XLA else 3000
_WHOLE_BUDGET = 1500  # enough for a filter with the largest factorisation that is written out
_FORCED_BUDGET = 2200  # where the user asks for the rewrite
_LITTLE_DATA, _MUCH_DATA = 100, 2**15  # steps in all
_MUCH_ARITHMETIC = 2**19  # the same, times the entries of a covariance; less is not worth devices
# Large products use several cores by themselves, and several devices then fight over those.
_STATES_FOR_A_CORE = 60
_COST_OF_DERIVATIVES = 8
_FEWEST_LANES, _BLOCK = 8, 16
# LLVM writes out a short loop over fewer lanes than this, and then does not vectorise it.
_BLOCK_WHEN_WHOLE = 64
# With shared covariances a track holds only its mean, so many more fit in the cache.
_BLOCK_WHEN_SHARED = 128
# At these sizes each product is a call of a library, too short to repay launching it for one track.
_SHORT_CALLS, _BLOCK_OF_CALLS = range(41, 64), 4
_BLOCK_FOR_ALL_CORES = 32  # a modern XLA shares so many calls among the cores of a lone device
_CACHE = 2**10  # numbers in the covariances of one block, if it is to stay in the nearest cache


class Context(NamedTuple):
    """The circumstances of a call."""

    anchored: bool  # whether the user has put some array on a particular device
    differentiated: bool  # whether it is known that a derivative is being taken
    marked: bool  # whether XLA needs to be told to compile loops whole, and safely can be


def plan_for(
    track: Callable[..., Track],
    leaves: list[Any],
    part: Group,
    where: tuple[Place, ...],
    tuning: Tuning,
    context: Context,
) -> Plan:
    (tracks, steps, m), (anchored, differentiated, marked) = part.shape, context

    def first_mean(*leaves: Any) -> Any:
        method, step, *_ = track(*leaves).frame(0)
        return method.moments(method.init(step), step).mean

    size = max(m, len(jax.eval_shape(first_mean, *leaves)))
    on_cpu, work = jax.default_backend() == "cpu", tracks * steps
    cost = work * (_COST_OF_DERIVATIVES if differentiated else 1)
    large = cost >= _MUCH_DATA or cost * size**2 >= _MUCH_ARITHMETIC
    shared = tracks > 1 and part.seen is not None and all(map(_leaves_covariances_shared, where))
    # Inside a user's own shard_map, the devices are already spoken for.
    free = not anchored and not jax.sharding.get_abstract_mesh().axis_names
    spread = on_cpu and large and size < _STATES_FOR_A_CORE * jax.local_device_count()
    devices = tuple(tuning.devices or (jax.local_devices() if spread else []))
    devices = devices[:tracks] if free else ()
    own = -(-tracks // max(len(devices), 1))
    lone = jax.local_device_count() == 1
    block = tuning.block or (_block(own, size, shared, differentiated, lone) if on_cpu else tracks)
    unroll = tuning.unroll if on_cpu else bool(tuning.unroll)
    effort = _effort(work, size, min(block, own), shared, unroll)
    piecemeal, splits = not (marked or compiles_whole_loops()), shared and 1 < block < own
    effort = dataclasses.replace(effort, marked=marked, piecemeal=piecemeal, splits=splits)
    if piecemeal and unroll is None and min(block, own) == 1 and size > SMALL:
        effort = dataclasses.replace(effort, whole_budget=0)  # one call beats a sum in many pieces
    wider = effort.budget and not tuning.block and 1 < block < _BLOCK_WHEN_WHOLE and size <= SMALL
    whole_block = _BLOCK_WHEN_WHOLE if wider else block
    return Plan(effort, block, whole_block, devices, shared, differentiated)


def _block(tracks: int, size: int, shared: bool, differentiated: bool, lone: bool) -> int:
    """Tracks fill a CPU's vector lanes, unless the rows of one track's matrices do so better."""
    if shared:  # a gradient keeps every mean of a block
        return tracks if size > _MOST_STATES_UNROLLED and not differentiated else _BLOCK_WHEN_SHARED
    if size in _SHORT_CALLS and tracks >= _BLOCK_OF_CALLS:
        wide = lone and MODERN_XLA and not differentiated
        return _BLOCK_FOR_ALL_CORES if wide else _BLOCK_OF_CALLS
    if size > _MOST_STATES_UNROLLED or (tracks < _FEWEST_LANES and tracks <= size + 1):
        return 1
    return int(np.clip(_CACHE // size**2 // 8 * 8, _FEWEST_LANES, _BLOCK))


def _effort(work: int, size: int, lanes: int, shared: bool, unroll: bool | None) -> Effort:
    """The time to compile may grow with the data, within limits."""
    budget = int(np.clip(16 * work**0.5, *_BUDGETS))
    if unroll is not None:
        return Effort(max(budget, _FORCED_BUDGET), math.inf, thorough=True) if unroll else Effort(0)
    thorough = work >= _MUCH_DATA
    whole_budget = math.inf if thorough else max(work, _WHOLE_BUDGET) if work >= _LITTLE_DATA else 0
    if size > _MOST_STATES_UNROLLED:
        # The rewrite pays only where the work is mostly that of a single covariance.
        few = shared and lanes <= _BLOCK_WHEN_SHARED and size <= _MOST_STATES_SHARED
        return Effort(0, whole_budget if lanes == 1 or few else 0)
    return Effort(budget if lanes > 1 else _BUDGETS[0], whole_budget, thorough)


def _leaves_covariances_shared(place: Place) -> bool:
    name = place.name.split(".")[-1]
    return not place.per_track or (name in ("y", "t", "u", "mean", "offset", "B", "D"))
