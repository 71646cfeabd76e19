"""The directions in which a variance is infinite, held as the columns of a matrix B.

Whether a direction has been observed is a question of rank. So that the answer does not depend on
units, each entry is judged against the terms that it was summed from, and against nothing else.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from kfjax._backend.linalg import identity, rounding
from kfjax._backend.loops import when
from kfjax._forms.form import Conditioned, Scalars, ScalarUpdate, flush, in_turn
from kfjax._model.maps import Noise

Directions = Float[Array, "n d"]


def _allowance(like: Array) -> float:
    """Well above one rounding: errors build up for as long as a direction goes unobserved."""
    return float(jnp.finfo(like.dtype).eps) ** (2 / 3)


def product(A: Array, B: Array) -> Array:
    """A @ B, with an exact zero wherever the terms cancel."""
    return flush(A @ B, abs(A) @ abs(B), _allowance(B))


@jax.jit
def with_infinities(finite: Float[Array, "m n"], left: Directions, right: Directions) -> Array:
    """The limit of finite + kappa left right'. A NaN stays one, so that a failure shows."""
    growth = lax.stop_gradient(product(left, right.T))
    infinite = jnp.where(growth < 0, -jnp.inf, jnp.inf).astype(finite.dtype)
    return jnp.where((growth != 0) & (finite == finite), infinite, finite)


def covariance_of(noise: Noise) -> Float[Array, "m m"]:
    B = noise.directions
    return noise.cov if B is None else with_infinities(noise.cov, B, B)


@jax.jit
def observe(B: Directions, scalars: Scalars) -> Conditioned:
    """Condition B B' on these scalars, whose noise is negligible beside it.

    A scalar with a variance of zero sees none of the directions that those before it have left.
    """
    return in_turn(lambda B, h, r, i: _remove(B, h), B, scalars, rolled=True)


def merge(B: Directions) -> Float[Array, "n n"]:
    """A square matrix with the same B B'."""

    def peel(B: Directions, h: Array) -> tuple[Directions, Array]:
        B, gain, variance = _remove(B, h)
        return B, gain * jnp.sqrt(variance)

    return lax.scan(peel, lax.stop_gradient(B), identity(len(B), B))[1].T


@jax.jit
def free_states(B: Directions) -> tuple[Bool[Array, " n"], Float[Array, "n n"]]:
    """One state for each direction, and the V with V B = 0 that expresses the others given those.

    It prefers the states that the directions move most, which keeps the entries of V small.
    """
    eye = identity(len(B), B)

    def fix(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], None]:
        B, free, V = carry
        score = abs(B).sum(1)
        chosen = _first((score >= (1 - rounding(score)) * score.max()) & (score > 0))
        h = chosen.astype(B.dtype)
        B, gain, _variance = _remove(B, h)
        return (B, free | chosen, V - jnp.outer(gain, h @ V)), None

    def fix_all(none: tuple[Array, Array]) -> tuple[Array, Array]:
        _, free, V = lax.scan(fix, (B, *none), length=len(B))[0]
        return free, jnp.where(free[:, None], 0, V)

    return when((B != 0).any(), fix_all, (jnp.zeros(len(B), bool), eye))


def _first(flags: Bool[Array, " n"]) -> Bool[Array, " n"]:
    return flags & ~(np.tri(len(flags), k=-1, dtype=bool) & flags[None, :]).any(1)


@jax.jit
def _remove(B: Directions, h: Float[Array, " n"]) -> ScalarUpdate:
    """Reflect the columns until h sees one alone, and drop that one, so the rank falls exactly."""
    u = product(h, B)
    size = lax.stop_gradient(abs(u))
    largest = size.max()
    unseen = largest == 0
    # Pivoting on the largest entry keeps the small ones free of cancellation.
    pivot = _first((size == largest) & ~unseen)

    unit = jnp.where(unseen, 1, largest)
    u = jnp.where(unseen, 0, u / unit)
    norm = jnp.sqrt(jnp.where(unseen, 1, (u * u).sum()))
    e, length = u / norm, unit * norm
    v = e + jnp.where(pivot, jnp.where(e < 0, -1, 1), 0)
    w = v / (1 + jnp.where(pivot, abs(e), 0).sum())
    terms = abs(B) + jnp.outer(abs(B) @ abs(v), abs(w))
    rest = flush(B - jnp.outer(B @ v, w), terms, _allowance(B))

    variance = jnp.where(length**2 == 0, jnp.nan, length**2)  # an underflow must not pass for zero
    return ScalarUpdate(
        jnp.where(pivot[None, :], 0, rest), product(B, e) / length, jnp.where(unseen, 0, variance)
    )
