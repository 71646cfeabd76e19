"""The parts of a time series, one by one. Each gives its exact F and Q for an interval."""

import abc
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from kfjax._model.dynamics import TimeScale
from kfjax._model.maps import Scalar
from kfjax._model.places import holds
from kfjax._model.printing import Readable
from kfjax._numerics.linalg import identity, ldl, rounding, solve_psd, symmetric
from kfjax._numerics.loops import repeat_while, select
from kfjax.models._parameters import FORGOTTEN, time_scale, variance

Square = Float[Array, "k k"]

_MOST_DOUBLINGS = 40


class Part(Readable):
    """Some states, and what they add to the series."""

    @property
    @abc.abstractmethod
    def states(self) -> dict[str, float]:
        """For each state, what follows the part's name in its own, and its weight in the series."""

    @abc.abstractmethod
    def over(self, dt: Scalar) -> tuple[Square, Square]:
        """F and Q. Markers are off."""

    def stationary(self) -> Square | None:
        """The covariance that it settles to, if it does. Markers are off."""
        return None

    def time_scales(self, name: str) -> list[TimeScale]:
        """As for dynamics. `name` is the part's."""
        return []


class Level(Part):
    Q: Any = eqx.field(metadata=holds("covariance"))

    @property
    def states(self) -> dict[str, float]:
        return {"": 1}

    def over(self, dt: Scalar) -> tuple[Square, Square]:
        return identity(1, dt), (variance(self.Q) * dt).reshape(1, 1)


class Trend(Part):
    Q: Any = eqx.field(metadata=holds("covariance"))
    slope_Q: Any = eqx.field(metadata=holds("covariance"))

    @property
    def states(self) -> dict[str, float]:
        return {"": 1, "_rate": 0}

    def over(self, dt: Scalar) -> tuple[Square, Square]:
        level, slope = variance(self.Q) * dt, variance(self.slope_Q) * dt
        Q = [[level + slope * dt**2 / 3, slope * dt / 2], [slope * dt / 2, slope]]
        return jnp.array([[1, dt], [0, 1]], dt.dtype), jnp.array(Q, dt.dtype)


class Seasonal(Part):
    period: Any = eqx.field(metadata=holds("vector"))
    Q: Any = eqx.field(metadata=holds("covariance"))
    harmonics: int = eqx.field(static=True)
    alternates: bool = eqx.field(static=True)  # whether the last harmonic lasts two units of time

    @property
    def states(self) -> dict[str, float]:
        states = {}
        for j in range(1, self.harmonics + 1):
            states |= {f"_{j}": 1.0, f"_{j}_quadrature": 0.0}
        if self.alternates:
            states.popitem()
        return states

    def time_scales(self, name: str) -> list[TimeScale]:
        return time_scale(f"the period of {name}", self.period, 1 / self.harmonics)

    def over(self, dt: Scalar) -> tuple[Square, Square]:
        blocks = []
        for j in range(1, self.harmonics + 1 - self.alternates):
            c, s = _cos_sin(j * dt / self.period)
            blocks.append(jnp.array([[c, s], [-s, c]]))
        if self.alternates:
            blocks.append((1 - 2 * (_whole(dt) % 2)).reshape(1, 1))
        F = block_diag(*blocks)
        return F, variance(self.Q) * dt * identity(len(F), F)


class Autoregression(Part):
    coefficients: Any = eqx.field(metadata=holds("vector"))
    Q: Any = eqx.field(metadata=holds("covariance"))
    interval: Any = eqx.field(metadata=holds("vector"))
    order: int = eqx.field(static=True)

    @property
    def states(self) -> dict[str, float]:
        return {"": 1.0} | {f"_lag_{j}": 0.0 for j in range(1, self.order)}

    def time_scales(self, name: str) -> list[TimeScale]:
        return time_scale(f"the interval of {name}", self.interval, 2)

    def _one_step(self) -> tuple[Square, Square]:
        a = jnp.reshape(self.coefficients, (1, -1))
        eye = identity(self.order, a)
        return jnp.vstack([a, eye[:-1]]), variance(self.Q) * jnp.outer(eye[0], eye[0])

    def over(self, dt: Scalar) -> tuple[Square, Square]:
        """Any whole number of steps, from its binary digits."""
        steps, one = _whole(dt / self.interval), self._one_step()
        steps = jnp.where(steps < 2.0**_MOST_DOUBLINGS, steps, jnp.nan)

        def next_digit(state: tuple[Any, ...]) -> tuple[Any, ...]:
            left, power, total = state
            power = _then(power, power)
            return left // 2, power, select(left % 2 == 1, _then(total, power), total)

        none = identity(self.order, one[0]), jnp.zeros_like(one[1])
        start = steps // 2, one, select(steps % 2 == 1, one, none)
        _, _, (F, Q) = repeat_while(lambda state: state[0] > 0, next_digit, start, _MOST_DOUBLINGS)
        return jnp.where(steps == steps, F, jnp.nan), Q

    def stationary(self) -> Square:
        """The inverse of the covariance is (A A' - B B') / Q, by Gohberg and Semencul's formula."""
        a, lag = jnp.ravel(self.coefficients), np.subtract.outer(*[np.arange(self.order)] * 2)
        A = jnp.where(lag >= 0, jnp.concatenate([jnp.ones_like(a[:1]), -a])[abs(lag)], 0)
        B = jnp.where(lag >= 0, a[::-1][abs(lag)], 0)
        information = A @ A.T - B @ B.T
        # It is positive definite just if the autoregression is stable.
        stable = (ldl(information)[1] > 0).all()
        cov = symmetric(solve_psd(information, identity(self.order, a)))
        return jnp.where(stable, variance(self.Q) * cov, jnp.nan)


class Decay(Part):
    time_constant: Any = eqx.field(metadata=holds("vector"))
    Q: Any = eqx.field(metadata=holds("covariance"))

    @property
    def states(self) -> dict[str, float]:
        return {"": 1}

    def time_scales(self, name: str) -> list[TimeScale]:
        return time_scale(f"the time_constant of {name}", self.time_constant, FORGOTTEN)

    def over(self, dt: Scalar) -> tuple[Square, Square]:
        z = (dt / self.time_constant).reshape(1, 1)
        return jnp.exp(-z), -jnp.expm1(-2 * z) * self.stationary()

    def stationary(self) -> Square:
        return (variance(self.Q) * variance(self.time_constant) / 2).reshape(1, 1)


def _then(first: tuple[Square, Square], second: tuple[Square, Square]) -> tuple[Square, Square]:
    (F1, Q1), (F2, Q2) = first, second
    return F2 @ F1, symmetric(F2 @ Q1 @ F2.T + Q2)


def _whole(count: Scalar) -> Scalar:
    """The whole number that `count` is but for the rounding of times, or else NaN."""
    nearest = jnp.round(lax.stop_gradient(count))
    allowance = 1e-4 + rounding(count) * nearest
    return jnp.where(abs(count - nearest) <= allowance, nearest, jnp.nan)


def _cos_sin(turns: Scalar) -> tuple[Scalar, Scalar]:
    """Exact at each quarter turn, where a diffuse start must see a zero and not 1e-16."""
    quarters = jnp.round(lax.stop_gradient(4 * turns))
    angle = 2 * math.pi * (turns - quarters / 4)
    c, s = jnp.cos(angle), jnp.sin(angle)
    c, s = select(quarters % 2 == 1, (-s, c), (c, s))
    return select(quarters % 4 >= 2, (-c, -s), (c, s))
