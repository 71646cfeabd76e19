"""The gains of g-h and g-h-k trackers, and the formulas for choosing them."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._model.printing import Readable
from kfjax.design import _arguments as arguments
from kfjax.design._equations import Discrete
from kfjax.design._riccati import discrete_riccati
from kfjax.design._solvers import settled


def check_order(order: int) -> None:
    if not isinstance(order, int | np.integer) or order not in (1, 2):
        raise ValueError(f"order must be 1 (g-h) or 2 (g-h-k), but is {order!r}.")


def polynomial_step(dt: Any, order: int) -> Float[Array, "order+1 order+1"]:
    """The transition matrix of a position and its first `order` derivatives."""
    terms = (dt**k / math.factorial(k) * jnp.eye(order + 1, k=k) for k in range(1, order + 1))
    return sum(terms, jnp.eye(order + 1))


class TrackerGains(Readable):
    """The gains of a g-h tracker (order 1) or, with `k`, of a g-h-k tracker (order 2).

    A residual e adds g e to the position, h e / T to the velocity and 2 k e / T^2 to the
    acceleration, where T is the time since the last reading. In the alpha-beta-gamma notation
    whose last gain is gamma / (2 T^2), gamma is 4 k.
    """

    g: Float[Array, ""]
    h: Float[Array, ""]
    k: Float[Array, ""] | None

    def __init__(self, g: Any, h: Any, k: Any = None) -> None:
        self.g, self.h = arguments.scalar(g, "g"), arguments.scalar(h, "h")
        self.k = None if k is None else arguments.scalar(k, "k")

    @classmethod
    def optimal(cls, Q: Any, R: Any, dt: Any, *, order: int = 1) -> "TrackerGains":
        """The steady Kalman gains when the highest derivative jumps with variance Q each step.

        Order 1 is the Benedict-Bordner filter, with h^2 / (1 - g) = T^2 Q / R. Order 2 has
        k^2 / (1 - g) = T^4 Q / (4 R). R is the variance of a reading.
        """
        check_order(order)
        Q, R, dt = (
            arguments.scalar(value, name, positive=True)
            for name, value in (("Q", Q), ("R", R), ("dt", dt))
        )
        return cls._steady(Q * dt ** (2 * order) / R * jnp.diag(jnp.eye(order + 1)[-1]))

    @classmethod
    def from_tracking_index(cls, index: Any, *, order: int = 1) -> "TrackerGains":
        """Kalata's gains for the tracking index T^2 sigma_a / sigma_y.

        sigma_a is the standard deviation of an acceleration held over each step (order 1), or of
        the acceleration's change at each step (order 2). sigma_y is that of a reading.
        """
        check_order(order)
        G = arguments.scalar(index, "index", positive=True) * jnp.array([0.5, 1, 1][: order + 1])
        return cls._steady(jnp.outer(G, G))

    @classmethod
    def _steady(cls, Q: Array) -> "TrackerGains":
        P = discrete_riccati(polynomial_step(1.0, len(Q) - 1), jnp.eye(1, len(Q)), Q, 1.0)
        return cls(*(P[0] / (P[0, 0] + 1) / jnp.array([1.0, 1.0, 2.0][: len(Q)])))

    @classmethod
    def benedict_bordner(cls, g: Any) -> "TrackerGains":
        """h = g^2 / (2 - g): the least transient error for the noise that it lets through."""
        g = arguments.scalar(g, "g")
        arguments.require((g > 0) & (g <= 1), "g must be above 0 and at most 1.")
        return cls(g, g**2 / (2 - g))

    @classmethod
    def critically_damped(cls, theta: Any, *, order: int = 1) -> "TrackerGains":
        """Every pole at theta: a least-squares fit that discounts each older reading by theta."""
        check_order(order)
        theta = arguments.scalar(theta, "theta")
        arguments.require((theta >= 0) & (theta < 1), "theta must be at least 0 and below 1.")
        if order == 1:
            return cls(1 - theta**2, (1 - theta) ** 2)
        return cls(1 - theta**3, 1.5 * (1 - theta**2) * (1 - theta), 0.5 * (1 - theta) ** 3)

    @classmethod
    def growing_memory(cls, n: Any, *, order: int = 1) -> "TrackerGains":
        """The gains at reading n, from 0, of a least-squares fit to evenly spaced readings."""
        check_order(order)
        n = arguments.scalar(n, "n")
        arguments.require(n >= 0, "n counts the readings from 0, and cannot be negative.")
        if order == 1:
            return cls(*(gain / ((n + 1) * (n + 2)) for gain in (2 * (2 * n + 1), 6)))
        gains = (3 * (3 * n**2 + 3 * n + 2), 18 * (2 * n + 1), 30)
        return cls(*(gain / ((n + 1) * (n + 2) * (n + 3)) for gain in gains))

    @property
    def order(self) -> int:
        """The number of derivatives tracked."""
        return 1 if self.k is None else 2

    @property
    def stable(self) -> Array:
        """Whether errors die out, by Jury's test."""
        g, h, k = self.g, self.h, self.k
        stable = (g > 0) & (h > 0) & (2 * g + h < 4)
        return stable if k is None else stable & (k > 0) & (k * (2 - g) < g * h)

    def vector(self, dt: Any) -> Float[Array, " order+1"]:
        """The Kalman gain (g, h / T, 2 k / T^2) at the period T = `dt`."""
        dt = arguments.scalar(dt, "dt", positive=True)
        last = [] if self.k is None else [2 * self.k / dt**2]
        return jnp.stack([self.g, self.h / dt, *last])

    @arguments.precise
    def variance_reduction(self, dt: Any = 1.0, *, predicted: bool = False) -> Array:
        """The steady covariance of the estimate due to the readings' noise, divided by R.

        It is that of the filtered state, or with `predicted` that of the one-step prediction.
        """
        require_stable(self)
        n = self.order + 1
        F, H, K = polynomial_step(1.0, self.order), jnp.eye(1, n), self.vector(1.0)[:, None]
        E = F - jnp.eye(n) - K @ H @ F
        P = settled(Discrete, E, K @ K.T, K[:, 0] ** 2)
        P = F @ P @ F.T if predicted else P
        per_time = arguments.scalar(dt, "dt", positive=True) ** -jnp.arange(float(n))
        return P * jnp.outer(per_time, per_time)

    def lag(self, dt: Any, *, predicted: bool = False) -> Float[Array, ""]:
        """How far the position trails a unit acceleration (order 1) or a unit jerk (order 2)."""
        require_stable(self)
        behind = dt / self.vector(dt)[-1]
        return jnp.where(self.stable, behind if predicted else (1 - self.g) * behind, jnp.nan)


def require_stable(gains: TrackerGains) -> None:
    """Raise a ValueError if these gains make errors grow."""
    arguments.require(
        gains.stable,
        "These gains are unstable. They need g > 0, h > 0 and 2 g + h < 4, and a k must lie "
        "between 0 and g h / (2 - g).",
    )


def manoeuvre_variance(largest: Any, dt: Any, *, sigmas: Any = 1.0) -> Float[Array, ""]:
    """The Q of `TrackerGains.optimal` for the largest manoeuvre expected: (T largest / sigmas)^2.

    `largest` is an acceleration for a g-h tracker and a jerk for a g-h-k tracker. One step of it
    counts as `sigmas` standard deviations of the process noise.
    """
    dt = arguments.scalar(dt, "dt", positive=True)
    sigmas = arguments.scalar(sigmas, "sigmas", positive=True)
    return (dt * arguments.scalar(largest, "largest") / sigmas) ** 2
