"""Double-precision functions that XLA's CPU code would call one number at a time.

These are plain arithmetic, so they fill the vector lanes. They are good to a few units in the last
place, and agree with the C library at zeros, infinities and NaN.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def _horner(x: Float[Array, "*n"], coefficients: Sequence[float]) -> Float[Array, "*n"]:
    total = x * coefficients[-1]
    for coefficient in reversed(coefficients[1:-1]):
        total = (total + coefficient) * x
    return total + coefficients[0]


@jax.custom_jvp
@jax.jit
def log(x: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """With x = 2^k m and m near 1, log x = k log 2 + 2 artanh((m - 1) / (m + 1))."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    k = (bits - 0x3FE6A09E667F3BCD) >> 52  # the bits of sqrt(1/2), which centres m on 1
    m = lax.bitcast_convert_type(bits - (k << 52), jnp.float64)
    s = (m - 1) / (m + 1)
    series = s * _horner(s * s, [2 / (2 * i + 1) for i in range(10)])
    regular = k.astype(jnp.int32).astype(x.dtype) * math.log(2) + series
    irregular = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), regular, irregular)


log.defjvp(lambda primals, tangents: (log(*primals), tangents[0] / primals[0]))


@jax.custom_jvp
@jax.jit
def atan2(y: Float[Array, "*n"], x: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """Reflect into the first octant, turn back by 0, 1/8 or 1/4 of pi, and sum Taylor's series."""
    low, high = jnp.minimum(abs(x), abs(y)), jnp.maximum(abs(x), abs(y))
    ratio = jnp.where(low == high, jnp.sign(high), low / high)
    far, middle = ratio > math.tan(3 * math.pi / 16), ratio > math.tan(math.pi / 16)
    slope = jnp.where(far, 1.0, jnp.where(middle, math.tan(math.pi / 8), 0.0))
    turn = jnp.where(far, math.pi / 4, jnp.where(middle, math.pi / 8, 0.0))
    s = (ratio - slope) / (1 + ratio * slope)
    angle = turn + s * _horner(s * s, [(-1) ** i / (2 * i + 1) for i in range(11)])
    angle = jnp.where(abs(y) > abs(x), math.pi / 2 - angle, angle)
    angle = jnp.where(jnp.signbit(x), math.pi - angle, angle)
    return jnp.where(jnp.signbit(y), -angle, angle)


@atan2.defjvp
def _atan2_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (y, x), (dy, dx) = primals, tangents
    squared = x * x + y * y
    return atan2(y, x), dy * (x / squared) - dx * (y / squared)


VECTORISED = {"log": log, "atan2": atan2}
