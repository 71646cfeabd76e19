"""The forms that hold the covariance itself: the standard one, and Joseph's."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from kfjax._backend.linalg import (
    decorrelate,
    diagonal,
    ldl,
    rounding,
    safe_divide,
    symmetric,
)
from kfjax._backend.loops import when
from kfjax._backend.tangents import with_shortcut
from kfjax._forms.derivatives import Cov, Effect, of_marginal, of_update
from kfjax._forms.form import Conditioned, Form, ScalarUpdate, by_scalars, lost, one_by_one
from kfjax._model.faults import Fault, fault_if, first_of
from kfjax._model.maps import Noise

# A small P is made symmetric at once, so that only one triangle of it is computed. For a large one
# that saves nothing and takes a pass through memory, so it waits until P is read or moved on.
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

    def marginalise(self, spread: Cov, A: Float[Array, "m n"], noise: Noise) -> Float[Array, "m m"]:
        def marginal(P: Cov, A: Array, Q: Array) -> Array:
            return _held(A @ P @ A.T + Q)

        return with_shortcut(marginal, of_marginal, self.covariance(spread), A, noise.cov)

    def condition(self, spread: Cov, A: Float[Array, "m n"], noise: Noise) -> Conditioned:
        update = self._one_by_one if by_scalars(self.sequential, A) else self._at_once
        effect: Effect = with_shortcut(update, of_update, spread, A, noise.cov, kept=True)
        r = ldl(noise.cov)[1]
        cancelled = fault_if(_cancels(spread, A, r, effect), Fault.PRECISION)
        return Conditioned(*effect, first_of(lost(effect[3], r), cancelled))

    def revert(
        self, spread: Cov, A: Float[Array, "m n"], noise: Noise
    ) -> tuple[Float[Array, "n m"], Noise]:
        left, gain, *_ = self._at_once(spread, A, noise.cov)
        return gain, self.as_noise(left)

    def _at_once(self, P: Cov, H: Float[Array, "m n"], R: Float[Array, "m m"]) -> Effect:
        HP = H @ P
        W, s = decorrelate(symmetric(HP @ H.T + R))
        K = (W @ HP).T @ safe_divide(W.T, s).T
        return self.posterior(P, K, H, HP, R), K, W, s

    def _one_by_one(self, P: Cov, A: Float[Array, "m n"], R: Float[Array, "m m"]) -> Effect:
        initial = A**2 @ diagonal(P)

        def update(P: Cov, h: Float[Array, " n"], r: Float[Array, ""], i: int) -> ScalarUpdate:
            hP = h @ P
            s = hP @ h + r
            # With no noise, an earlier scalar may have left nothing of P along h but rounding.
            scale = jnp.where(r == 0, initial[i], h**2 @ diagonal(P))
            s = jnp.where(s < rounding(P) * scale, 0, s)
            k = hP / jnp.where(s == 0, jnp.inf, s)
            return ScalarUpdate(
                self.posterior(P, k[:, None], h[None], hP[None], r[None, None]), k, s
            )

        return one_by_one(update, P, A, R)[:4]


def _cancels(P: Cov, H: Float[Array, "m n"], r: Float[Array, " m"], effect: Effect) -> Array:
    """Whether a variance has shrunk to within the rounding error that it inherits from P.

    A velocity's does so under a very wide prior. Only a measurement far more precise than its
    prediction can cause it, and after an exact one a variance of zero is simply right.
    """
    after, K, _, s = effect
    inherited = (1 - (K * H.T).sum(1)) ** 2 * diagonal(P)
    overwhelming = (r > 0).all() & (r < rounding(P) ** 0.5 * s).any()
    return overwhelming & (diagonal(after) < rounding(P) * inherited).any()


class Standard(CovarianceForm):
    """P+ = P - K H P.

    That loses a small variance under a large one, so an update that cancels half the digits of a
    variance is done again in Joseph's form.
    """

    def condition(self, spread: Cov, A: Float[Array, "m n"], noise: Noise) -> Conditioned:
        given = super().condition(spread, A, noise)
        cancelled = diagonal(given.spread) < rounding(spread) ** 0.5 * diagonal(spread)
        again = Joseph(self.sequential).condition
        return when(cancelled.any(), lambda _: again(spread, A, noise), given)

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
        left = P - K @ HP  # (I - K H) P, in this order so that no product is n by n by n
        return _held(left + (K @ R - left @ H.T) @ K.T)
