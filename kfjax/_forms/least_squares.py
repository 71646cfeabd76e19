"""Least squares by a QR factor that takes one row at a time, for unknowns with a flat prior.

Rows are never judged as they arrive: the factor takes them all, so it is as accurate as QR however
collinear the first ones are. The rank is decided afresh whenever a solution is read from it.

A row (e, -w) says that e delta = w + noise, so that its residual is row @ (delta, 1).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from kfjax._forms.directions import cancelled, first, product
from kfjax._forms.form import flush
from kfjax._model.maps import Scalar
from kfjax._numerics.linalg import identity, rounding, shadow
from kfjax._numerics.loops import over_rows

Unknowns = Float[Array, " d"]
Row = Float[Array, " d+1"]
Square = Float[Array, "d d"]
Augmented = Float[Array, "d+1 d+1"]

MOST_WRITTEN_OUT = 4  # rounds of a loop; a longer one is rolled, which compiles sooner


class Factor(NamedTuple):
    """The sum of squares |sqrt(weights) U x|^2 + x' remainder x, for x = (delta, 1).

    U is unit upper triangular, and `remainder` is zero. Their derivatives are neither: a triangular
    factor has none where it is singular, and a huge one nearby. So the rotations that build it are
    held constant, and `remainder` collects the derivatives of the rows that they annihilate.
    """

    U: Float[Array, "d d+1"]
    weights: Unknowns
    remainder: Augmented

    @staticmethod
    def of_prior(weights: Unknowns) -> "Factor":
        """For independent unknowns of mean zero and these precisions."""
        eye = identity(len(weights) + 1, weights)
        return Factor(eye[:-1], weights, jnp.zeros_like(eye))

    def including(self, row: Row) -> tuple["Factor", Scalar]:
        """With this row too, and the square of the part of it that no delta explains.

        These are Givens rotations without square roots (Gentleman, 1973).
        """

        def rotate(carry: tuple[Row, Scalar], old: tuple[Any, Row, Scalar]) -> tuple[Any, Any]:
            row, precision = carry
            j, u, weight = old
            pivot = lax.stop_gradient(row)[j]
            total = weight + precision * pivot**2
            kept = jnp.where(total == 0, 1, weight / total)
            taken = jnp.where(total == 0, 0, precision * pivot / total)
            # A compiler may round a cancellation in two ways, and the next rotation rests on it.
            left = flush(row - pivot * u, abs(row), float(jnp.finfo(row.dtype).eps))
            # Of these equal sums, the first does not drift, and the second does not cancel.
            rotated = jnp.where(kept > 0.5, u + taken * left, kept * u + taken * row)
            return (left, precision * kept), (rotated, total)

        d = len(self.U)
        start = row, jnp.ones((), row.dtype)
        rows = np.arange(d), self.U, lax.stop_gradient(self.weights)
        (left, precision), (U, weights) = over_rows(
            rotate, start, rows, rolled=d > MOST_WRITTEN_OUT
        )
        eye = np.eye(d, d + 1, dtype=row.dtype)
        U = jnp.where(np.tri(d, d + 1, dtype=bool), eye + shadow(U), U)
        squares = precision * jnp.outer(left, left)
        corner = np.diag(np.arange(d + 1) == d)
        remainder = self.remainder + jnp.where(corner, 0, shadow(squares))
        return Factor(U, weights, remainder), squares[d, d]


class Constraints(NamedTuple):
    """The unknowns that satisfy the exact rows: point + basis @ anything."""

    point: Unknowns
    basis: Square  # orthonormal columns, and one of zeros for each constraint

    @staticmethod
    def none(like: Unknowns) -> "Constraints":
        return Constraints(jnp.zeros_like(like), identity(len(like), like))


class Solution(NamedTuple):
    """The limit of the posterior under the prior N(0, kappa I), as kappa grows."""

    estimate: Unknowns  # the shortest, if there are several
    root: Square  # the covariance is root root' + kappa unseen unseen'
    unseen: Square  # orthonormal columns, where `root` has columns of zeros
    dropped: Unknowns  # how much of each row of `unseen` was taken for rounding, and made zero

    def unseen_through(self, A: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """A @ unseen, with exact zeros for the rows of A that the data determine."""
        return flush(product(A, self.unseen), (abs(A) @ self.dropped)[:, None], 2.0)


class Solved(NamedTuple):
    solution: Solution
    log_volume: Scalar  # of the integral of exp(-squares / 2), less the powers of 2 pi
    conditioning: Scalar  # the least ratio of a combination's length to its terms; 0 if one is null


def rank_tolerance(rows: Scalar) -> Scalar:
    """The share of its terms that rounding may leave of a null combination of columns.

    The rotations' errors add up as a random walk. A drift in the rows themselves, as between two
    cycles of one period, grows faster, and is allowed for only where float64 has digits to spare.
    """
    own, drift = (float(jnp.finfo(dtype).eps) for dtype in (rows.dtype, np.float64))
    return own * (8 + 2 * jnp.sqrt(rows)) + drift * (200 + rows / 2)


@jax.jit
def solve(factor: Factor, constraints: Constraints, scales: Unknowns, tolerance: Scalar) -> Solved:
    """The solution, whatever the rank.

    For each column, `scales` is the sum of the squares of what its entries were summed from.
    """
    point, basis = constraints
    R = jnp.sqrt(lax.stop_gradient(factor.weights))[:, None] * factor.U
    lengths = lax.stop_gradient(scales @ basis**2)
    free = _augmented(basis, point)
    fixed = (basis == 0).all(0).astype(R.dtype)
    found = _solve(R @ free, free.T @ factor.remainder @ free, lengths, fixed, tolerance)
    estimate, root, unseen, dropped = found.solution
    solution = Solution(
        point + basis @ estimate, basis @ root, product(basis, unseen), abs(basis) @ dropped
    )
    return found._replace(solution=solution)


def _augmented(matrix: Square, offset: Unknowns) -> Augmented:
    """The map (x, 1) -> (matrix x + offset, 1)."""
    return jnp.vstack([jnp.column_stack([matrix, offset]), identity(len(offset) + 1, offset)[-1:]])


@jax.custom_jvp
def _solve(
    R: Float[Array, "d d+1"],
    remainder: Augmented,
    lengths: Unknowns,
    fixed: Unknowns,
    tolerance: Scalar,
) -> Solved:
    """By modified Gram-Schmidt on the columns of R, the longest first.

    A combination of columns is null if it is shorter than `tolerance` times its terms, which have
    these squared `lengths`. The unknowns that are `fixed` have columns of zeros, and are left out.
    """
    d = len(lengths)

    def eliminate(carry: tuple[Array, Unknowns], _: None) -> tuple[Any, None]:
        both, pivots = carry  # the columns, above the combinations of those of R that they are
        squares = (both[:d, :d] ** 2).sum(0)
        usable = (pivots == 0) & (squares > tolerance**2 * (lengths @ both[d:, :d] ** 2))
        score = jnp.where(usable, squares, 0)
        chosen = first(usable & (score >= (1 - rounding(R)) * score.max()))
        column = jnp.where(chosen[None], both[:, :d], 0).sum(1)
        pivots = jnp.where(chosen, squares, pivots)
        waiting = jnp.append(pivots == 0, True) & chosen.any()
        multipliers = jnp.where(waiting, column[:d] @ both[:d] / (column[:d] @ column[:d]), 0)
        return (both - jnp.outer(column, multipliers), pivots), None

    start = jnp.vstack([R, jnp.eye(d, d + 1, dtype=R.dtype)]), jnp.zeros_like(lengths)
    both, pivots = lax.scan(eliminate, start, length=d)[0]
    residuals, V, estimate = both[:d, d], both[d:, :d], both[d:, d]
    seen = pivots > 0
    null = ~seen & (fixed == 0)
    terms = lengths @ V**2
    pivots = jnp.where(seen, pivots, 1)
    root = jnp.where(seen[None], V * lax.rsqrt(pivots)[None], 0)

    # Rounding moves each entry of a null combination in proportion to that unknown's deviation.
    errors = tolerance * jnp.sqrt(jnp.outer((root * root).sum(1), terms))
    unseen, squares = _orthonormalised(jnp.where(null[None] & (abs(V) > errors), V, 0))
    dropped = jnp.where(null[None] & (abs(V) <= errors), abs(V), 0) @ lax.rsqrt(squares)
    estimate = estimate - unseen @ (estimate @ unseen)
    root = root - unseen @ (unseen.T @ root)

    log_volume = -(residuals @ residuals + jnp.log(pivots).sum() + jnp.log(squares).sum()) / 2
    conditioning = jnp.where(null, 0, jnp.where(seen, jnp.sqrt(pivots / terms), 1)).min()
    return Solved(Solution(estimate, root, unseen, dropped), log_volume, conditioning)


def _orthonormalised(N: Square) -> tuple[Square, Unknowns]:
    """By modified Gram-Schmidt, with the squared lengths divided out: 1 for a column of zeros."""

    def eliminate(N: Square, j: Array) -> tuple[Square, tuple[Unknowns, Scalar]]:
        square = N[:, j] @ N[:, j]
        square = jnp.where(square == 0, 1, square)
        unit = N[:, j] * lax.rsqrt(square)
        part = jnp.outer(unit, unit @ N)
        return cancelled(N - part, abs(N)), (unit, square)

    columns, squares = lax.scan(eliminate, N, jnp.arange(len(N)))[1]
    return columns.T, squares


@_solve.defjvp
@jax.default_matmul_precision("highest")  # it is traced later, outside its caller's context
def _solve_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Solved, Solved]:
    """The derivative of a pseudo-inverse of constant rank, in the basis that the solution gives."""
    solved = _solve(*primals)
    estimate, root, unseen, _ = solved.solution
    V = _augmented(root + unseen, estimate)
    half = (primals[0] @ V).T @ (tangents[0] @ V)
    change = half + half.T + V.T @ tangents[1] @ V  # in the sum of squares
    seen = (root != 0).any(0)
    within = jnp.where(seen[:, None] & seen[None, :], change[:-1, :-1], 0)
    turn = unseen @ jnp.where(seen[None, :], change[:-1, :-1], 0) @ root.T
    solution = Solution(
        estimate=turn @ estimate - root @ change[:-1, -1],
        root=turn @ root - root @ within / 2,
        unseen=-turn.T @ unseen,
        dropped=jnp.zeros_like(estimate),
    )
    log_volume = -(change[-1, -1] + jnp.trace(within)) / 2
    return solved, Solved(solution, log_volume, jnp.zeros_like(log_volume))
