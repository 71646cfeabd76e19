"""How a prediction and an update change with P and the model, in closed form.

These take about half the arithmetic that differentiating the steps does. A change that is None is
known to be zero.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._numerics.linalg import diagonal, identity, safe_divide, solve_unit_lower, symmetric

Cov = Float[Array, "n n"]
Matrix = Float[Array, "m n"]
Square = Float[Array, "m m"]
# The posterior covariance, the gain, the whitener, the whitened innovation's variances, and whether
# rounding has spoilt those.
Effect = tuple[Cov, Float[Array, "n m"], Square, Float[Array, " m"], Any]


def of_marginal(_: Any, P: Cov, A: Matrix, Q: Square, changes: tuple[Any, ...]) -> Square:
    """The change in A P A' + Q."""
    dP, dA, dQ = changes
    dP, dQ = _or_zero(dP, P), _or_zero(dQ, Q)
    if dA is None:
        return symmetric(A @ dP @ A.T + dQ)
    half = (A @ (dP / 2) + dA @ P) @ A.T + dQ / 2
    return half + half.T


def of_update(effect: Effect, P: Cov, H: Matrix, R: Square, changes: tuple[Any, ...]) -> Effect:
    """The change in the effect of a measurement."""
    (after, K, W, s, _), (dP, dH, dR) = effect, changes
    # From here on the measurement is W y, whose innovations are independent.
    K, H, dR = K @ solve_unit_lower(W, identity(len(W), W)), W @ H, W @ _or_zero(dR, R) @ W.T
    dP = _or_zero(dP, P)
    HdP = H @ dP
    left = dP - K @ HdP  # (I - K H) dP, formed first as in Joseph's equation, and for its reason
    dS, E = HdP @ H.T + dR, left @ H.T - K @ dR
    if dH is None:
        dK = safe_divide(E, s)
    else:
        dH = W @ dH
        G, Z = dH @ after, dH @ K
        dS, E, left = dS + Z * s[None] + Z.T * s[:, None], E + G.T, left - K @ G
        dK = safe_divide(E, s) - K @ Z
    # A single scalar's whitener is constant, and under `vmap` its change must be seen to be so.
    dW = -safe_divide(jnp.tril(dS, -1), s) @ W if len(W) > 1 else jnp.zeros_like(W)
    return symmetric(left - E @ K.T), dK @ W, dW, diagonal(dS), np.zeros((), jax.dtypes.float0)


def _or_zero(change: Array | None, like: Array) -> Array:
    return jnp.zeros_like(like) if change is None else change
