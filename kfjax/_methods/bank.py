"""What the Gaussian sum and the IMM share: a weighted bank of beliefs, each run by one method."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from kfjax._methods.method import Belief, Details, Method, Updated
from kfjax._methods.normal import Normal
from kfjax._model.angles import wrap
from kfjax._model.choices import collapsed, with_parts
from kfjax._model.diffuse import is_diffuse
from kfjax._model.maps import Vector
from kfjax._model.model import Model, Step
from kfjax._model.priors import AbstractPrior, Moments
from kfjax._model.weights import Weights, average, blend, reweigh, scatter
from kfjax._numerics.linalg import decorrelate, identity, safe_divide

T = TypeVar("T")


class Bank(NamedTuple):
    """L beliefs, stacked along a leading axis, with weights that sum to one."""

    log_weights: Weights
    beliefs: Belief

    @property
    def weights(self) -> Weights:
        return jnp.exp(self.log_weights)


class BankFilter(Method):
    """A method whose belief is a `Bank` of the beliefs of another."""

    method: Method

    @property
    def carries_mixture(self) -> bool:
        return True

    def parts(self, bank: Bank, step: Step) -> Moments:
        """The mean and covariance of each belief."""
        return jax.vmap(lambda belief: self.method.moments(belief, step))(bank.beliefs)

    def moments(self, belief: Bank, step: Step) -> Moments:
        return blend(belief.weights, self.parts(belief, step), step.angles)

    def _describe(self, bank: Bank, step: Step, weights: str, prefix: str) -> Details:
        """The overall moments, the weights, and the moments of each belief."""
        each = jax.vmap(lambda belief: self.method.describe(belief, step))(bank.beliefs)
        own = {
            weights: bank.weights,
            f"{prefix}_means": each["mean"],
            f"{prefix}_covs": each["cov"],
        }
        return self._averaged(bank.weights, each) | own | self.moments(bank, step)._asdict()

    def _restart(self, old: Belief, moments: Moments, step: Step) -> Belief:
        """A belief with these moments. Whatever else the method remembers is taken from `old`."""
        fresh = self.method.init(with_parts(step, prior=_Given(*moments)))
        if not any(map(_is_estimate, jax.tree.leaves(fresh, _is_estimate))):
            return fresh
        return jax.tree.map(
            lambda new, old: new if _is_estimate(new) else old, fresh, old, is_leaf=_is_estimate
        )

    def _weigh(self, log_weights: Weights, each: Updated, step: Step) -> Updated:
        """Bayes' rule over the bank: each weight is multiplied by its own belief's likelihood."""
        posterior, total = reweigh(log_weights, each.log_likelihood)
        bank = Bank(posterior, each.belief)
        # With nothing seen the total is zero, and must not be its rounding error.
        log_likelihood = jnp.where(step.seen.any(), total, 0)

        like = self.moments(bank, step).mean
        angles = collapsed(step.model.sensor).observation(step.now, like).angles
        parts = Moments(each.details["measurement_mean"], each.details["measurement_cov"])
        expected = blend(jnp.exp(log_weights), parts, angles)
        details = self._averaged(bank.weights, each.details) | _innovation(expected, step, angles)
        return Updated(bank, log_likelihood, each.fault.max(), details)

    def _averaged(self, weights: Weights, each: Details) -> Details:
        """The details that the inner method keeps. A flag is set if it more likely is than not."""

        def mean(x: Array) -> Array:
            value = average(weights, x.astype(weights.dtype))
            return value > 0.5 if x.dtype == bool else value

        return {name: mean(x) for name, x in each.items() if name in (*self.method.kept, "gain")}


def lag_cov(
    weights: Weights,
    means: Float[Array, "L n"],
    later_means: Float[Array, "L n"],
    lag_covs: Float[Array, "L n n"],
    angles: tuple[int, ...],
) -> Float[Array, "n n"]:
    """The covariance of two successive states, from that under each hypothesis."""
    d, e = scatter(weights, means, angles)[1], scatter(weights, later_means, angles)[1]
    return average(weights, lag_covs + d[:, :, None] * e[:, None, :])


def flattened(tree: T) -> T:
    """Two leading axes as one."""
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), tree)


def inner_method(method: Any, owner: str, default: Callable[[], Method]) -> Method:
    if method is not None and not isinstance(method, Method):
        raise ValueError(
            f"{owner} takes the method to run in each of its filters, such as kfjax.EKF(), with "
            f"the brackets, but got {method!r}."
        )
    return default() if method is None else method


def refuse_diffuse(model: Model, owner: str) -> None:
    if is_diffuse(model.prior):
        raise ValueError(
            f"{owner} cannot start from a Diffuse prior, because infinite variances can be neither "
            "weighed against one another nor blended. Give a wide Gaussian(mean, cov)."
        )


class _Given(AbstractPrior):
    mean: Vector
    cov: Float[Array, "n n"]

    def moments(self, step: Step) -> Moments:
        return Moments(self.mean, self.cov)


def _is_estimate(node: Any) -> bool:
    return isinstance(node, Normal | Bank)


def _innovation(expected: Moments, step: Step, angles: tuple[int, ...]) -> Details:
    """The measurement, set against the overall moments of its prediction."""
    seen, both = step.seen, step.seen[:, None] & step.seen[None, :]
    v = jnp.where(seen, wrap(step.y - expected.mean, angles), 0)
    W, s = decorrelate(jnp.where(both, expected.cov, identity(len(v), v)))
    w = W @ v
    return {
        "measurement_mean": expected.mean,
        "measurement_cov": expected.cov,
        "innovation": jnp.where(seen, v, jnp.nan),
        "innovation_cov": jnp.where(both, expected.cov, jnp.nan),
        "whitened": jnp.where(seen & (s != 0), w / jnp.sqrt(jnp.where(s == 0, 1, s)), jnp.nan),
        "nis": safe_divide(w * w, s).sum(),
    }
