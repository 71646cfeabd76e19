"""The coordinated turn, in closed form.

In the plane, write vectors as complex numbers. Over dt the velocity turns through the angle
a = turn_rate dt, and every integral is one of Stumpff's functions, c_k = sum (-a^2)^j / (2j + k)!.
"""

import functools
from math import factorial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._model.continuous import ContinuousDynamics
from kfjax._model.functions import Instant
from kfjax._model.maps import AffineMap, FunctionMap, Map, Noise, Vector
from kfjax._model.printing import Call, call_to
from kfjax._numerics.linalg import symmetric
from kfjax.models._layout import Axes, axes_in, axis_names, state_names
from kfjax.models._parameters import not_negative, parameter, variance
from kfjax.models._stock import Motion, series_or_formula


def coordinated_turn(
    axes: Axes, Q: Any, *, turn_Q: Any = None, turn_rate: Any = None, climb_Q: Any = None
) -> ContinuousDynamics:
    """Motion at a steady speed round a circle, in the plane of the first two axes.

    The states are those of `constant_velocity`. Give either `turn_Q`, and `turn_rate` is a last
    state, or `turn_rate`, and the model is linear. A positive rate, in radians per unit of time,
    turns from the first axis towards the second.

    Args:
        axes: 2 or 3, or their names. Along a third axis the velocity is constant.
        Q: The spectral density of the acceleration along each axis: a number.
        turn_Q: The variance that the turn rate gains in a unit of time; 0 for a steady turn.
        turn_rate: The turn rate, if it is not a state.
        climb_Q: The spectral density along the third axis, if that is not `Q`.
    """
    d = len(axis_names(axes))
    if d not in (2, 3) or (d == 2 and climb_Q is not None):
        raise ValueError(f"A turn needs 2 or 3 axes, and climb_Q needs 3, but there are {d}.")
    if (turn_Q is None) == (turn_rate is None):
        raise ValueError(
            "Give either turn_Q, to estimate the turn rate as a state, or turn_rate, if it is a "
            "parameter."
        )
    given = {"turn_Q": turn_Q, "climb_Q": climb_Q}
    return Turn(
        turning,
        not_negative(Q, "Q"),
        names=state_names(axes, 2, *["turn_rate"] * (turn_rate is None)),
        params=None if turn_rate is None else {"turn_rate": parameter(turn_rate, "turn_rate")},
        noise_params={k: not_negative(q, k) for k, q in given.items() if q is not None},
    )


def turning(x: Vector, turn_rate: Any = None) -> Vector:
    d = len(x) // 2
    w, v = x[-1] if turn_rate is None else turn_rate, x[d : 2 * d]
    turn = jnp.stack([-w * v[1], w * v[0]])
    return jnp.concatenate([v, turn, jnp.zeros(len(x) - d - 2, x.dtype)])


class Turn(Motion):
    __init__ = Motion.__init__

    @property
    def linear(self) -> bool:
        return "turn_rate" in self.params

    def _printed(self) -> Call:
        return call_to(coordinated_turn, axes_in(self.names, 2), Q=self.Q, **self.params)

    def _densities(self) -> tuple[Array, Array, Array]:
        """Of the acceleration in the plane and out of it, and of the change in turn rate."""
        climb, turn = self.params.get("climb_Q", self.Q), self.params.get("turn_Q", 0 * self.Q)
        return variance(self.Q), variance(climb), variance(turn)

    def _noise(self, x: Vector, now: Instant) -> Noise:
        (q, climb, turn), d = self._densities(), len(x) // 2
        densities = [0] * d + [q, q, climb][:d] + [turn] * (not self.linear)
        return Noise(jnp.diag(jnp.array(densities, x.dtype)))

    def transition(self, now: Instant, like: Vector) -> Map:
        self._check_size(like)
        d, dt = len(like) // 2, now.dt
        if self.linear:
            w = self.params["turn_rate"]
            noise = Noise(self._acceleration_noise(d, w, dt))
            F = _transition(d, w, dt)
            return AffineMap(F, jnp.zeros_like(like), lambda x, _: noise, self.angles)

        def f(x: Vector) -> Vector:
            return jnp.concatenate([_transition(d, x[-1], dt) @ x[:-1], x[-1:]])

        def built_up(x: Vector, _: int) -> Noise:
            steering = _steering_noise(d, f(x)[d : d + 2], x[-1], dt)
            pushing = jnp.pad(self._acceleration_noise(d, x[-1], dt), (0, 1))
            return Noise(symmetric(pushing + self._densities()[2] * steering))

        return FunctionMap(f, built_up, self.angles)

    def _acceleration_noise(self, d: int, w: Array, dt: Array) -> Float[Array, "2*d 2*d"]:
        (q, climb, _), a = self._densities(), w * dt
        _, c2, c3, *_ = _integrals(a)
        pp = dt**3 * _block(d, 2 * q * c3, 0, climb / 3)
        pv = dt**2 * _block(d, q * c2, -q * a * c3, climb / 2)
        return jnp.block([[pp, pv], [pv.T, dt * _block(d, q, 0, climb)]])


def _transition(d: int, w: Array, dt: Array) -> Float[Array, "2*d 2*d"]:
    a = w * dt
    c1, c2, *_ = _integrals(a)
    eye = jnp.eye(d, dtype=a.dtype)
    moved, turned = dt * _block(d, c1, a * c2, 1), _block(d, jnp.cos(a), jnp.sin(a), 1)
    return jnp.block([[eye, moved], [jnp.zeros_like(eye), turned]])


def _steering_noise(d: int, v: Float[Array, "2"], w: Array, dt: Array) -> Float[Array, "n n"]:
    """The covariance that a turn rate of unit density builds up, where `v` is the final velocity.

    A unit kick to the turn rate, a time r before the end, changes the final velocity by r i v, and
    the position by r^2 (c_2 i v + w r c_3 v), with the c at the angle w r.
    """
    a = w * dt
    _, _, c3, c4, c5, sideways, forwards = _integrals(a)
    both = a * c3 * c3 / 2
    by_velocity = c3 - c4, a * (c4 - c5)
    # The moments of the position along i v and along v, the velocity along i v, and the rate.
    moments = jnp.array(
        [
            [sideways, both, by_velocity[0], c3],
            [both, forwards, by_velocity[1], a * c4],
            [*by_velocity, 1 / 3, 1 / 2],
            [c3, a * c4, 1 / 2, 1],
        ],
        v.dtype,
    )
    vx, vy = dt * v
    still = [[0, 0, 0, 0]] * (d - 2)
    position = [[-dt * vy, dt * vx, 0, 0], [dt * vx, dt * vy, 0, 0], *still]
    velocity = [[0, 0, -vy, 0], [0, 0, vx, 0], *still]
    directions = jnp.array([*position, *velocity, [0, 0, 0, 1]], v.dtype)
    return dt * (directions @ moments @ directions.T)


def _block(d: int, real: Array, imaginary: Any, third: Any) -> Float[Array, "d d"]:
    """Multiplies the plane by a complex number, and a third axis by a real one."""
    rows = [[real, -imaginary, 0], [imaginary, real, 0], [0, 0, third]]
    return jnp.array([row[:d] for row in rows[:d]], real.dtype)


def _integrals(a: Float[Array, ""]) -> Float[Array, "7"]:
    """c_1 to c_5, and the integrals of (r^2 c_2)^2 and (a r^3 c_3)^2, at a r, for r from 0 to 1."""
    return series_or_formula(a * a, 4, _series(), _formula)


def _formula(squared: Float[Array, ""]) -> list[Array]:
    a = jnp.sqrt(squared)
    c0, c1 = jnp.cos(a), jnp.sin(a) / a
    c2, c3 = (1 - c0) / squared, (1 - c1) / squared
    c4, c5 = (1 / 2 - c2) / squared, (1 / 6 - c3) / squared
    sideways = (3 / 2 - 2 * c1 + c0 * c1 / 2) / squared / squared
    forwards = (1 / 3 + (1 / 2 - 2 * (c1 - c0) - c0 * c1 / 2) / squared) / squared
    return [c1, c2, c3, c4, c5, sideways, forwards]


@functools.cache
def _series(terms: int = 14) -> np.ndarray:
    """The same in powers of a^2."""
    c = {k: np.array([(-1) ** j / factorial(2 * j + k) for j in range(terms)]) for k in range(1, 6)}
    powers = 2 * np.arange(terms) + 5
    sideways = np.convolve(c[2], c[2])[:terms] / powers
    forwards = np.convolve([0, 1], np.convolve(c[3], c[3]))[:terms] / powers
    return np.stack([*c.values(), sideways, forwards], axis=1)
