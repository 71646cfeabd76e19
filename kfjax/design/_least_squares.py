"""Estimating what does not move: least squares, fusion and linear prediction."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular, toeplitz
from jaxtyping import Array, Float

from kfjax.design import _arguments as arguments
from kfjax.design._equations import divide


class Estimate(NamedTuple):
    """An estimate and the covariance of its error."""

    mean: Float[Array, "*steps n"]
    cov: Float[Array, "*steps n n"]


class LinearPredictor(NamedTuple):
    """The prediction is `coefficients` times the latest values, the newest first."""

    coefficients: Float[Array, " order"]
    error_variance: Float[Array, ""]


def least_squares(H: Any, y: Any, R: Any = 1.0) -> Estimate:
    """The x that best explains y = H x + v, with the covariance (H' R^-1 H)^-1.

    Args:
        H: One row for each reading, `(T, n)`, or `(T,)` for a single unknown.
        y: The readings, `(T,)`. NaN marks a missing one.
        R: The covariance of v: a scalar for ordinary least squares, a vector of variances for
            weighted, or a matrix for generalised. It is not rescaled to fit the residuals.
    """
    rows = _whitened(H, y, R)
    return arguments.finite_or_raise(
        _batch(rows),
        "The readings do not determine x: the columns of H, over the rows where y is present, "
        "are linearly dependent to within rounding. Drop a column, or add readings.",
    )


def recursive_least_squares(H: Any, y: Any, R: Any = 1.0, *, forgetting: Any = 1.0) -> Estimate:
    """`least_squares` on the first 1, 2, ..., T readings, at a fixed cost for each.

    The start is exactly flat, so estimates are NaN until the readings determine x. Each step
    multiplies the weight of all earlier readings by `forgetting`.
    """
    forgetting = arguments.scalar(forgetting, "forgetting")
    arguments.require((forgetting > 0) & (forgetting <= 1), "forgetting must be in (0, 1].")
    return _recursive(_whitened(H, y, R), forgetting)


def _whitened(H: Any, y: Any, R: Any) -> Float[Array, "T n+1"]:
    """The rows [H, y] with independent noise of variance one. Missing rows are zero."""
    y, H, R = arguments.readings(y), arguments.finite(H, "H"), arguments.finite(R, "R")
    if y.ndim != 1 or H.ndim not in (1, 2) or len(H) != len(y) or H.size == 0:
        raise ValueError(f"H has shape {H.shape} and y {y.shape}; expected (T, n) and (T,).")
    seen = ~jnp.isnan(y)
    rows = jnp.where(seen[:, None], jnp.column_stack(arguments.on_device((H, y))), 0.0)
    message = "R must be positive definite; for exact readings use kfjax.filter."
    if R.shape in ((), y.shape):
        arguments.require(R > 0, message)
        return rows / jnp.sqrt(arguments.on_device(R)).reshape(-1, 1)
    R = arguments.on_device(arguments.covariance(R, "R", len(y)))
    root = jnp.linalg.cholesky(jnp.where(seen[:, None] & seen[None, :], R, jnp.eye(len(y))))
    return solve_triangular(arguments.finite_or_raise(root, message), rows, lower=True)


def _estimate(root: Float[Array, "n+1 n+1"], count: Any) -> Estimate:
    """The solution from the triangular factor of `count` rows, or NaN if they lack rank."""
    U, z = root[:-1, :-1], root[:-1, -1]
    inverse = solve_triangular(U, jnp.eye(len(U)))
    # The condition number with columns of equal length, which is free of units.
    condition = jnp.linalg.norm(jnp.linalg.norm(U, axis=0)[:, None] * inverse)
    determined = condition * jnp.finfo(U.dtype).eps * (len(U) + jnp.sqrt(count)) < 0.25
    estimate = Estimate(solve_triangular(U, z), inverse @ inverse.T)
    return jax.tree.map(lambda part: jnp.where(determined, part, jnp.nan), estimate)


def _tangent(estimate: Estimate, change: Float[Array, "n+1 n+1"]) -> Estimate:
    """The change in the solution for a change in rows' rows, by the normal equations."""
    mean, cov = (jnp.where(jnp.isnan(part), 0.0, part) for part in estimate)
    return Estimate(
        cov @ (change[:-1, -1] - change[:-1, :-1] @ mean), -cov @ change[:-1, :-1] @ cov
    )


# Triangularisation has no derivative where the rank is short, as it is for an exact fit and for
# the first rows of a recursion. So both solvers are differentiated through the normal equations.
@jax.custom_jvp
@jax.jit
@arguments.precise
def _batch(rows: Array) -> Estimate:
    padded = jnp.vstack([rows, jnp.zeros((rows.shape[1],) * 2)])
    return _estimate(jnp.linalg.qr(padded, mode="r"), len(rows))


@_batch.defjvp
@arguments.precise
def _batch_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Estimate, Estimate]:
    estimate = _batch(*primals)
    return estimate, _tangent(estimate, jax.jvp(lambda rows: rows.T @ rows, primals, tangents)[1])


@jax.custom_jvp
@jax.jit
@arguments.precise
def _recursive(rows: Array, forgetting: Array) -> Estimate:
    def step(state: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Estimate]:
        root = jnp.linalg.qr(jnp.vstack([jnp.sqrt(forgetting) * state[0], row]), mode="r")
        count = forgetting * state[1] + 1
        return (root, count), _estimate(root, count)

    return jax.lax.scan(step, (jnp.zeros((rows.shape[1],) * 2), jnp.zeros(())), rows)[1]


@_recursive.defjvp
@arguments.precise
def _recursive_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Estimate, Estimate]:
    def sums(rows: Array, forgetting: Array) -> Array:
        def add(total: Array, row: Array) -> tuple[Array, Array]:
            total = forgetting * total + jnp.outer(row, row)
            return total, total

        return jax.lax.scan(add, jnp.zeros((rows.shape[1],) * 2), rows)[1]

    estimates = _recursive(*primals)
    return estimates, jax.vmap(_tangent)(estimates, jax.jvp(sums, primals, tangents)[1])


@arguments.precise
def fuse(means: Any, covs: Sequence[Any] | Array | np.ndarray) -> Estimate:
    """The minimum-variance combination of independent estimates of one thing.

    Args:
        means: The estimates, `(k,)` or `(k, n)`. The result has the shape of one of them.
        covs: One covariance for each: a scalar, a diagonal or a matrix. Any direction may be
            known exactly by one estimate.
    """
    means = arguments.on_device(arguments.finite(means, "means"))
    if means.ndim not in (1, 2) or means.size == 0:
        raise ValueError(f"means has shape {means.shape}; expected (k,) or (k, n).")
    listed = isinstance(covs, Sequence) or np.ndim(covs) > 0
    if not listed or len(covs) != len(means):
        raise ValueError(f"covs must list one covariance for each of the {len(means)} means.")
    n = means[0].size
    stacked = jnp.stack(
        [arguments.on_device(arguments.covariance(P, f"covs[{i}]", n)) for i, P in enumerate(covs)]
    )

    def combine(one: Estimate, other: Estimate) -> tuple[Estimate, None]:
        # Each weight is found by itself: 1 - K would lose a precise estimate beside a vague one.
        a, b = divide(other.cov, one.cov + other.cov), divide(one.cov, one.cov + other.cov)
        cov = a @ one.cov @ a.T + b @ other.cov @ b.T
        return Estimate(one.mean + b @ (other.mean - one.mean), (cov + cov.T) / 2), None

    rows = means.reshape(-1, n)
    fused, _ = jax.lax.scan(combine, Estimate(rows[0], stacked[0]), Estimate(rows[1:], stacked[1:]))
    return arguments.finite_or_raise(
        Estimate(fused.mean.reshape(means.shape[1:]), fused.cov.reshape(2 * means.shape[1:])),
        "Two estimates claim to know the same direction exactly; give one of them some variance.",
    )


@arguments.precise
def linear_prediction(
    autocorrelation: Any, order: int | None = None, *, horizon: int = 1
) -> LinearPredictor:
    """The best linear prediction of a stationary, zero-mean series from its latest values.

    x(t + horizon) is predicted as a[0] x(t) + a[1] x(t - 1) + ..., where the coefficients solve
    the Toeplitz normal equations.

    Args:
        autocorrelation: E[x(t) x(t + lag)] for the lags 0, 1, 2, ...
        order: The number of coefficients; by default as many as the lags allow.
        horizon: How many steps ahead to predict.
    """
    r = arguments.on_device(arguments.finite(autocorrelation, "autocorrelation"))
    if r.ndim != 1:
        raise ValueError(f"autocorrelation has shape {r.shape}; expected one value for each lag.")
    order = len(r) - horizon if order is None else order
    if horizon < 1 or not 1 <= order <= len(r) - horizon:
        raise ValueError(
            f"order and horizon must be at least 1 and add up to at most the {len(r)} lags given, "
            f"but are {order} and {horizon}."
        )
    ahead = r[horizon : horizon + order]
    a = divide(ahead[None, :], toeplitz(r[:order]))[0]
    variance = r[0] - a @ ahead
    rounding = 4 * order * jnp.finfo(r.dtype).eps * r[0] * (1 + jnp.abs(a).sum()) ** 2
    valid = variance >= -rounding
    return arguments.finite_or_raise(
        LinearPredictor(
            jnp.where(valid, a, jnp.nan), jnp.where(valid, jnp.maximum(variance, 0.0), jnp.nan)
        ),
        "autocorrelation is not positive definite: either no series has it (divide sample sums by "
        "T, not by T - lag), or a lower order already predicts the series exactly.",
    )
