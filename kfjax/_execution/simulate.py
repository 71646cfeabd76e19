"""Drawing states and measurements from a model."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from kfjax._execution.data import read_data
from kfjax._execution.problem import prepare
from kfjax._execution.run import estimate
from kfjax._inference.simulation import simulation
from kfjax._model.choices import switching_in
from kfjax._model.model import Model
from kfjax._model.places import placed
from kfjax._model.tracks import Tracks, assemble
from kfjax._model.values import PerTrack


class Simulation(NamedTuple):
    """True states and their measurements: arrays, or for ragged tracks a list and `Tracks`."""

    states: Any
    y: Any


class SwitchingSimulation(NamedTuple):
    """A `Simulation`, and the true mode at each step, laid out as the states are."""

    states: Any
    y: Any
    modes: Any


def simulate(
    model: Model,
    key: PRNGKeyArray | int,
    steps: Any = None,
    *,
    tracks: int | None = None,
    times: Any = None,
    inputs: Any = None,
    modes: bool = False,
) -> Any:
    """Draw states and measurements from a model.

    Across each gap of nonlinear continuous dynamics, the noise is Gaussian, with the covariance
    that it builds up along the noiseless path.

    Args:
        model: The system.
        key: A JAX random key, or a whole number as a seed.
        steps: The length of the tracks, or a list of lengths. Not needed with `times` or `inputs`.
        tracks: How many tracks. The default is one, with no axis of tracks in the result, unless
            the other arguments or the model give a number.
        times: As for `filter`, or a list of arrays for ragged tracks.
        inputs: As for `filter`, or a list of arrays for ragged tracks.
        modes: Whether to give the true modes of `Switching` dynamics, after `states` and `y`.
    """
    listed = next((x for x in (times, inputs) if _lists_tracks(x)), None)
    if listed is not None or np.ndim(steps) == 1:
        lengths = steps if listed is None else [len(entry) for entry in listed]
        each = [steps] * len(lengths) if np.ndim(steps) == 0 else steps
        agree = steps is None or np.array_equal(each, lengths)
        if tracks not in (None, len(lengths)) or not agree:
            raise ValueError(
                f"The tracks have the lengths {list(lengths)}, but steps is {steps} and tracks is "
                f"{tracks}. Leave out whichever says otherwise."
            )
        blank = Tracks([np.zeros(n) for n in lengths], times=times, inputs=inputs)
        data = read_data(blank, None, None)
    else:
        tracks, steps = _sizes(model, tracks, steps, times, inputs)
        data = read_data(np.zeros((*([tracks] if tracks else []), steps, 1)), times, inputs)
    keys = split_key(key, len(data.lengths))
    problem = prepare(model, data, None, PerTrack(keys) if data.batched else keys[0])
    if modes and switching_in(model.dynamics) is None:
        raise ValueError("modes=True needs Switching dynamics; these have a single mode.")
    drawn = estimate(problem, data, simulation)
    result, names = (SwitchingSimulation, ["mode"]) if modes else (Simulation, [])
    if not data.ragged:
        return result(drawn.state, drawn.y, *(getattr(drawn, name) for name in names))
    rows = data.rows
    y = assemble(dataclasses.replace(rows, y=drawn.rows("y")), data.lengths, None)
    ends = np.cumsum(data.lengths)[:-1]
    states, *rest = (np.split(drawn.rows(name), ends) for name in ("state", *names))
    return result(states, y, *rest)


def split_key(key: PRNGKeyArray | int, count: int) -> Array:
    """The raw data of `count` keys, from a key of either style or a seed."""
    key = jax.random.key(key) if isinstance(key, int | np.integer) else key
    return jax.random.bits(key, (count, 2), jnp.uint32)


def _lists_tracks(value: Any) -> bool:
    return isinstance(value, list | tuple) and any(
        isinstance(entry, np.ndarray | jax.Array) and entry.ndim > 0 for entry in value
    )


def _sizes(
    model: Model, tracks: Any, steps: Any, times: Any, inputs: Any
) -> tuple[int | None, int]:
    """The numbers of tracks and steps, as given or as the other arguments imply."""
    implied = [np.shape(times)] if times is not None else []
    if inputs is not None:
        implied.append(np.shape(inputs)[: 2 if np.ndim(inputs) == 3 else 1])
    for shape in implied:
        steps, tracks = steps or shape[-1], tracks or (shape[0] if len(shape) == 2 else None)
    for place, leaf in placed(model):
        tracks = tracks or (len(leaf) if place.per_track else None)
        steps = steps or (leaf.shape[place.per_track] if place.per_step else None)
    if not isinstance(steps, int | np.integer) or steps < 1:
        raise ValueError(f"steps must be a number of steps, or else give times=; it is {steps!r}.")
    return tracks, int(steps)
