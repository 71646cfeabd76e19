"""Warnings about a model and data that can be run together, but probably not as was meant."""

import warnings

import numpy as np

from kfjax._execution.data import Data
from kfjax._execution.system import System
from kfjax._model.arrays import AnyArray, is_traced
from kfjax._model.faults import NumericalWarning

_STACK_LEVEL = 5  # of the caller of `filter` and the like
_MOST_INTERVALS = 4096  # that are looked at


def warn_of_mistakes(system: System, data: Data, dtype: np.dtype) -> None:
    """Give whichever warnings apply."""
    rows = data.rows
    if dtype == np.float32:
        _check_precision(system.noise, rows.y)
    if rows.u is not None and not system.reads_inputs:
        warn_of_ignored_inputs()
    if rows.dated and system.time_scales:
        _check_time_unit(system, rows.dt)


def warn_of_ignored_inputs(stacklevel: int = _STACK_LEVEL) -> None:
    warnings.warn(
        "The inputs are ignored, because nothing in the model reads them. Give the dynamics B= or "
        "the sensor D=, or name u in a function, as in def f(x, u).",
        UserWarning,
        stacklevel=stacklevel,
    )


def _check_time_unit(system: System, dt: AnyArray) -> None:
    """Warn if dates lie too far apart for a time in the model to have been meant in seconds."""
    if is_traced(dt):
        return
    intervals = np.asarray(dt).ravel()[:_MOST_INTERVALS]
    intervals = intervals[intervals > 0]
    if intervals.size == 0:
        return
    # Neither many gaps nor a few times that nearly repeat move the first decile.
    usual = np.quantile(intervals, 0.1, method="higher")
    for scale in system.time_scales:
        if usual >= scale.unresolved_from:
            warnings.warn(
                f"The times are dates, which count in seconds, so {scale.name} is "
                f"{scale.value:.6g} s, while the steps are {usual:.6g} s or more apart. Give it in "
                "seconds, or give the times as numbers in its unit, or leave them out to count "
                "steps.",
                UserWarning,
                stacklevel=_STACK_LEVEL,
            )
            return


def _check_precision(std: np.ndarray | None, y: AnyArray) -> None:
    """Warn if float32 cannot hold the measurements to within their noise."""
    if std is None or is_traced(y):
        return
    y = np.asarray(y)
    if max(np.fmax.reduce(y, None), -np.fmin.reduce(y, None)) * 2.0**-23 < min(std.tolist()):
        return  # as is usual, and quicker to tell
    columns = np.moveaxis(y, -1, 0)
    largest = np.array([max(np.fmax.reduce(c, None), -np.fmin.reduce(c, None)) for c in columns])
    step = np.spacing(np.nan_to_num(largest).astype(np.float32))
    if len(std) in (1, len(step)) and (coarse := (step > std) & (std > 0)).any():
        i = int(np.argmax(coarse))
        warnings.warn(
            f"In float32, rounding exceeds the noise: component {i} of y reaches {largest[i]:.3g}, "
            f"where numbers are {step[i]:.2g} apart, but its noise has a standard deviation of "
            f"{std[i % len(std)]:.2g}. Call kfjax.setup() for float64, or subtract an origin.",
            NumericalWarning,
            stacklevel=_STACK_LEVEL,
        )
