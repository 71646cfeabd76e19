"""Collapsing many independent readings to a few that say as much about the state.

This is the transformation of Jungbacker and Koopman (Econometrics Journal 18, 2015), found by QR so
that H may have any rank. With each row divided by its noise's deviation, [H v] = Q T, and

    |v - H x|^2 = |T (-x, 1)|^2.

So the n + 1 rows of the triangle T, with unit noise, stand for all m. That takes O(m n^2)
operations and no m-by-m array. Exact readings cannot be weighted, so up to n of them are kept as
they are; any others must repeat those.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from kfjax._forms.form import Form, diagonal_matrix
from kfjax._forms.least_squares import MOST_WRITTEN_OUT
from kfjax._model.maps import Scalar, Vector
from kfjax._numerics.linalg import SMALL, diagonal, rounding, safe_divide, shadow
from kfjax._numerics.loops import over_rows, when

Triangle = Float[Array, "n+1 n+1"]


class Readings(NamedTuple):
    """The innovation v = H (x - mean) + N(0, R). A missing row is zero, with unit noise."""

    v: Float[Array, " m"]
    H: Float[Array, "m n"]
    R: Float[Array, "m m"]
    counted: Bool[Array, " m"]  # whether a row adds its log(2 pi) to the likelihood
    expected: Float[Array, " m"]  # what was subtracted from y, whose rounding v holds

    def sizes(self, magnitudes: Vector) -> Float[Array, " m"]:
        """The size of the terms of each innovation, for states of these magnitudes."""
        return abs(self.v) + abs(self.expected) + abs(self.H) @ magnitudes


class Remainder(NamedTuple):
    """What collapsed readings leave out. None of it depends on the state."""

    count: Scalar | float = 0.0  # of the readings that have noise
    log_determinant: Scalar | float = 0.0  # of their R
    squares: Scalar | float = 0.0  # adds to the normalised innovation squared
    contradicted: Bool[Array, ""] | bool = False  # whether exact readings disagree


def is_worth_collapsing(form: Form, H: Float[Array, "m n"]) -> bool:
    """Whether that would leave fewer rows, unless a user has chosen how to take them."""
    m, n = H.shape
    return getattr(form, "sequential", None) is None and m > max(SMALL, 2 * n + 1)


def collapse(
    form: Form, readings: Readings, variances: Float[Array, " m"], magnitudes: Vector
) -> tuple[Readings, Remainder]:
    """Equivalent readings, 2 n + 1 of them, for noises that are independent with these variances.

    `magnitudes` are those of the states, against whose rounding a contradiction is judged.
    The rows of H for missing readings may hold anything, so that a constant H stays constant.
    """
    n = readings.H.shape[1]
    seen = readings.counted
    positive = variances > 0
    noisy = seen & positive
    # The gaps are applied last, so that constant variances need no work at each step.
    usable = jnp.where(positive, variances, 1)
    weights = jnp.where(noisy, lax.rsqrt(usable), 0)
    logs = jnp.where(variances >= 0, jnp.log(usable), jnp.nan)
    log_determinant = jnp.where(seen, logs, 0).sum()

    columns = jnp.where(noisy[None, :], readings.H.T, 0) * weights[None, :]
    T, squares = _triangularise(columns, readings.v * weights)
    exact, contradicted = _exact_readings(form, readings, variances, magnitudes)
    ones = jnp.ones_like(T[0])
    collapsed = Readings(
        v=jnp.concatenate([exact.v, T[:, n]]),
        H=jnp.vstack([exact.H, T[:, :n]]),
        R=diagonal_matrix(jnp.concatenate([diagonal(exact.R), ones])),
        counted=jnp.concatenate([exact.counted, np.zeros(n + 1, bool)]),
        expected=jnp.concatenate([exact.expected, jnp.zeros_like(ones)]),
    )
    return collapsed, Remainder(noisy.sum(dtype=T.dtype), log_determinant, squares, contradicted)


def _triangularise(columns: Float[Array, "n m"], v: Float[Array, " m"]) -> tuple[Triangle, Scalar]:
    """T for the matrix with these columns and then v, and what its last entry's square lacks.

    It is modified Gram-Schmidt. A triangular factor has no derivative where it is singular, so the
    directions are held constant: taking any unit vector's share out of every column keeps the sums
    of products. What is then left of the columns is zero, and adds only to second derivatives.
    """
    n = len(columns)
    rolled = n > MOST_WRITTEN_OUT

    def eliminate(columns: Array, row: tuple[Any]) -> tuple[Array, tuple[Array, Array]]:
        direction = _unit(lax.stop_gradient(columns)[row[0]])
        shares = columns @ direction
        return columns - jnp.outer(shares, direction), (direction, shares)

    def project(v: Array, row: tuple[Array]) -> tuple[Array, Scalar]:
        share = row[0] @ v
        return v - share * row[0], share

    # H is reduced apart from v, so that tracks and steps with the same H share that work.
    columns, (directions, upper) = over_rows(eliminate, columns, (np.arange(n),), rolled=rolled)
    residual, projections = over_rows(project, v, (directions,), rolled=rolled)
    left = jnp.vstack([shadow(columns), residual])
    direction = _unit(lax.stop_gradient(residual))
    last = jnp.append(shadow(columns) @ direction, residual @ direction)
    upper = jnp.where(np.tri(n, k=-1, dtype=bool), shadow(upper), upper)
    T = jnp.vstack([jnp.column_stack([upper, projections]), last])
    left = shadow(left - jnp.outer(last, direction))
    return _absorb(T, left @ left.T)


def _unit(x: Float[Array, " m"]) -> Float[Array, " m"]:
    """`x` scaled to unit length, or zero if its square underflows."""
    square = x @ x
    negligible = square < float(jnp.finfo(x.dtype).tiny) / rounding(x)
    return x * jnp.where(negligible, 0, lax.rsqrt(square))


def _absorb(T: Triangle, E: Triangle) -> tuple[Triangle, Scalar]:
    """T + X with T' X + X' T = E, for an E of second order, and what remains in E's last entry."""
    n = len(T) - 1
    known = lax.stop_gradient(T[:n])
    pivots = diagonal(known[:, :n])
    pivots = jnp.where(pivots**2 > rounding(T) * (known[:, :n] ** 2).sum(0), pivots, 0)

    def substitute(E: Triangle, row: tuple[Array, Array, Scalar]) -> tuple[Triangle, Array]:
        j, t, pivot = row
        on_diagonal = safe_divide(E[j, j], 2 * pivot)
        x = safe_divide(E[j] - on_diagonal * t, pivot)
        both = jnp.outer(t, x)
        return E - both - both.T, x

    E, X = lax.scan(substitute, E, (jnp.arange(n), known, pivots))
    return T + jnp.pad(shadow(X), ((0, 1), (0, 0))), shadow(E[n, n])


def _exact_readings(
    form: Form, readings: Readings, variances: Float[Array, " m"], magnitudes: Vector
) -> tuple[Readings, Bool[Array, ""]]:
    """The first exact readings with independent rows of H, and whether the others contradict them.

    There are n rows, of which those that are not needed are missing.
    """
    v, H, _, seen, expected = readings
    n = H.shape[1]
    exact = seen & (variances == 0)

    def choose(_: Any) -> tuple[Array, Array, Array]:
        table = jnp.where(exact[:, None], jnp.column_stack([H, v]), 0)
        terms = jnp.column_stack([abs(table[:, :n]), readings.sizes(magnitudes)])
        chosen, contradicted = _independent_rows(form, *lax.stop_gradient((table, terms)))
        others = jnp.where(exact[:, None], jnp.column_stack([variances, expected]), 0)
        return chosen.astype(v.dtype) @ jnp.hstack([table, others]), chosen.any(1), contradicted

    none = jnp.zeros((n, n + 3), v.dtype), jnp.zeros(n, bool), jnp.array(False)
    rows, found, contradicted = when(exact.any(), choose, none)
    R = diagonal_matrix(jnp.where(found, rows[:, n + 1], 1))
    return Readings(rows[:, n], rows[:, :n], R, found, rows[:, n + 2]), contradicted


def _independent_rows(
    form: Form, table: Float[Array, "m n+1"], terms: Float[Array, "m n+1"]
) -> tuple[Bool[Array, "n m"], Bool[Array, ""]]:
    """Flags for the first independent rows of the equations [H v], and whether they disagree.

    It is Gaussian elimination, which judges each entry against the size of its `terms`.
    """
    n = table.shape[1] - 1
    tolerance = form.resolution(table) ** 0.5
    scales = terms[:, :n].max(0)

    def eliminate(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        table, terms = carry
        H = jnp.where(abs(table) > tolerance * terms, table, 0)[:, :n]
        row = _first((H != 0).any(1))
        pick = row.astype(table.dtype)
        scores = safe_divide(abs(pick @ H), scales)
        column = table[:, :n] @ _first(scores == scores.max()).astype(table.dtype)
        multipliers = safe_divide(column, pick @ column)
        table = table - jnp.outer(multipliers, pick @ table)
        return (table, terms + jnp.outer(abs(multipliers), pick @ terms)), row

    (table, terms), chosen = lax.scan(eliminate, (table, terms), length=n)
    return chosen, is_contradiction(table[:, n], terms[:, n])


def is_contradiction(residuals: Float[Array, " m"], sizes: Float[Array, " m"]) -> Bool[Array, ""]:
    """Whether readings that were known exactly differ by more than the rounding of their terms."""
    return (abs(residuals) > rounding(sizes) ** 0.5 * sizes).any()


def _first(flags: Bool[Array, " m"]) -> Bool[Array, " m"]:
    """Only the first of the flags that are set, in O(m) operations."""
    index = np.arange(len(flags), dtype=np.int32)
    return index == jnp.where(flags, index, len(flags)).min()
