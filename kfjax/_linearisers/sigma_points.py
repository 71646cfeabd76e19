"""Linearising by regression on a symmetric set of points: the unscented and cubature rules."""

import contextlib
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from kfjax._linearisers.lineariser import Lineariser
from kfjax._model.angles import wrap
from kfjax._model.faults import first_of
from kfjax._model.maps import Conditional, Map, Noise, NotDifferentiable
from kfjax._model.priors import Moments
from kfjax._numerics.linalg import diagonal, ldl, rounding, solve_unit_lower, symmetric
from kfjax._numerics.loops import repeat_while, when

# Each point on the way to a sigma point is this many times as far out as the last. The chord of a
# bearing then overshoots by a quarter of a turn at most.
_STRIDE = 1.5
_MOST_STRIDES = 100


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
        if function.linear:
            return function.tangent(near.mean, near.cov)
        centre = _at_mean(function, near)
        x, n = near.mean, len(near.mean)
        c2, weight = self._weights(n)
        offsets = _offsets(near, math.sqrt(c2))
        both = jnp.concatenate([offsets, -offsets])
        ys, fault = function.checked_values(jnp.concatenate([x[None], x[None] + both]), near.cov)
        changes = _unwrapped(function, near, both, ys, both @ centre.A.T)
        odd, even = (changes[:n] - changes[n:]) / 2, (changes[:n] + changes[n:]) / 2

        total = even.sum(0)
        shift, scatter = total / c2, even - total[None] / n
        unexplained = scatter.T @ scatter / c2 + weight * jnp.outer(shift, shift)
        noise = Noise(symmetric(centre.noise.cov + unexplained))
        fault = first_of(centre.fault, fault)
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


def _at_mean(function: Map, near: Moments) -> Conditional:
    """The map at the mean. Only angles need its slope, for which a short secant will do."""
    if not function.angles:
        return function.tangent(near.mean, near.cov, slope=False)
    with contextlib.suppress(NotDifferentiable):
        return function.tangent(near.mean, near.cov)
    x, cov = lax.stop_gradient(near)
    offsets = _offsets(Moments(x, cov), math.sqrt(jnp.finfo(x.dtype).eps))
    ys = lax.stop_gradient(function.values(jnp.concatenate([x[None], x[None] + offsets]), cov))
    changes = jax.vmap(lambda y: wrap(y - ys[0], function.angles))(ys[1:])
    centre = function.tangent(near.mean, near.cov, slope=False)
    return centre._replace(A=_slope(offsets, changes))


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


def _unwrapped(
    function: Map, near: Moments, offsets: Float[Array, "p n"], ys: Array, expected: Array
) -> Float[Array, "p m"]:
    """The changes from the first of `ys` to the others, with every turn that an angle makes.

    The function may wrap its angles, so its values do not count the turns. The tangent's `expected`
    changes do, up to half a turn. Beyond that they may be far out: a bearing from close by never
    changes by more, whatever its slope. So the function is followed outward from the mean, and at
    each point takes the turn that is nearest to the chord through the last.
    """
    changes = ys[1:] - ys[:1]
    if not function.angles:
        return changes
    m = changes.shape[1]
    is_angle = np.isin(np.arange(m), np.mod(function.angles, m))[None]
    near, offsets, centre, expected = lax.stop_gradient((near, offsets, ys[:1], expected))
    reach = jnp.where(is_angle, abs(expected), 0).max(1, keepdims=True)
    far = reach > math.pi

    def nearest(changes: Array, guess: Array) -> Array:
        turns = jnp.round(lax.stop_gradient(changes - guess) / math.tau)
        return changes - math.tau * jnp.where(is_angle & jnp.isfinite(turns), turns, 0)

    def further(state: tuple[Array, Array]) -> tuple[Array, Array]:
        fraction, chord = state
        points = near.mean[None] + jnp.minimum(fraction, 1) * offsets
        values = lax.stop_gradient(function.values(points, near.cov))
        through = nearest(values - centre, fraction * chord) / fraction
        return _STRIDE * fraction, jnp.where(fraction < 1, through, chord)

    def follow(chord: Array) -> Array:
        start = jnp.where(far, math.pi / 2 / reach, 1), chord
        return repeat_while(lambda state: (state[0] < 1).any(), further, start, _MOST_STRIDES)[1]

    return nearest(changes, when(far.any(), follow, expected))
