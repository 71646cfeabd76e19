"""Primitives that XLA takes from a library, in terms of those that the reader knows.

Each function takes the primitive's parameters, and then its operands. Only the while loop is
differentiated: for the others, the derivative is that of the primitive.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.export
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from kfjax._compiler.graph import Unsupported
from kfjax._numerics.linalg import SMALL
from kfjax._numerics.loops import over_rows

Params = dict[str, Any]

_LONGEST_SORT = 128  # elements; each is compared with every other


def _on_matrices(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same over any leading axes."""

    def batched(params: Params, *args: Array) -> Any:
        mapped = functools.partial(function, params)
        for _ in range(args[0].ndim - 2):
            mapped = jax.vmap(mapped)
        return mapped(*args)

    return batched


def _cholesky(_: Params, A: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """By outer products, from the lower triangle. It is NaN unless A is positive definite."""
    n = len(A)

    def eliminate(rest: Array, row: tuple[Any]) -> tuple[Array, tuple[Array, Array]]:
        (j,) = row
        pivot = rest[j, j]
        column = jnp.where(np.arange(n) >= j, rest[j] / jnp.sqrt(pivot), 0)
        return rest - jnp.outer(column, column), (column, pivot > 0)

    columns, positive = over_rows(eliminate, A.T, (np.arange(n),), rolled=n > SMALL)[1]
    return jnp.where(positive.all(), columns.T, jnp.nan)


def _triangular_solve(params: Params, A: Float[Array, "n n"], B: Array) -> Array:
    """By forward substitution, after the problem has been turned into L X = B."""
    transposed = params["transpose_a"] == params["left_side"]
    columns = A if transposed else A.T
    B = B if params["left_side"] else B.T
    is_upper = params["lower"] == transposed
    if is_upper:
        columns, B = columns[::-1, ::-1], B[::-1]
    n = len(A)

    def substitute(rest: Array, row: tuple[Any, Array]) -> tuple[Array, Array]:
        j, column = row
        x = rest[j] if params["unit_diagonal"] else rest[j] / column[j]
        return rest - jnp.outer(jnp.where(np.arange(n) > j, column, 0), x), x

    X = over_rows(substitute, B, (np.arange(n), columns), rolled=n > SMALL)[1]
    X = X[::-1] if is_upper else X
    return X if params["left_side"] else X.T


def _exchanged(x: Array, i: Any, j: Any) -> Array:
    """x with two of its rows exchanged."""
    index = lax.broadcasted_iota(np.int32, x.shape, 0)
    return jnp.where(index == i, x[j][None], jnp.where(index == j, x[i][None], x))


def _lu(_: Params, A: Float[Array, "m n"]) -> tuple[Array, Array, Array]:
    """Gaussian elimination with partial pivoting. It gives the factors, pivots and permutation.

    Golub and Van Loan, "Matrix Computations" (2013), algorithm 3.4.1.
    """
    rows, columns = (np.arange(n, dtype=np.int32) for n in A.shape)

    def eliminate(state: tuple[Array, Array], row: tuple[Any]) -> tuple[Any, Array]:
        (k,) = row
        pivot_row = lax.argmax(jnp.where(rows >= k, abs(state[0][:, k]), -1), 0, np.int32)
        rest, permutation = (_exchanged(x, k, pivot_row) for x in state)
        pivot = rest[k, k]
        multipliers = (rest[:, k] / jnp.where(pivot == 0, 1, pivot))[:, None]
        below = (rows > k)[:, None]
        rest = jnp.where(below & (columns > k)[None], rest - multipliers * rest[k][None], rest)
        rest = jnp.where(below & (columns == k)[None], multipliers, rest)
        return (rest, permutation), pivot_row

    steps = rows[: min(A.shape)]
    start = A, jnp.asarray(rows)
    (factors, permutation), pivots = over_rows(
        eliminate, start, (steps,), rolled=len(steps) > SMALL
    )
    return factors, pivots, permutation


def _pivots_to_permutation(params: Params, pivots: Int[Array, "... k"]) -> Int[Array, "... m"]:
    def for_one_matrix(pivots: Array) -> Array:
        def exchange(permutation: Array, row: tuple[Any, Array]) -> tuple[Array, None]:
            return _exchanged(permutation, *row), None

        identity = jnp.arange(params["permutation_size"], dtype=pivots.dtype)
        steps = np.arange(len(pivots), dtype=np.int32)
        return over_rows(exchange, identity, (steps, pivots), rolled=len(pivots) > SMALL)[0]

    return jnp.vectorize(for_one_matrix, signature="(k)->(m)")(pivots)


def _qr(params: Params, A: Float[Array, "m n"]) -> tuple[Array, Array]:
    """By Householder reflections, with the signs that LAPACK's `dlarfg` gives them."""
    if params["pivoting"]:
        raise Unsupported("qr pivots its columns")
    rows = np.arange(len(A))

    def reflect(state: tuple[Array, Array], row: tuple[Any]) -> tuple[Any, None]:
        (k,) = row
        Q, R = state
        column = jnp.where(rows >= k, R[:, k], 0)
        is_reduced = (jnp.where(rows > k, column, 0) == 0).all()
        column = column / jnp.where(is_reduced, 1, abs(column).max())  # so that no square overflows
        diagonal = -jnp.copysign(jnp.sqrt(column @ column), column[k])
        v = jnp.where(rows == k, 1, column / jnp.where(is_reduced, 1, column[k] - diagonal))
        scaled = v * jnp.where(is_reduced, 0, 1 - column[k] / diagonal)
        return (Q - jnp.outer(Q @ v, scaled), R - jnp.outer(scaled, v @ R)), None

    steps = rows[: min(A.shape)]
    start = jnp.eye(len(A), dtype=A.dtype), A
    Q, R = over_rows(reflect, start, (steps,), rolled=len(steps) > SMALL)[0]
    kept = len(A) if params["full_matrices"] else len(steps)
    return Q[:, :kept], jnp.triu(R[:kept])


def _called(closed: Any, *args: Array) -> list[Array]:
    return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *args)


def _custom_linear_solve(params: Params, *args: Array) -> list[Array]:
    """The operands are the constants of each of four functions, and then the right-hand side."""
    counts = params["const_lengths"]
    first = counts.matvec + counts.vecmat
    return _called(
        params["jaxprs"].solve, *args[first : first + counts.solve], *args[sum(counts) :]
    )


def _sort(params: Params, *operands: Array) -> list[Array]:
    """Stably, by counting the elements that go before each. NaN goes last.

    Knuth, "The Art of Computer Programming", volume 3, algorithm 5.2C.
    """
    operands = tuple(jnp.moveaxis(x, params["dimension"], -1) for x in operands)
    n = operands[0].shape[-1]
    if jax.export.is_symbolic_dim(n) or n > _LONGEST_SORT:
        raise Unsupported(f"more than {_LONGEST_SORT} elements are sorted")
    square = (*operands[0].shape, n)
    own, other = (lax.broadcasted_iota(np.int32, square, len(square) - k) for k in (2, 1))
    goes_before = other < own
    for key in reversed(operands[: params["num_keys"]]):
        a, b = key[..., None, :], key[..., :, None]
        is_less = (a < b) | ((a == a) & (b != b))
        is_tied = (a == b) | ((a != a) & (b != b))
        goes_before = is_less | (is_tied & goes_before)
    ranks = goes_before.sum(-1, dtype=np.int32)
    order = jnp.where(ranks[..., None, :] == own, other, 0).max(-1)
    ordered = (jnp.take_along_axis(x, order, -1, mode="clip") for x in operands)
    return [jnp.moveaxis(x, -1, params["dimension"]) for x in ordered]


def _batched_while(params: Params, *args: Array) -> list[Array]:
    """Under `vmap` there is a condition for each member, and one that has finished waits."""
    tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def unfinished(carry: list[Array]) -> Array:
        return _called(params["cond_jaxpr"], *args[:tested], *carry)[0]

    def advance(carry: list[Array]) -> list[Array]:
        flags = unfinished(carry)
        following = _called(params["body_jaxpr"], *args[tested:fixed], *carry)
        masks = [lax.broadcast_in_dim(flags, x.shape, range(flags.ndim)) for x in carry]
        return list(map(lax.select, masks, following, carry))

    return lax.while_loop(lambda carry: unfinished(carry).any(), advance, list(args[fixed:]))


def _cumulative(combine: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    def accumulate(params: Params, x: Array) -> Array:
        def step(total: Array, row: tuple[Array]) -> tuple[Array, Array]:
            total = combine(total, row[0])
            return total, total

        rows = jnp.moveaxis(x, params["axis"], 0)
        rows = rows[::-1] if params["reverse"] else rows
        if rows.shape[0] != 1:
            later = over_rows(step, rows[0], (rows[1:],), rolled=rows.shape[0] > SMALL)[1]
            rows = jnp.concatenate([rows[:1], later])
        rows = rows[::-1] if params["reverse"] else rows
        return jnp.moveaxis(rows, 0, params["axis"])

    return accumulate


def _index_of(extreme: Callable[..., Array]) -> Callable[..., Array]:
    def index_of_first(params: Params, x: Array) -> Array:
        """NaN counts as the extreme."""
        (axis,) = params["axes"]
        is_extreme = (x == extreme(x, axis, keepdims=True)) | (x != x)
        index = lax.broadcasted_iota(params["index_dtype"], x.shape, axis)
        return jnp.where(is_extreme, index, jnp.iinfo(index.dtype).max).min(axis)

    return index_of_first


DECOMPOSITIONS: dict[str, Callable[..., Any]] = {
    "argmax": _index_of(jnp.max),
    "argmin": _index_of(jnp.min),
    "cholesky": _on_matrices(_cholesky),
    "cumlogsumexp": _cumulative(jnp.logaddexp),
    "cummax": _cumulative(jnp.maximum),
    "cummin": _cumulative(jnp.minimum),
    "cumprod": _cumulative(jnp.multiply),
    "cumsum": _cumulative(jnp.add),
    "custom_linear_solve": _custom_linear_solve,
    "lu": _on_matrices(_lu),
    "lu_pivots_to_permutation": _pivots_to_permutation,
    "qr": _on_matrices(_qr),
    "sort": _sort,
    "triangular_solve": _on_matrices(_triangular_solve),
    "while": _batched_while,
}
