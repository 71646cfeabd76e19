"""Running the components of a Gaussian sum one after another, each along the whole track.

While nothing is split, merged or dropped, they meet only in their weights. The program then holds
one filter, not one for each component, and so stays small enough to be rewritten entry by entry.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from kfjax._inference.sequential import Carry, Filter, advance, likelihood
from kfjax._inference.track import Frame, Outcome, Tally, Track
from kfjax._methods.gaussian import is_broken
from kfjax._methods.gaussian_sum import GaussianSum
from kfjax._model.choices import find, substitute, with_parts
from kfjax._model.faults import Fault, fault_if
from kfjax._model.mixture import AbstractMixture, Collapsed
from kfjax._model.priors import Moments
from kfjax._model.weights import blend, log_zero, normalise, safe_log
from kfjax._numerics.loops import select

_FEW = 4  # so few components are filtered faster together
_NARROW = 400  # entries in an array that the back end takes apart


def run_apart(kernel: Any, track: Track, shared: bool) -> Outcome:
    """What `kernel` gives for this track, by way of single components if that is faster."""
    method, step, *_ = track.frame(0)
    mixtures = find(AbstractMixture, step.model.prior)
    if type(method) is not GaussianSum or len(mixtures) != 1:
        return kernel(track)
    if method.reshapes(step.model) or method.min_weight:
        return kernel(track)
    prior = mixtures[0].collapse()
    count = len(prior.weights)
    if kernel is likelihood and count > 1:
        return _likelihood(track, prior)
    # A running blend of angles would depend on the order, and float32 would lose the weights in
    # the log-likelihoods of whole tracks. Shared covariances leave little to unroll in any case.
    blendable = not step.angles and step.y.dtype == jnp.float64 and not shared
    if kernel == Filter(("cov", "mean", "weights")) and blendable and count > _FEW:
        return _filter(track, prior, len(method.moments(method.init(step), step).mean))
    return kernel(track)


def _likelihood(track: Track, prior: Collapsed) -> Outcome:
    def alone(start: Carry, *_: Any) -> tuple[Tally, None, None]:
        _, tally = track.fold(lambda carry, frame: advance(carry, _inner(frame))[0], start)
        return tally, None, None

    return _in_turn(alone, track, prior, None)[0].outcome({})


def _filter(track: Track, prior: Collapsed, n: int) -> Outcome:
    """Each component in turn is blended, at every step, into the sum of those before it."""
    # The back end would take a narrow series apart step by step. So a step's log weight, mean and
    # covariance share one row, and a log weight that stands alone is repeated.
    repeats, upper = 1 + _NARROW // track.steps, np.triu_indices(n)
    cov_at = np.zeros((n, n), np.int32)
    cov_at[upper] = cov_at.T[upper] = 1 + n + np.arange(len(upper[0]))

    def alone(start: Carry, log_weight: Array, sums: Array) -> tuple[Tally, Array, Array]:
        def forward(carry: Carry, frame: Frame, row: Array) -> tuple[Carry, tuple[Array, Array]]:
            frame = _inner(frame)
            carry, filtered, _ = advance(carry, frame)
            own = log_weight + carry[1].log_likelihood
            before = Moments(row[1 : 1 + n], row[cov_at])
            after = frame.method.moments(filtered, frame.step)
            shares, total = normalise(jnp.stack([row[0], own]))
            pair = jax.tree.map(lambda *xs: jnp.stack(xs), before, after)
            mean, cov = blend(jnp.exp(shares), pair, ())
            return carry, (jnp.concatenate([total[None], mean, cov[upper]]), jnp.full(repeats, own))

        (_, tally), (sums, log_weights) = track.scan(forward, start, sums)
        return tally, sums, log_weights

    empty = jnp.array([log_zero(prior.weights)] + [0.0] * (n + len(upper[0])))
    tally, sums, log_weights = _in_turn(alone, track, prior, lax.broadcast(empty, (track.steps,)))
    weights = jax.nn.softmax(log_weights, axis=0)[:, :, 0].T
    mean, cov = sums[:, 1 : 1 + n], sums[:, cov_at]
    return tally.outcome({"cov": cov, "mean": mean, "weights": weights})


def _in_turn(
    run: Callable[[Carry, Array, Any], tuple[Tally, Any, Any]],
    track: Track,
    prior: Collapsed,
    sums: Any,
) -> tuple[Tally, Any, Any]:
    """`run(start, log_weight, sums)` for each component gives its tally, `sums` and an output.

    The result is the tally of the mixture, the last `sums`, and the stacked outputs.
    """
    method, step, *_ = _inner(track.frame(0))
    weights, dtype = prior.weights / prior.weights.sum(), step.y.dtype
    heaviest = jnp.argmax(weights).astype(jnp.int32)

    def one(carry: tuple[Tally, Any], which: tuple[Array, Array]) -> tuple[Any, Any]:
        (so_far, sums), (index, weight) = carry, which
        # As in the method itself, one of no weight is a copy of the heaviest.
        chosen = prior.take(jnp.where(weight == 0, heaviest, index)[None])
        first = with_parts(step, prior=substitute(AbstractMixture, step.model.prior, [chosen]))
        belief = method.init(first)
        broken = is_broken(method.moments(belief, first)) | ~(weight >= 0)
        start = belief, Tally.start(dtype, fault_if(broken, Fault.PRIOR))
        tally, sums, output = run(start, safe_log(weight), sums)
        term = safe_log(weight) + tally.log_likelihood
        total = normalise(jnp.stack([so_far.log_likelihood, term]))[1]
        sooner = (tally.fault != 0) & (
            (so_far.fault == 0) | (tally.sound_steps < so_far.sound_steps)
        )
        return (select(sooner, tally, so_far)._replace(log_likelihood=total), sums), output

    nothing = Tally.start(dtype)._replace(log_likelihood=jnp.asarray(log_zero(weights), dtype))
    components = jnp.arange(len(weights), dtype=jnp.int32), weights
    (tally, sums), outputs = lax.scan(one, (nothing, sums), components)
    return tally, sums, outputs


def _inner(frame: Frame) -> Frame:
    assert isinstance(frame.method, GaussianSum)
    return frame._replace(method=frame.method.method)
