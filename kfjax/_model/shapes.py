"""Reading a value as the vector, matrix or covariance that it stands for. Nothing is broadcast."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_VARIES = " If it varies, wrap it in PerStep or PerTrack."


def as_vector(value: Any, size: int | None, name: str) -> Float[Array, " size"]:
    """A vector. A number is one of a single entry."""
    value = jnp.asarray(value)
    if value.ndim > 1 or size not in (None, value.size):
        expected = "a vector" if size is None else f"({size},)"
        hint = _VARIES if value.ndim > 1 and 1 not in value.shape else ""
        raise ValueError(f"{name} has shape {value.shape}; expected {expected}.{hint}")
    return value.reshape(-1)


def as_matrix(
    value: Any, rows: int | None, columns: int | None, name: str, why: str
) -> Float[Array, "rows columns"]:
    """A matrix. A vector is taken for a single row or column, where only that can be meant."""
    given = np.shape(value)
    size = int(np.prod(given))
    options = [given] if len(given) > 1 else [(1, size), (size, 1)]
    for shape in options:
        if len(shape) == 2 and rows in (None, shape[0]) and columns in (None, shape[1]):
            return value.reshape(shape)
    expected = f"({'any' if rows is None else rows}, {'any' if columns is None else columns})"
    hint = _VARIES if len(given) > max(2 * (rows != 1 or columns != 1), 0) else ""
    raise ValueError(f"{name} has shape {given}; expected {expected}, because {why}.{hint}")


def as_covariance(value: Any, size: int, name: str, why: str) -> Float[Array, "size size"]:
    """A covariance matrix from a number (times the identity), a diagonal, or a matrix."""
    value, on_diagonal = jnp.asarray(value), np.eye(size, dtype=bool)
    # A traced value has escaped the checks, so a negative variance must fail within the run.
    variances = jnp.where(value < 0, jnp.nan, value)
    if value.shape in ((), (size,)):
        return jnp.where(on_diagonal, jnp.broadcast_to(variances, (size, size)), 0)
    if value.shape == (size, size):
        # The average, so that a derivative is shared evenly between the two triangles.
        return jnp.where(on_diagonal, variances, (value + value.T) / 2)
    raise ValueError(
        f"{name} has shape {value.shape}; expected a number, a diagonal ({size},) or a matrix "
        f"({size}, {size}), because {why}.{_VARIES if value.ndim > 2 or size == 1 else ''}"
    )
