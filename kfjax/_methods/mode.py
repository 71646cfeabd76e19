"""The search for the most probable state given one measurement, for the iterated EKF."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from kfjax._methods.gaussian import GaussianFilter
from kfjax._methods.normal import Normal
from kfjax._model.angles import wrap
from kfjax._model.maps import Scalar
from kfjax._model.model import Step
from kfjax._model.priors import Moments
from kfjax._numerics.linalg import decorrelate, identity, rounding, safe_divide

# The parts of a Gauss-Newton step that are tried, all at once.
_FRACTIONS = (1, 1 / 2, 1 / 4, 1 / 16, 1 / 128)


def towards_mode(method: GaussianFilter, prior: Normal, step: Step, rounds: int) -> Moments:
    """The state after some damped Gauss-Newton steps from the prior mean, and its covariance.

    The cost is (x - m)' P^-1 (x - m) + (y - h(x))' R^-1 (y - h(x)). P is never inverted, as it may
    be singular or diffuse. With h linearised, the cost is a parabola along the step whose lowest
    value, at the end, is the NIS; the prior's term is that parabola less the measurement's term.
    """
    function, seen = step.observation(prior.mean), step.seen
    t = np.array(_FRACTIONS, prior.mean.dtype)

    def improve(carry: tuple[Moments, Scalar], _: None) -> tuple[tuple[Moments, Scalar], None]:
        (x, cov), prior_cost = carry
        given = function.tangent(x, cov)
        updated = method.condition(prior, given, step)
        target = method.moments(updated.belief, step)
        move = wrap(target.mean - x, step.angles)

        both = seen[:, None] & seen[None, :]
        W, r = decorrelate(jnp.where(both, given.noise.cov, identity(len(seen), x)))

        def misfit(residuals: Float[Array, "p m"]) -> Float[Array, " p"]:
            return safe_divide((jnp.where(seen[None], residuals, 0) @ W.T) ** 2, r).sum(1)

        nis, residual = updated.details["nis"], wrap(step.y - given.value, function.angles)[None]
        parabola = nis + (1 - t) ** 2 * (prior_cost + misfit(residual) - nis)
        prior_costs = parabola - misfit(residual - jnp.outer(t, given.A @ move))
        trials = function.values(x[None] + jnp.outer(t, move), cov)
        costs = prior_costs + misfit(wrap(step.y[None] - trials, function.angles))
        # An exact measurement is a constraint, which the cost does not see: take the whole step.
        costs = jnp.where((r == 0).any() & (costs == costs), 0, costs)
        fraction, prior_cost = _cheapest(*lax.stop_gradient((costs, prior_costs)))
        return (Moments(x + fraction * move, target.cov), prior_cost), None

    start = method.moments(prior, step), jnp.zeros((), prior.mean.dtype)
    return lax.scan(improve, start, length=rounds)[0][0]


def _cheapest(costs: Float[Array, " p"], prior_costs: Float[Array, " p"]) -> tuple[Scalar, Scalar]:
    """The fraction of lowest cost, and its prior's term. A tie goes to the longer step."""
    # A running minimum, because the compiler may round two computations of one cost differently,
    # and then none would equal their minimum.
    fraction = prior_cost = jnp.zeros_like(costs[0])
    lowest = fraction + jnp.inf
    for i in reversed(range(len(_FRACTIONS))):
        best = costs[i] <= lowest + rounding(costs) * abs(lowest)
        fraction = jnp.where(best, _FRACTIONS[i], fraction)
        prior_cost = jnp.where(best, prior_costs[i], prior_cost)
        lowest = jnp.fmin(lowest, costs[i])
    return fraction, prior_cost
