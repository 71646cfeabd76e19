"""The Kalman-Bucy filter, for measurements that arrive continuously."""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from kfjax._methods.gaussian import is_broken
from kfjax._methods.kalman import KF
from kfjax._methods.method import Method, Updated
from kfjax._methods.normal import Normal
from kfjax._methods.update import observed
from kfjax._model.angles import wrap
from kfjax._model.continuous import ContinuousDynamics
from kfjax._model.faults import Code, Fault, fault_if
from kfjax._model.inspection import observation, rate
from kfjax._model.maps import Noise, Vector
from kfjax._model.model import Model, Step
from kfjax._model.places import holds
from kfjax._model.priors import Moments
from kfjax._model.values import as_value
from kfjax._numerics.linalg import ldl
from kfjax.design import _arguments as arguments
from kfjax.design._differential import advance
from kfjax.design._equations import Continuous, Square
from kfjax.design._matrices import through
from kfjax.design._stationary import require_gaussian


class _Belief(NamedTuple):
    """The moments now, and what the readings being held add to F, G and Q of `advance`.

    Those act on the state's departure from `mean`, with a constant 1 appended. The innovation and
    the drift are then columns of the matrices, and the Riccati flow carries the mean exactly too.
    """

    mean: Vector
    cov: Square
    held: Float[Array, "3 n+1 n+1"]


class KalmanBucy(Method):
    """The filter dx/dt = F x + B u + K (y - H x), with K = (P H' + G C) R^-1, for `method=`.

    The model has `ContinuousDynamics` with a matrix, and a `LinearSensor` whose R is a spectral
    density. Like an input, row t of y holds from step t to step t + 1, so the estimate at a step
    rests on the rows before it. For such a signal the filter is exact at any interval.
    The log-likelihood takes each row for a reading of variance R / dt, which needs short intervals.

    Args:
        cross_cov: C, the cross spectral density of w and v, `(q, m)`.
    """

    cross_cov: Any = eqx.field(metadata=holds("matrix"))
    update_reads_dt = True  # a reading lasts until the next step

    def __init__(self, *, cross_cov: Any = None) -> None:
        self.cross_cov = None if cross_cov is None else as_value(cross_cov, "cross_cov")

    def adapt(self, model: Model) -> Self:
        if not (isinstance(model.dynamics, ContinuousDynamics) and model.linear):
            raise ValueError(
                "KalmanBucy needs ContinuousDynamics with a matrix for f, and a LinearSensor."
            )
        require_gaussian(model.prior, "KalmanBucy")
        return self

    def init(self, step: Step) -> _Belief:
        mean, cov = step.model.prior.moments(step)
        held = jnp.zeros((3, len(mean) + 1, len(mean) + 1), mean.dtype)
        return _Belief(wrap(mean, step.angles), cov, held)

    def moments(self, belief: _Belief, step: Step) -> Moments:
        return Moments(belief.mean, belief.cov)

    def update(self, belief: _Belief, step: Step) -> Updated:
        (mean, cov, held), seen, now = belief, step.seen, step.now
        given = observation(step.model.sensor, now, mean)
        v, H, R = observed(given, mean, step)
        noise, C = rate(step.model.dynamics, now, mean).noise, jnp.zeros_like(H.T)
        if self.cross_cov is not None:
            C = jnp.where(seen[None, :], through(noise, self.cross_cov, len(v)), 0)

        zero = jnp.zeros_like(held[0])
        reading = Continuous(zero, jnp.column_stack([H, -v]), zero, R, jnp.pad(C, ((0, 1), (0, 0))))
        held = held + jnp.stack(reading.decorrelated()).astype(held.dtype)
        # This is NaN unless R is invertible, and C no larger than Q and R allow.
        joint = ldl(jnp.block([[R, C.T], [C, noise.cov]]))[1]
        fault = fault_if(~jnp.isfinite(held.sum() + joint.sum()), Fault.SENSOR)

        lasts = now.dt > 0
        sampled = given._replace(noise=Noise(given.noise.cov / jnp.where(lasts, now.dt, 1)))
        counted = dataclasses.replace(step, seen=seen & lasts)
        log_likelihood = KF().condition(Normal(mean, cov), sampled, counted).log_likelihood
        gain = reading.gain(jnp.pad(cov, (0, 1)))[:-1].astype(mean.dtype)
        details = {"gain": gain, "innovation": jnp.where(seen, v, jnp.nan)}
        return Updated(_Belief(mean, cov, held), log_likelihood, fault, details)

    def predict(self, belief: _Belief, step: Step) -> tuple[_Belief, Code]:
        mean, cov, (F, G, Q) = belief
        drift = rate(step.model.dynamics, step.now, mean)
        F = F + jnp.pad(jnp.column_stack([drift.A, drift.value]), ((0, 1), (0, 0)))
        Q = Q + jnp.pad(drift.noise.cov, (0, 1))
        P, transition = _advance(F, G, Q, jnp.pad(cov, (0, 1)), step.now.dt)
        later = Moments(wrap(mean + transition[:-1, -1], step.angles), P[:-1, :-1])
        fault = fault_if(is_broken(later), Fault.DYNAMICS)
        return _Belief(*later, jnp.zeros_like(belief.held)), fault


@jax.jit
@arguments.precise
def _advance(*arrays: Array) -> tuple[Square, Square]:
    P, transition = advance(*arguments.on_device(arrays))
    return P.astype(arrays[0].dtype), transition.astype(arrays[0].dtype)
