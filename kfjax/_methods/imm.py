"""The interacting multiple model filter, and Kim's smoother."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from kfjax._methods.bank import Bank, BankFilter, flattened, inner_method, lag_cov, refuse_diffuse
from kfjax._methods.kalman import EKF
from kfjax._methods.method import Belief, Details, Method, Updated
from kfjax._model.choices import each_mode, find, switching_in, with_parts
from kfjax._model.faults import Code
from kfjax._model.mixture import AbstractMixture
from kfjax._model.model import Model, Step
from kfjax._model.priors import Moments
from kfjax._model.weights import Weights, blend, log_zero, normalise


class IMM(BankFilter):
    """The interacting multiple model filter, for `Switching` dynamics: one filter for each mode.

    Before each prediction, a mode's filter starts afresh from a blend of all of them, weighted by
    how likely each is to lead to that mode. Estimates hold the overall moments and the
    `mode_probabilities`; `keep` also offers "mode_means" and "mode_covs".

    Args:
        method: What runs each mode. The default is `EKF()`, which is exact for a linear one.
    """

    def __init__(self, method: Method | None = None) -> None:
        self.method = inner_method(method, "IMM", EKF)
        if find(IMM, self.method):
            raise ValueError("One IMM runs all the modes of a model; do not nest another.")

    def adapt(self, model: Model) -> Self:
        refuse_diffuse(model, "IMM")
        if find(AbstractMixture, model.prior):
            raise ValueError(
                "IMM would blend a Mixture prior into one Gaussian at its first step. Use "
                "GaussianSum(IMM()), which keeps the components apart."
            )
        modes = [dataclasses.replace(model, dynamics=mode) for mode in each_mode(model.dynamics)]
        # Every mode must suit the method. If one is not linear, the method is made ready for that.
        adapted = [self.method.adapt(mode) for mode in sorted(modes, key=lambda mode: mode.linear)]
        return eqx.tree_at(lambda m: m.method, self, adapted[0])

    @property
    def kept(self) -> tuple[str, ...]:
        # Mixing leaves each mode one Gaussian, so the weights of a sum within it do not line up.
        return (*(name for name in self.method.kept if name != "weights"), "mode_probabilities")

    def describe(self, belief: Bank, step: Step) -> Details:
        return self._describe(belief, step, "mode_probabilities", "mode")

    def init(self, step: Step) -> Bank:
        switching = switching_in(step.model.dynamics)
        log_weights = jnp.zeros(1, step.y.dtype) if switching is None else switching.log_initial()
        return Bank(log_weights, _stacked([self.method.init(_modes(step)[0])] * len(log_weights)))

    def predict(self, belief: Bank, step: Step) -> tuple[Bank, Code]:
        origins, log_weights = _origins(belief, step)
        parts, modes = self.parts(belief, step), _modes(step)

        def mixed(origins: Weights, own: Belief) -> Belief:
            return self._restart(own, blend(jnp.exp(origins), parts, step.angles), modes[0])

        starts = jax.vmap(mixed)(origins, belief.beliefs)
        moved = [self.method.predict(_row(starts, j), mode) for j, mode in enumerate(modes)]
        beliefs, faults = _stacked(moved)
        return Bank(log_weights, beliefs), faults.max()

    def update(self, belief: Bank, step: Step) -> Updated:
        step = _modes(step)[0]  # the sensor is the same in all
        each = jax.vmap(lambda own: self.method.update(own, step))(belief.beliefs)
        return self._weigh(belief.log_weights, each, step)

    def smooth(self, belief: Bank, later: Bank, step: Step) -> tuple[Bank, Details]:
        """Kim's smoother: smooth each pair of this mode i and the next mode j, then blend over j.

        It takes P(i | j, all the data) to be P(i | j, the data so far).
        """
        modes = _modes(step)
        joint = later.log_weights[:, None] + _origins(belief, step)[0]  # indexed by j, then i

        def towards(j: int) -> tuple[Moments, Float[Array, "M n n"]]:
            then = _row(later.beliefs, j)
            beliefs, details = jax.vmap(lambda own: self.method.smooth(own, then, modes[j]))(
                belief.beliefs
            )
            return self.parts(belief._replace(beliefs=beliefs), step), details["lag_cov"]

        def blended(joint: Weights, pairs: Moments, own: Belief) -> Bank:
            shares, total = normalise(joint)
            moments = blend(jnp.exp(shares), pairs, step.angles)
            return Bank(total, self._restart(own, moments, modes[0]))

        pairs, lag_covs = _stacked([towards(j) for j in range(len(modes))])
        totals, beliefs = jax.vmap(blended, (1, 1, 0))(joint, pairs, belief.beliefs)
        later_means = jnp.broadcast_to(self.parts(later, step).mean[:, None], pairs.mean.shape)
        hypotheses = flattened((jnp.exp(joint), pairs.mean, later_means, lag_covs))
        return Bank(normalise(totals)[0], beliefs), {"lag_cov": lag_cov(*hypotheses, step.angles)}


def _modes(step: Step) -> list[Step]:
    return [with_parts(step, dynamics=mode) for mode in each_mode(step.model.dynamics)]


def _origins(bank: Bank, step: Step) -> tuple[Float[Array, "M M"], Weights]:
    """log P(this mode is i | the next is j), with a row for each j, and log P(the next is j)."""
    switching = switching_in(step.model.dynamics)
    if switching is None:
        return bank.log_weights[None, :], bank.log_weights
    joint = switching.log_transitions().T + bank.log_weights[None, :]
    origins, totals = jax.vmap(normalise)(joint)
    return origins, jnp.maximum(totals, log_zero(totals))


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *xs: jnp.stack(xs), *trees)


def _row(tree: Any, i: int) -> Any:
    return jax.tree.map(lambda x: x[i], tree)
