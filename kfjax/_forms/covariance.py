"""The forms that hold the covariance itself: the standard one, and Joseph's."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from kfjax._forms.derivatives import Cov, Effect, of_marginal, of_update
from kfjax._forms.form import Conditioned, Form, ScalarUpdate, by_scalars, lost, one_by_one
from kfjax._forms.precision import is_cancelled
from kfjax._model.faults import Fault, fault_if
from kfjax._model.maps import Noise
from kfjax._numerics.linalg import (
    decorrelate,
    diagonal,
    ldl,
    residue,
    rounding,
    safe_divide,
    symmetric,
)
from kfjax._numerics.loops import when
from kfjax._numerics.tangents import with_shortcut

# A small P is made symmetric at once, so that only one triangle of it is computed. For a large one
# that saves nothing and takes a pass through memory, so it waits until P is read or predicted.
_MOST_MIRRORED = 20


def _held(P: Cov) -> Cov:
    return symmetric(P) if len(P) <= _MOST_MIRRORED else P


class CovarianceForm(Form[Cov]):
    """Holds P. With `sequential`, a measurement is taken one scalar at a time."""

    sequential: bool | None = eqx.field(static=True, default=None)

    @abc.abstractmethod
    def posterior(
        self,
        P: Cov,
        K: Float[Array, "n m"],
        H: Float[Array, "m n"],
        HP: Float[Array, "m n"],
        R: Float[Array, "m m"],
    ) -> Cov:
        """P after an update with the gain K."""

    def represent(self, cov: Cov) -> Cov:
        return cov

    def covariance(self, spread: Cov) -> Cov:
        return spread if len(spread) <= _MOST_MIRRORED else symmetric(spread)

    def variances(self, spread: Cov) -> Float[Array, " n"]:
        return diagonal(spread)

    def marginalise(self, spread: Cov, A: Float[Array, "m n"], noise: Noise) -> Float[Array, "m m"]:
        def marginal(P: Cov, A: Array, Q: Array) -> Array:
            return symmetric(A @ P @ A.T + Q)

        return with_shortcut(marginal, of_marginal, spread, A, noise.cov)

    def condition(self, spread: Cov, A: Float[Array, "m n"], noise: Noise) -> Conditioned:
        update = self._one_by_one if by_scalars(self.sequential, A) else self._jointly
        after, K, W, s, spoilt = with_shortcut(update, of_update, spread, A, noise.cov)
        return Conditioned(after, K, W, s, fault_if(spoilt, Fault.PRECISION))

    def revert(
        self, spread: Cov, A: Float[Array, "m n"], noise: Noise
    ) -> tuple[Float[Array, "n m"], Noise]:
        left, gain, *_ = self._at_once(spread, A, noise.cov)
        return gain, self.as_noise(left)

    def _jointly(self, P: Cov, H: Float[Array, "m n"], R: Float[Array, "m m"]) -> Effect:
        """At once, unless S is too near singular for that, as under a wide prior."""
        effect = self._at_once(P, H, R)
        if self.sequential is not None:
            return effect
        _, _, W, s, _ = effect
        cancelled = ~(s >= rounding(P) ** 0.5 * (W**2 @ ((H @ P) * H).sum(1))).all()
        return when(cancelled, lambda _: self._one_by_one(P, H, R), effect)

    def _at_once(self, P: Cov, H: Float[Array, "m n"], R: Float[Array, "m m"]) -> Effect:
        HP = H @ P
        S = symmetric(HP @ H.T + R)
        W, s = decorrelate(S)
        K = (W @ HP).T @ safe_divide(W.T, s).T
        spoilt = (s > 0) & (s < self.resolution(P) * (W**2 @ diagonal(S)))
        return self.posterior(P, K, H, HP, R), K, W, s, spoilt.any() | (lost(s, ldl(R)[1]) != 0)

    def _one_by_one(self, P: Cov, A: Float[Array, "m n"], R: Float[Array, "m m"]) -> Effect:
        initial = A**2 @ diagonal(P)
        resolution = self.resolution(P)

        def update(held: tuple[Cov, Array, Array], h: Array, r: Array, i: int) -> ScalarUpdate:
            P, terms, spoilt = held
            hP = h @ P
            s = hP @ h + r
            scale = h**2 @ diagonal(P)
            # With no noise, an earlier scalar may have left nothing of P along h but rounding.
            known = (s < jnp.where(r == 0, residue(P) * initial[i], rounding(P) * scale)) | (s == 0)
            # Any gain will then clear that rounding away, so that it cannot build up.
            divisor = jnp.where(known, jnp.where(scale == 0, jnp.inf, scale), s)
            clearing = jnp.where(known, h * diagonal(P), hP) / divisor
            after = self.posterior(P, clearing[:, None], h[None], hP[None], r[None, None])
            k = jnp.where(known, 0, clearing)
            s = jnp.where(known, 0, s)

            # P still holds the rounding of any variance that an earlier scalar has cancelled.
            terms = jnp.maximum(terms, diagonal(P))
            spoilt = spoilt | ((i > 0) & (s > 0) & (s < resolution * (h**2 @ terms)))
            terms = jnp.minimum(abs(1 - k * h), 1) * terms
            return ScalarUpdate((after, terms, spoilt), k, s)

        start = P, diagonal(P), jnp.array(False)
        decorrelator, r = decorrelate(R)
        (after, terms, spoilt), K, W, s, fault = one_by_one(update, start, A, decorrelator, r)
        if len(A) > 1:  # the rounding between scalars is all that a belief's `Terms` cannot see
            spoilt |= is_cancelled(self, diagonal(after), terms, r, s)
        return after, K, W, s, spoilt | (fault != 0)


class Standard(CovarianceForm):
    """P+ = P - K H P.

    That loses a small variance under a large one, so an update that cancels half the digits of a
    variance, of a state or of what is measured, is done again in Joseph's form.
    """

    def condition(self, spread: Cov, A: Float[Array, "m n"], noise: Noise) -> Conditioned:
        given = super().condition(spread, A, noise)
        half = rounding(spread) ** 0.5
        of_state = diagonal(given.spread) < half * diagonal(spread)
        of_reading = ldl(noise.cov)[1] < half * given.variances
        again = Joseph(self.sequential).condition
        return when(of_state.any() | of_reading.any(), lambda _: again(spread, A, noise), given)

    def revert(
        self, spread: Cov, A: Float[Array, "m n"], noise: Noise
    ) -> tuple[Float[Array, "n m"], Noise]:
        # The next state says nearly all about this one, so here cancellation is the rule.
        return Joseph().revert(spread, A, noise)

    def posterior(self, P: Cov, K: Array, H: Array, HP: Array, R: Array) -> Cov:
        return _held(P - K @ HP)


class Joseph(CovarianceForm):
    """P+ = (I - K H) P (I - K H)' + K R K', in which an error in K has no first-order effect."""

    def posterior(self, P: Cov, K: Array, H: Array, HP: Array, R: Array) -> Cov:
        # This equals Joseph's equation, but takes no product that is n by n by n. It refines
        # P - K H P from both sides at once, by the residual of P+ H' = K R. A one-sided product
        # would have to be mirrored, and that scatters its rounding, which a large gain magnifies.
        rough = _held(P - K @ HP)
        residual = K @ R - rough @ H.T
        correction = (residual - K @ (H @ residual) / 2) @ K.T
        return _held(rough + (correction + correction.T))
