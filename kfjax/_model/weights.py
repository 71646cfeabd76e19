"""Weights held as logarithms, and the moments of a weighted sum of Gaussians."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from kfjax._model.angles import wrap
from kfjax._model.priors import Moments
from kfjax._numerics.linalg import rounding

T = TypeVar("T")

Weights = Float[Array, " L"]


def log_zero(like: Any) -> float:
    """Stands for log 0. It is finite, so that differences of it and their derivatives are too."""
    return float(jnp.finfo(like.dtype).min) / 2**20


def to_log(weights: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The logarithms of weights that are made to sum to one along the last axis."""
    return safe_log(jnp.where(weights < 0, jnp.nan, weights) / weights.sum(-1, keepdims=True))


def safe_log(weights: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The logarithm, which at zero is `log_zero` and has no slope."""
    return jnp.where(weights == 0, log_zero(weights), jnp.log(jnp.where(weights == 0, 1, weights)))


def normalise(log_weights: Weights) -> tuple[Weights, Float[Array, ""]]:
    """Log weights that sum to one, and the logarithm of what they summed to."""
    if len(log_weights) == 1:
        return log_weights - log_weights, log_weights[0]
    largest = lax.stop_gradient(log_weights.max())
    relative = log_weights - largest
    total = jnp.log(jnp.exp(relative).sum())
    return jnp.maximum(relative - total, log_zero(log_weights)), largest + total


def reweigh(log_weights: Weights, log_likelihoods: Weights) -> tuple[Weights, Float[Array, ""]]:
    """Bayes' rule: the log weights after some evidence, and that evidence's log-likelihood."""
    # The likelihoods may dwarf the weights, whose differences would then be lost in rounding.
    best = lax.stop_gradient(log_likelihoods.max())
    posterior, total = normalise(log_weights + (log_likelihoods - best))
    return posterior, best + total


def first(flags: Bool[Array, " L"]) -> Bool[Array, " L"]:
    """Only the first flag that is set."""
    index = np.arange(len(flags), dtype=np.int32)
    return index == jnp.where(flags, index, len(flags) - 1).min()


def largest(values: Float[Array, " L"]) -> Bool[Array, " L"]:
    """A flag on the largest value alone."""
    # Not by equality alone: the compiler may round two computations of one value differently.
    top = values.max()
    return first((values == top) | (values >= top - rounding(values) * abs(top)))


def per_row(values: Array, like: Array) -> Array:
    """`values`, shaped to go with the rows of `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def pick(flag: Bool[Array, " L"], stacked: T) -> T:
    """The row of each array that has the one flag. It is `tree[i]` without a traced index."""

    def row(x: Array) -> Array:
        return jnp.where(per_row(flag, x), x, jnp.zeros_like(x)).sum(0).astype(x.dtype)

    return jax.tree.map(row, stacked)


def average(weights: Weights, values: Float[Array, "L *shape"]) -> Float[Array, "*shape"]:
    return (per_row(weights, values) * values).sum(0)


def scatter(
    weights: Weights, means: Float[Array, "L n"], angles: tuple[int, ...]
) -> tuple[Float[Array, " n"], Float[Array, "L n"]]:
    """The weighted mean, and each point's offset from it.

    Offsets from the heaviest point are averaged, so angles are right on both sides of +-pi.
    """
    centre = pick(largest(weights), lax.stop_gradient(means))
    offsets = wrap(means - centre[None], angles)
    shift = average(weights, offsets)
    return wrap(centre + shift, angles), offsets - shift[None]


def blend(weights: Weights, parts: Moments, angles: tuple[int, ...]) -> Moments:
    """The moments of a mixture: m = sum w_i m_i, and P = sum w_i (P_i + (m_i - m) (m_i - m)')."""
    if len(weights) == 1:
        return Moments(parts.mean[0], parts.cov[0])
    mean, d = scatter(weights, parts.mean, angles)
    return Moments(mean, average(weights, parts.cov + d[:, :, None] * d[:, None, :]))
