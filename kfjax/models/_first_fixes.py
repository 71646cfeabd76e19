"""Where each track starts, as nearly as its first readings tell without a filter."""

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._execution.data import Data, name_track
from kfjax._execution.problem import prepare
from kfjax._execution.run import estimate
from kfjax._inference.track import Frame, Outcome, Tally, Track
from kfjax._methods.update import check_width
from kfjax._model.choices import collapsed
from kfjax._model.functions import Instant
from kfjax._model.inspection import at_start, observation
from kfjax._model.maps import Vector
from kfjax._model.model import Model
from kfjax._model.priors import Gaussian
from kfjax._model.sensors import AbstractSensor
from kfjax._model.tracks import track_of_rows
from kfjax.models._combined import Biased, Stack, width_of
from kfjax.models._flight import FlightWithJerk
from kfjax.models._layout import positions_of, rate_name
from kfjax.models._sensors import Geometric, Reading


def first_guesses(
    model: Model, data: Data, known: Mapping[str, Gaussian]
) -> Float[np.ndarray, "tracks n"]:
    """Positions from each track's first fix, and velocities from the step to its second."""
    names = model.dynamics.names or ()
    positions = _positions(model)
    wanted = tuple(i for i in positions if names[i] not in known)
    plain = Model(model.dynamics, model.sensor, Gaussian(np.zeros(len(names), np.float32), 0.0))
    found = estimate(prepare(plain, data, None), data, _Fixes(len(names), wanted))
    fixes, complete, times = found.rows("fix"), found.rows("complete"), times_of(data)

    track, starts = track_of_rows(data.lengths), np.cumsum(data.lengths) - data.lengths
    one, has_one = _earliest(complete, track, starts)
    two, has_two = _earliest(complete & (times > times[one][track]), track, starts)
    guesses = np.where(has_one[:, None], fixes[one], np.nan)
    interval = np.where(has_two, times[two] - times[one], np.nan)
    for i in positions:
        if rate_name(names[i]) in names:
            j = names.index(rate_name(names[i]))
            slope = np.nan_to_num((fixes[two, i] - fixes[one, i]) / interval)
            guesses[:, j] = np.where(np.isnan(guesses[:, j]), slope, guesses[:, j])
            # The prior is for the first step, which may come before the first fix.
            guesses[:, i] -= guesses[:, j] * (times[one] - times[starts])

    if not model.sensor.linear and (wanted or not known):
        y = np.asarray(data.rows.y).reshape(len(track), -1)
        _, has_readings = _earliest(~np.isnan(y).all(1), track, starts)
        for i in np.flatnonzero(~has_one & (has_readings | ~has_one.any()))[:1]:
            raise ValueError(
                f"The readings of {name_track(int(i), data.ids)} never fix its position: too few "
                "components are measured, or the sensor is not a stock one. Give its positions in "
                "known=, or use the prior Diffuse(n, mean=guess)."
            )
        # A track with no readings needs only some point at which the sensor has a derivative.
        guesses[~has_one] = guesses[has_one.argmax()]
    return _with_acceleration(model, np.nan_to_num(guesses), known)


def times_of(data: Data) -> Float[np.ndarray, " rows"]:
    """The time of every step, with the tracks end to end."""
    if data.rows.t is None:
        return np.arange(data.lengths.sum(), dtype=float)
    t = np.asarray(data.rows.t)
    return t if data.ragged else np.broadcast_to(t, data.rows.y.shape[:2]).ravel()


def _positions(model: Model) -> list[int]:
    names = model.dynamics.names or ()
    ranged = {i for sensor in _geometric(model.sensor) for i in sensor.h.positions}
    return sorted(ranged or map(names.index, positions_of(model.dynamics)))


def _geometric(sensor: AbstractSensor) -> list[Geometric]:
    if isinstance(sensor, Stack):
        return [found for part in sensor.parts for found in _geometric(part)]
    if isinstance(sensor, Biased):
        return _geometric(sensor.sensor)
    return [sensor] if isinstance(sensor, Geometric) else []


def _earliest(flags: np.ndarray, track: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each track's first flagged row, or else its first row, and whether it has a flagged one."""
    rows = np.minimum.reduceat(np.where(flags, np.arange(len(track)), len(track)), starts)
    return np.where(rows < len(track), rows, starts), rows < len(track)


def _with_acceleration(
    model: Model, guesses: np.ndarray, known: Mapping[str, Gaussian]
) -> np.ndarray:
    """Where the acceleration is a state of a flight, gravity and drag are the best guess of it."""
    if not isinstance(model.dynamics, FlightWithJerk):
        return guesses
    dynamics, d = at_start(model.dynamics), guesses.shape[1] // 3
    for name, prior in known.items():
        guesses[:, (dynamics.names or ()).index(name)] = np.ravel(at_start(prior.mean))[0]
    guesses[:, 2 * d : 3 * d] = jnp.vectorize(dynamics.acceleration, signature="(n)->(d)")(guesses)
    return guesses


@dataclasses.dataclass(frozen=True)
class _Fixes:
    """A kernel that gathers readings until they fix the `wanted` states, and then starts again."""

    n: int
    wanted: tuple[int, ...]

    def __call__(self, track: Track) -> Outcome:
        def body(held: Reading, frame: Frame, _: None) -> tuple[Reading, dict[str, Array]]:
            step, like = frame.step, jnp.zeros(self.n, held.dtype)
            sensor, held = collapsed(step.model.sensor), jnp.where(step.seen, step.y, held)
            check_width(held, observation(sensor, step.now, like).value)
            fix = _locate(sensor, held, step.now, like)
            found = jnp.isfinite(fix)
            complete = found.any() & (found | ~np.isin(np.arange(self.n), self.wanted)).all()
            return jnp.where(complete, jnp.nan, held), {"fix": fix, "complete": complete}

        y = track.frame(0).step.y
        _, fields = track.scan(body, jnp.full_like(y, jnp.nan))
        return Tally.start(y.dtype).outcome(fields)


def _locate(sensor: AbstractSensor, y: Reading, now: Instant, like: Vector) -> Vector:
    """The states that this reading gives, with NaN for the others."""
    x = jnp.full_like(like, jnp.nan)
    if isinstance(sensor, Biased):
        shift = sensor.shift(sensor.sensor.observation(now, like), like)
        return _locate(sensor.sensor, y - shift, now, like)
    if isinstance(sensor, Stack):
        for part in sensor.parts:
            own, y = jnp.split(y, [width_of(part.observation(now, like), like)])
            x = jnp.where(jnp.isnan(x), _locate(part, own, now, like), x)
    elif isinstance(sensor, Geometric):
        for i, value in zip(sensor.h.positions, sensor.h.locate(y, **sensor.params), strict=True):
            x = jnp.where(np.arange(len(x)) == i, value, x)
    elif sensor.linear:
        given = observation(sensor, now, like)
        for h, value in zip(given.A, y - given.value, strict=True):
            alone = (h != 0) & ((h != 0).sum() == 1) & jnp.isnan(x)
            x = jnp.where(alone, value / h, x)
    return x
