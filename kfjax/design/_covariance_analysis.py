"""What a filter's covariances and gains will be, from the model alone."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._execution.run import filter
from kfjax._methods.bank import BankFilter
from kfjax._methods.default import method_for
from kfjax._methods.method import Belief, Method, Updated
from kfjax._methods.outliers import Robust
from kfjax._methods.wrapper import Wrapper
from kfjax._model.arrays import as_count, as_floats, namespace
from kfjax._model.choices import find
from kfjax._model.functions import Instant, is_function
from kfjax._model.inspection import at_start, observation
from kfjax._model.model import Model, Step
from kfjax._model.places import placed


class CovarianceAnalysis(NamedTuple):
    """The covariance before and after each measurement, and the gain between."""

    predicted_cov: Float[Array, "*tracks T n n"]
    cov: Float[Array, "*tracks T n n"]
    gain: Float[Array, "*tracks T n m"]


def covariance_analysis(
    model: Model,
    steps: int | None = None,
    *,
    times: Any = None,
    inputs: Any = None,
    observed: Any = None,
    method: Method | None = None,
) -> CovarianceAnalysis:
    """The covariances and gains that `kfjax.filter` would give, which need no measurements.

    A nonlinear model is linearised along the path that its prior mean takes without noise.

    Args:
        model: The system. With `PerTrack` values, the results have a leading axis of tracks.
        steps: The number of measurements, unless `times` or `observed` tells it.
        times: As for `filter`.
        inputs: As for `filter`.
        observed: Which readings will arrive: booleans, `(T,)` or `(T, m)`. By default all.
        method: As for `filter`.
    """
    method = method_for(model, method)
    for part in (*find(BankFilter, method), *find(Robust, method)):
        raise ValueError(
            f"The covariances of {type(part).__name__} depend on the measured values. Analyse a "
            "Gaussian model with KF(), EKF() or UKF(), or filter tracks from simulate."
        )
    if steps is None:
        if times is None and observed is None:
            raise ValueError("Say how long to run: give steps, times or observed.")
        steps = np.shape(observed)[0] if times is None else np.shape(times)[-1]
    steps = as_count(steps, "steps")
    m = _width(model, inputs)
    y = np.zeros((steps, m))
    if observed is not None:
        observed = namespace(observed).asarray(observed)
        if observed.dtype != bool or observed.shape not in ((steps,), (steps, m)):
            raise ValueError(
                f"observed must be booleans of shape ({steps},) or ({steps}, {m}), but is "
                f"{observed.dtype} of shape {observed.shape}."
            )
        y = namespace(observed).where(observed.reshape(steps, -1), y, np.nan)
    tracks = [len(leaf) for place, leaf in placed(model) if place.per_track][:1]
    y = namespace(y).broadcast_to(y, (*tracks, steps, m))

    # Where the state cannot matter, readings of zero keep an unstable mean from overflowing.
    if not model.linear or any(map(is_function, jax.tree.leaves(model, is_function))):
        method = _Unsurprised(method)
    names = CovarianceAnalysis._fields
    run = filter(model, y, times=times, inputs=inputs, method=method, keep=names)
    ok = run.ok[..., None, None, None]
    return CovarianceAnalysis(*(jnp.where(ok, getattr(run, name), jnp.nan) for name in names))


def _width(model: Model, inputs: Any) -> int:
    """The number of components in a measurement."""
    u = None if inputs is None else as_floats(inputs, "inputs")
    u = None if u is None else jnp.zeros(u.shape[-1] if u.ndim > 1 else 1)

    def reading(model: Model) -> Array:
        now = Instant(jnp.zeros(()), jnp.ones(()), u)
        mean = model.prior.moments(Step(model, now, jnp.zeros(0), jnp.zeros(0, bool))).mean
        return observation(model.sensor, now, mean).value

    return eqx.filter_eval_shape(reading, at_start(model)).size


class _Unsurprised(Wrapper):
    """Another method, whose every measurement turns out just as it predicted."""

    def update(self, belief: Belief, step: Step) -> Updated:
        y = observation(step.model.sensor, step.now, self.moments(belief, step).mean).value
        return self.method.update(belief, dataclasses.replace(step, y=y))
