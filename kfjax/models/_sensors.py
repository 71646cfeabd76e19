"""Sensors that find the states they read by name."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._model.arrays import is_traced
from kfjax._model.dynamics import AbstractDynamics
from kfjax._model.functions import Instant
from kfjax._model.maps import Map, Vector
from kfjax._model.places import placed
from kfjax._model.printing import ELIDED, Call, Readable, call_to
from kfjax._model.sensors import LinearSensor, Sensor
from kfjax._numerics.linalg import diagonal, ldl, solve_psd
from kfjax.models._layout import indices, names_of, positions_of, rate_name
from kfjax.models._parameters import parameter, positive, shape_of
from kfjax.models._stock import check_size, norm

Reading = Float[Array, " m"]


def position(
    dynamics: AbstractDynamics, R: Any, *, states: Sequence[str] | None = None
) -> LinearSensor:
    """Reads the positions, or any other states, as they are.

    Args:
        dynamics: The dynamics whose states are read. They must have names.
        R: The covariance of the noise: a number, a diagonal or a matrix.
        states: The names of the states to read. The default is those that have a rate.
    """
    names, read = _find(dynamics, states, "position")
    angles = [i for i, state in enumerate(read) if {state, state - len(names)} & {*dynamics.angles}]
    return Direct(np.eye(len(names))[list(read)], R, angles=angles, made_for=names)


def range_bearing(
    dynamics: AbstractDynamics,
    R: Any,
    *,
    site: Any = None,
    compass: bool = False,
    states: Sequence[str] | None = None,
) -> Sensor:
    """Reads the range and the bearing, and with three axes the elevation too, in radians.

    Args:
        dynamics: The dynamics whose states are read. They must have names.
        R: The covariance of the noise: a diagonal or a matrix.
        site: Where the sensor is. The default is the origin.
        compass: Whether bearings run from the second axis towards the first, as they do clockwise
            from north on the axes east and north. The default is from the first to the second.
        states: The names of the positions. The default is the states that have a rate.
    """
    names, read = _find(dynamics, states, "range_bearing")
    return _polar(Polar(read, (), compass), names, R, site=site)


def radar(
    dynamics: AbstractDynamics,
    R: Any,
    *,
    site: Any = None,
    site_velocity: Any = None,
    compass: bool = False,
    states: Sequence[str] | None = None,
) -> Sensor:
    """Reads the range, the range rate and the azimuth, and with three axes the elevation too.

    The arguments are those of `range_bearing`. A site that moves needs its `site_velocity`.
    """
    names, read = _find(dynamics, states, "radar")
    rates = indices([rate_name(names[i]) for i in read], names, "radar")
    if site_velocity is None and any(place.per_step for place, _ in placed(site)):
        raise ValueError("The site moves, which changes the range rate. Give its site_velocity.")
    return _polar(Polar(read, rates, compass), names, R, site=site, site_velocity=site_velocity)


def beacon_ranges(
    dynamics: AbstractDynamics,
    R: Any,
    *,
    beacons: Any,
    scale: Any = 1.0,
    states: Sequence[str] | None = None,
) -> Sensor:
    """Reads `scale` times the distance to each beacon. Mark those that were not heard with NaN.

    Args:
        dynamics: The dynamics whose states are read. They must have names.
        R: The covariance of the noise: a number, a diagonal or a matrix.
        beacons: Where the beacons are, `(beacons, axes)`.
        scale: The ratio of a measured range to the true one.
        states: The names of the positions. The default is the states that have a rate.
    """
    names, read = _find(dynamics, states, "beacon_ranges")
    beacons = parameter(beacons, "beacons", (None, len(read)))
    params = {"beacons": beacons, "scale": positive(scale, "scale")}
    return Geometric(Ranges(read), R, params=params, made_for=names, width=shape_of(beacons)[0])


def _find(
    dynamics: AbstractDynamics, states: Sequence[str] | None, user: str
) -> tuple[tuple[str, ...], tuple[int, ...]]:
    """The names of all the states, and the indices of those to read."""
    names = names_of(dynamics, user)
    wanted = positions_of(dynamics) if states is None else states
    if len(wanted) == 0:
        raise ValueError(
            f"{user} cannot tell which of {', '.join(names)} to read. Name them with states=."
        )
    return names, indices([wanted] if isinstance(wanted, str) else wanted, names, user)


def _polar(h: "Polar", names: tuple[str, ...], R: Any, **vectors: Any) -> Sensor:
    d = len(h.positions)
    if d not in (2, 3):
        raise ValueError(f"A bearing needs 2 or 3 axes, but there are {d}. Name them with states=.")
    params = {key: parameter(v, key, (d,)) for key, v in vectors.items() if v is not None}
    width = d + bool(h.rates)
    angles = list(range(width - d + 1, width))
    return Geometric(h, R, params=params, angles=angles, made_for=names, width=width)


def check_made_for(made_for: tuple[str, ...], names: tuple[str, ...]) -> None:
    if names != made_for:
        raise ValueError(
            f"The sensor was made for the states {', '.join(made_for)}, but the dynamics have "
            f"{', '.join(names)}. Make the sensor from the dynamics that it is used with."
        )


class Direct(LinearSensor):
    """A linear sensor that knows which states it was made for."""

    made_for: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, H: Any, R: Any, *, made_for: tuple[str, ...], **arguments: Any) -> None:
        super().__init__(H, R, **arguments)
        self.made_for = made_for

    def _printed(self) -> Any:
        H = self.H
        if eqx.is_array(H) and not is_traced(H) and (np.count_nonzero(H, -1) == 1).all():
            states = [self.made_for[i] for i in np.nonzero(H)[-1]]
            return call_to(position, ELIDED, R=self.R, states=states)
        return Call("LinearSensor", (), {"H": H, "R": self.R})

    def check_states(self, names: tuple[str, ...]) -> None:
        check_made_for(self.made_for, names)


class Geometric(Sensor):
    """A sensor whose `h` can also `locate` the position that a reading comes from."""

    made_for: tuple[str, ...] = eqx.field(static=True)
    width: int = eqx.field(static=True)

    def __init__(
        self, h: Any, R: Any, *, made_for: tuple[str, ...], width: int, **arguments: Any
    ) -> None:
        super().__init__(h, R, **arguments)
        self.made_for, self.width = made_for, width

    def _printed(self) -> Call:
        h = self.h
        named = {"R": self.R, **self.params, "states": [self.made_for[i] for i in h.positions]}
        if isinstance(h, Ranges):
            return call_to(beacon_ranges, ELIDED, **named)
        return call_to(radar if h.rates else range_bearing, ELIDED, **named, compass=h.compass)

    def check_states(self, names: tuple[str, ...]) -> None:
        check_made_for(self.made_for, names)

    def observation(self, now: Instant, like: Vector) -> Map:
        check_size(self.made_for, like)
        return super().observation(now, like)


class Polar(Readable):
    """Range, range rate if there are `rates`, bearing, and elevation if there is a third axis."""

    positions: tuple[int, ...] = eqx.field(static=True)
    rates: tuple[int, ...] = eqx.field(static=True)
    compass: bool = eqx.field(static=True)

    def __call__(self, x: Vector, site: Any = 0.0, site_velocity: Any = 0.0) -> Reading:
        p = _take(x, self.positions) - site
        distance = jnp.sqrt(p @ p)
        reading = [distance]
        if self.rates:
            reading.append(p @ (_take(x, self.rates) - site_velocity) / distance)
        reading.append(jnp.arctan2(p[0], p[1]) if self.compass else jnp.arctan2(p[1], p[0]))
        if len(p) == 3:
            reading.append(jnp.arctan2(p[2], jnp.sqrt(p[:2] @ p[:2])))
        return jnp.stack(reading)

    def locate(self, y: Reading, site: Any = 0.0, **_: Any) -> Float[Array, " d"]:
        bearing, *elevation = y[1 + bool(self.rates) :]
        direction = [jnp.cos(bearing), jnp.sin(bearing)][:: -1 if self.compass else 1]
        for angle in elevation:
            direction = [*(jnp.cos(angle) * part for part in direction), jnp.sin(angle)]
        return site + y[0] * jnp.stack(direction)


class Ranges(Readable):
    """The distances to several beacons."""

    positions: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, x: Vector, beacons: Float[Array, "m d"], scale: Array) -> Reading:
        return scale * norm(_take(x, self.positions)[None, :] - beacons)

    def locate(self, y: Reading, beacons: Float[Array, "m d"], scale: Array) -> Float[Array, " d"]:
        """The squared ranges differ linearly in the position. NaN if they do not fix it."""
        heard = (y == y)[:, None]
        centre = jnp.where(heard, beacons, 0).sum(0) / heard.sum()
        B = jnp.where(heard, beacons - centre[None, :], 0)
        excess = jnp.where(heard, (B * B).sum(1, keepdims=True) - (y[:, None] / scale) ** 2, 0)
        spread = B.T @ B
        # Beacons on one line, or in one plane, cannot tell its two sides apart.
        fixed = (ldl(spread)[1] > 1e-5 * diagonal(spread).sum()).all()
        return jnp.where(fixed, centre + solve_psd(spread, B.T @ excess)[:, 0] / 2, jnp.nan)


def _take(x: Vector, at: tuple[int, ...]) -> Float[Array, " d"]:
    return jnp.stack([x[i] for i in at])
