"""Reading and checking the plain arrays that design analysis works on."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kfjax._model.arrays import AnyArray, as_floats, is_traced, namespace

P = ParamSpec("P")
T = TypeVar("T")


def precise(function: Callable[P, T]) -> Callable[P, T]:
    """Ask for matrix products at full precision, which an accelerator would otherwise cut."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def require(condition: Any, message: str) -> None:
    """Raise unless `condition` holds everywhere. A traced one cannot be known, and passes."""
    if not is_traced(condition) and not np.all(condition):
        raise ValueError(message)


def finite_or_raise(result: T, message: str) -> T:
    """`result`, in which NaN means failure: an error when eager, and left as NaN when traced."""
    if not is_traced(result):
        require(all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result)), message)
    return result


def on_device(tree: T) -> T:
    """Every array as a JAX array of the default floating type."""
    return jax.tree.map(lambda array: jnp.asarray(array, float), tree)


def finite(value: Any, name: str) -> AnyArray:
    array = as_floats(value, name)
    require(namespace(array).isfinite(array), f"{name} must be finite, but holds NaN or infinity.")
    return array


def readings(value: Any, name: str = "y") -> AnyArray:
    array = as_floats(value, name)
    require(~namespace(array).isinf(array), f"{name} holds infinity; mark what is missing as NaN.")
    if array.ndim == 0 or array.size == 0:
        raise ValueError(f"{name} has shape {array.shape}; expected one row for each reading.")
    return array


def scalar(value: Any, name: str, *, positive: bool = False) -> Array:
    array = finite(value, name)
    if array.ndim:
        raise ValueError(f"{name} must be a single number, but has shape {array.shape}.")
    if positive:
        require(array > 0, f"{name} must be positive.")
    return on_device(array)


def matrix(value: Any, name: str, rows: int | None = None, columns: int | None = None) -> AnyArray:
    """A matrix. A number is 1 by 1, and a vector is one row, or one column if only that fits."""
    given = finite(value, name)
    array = given
    if given.ndim < 2:
        array = given.reshape((-1, 1) if columns == 1 and rows is not None else (1, -1))
    if array.size == 0 or array.shape != (rows or len(array), columns or array.shape[1]):
        raise ValueError(
            f"{name} has shape {given.shape}; expected ({rows or 'any'}, {columns or 'any'})."
        )
    return array


def system(F: Any, H: Any) -> tuple[AnyArray, AnyArray]:
    F = matrix(F, "F")
    if F.shape[0] != F.shape[1]:
        raise ValueError(f"F has shape {F.shape}; expected a square matrix.")
    return F, matrix(H, "H", columns=len(F))


def covariance(value: Any, name: str, n: int) -> AnyArray:
    """A covariance matrix from a scalar (times the identity), a diagonal, or the matrix."""
    array = finite(value, name)
    if array.shape not in ((), (n,), (n, n)):
        raise ValueError(
            f"{name} has shape {array.shape}; expected a number, ({n},) or ({n}, {n})."
        )
    xp = namespace(array)
    if array.ndim < 2:
        array = xp.diag(xp.broadcast_to(array, (n,)))
    require(
        is_covariance(array),
        f"{name} must be a covariance: symmetric, with no negative eigenvalue.",
    )
    return (array + array.T) / 2


def is_covariance(M: AnyArray) -> bool:
    """Whether M is symmetric and positive semidefinite, to rounding, whatever its units."""
    if is_traced(M):
        return True
    tolerance = np.finfo(M.dtype).eps ** 0.6 * len(M)
    M = np.asarray(M, np.float64)
    if np.any(np.diag(M) < 0) or np.any(M[np.diag(M) == 0]):
        return False
    sigma = np.sqrt(np.where(np.diag(M) > 0, np.diag(M), 1.0))
    M = M / sigma[:, None] / sigma[None, :]
    return np.abs(M - M.T).max() <= tolerance and np.linalg.eigvalsh(M)[0] >= -tolerance
