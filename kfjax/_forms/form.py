"""What every form does."""

import abc
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from kfjax._backend.linalg import decorrelate
from kfjax._model.faults import Code, Fault, fault_if
from kfjax._model.maps import Noise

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

    def revert(
        self, spread: Spread, A: Float[Array, "m n"], noise: Noise
    ) -> tuple[Float[Array, "n m"], Noise]:
        """Turn y = A x + noise around, into x = gain y + noise, for the smoother."""
        given = self.condition(spread, A, noise)
        return given.gain, self.as_noise(given.spread)

    def as_noise(self, spread: Spread) -> Noise:
        """Noise with this spread. A factored form passes its factors along."""
        return Noise(self.covariance(spread))


class ScalarUpdate(NamedTuple):
    """The effect of observing h x + noise of variance r."""

    spread: Any
    gain: Float[Array, " n"]
    variance: Float[Array, ""]  # zero where it is lost in rounding, and the gain is then zero too


def one_by_one(
    update: Callable[[Any, Float[Array, " n"], Float[Array, ""], int], ScalarUpdate],
    spread: Any,
    A: Float[Array, "m n"],
    R: Float[Array, "m m"],
) -> Conditioned:
    """Condition on one scalar at a time, by `update(spread, h, r, i)`, after decorrelating R."""
    W, r = decorrelate(R)
    H = W @ A
    gain = jnp.zeros_like(A.T)
    rows, variances = [], []
    for i in range(len(A)):
        spread, k, s = update(spread, H[i], r[i], i)
        # What is left of the innovation, once the earlier scalars have moved the mean.
        rows.append(W[i] - H[i] @ gain)
        variances.append(s)
        gain = gain + jnp.outer(k, rows[-1])
    variances = jnp.stack(variances)
    return Conditioned(spread, gain, jnp.stack(rows), variances, lost(variances, r))


def lost(variances: Float[Array, " m"], noise_variances: Float[Array, " m"]) -> Code:
    """An innovation's variance is at least that of its noise, unless rounding has swamped it."""
    return fault_if(((variances == 0) & (noise_variances != 0)).any(), Fault.PRECISION)
