"""Factors and solves for covariances, which may be singular.

Small matrices use plain arithmetic, because a LAPACK call inside a loop costs more than all the
rest of a filter step. Large ones use the ordinary routines.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from kfjax._numerics.loops import anywhere, over_rows, when

T = TypeVar("T")

SMALL = 10  # the most rows for which a factorisation is written out


def rounding(like: Any) -> float:
    """The relative size below which a difference of such numbers is taken to be zero."""
    return 8 * float(jnp.finfo(like.dtype).eps)


def residue(like: Any) -> float:
    """The same for a difference that may have gathered rounding over many steps."""
    return float(jnp.finfo(like.dtype).eps) ** 0.8


def symmetric(A: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """`A`, which is symmetric but for rounding, made exactly so from its upper triangle."""
    return jnp.where(np.tri(len(A), dtype=bool), A.T, A)


def diagonal(A: Float[Array, "n n"]) -> Float[Array, " n"]:
    """`jnp.diagonal` without a gather, whose derivative would be a slow scatter."""
    return A.reshape(-1)[:: len(A) + 1] if len(A) > 1 else A[0]


def identity(n: int, like: Any) -> Float[Array, "n n"]:
    return jnp.eye(n, dtype=like.dtype)


def safe_divide(a: Any, b: Any) -> Any:
    """a / b, and zero, with zero derivatives, where b is zero. `b` runs along the last axis."""
    b = jnp.broadcast_to(b, jnp.shape(a)) if jnp.ndim(a) > jnp.ndim(b) else b
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def shadow(x: Array) -> Array:
    """Zero, with the derivatives of x."""
    return x - lax.stop_gradient(x)


def graft(value: T, derivatives_of: T) -> T:
    """The values of one pytree, with all the derivatives of another that computes the same thing.

    This lets an accurate algorithm that is not differentiable everywhere (a square root at zero,
    say) borrow its derivatives from a smooth one.
    """

    def leaf(a: Any, b: Any) -> Any:
        if not jnp.issubdtype(jnp.result_type(a), jnp.floating):
            return a
        return lax.stop_gradient(a) + shadow(b)

    return jax.tree.map(leaf, value, derivatives_of)


def ldl(A: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """A = L diag(d) L', with L unit lower triangular, for a positive semidefinite A.

    A pivot that is lost in rounding, relative to its own diagonal entry, is exactly zero. One that
    is clearly negative is NaN.
    """
    n = len(A)
    if n > SMALL:
        return _large_ldl(A)
    scales, columns, pivots = diagonal(A), [], []
    for j in range(n):
        column, pivot, A = _eliminate(A, A[:, j], A[j, j], scales[j], np.arange(n) - j)
        columns.append(column)
        pivots.append(pivot)
    return jnp.stack(columns, axis=1), jnp.stack(pivots)


def _eliminate(
    A: Array, column: Array, pivot: Array, scale: Array, below: Any
) -> tuple[Array, ...]:
    """One column of L, its pivot, and what then remains of A."""
    usable = pivot > rounding(A) * scale
    multipliers = jnp.where((below > 0) & usable, column / jnp.where(usable, pivot, 1), 0)
    negligible = pivot >= -(rounding(A) ** 0.5) * scale
    pivot = jnp.where(usable, pivot, jnp.where(negligible, shadow(pivot), jnp.nan))
    return jnp.where(below == 0, 1, multipliers), pivot, A - jnp.outer(multipliers, column)


@jax.custom_jvp
def _large_ldl(A: Array) -> tuple[Array, Array]:
    scales, index = diagonal(A), jnp.arange(len(A))
    root = lax.linalg.cholesky(A, symmetrize_input=False)
    pivots = diagonal(root)
    regular = jnp.all(pivots**2 > rounding(A) * scales)
    factors = root / pivots[None, :], pivots**2

    def column_by_column() -> tuple[Array, Array]:
        def step(A: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
            column, pivot, A = _eliminate(A, A[:, j], A[j, j], scales[j], index - j)
            return A, (column, pivot)

        columns, d = lax.scan(step, A, index)[1]
        return jnp.where(regular, factors[0], columns.T), jnp.where(regular, factors[1], d)

    return lax.cond(anywhere(~regular), column_by_column, lambda: factors)


@_large_ldl.defjvp
def _large_ldl_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    L, d = _large_ldl(*primals)
    X = solve_unit_lower(L, solve_unit_lower(L, tangents[0]).T)
    return (L, d), (
        jnp.matmul(L, safe_divide(jnp.tril(X, -1), d), precision="highest"),
        diagonal(X),
    )


def ridge_for_pivots(A: Float[Array, "n n"], floors: Float[Array, " n"]) -> Float[Array, " n"]:
    """What to add to the diagonal of A, so that no pivot of `ldl` is below its floor.

    Each entry is zero or the floor itself. It is a modified Cholesky factorisation.
    """
    n = len(A)

    def step(A: Array, row: tuple[Any, Array]) -> tuple[Array, Array]:
        j, floor = row
        added = jnp.where(A[j, j] >= floor, 0, floor)
        pivot = jnp.maximum(A[j, j], 0) + added
        return A - jnp.outer(safe_divide(A[j], pivot), A[j]), added

    def by_columns(_: Any) -> Array:
        return over_rows(step, A, (np.arange(n), floors), rolled=n > SMALL)[1]

    if n <= SMALL:
        return by_columns(None)
    pivots = diagonal(lax.linalg.cholesky(A, symmetrize_input=False)) ** 2
    return when(~(pivots >= floors).all(), by_columns, jnp.zeros_like(floors))


def solve_unit_lower(L: Float[Array, "n n"], B: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """The X with L X = B, for a unit lower triangular L."""
    n = len(L)
    if n > SMALL:
        return lax.linalg.triangular_solve(L, B, left_side=True, lower=True, unit_diagonal=True)
    for j in range(n - 1):
        B = B - jnp.outer(jnp.where(np.arange(n) > j, L[:, j], 0), B[j])
    return B


def decorrelate(A: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """The unit lower triangular W, and the d, with W A W' = diag(d)."""
    L, d = ldl(A)
    return solve_unit_lower(L, identity(len(A), A)), d


def solve_psd(A: Float[Array, "n n"], B: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """An X with A X = B, for a positive semidefinite A whose range holds B."""
    W, d = decorrelate(A)
    return safe_divide(W.T, d) @ (W @ B)


def cholesky(A: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower triangular L with L L' = A, for a positive semidefinite A."""
    L, d = ldl(A)
    return L * jnp.where(d == 0, 0, jnp.sqrt(jnp.where(d == 0, 1, d)))[None, :]
