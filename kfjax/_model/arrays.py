"""Turning what users pass (lists, masked arrays, dates, tracers) into arrays of numbers."""

import collections
from typing import Any, TypeAlias

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

# Concrete values stay in NumPy until a run starts: they keep their precision, and can be checked.
AnyArray: TypeAlias = Any


def is_traced(tree: Any) -> bool:
    """Whether any value is abstract here, because a JAX transformation is under way."""
    if type(tree) is np.ndarray:
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(*arrays: Any) -> Any:
    """NumPy for concrete arrays, and `jax.numpy` for traced ones."""
    return jnp if is_traced(arrays) else np


def as_floats(value: Any, name: str) -> AnyArray:
    """`value` as an array of floats. Masked entries, and pandas' NA, become NaN."""
    if isinstance(value, np.ndarray) and type(value) is np.ndarray and value.dtype.kind == "f":
        return value
    if value is None:
        raise ValueError(f"{name} must be a number or an array of numbers, but is None.")
    try:
        if isinstance(value, jax.Array):
            array = value
        elif is_traced(value):
            array = jnp.asarray(_unmasked(value))
        else:
            array = _as_array(value)
        if array.dtype.kind in "cmMSU":
            raise TypeError(f"it holds {array.dtype} values")
        return array if array.dtype.kind == "f" else array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a number or a rectangular array of real numbers, but is a "
            f"{type(value).__name__} ({error})."
        ) from None


def has_rows(value: Any) -> bool:
    """Whether it is a list or an array, rather than a number."""
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def as_count(value: Any, name: str, least: int = 1) -> int:
    """An argument that says how many."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, but is {value!r}.")
    return int(value)


def _as_array(value: Any) -> np.ndarray:
    """`np.asarray`, with NaN (or for times, NaT) wherever an entry is marked as missing."""
    array = np.asarray(_unmasked(value))
    if array.dtype != object or not array.size:
        return array
    return np.asarray(np.frompyfunc(_nan_if_missing, 1, 1)(array), object)


def _nan_if_missing(entry: Any) -> Any:
    missing = entry is np.ma.masked or type(entry).__name__ == "NAType"
    return np.nan if missing else entry


def _unmasked(value: Any) -> Any:
    """`value`, with the masked arrays at any depth of its lists filled."""
    if isinstance(value, np.ma.MaskedArray):
        if value.dtype.kind in "mM":
            return np.where(value.mask, np.array("NaT", value.dtype), value.data)
        return np.where(value.mask, np.nan, value.data) if np.ma.is_masked(value) else value.data
    if isinstance(value, list | tuple | collections.deque):
        containers = np.ma.MaskedArray | list | tuple | collections.deque
        if any(issubclass(kind, containers) for kind in set(map(type, value))):
            return [_unmasked(item) for item in value]
    return value


def as_times(value: Any, name: str = "times") -> AnyArray:
    """`value` as an array of times, in the type that keeps their differences exact."""
    if is_traced(value):
        return jnp.asarray(value)
    array = np.asarray(_unmasked(value))
    if array.dtype == object and array.size:
        first = array.flat[0]
        if hasattr(first, "total_seconds"):
            return array.astype("timedelta64[us]")
        if any(hasattr(time, "start_time") for time in array.flat[:2]):  # pandas' periods
            starts = [getattr(time, "start_time", time).to_datetime64() for time in array.flat]
            return np.array(starts, "datetime64[us]").reshape(array.shape)
        if getattr(first, "tzinfo", None) is not None:
            utc = [time.replace(tzinfo=None) - time.utcoffset() for time in array.flat]
            array = np.array(utc, dtype=object).reshape(array.shape)
        if hasattr(first, "isoformat"):
            return array.astype("datetime64[us]")
    if array.dtype.kind in "mM":
        coarse = np.datetime_data(array.dtype)[0] in ("Y", "M")
        return array.astype(f"{array.dtype.kind}8[s]") if coarse else array
    if array.dtype.kind in "iu":
        return array.astype(np.int64)
    return as_floats(array, name).astype(np.float64, copy=False)


def in_seconds(times: AnyArray) -> AnyArray:
    """Times or durations as floats. Dates count seconds from 1970; numbers keep their unit."""
    if times.dtype.kind == "M":
        times = times - np.datetime64(0, "s")
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "s")
    return times.astype(float)


def intervals(times: AnyArray) -> AnyArray:
    """The time from each entry to the next along the last axis, and zero after the last.

    Differences are taken before any cast: in float32, Unix times are 128 seconds apart.
    """
    xp = namespace(times)
    steps = xp.diff(times, axis=-1, append=times[..., -1:])
    if xp is jnp:  # fused with a product that made them, equal times could differ by its rounding
        following = jnp.concatenate([times[..., 1:], times[..., -1:]], axis=-1)
        steps = jnp.where(following == times, 0, steps)
    return in_seconds(steps)
