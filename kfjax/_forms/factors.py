"""The algorithms of the square-root and UD filters. Nothing here is ever differentiated."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._forms.form import ScalarUpdate, flush
from kfjax._model.maps import Scalar
from kfjax._numerics.linalg import SMALL, safe_divide
from kfjax._numerics.loops import over_rows

Square = Float[Array, "n n"]


class Columns(NamedTuple):
    """The covariance C diag(w) C'."""

    C: Float[Array, "n k"]
    w: Float[Array, " k"]

    @property
    def variances(self) -> Float[Array, " n"]:
        return (self.C * self.C) @ self.w

    def beside(self, other: "Columns") -> "Columns":
        """The sum of the two covariances."""
        return Columns(jnp.hstack([self.C, other.C]), jnp.hstack([self.w, other.w]))


@jax.jit
def gram_schmidt(columns: Columns, floors: Float[Array, " m"]) -> tuple[Columns, Columns]:
    """Modified weighted Gram-Schmidt, on as many of the first rows as there are `floors`.

    Gives the part of the covariance that those rows explain, with unit lower triangular columns,
    and what is left of the other rows. A pivot at or below its floor is zero.
    """
    (C, w), m = columns, len(floors)
    rolled = m > SMALL
    index = (jnp if rolled else np).arange(len(C))

    def step(C: Array, row: tuple[Any, Scalar]) -> tuple[Array, tuple[Array, Scalar]]:
        j, floor = row
        products = C @ (w * C[j])
        pivot = jnp.where(products[j] <= floor, 0, products[j])
        multipliers = jnp.where(index > j, products / jnp.where(pivot == 0, jnp.inf, pivot), 0)
        return C - jnp.outer(multipliers, C[j]), (jnp.where(index == j, 1, multipliers), pivot)

    C, (L, d) = over_rows(step, C, (np.arange(m), floors), rolled=rolled)
    return Columns(L.T, d), Columns(C[m:], w)


def unit_lower(columns: Columns) -> Columns:
    """The same covariance as L diag(d) L'."""
    return gram_schmidt(columns, jnp.zeros(len(columns.C), columns.C.dtype))[0]


@jax.jit
def bierman(factors: Columns, f: Float[Array, " n"], r: Scalar) -> ScalarUpdate:
    """Observe h x + N(0, r), where f = h U. The new U is as upper triangular as the old."""
    U, d = factors
    v = d * f
    # The innovation's variance, if only the columns before each one, or up to it, were uncertain.
    before = r + _sums_before(f * v)
    upto = before + f * v
    moved = _sums_before(U * v[None, :]) * safe_divide(f, before)[None, :]
    shrunk = jnp.where(upto == 0, d, d * (before / upto))
    gain = (U @ v) / jnp.where(upto[-1] == 0, jnp.inf, upto[-1])
    return ScalarUpdate(Columns(settled(U - moved, U, r == 0), shrunk), gain, upto[-1])


def carlson(L: Square, f: Float[Array, " n"], r: Scalar) -> ScalarUpdate:
    """Observe h x + N(0, r), where f = h L, and keep L lower triangular.

    It is Bierman's sweep from the last column to the first, with each weight put in its column.
    """
    (C, w), gain, s = bierman(Columns(L[:, ::-1], jnp.ones_like(f)), f[::-1], r)
    return ScalarUpdate((C * jnp.sqrt(w)[None, :])[:, ::-1], gain, s)


def potter(L: Square, f: Float[Array, " n"], r: Scalar) -> ScalarUpdate:
    """Observe h x + N(0, r), where f = h L, by shrinking L along f. It does not stay triangular."""
    s = f @ f + r
    along = safe_divide(f, jnp.sqrt(f @ f))
    part = jnp.outer(L @ along, along)
    shrunk = settled(L - part, L, r == 0) + jnp.sqrt(safe_divide(r, s)) * part
    return ScalarUpdate(shrunk, safe_divide(L @ f, s), s)


def settled(after: Array, before: Array, exact: Array) -> Array:
    """A state that an `exact` measurement determines must be left with no variance at all."""
    return jnp.where(exact, flush(after, abs(before)), after)


def _sums_before(x: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
    n = x.shape[-1]
    if n <= SMALL:
        return x @ np.tri(n, k=-1, dtype=x.dtype).T
    return jnp.cumsum(jnp.concatenate([jnp.zeros_like(x[..., :1]), x[..., :-1]], -1), -1)
