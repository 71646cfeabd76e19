"""Reading and checking the plain arrays that design analysis works on."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kfjax._model.arrays import AnyArray, as_floats, is_traced, namespace
from kfjax._model.checks import check_covariance
from kfjax._model.places import Place
from kfjax._model.shapes import as_covariance, as_matrix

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
    """Every array as a JAX array of the default floating type, which shares no memory with it."""
    return jax.tree.map(lambda array: jnp.array(array, float, copy=True), tree)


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


def matrix(
    value: Any, name: str, rows: int | None = None, columns: int | None = None, why: str = ""
) -> AnyArray:
    array = finite(value, name)
    if array.size == 0:
        raise ValueError(f"{name} is empty.")
    return as_matrix(array, rows, columns, name, why or f"F is {rows or columns} wide")


def square(value: Any, name: str) -> AnyArray:
    array = finite(value, name)
    n = len(array) if array.ndim else 1
    return matrix(array, name, n, n, "it must be square")


def system(F: Any, H: Any) -> tuple[AnyArray, AnyArray]:
    F = square(F, "F")
    return F, matrix(H, "H", columns=len(F))


def covariance(value: Any, name: str, n: int) -> Array:
    """A covariance matrix from a scalar (times the identity), a diagonal, or the matrix."""
    array = finite(value, name)
    if array.shape not in ((), (n,), (n, n)):
        raise ValueError(
            f"{name} has shape {array.shape}; expected a number, ({n},) or ({n}, {n})."
        )
    if not is_traced(array):
        check_covariance(np.asarray(array), name, Place())
    return _as_covariance(on_device(array), n, name, "")


_as_covariance = jax.jit(as_covariance, static_argnums=(1, 2, 3))
