"""The zeros of a model's fixed matrices, which are compiled in so that they cost nothing."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from kfjax._model.arrays import is_traced
from kfjax._model.places import Place
from kfjax._numerics.linalg import diagonal


class Pattern(NamedTuple):
    shape: tuple[int, ...]
    nonzero: bytes
    ones: bool  # whether every entry that is not zero is one
    as_diagonal: bool  # whether it becomes a vector, as the R of independent readings does

    def impose(self, matrix: Any) -> Any:
        nonzero = np.frombuffer(self.nonzero, bool).reshape(self.shape)
        if self.as_diagonal:
            return jnp.where(nonzero.diagonal(), diagonal(matrix), 0)
        return nonzero.astype(matrix.dtype) if self.ones else jnp.where(nonzero, matrix, 0)


def impose(patterns: tuple[Pattern | None, ...], leaves: list[Any]) -> list[Any]:
    """The leaves, of which the first have these patterns, with those zeros compiled in."""
    known = [x if p is None else p.impose(x) for x, p in zip(leaves, patterns, strict=False)]
    return known + leaves[len(known) :]


def pattern_of(place: Place, value: Any) -> Pattern | None:
    """A value that is traced or learned has none: its zeros may have derivatives, or move."""
    if place.kind not in ("covariance", "matrix", "selector") or place.learnable is not None:
        return None
    if value.ndim - place.leading != 2 or is_traced(value):
        return None
    value, leading = np.asarray(value), tuple(range(place.leading))
    nonzero = (value != 0).any(leading)
    if nonzero.all():
        return None
    ones = place.kind == "selector" and bool((value == nonzero).all())
    is_diagonal = len(nonzero) > 1 and np.array_equal(nonzero, np.diag(nonzero.diagonal()))
    return Pattern(nonzero.shape, nonzero.tobytes(), ones, is_diagonal and place.name == "sensor.R")
