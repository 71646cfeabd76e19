"""The steady-state filter as a transfer function."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from kfjax.design import _arguments as arguments
from kfjax.design._equations import Continuous, Discrete
from kfjax.design._riccati import equation, stabilising_root


@arguments.precise
def continuous_wiener(
    F: Any, H: Any, Q: Any, R: Any, *, cross_cov: Any = None, output: Any = None
) -> tuple[Array, Array, Array, Array]:
    """The transfer function (sI - F + K H)^-1 K from the measurements to the estimate.

    The arguments are those of `continuous_riccati`. `output`, `(k, n)` or `(n,)`, picks
    combinations of the states; `scipy.signal.bode` and its kin take just one.

    Returns:
        The state-space system `(A, B, C, D)`, as `scipy.signal` takes it.
    """
    system = equation(Continuous, F, H, Q, R, cross_cov)
    K, M = system.gain(stabilising_root(system)), _output(output, len(system.F))
    return system.F - K @ system.H, K, M, jnp.zeros_like(M @ K)


@arguments.precise
def discrete_wiener(
    F: Any, H: Any, Q: Any, R: Any, *, cross_cov: Any = None, output: Any = None, dt: float = 1.0
) -> tuple[Array, Array, Array, Array, float]:
    """The transfer function from the measurements to the filtered estimate.

    Without `cross_cov` it is z (zI - F + K H F)^-1 K. The arguments are those of
    `discrete_riccati`, with `output` as in `continuous_wiener`. `dt` only labels the period.

    Returns:
        The state-space system `(A, B, C, D, dt)`, as `scipy.signal` takes it. Its state is the
        predicted mean.
    """
    arguments.scalar(dt, "dt", positive=True)
    system = equation(Discrete, F, H, Q, R, cross_cov)
    F, H, P = system.F, system.H, stabilising_root(system)
    K, L, M = system.filter_gain(P), system.gain(P), _output(output, len(F))
    return F - L @ H, L, M - M @ K @ H, M @ K, dt


def _output(output: Any, n: int) -> Array:
    if output is None:
        return jnp.eye(n)
    return arguments.on_device(arguments.matrix(output, "output", columns=n))
