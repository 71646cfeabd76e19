"""The Riccati differential equation, solved exactly over any interval."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from kfjax.design._equations import Continuous, Square
from kfjax.design._flow import Flow, hamiltonian
from kfjax.design._units import growth_rate, unit

_DOUBLINGS = 64
_LEGS = 6


def advance(equation: Continuous, P: Square, time: Float[Array, ""]) -> tuple[Square, Square]:
    """The covariance after `time`, and the transition matrix of the filter's error over it.

    The flow of a short step is doubled until it spans the time. It grows without bound if an
    unstable mode gets no noise, even though P does not. Then the doubling stops early, and a
    new leg follows the difference from the P reached so far, whose flow is stable.
    """
    period = jnp.minimum(equation.period(), jnp.where(time > 0, time, jnp.inf))
    noise, _, measured = equation.variances(period)
    x = unit(noise)
    F, G, Q = equation.in_units(x, unit(measured * period)).decorrelated()
    zero = jnp.zeros_like(F)

    def leg(state: tuple[Array, ...], growth: Array) -> tuple[Array, ...]:
        base, P, transition, left, _ = state
        M = hamiltonian(F - base @ G, G, F @ base + base @ F.T + Q - base @ G @ base)
        flow, share = _flow_over(M * left, growth)
        transition = flow.transition(P - base) @ transition
        P = base + flow(P - base)
        return P, P, transition, left * (1 - share), share == 1

    def unless_arrived(state: tuple[Array, ...], growth: Array) -> tuple[tuple[Array, ...], None]:
        return jax.lax.cond(state[-1], lambda state, _: state, leg, state, growth), None

    limits = jnp.full(_LEGS, jnp.finfo(F.dtype).eps ** -0.25).at[-1].set(jnp.inf)
    start = (zero, P / x[:, None] / x[None, :], jnp.eye(len(F)), time, jnp.array(False))
    (_, P, transition, _, arrived), _ = jax.lax.scan(unless_arrived, start, limits)
    P = jnp.where(arrived & (time >= 0), P, jnp.nan)
    return P * x[:, None] * x[None, :], transition * x[:, None] / x[None, :]


def _flow_over(M: Float[Array, "2*n 2*n"], growth: Array) -> tuple[Flow, Float[Array, ""]]:
    """The flow of exp(share M), and the share: 1, unless the flow first outgrows `growth`."""
    # A few halvings more than convergence needs resolve long chains of integrators too.
    halvings = jnp.maximum(jnp.frexp(growth_rate(M))[1] + 1, 2)
    share = jnp.ldexp(jnp.ones(()), -halvings)

    def double(state: tuple[Flow, Array], _: None) -> tuple[tuple[Flow, Array], None]:
        flow, share = state
        # The products F_ij F_ji are free of units.
        wanted = (share < 1) & (jnp.abs(flow.F * flow.F.T).max() <= growth)
        return jax.lax.cond(wanted, lambda: (flow.doubled(), 2 * share), lambda: state), None

    return jax.lax.scan(double, (Flow.over(M * share), share), length=_DOUBLINGS)[0]
