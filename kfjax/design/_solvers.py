"""The stabilising solution of an algebraic Riccati equation, and its derivatives.

A solver proposes a solution. Newton's iteration takes any proposal with a stabilising gain to
the limit of the precision, and the result is checked before it is returned.
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from kfjax.design._arguments import precise
from kfjax.design._equations import Equation, Square
from kfjax.design._flow import unfinished
from kfjax.design._units import unit

_NEWTON_STEPS = 200
_FRACTION_STEPS = 10_000


def doubling(equation: Equation) -> Square:
    """The covariance after 1, 2, 4, 8, ... steps from zero, until the start is forgotten."""
    flow, _ = jax.lax.while_loop(
        lambda state: unfinished(state[0].F, state[1]),
        lambda state: (state[0].doubled(), state[1] + 1),
        (equation.flow(), jnp.array(0)),
    )
    return flow.Q


def fraction(equation: Equation) -> Square:
    """The covariance propagated as a matrix fraction, a step at a time, until it stops moving."""
    flow = equation.flow()

    def moving(state: tuple[Square, Square, Array]) -> Bool[Array, ""]:
        P, before, count = state
        limit = 16 * jnp.finfo(P.dtype).eps * jnp.abs(jnp.diag(P))
        return jnp.any(jnp.abs(jnp.diag(P - before)) > limit) & (count < _FRACTION_STEPS)

    start = (jnp.eye(len(flow.F)), jnp.zeros_like(flow.F), jnp.array(0))
    return jax.lax.while_loop(moving, lambda s: (flow(s[0]), s[0], s[2] + 1), start)[0]


def eigenvector(equation: Equation) -> Square:
    """MacFarlane, Potter and Fath: A B^-1, for the growing eigenvectors [A; B]."""
    n = len(equation.F)
    M = equation.hamiltonian()
    values, vectors = jnp.linalg.eig(jnp.where(jnp.isfinite(M), M, 0.0))
    growing = vectors[:, jnp.argsort(-values.real)[:n]]
    P = jnp.linalg.solve(growing[n:].T, growing[:n].T).real
    return (P + P.T) / 2


# Newton's method has only to be given a stabilising gain, which doubling finds.
SOLVERS: dict[str, Callable[[Equation], Square]] = {
    "doubling": doubling,
    "fraction": fraction,
    "eigenvector": eigenvector,
    "newton": doubling,
}


def newton(equation: Equation, K: Array) -> Square:
    """The iteration of Kleinman and Hewer from the gain K. NaN unless it reaches a stable root."""
    zero = jnp.zeros_like(equation.F)

    def step(state: tuple[Square, Array, Array, Array]) -> tuple[Square, Array, Array, Array]:
        P, K, _, count = state
        residual = equation.residual(P, K)
        done = jnp.all(jnp.abs(residual) <= (4 + len(P) ** 0.5) * equation.rounding(P, K))
        P = P + equation.settle(equation.drift(K), residual)
        P = (P + P.T) / 2
        return P, equation.gain(P), done, count + 1

    P, K, done, _ = jax.lax.while_loop(
        lambda s: ~s[2] & jnp.all(jnp.isfinite(s[1])) & (s[3] < _NEWTON_STEPS),
        step,
        (zero, K, jnp.array(False), jnp.array(0)),
    )

    # Where the best filter is only marginally stable, the iterates creep up to it and every one
    # is stable. So the gain must stay stable when P moves by its own uncertainty.
    doubt = 8 * equation.residual(P, K) - 2 * jnp.diag(jnp.diag(equation.rounding(P, K)))

    def shifted(error: Square, _: None) -> tuple[Square, Square]:
        error = equation.settle(equation.drift(equation.gain(P + error)), doubt)
        return error, error

    # The first round finds the uncertainty. The second is NaN if that upsets the stability.
    check, (error, _) = jax.lax.scan(shifted, zero, length=2)
    stable = jnp.isfinite(check).all()
    negative = jnp.minimum(jnp.diag(P), 0.0)
    valid = jnp.all(-negative <= 8 * jnp.abs(jnp.diag(error)))
    return jnp.where(done & stable & valid, P - jnp.diag(negative), jnp.nan)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
@precise
def _solve(equation: Equation, solver: str) -> Square:
    period = equation.period()
    noise, seen, measured = equation.variances(period)
    variances = jnp.stack([noise, noise, seen])

    def attempt(state: tuple[Square, Array]) -> tuple[Square, Array]:
        # The solvers need an invertible R, and noise in every unstable mode. If the equation
        # itself (attempt 0) lacks these, a noisier one still gives a stabilising gain, and
        # Newton's iteration on the true equation leaves no trace of the added noise.
        count = state[1]
        x = unit(variances[count])
        true = equation.in_units(x, unit(measured * period))
        added = jnp.where(count > 0, 1.0, 0.0)
        Q = true.Q + added * jnp.eye(len(x)) / period
        R = true.R + added * jnp.diag(jnp.diag(true.R) + period * jnp.sum(true.H**2, axis=1))
        noisier = eqx.tree_at(lambda e: (e.Q, e.R), true, (Q, R))
        proposal = SOLVERS[solver](noisier)
        better = unit(1 + jnp.abs(jnp.diag(proposal)))
        true = true.in_units(better, jnp.ones(len(R)))
        P = newton(true, noisier.gain(proposal) / better[:, None])
        return P * (x * better)[:, None] * (x * better)[None, :], count + 1

    return jax.lax.while_loop(
        lambda state: ~jnp.isfinite(state[0]).all() & (state[1] < len(variances)),
        attempt,
        (jnp.full_like(equation.F, jnp.nan), jnp.array(int(solver == "newton"))),
    )[0]


@_solve.defjvp
@precise
def _solve_jvp(
    solver: str, primals: tuple[Equation], tangents: tuple[Equation]
) -> tuple[Square, Square]:
    (equation,) = primals
    P = _solve(equation, solver)
    K = equation.gain(P)
    # The residual is stationary in K, so K need not be varied.
    _, change = jax.jvp(lambda e: e.residual(P, K), primals, tangents)
    noise, _, _ = equation.variances(equation.period())
    return P, settled(type(equation), equation.drift(K), change, jnp.diag(P) + noise)


def settled(kind: type[Equation], E: Square, W: Square, variances: Array) -> Square:
    """`kind.settle(E, W)` in the units of `variances`, differentiable to any order."""
    x = unit(variances)
    E = E / x[:, None] * x[None, :]
    X = jax.lax.custom_linear_solve(
        precise(lambda X: -kind.spread(E, X)),
        W / x[:, None] / x[None, :],
        solve=precise(lambda _, W: kind.settle(E, W)),
        transpose_solve=precise(lambda _, W: kind.settle(E.T, W)),
    )
    return (X + X.T) / 2 * x[:, None] * x[None, :]


solve = jax.jit(_solve, static_argnums=1)
