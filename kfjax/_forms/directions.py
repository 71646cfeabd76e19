"""The directions in which a variance is infinite, held as the columns of a matrix B.

Whether a state has a share in one is a question of exact zeros. So that the answer does not depend
on units, each entry is judged against the terms that it was summed from, and against nothing else.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from kfjax._forms.form import ScalarUpdate, flush
from kfjax._numerics.linalg import diagonal, rounding, shadow

Directions = Float[Array, "n d"]


def cancelled(x: Array, terms: Array) -> Array:
    """`x`, with an exact zero wherever terms of this size have cancelled.

    The allowance is well above one rounding, because errors build up from step to step.
    """
    return flush(x, terms, float(jnp.finfo(x.dtype).eps) ** (2 / 3))


def product(A: Array, B: Array) -> Array:
    """A @ B, with an exact zero wherever the terms cancel."""
    return cancelled(A @ B, abs(A) @ abs(B))


def without_rounding(F: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """F, with exact zeros for such entries as sin(pi) and cos(pi / 2) in a rotation.

    A small entry may only reflect the units of the states, so one is never judged alone. It is
    rounding if the entry opposite is too, or if it lies on the diagonal, which has no units.
    """
    size = lax.stop_gradient(abs(F))
    on_diagonal = np.eye(len(F), dtype=bool)
    own = diagonal(size)
    # Beside a positive diagonal it may be a slow rotation, which counts if it is above float64's
    # rounding: the earth turns by less than float32's between two readings of a gyroscope.
    limit = own * jnp.where(diagonal(F) < 0, rounding(F), rounding(np.zeros(())))
    weak = (size > 0) & (size <= jnp.minimum(limit[:, None], limit[None, :]))
    round_trips = jnp.where(on_diagonal, 0, size * size.T).max(1)
    faint = size**2 <= rounding(F) ** 2 * round_trips[:, None]
    negligible = jnp.where(on_diagonal, faint, weak & weak.T)
    return jnp.where(negligible, shadow(F), F)


@jax.jit
def with_infinities(finite: Float[Array, "m n"], left: Directions, right: Directions) -> Array:
    """The limit of finite + kappa left right'. A NaN stays one, so that a failure shows."""
    growth = lax.stop_gradient(product(left, right.T))
    infinite = jnp.where(growth < 0, -jnp.inf, jnp.inf).astype(finite.dtype)
    return jnp.where((growth != 0) & (finite == finite), infinite, finite)


def first(flags: Bool[Array, " n"]) -> Bool[Array, " n"]:
    """Only the first of the flags that are set."""
    return flags & ~(np.tri(len(flags), k=-1, dtype=bool) & flags[None, :]).any(1)


@jax.jit
def remove(B: Directions, h: Float[Array, " n"]) -> ScalarUpdate:
    """Condition B B' on h x, exactly.

    A Householder reflection turns the columns until h sees one alone, and that one is made zero.
    """
    u = product(h, B)
    size = lax.stop_gradient(abs(u))
    largest = size.max()
    unseen = largest == 0
    # Pivoting on the largest entry keeps the small ones free of cancellation.
    pivot = first((size == largest) & ~unseen)

    unit = jnp.where(unseen, 1, largest)
    u = jnp.where(unseen, 0, u / unit)
    norm = jnp.sqrt(jnp.where(unseen, 1, (u * u).sum()))
    e = u / norm
    length = unit * norm
    v = e + jnp.where(pivot, jnp.where(e < 0, -1, 1), 0)
    w = v / (1 + jnp.where(pivot, abs(e), 0).sum())
    rest = cancelled(B - jnp.outer(B @ v, w), abs(B) + jnp.outer(abs(B) @ abs(v), abs(w)))

    variance = jnp.where(length**2 == 0, jnp.nan, length**2)  # an underflow must not pass for zero
    return ScalarUpdate(
        jnp.where(pivot[None, :], 0, rest), product(B, e) / length, jnp.where(unseen, 0, variance)
    )
