"""Learning the noise of a stock model from any file, however small or odd.

A column is fitted in units of its own roughness, so the answer cannot depend on the file's units.
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import kfjax as kf
from kfjax._cli.columns import Axis, Series, stock_model
from kfjax._cli.pieces import Pieces, cut
from kfjax._cli.rows import Flags
from kfjax._cli.screening import outliers

_ROUNDS = 3
_START = 0.1, 1.0  # Q and R, in units of the roughness and the spacing of the readings
_ROUNDING = 64 * np.finfo(float).eps
_MEDIAN_DEVIATION = 0.6745  # of a standard normal variable
_UNCONVERGED = "the fit did not converge, so Q and R are where it stopped, and may be far off"
_UNMOVED = "the fit failed at its start, so Q and R are guesses, and the estimates may be far off"


class Noise(NamedTuple):
    """Q and R in the file's units, their standard errors, and any reason to doubt them."""

    Q: float
    R: float
    Q_error: float = np.nan
    R_error: float = np.nan
    doubt: str = ""


def learn_noise(columns: Sequence[Series], order: int, robust: bool) -> tuple[Noise, Flags]:
    """The noise that these columns share, and if `robust`, the rows that it shows to be wild."""
    pieces = cut(columns, order + 1)
    # Time counts in the column's own intervals, which may each span many rows of the file.
    spacing = pieces.spacing()
    pieces = pieces._replace(t=pieces.t / spacing)
    per_time = (spacing * columns[0].interval) ** (2 * order - 1)
    wild = np.zeros(len(columns[0].y), bool)
    if np.isnan(pieces.y).all():
        return Noise(1 / per_time, 1.0, doubt="there are no readings"), wild
    if np.isfinite(pieces.y).sum(1).max() <= order:
        R = _guessed_scale(pieces) ** 2
        doubt = "the tracks are too short to show their noise, so standard deviations are a guess"
        return Noise(R / per_time, R, doubt=doubt), wild

    def screened(noise: Noise) -> Flags:
        axis = Axis(order, noise.Q / per_time, noise.R)
        return np.logical_or.reduce([outliers(axis, each) for each in columns]) if robust else wild

    R = max(_roughness(pieces, order), _resolution(pieces)) ** 2
    noise = Noise(R, R)
    wild = screened(noise)
    for _ in range(_ROUNDS):
        noise = _fit(pieces.without(wild), order)
        wild, before = screened(noise), wild
        if (wild == before)[pieces.row].all():
            break
    return noise._replace(Q=noise.Q / per_time, Q_error=noise.Q_error / per_time), wild


def _fit(pieces: Pieces, order: int) -> Noise:
    """The most probable noise, in the pieces' unit of time."""
    scale, least = _roughness(pieces, order), _resolution(pieces) ** 2
    if scale == 0:
        return Noise(least, least, doubt="the readings show no noise, so they are taken as exact")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kf.NumericalWarning)  # it becomes the doubt
        fitted = kf.fit(
            stock_model(1, order, *_START),
            pieces.tracks(scale),
            penalty=_weak_prior,
            max_steps=200,
            progress=False,
        )
    keys = "dynamics.Q", "sensor.R"
    values = [max(float(fitted.params[key]) * scale**2, least * 1e-12) for key in keys]
    errors = [float(fitted.stderr[key]) * scale**2 for key in keys]
    doubt = ""
    if not fitted.converged:
        moved = not np.allclose([fitted.params[key] for key in keys], _START, rtol=1e-3)
        doubt = _UNCONVERGED if moved else _UNMOVED
    return Noise(values[0], max(values[1], least), errors[0], errors[1], doubt)


def _weak_prior(params: dict[str, Any]) -> Any:
    """Decides what a handful of readings cannot, and keeps both variances off zero.

    A standard deviation of this prior is a factor of 150 in Q, and of 20 in R. Its last terms act
    only where the likelihood grows without limit.
    """
    return _negative_log_prior(params["dynamics.Q"], params["sensor.R"])


@np.errstate(all="ignore")
def _value_and_gradient(*variances: Any) -> tuple[Any, tuple[Any, Any]]:
    """In NumPy, because `fit` runs a penalty eagerly, and JAX would compile each operation."""
    Q, R = map(np.asarray, variances)
    value = (np.log(Q) / 5) ** 2 / 2 + (np.log(R) / 3) ** 2 / 2 + 1e-12 / Q + 1e-8 / R
    gradient = (np.log(Q) / 5**2 - 1e-12 / Q) / Q, (np.log(R) / 3**2 - 1e-8 / R) / R
    return value, gradient


@jax.custom_vjp
def _negative_log_prior(Q: Any, R: Any) -> Any:
    return _value_and_gradient(Q, R)[0]


def _pull_back(gradient: tuple[Any, Any], cotangent: Any) -> tuple[Any, ...]:
    return tuple(np.multiply(slope, cotangent) for slope in gradient)


_negative_log_prior.defvjp(_value_and_gradient, _pull_back)


def _roughness(pieces: Pieces, order: int) -> float:
    """The noise that would explain how far readings lie from what their neighbours suggest.

    A median over the distances that are more than rounding, or 0 if none is.
    """
    rise, dt = np.diff(pieces.y), np.diff(pieces.t)
    distances = abs(rise) / 2**0.5
    if order > 1:
        span = dt[:, :-1] + dt[:, 1:]
        w = np.divide(dt[:, :-1], span, out=np.full(span.shape, 0.5), where=span > 0)
        distances = abs((1 - w) * rise[:, :-1] - w * rise[:, 1:]) / np.sqrt(2 - 2 * w * (1 - w))
    distances = distances[distances > _resolution(pieces)]
    return float(np.median(distances)) / _MEDIAN_DEVIATION if distances.size else 0.0


def _resolution(pieces: Pieces) -> float:
    """The least noise that arithmetic on numbers of this size leaves meaningful."""
    sizes = abs(pieces.y[abs(pieces.y) > 0])
    return _ROUNDING * (float(np.quantile(sizes, 0.9, method="lower")) if sizes.size else 1.0)


def _guessed_scale(pieces: Pieces) -> float:
    """With no evidence, a generous noise: the whole of whatever variation there is."""
    spread = np.nanstd(pieces.y), np.nanmax(abs(pieces.y)), 1.0
    return float(next(x for x in (_roughness(pieces, 1), *spread) if x > _resolution(pieces) / 2))
