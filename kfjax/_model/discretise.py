"""The exact discrete equivalent of dx/dt = A x + B u + w, for any interval."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from kfjax._numerics.linalg import identity, symmetric
from kfjax._numerics.loops import repeat_while

_MOST_DOUBLINGS = 60


class Discretised(NamedTuple):
    """x' = F x + B u + w, with w ~ N(0, Q), for an input that is held over the interval."""

    F: Float[Array, "n n"]
    B: Float[Array, "n k"]
    Q: Float[Array, "n n"]


def discretise(
    A: Float[Array, "n n"], B: Float[Array, "n k"], W: Float[Array, "n n"], dt: Float[Array, ""]
) -> Discretised:
    """F = e^(A dt), B' = the integral of e^(A s) B, and Q = that of e^(A s) W e^(A' s).

    Taylor's series gives these over a short interval, which is then doubled up to `dt`. Unlike the
    exponential of Van Loan's block matrix, that cannot overflow over a long gap. If `A` is a NumPy
    array of which some power is zero, as for constant velocity, the series ends and is all.
    """
    eye = identity(len(A), W)
    order = _nilpotency(A)
    # E is F - I throughout, which keeps its accuracy when the interval is short.
    if order is not None:
        terms = (eye, B, W)
        for k in range(2 * order - 1, 1, -1):
            terms = _horner_step(terms, A, B, W, dt / k)
        E, B, Q = _finish(terms, A, dt)
        return Discretised(eye + E, B, Q)

    reach = lax.stop_gradient(4 * abs(dt) * jnp.maximum(abs(A).sum(0).max(), abs(A).sum(1).max()))
    needed = jnp.ceil(jnp.log(jnp.maximum(reach, 1)) / math.log(2))
    doublings = jnp.minimum(needed, _MOST_DOUBLINGS).astype(jnp.int32)
    half = jnp.minimum(doublings, _MOST_DOUBLINGS // 2)
    h = dt / (1 << half).astype(W.dtype) / (1 << (doublings - half)).astype(W.dtype)
    h = jnp.where(needed <= _MOST_DOUBLINGS, h, jnp.nan)
    orders = jnp.arange(14 if W.dtype == jnp.float64 else 8, 1, -1, dtype=W.dtype)
    terms, _ = lax.scan(lambda t, k: (_horner_step(t, A, B, W, h / k), None), (eye, B, W), orders)

    def double(state: tuple[Any, ...]) -> tuple[Any, ...]:
        left, E, B, Q = state
        F = eye + E
        return left - 1, 2 * E + E @ E, B + F @ B, symmetric(Q + F @ Q @ F.T)

    start = (doublings, *_finish(terms, A, h))
    _, E, B, Q = repeat_while(lambda state: state[0] > 0, double, start, _MOST_DOUBLINGS)
    return Discretised(eye + E, B, Q)


def _horner_step(
    terms: tuple[Array, ...], A: Array, B: Array, W: Array, h: Array
) -> tuple[Array, ...]:
    S, SB, SW = terms
    AW = A @ SW
    return identity(len(A), W) + h * (A @ S), B + h * (A @ SB), W + h * (AW + AW.T)


def _finish(terms: tuple[Array, ...], A: Array, h: Array) -> tuple[Array, ...]:
    S, SB, SW = terms
    return h * (A @ S), h * SB, h * SW


def _nilpotency(A: Any) -> int | None:
    """The lowest power of a constant A that its pattern of zeros makes zero, if there is one."""
    if not isinstance(A, np.ndarray):
        return None
    pattern = power = A != 0
    for order in range(1, min(len(A), 6) + 1):
        if not power.any():
            return order
        power = power @ pattern
    return None
