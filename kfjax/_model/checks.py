"""Checks on the numbers in a model, wherever they are concrete."""

from typing import Any

import jax
import jax.core
import numpy as np

from kfjax._model.places import Place, placed
from kfjax._model.probabilities import sums_to_one


def check_values(tree: Any, owner: str = "") -> None:
    """Raise a `ValueError` for a value that is not finite, or a covariance that is not one."""
    for place, leaf in placed(tree):
        if place.kind is None or isinstance(leaf, jax.core.Tracer):
            continue
        if isinstance(leaf, jax.Array) and not isinstance(leaf.dtype, np.dtype):  # a random key
            continue
        value = np.asarray(leaf)
        if value.dtype.kind != "f":
            if value.dtype.kind not in "iu":
                continue
            value = value.astype(float)
        name = f"{owner}.{place.name}" if owner else place.name
        if value.ndim < place.leading:
            raise ValueError(
                f"{name} has shape {value.shape}, but PerTrack(PerStep(a)) needs an axis of tracks "
                "and then one of steps."
            )
        bad = np.isinf(value) & (place.kind != "params")
        if not may_hold_nan(name, place):
            bad |= np.isnan(value)
        _refuse(bad, name, place, "must be finite, but holds NaN or infinity")
        if place.kind in ("covariance", "covariances"):
            check_covariance(value, name, place)
        if place.kind in ("weights", "probabilities") and value.ndim > place.leading:
            _check_weights(value, name, place)


def may_hold_nan(name: str, place: Place) -> bool:
    """A sensor's value for a step may, if y is missing there. That is checked before each run."""
    of_a_step = name.startswith("sensor.") and place.per_step and place.learnable is None
    return of_a_step and place.kind in ("covariance", "selector", "vector", "params")


def _check_weights(value: np.ndarray, name: str, place: Place) -> None:
    _refuse(value < 0, name, place, "cannot be negative, but has an entry that is")
    if place.kind == "weights":
        _refuse(value.sum(-1) == 0, name, place, "needs a weight above zero, but has none")
    else:
        _refuse(~sums_to_one(value), name, place, "must sum to 1 along each row, but does not")


def check_covariance(value: np.ndarray, name: str, place: Place) -> None:
    shape = value.shape[place.leading + (place.kind == "covariances") :]
    if len(shape) > 2 or (len(shape) == 2 and shape[0] != shape[1]):
        raise ValueError(
            f"{name} has shape {shape}; expected a covariance: a number, a vector (the diagonal) "
            "or a square matrix. If it varies, wrap it in PerStep or PerTrack."
        )
    variances = np.diagonal(value, axis1=-2, axis2=-1) if len(shape) == 2 else value
    _refuse(variances < 0, name, place, "must be a covariance, but has a negative variance")
    if len(shape) < 2 or value.size == 0:
        return
    # Judged as a correlation matrix, so that the units do not matter. The allowance is for a
    # matrix that was computed, perhaps in float32, and so is singular or symmetric only nearly.
    allowance = 1e-6 * shape[0]
    scale = np.sqrt(variances[..., :, None].astype(float) * variances[..., None, :])
    asymmetric = abs(value - np.swapaxes(value, -1, -2)) > allowance * scale
    _refuse(asymmetric, name, place, "must be a symmetric covariance matrix, but is not symmetric")
    indefinite = "must be a covariance, but is not positive semidefinite"
    _refuse(abs(value) > (1 + allowance) * scale, name, place, indefinite)
    if shape[0] > 2:
        correlation = known_correlations(value / np.where(scale == 0, 1, scale))
        _refuse(np.linalg.eigvalsh(correlation) < -allowance, name, place, indefinite)


def known_correlations(correlation: np.ndarray) -> np.ndarray:
    """Correlation matrices in which each component that has NaN is made independent of the rest."""
    nan = np.isnan(correlation)
    if not nan.any():
        return correlation
    no_variance = np.diagonal(nan, axis1=-2, axis2=-1)
    known = ~no_variance & ~(nan & ~no_variance[..., None, :]).any(-1)
    both_known = known[..., :, None] & known[..., None, :]
    return np.where(both_known, correlation, np.eye(nan.shape[-1]))


def _refuse(bad: np.ndarray, name: str, place: Place, complaint: str) -> None:
    if bad.any():
        axes = ["track"] * place.per_track + ["step"] * place.per_step
        first = np.argwhere(np.atleast_1d(bad))[0]
        where = ", ".join(f"{axis} {i}" for axis, i in zip(axes, first, strict=False))
        raise ValueError(f"{name} {complaint}{f' at {where}' if where else ''}.")
