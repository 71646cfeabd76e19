"""The Riccati differential equation, solved exactly over any interval."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from kfjax._numerics.loops import repeat_while, when
from kfjax.design._equations import Square, deviations
from kfjax.design._flow import Flow, hamiltonian
from kfjax.design._units import growth_rate, natural_variances, unit

_DOUBLINGS = 64
_LEGS = 6


def advance(
    F: Square, G: Square, Q: Square, P: Square, time: Float[Array, ""]
) -> tuple[Square, Square]:
    """The covariance after `time`, and the transition matrix of the filter's error over it.

    G is the information H' R^-1 H. The flow of a short step is doubled until it spans the time.
    It grows without bound if an unstable mode gets no noise, even though P does not. Then the
    doubling stops early, and a new leg follows the difference from the P reached so far, whose
    flow is stable.
    """
    x = _units(*jax.lax.stop_gradient((F, G, Q, time)))
    squares = jnp.outer(x, x)
    F, G, Q = F / x[:, None] * x[None, :], G * squares, Q / squares
    zero = jnp.zeros_like(F)

    def leg(state: tuple[Array, ...], growth: Array) -> tuple[Array, ...]:
        base, P, transition, left, _ = state
        M = hamiltonian(F - base @ G, G, F @ base + base @ F.T + Q - base @ G @ base)
        flow, share = _flow_over(M * left, growth)
        transition = flow.transition(P - base) @ transition
        P = base + flow(P - base)
        return P, P, transition, left * (1 - share), share == 1

    def unless_arrived(state: tuple[Array, ...], growth: Array) -> tuple[tuple[Array, ...], None]:
        return when(~state[-1], lambda state: leg(state, growth), state), None

    limits = jnp.full(_LEGS, jnp.finfo(F.dtype).eps ** -0.25).at[-1].set(jnp.inf)
    start = (zero, P / squares, jnp.eye(len(F)), time, jnp.array(False))
    (_, P, transition, _, arrived), _ = jax.lax.scan(unless_arrived, start, limits)
    P = jnp.where(arrived & (time >= 0), P, jnp.nan)
    return P * squares, transition * x[:, None] / x[None, :]


def _flow_over(M: Float[Array, "2*n 2*n"], growth: Array) -> tuple[Flow, Float[Array, ""]]:
    """The flow of exp(share M), and the share: 1, unless the flow first outgrows `growth`."""
    # A few halvings more than convergence needs resolve long chains of integrators too.
    halvings = jnp.maximum(jnp.frexp(growth_rate(M))[1] + 1, 2)
    share = jnp.ldexp(jnp.ones(()), -halvings)

    def wanted(state: tuple[Flow, Array]) -> Array:
        flow, share = state
        # The products F_ij F_ji are free of units.
        return (share < 1) & (jnp.abs(flow.F * flow.F.T).max() <= growth)

    start = (Flow.over(M * share), share)
    return repeat_while(wanted, lambda state: (state[0].doubled(), 2 * state[1]), start, _DOUBLINGS)


def _units(F: Square, G: Square, Q: Square, time: Array) -> Float[Array, " n"]:
    period = 1 / jnp.maximum(growth_rate(hamiltonian(F, G, Q)), 1 / time)
    H = jnp.diag(deviations(G * period))
    return unit(natural_variances(F * period, H, jnp.diag(Q) * period, jnp.ones(len(F)))[0])
