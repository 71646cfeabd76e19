"""Components that are angles, in radians."""

import math
import operator
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def as_indices(angles: Iterable[int] | int | None, name: str = "angles") -> tuple[int, ...]:
    listed = np.atleast_1d(np.asarray(() if angles is None else angles, dtype=object)).tolist()
    if not all(isinstance(i, int | np.integer) and not isinstance(i, bool) for i in listed):
        raise ValueError(f"{name} lists indices, such as [1] for the second, but got {angles!r}.")
    return tuple(map(operator.index, listed))


def wrap(x: Float[Array, "*batch n"], angles: tuple[int, ...]) -> Float[Array, "*batch n"]:
    """`x` with its angles brought into [-pi, pi]. Those already there are unchanged."""
    if not angles:
        return x
    n = x.shape[-1]
    if not all(-n <= i < n for i in angles):
        raise ValueError(f"angles is {list(angles)}, but there are {n} components, counted from 0.")
    is_angle = np.broadcast_to(np.isin(np.arange(n), np.mod(angles, n)), x.shape)
    return jnp.where(is_angle, x - 2 * math.pi * jnp.round(x * (0.5 / math.pi)), x)
