"""Reading the parameters of stock models, whatever markers they carry."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._model.arrays import is_traced
from kfjax._model.dynamics import TimeScale
from kfjax._model.inspection import at_start
from kfjax._model.places import placed
from kfjax._model.values import as_value

FORGOTTEN = 5.0  # time constants, after which less than 1% is left


def parameter(value: Any, name: str, shape: tuple[int | None, ...] = ()) -> Any:
    """A finite value of this shape, once its axes of tracks and steps are set aside."""
    value = as_value(value, name)
    found = shape_of(value)
    fits = len(found) == len(shape) and all(
        size in (None, given) for size, given in zip(shape, found, strict=True)
    )
    if not fits:
        expected = f"shape {shape}".replace("None", "any") if shape else "a single number"
        raise ValueError(
            f"{name} has shape {found}; expected {expected}. If it varies, wrap it in PerStep or "
            "PerTrack."
        )
    _require(value, np.isfinite, f"{name} must be finite.")
    return value


def positive(value: Any, name: str) -> Any:
    value = parameter(value, name)
    _require(value, lambda x: x > 0, f"{name} must be above zero.")
    return value


def not_negative(value: Any, name: str) -> Any:
    value = parameter(value, name)
    _require(value, lambda x: x >= 0, f"{name} must not be negative.")
    return value


def shape_of(value: Any) -> tuple[int, ...]:
    """The shape of a value, which may be marked, at one step of one track."""
    return np.shape(at_start(value))


def time_scale(
    name: str, value: Any, resolution: float, convert: Callable[[np.ndarray], Any] = abs
) -> list[TimeScale]:
    """A duration that steps `resolution` times as long no longer show. None if it is traced.

    If it varies, the longest counts. `convert` gives durations from the values.
    """
    leaves = [leaf for _, leaf in placed(value)]
    if not leaves or is_traced(leaves):
        return []
    with np.errstate(divide="ignore"):
        longest = max(float(np.max(convert(np.asarray(leaf)))) for leaf in leaves)
    return [TimeScale(name, longest, resolution * longest)]


def _require(value: Any, test: Any, complaint: str) -> None:
    for _, leaf in placed(value):
        if not is_traced(leaf) and not test(np.asarray(leaf)).all():
            raise ValueError(complaint)


def variance(value: Float[Array, ""]) -> Float[Array, ""]:
    """A traced value has escaped the checks, so a negative one must fail within the run."""
    return jnp.where(value < 0, jnp.nan, value)
