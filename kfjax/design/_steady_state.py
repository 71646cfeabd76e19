"""The covariances and gains that a filter settles to, and the filter that uses them."""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from kfjax._forms.covariance import Joseph
from kfjax._forms.form import Conditioned, Form
from kfjax._linearisers.taylor import FirstOrder
from kfjax._methods.gaussian import GaussianFilter
from kfjax._methods.normal import Normal
from kfjax._model.angles import wrap
from kfjax._model.choices import find
from kfjax._model.continuous import ContinuousDynamics
from kfjax._model.dynamics import AbstractDynamics
from kfjax._model.functions import Instant
from kfjax._model.inspection import at_start, state_count
from kfjax._model.maps import Noise
from kfjax._model.model import Model, Step
from kfjax._model.places import placed
from kfjax._model.sensors import AbstractSensor
from kfjax._numerics.loops import anywhere, select
from kfjax.design import _arguments as arguments
from kfjax.design._equations import Discrete, Square, deviations
from kfjax.design._matrices import invariant_system, through, unforced
from kfjax.design._riccati import equation, stabilising_root
from kfjax.design._stationary import require_gaussian


class SteadyState(NamedTuple):
    """What the Kalman filter of a time-invariant model settles to.

    Attributes:
        predicted_cov: The covariance P before a measurement.
        cov: The covariance after it.
        gain: K = P H' S^-1, which corrects the present state.
        predictor_gain: F K, plus G C S^-1 with a cross-covariance C, which corrects the next.
        innovation_cov: S = H P H' + R.
    """

    predicted_cov: Square
    cov: Square
    gain: Float[Array, "n m"]
    predictor_gain: Float[Array, "n m"]
    innovation_cov: Float[Array, "m m"]


@arguments.precise
def steady_state(
    dynamics: AbstractDynamics, sensor: AbstractSensor, *, dt: Any = None, cross_cov: Any = None
) -> SteadyState:
    """The covariances and gains that the Kalman filter settles to, differentiably.

    Args:
        dynamics: Linear dynamics that do not change with time.
        sensor: A linear sensor that does not either.
        dt: The time between measurements, which `ContinuousDynamics` need.
        cross_cov: C = E[w v'], for the v of one reading and the w that follows it.

    Raises:
        ValueError: If no stable filter is steady. Under a JAX transformation the result is NaN.
    """
    n = state_count(dynamics, "steady_state")
    if not isinstance(sensor, AbstractSensor) or not sensor.linear:
        raise ValueError(f"steady_state needs a LinearSensor, but got {type(sensor).__name__}.")
    _require_fixed(dynamics, sensor, over_tracks=True)
    if find(ContinuousDynamics, dynamics) and (dt is None or cross_cov is not None):
        raise ValueError(
            "For ContinuousDynamics, give steady_state dt=, the time between measurements, and no "
            "cross_cov. For a sensor that reads continuously, use kfjax.design.continuous_riccati."
        )
    dt = arguments.scalar(1.0 if dt is None else dt, "dt", positive=True)
    F, H, noise, R = _system(
        at_start(unforced(dynamics)), at_start(unforced(sensor)), dt, jnp.zeros(n)
    )
    C = (
        None
        if cross_cov is None
        else through(noise, arguments.finite(cross_cov, "cross_cov"), len(H))
    )
    system = equation(Discrete, F, H, noise.cov, R, C)
    return _settled_filter(system, stabilising_root(system))


@eqx.filter_jit
def _system(dynamics: Any, sensor: Any, dt: Array, x: Array) -> tuple[Array, Array, Noise, Array]:
    return invariant_system(dynamics, sensor, Instant(jnp.zeros(()), dt, None), x)


@jax.jit
def _settled_filter(system: Discrete, P: Square) -> SteadyState:
    H, R, K = system.H, system.R, system.filter_gain(P)
    form = Joseph()
    cov, S = form.posterior(P, K, H, H @ P, R), form.marginalise(P, H, Noise(R))
    return SteadyState(P, form.covariance(cov), K, system.gain(P), form.covariance(S))


def _require_fixed(dynamics: Any, sensor: Any, *, over_tracks: bool) -> None:
    for place, _ in placed({"dynamics": unforced(dynamics), "sensor": unforced(sensor)}):
        if place.per_step:
            raise ValueError(
                f"{place.name} is PerStep, so there is no steady state. For covariances that "
                "change, use kfjax.design.covariance_analysis."
            )
        if place.per_track and over_tracks:
            raise ValueError(f"{place.name} is PerTrack; call steady_state under jax.vmap instead.")


class _Cycle(NamedTuple):
    """One update and one prediction that lead from a covariance back to itself."""

    P: Square
    H: Array
    R: Array
    updated: Conditioned
    F: Square
    Q: Square


class _Spread(NamedTuple):
    cov: Square
    cycle: _Cycle


class _Remembering(Form[_Spread]):
    """Joseph's form, but for a step of the steady cycle it looks the answer up."""

    def represent(self, cov: Square) -> _Spread:
        raise ValueError(
            "SteadyStateKF sets its own covariance, so it cannot be combined like this."
        )

    def covariance(self, spread: _Spread) -> Square:
        return Joseph().covariance(spread.cov)

    def marginalise(self, spread: _Spread, A: Array, noise: Noise) -> _Spread:
        cov, cycle = spread
        if A.shape != cycle.F.shape:
            return _Spread(Joseph().marginalise(cov, A, noise), cycle)
        known = _same(cov, cycle.updated.spread) & _same(noise.cov, cycle.Q) & _near(A, cycle.F)
        cov = _unless(known, cycle.P, lambda: Joseph().marginalise(cov, A, noise))
        return _Spread(cov, cycle)

    def condition(self, spread: _Spread, A: Array, noise: Noise) -> Conditioned:
        cov, cycle = spread
        if A.shape != cycle.H.shape:
            given = Joseph().condition(cov, A, noise)
        else:
            known = _same(cov, cycle.P) & _same(noise.cov, cycle.R) & _near(A, cycle.H)
            given = _unless(known, cycle.updated, lambda: Joseph().condition(cov, A, noise))
        return given._replace(spread=_Spread(given.spread, cycle))

    def revert(self, spread: _Spread, A: Array, noise: Noise) -> tuple[Array, Noise]:
        return Joseph().revert(spread.cov, A, noise)


def _unless(known: Bool[Array, ""], answer: Any, compute: Any) -> Any:
    return jax.lax.cond(anywhere(~known), lambda: select(known, answer, compute()), lambda: answer)


def _near(A: Array, B: Array, scale: Array | None = None) -> Bool[Array, ""]:
    """Equal but for rounding, such as that in the differences of evenly spaced times."""
    tolerance = float(jnp.finfo(B.dtype).eps) ** 0.75
    return jnp.all(jnp.abs(A - B) <= tolerance * (jnp.abs(B) if scale is None else scale))


def _same(P: Square, steady: Square) -> Bool[Array, ""]:
    sigma = deviations(jax.lax.stop_gradient(steady))
    return _near(P, steady, jnp.outer(sigma, sigma))


class SteadyStateKF(GaussianFilter):
    """The Kalman filter with its steady gain from the first step on, for `method=`.

    It takes the prior's mean, but starts from the steady covariance in place of the prior's.
    After a missing reading or an uneven interval the steady gain is wrong, so the full recursion
    runs until the covariance has settled again. A model with no steady state fails at step 0,
    with `Fault.PRIOR`; `steady_state` then says why.

    Args:
        dt: The usual time between measurements. The default is each track's first interval.
    """

    dt: Any

    def __init__(self, *, dt: Any = None) -> None:
        self.lineariser, self.form = FirstOrder(), _Remembering()
        self.dt = None if dt is None else arguments.scalar(dt, "dt", positive=True)

    def adapt(self, model: Model) -> Self:
        if not model.linear:
            raise ValueError("SteadyStateKF needs a linear model. Use EKF() or UKF().")
        _require_fixed(model.dynamics, model.sensor, over_tracks=False)
        require_gaussian(model.prior, "SteadyStateKF")
        return self

    def init(self, step: Step) -> Normal:
        model, mean = step.model, step.model.prior.moments(step).mean
        now = step.now if self.dt is None else dataclasses.replace(step.now, dt=self.dt)
        F, H, (Q, *_), R = invariant_system(model.dynamics, model.sensor, now, mean)
        P = stabilising_root(equation(Discrete, F, H, Q, R)).astype(mean.dtype)
        cycle = _Cycle(P, H, R, Joseph().condition(P, H, Noise(R)), F, Q)
        return Normal(wrap(mean, step.angles), _Spread(P, cycle))
