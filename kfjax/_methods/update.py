"""The update of a Gaussian belief by a linearised measurement, and what it reports."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from kfjax._forms import precision
from kfjax._forms.collapse import (
    Readings,
    Remainder,
    collapse,
    is_contradiction,
    is_worth_collapsing,
)
from kfjax._forms.form import Conditioned, Form, log_product
from kfjax._forms.precision import Terms
from kfjax._forms.smoothing import Evidence
from kfjax._methods.method import Details, Updated
from kfjax._methods.normal import Normal, covariance_of, mean_of
from kfjax._model.angles import wrap
from kfjax._model.faults import Code, Fault, fault_if, first_of
from kfjax._model.maps import Conditional, Noise, Scalar, Vector
from kfjax._model.model import Step
from kfjax._numerics.linalg import identity

_LOG_2PI = math.log(2 * math.pi)


def condition(form: Form, belief: Normal, given: Conditional, step: Step) -> Updated:
    """Take in this step's measurement, whose distribution given the state is `given`."""
    if belief.diffuse is not None:
        return _condition_diffuse(form, belief, given, step)
    v, H, R = observed(given, belief.mean, step)
    effect, terms = _effect(form, belief, H, R)
    v = on_nearest_turns(v, effect.whitener, step.observation(belief.mean).angles)
    details = _details(form, belief, given, effect, v, step)

    magnitudes = abs(belief.mean)
    readings = Readings(v, H, R, step.seen, given.mean_at(belief.mean, step.angles))
    remainder = Remainder()
    if (variances := _variances_to_collapse(form, belief, given, step)) is not None:
        details = _unless_spoilt(details, effect)
        readings, remainder = collapse(form, readings._replace(H=given.A), variances, magnitudes)
        v, H, R, counted, _ = readings
        effect, terms = _effect(form, belief, H, R)
        details |= _scores(effect.whitener @ v, effect.variances, counted, remainder)

    posterior = Normal(wrap(belief.mean + effect.gain @ v, step.angles), effect.spread, terms)
    details["_evidence"] = Evidence.of(effect, H, R, v[:, None])
    log_likelihood = details["peak_log_likelihood"] - details["nis"] / 2
    residuals = jnp.where(effect.variances == 0, effect.whitener @ v, 0)
    contradicted = is_contradiction(residuals, readings.sizes(magnitudes)) | remainder.contradicted
    fault = _fault(given, effect, log_likelihood, contradicted)
    return Updated(posterior, log_likelihood, fault, details)


def _condition_diffuse(form: Form, belief: Normal, given: Conditional, step: Step) -> Updated:
    assert belief.diffuse is not None
    angles = step.observation(belief.mean).angles
    v, H, R = observed(given, belief.estimate(form, step.angles), step)
    at_zero = mean_of(form, step.observation, given, belief, step)
    v_at_zero = jnp.where(step.seen, step.y - at_zero, 0)
    effect, terms = _effect(form, belief, H, R)

    details = {}
    determines = False
    if step.last is None:
        whole = belief.diffuse.predictive(effect, H)
        v = on_nearest_turns(v, whole.whitener, angles)
        details = _details(form, belief, given, whole, v, step)
        determines = jnp.isinf(whole.variances).any()
        if angles:
            turned = v_at_zero - H @ belief.diffuse.shift() - v
            v_at_zero -= lax.stop_gradient(turned - wrap(turned, angles))

    magnitudes = abs(belief.mean) + belief.diffuse.constrained_terms()
    readings = Readings(v_at_zero, H, R, step.seen, at_zero)
    remainder = Remainder()
    if (variances := _variances_to_collapse(form, belief, given, step)) is not None:
        details = _unless_spoilt(details, effect)
        readings, remainder = collapse(form, readings._replace(H=given.A), variances, magnitudes)
        v_at_zero, H, R, *_ = readings
        effect, terms = _effect(form, belief, H, R)

    augmentation, scalars = belief.diffuse.updated(effect, H, v_at_zero)
    mean = belief.mean + effect.gain @ v_at_zero
    augmentation, mean, log_volume = augmentation.solved(mean, step.last is None or step.last)
    posterior = Normal(mean, effect.spread, terms, augmentation)
    count = (readings.counted & ~scalars.known).sum(dtype=v.dtype) + remainder.count
    left_out = remainder.log_determinant + remainder.squares
    log_likelihood = scalars.log_density + log_volume - (count * _LOG_2PI + left_out) / 2

    if step.last is None:
        peak = log_likelihood + details["nis"] / 2
        details["peak_log_likelihood"] = jnp.where(determines, peak, details["peak_log_likelihood"])
    columns = jnp.column_stack([v_at_zero, -H @ belief.diffuse.loadings])
    details["_evidence"] = Evidence.of(effect, H, R, columns)
    residuals = jnp.where(scalars.known, scalars.residuals, 0)
    contradicted = is_contradiction(residuals, readings.sizes(magnitudes)) | remainder.contradicted
    fault = _fault(given, effect, log_likelihood, contradicted)
    fault = first_of(fault, fault_if(belief.diffuse.has_underflowed(H), Fault.PRECISION))
    return Updated(posterior, log_likelihood, fault, details)


def _variances_to_collapse(
    form: Form, belief: Normal, given: Conditional, step: Step
) -> Float[Array, " m"] | None:
    """Those of the noise, if the readings are many and independent.

    Angles are never collapsed, because the turn of each depends on the readings before it.
    """
    if step.observation(belief.mean).angles or not is_worth_collapsing(form, given.A):
        return None
    return given.noise.variances


def _unless_spoilt(details: Details, effect: Conditioned) -> Details:
    """With NaN for what rests on this effect, if it is faulty but does not fail the track."""
    names = details.keys() & {"whitened", "gain", "nis", "peak_log_likelihood"}
    return details | {name: jnp.where(effect.fault == 0, details[name], jnp.nan) for name in names}


def _effect(
    form: Form, belief: Normal, H: Float[Array, "m n"], R: Float[Array, "m m"]
) -> tuple[Conditioned, Terms | None]:
    """That of a measurement on the covariance, with a fault if rounding spoils it."""
    effect = form.condition(belief.spread, H, Noise(R))
    variances = form.variances(belief.spread)
    before = Terms.of_prior(variances) if belief.terms is None else belief.terms
    after = before.after_update(variances, precision.shares_kept(H, effect))
    spoilt = precision.spoils_innovation(form, before, H, effect)
    spoilt |= precision.spoils_posterior(form, after, H, R, effect)
    fault = first_of(effect.fault, fault_if(spoilt, Fault.PRECISION))
    return effect._replace(fault=fault), None if belief.terms is None else after


def _details(
    form: Form,
    belief: Normal,
    given: Conditional,
    effect: Conditioned,
    v: Float[Array, " m"],
    step: Step,
) -> Details:
    """What can be reported of an update with this effect, and the innovation v."""
    seen, angles = step.seen, step.observation(belief.mean).angles
    expected = given.mean_at(belief.estimate(form, step.angles), step.angles)
    w, s = effect.whitener @ v, effect.variances
    if belief.diffuse is not None:
        s = jnp.where(s == jnp.inf, 0, s)
    tested = seen & (s != 0)
    S = covariance_of(form, given, belief)
    return {
        "measurement_mean": wrap(expected, angles),
        "measurement_cov": S,
        "innovation": jnp.where(seen, wrap(v, angles), jnp.nan),
        "innovation_cov": jnp.where(seen[:, None] & seen[None, :], S, jnp.nan),
        "whitened": jnp.where(tested, w / jnp.sqrt(jnp.where(tested, s, 1)), jnp.nan),
        "gain": effect.gain,
    } | _scores(w, s, seen, Remainder())


def _scores(
    w: Float[Array, " m"], s: Float[Array, " m"], counted: Bool[Array, " m"], remainder: Remainder
) -> Details:
    """The statistics of independent innovations w. One whose variance s is zero is not tested."""
    tested = s != 0
    s = jnp.where(tested, s, 1)
    count = (counted & tested).sum(dtype=s.dtype) + remainder.count
    log_determinant = log_product(s) + remainder.log_determinant
    return {
        "nis": jnp.where(tested, w * w / s, 0).sum() + remainder.squares,
        # What the log-likelihood would be for an innovation of zero.
        "peak_log_likelihood": -(log_determinant + count * _LOG_2PI) / 2,
        "_degrees_of_freedom": count,
    }


def on_nearest_turns(
    v: Float[Array, " m"], whitener: Float[Array, "m m"], angles: tuple[int, ...]
) -> Float[Array, " m"]:
    """The innovation, with each angle on the turn nearest to what the components before it say.

    Two compasses that read 3.1 and -3.1 agree, even if the prediction lies midway between those.
    """
    for i in sorted({i % len(v) for i in angles} - {0}):
        unexplained = jnp.where(np.arange(len(v)) == i, whitener[i] @ v, 0)
        v = v - lax.stop_gradient(unexplained - wrap(unexplained, angles))
    return v


def _fault(
    given: Conditional, effect: Conditioned, log_likelihood: Scalar, contradicted: Bool[Array, ""]
) -> Code:
    """That of an update."""
    return first_of(
        given.fault,
        fault_if(~jnp.isfinite(log_likelihood), Fault.SENSOR),
        effect.fault,
        fault_if(contradicted, Fault.CONTRADICTION),
    )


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


def check_width(y: Float[Array, " m"], expected: Float[Array, " m"]) -> None:
    if y.shape != expected.shape:
        raise ValueError(
            f"y has {len(y)} component(s) at each step, but the sensor gives {len(expected)}. "
            "y is (T,), (T, m) or, for a batch, (tracks, T, m); so a batch of single readings "
            "needs a last axis: y[..., None]."
        )
