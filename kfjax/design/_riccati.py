"""The discrete, continuous and differential Riccati equations, on plain arrays."""

from typing import Any, Literal, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._model.arrays import namespace
from kfjax.design import _arguments as arguments
from kfjax.design._differential import advance
from kfjax.design._equations import Continuous, Discrete, Equation
from kfjax.design._solvers import SOLVERS, solve

Solver: TypeAlias = Literal["doubling", "fraction", "eigenvector", "newton"]
Kind = TypeVar("Kind", bound=Equation)


def discrete_riccati(
    F: Any, H: Any, Q: Any, R: Any, *, cross_cov: Any = None, solver: Solver = "doubling"
) -> Float[Array, "n n"]:
    """The steady predicted covariance of the filter for x' = F x + w, y = H x + v.

    It is the stabilising root of P = F P F' + Q - (F P H' + C)(H P H' + R)^-1 (F P H' + C)'.
    Derivatives, of any order and in either mode, come from the equation and not the iterations.

    Args:
        F: The transition matrix, `(n, n)`. It may be singular.
        H: The measurement matrix, `(m, n)`.
        Q: The covariance of w: a scalar, a diagonal or a matrix. It may be singular.
        R: The covariance of v, likewise. It may be singular, if H P H' + R is not.
        cross_cov: C = E[w v'], `(n, m)`, for the v of one reading and the w that follows it.
        solver: How the root is found, before Newton's iteration refines and checks it.

    Raises:
        ValueError: If there is no stabilising root. Under a JAX transformation the result is NaN.
    """
    return stabilising_root(equation(Discrete, F, H, Q, R, cross_cov), solver)


def continuous_riccati(
    F: Any, H: Any, Q: Any, R: Any, *, cross_cov: Any = None, solver: Solver = "doubling"
) -> Float[Array, "n n"]:
    """The steady covariance of the Kalman-Bucy filter for dx/dt = F x + w, y = H x + v.

    It is the stabilising root of 0 = F P + P F' + Q - (P H' + C) R^-1 (P H' + C)'. Q, R and
    C = `cross_cov` are spectral densities, and R must be positive definite. All else is as in
    `discrete_riccati`.
    """
    return stabilising_root(equation(Continuous, F, H, Q, R, cross_cov), solver)


def differential_riccati(
    F: Any, H: Any, Q: Any, R: Any, P0: Any, times: Any, *, cross_cov: Any = None
) -> Float[Array, "*times n n"]:
    """The covariance of the Kalman-Bucy filter at these `times`, from `P0` at time zero.

    It solves dP/dt = F P + P F' + Q - (P H' + C) R^-1 (P H' + C)' by a matrix fraction of the
    Hamiltonian [[F, Q], [H' R^-1 H, -F']]. There is no step size to choose, and no overflow at
    long times unless P itself overflows. `times` is a number or an array, in any order.
    """
    system = equation(Continuous, F, H, Q, R, cross_cov)
    P0, t = arguments.covariance(P0, "P0", len(system.F)), arguments.finite(times, "times")
    arguments.require(t >= 0, "times must not be negative: they count from the time of P0.")
    return arguments.finite_or_raise(
        _at_times(system, *arguments.on_device((P0, t))),
        "The Riccati differential equation overflowed. An unstable mode of F is not measured, "
        "or has neither noise nor initial variance; or a time is over 1e19 of the fastest scale.",
    )


@jax.jit
@arguments.precise
def _at_times(system: Continuous, P0: Array, t: Array) -> Array:
    F, G, Q = system.decorrelated()
    P = jax.lax.map(jax.checkpoint(lambda time: advance(F, G, Q, P0, time)[0]), t.ravel())
    return P.reshape(t.shape + P0.shape)


def equation(kind: type[Kind], F: Any, H: Any, Q: Any, R: Any, cross_cov: Any = None) -> Kind:
    """The equation for a user's arguments, once they are checked."""
    F, H = arguments.system(F, H)
    m, n = H.shape
    Q, R = arguments.covariance(Q, "Q", n), arguments.covariance(R, "R", m)
    C: Any = np.zeros((n, m))
    if cross_cov is not None:
        C = arguments.matrix(cross_cov, "cross_cov", n, m, f"H is {m} by {n}")
        joint = namespace(Q, R, C).block([[Q, C], [C.T, R]])
        arguments.covariance(joint, "With this cross_cov C, [[Q, C], [C', R]]", n + m)
    system = arguments.on_device(kind(F, H, Q, R, C))
    if kind is Continuous:
        arguments.require(
            jnp.isfinite(jnp.linalg.cholesky(system.R)),
            "R must be positive definite in continuous time, where the gain is P H' R^-1.",
        )
    return system


def stabilising_root(system: Equation, solver: str = "doubling") -> Float[Array, "n n"]:
    if solver not in SOLVERS:
        raise ValueError(f"solver must be one of {list(SOLVERS)}, but is {solver!r}.")
    discrete = isinstance(system, Discrete)
    message = (
        "The Riccati equation has no stabilising solution, to within rounding. Each mode of F that "
        "does not decay must show in the measurements (see kfjax.design.observability), and each "
        f"mode on the {'unit circle' if discrete else 'imaginary axis'} must get process noise."
    )
    if discrete:
        message += " H P H' + R must be invertible: no noise-free reading may repeat another."
    if system.F.dtype != jnp.float64:
        message += " An ill-conditioned system may need float64: call kfjax.setup()."
    if SOLVERS[solver] is not SOLVERS["doubling"]:
        message += f" Or else solver={solver!r} broke down on this system; try the default."
    return arguments.finite_or_raise(solve(system, solver), message)
