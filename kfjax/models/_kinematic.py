"""Linear motion: polynomials in time, Singer's manoeuvres, and the damped oscillator."""

import functools
from math import factorial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._model.continuous import ContinuousDynamics
from kfjax._model.discretise import discretise
from kfjax._model.dynamics import TimeScale
from kfjax._model.functions import Instant
from kfjax._model.maps import AffineMap, Map, Noise, Vector
from kfjax._model.mixture import AbstractMixture
from kfjax._model.printing import Call, call_to
from kfjax._model.shapes import as_covariance
from kfjax._model.values import as_value
from kfjax._numerics.linalg import identity
from kfjax.models._layout import Axes, axes_in, axis_names, highest_order, state_names
from kfjax.models._parameters import (
    FORGOTTEN,
    not_negative,
    parameter,
    positive,
    shape_of,
    time_scale,
)
from kfjax.models._stock import Motion, on_each_axis, series_or_formula


def random_walk(axes: Axes, Q: Any, *, driven: bool = False) -> ContinuousDynamics:
    """Positions whose velocity is white noise. The states are `x`, `y`, ...

    Args:
        axes: How many axes, or their names.
        Q: The spectral density, in length^2 / time: a number, one for each axis, or a matrix.
        driven: Whether the inputs add a known velocity along each axis.
    """
    return _polynomial(axes, 1, Q, driven)


def constant_velocity(axes: Axes, Q: Any, *, driven: bool = False) -> ContinuousDynamics:
    """Motion whose acceleration is white noise. The states are `x`, `y`, ..., `x_rate`, ...

    Args:
        axes: How many axes, or their names.
        Q: The spectral density, in length^2 / time^3: a number, one for each axis, or a matrix.
        driven: Whether the inputs add a known acceleration along each axis.
    """
    return _polynomial(axes, 2, Q, driven)


def constant_acceleration(axes: Axes, Q: Any, *, driven: bool = False) -> ContinuousDynamics:
    """Motion whose jerk is white noise. The states are positions, rates and accelerations.

    Args:
        axes: How many axes, or their names.
        Q: The spectral density, in length^2 / time^5: a number, one for each axis, or a matrix.
        driven: Whether the inputs add a known jerk along each axis.
    """
    return _polynomial(axes, 3, Q, driven)


def _polynomial(axes: Axes, orders: int, Q: Any, driven: bool) -> ContinuousDynamics:
    # A matrix of zeros and ones is compiled in, and its exponential is then a polynomial.
    G = highest_order(axes, orders)
    A = np.eye(len(G), k=G.shape[1])
    names = state_names(axes, orders)
    return Polynomial(A, per_axis(Q, axes), G=G, B=G if driven else None, names=names)


class Polynomial(ContinuousDynamics):
    """Motion in which some derivative of the position is white noise."""

    __init__ = ContinuousDynamics.__init__

    def _printed(self) -> Any:
        if np.ndim(self.G) != 2:  # its leaves have been replaced
            return Call("ContinuousDynamics", *super()._printed()[1:])
        orders = len(self.G) // self.G.shape[1]
        maker = (random_walk, constant_velocity, constant_acceleration)[orders - 1]
        return call_to(maker, axes_in(self.names, orders), Q=self.Q, driven=self.B is not None)


def per_axis(Q: Any, axes: Axes, name: str = "Q") -> Any:
    """A covariance over the axes, after checking its shape."""
    if callable(Q) or isinstance(Q, AbstractMixture):
        return Q
    Q, d = as_value(Q, name), len(axis_names(axes))
    if shape_of(Q) not in ((), (d,), (d, d)):
        raise ValueError(
            f"{name} has shape {shape_of(Q)}; expected a number, a diagonal ({d},) or a matrix "
            f"({d}, {d}), for the {d} axes. If it varies, wrap it in PerStep or PerTrack."
        )
    return Q


def singer(axes: Axes, Q: Any, *, time_constant: Any) -> ContinuousDynamics:
    """Motion whose acceleration decays: da/dt = -a / time_constant + w.

    The states are those of `constant_acceleration`.

    Args:
        axes: How many axes, or their names.
        Q: The spectral density of w: a number, one for each axis, or a matrix. For accelerations
            of variance s^2, it is 2 s^2 / time_constant.
        time_constant: How long a manoeuvre lasts.
    """
    return Singer(
        decaying_acceleration,
        _fixed_over_gaps(Q, axes),
        G=highest_order(axes, 3),
        names=state_names(axes, 3),
        params={"time_constant": positive(time_constant, "time_constant")},
    )


def oscillator(
    axes: Axes, Q: Any, *, frequency: Any, damping: Any = 0.0, force: Any = None
) -> ContinuousDynamics:
    """x'' + 2 damping frequency x' + frequency^2 x = force + w, along each axis.

    The states are those of `constant_velocity`.

    Args:
        axes: How many axes, or their names.
        Q: The spectral density of w: a number, one for each axis, or a matrix.
        frequency: The undamped frequency, in radians per unit of time.
        damping: The damping ratio: 0 for none, and 1 for critical.
        force: A constant acceleration, `(axes,)`, or a number if there is one axis.
    """
    params = {
        "frequency": not_negative(frequency, "frequency"),
        "damping": parameter(damping, "damping"),
    }
    G = highest_order(axes, 2)
    if force is not None:
        single = G.shape[1] == 1 and not shape_of(as_value(force, "force"))
        params["force"] = parameter(force, "force", () if single else G.shape[1:])
    names = state_names(axes, 2)
    return Oscillator(spring, _fixed_over_gaps(Q, axes), G=G, names=names, params=params)


def _fixed_over_gaps(Q: Any, axes: Axes) -> Any:
    return per_axis(as_value(Q, "Q"), axes)


def decaying_acceleration(x: Vector, time_constant: Array) -> Vector:
    _, velocity, acceleration = jnp.split(x, 3)
    return jnp.concatenate([velocity, acceleration, -acceleration / time_constant])


def spring(x: Vector, frequency: Array, damping: Array, force: Any = 0.0) -> Vector:
    position, velocity = jnp.split(x, 2)
    restoring = frequency * (frequency * position + 2 * damping * velocity)
    return jnp.concatenate([velocity, force - restoring])


class _SameOnEachAxis(Motion):
    """Linear motion that is discretised for one axis, and then laid out over all of them."""

    __init__ = Motion.__init__

    @property
    def linear(self) -> bool:
        return True

    def _laid_out(self, F: Array, b: Vector, Q: Array, like: Vector) -> Map:
        """The map, from one axis's F and its Q under noise of unit density."""
        d = len(like) // len(F)
        density = as_covariance(self.Q, d, "dynamics.Q", f"there are {d} axes")
        noise = Noise(on_each_axis(Q, density))
        return AffineMap(on_each_axis(F, identity(d, like)), b, lambda x, _: noise, self.angles)


class Oscillator(_SameOnEachAxis):
    __init__ = Motion.__init__

    def _printed(self) -> Call:
        return call_to(oscillator, axes_in(self.names, 2), Q=self.Q, **self.params)

    def time_scales(self) -> list[TimeScale]:
        frequency = self.params["frequency"]
        return time_scale("the period of oscillator", frequency, 1, lambda w: 2 * np.pi / w)

    def transition(self, now: Instant, like: Vector) -> Map:
        self._check_size(like)
        w, z = self.params["frequency"], self.params["damping"]
        A = jnp.array([[0, 1], [-w * w, -2 * z * w]], like.dtype)
        G = identity(2, like)[:, 1:]
        F, B, Q = discretise(A, G, G @ G.T, now.dt)
        force = jnp.broadcast_to(self.params.get("force", 0), len(like) // 2)
        return self._laid_out(F, (B * force[None, :]).reshape(-1), Q, like)


class Singer(_SameOnEachAxis):
    __init__ = Motion.__init__

    def _printed(self) -> Call:
        return call_to(singer, axes_in(self.names, 3), Q=self.Q, **self.params)

    def time_scales(self) -> list[TimeScale]:
        return time_scale("the time_constant of singer", self.params["time_constant"], FORGOTTEN)

    def transition(self, now: Instant, like: Vector) -> Map:
        self._check_size(like)
        tau, dt = self.params["time_constant"], now.dt
        z = jnp.where(tau > 0, dt / tau, jnp.nan)
        f1, f2, pp, pv, pa, vv, va, aa = series_or_formula(z, 1, _singer_series(), _singer_formula)
        h = jnp.where(z < 1, dt, tau)  # the unit of time of those integrals
        F = jnp.array([[1, dt, h**2 * f2], [0, 1, h * f1], [0, 0, jnp.exp(-z)]], like.dtype)
        pp, pv, pa, vv, va, aa = h**5 * pp, h**4 * pv, h**3 * pa, h**3 * vv, h**2 * va, h * aa
        Q = jnp.array([[pp, pv, pa], [pv, vv, va], [pa, va, aa]])
        return self._laid_out(F, jnp.zeros_like(like), Q, like)


def _singer_formula(z: Float[Array, ""]) -> list[Array]:
    """The responses of v and p to a unit of a, and the integrals in Q, for a time constant of 1."""
    e = jnp.exp(-z)
    f1, f2, aa = 1 - e, z - 1 + e, (1 - e * e) / 2
    pp = aa + z * (1 - 2 * e + z * (z / 3 - 1))
    return [f1, f2, pp, f2 * f2 / 2, aa - z * e, z - 2 * f1 + aa, f1 * f1 / 2, aa]


@functools.cache
def _singer_series(terms: int = 24) -> np.ndarray:
    """The same for an interval of 1, in powers of z."""
    k = np.arange(terms)
    response = [
        np.array([(-1) ** i / factorial(i + order) for i in range(terms)]) for order in range(3)
    ]
    pairs = [(2, 2), (2, 1), (2, 0), (1, 1), (1, 0), (0, 0)]
    integrals = [np.convolve(response[a], response[b])[:terms] / (k + a + b + 1) for a, b in pairs]
    return np.stack([response[1], response[2], *integrals], axis=1)
