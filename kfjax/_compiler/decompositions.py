"""Primitives that XLA takes from a library, in terms of those that the reader knows.

Each function takes the primitive's parameters, and then its operands. None is differentiated: the
derivative is that of the primitive.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from kfjax._numerics.linalg import SMALL
from kfjax._numerics.loops import over_rows

Params = dict[str, Any]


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
    "cummax": _cumulative(jnp.maximum),
    "cummin": _cumulative(jnp.minimum),
    "cumprod": _cumulative(jnp.multiply),
    "cumsum": _cumulative(jnp.add),
    "triangular_solve": _on_matrices(_triangular_solve),
}
