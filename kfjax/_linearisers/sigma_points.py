"""Linearising by regression on a symmetric set of points: the unscented and cubature rules."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from kfjax._backend.linalg import diagonal, ldl, rounding, solve_unit_lower, symmetric
from kfjax._linearisers.lineariser import Lineariser
from kfjax._model.angles import wrap
from kfjax._model.faults import first_of
from kfjax._model.maps import Conditional, Map, Noise
from kfjax._model.priors import Moments


class SigmaPoints(Lineariser):
    """The scaled unscented transform, as an affine map plus the noise that it leaves unexplained.

    The points are the mean, and the mean plus and minus c times each column of P's Cholesky factor,
    with c^2 = alpha^2 (n + kappa). Along each column the function has an odd part, which gives the
    slope, and an even part e, which gives the rest:

        shift = sum(e) / c^2
        unexplained = sum((e - mean(e)) (e - mean(e))') / c^2
                      + (beta + alpha^2 kappa / n) shift shift'

    These are the usual weighted sums, arranged so that nothing large cancels.
    """

    alpha: float = eqx.field(static=True)
    beta: float = eqx.field(static=True)
    kappa: float = eqx.field(static=True)

    def __call__(self, function: Map, near: Moments) -> Conditional:
        tangent = function.tangent(near.mean, near.cov)
        if function.linear:
            return tangent
        x, n = near.mean, len(near.mean)
        c2, weight = self._weights(n)
        offsets = _offsets(near, math.sqrt(c2))
        both = jnp.concatenate([offsets, -offsets])
        ys, fault = function.checked_values(jnp.concatenate([x[None], x[None] + both]), near.cov)
        changes = _the_short_way(ys[1:] - ys[:1], both @ tangent.A.T, function.angles)
        odd, even = (changes[:n] - changes[n:]) / 2, (changes[:n] + changes[n:]) / 2

        total = even.sum(0)
        shift, scatter = total / c2, even - total[None] / n
        unexplained = scatter.T @ scatter / c2 + weight * jnp.outer(shift, shift)
        noise = Noise(symmetric(tangent.noise.cov + unexplained))
        fault = first_of(tangent.fault, fault)
        return Conditional(x, ys[0] + shift, _slope(offsets, odd), noise, fault)

    def _weights(self, n: int) -> tuple[float, float]:
        c2, weight = self.alpha**2 * (n + self.kappa), self.beta + self.alpha**2 * self.kappa / n
        if not (c2 > 0 and weight >= 0):
            raise ValueError(
                f"With {n} state(s), alpha={self.alpha}, beta={self.beta} and kappa={self.kappa} "
                "can give negative variances. The UKF needs n + kappa > 0 and "
                "beta + alpha^2 kappa / n >= 0: raise kappa or beta."
            )
        return c2, weight


def _offsets(near: Moments, c: float) -> Float[Array, "n n"]:
    """An upper triangle, with a row for each pair of points, as rounded by adding to the mean."""
    x, (L, d) = near.mean[None], ldl(near.cov)
    # A variance too small to move the mean would otherwise get no slope, and so be lost.
    least = lax.stop_gradient(rounding(d) * abs(near.mean))
    size = jnp.where(d == 0, 0, jnp.maximum(c * jnp.sqrt(jnp.where(d == 0, 1, d)), least))
    offsets = (x + size[:, None] * L.T) - x
    return jnp.where(np.tri(len(d), dtype=bool).T, x - (x - offsets), 0)


def _slope(offsets: Float[Array, "n n"], odd: Float[Array, "n m"]) -> Float[Array, "m n"]:
    """The A with offsets A' = odd. A state that the others fix exactly gets a column of zeros."""
    size = diagonal(offsets)
    scale = jnp.where(size == 0, 0, 1 / jnp.where(size == 0, 1, size))[:, None]
    return solve_unit_lower((scale * offsets)[::-1, ::-1], (scale * odd)[::-1])[::-1].T


def _the_short_way(
    changes: Float[Array, "p m"], expected: Float[Array, "p m"], angles: tuple[int, ...]
) -> Float[Array, "p m"]:
    """Wrapped changes, unless the tangent shows that an angle really went more than half round."""
    if not angles:
        return changes
    wrapped = wrap(changes, angles)
    is_angle = np.isin(np.arange(changes.shape[1]), np.mod(angles, changes.shape[1]))[None]
    really = is_angle & (abs(changes - expected) < abs(wrapped - expected))
    return jnp.where(really, changes, wrapped)
