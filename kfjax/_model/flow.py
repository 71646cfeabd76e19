"""The map from one step to the next under a nonlinear differential equation."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from kfjax._model.faults import Code, Fault, fault_if
from kfjax._model.integrate import Integrator, runge_kutta
from kfjax._model.maps import (
    Conditional,
    Map,
    Noise,
    NotDifferentiable,
    Scalar,
    Vector,
    value_and_jacobian,
)
from kfjax._numerics.linalg import diagonal, identity, rounding

Matrix = Float[Array, "n n"]
Solution = tuple[Vector, Matrix, Matrix]  # the mean, F and Q


@dataclasses.dataclass(frozen=True)
class Flow(Map):
    """The solution of dx/ds = f(x, s) + noise of spectral density W(x, s), for s from 0 to dt.

    Errors are judged against the state's own standard deviations, and so have no units.
    """

    f: Callable[[Vector, Scalar], Vector]
    W: Callable[[Vector, Scalar], Matrix]
    dt: Scalar
    integrate: Integrator
    angles: tuple[int, ...]
    linear: bool = False

    def tangent(self, x: Vector, cov: Matrix, slope: bool = True) -> Conditional:
        """With J the Jacobian of f along the path: dF/ds = J F, and dQ/ds = J Q + Q J' + W.

        The noise needs J even without `slope`. Central differences then serve if JAX has none.
        """
        variances = _variances(cov)

        def rate(z: Solution, s: Scalar) -> Solution:
            x, F, Q = z
            W = self.W(x, s)
            try:
                velocity, J = value_and_jacobian(lambda x: self.f(x, s), x)
            except NotDifferentiable:
                if slope:
                    raise
                velocity = self.f(x, s)
                reach = variances + abs(diagonal(Q + W * self.dt)) + (velocity * self.dt) ** 2
                scale = jnp.sqrt(lax.stop_gradient(reach))
                J = _central_differences(lambda x: self.f(x, s), x, scale)
            JQ = J @ Q
            return velocity, J @ F, JQ + JQ.T + W

        def relative_error(end: Solution, error: Solution, tolerance: float) -> Scalar:
            (mean, F, Q), (mean_error, F_error, Q_error) = end, error
            spread = F**2 @ variances + abs(diagonal(Q))
            covariance_error = jnp.maximum(
                jnp.sqrt(_ratio(F_error**2 @ variances, spread)), _ratio(diagonal(Q_error), spread)
            )
            # A state of zero or infinite variance has no scale, but its own entry of F needs none.
            unscaled = jnp.where(variances == 0, diagonal(F_error), 0)
            covariance_error = jnp.maximum(covariance_error, _ratio(unscaled, 1 + abs(diagonal(F))))
            return jnp.maximum(
                _mean_error(x, mean, mean_error, spread, tolerance), covariance_error / tolerance
            )

        start = x, identity(len(x), x), jnp.zeros_like(cov)
        (mean, F, Q), arrived = self.integrate(
            rate, start, self.dt, relative_error, lambda z, s, h: _stays_finite(self.f, z[0], s, h)
        )
        return Conditional(x, mean, F, Noise(Q), fault_if(~arrived, Fault.INTEGRATION))

    def values(self, xs: Float[Array, "p n"], cov: Matrix) -> Float[Array, "p n"]:
        ends, fault = self.checked_values(xs, cov)
        return jnp.where(fault == 0, ends, jnp.nan)

    def checked_values(
        self, xs: Float[Array, "p n"], cov: Matrix
    ) -> tuple[Float[Array, "p n"], Code]:
        """All the points take the same steps, so that their differences are accurate too."""
        rate = jax.vmap(self.f, (0, None))
        spread = jnp.broadcast_to(_variances(cov), xs.shape)
        ends, arrived = self.integrate(
            rate,
            xs,
            self.dt,
            lambda end, error, tolerance: _mean_error(xs, end, error, spread, tolerance),
            lambda z, s, h: _stays_finite(rate, z, s, h),
        )
        return ends, fault_if(~arrived, Fault.INTEGRATION)


def _central_differences(f: Callable[[Vector], Vector], x: Vector, scale: Vector) -> Matrix:
    """The Jacobian of a function that is smooth over `scale`, which is how far each state moves.

    The step balances truncation against the rounding of x. A state that stays at zero gets zeros.
    """
    size = abs(lax.stop_gradient(x))
    scale = jnp.where(scale > 0, scale, size)
    eps = jnp.finfo(x.dtype).eps
    steps = jnp.maximum(jnp.cbrt(eps * (size + scale) * scale**2), rounding(x) * size)
    moves = identity(len(x), x) * steps[None]
    above = x[None] + moves
    below = x[None] - moves
    widths = lax.stop_gradient(diagonal(above - below))
    changes = jax.vmap(f)(above) - jax.vmap(f)(below)
    return changes.T / jnp.where(widths == 0, 1, widths)[None]


def _variances(cov: Matrix) -> Vector:
    variances = lax.stop_gradient(diagonal(cov))
    return jnp.where(variances < jnp.inf, variances, 0)


def _ratio(error: Array, scale: Array) -> Scalar:
    return jnp.where(error == 0, 0, abs(error) / scale).max()


def _mean_error(
    start: Array, end: Array, error: Array, variance: Array, tolerance: float
) -> Scalar:
    """A state that is known exactly is judged against the distance that it has moved."""
    scale = jnp.where(variance > 0, jnp.sqrt(variance), abs(end - start))
    return _ratio(error, tolerance * scale + rounding(end) * abs(end))


def _stays_finite(
    f: Callable[[Array, Scalar], Array], x: Array, s: Scalar, h: Scalar
) -> Bool[Array, ""]:
    """Whether a step of the mean alone ends with room to spare for its derivatives."""
    end, error = runge_kutta(f, *lax.stop_gradient((x, s, h)))
    return abs(error).sum() <= abs(x).sum() + 1e-2 * jnp.minimum(abs(end).sum(), 1e15)
