"""Bayes' rule for one Gaussian, written once over a lineariser and a form."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from kfjax._forms.diffuse import Augmentation, stabilising_variances
from kfjax._forms.form import Form, diagonal_matrix
from kfjax._forms.named import form_for, naming
from kfjax._forms.precision import Terms
from kfjax._linearisers.diffuse import TangentWhileDiffuse
from kfjax._linearisers.lineariser import Lineariser
from kfjax._linearisers.taylor import FirstOrder, SecondOrder
from kfjax._methods import smoother, update
from kfjax._methods.method import Details, Method, Updated
from kfjax._methods.normal import Normal, mean_of
from kfjax._model.angles import wrap
from kfjax._model.diffuse import Diffuse, is_diffuse
from kfjax._model.faults import Code, Fault, fault_if, first_of
from kfjax._model.maps import Conditional, Vector
from kfjax._model.model import Model, Step
from kfjax._model.priors import Moments
from kfjax._model.usage import is_integrated
from kfjax._numerics.linalg import diagonal, identity, rounding


class GaussianFilter(Method):
    """The Kalman filter and its fixed-interval smoother on a linearised model."""

    lineariser: Lineariser
    form: Form

    def adapt(self, model: Model) -> Self:
        lineariser, form = self.lineariser, form_for(model, self.form)
        if is_diffuse(model.prior) and type(lineariser) not in (FirstOrder, TangentWhileDiffuse):
            lineariser = TangentWhileDiffuse(lineariser)
        if lineariser is self.lineariser and form is self.form:
            return self
        return eqx.tree_at(lambda m: (m.lineariser, m.form), self, (lineariser, form))

    def _arguments(self) -> dict[str, Any]:
        lineariser = getattr(self.lineariser, "inner", self.lineariser)  # as before `adapt`
        order = 2 if isinstance(lineariser, SecondOrder) else 1
        return super()._arguments() | vars(lineariser) | {"order": order} | naming(self.form)

    def init(self, step: Step) -> Normal:
        prior = step.model.prior
        mean, cov = prior.moments(step)
        mean = wrap(mean, step.angles)
        if not is_diffuse(prior):
            return Normal(mean, self.form.represent(cov), Terms.of_prior(diagonal(cov)))
        infinite = diagonal(cov) == jnp.inf
        finite = jnp.where(infinite[:, None] | infinite[None, :], 0, cov)
        finite += diagonal_matrix(jnp.where(infinite, _stabilising_variances(step, mean), 0))
        # A prior that is built around a diffuse one tells which states those are only as it runs.
        named = isinstance(prior, Diffuse) and prior.states
        states = np.array(named or range(len(mean)))
        loadings = jnp.where(infinite[:, None], identity(len(mean), mean)[:, states], 0)
        terms = Terms.of_prior(diagonal(finite))
        return Normal(mean, self.form.represent(finite), terms, Augmentation.of_prior(loadings))

    def moments(self, belief: Normal, step: Step) -> Moments:
        return belief.moments(self.form, step.angles)

    def describe(self, belief: Normal, step: Step) -> Details:
        details = super().describe(belief, step)
        if "_sources" in step.keep:
            details["_sources"] = smoother.Sources.of(self.form, belief)
        return details

    def transition_matrix(self, belief: Normal, step: Step) -> Float[Array, "n n"]:
        return self.transition(belief, step).A

    def near(self, belief: Normal, step: Step) -> Moments:
        """Where to linearise."""
        return self.moments(belief, step) if step.near is None else step.near

    def transition(self, belief: Normal, step: Step) -> Conditional:
        """The next state given this one, linearised for this belief."""
        function = step.transition(belief.mean)
        given = self.lineariser(function, self.near(belief, step))
        if function.linear:
            return given
        return _with_jacobian_checked(given, given.A, Fault.DYNAMICS)

    def observation(self, belief: Normal, step: Step) -> Conditional:
        """The measurement given the state, linearised for this belief."""
        return self.observation_near(self.near(belief, step), belief, step)

    def observation_near(self, near: Moments, belief: Normal, step: Step) -> Conditional:
        """The measurement given the state, linearised about `near`."""
        function = step.observation(belief.mean)
        given = self.lineariser(function, near)
        if function.linear:
            return given
        update.check_width(step.y, given.value)
        observed_rows = jnp.where(step.seen, given.A.sum(1), 0)
        return _with_jacobian_checked(given, observed_rows, Fault.SENSOR)

    def predict(self, belief: Normal, step: Step) -> tuple[Normal, Code]:
        given = self.transition(belief, step)
        mean = mean_of(self.form, step.transition, given, belief, step)
        spread = self.form.marginalise(belief.spread, given.A, given.noise)
        terms = belief.terms
        if terms is not None:
            terms = terms.after_transition(given.A, given.noise)
        # A state with no noise of its own may be known exactly, and hold old rounding of any sign.
        noiseless = diagonal(given.noise.cov) == 0
        variances = self.form.variances(spread)
        broken = _is_invalid(mean, jnp.where(noiseless, abs(variances), variances))
        if belief.diffuse is None:
            predicted = Normal(wrap(mean, step.angles), spread, terms)
        else:
            predicted = Normal(mean, spread, terms, belief.diffuse.predicted(given.A))
        return predicted, first_of(given.fault, fault_if(broken, Fault.DYNAMICS))

    def update(self, belief: Normal, step: Step) -> Updated:
        return self.condition(belief, self.observation(belief, step), step)

    def condition(self, belief: Normal, given: Conditional, step: Step) -> Updated:
        """Take in this step's measurement, whose distribution given the state is `given`."""
        return update.condition(self.form, belief, given, step)

    def backward(self, belief: Normal, step: Step) -> Conditional:
        """This state given the next, the measurements so far, and the start if that is diffuse."""
        given = self.transition(belief, step)
        gain, noise = self.form.revert(belief.spread, given.A, given.noise)
        mean = mean_of(self.form, step.transition, given, belief, step)
        return Conditional(mean, belief.mean, gain, noise)

    def smooth(self, belief: Normal, later: Normal, step: Step) -> tuple[Normal, Details]:
        given = self.transition(belief.filtered(), step)
        if belief.smoothing is None:
            return smoother.from_moments(self.form, belief, later, given, step)
        return smoother.from_evidence(self.form, belief, later, given, step)


def _with_jacobian_checked(given: Conditional, entries: Array, fault: Fault) -> Conditional:
    """`given`, with this fault unless the sum of these entries of its Jacobian is finite.

    An infinite slope along a state with no variance would otherwise fail only on some paths: its
    product with that zero is NaN in plain JAX, and zero where the compiler folds it away.
    """
    broken = ~jnp.isfinite(entries.sum())
    return given._replace(fault=first_of(given.fault, fault_if(broken, fault)))


def _stabilising_variances(step: Step, mean: Vector) -> Vector:
    """Those for the first transition, or zeros if it is not known yet or would need integrating."""
    if step.y.size == 0 or is_integrated(step.model.dynamics):
        return jnp.zeros_like(mean)
    given = step.transition(mean).tangent(mean, jnp.zeros((len(mean), len(mean)), mean.dtype))
    return stabilising_variances(given.A, given.noise.cov)


def has_fixed_gains(step: Step, like: Vector) -> bool:
    """Whether the gains are sure to owe nothing to the estimates.

    A function for Q or R may depend on the state, and wrapping an angle is not linear.
    """
    functions = any(map(callable, jax.tree.leaves(step.model, is_leaf=callable)))
    angles = step.angles or step.observation(like).angles
    return step.model.linear and not functions and not angles


def has_nan(moments: Moments) -> Bool[Array, ""]:
    """Whether the mean is not finite, or a variance is NaN."""
    return ~jnp.isfinite(moments.mean.sum()) | jnp.isnan(diagonal(moments.cov)).any()


def is_broken(moments: Moments) -> Bool[Array, ""]:
    """Whether the mean is not finite, or a variance is NaN or negative beyond rounding."""
    return _is_invalid(moments.mean, diagonal(moments.cov))


def _is_invalid(mean: Vector, variances: Vector) -> Bool[Array, ""]:
    total = jnp.where(variances < jnp.inf, abs(variances), 0).sum()
    floor = -(rounding(variances) ** 0.5) * total
    return ~(jnp.isfinite(mean.sum()) & (variances >= floor).all())
