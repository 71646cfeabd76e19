"""Bayes' rule for one Gaussian, written once over a lineariser and a form."""

import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from kfjax._backend.linalg import diagonal, identity, rounding
from kfjax._forms.directions import covariance_of
from kfjax._forms.form import Form
from kfjax._forms.named import form_for, naming
from kfjax._linearisers.diffuse import TangentWhileDiffuse
from kfjax._linearisers.lineariser import Lineariser
from kfjax._linearisers.taylor import FirstOrder, SecondOrder
from kfjax._methods.method import Details, Method, Updated
from kfjax._model.angles import wrap
from kfjax._model.diffuse import is_diffuse
from kfjax._model.faults import Code, Fault, fault_if, first_of
from kfjax._model.maps import Conditional, Noise, Vector
from kfjax._model.model import Model, Step
from kfjax._model.priors import Moments


class Normal(NamedTuple):
    """A Gaussian belief, with its covariance held in some form."""

    mean: Vector
    spread: Any


class GaussianFilter(Method):
    """The Kalman filter and the Rauch-Tung-Striebel smoother on a linearised model."""

    lineariser: Lineariser
    form: Form

    def adapt(self, model: Model) -> Self:
        lineariser, form = self.lineariser, form_for(model, self.form)
        if form is self.form:
            return self
        if is_diffuse(model.prior) and type(lineariser) not in (FirstOrder, TangentWhileDiffuse):
            lineariser = TangentWhileDiffuse(lineariser)
        return eqx.tree_at(lambda m: (m.lineariser, m.form), self, (lineariser, form))

    def _arguments(self) -> dict[str, Any]:
        lineariser = getattr(self.lineariser, "inner", self.lineariser)  # as before `adapt`
        order = 2 if isinstance(lineariser, SecondOrder) else 1
        return super()._arguments() | vars(lineariser) | {"order": order} | naming(self.form)

    def init(self, step: Step) -> Normal:
        mean, cov = step.model.prior.moments(step)
        return Normal(wrap(mean, step.angles), self.form.represent(cov))

    def moments(self, belief: Normal, step: Step) -> Moments:
        return Moments(belief.mean, self.form.covariance(belief.spread))

    def near(self, belief: Normal, step: Step) -> Moments:
        """Where to linearise."""
        return self.moments(belief, step) if step.near is None else step.near

    def transition(self, belief: Normal, step: Step) -> Conditional:
        """The next state given this one, linearised for this belief."""
        return self.lineariser(step.transition(belief.mean), self.near(belief, step))

    def observation(self, belief: Normal, step: Step) -> Conditional:
        """The measurement given the state, linearised for this belief."""
        return self.lineariser(step.observation(belief.mean), self.near(belief, step))

    def predict(self, belief: Normal, step: Step) -> tuple[Normal, Code]:
        given = self.transition(belief, step)
        mean = wrap(given.mean_at(belief.mean, step.angles), step.angles)
        predicted = Normal(mean, self.form.marginalise(belief.spread, given.A, given.noise))
        broken = is_broken(self.moments(predicted, step))
        return predicted, first_of(given.fault, fault_if(broken, Fault.DYNAMICS))

    def update(self, belief: Normal, step: Step) -> Updated:
        return self.condition(belief, self.observation(belief, step), step)

    def condition(self, belief: Normal, given: Conditional, step: Step) -> Updated:
        """Take in this step's measurement, whose distribution given the state is `given`."""
        seen, expected = step.seen, given.mean_at(belief.mean, step.angles)
        v, H, R = observed(given, belief.mean, step)

        effect = self.form.condition(belief.spread, H, Noise(R))
        spread, K, whitener, s, fault = effect
        posterior = Normal(wrap(belief.mean + K @ v, step.angles), spread)

        w, exact = whitener @ v, s == 0
        s = jnp.where(exact, 1, s)
        counted = seen & ~exact
        nis = jnp.where(exact, 0, w * w / s).sum()
        peak = -(jnp.log(s).sum() + counted.sum(dtype=s.dtype) * _LOG_2PI) / 2
        log_likelihood = peak - nis / 2

        size = jnp.where(seen, abs(expected) + abs(given.A) @ abs(belief.mean), 0)
        contradicted = (exact & (abs(w) > rounding(v) ** 0.5 * size)).any()
        fault = first_of(
            given.fault,
            fault_if(~jnp.isfinite(log_likelihood), Fault.SENSOR),
            fault,
            fault_if(contradicted, Fault.CONTRADICTION),
        )
        S = self.form.covariance(self.form.marginalise(belief.spread, given.A, given.noise))
        details = {
            "measurement_mean": wrap(expected, step.observation(belief.mean).angles),
            "measurement_cov": S,
            "innovation": jnp.where(seen, v, jnp.nan),
            "innovation_cov": jnp.where(seen[:, None] & seen[None, :], S, jnp.nan),
            "whitened": jnp.where(counted & ~effect.diffuse, w / jnp.sqrt(s), jnp.nan),
            "nis": nis,
            "peak_log_likelihood": peak,  # what it would be for an innovation of zero
            "gain": K,
        }
        return Updated(posterior, log_likelihood, fault, details)

    def backward(self, belief: Normal, step: Step) -> Conditional:
        """This state given the next, and the measurements so far."""
        given = self.transition(belief, step)
        gain, noise = self.form.revert(belief.spread, given.A, given.noise)
        return Conditional(given.mean_at(belief.mean, step.angles), belief.mean, gain, noise)

    def smooth(self, belief: Normal, later: Normal, step: Step) -> tuple[Normal, Details]:
        given = self.backward(belief, step)
        mean = wrap(given.mean_at(later.mean, step.angles), step.angles)
        smoothed = Normal(mean, self.form.marginalise(later.spread, given.A, given.noise))
        return smoothed, {
            "lag_cov": self.form.cross_covariance(later.spread, given.A),
            "smoother_gain": given.A,
            "backward_cov": covariance_of(given.noise),
        }


_LOG_2PI = math.log(2 * math.pi)


def observed(
    given: Conditional, mean: Vector, step: Step
) -> tuple[Float[Array, " m"], Float[Array, "m n"], Float[Array, "m m"]]:
    """The innovation at this mean, with H and R.

    A missing component becomes a reading of nothing with unit noise, which changes nothing.
    """
    seen, expected = step.seen, given.mean_at(mean, step.angles)
    check_width(step.y, expected)
    v = jnp.where(seen, wrap(step.y - expected, step.observation(mean).angles), 0)
    R = jnp.where(seen[:, None] & seen[None, :], given.noise.cov, identity(len(v), v))
    return v, jnp.where(seen[:, None], given.A, 0), R


def is_broken(moments: Moments, before: Float[Array, ""] | float = 0.0) -> Array:
    """Whether the mean is not finite, or a variance is NaN or negative beyond rounding.

    An exact measurement may leave nothing but the rounding of the total variance `before` it.
    """
    variances, small = diagonal(moments.cov), rounding(moments.cov)
    floor = -(small**0.5) * total_variance(moments.cov) - small**0.75 * before
    return ~(jnp.isfinite(moments.mean.sum()) & (variances >= floor).all())


def total_variance(cov: Float[Array, "n n"]) -> Float[Array, ""]:
    """The sum of the sizes of the finite variances."""
    variances = diagonal(cov)
    return jnp.where(variances < jnp.inf, abs(variances), 0).sum()


def check_width(y: Float[Array, " m"], expected: Float[Array, " m"]) -> None:
    if y.shape != expected.shape:
        raise ValueError(
            f"y has {len(y)} component(s) at each step, but the sensor gives {len(expected)}. "
            "y is (T,), (T, m) or, for a batch, (tracks, T, m); so a batch of single readings "
            "needs a last axis: y[..., None]."
        )
