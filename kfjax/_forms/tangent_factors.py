"""The derivatives of the factored forms, which are as accurate as the factors themselves.

A triangular factor has no derivative where the covariance is singular, and a huge one nearby. The
derivative of the covariance exists everywhere, but holding it would lose the digits that factors
save. So derivatives are carried by a second factor, whose orthogonal transformations are held
constant. Its derivative is a full matrix of moderate size. What no factor can express, such as a
change in a variance of zero, is the derivative of a remainder that is added to the covariance.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from kfjax._forms.form import Conditioned, diagonal_matrix
from kfjax._model.maps import Noise
from kfjax._numerics.linalg import (
    SMALL,
    decorrelate,
    identity,
    ldl,
    safe_divide,
    shadow,
    solve_unit_lower,
    symmetric,
)
from kfjax._numerics.loops import over_rows

Square = Float[Array, "n n"]


class TangentFactor(NamedTuple):
    """The covariance C diag(w) C' + remainder, where w is constant and the remainder is zero."""

    C: Float[Array, "n k"]
    w: Float[Array, " k"]
    remainder: Square

    @staticmethod
    def of(cov: Square) -> "TangentFactor":
        """With cov = L (D + X) L' and X zero, it solves Z D + D Z' = X wherever D allows."""
        L, d = ldl(lax.stop_gradient(cov))
        eye = identity(len(d), d)
        W = solve_unit_lower(L, eye)
        X = W @ shadow(cov) @ W.T
        zero = d == 0
        shares = np.tri(len(d), dtype=d.dtype) - np.eye(len(d), dtype=d.dtype) / 2
        Z = safe_divide(jnp.where(zero[:, None], 1, shares) * X, d)
        rest = jnp.where(zero[:, None] & zero[None, :], X, 0) - (Z * d[None]) @ Z.T
        return TangentFactor(L @ (eye + Z), d, L @ rest @ L.T)

    @staticmethod
    def of_noise(noise: Noise) -> "TangentFactor":
        if noise.G is None or noise.Q is None:
            return TangentFactor.of(noise.cov)
        return TangentFactor.of(noise.Q).through(noise.G)

    def change(self) -> Square:
        """Zero, with the derivatives of the covariance."""
        return shadow((self.C * self.w[None]) @ self.C.T) + self.remainder

    def as_noise(self, cov: Square) -> Noise:
        G = jnp.hstack([self.C, identity(len(cov), cov)])
        return Noise(cov, G, block_diag(diagonal_matrix(self.w), self.remainder))

    def through(self, A: Float[Array, "m n"]) -> "TangentFactor":
        return TangentFactor(A @ self.C, self.w, A @ self.remainder @ A.T)

    def marginalise(self, A: Float[Array, "m n"], noise: Noise) -> "TangentFactor":
        x, e = self.through(A), TangentFactor.of_noise(noise)
        both = TangentFactor(
            jnp.hstack([x.C, e.C]), jnp.hstack([x.w, e.w]), x.remainder + e.remainder
        )
        return _squared_up(both, jnp.hstack([abs(A) @ abs(self.C), e.C]) ** 2 @ both.w)

    def condition(self, known: Conditioned, H: Float[Array, "m n"], noise: Noise) -> Conditioned:
        """A `known` update, with the derivatives of every order that its equations imply.

        These say that the whitened innovations are independent of one another and of the new error.
        Each is solved for a correction to the known values, so S is never factored.
        """
        _, K, W, s, fault = known
        e = TangentFactor.of_noise(noise)
        error = jnp.hstack([self.C, jnp.zeros((len(self.C), len(e.w)), K.dtype)])
        innovation = jnp.hstack([H @ self.C, e.C])
        w = jnp.hstack([self.w, e.w])
        whitened, left = W @ innovation, error - K @ innovation

        HE = H @ self.remainder
        S = HE @ H.T + e.remainder
        weighted = (whitened * w[None]).T
        change = shadow(whitened @ weighted) + W @ S @ W.T
        correction, s = decorrelate(diagonal_matrix(s) + symmetric(change))
        correlation = shadow(left @ weighted) + (HE.T - K @ S) @ W.T
        slope = safe_divide(correlation @ correction.T, s) @ correction
        K = K + slope @ W

        kept = self.remainder - K @ HE
        remainder = kept + (K @ e.remainder - kept @ H.T) @ K.T
        after = _squared_up(TangentFactor(left - slope @ whitened, w, remainder), error**2 @ w)
        return Conditioned(after, K, correction @ W, s, fault)


@jax.jit
def _squared_up(factor: TangentFactor, scales: Float[Array, " n"]) -> TangentFactor:
    """With as many columns as rows, by modified Gram-Schmidt against constant rows.

    `scales` are the squares of what each row was summed from. A row that is only the rounding of
    those has no direction, and is no pivot.
    """
    floors = float(jnp.finfo(scales.dtype).eps) ** 1.6 * lax.stop_gradient(scales)
    C, w, remainder = factor
    rolled = len(C) > SMALL
    index = (jnp if rolled else np).arange(len(C))

    def step(C: Array, row: tuple[Any]) -> tuple[Array, tuple[Array, Array]]:
        (j,) = row
        direction = lax.stop_gradient(C)[j]
        weight = direction @ (w * direction)
        weight = jnp.where(weight <= floors[j], 0, weight)
        column = C @ safe_divide(w * direction, weight)
        C = C - jnp.outer(column, direction)
        return jnp.where((index == j)[:, None], shadow(C), C), (column, weight)

    rest, (columns, weights) = over_rows(step, C, (np.arange(len(C)),), rolled=rolled)
    return TangentFactor(columns.T, weights, symmetric(remainder + (rest * w[None]) @ rest.T))
