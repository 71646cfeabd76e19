"""Changing the components of a mixture, but not its mean or covariance: splitting and merging."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from kfjax._model.angles import wrap
from kfjax._model.priors import Moments
from kfjax._model.weights import (
    Weights,
    blend,
    first,
    largest,
    log_zero,
    normalise,
    per_row,
    pick,
)
from kfjax._numerics.linalg import diagonal, ldl, rounding, symmetric

# Three pieces of half the variance, at the Gauss-Hermite nodes, match a Gaussian's first 5 moments.
_PIECE_WEIGHTS = np.array([2 / 3, 1 / 6, 1 / 6])
_PIECE_OFFSETS = np.array([0, -1, 1]) * math.sqrt(3 / 2)


def excess(cov: Float[Array, "n n"], bound: Float[Array, " n"]) -> Float[Array, " n"]:
    """Each variance as a multiple of its bound."""
    return lax.stop_gradient(diagonal(cov) / bound)


def split(
    whole: Moments, bound: Float[Array, " n"], angles: tuple[int, ...]
) -> tuple[Float[Array, "3"], Moments]:
    """Three pieces that halve the variance that is furthest over its bound, with their log weights.

    If none is over, the first piece is the whole, and the others have no weight.
    """
    mean, P = whole
    ratios = excess(P, bound)
    over, state = ratios.max() > 1, largest(ratios)
    # How the whole state moves with one standard deviation of the chosen one.
    d = jnp.where(over, pick(state, P), 0) / jnp.sqrt(jnp.where(over, pick(state, diagonal(P)), 1))
    means = wrap(mean[None] + jnp.outer(_PIECE_OFFSETS.astype(d.dtype), d), angles)
    covs = jnp.broadcast_to(symmetric(P - jnp.outer(d, d) / 2), (3, *P.shape))
    unsplit = np.array([0, log_zero(d), log_zero(d)], d.dtype)
    return jnp.where(over, np.log(_PIECE_WEIGHTS).astype(d.dtype), unsplit), Moments(means, covs)


def merge(
    members: Bool[Array, " K"], log_weights: Weights, parts: Moments, angles: tuple[int, ...]
) -> tuple[Float[Array, ""], Moments, Bool[Array, " K"]]:
    """Some components as one: its log weight, its moments, and a flag on the heaviest of them."""
    # Far below a zero weight, so that members of no weight still outweigh all the others.
    shares, total = normalise(jnp.where(members, log_weights, 4 * log_zero(log_weights)))
    return total, blend(jnp.exp(shares), parts, angles), largest(shares)


@functools.partial(jax.jit, static_argnums=(2, 3))
def group(
    log_weights: Weights, parts: Moments, count: int, angles: tuple[int, ...]
) -> Bool[Array, "count K"]:
    """Which of K components go into each of `count`, by Runnalls' rule.

    It joins the pair that loses least, again and again. The loss bounds the Kullback-Leibler
    divergence: (w_i + w_j) log det P_ij - w_i log det P_i - w_j log det P_j.
    """
    weights = jnp.exp(log_weights)
    size, index = len(weights), np.arange(len(weights), dtype=np.int32)
    scale = diagonal(blend(weights, parts, angles).cov)
    scale = jnp.where(scale > 0, scale, 1)

    def entropy(w: Array, cov: Array) -> Array:
        # A direction of no variance counts as one that is just lost in rounding.
        pivots = ldl(cov)[1] / scale
        return w * jnp.log(jnp.where(pivots > 0, pivots, 0) + rounding(cov)).sum()

    def joined(a: Any, b: Any) -> Any:
        (wa, ma, Pa, _), (wb, mb, Pb, _) = a, b
        w, d = wa + wb, wrap(mb - ma, angles)
        share = wb / jnp.where(w > 0, w, 1)
        P = symmetric((1 - share) * Pa + share * Pb + share * (1 - share) * jnp.outer(d, d))
        return w, ma + share * d, P, entropy(w, P)

    def losses(a: Any, everyone: Any) -> Float[Array, " K"]:
        loss = jax.vmap(lambda b: joined(a, b)[3] - a[3] - b[3])(everyone)
        # Those of no weight go first. So does NaN, which leaves the grouping whole.
        return jnp.where((a[0] > 0) & (everyone[0] > 0) & (loss == loss), loss, -jnp.inf)

    def join_cheapest(carry: Any, _: None) -> tuple[Any, None]:
        everyone, table, leader = carry
        leads = leader == index
        open_pairs = leads[:, None] & leads[None, :] & (index[:, None] < index[None, :])
        cheapest = open_pairs & (table == jnp.where(open_pairs, table, jnp.inf).min())
        i = first(cheapest.any(1))
        j = first((cheapest & i[:, None]).any(0))
        new = joined(pick(i, everyone), pick(j, everyone))
        everyone = jax.tree.map(lambda a, x: jnp.where(per_row(i, x), a[None], x), new, everyone)
        row = losses(new, everyone)
        table = jnp.where(i[:, None], row[None, :], jnp.where(i[None, :], row[:, None], table))
        leader = jnp.where(leader == pick(j, index), pick(i, index), leader)
        return (everyone, table, leader), None

    everyone = weights, *parts, jax.vmap(entropy)(weights, parts.cov)
    start = everyone, jax.vmap(losses, (0, None))(everyone, everyone), jnp.asarray(index)
    *_, leader = lax.scan(join_cheapest, start, length=size - count)[0]
    earlier_leaders = (leader == index)[None, :] & (index[None, :] < leader[:, None])
    return index[:count, None] == earlier_leaders.sum(1, dtype=jnp.int32)[None, :]
