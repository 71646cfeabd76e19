"""One step back of the smoother for a Gaussian belief, and what it reports."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from kfjax._forms.form import Form, diagonal_matrix
from kfjax._forms.smoothing import Evidence, Link, link_for
from kfjax._methods.method import Details
from kfjax._methods.normal import Hindsight, Normal
from kfjax._methods.update import on_nearest_turns
from kfjax._model.angles import wrap
from kfjax._model.maps import Conditional
from kfjax._model.model import Step
from kfjax._numerics.linalg import decorrelate, diagonal, ridge_for_pivots, rounding


def from_evidence(
    form: Form, belief: Normal, later: Normal, given: Conditional, step: Step
) -> tuple[Normal, Details]:
    """The smoothed belief, from the next one and the evidence of its update.

    `given` is the transition between them.
    """
    assert belief.smoothing is not None and later.smoothing is not None
    evidence = later.smoothing.evidence
    pull, narrowing, start = later.hindsight(form)
    if later.diffuse is not None and start is not None:
        start = later.diffuse.recentring.undo(start)
        at_zero, slopes = evidence.innovations[:, :1], evidence.innovations[:, 1:]
        columns = [at_zero + slopes @ start.estimate[:, None], slopes @ start.root]
        evidence = evidence._replace(innovations=jnp.hstack(columns))
    narrowing = narrowing.before_update(evidence)
    link = link_for(form, belief.spread, given.A, given.noise, narrowing)
    narrowing, lag_cov = narrowing.before_transition(link)
    pull = pull.before_update(evidence).before_transition(link)

    hindsight = Hindsight(pull, narrowing, start)
    smoothing = belief.smoothing._replace(hindsight=hindsight, has_hindsight=jnp.array(True))
    smoothed = belief._replace(smoothing=smoothing)
    now, then = smoothed.deviations(form), later.deviations(form)
    if now is not None and then is not None:
        lag_cov = now.added_to(lag_cov, then)
    details = {"lag_cov": lag_cov} | _given_next(form, belief.filtered(), given, step)
    if "_move" in step.keep:
        details["_move"] = Move(jnp.array(True), *given.noise.factors(), link, evidence)
    return smoothed, details


def _given_next(form: Form, belief: Normal, given: Conditional, step: Step) -> Details:
    """The slope and the covariance of this state given the next, if either is to be kept."""
    names = "smoother_gain", "backward_cov"
    if not set(names) & set(step.keep):
        return dict.fromkeys(names)
    if belief.diffuse is None:
        gain, noise = form.revert(belief.spread, given.A, given.noise)
        return {"smoother_gain": gain, "backward_cov": noise.cov}
    effect = form.condition(belief.spread, given.A, given.noise)
    augmentation = belief.diffuse.updated(effect, given.A, jnp.zeros_like(belief.mean))[0]
    augmentation = augmentation.solved(belief.mean, True)[0]
    posterior = Normal(belief.mean, effect.spread, diffuse=augmentation)
    gain = belief.diffuse.predictive(effect, given.A).gain
    return {"smoother_gain": gain, "backward_cov": posterior.moments(form, ()).cov}


def from_moments(
    form: Form, belief: Normal, later: Normal, given: Conditional, step: Step
) -> tuple[Normal, Details]:
    """The RTS step, for a `later` belief that is a blend, and so comes from no one update.

    Its moments do not tell what the data say along a direction in which the prediction is singular
    to within rounding. A ridge leaves such a direction unsmoothed.
    """
    F, later_cov = given.A, form.covariance(later.spread)
    P = lax.stop_gradient(F @ form.covariance(belief.spread) @ F.T + given.noise.cov)
    scales = lax.stop_gradient(abs(diagonal(later_cov)) + diagonal(given.noise.cov))
    ridge = diagonal_matrix(ridge_for_pivots(P, rounding(P) ** 0.6 * scales))
    gain, noise = form.revert(belief.spread, F, given.noise.plus(None, ridge))

    correction = wrap(later.mean - given.mean_at(belief.mean, step.angles), step.angles)
    if step.angles:  # the other states tell whether it is more than half a turn
        n, count = len(P), len({i % len(P) for i in step.angles})
        order = np.argsort(np.isin(np.arange(n), np.mod(step.angles, n)), kind="stable")
        whitener = decorrelate((P + ridge)[order][:, order])[0]
        last = tuple(range(n - count, n))
        correction = on_nearest_turns(correction[order], whitener, last)[np.argsort(order)]
    mean = wrap(belief.mean + gain @ correction, step.angles)
    spread = form.marginalise(later.spread, gain, noise.plus(gain, ridge))
    return belief._replace(mean=mean, spread=spread), {"lag_cov": gain @ (later_cov + ridge)}


class Sources(NamedTuple):
    """Two sources of the error in a smoothed state, from which paths are drawn."""

    filtered_cov: Float[Array, "n n"]  # given the start, if that is diffuse
    start_root: Float[Array, "n d"]  # what the start's uncertainty adds

    @staticmethod
    def of(form: Form, smoothed: Normal) -> "Sources":
        cov, deviations = form.covariance(smoothed.spread), smoothed.deviations(form)
        return Sources(cov, cov[:, :0] if deviations is None else deviations.finite)


class Move(NamedTuple):
    """The way from one filtered state to the next and back, along which paths are drawn."""

    exists: Bool[Array, ""]  # not at the end of a track, or before a restart
    G: Float[Array, "n q"]
    Q: Float[Array, "q q"]
    link: Link
    evidence: Evidence  # of the next update
