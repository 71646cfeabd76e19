"""The Gaussian-sum filter."""

import math
from collections.abc import Callable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from kfjax._methods.bank import Bank, BankFilter, flattened, inner_method, lag_cov, refuse_diffuse
from kfjax._methods.kalman import EKF
from kfjax._methods.method import Belief, Details, Method, Updated
from kfjax._methods.reshaping import excess, group, merge, split
from kfjax._model.arrays import as_count, as_floats, is_traced
from kfjax._model.choices import as_if_gaussian, collapsed, find, for_each_component, with_parts
from kfjax._model.faults import Code
from kfjax._model.mixture import AbstractMixture
from kfjax._model.model import Model, Step
from kfjax._model.weights import Weights, largest, log_zero, normalise, pick
from kfjax._numerics.loops import repeat_while, select

T = TypeVar("T")

_ROOM = 8  # the default number of components, where their number would grow
_MOST_SPLITS = 12  # in one step; each halves a variance


class GaussianSum(BankFilter):
    """A weighted sum of Gaussians, each run by `method` and weighted by its own likelihood.

    It is the method for a `Mixture` prior and for `Mixture` noise. Estimates hold the overall
    moments and the `weights`; `keep` also offers "component_means" and "component_covs".

    Args:
        method: What runs each component. The default is `EKF()`, which is exact if all is linear.
        components: How many to carry. More are merged down to this, keeping the overall moments.
            The default is the prior's number, but at least 8 with mixture noise or splitting.
        max_variance: Split a predicted component in which a state's variance is above this: a
            number, or one for each state, with `inf` for no bound.
        min_weight: Drop a component whose weight falls below this. The heaviest always stays.
    """

    components: int | None = eqx.field(static=True)
    max_variance: float | tuple[float, ...] | None = eqx.field(static=True)
    min_weight: float = eqx.field(static=True)

    def __init__(
        self,
        method: Method | None = None,
        *,
        components: int | None = None,
        max_variance: ArrayLike | None = None,
        min_weight: float = 0.0,
    ) -> None:
        self.method = inner_method(method, "GaussianSum", EKF)
        if not 0 <= min_weight < 1:
            raise ValueError(f"min_weight must be at least 0 and below 1, but is {min_weight}.")
        if find(GaussianSum, self.method):
            raise ValueError("One GaussianSum takes every mixture in a model; do not nest another.")
        self.components = None if components is None else as_count(components, "components")
        self.max_variance = None if max_variance is None else _as_bound(max_variance)
        self.min_weight = float(min_weight)

    def adapt(self, model: Model) -> Self:
        reshapes = self.reshapes(model)
        if reshapes and find(BankFilter, self.method):
            raise ValueError(
                "A GaussianSum around IMM cannot split or merge, which would lose the modes. For "
                "mixture noise use IMM(GaussianSum(components=1)), with a Gaussian prior."
            )
        if reshapes or find(AbstractMixture, model):
            refuse_diffuse(model, "GaussianSum")
        return eqx.tree_at(lambda m: m.method, self, self.method.adapt(as_if_gaussian(model)))

    @property
    def kept(self) -> tuple[str, ...]:
        return (*self.method.kept, "weights")

    def describe(self, belief: Bank, step: Step) -> Details:
        return self._describe(belief, step, "weights", "component")

    def init(self, step: Step) -> Bank:
        model = step.model
        # A prior may be built from the noise, of which it needs only the moments.
        plain = with_parts(step, dynamics=collapsed(model.dynamics), sensor=collapsed(model.sensor))
        log_weights, beliefs = for_each_component(self.method.init, plain, "prior")
        given = 1 if log_weights is None else len(log_weights)
        log_weights = jnp.zeros(1, step.y.dtype) if log_weights is None else log_weights
        count = self.components or max(given, _ROOM * self._grows(model))
        if count > given:
            spare = jnp.full(count - given, log_zero(log_weights), log_weights.dtype)
            log_weights = jnp.concatenate([log_weights, spare])
            beliefs = jax.tree.map(lambda x: x[np.arange(count) % given], beliefs)
        bank = self._reduce(Bank(log_weights, beliefs), count, step)
        return self._split(_without(bank.weights == 0, bank), step)

    def predict(self, belief: Bank, step: Step) -> tuple[Bank, Code]:
        log_weights, (beliefs, faults) = _branch(self.method.predict, belief, step, "dynamics")
        bank = self._reduce(Bank(log_weights, beliefs), len(belief.log_weights), step)
        return self._split(bank, step), faults.max()

    def update(self, belief: Bank, step: Step) -> Updated:
        log_weights, each = _branch(self.method.update, belief, step, "sensor")
        updated = self._weigh(log_weights, each, step)
        if not self._grows(step.model):  # each component is smoothed from its own updates
            updated.details["_evidence"] = each.details.get("_evidence")
        bank = updated.belief
        if self.min_weight:
            light = bank.log_weights < math.log(self.min_weight)
            bank = _without(light & ~largest(bank.log_weights), bank)
        return updated._replace(belief=self._reduce(bank, len(belief.log_weights), step))

    def smooth(self, belief: Bank, later: Bank, step: Step) -> tuple[Bank, Details]:
        """Each component is smoothed alone, and has the weight that it ends with."""
        if self._grows(step.model):
            raise ValueError(
                "GaussianSum has no smoother with mixture noise or max_variance, because "
                "components that are split and merged cannot be followed back. Use filter. Or, to "
                "smooth: for outliers, use StudentT; for process noise, Switching dynamics with a "
                "mode for each component; for a wide prior, Mixture.grid."
            )
        smooth = jax.vmap(lambda now, then: self.method.smooth(now, then, step))
        beliefs, details = smooth(belief.beliefs, later.beliefs)
        bank = Bank(later.log_weights, beliefs)
        means = self.parts(bank, step).mean, self.parts(later, step).mean
        return bank, {"lag_cov": lag_cov(bank.weights, *means, details["lag_cov"], step.angles)}

    def is_adaptive(self, model: Model) -> bool:
        return self.reshapes(model) or super().is_adaptive(model)

    def reshapes(self, model: Model) -> bool:
        """Whether it may split or merge, so that the components' covariances depend on the data."""
        return self.components is not None or self._grows(model)

    def _grows(self, model: Model) -> bool:
        noisy = find(AbstractMixture, (model.dynamics, model.sensor))
        return self.max_variance is not None or bool(noisy)

    def _reduce(self, bank: Bank, count: int, step: Step) -> Bank:
        """The same overall moments in `count` components."""
        if len(bank.log_weights) == count:
            return bank
        parts = self.parts(bank, step)

        def merged(members: Bool[Array, " K"]) -> Bank:
            log_weight, moments, heaviest = merge(members, bank.log_weights, parts, step.angles)
            return Bank(log_weight, self._restart(pick(heaviest, bank.beliefs), moments, step))

        if count == 1:
            return jax.vmap(merged)(jnp.ones((1, len(bank.log_weights)), bool))
        fixed = jax.lax.stop_gradient((bank.log_weights, parts))  # a choice has no derivative
        return jax.vmap(merged)(group(*fixed, count, step.angles))

    def _split(self, bank: Bank, step: Step) -> Bank:
        """Split what is over the bound, and again while that holds and there is room to spare."""
        if self.max_variance is None:
            return bank
        bound = self._bound(self.parts(bank, step).mean[0])

        def pieces(log_weight: Array, belief: Belief) -> Bank:
            shares, parts = split(self.method.moments(belief, step), bound, step.angles)
            beliefs = jax.vmap(lambda part: self._restart(belief, part, step))(parts)
            return Bank(jnp.maximum(log_weight + shares, log_zero(shares)), beliefs)

        def unfinished(carry: tuple[Bank, Array]) -> Array:
            bank, untried = carry
            ratios = jax.vmap(lambda cov: excess(cov, bound).max())(self.parts(bank, step).cov)
            live = bank.weights > 0
            return (live & (ratios > 1)).any() & (untried | ~live.all())

        def once(carry: tuple[Bank, Array]) -> tuple[Bank, Array]:
            many = flattened(jax.vmap(pieces)(*carry[0]))
            return self._reduce(many, len(bank.log_weights), step), jnp.array(False)

        return repeat_while(unfinished, once, (bank, jnp.array(True)), _MOST_SPLITS)[0]

    def _bound(self, like: Float[Array, " n"]) -> Float[Array, " n"]:
        if np.shape(self.max_variance) not in ((), like.shape):  # pyright: ignore
            raise ValueError(
                f"max_variance is {self.max_variance}; expected one number, or one for each of the "
                f"{len(like)} states."
            )
        return jnp.broadcast_to(jnp.asarray(self.max_variance, like.dtype), like.shape)


def _branch(
    advance: Callable[[Belief, Step], T], bank: Bank, step: Step, part: str
) -> tuple[Weights, T]:
    """Advance each belief under each component of one part's noise, with the pair's log weight."""

    def everyone(step: Step) -> T:
        return jax.vmap(lambda belief: advance(belief, step))(bank.beliefs)

    shares, results = for_each_component(everyone, step, part)
    if shares is None:
        return bank.log_weights, flattened(results)
    log_weights = (shares[:, None] + bank.log_weights[None, :]).ravel()
    return jnp.maximum(log_weights, log_zero(shares)), flattened(results)


def _without(dropped: Bool[Array, " L"], bank: Bank) -> Bank:
    """Dropped components become weightless copies of the heaviest, so they cannot fail alone."""
    if len(dropped) == 1:
        return bank
    heaviest = pick(largest(bank.log_weights), bank.beliefs)
    beliefs = jax.vmap(lambda drop, belief: select(drop, heaviest, belief))(dropped, bank.beliefs)
    log_weights = jnp.where(dropped, log_zero(bank.log_weights), bank.log_weights)
    return Bank(normalise(log_weights)[0], beliefs)


def _as_bound(value: Any) -> float | tuple[float, ...]:
    bound = as_floats(value, "max_variance")
    if is_traced(bound) or bound.ndim > 1 or not (np.asarray(bound) > 0).all():
        raise ValueError(
            f"max_variance must be a fixed number above zero, or one for each state, not {value!r}."
        )
    return tuple(bound.tolist()) if bound.ndim else float(bound)
