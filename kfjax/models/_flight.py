"""Flight through air, with drag that grows as the square of the speed. The last axis points up."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._model.continuous import ContinuousDynamics
from kfjax._model.functions import Instant
from kfjax._model.maps import Noise, Vector
from kfjax._model.printing import Call, call_to, without_defaults
from kfjax.models._kinematic import per_axis
from kfjax.models._layout import Axes, axes_in, axis_names, highest_order, state_names
from kfjax.models._parameters import not_negative, parameter, positive, variance
from kfjax.models._stock import Motion, norm

# The Earth and its air, in metres, kilograms and seconds.
_GRAVITY = 9.7803327 * 1.00530246
_RADIUS = 6378135.0
_DENSITY = 1.22
_SCALE_HEIGHT = 1 / 1.6404e-4


def flight(
    axes: Axes,
    Q: Any,
    *,
    drag: Any,
    gravity: Any = 9.80665,
    scale_height: Any = None,
    radius: Any = None,
    **integration: Any,
) -> ContinuousDynamics:
    """dv/dt = -g up - drag exp(-height / scale_height) |v| v + w, where the last axis is height.

    The states are those of `constant_velocity`.

    Args:
        axes: How many axes, or their names.
        Q: The spectral density of w: a number, one for each axis, or a matrix.
        drag: The drag factor at height zero, rho Cd A / (2 m), in 1 / length.
        gravity: g at height zero. The default is in metres and seconds.
        scale_height: The height over which the air thins by a factor e. Without it, air is uniform.
        radius: With it, g = gravity / (1 + height / radius)^2. Without it, g is uniform.
        integration: `tolerance`, `max_step` and `max_substeps`, as for `ContinuousDynamics`.
    """
    params = {"drag": parameter(drag, "drag"), **_surroundings(gravity, scale_height, radius)}
    G, names = highest_order(axes, 2), state_names(axes, 2)
    return Flight(flying, per_axis(Q, axes), G=G, names=names, params=params, **integration)


def falling_body(
    Q: Any,
    *,
    drag_Q: Any = 0.0,
    gravity: Any = _GRAVITY,
    density: Any = _DENSITY,
    scale_height: Any = _SCALE_HEIGHT,
    radius: Any = _RADIUS,
    **integration: Any,
) -> ContinuousDynamics:
    """The four-state body that falls with unknown drag: y'' = -g(y) - D rho(y) |y'| y'.

    The states are `height`, `height_rate`, `height_acceleration` and `drag`, which is D. The
    acceleration follows the time derivative of this equation, plus white noise. So whatever it
    starts with beyond gravity and drag stays as a further force.

    Args:
        Q: The spectral density of the jerk.
        drag_Q: The variance that D gains in a unit of time.
        gravity: g at height zero. This default and the others are the Earth's, in SI units.
        density: rho at height zero.
        scale_height: As for `flight`. None gives uniform air.
        radius: As for `flight`. None gives uniform gravity.
        integration: `tolerance`, `max_step` and `max_substeps`, as for `ContinuousDynamics`.
    """
    params = _surroundings(gravity, scale_height, radius, density)
    return _with_jerk(["height"], "drag", Q, drag_Q, params, integration)


def ten_state_flight(
    Q: Any,
    *,
    axes: Axes = 3,
    drag_Q: Any = 0.0,
    gravity: Any = _GRAVITY,
    density: Any = _DENSITY,
    scale_height: Any = _SCALE_HEIGHT,
    radius: Any = _RADIUS,
    **integration: Any,
) -> ContinuousDynamics:
    """Flight with the acceleration a = -g up - rho |v| v / (2 b), and b = m / (Cd A), as states.

    The states are those of `constant_acceleration`, and then b, as `ballistic_coefficient`. The
    arguments are those of `falling_body`, with `drag_Q` the variance that b gains in a unit of
    time. `Q` may differ by axis, and other `axes` give other numbers of states.
    """
    params = _surroundings(gravity, scale_height, radius, density)
    return _with_jerk(axes, "ballistic_coefficient", Q, drag_Q, params, integration)


def _surroundings(gravity: Any, scale_height: Any, radius: Any, density: Any = None) -> dict:
    optional = {"scale_height": scale_height, "radius": radius, "density": density}
    given = {name: positive(value, name) for name, value in optional.items() if value is not None}
    return {"gravity": parameter(gravity, "gravity"), **given}


def _with_jerk(
    axes: Axes, last: str, Q: Any, drag_Q: Any, params: dict, integration: dict
) -> ContinuousDynamics:
    d = len(axis_names(axes))
    return FlightWithJerk(
        jerking_with_drag if last == "drag" else jerking_with_coefficient,
        per_axis(Q, axes),
        G=np.eye(3 * d + 1, d, -2 * d),
        names=state_names(axes, 3, last),
        params=params,
        noise_params={"drag_Q": not_negative(drag_Q, "drag_Q")},
        **integration,
    )


def _acceleration(
    position: Float[Array, " d"],
    velocity: Float[Array, " d"],
    drag: Array,
    *,
    gravity: Array,
    scale_height: Array | None = None,
    radius: Array | None = None,
    density: Any = 1.0,
    **_: Any,
) -> Float[Array, " d"]:
    height = position[-1]
    if scale_height is not None:
        density = density * jnp.exp(-height / scale_height)
    if radius is not None:
        gravity = gravity / (1 + height / radius) ** 2
    up = np.arange(len(position)) == len(position) - 1
    return -jnp.where(up, gravity, 0) - drag * density * norm(velocity) * velocity


def flying(x: Vector, drag: Array, **surroundings: Any) -> Vector:
    position, velocity = jnp.split(x, 2)
    return jnp.concatenate([velocity, _acceleration(position, velocity, drag, **surroundings)])


def _jerking(x: Vector, drag: Array, surroundings: dict[str, Any]) -> Vector:
    position, velocity, acceleration = jnp.split(x[:-1], 3)
    _, jerk = jax.jvp(
        lambda p, v: _acceleration(p, v, drag, **surroundings),
        (position, velocity),
        (velocity, acceleration),
    )
    return jnp.concatenate([velocity, acceleration, jerk, jnp.zeros(1, x.dtype)])


def jerking_with_drag(x: Vector, **surroundings: Any) -> Vector:
    return _jerking(x, x[-1], surroundings)


def jerking_with_coefficient(x: Vector, **surroundings: Any) -> Vector:
    return _jerking(x, 0.5 / x[-1], surroundings)


class Flight(Motion):
    """Flight whose states are the position and the velocity."""

    __init__ = Motion.__init__

    def _settings(self) -> dict[str, Any]:
        integration = without_defaults(
            ContinuousDynamics.__init__, dataclasses.asdict(self.integrator)
        )
        return {"Q": self.Q, "scale_height": None, "radius": None, **self.params, **integration}

    def _printed(self) -> Call:
        return call_to(flight, axes_in(self.names, 2), **self._settings())


class FlightWithJerk(Flight):
    """Flight whose states end with the acceleration and a measure of drag."""

    __init__ = Motion.__init__

    def _printed(self) -> Call:
        if self.names and self.names[-1] == "drag":
            return call_to(falling_body, **self._settings())
        return call_to(ten_state_flight, axes=axes_in(self.names, 3), **self._settings())

    def acceleration(self, x: Vector) -> Float[Array, " d"]:
        """What gravity and drag alone give at this position and velocity. Markers are off."""
        position, velocity, _ = jnp.split(x[:-1], 3)
        drag = x[-1] if "drag" in (self.names or ()) else 0.5 / x[-1]
        return _acceleration(position, velocity, drag, **self.params)

    def _noise(self, x: Vector, now: Instant) -> Noise:
        # A change in drag changes the acceleration with it.
        last = jnp.zeros_like(x).at[-1].set(1)
        _, change = jax.jvp(self.acceleration, (x,), (last,))
        kick = jnp.concatenate([jnp.zeros(2 * len(change), x.dtype), change, last[-1:]])
        drift = variance(self.params["drag_Q"]) * jnp.outer(kick, kick)
        return Noise(super()._noise(x, now).cov + drift)
