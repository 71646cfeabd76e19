"""The information form, which holds Y, the inverse of the covariance."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from kfjax._backend.linalg import decorrelate, diagonal, identity, safe_divide, solve_psd, symmetric
from kfjax._forms.covariance import Cov, Joseph
from kfjax._forms.diffuse import DiffuseForm, Unbounded
from kfjax._forms.directions import Directions, free_states
from kfjax._forms.form import Conditioned, Form, diagonal_matrix
from kfjax._model.faults import Fault, fault_if, first_of
from kfjax._model.maps import Noise


class Informed(NamedTuple):
    """A singular covariance has no inverse. It then stands in for Y until the next update fails."""

    Y: Float[Array, "n n"]
    exists: Bool[Array, ""]
    unobserved: Directions | None = None  # the null space of Y, where Y may have one
    free: Bool[Array, " n"] | None = None  # the states without which Y has an inverse


class Information(Form[Informed]):
    """Information adds: Y+ = Y + H' R^-1 H, and the gain is (Y+)^-1 H' R^-1.

    The prediction is (F Y^-1 F' + Q)^-1, so that neither F nor Q needs an inverse of its own.
    """

    sequential: bool | None = eqx.field(static=True, default=None)

    @property
    def dual(self) -> Form:
        """The form that holds the inverse of Y."""
        return Joseph(self.sequential)

    def to_dual(self, spread: Informed) -> Any:
        return _covariance(spread.Y, spread.exists)

    def from_dual(self, spread: Any) -> Informed:
        Y, singular = _information(spread)
        return Informed(jnp.where(singular, spread, Y), ~singular)

    def solve(self, Y: Array, dual: Any, B: Array) -> tuple[Informed, Array, Bool[Array, ""]]:
        """Y as a spread, the shortest X with Y X = B, and whether rounding has swamped them."""
        P, singular = _inverse(Y)
        return Informed(Y, jnp.array(True)), P @ B, singular

    def represent(self, cov: Cov) -> Informed:
        return self.from_dual(self.dual.represent(cov))

    def covariance(self, spread: Informed) -> Cov:
        return self.dual.covariance(self.to_dual(spread))

    def cross_covariance(self, spread: Informed, A: Float[Array, "m n"]) -> Float[Array, "m n"]:
        return self.dual.cross_covariance(self.to_dual(spread), A)

    def as_noise(self, spread: Informed) -> Noise:
        return self.dual.as_noise(self.to_dual(spread))

    def marginalise(self, spread: Informed, A: Float[Array, "m n"], noise: Noise) -> Informed:
        return self.from_dual(self.dual.marginalise(self.to_dual(spread), A, noise))

    def revert(
        self, spread: Informed, A: Float[Array, "m n"], noise: Noise
    ) -> tuple[Float[Array, "n m"], Noise]:
        return self.dual.revert(self.to_dual(spread), A, noise)

    def condition(self, spread: Informed, A: Float[Array, "m n"], noise: Noise) -> Conditioned:
        # The distribution of the innovation is a matter of covariances.
        dual, _, whitener, variances, fault = self.dual.condition(self.to_dual(spread), A, noise)
        R_inverse, exact = _inverse(noise.cov)
        weighted, impossible = A.T @ R_inverse, exact | ~spread.exists
        Y = jnp.where(impossible, jnp.nan, symmetric(spread.Y + weighted @ A))
        posterior, gain, swamped = self.solve(Y, dual, weighted)
        fault = first_of(
            fault_if(impossible, Fault.FORM), fault, fault_if(swamped, Fault.PRECISION)
        )
        return Conditioned(posterior, gain, whitener, variances, fault)


class SingularInformation(Information):
    """The information form under a diffuse prior, where Y starts at zero and may stay singular.

    Y has an inverse once one free state for each unobserved direction is held fixed.
    """

    @property
    def dual(self) -> Form:
        return DiffuseForm(Joseph(self.sequential))

    def to_dual(self, spread: Informed) -> Unbounded:
        Y, exists, B, free = spread
        assert B is not None and free is not None
        free = free & exists
        return Unbounded(_without(free, _covariance(_without(free, Y, 1), exists), 0), B)

    def from_dual(self, spread: Unbounded) -> Informed:
        """Y = V' (V P V')^-1 V, where V x is all that has a finite variance."""
        P, B = spread
        free, V = free_states(B)
        inner, singular = _information(_without(free, symmetric(V @ P @ V.T), 1))
        return Informed(jnp.where(singular, P, symmetric(V.T @ inner @ V)), ~singular, B, free)

    def solve(self, Y: Array, dual: Unbounded, B: Array) -> tuple[Informed, Array, Bool[Array, ""]]:
        free, V = free_states(dual.directions)
        P, singular = _inverse(_without(free, Y, 1))
        X = _without(free, P, 0) @ B
        # The pseudo-inverse's solution is the one with no part in the null space.
        N = identity(len(V), V) - V
        X = X - N @ solve_psd(N.T @ N, N.T @ X)
        return Informed(Y, jnp.array(True), dual.directions, free), X, singular


@jax.jit
def _inverse(M: Cov) -> tuple[Cov, Bool[Array, ""]]:
    """The inverse, and whether M is so nearly singular that it has hardly any right digits."""
    W, d = decorrelate(M)
    singular = (d <= float(jnp.finfo(M.dtype).eps) ** 0.75 * diagonal(M)).any()
    return symmetric(safe_divide(W.T, d) @ W), singular


def _information(P: Cov) -> tuple[Cov, Bool[Array, ""]]:
    """The inverse of P, and whether it could not be inverted back."""
    Y, singular = _inverse(P)
    return Y, singular | _inverse(Y)[1]


def _covariance(Y: Cov, exists: Bool[Array, ""]) -> Cov:
    return jnp.where(exists, _inverse(jnp.where(exists, Y, identity(len(Y), Y)))[0], Y)


def _without(states: Bool[Array, " n"], M: Cov, variance: float) -> Cov:
    """M with the rows and columns of these states replaced by those of a diagonal matrix."""
    filling = diagonal_matrix(jnp.full(len(M), variance, M.dtype))
    return jnp.where(states[:, None] | states[None, :], filling, M)
