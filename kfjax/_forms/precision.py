"""Telling when rounding has spoilt a covariance, so that its track fails instead of misleading.

Each entry of a covariance is rounded in proportion to the terms that it was summed from. That does
harm when those terms are far larger than a variance that is later found from them, as they are
under a very wide prior. So a belief carries the size of the terms of each of its variances.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from kfjax._forms.form import Conditioned, Form
from kfjax._model.maps import Noise
from kfjax._numerics.linalg import diagonal, ldl


class Terms(NamedTuple):
    """The size of the terms whose rounding each variance holds.

    Following all past rounding exactly would take a second filter. Instead that of the last step is
    followed through F. Older rounding is taken to stay with its state, and to halve at each step,
    unless F forgets that state sooner.
    """

    latest: Float[Array, " n"]
    older: Float[Array, " n"]
    noise: Float[Array, " n"]  # what the last transition added, beside which rounding is harmless

    @staticmethod
    def of_prior(variances: Float[Array, " n"]) -> "Terms":
        variances = lax.stop_gradient(variances)
        return Terms(variances, jnp.zeros_like(variances), variances)

    def after_transition(self, F: Float[Array, "n n"], noise: Noise) -> "Terms":
        F, added = lax.stop_gradient((F, diagonal(noise.cov)))
        passed_on = jnp.where(np.eye(len(F), dtype=bool), False, F != 0).any(0)
        lasting = jnp.where(passed_on, 0.5, jnp.minimum(diagonal(F) ** 2, 0.5))
        return Terms(F**2 @ self.latest + added, lasting * self.older, added)

    def after_update(self, variances: Float[Array, " n"], shares: Float[Array, " n"]) -> "Terms":
        latest = shares * lax.stop_gradient(abs(variances))
        return Terms(latest, shares * self.largest, self.noise)

    @property
    def largest(self) -> Float[Array, " n"]:
        return jnp.maximum(self.latest, self.older)


def shares_kept(H: Float[Array, "m n"], effect: Conditioned) -> Float[Array, " n"]:
    """How much of its own rounding each variance keeps in an update: the diagonal of I - K H."""
    return lax.stop_gradient(jnp.minimum(abs(1 - (effect.gain * H.T).sum(1)), 1))


def spoils_innovation(
    form: Form, terms: Terms, H: Float[Array, "m n"], effect: Conditioned
) -> Bool[Array, ""]:
    """Whether the variance of a whitened innovation is too small beside these terms of P."""
    s = effect.variances
    return ((s > 0) & (s < form.resolution(s) * ((effect.whitener @ H) ** 2 @ terms.largest))).any()


def spoils_posterior(
    form: Form, terms: Terms, H: Float[Array, "m n"], R: Float[Array, "m m"], effect: Conditioned
) -> Bool[Array, ""]:
    """Whether the new covariance has lost a small variance, of a state or of what was measured."""
    variances = form.variances(effect.spread)
    state_lost = is_cancelled(form, variances, terms.largest, ldl(R)[1], effect.variances)
    renewed = diagonal(R) + H**2 @ terms.noise
    reading_lost = (diagonal(R) > 0) & (renewed < form.resolution(R) * (H**2 @ variances))
    return state_lost | reading_lost.any()


def is_cancelled(
    form: Form,
    variances: Float[Array, " n"],
    terms: Float[Array, " n"],
    r: Float[Array, " m"],
    s: Float[Array, " m"],
) -> Bool[Array, ""]:
    """Whether a variance has shrunk too far beside its terms, as a wide velocity's does.

    Only a scalar whose noise r is far below its innovation's variance s can cause that, and after
    an exact one a variance of zero is simply right.
    """
    resolution = form.resolution(r)
    overwhelming = (r > 0).all() & (r < resolution**0.5 * s).any()
    return overwhelming & (variances < resolution * terms).any()
