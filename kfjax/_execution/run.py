"""Filtering, smoothing and scoring whole tracks."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from kfjax._execution.data import Data, read_data
from kfjax._execution.estimates import Estimates, collect
from kfjax._execution.problem import Problem, prepare
from kfjax._inference.track import TrackFunction
from kfjax._methods.method import Method
from kfjax._model.model import Model


def filter(
    model: Model,
    y: Any,
    *,
    times: Any = None,
    inputs: Any = None,
    method: Method | None = None,
    keep: Iterable[str] = (),
) -> Estimates:
    """Estimate the state at each step from the measurements up to that step.

    Args:
        model: The system. Its prior describes the state at the first measurement.
        y: The measurements: `(T,)`, `(T, m)`, a batch `(tracks, T, m)`, or `Tracks`. NaN, or a
            NumPy mask, marks a missing component.
        times: `(T,)` or `(tracks, T)`: numbers, or datetimes, which count in seconds. The default
            is 0, 1, 2 and so on.
        inputs: `(T,)`, `(T, k)` or `(tracks, T, k)`. Row t carries the state from step t to t + 1,
            and is what the sensor sees at step t.
        method: The algorithm. The default is `KF()` for a linear model and `EKF()` otherwise.
        keep: What else to keep for each step, from "predicted_mean", "predicted_cov",
            "measurement_mean", "measurement_cov", "innovation", "innovation_cov", "whitened",
            "nis", "gain" (K, which corrects this state), "predictor_gain" (F K, which corrects the
            next) and whatever the method adds. What is not kept is not computed.
    """
    data = read_data(y, times, inputs)
    problem = prepare(model, data, method)
    return estimate(problem, data, problem.functions.filter(fields(problem, keep)))


def smooth(
    model: Model,
    y: Any,
    *,
    times: Any = None,
    inputs: Any = None,
    method: Method | None = None,
    keep: Iterable[str] = (),
    lag: int | None = None,
) -> Estimates:
    """Estimate the state at each step from all the measurements: the fixed-interval smoother.

    The arguments are those of `filter`. `keep` also offers "filtered_mean", "filtered_cov" and
    "lag_cov", whose row t is the covariance of the states at t and at t + 1, and zero at the end.
    Given the next state, each has the slope "smoother_gain" and the covariance "backward_cov".

    With a `lag`, row t uses only the measurements up to step t + lag, as a live system could with
    that delay. It costs about `lag` times the backward pass.
    """
    data = read_data(y, times, inputs)
    problem = prepare(model, data, method)
    kept = fields(problem, keep)
    if lag is None:
        return estimate(problem, data, problem.functions.smoother(kept))
    if isinstance(lag, bool) or not isinstance(lag, int | np.integer) or lag < 0:
        raise ValueError(
            f"lag is a whole number of steps, 0 or more, but is {lag!r}. Under jit it is static."
        )
    smoother = problem.functions.fixed_lag_smoother(kept, int(lag), data.lengths.max())
    return estimate(problem, data, smoother)


def log_likelihood(
    model: Model, y: Any, *, times: Any = None, inputs: Any = None, method: Method | None = None
) -> Float[Array, "*tracks"]:
    """The log density of each track's measurements, or NaN for a track that fails.

    The arguments are those of `filter`. Nothing is kept for each step, so this is the fastest way
    to score a model, and its gradient needs the memory of only a block of tracks.
    """
    data = read_data(y, times, inputs)
    problem = prepare(model, data, method)
    return estimate(problem, data, problem.functions.likelihood()).log_likelihood


def fields(problem: Problem, keep: Iterable[str]) -> tuple[str, ...]:
    """All that estimates are to hold."""
    keep = [keep] if isinstance(keep, str) else keep
    return tuple(sorted({"mean", "cov", *problem.method.kept, *keep}))


def estimate(problem: Problem, data: Data, function: TrackFunction) -> Estimates:
    """Run any function of one track, and gather its outcome."""
    return collect(problem, data, problem.run(function, batched=data.batched))
