"""The smoother's backward step, which holds under wide priors and singular predictions alike.

Two classical recursions each fail at one extreme. That of Rauch, Tung and Striebel (RTS) inverts
the predicted covariance P, and magnifies its rounding where it tends to singular. That of Bryson
and Frazier inverts nothing, but gives P - P Lambda P, which cancels where P is wide.

This step is exact for any diagonal ridge Omega. With the gain G = P_filtered F' (P + Omega)^-1, the
covariance C of this state given the next plus noise of covariance Omega, and Gamma = Lambda P:

    correction = G (correction' + Omega lambda)
    cov = C + G (cov' + Omega - Omega Lambda Omega - Omega Gamma - Gamma' Omega) G'

It is RTS where Omega is zero, and tends to Bryson-Frazier as Omega grows. Omega is zero except at
the pivots of P that are too small for later measurements to tell much about. There the subtraction
is harmless, and elsewhere the inverse is.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from kfjax._forms.form import Conditioned, Form, diagonal_matrix
from kfjax._model.maps import Noise
from kfjax._numerics.linalg import diagonal, ldl, ridge_for_pivots, safe_divide, symmetric

Square = Float[Array, "n n"]
# The recursion for means takes several at once: one for each unknown of a diffuse start, or for
# each sampled path.
Means = Float[Array, "n k"]


class Evidence(NamedTuple):
    """What the smoother needs of one update."""

    H: Float[Array, "m n"]
    R: Float[Array, "m m"]
    gain: Float[Array, "n m"]
    weighted: Float[Array, "n m"]  # H' S^-1
    innovations: Float[Array, "m k"]

    @staticmethod
    def of(
        effect: Conditioned,
        H: Float[Array, "m n"],
        R: Float[Array, "m m"],
        innovations: Float[Array, "m k"],
    ) -> "Evidence":
        W = effect.whitener
        return Evidence(
            H, R, effect.gain, safe_divide((W @ H).T, effect.variances) @ W, innovations
        )

    def is_exact(self) -> Bool[Array, ""]:
        return (ldl(self.R)[1] == 0).any() & (self.H != 0).any()

    def earlier(self, adjoint: Means) -> Means:
        """(I - K H)' adjoint."""
        return adjoint - self.H.T @ (self.gain.T @ adjoint)


class Pull(NamedTuple):
    """The effect of some measurements on an estimate of covariance P.

    The correction equals P adjoint, but each is carried apart, so that neither cancels.
    """

    correction: Means
    adjoint: Means  # lambda, the gradient of their log-likelihood in the mean

    def before_update(self, evidence: Evidence) -> "Pull":
        v = evidence.innovations
        adjoint = evidence.weighted @ v + evidence.earlier(self.adjoint)
        return Pull(self.correction + evidence.gain @ v, adjoint)

    def before_transition(self, link: "Link") -> "Pull":
        correction = link.gain @ (self.correction + link.ridge[:, None] * self.adjoint)
        return Pull(correction, link.F.T @ self.adjoint)


class Narrowing(NamedTuple):
    """The effect of some measurements on a covariance P."""

    cov: Square  # P - P Lambda P
    curvature: Square  # Lambda, the negative Hessian of their log-likelihood in the mean
    explained: Square  # Gamma = Lambda P, carried apart because P may be very wide
    exact: Bool[Array, ""]  # whether any of them is, so that a variance of zero may be right

    def before_update(self, evidence: Evidence) -> "Narrowing":
        H, K = evidence.H, evidence.gain
        curvature = evidence.weighted @ H + evidence.earlier(evidence.earlier(self.curvature).T)
        explained = self.explained + H.T @ (K.T - K.T @ self.explained)
        exact = jnp.logical_or(self.exact, evidence.is_exact())
        return Narrowing(self.cov, symmetric(curvature), explained, exact)

    def before_transition(self, link: "Link") -> tuple["Narrowing", Square]:
        """Also gives the covariance of the earlier state with the later."""
        F, G, ridge = link.F, link.gain, link.ridge
        Omega = diagonal_matrix(ridge)
        explained = self.explained + self.curvature * ridge[None, :]  # Lambda (P + Omega)
        lagged = self.cov + Omega - ridge[:, None] * self.explained
        lag_cov = G @ lagged
        cov = symmetric(link.cov + G @ (lagged - explained.T * ridge[None, :]) @ G.T)
        curvature = symmetric(F.T @ self.curvature @ F)
        return Narrowing(cov, curvature, F.T @ explained @ G.T, self.exact), lag_cov


class Link(NamedTuple):
    """A transition, turned around."""

    F: Square
    ridge: Float[Array, " n"]  # the diagonal of Omega
    gain: Square  # G
    cov: Square  # C


def link_for(form: Form, spread: object, F: Square, noise: Noise, later: Narrowing) -> Link:
    """The link back to a filtered `spread`, from the state that is predicted from it.

    Its covariance is NaN if the smoothed one would be spoilt by the rounding of P.
    """
    P = lax.stop_gradient(F @ form.covariance(spread) @ F.T + noise.cov)
    predicted = diagonal(P)
    smoothed, curvature = lax.stop_gradient((diagonal(later.cov), abs(diagonal(later.curvature))))
    resolution = form.resolution(P)
    # For a very wide state Lambda is so small that rounding may cancel it, but Gamma is near one.
    explained = lax.stop_gradient(diagonal(later.explained))
    curvature = jnp.where(explained > 0.5, jnp.maximum(curvature, 0.5 / predicted), curvature)

    # The answer does not depend on these floors for the pivots, but for its rounding. Later data
    # narrow a pivot d by a share of about d Lambda, and where that is small the ridge is harmless.
    limits = jnp.finfo(P.dtype)
    small = float(limits.eps) ** 0.25
    # Where Lambda is zero, any ridge will do that dwarfs the variance and all rounding.
    least = jnp.minimum(float(limits.eps) ** 2 / abs(predicted), float(limits.tiny) ** 0.4)
    harmless = small / (curvature + jnp.maximum(least, float(limits.tiny)))
    # A state that they do narrow needs only enough to lift its pivot clear of rounding.
    enough = small * abs(smoothed) + 8 * resolution ** (2 / 3) * predicted
    narrowed = predicted > harmless
    ridge = ridge_for_pivots(P, jnp.where(narrowed, jnp.minimum(harmless, enough), harmless))
    gain, left = form.revert(spread, F, noise.plus(None, diagonal_matrix(ridge)))

    # How far later data magnify the rounding of P, and so of the gain.
    magnification = ((predicted - diagonal(noise.cov)) * curvature).max()
    # That is of second order in the result, except where the ridge has made it a difference.
    share = jnp.where((ridge > 0) & narrowed, 1, float(limits.eps) * magnification)
    cancels = (smoothed < resolution * share * predicted) & narrowed & ~later.exact
    spoilt = (resolution * magnification > 1) | cancels.any()
    return Link(F, ridge, gain, jnp.where(spoilt, jnp.nan, left.cov))
