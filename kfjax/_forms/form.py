"""What every form does."""

import abc
import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._model.faults import Code, Fault, fault_if
from kfjax._model.maps import Noise
from kfjax._numerics.linalg import SMALL, diagonal, rounding, shadow
from kfjax._numerics.loops import over_rows
from kfjax._numerics.tangents import with_shortcut

# A spread is a covariance in the representation of some form.
Spread = TypeVar("Spread")


class Conditioned(NamedTuple):
    """The effect of observing y = A x + noise, none of which depends on the value of y.

    For the innovation v, the mean moves by `gain @ v`, and `whitener @ v` has independent
    components with these `variances`. A variance of zero marks one that was known exactly already.
    """

    spread: Any
    gain: Float[Array, "n m"]
    whitener: Float[Array, "m m"]
    variances: Float[Array, " m"]
    fault: Code


class Form(eqx.Module, Generic[Spread]):
    """A representation of covariances. It sees matrices only: no means, models or functions."""

    @abc.abstractmethod
    def represent(self, cov: Float[Array, "n n"]) -> Spread:
        """The spread with this covariance."""

    @abc.abstractmethod
    def covariance(self, spread: Spread) -> Float[Array, "n n"]:
        """The covariance of this spread, exactly symmetric."""

    @abc.abstractmethod
    def marginalise(self, spread: Spread, A: Float[Array, "m n"], noise: Noise) -> Spread:
        """The spread of A x + noise."""

    @abc.abstractmethod
    def condition(self, spread: Spread, A: Float[Array, "m n"], noise: Noise) -> Conditioned:
        """The spread of x given A x + noise, with the gain."""

    def variances(self, spread: Spread) -> Float[Array, " n"]:
        """The diagonal of the covariance."""
        return diagonal(self.covariance(spread))

    def revert(
        self, spread: Spread, A: Float[Array, "m n"], noise: Noise
    ) -> tuple[Float[Array, "n m"], Noise]:
        """Turn y = A x + noise around, into x = gain y + noise, for the smoother."""
        given = self.condition(spread, A, noise)
        return given.gain, self.as_noise(given.spread)

    def resolution(self, like: Array) -> float:
        """The least ratio of a variance to its terms that leaves it a quarter of its digits."""
        return float(jnp.finfo(like.dtype).eps) ** 0.75

    def as_noise(self, spread: Spread) -> Noise:
        """Noise with this spread. A factored form passes its factors along."""
        return Noise(self.covariance(spread))


class ScalarUpdate(NamedTuple):
    """The effect of observing h x + noise of variance r."""

    spread: Any
    gain: Float[Array, " n"]
    variance: Float[Array, ""]  # zero where it is lost in rounding, and the gain is then zero too


Update = Callable[[Any, Float[Array, " n"], Float[Array, ""], Any], ScalarUpdate]


def by_scalars(sequential: object, A: Float[Array, "m n"]) -> bool:
    """Whether to take a measurement one scalar at a time, which a user may have decided."""
    # Scalars are the cheaper way when all is small, and the safer: two sensors of one state
    # give an innovation covariance that is singular to rounding under a wide prior.
    m, n = A.shape
    small = m <= SMALL and m * n <= 16 * SMALL and (m <= 3 or n <= 2 * SMALL)
    return small if sequential is None else bool(sequential)


def one_by_one(
    update: Update,
    spread: Any,
    A: Float[Array, "m n"],
    W: Float[Array, "m m"],
    r: Float[Array, " m"],
) -> Conditioned:
    """Condition on one scalar at a time, by `update(spread, h, r, i)`.

    W decorrelates the noise, and leaves it with the variances r.
    """

    def step(carry: tuple[Any, Array], row: tuple[Any, ...]) -> tuple[Any, tuple[Array, Array]]:
        (spread, gain), (w, h, r, i) = carry, row
        spread, k, s = update(spread, h, r, i)
        # What is left of the innovation, once the earlier scalars have moved the mean.
        residual = w - h @ gain
        return (spread, gain + jnp.outer(k, residual)), (residual, s)

    start = spread, jnp.zeros_like(A.T)
    rows = W, W @ A, r, np.arange(len(r))
    (spread, gain), (whitener, variances) = over_rows(step, start, rows, rolled=len(A) > SMALL)
    return Conditioned(spread, gain, whitener, variances, lost(variances, r))


def flush(x: Array, terms: Array, allowance: float | None = None) -> Array:
    """`x`, made zero where it is only the rounding of terms of this size. Derivatives stay."""
    negligible = abs(x) <= (allowance or rounding(x)) * terms
    return jnp.where(negligible, shadow(x), x)


def diagonal_matrix(d: Float[Array, " n"]) -> Float[Array, "n n"]:
    return jnp.where(np.eye(len(d), dtype=bool), d[None, :], 0)


def log_product(x: Float[Array, " m"]) -> Float[Array, ""]:
    """The sum of the logarithms of positive numbers, by one logarithm of their product."""
    if len(x) == 1:
        return jnp.log(x[0])
    return with_shortcut(_log_product, lambda _, x, changes: (changes[0] / x).sum(), x)


def _log_product(x: Float[Array, " m"]) -> Float[Array, ""]:
    """They are multiplied in pairs, and a product that would be out of range is scaled into it."""
    tiny = float(jnp.finfo(x.dtype).tiny)
    scalings = jnp.zeros((), x.dtype)
    while len(x) > 1:
        half = len(x) // 2
        a, b, odd = jnp.split(x, [half, 2 * half])
        product = a * b
        overflows = product == jnp.inf
        underflows = product < tiny
        scaled = jnp.where(overflows, a * tiny, jnp.where(underflows, a / tiny, a))
        scalings += underflows.sum(dtype=x.dtype) - overflows.sum(dtype=x.dtype)
        x = jnp.concatenate([scaled * b, odd])
    return jnp.log(x[0]) + scalings * math.log(tiny)


def lost(variances: Float[Array, " m"], noise_variances: Float[Array, " m"]) -> Code:
    """An innovation's variance is at least that of its noise, unless rounding has swamped it."""
    return fault_if(((variances == 0) & (noise_variances != 0)).any(), Fault.PRECISION)
