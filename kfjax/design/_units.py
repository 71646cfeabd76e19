"""Units that a system picks for itself, so that no answer depends on the user's."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def unit(variance: Float[Array, " n"]) -> Float[Array, " n"]:
    """A power of two near each standard deviation: dividing by it rounds nothing."""
    variance = jax.lax.stop_gradient(variance)
    return jnp.ldexp(jnp.ones_like(variance), jnp.frexp(variance)[1] // 2)


def growth_rate(M: Float[Array, "n n"]) -> Float[Array, ""]:
    """About the spectral radius of |M|, which is its norm in the units that suit it best."""
    logs = jnp.log(jnp.abs(jax.lax.stop_gradient(M)))
    steps = 2 * len(M) + 16

    def multiply(x: Array, _: None) -> tuple[Array, Array]:
        x = jax.nn.logsumexp(logs + x[None, :], axis=1)
        return x, x.max()

    # The first half of this power iteration only forgets the units of its start.
    _, sizes = jax.lax.scan(multiply, jnp.zeros(len(M)), length=2 * steps)
    rate = jnp.exp((sizes[-1] - sizes[steps - 1]) / steps)
    return jnp.where(jnp.isneginf(sizes[-1]), 0.0, rate)


def natural_variances(
    F: Float[Array, "n n"], H: Float[Array, "m n"], Q: Float[Array, " n"], R: Float[Array, " m"]
) -> tuple[Float[Array, " n"], Float[Array, " n"], Float[Array, " m"]]:
    """Rough, positive variances that change with the units as true variances do.

    Returns:
        For each state, the variance of the strongest noise that reaches it; for each state, the
        variance that would just show in the measurements; and each measurement's variance.
        Where one of the first two does not exist, the other stands in.
    """

    # No loop through F may amplify, or the strongest path would be an endless one.
    F = F / jnp.maximum(growth_rate(F), 1.0)

    def through(M: Array, variances: Array) -> Array:
        return jnp.max((M * jnp.sqrt(variances)[None, :]) ** 2, axis=1)

    def along_paths(M: Array, start: Array) -> Array:
        return jax.lax.fori_loop(0, len(M), lambda _, v: jnp.maximum(v, through(M, v)), start)

    def inverse(values: Array) -> Array:
        return jnp.where((values > 0) & jnp.isfinite(1 / values), 1 / values, 0.0)

    def fill(known: Array, guess: Array | float) -> Array:
        return jnp.where(known > 0, known, guess)

    noise = along_paths(F, jnp.abs(Q))
    seen = inverse(along_paths(F.T, through(H.T, inverse(R + through(H, noise)))))
    # A state without noise is sized by the states it drives, or else by the measurements.
    noise = fill(fill(noise, inverse(along_paths(F.T, inverse(noise)))), seen)
    noise = fill(along_paths(F, noise), 1.0)
    return noise, fill(seen, noise), fill(R + through(H, noise), 1.0)
