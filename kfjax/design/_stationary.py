"""The start of a system that has been running for ever."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from kfjax._model.choices import find
from kfjax._model.continuous import ContinuousDynamics
from kfjax._model.diffuse import is_diffuse
from kfjax._model.dynamics import AbstractDynamics, LinearDynamics
from kfjax._model.functions import Instant
from kfjax._model.inspection import at_start, rate, state_count, transition, uninflated
from kfjax._model.maps import Conditional, Vector
from kfjax._model.mixture import AbstractMixture
from kfjax._model.model import Step
from kfjax._model.places import holds
from kfjax._model.printing import ELIDED, Call, call_to
from kfjax._model.priors import AbstractPrior, Moments, SolvedPrior
from kfjax._model.values import as_value
from kfjax.design import _arguments as arguments
from kfjax.design._equations import Continuous, Discrete, Square
from kfjax.design._matrices import unforced
from kfjax.design._solvers import settled


class Stationary(SolvedPrior):
    """The stationary distribution of the dynamics of whichever model holds it."""

    size: int = eqx.field(static=True)
    u: Any = eqx.field(metadata=holds("vector"))

    def _printed(self) -> Call:
        return call_to(stationary, ELIDED, u=self.u)

    def moments(self, step: Step) -> Moments:
        now, (dynamics, factor) = step.now, uninflated(step.model.dynamics)
        if not dynamics.linear:
            raise ValueError("A stationary prior needs linear dynamics. Use Gaussian(mean, cov).")
        if self.u is not None:
            now = dataclasses.replace(now, u=jnp.ravel(self.u))
        if now.u is None and getattr(dynamics, "B", None) is not None:
            raise ValueError("dynamics.B needs inputs. Pass inputs=, or stationary(dynamics, u=).")
        mean, cov = _moments(dynamics, now, jnp.zeros(self.size, now.dt.dtype))
        return Moments(mean, factor * cov)


def stationary(dynamics: AbstractDynamics, *, u: Any = None) -> Stationary:
    """The prior that stable linear dynamics leave unchanged: P = F P F' + Q, or F P + P F' + Q = 0.

    It is worked out in each run from the model's own dynamics, as they are at the first step. So it
    follows F and Q while `fit` learns them, and differs by track where they do.

    Args:
        dynamics: `LinearDynamics`, or `ContinuousDynamics` with a matrix.
        u: The input held before the start, which sets the mean. The default is the first input.

    Raises:
        ValueError: If the dynamics are unstable. A track whose own dynamics are so fails.
    """
    n = state_count(dynamics, "stationary")
    if isinstance(dynamics, LinearDynamics | ContinuousDynamics):
        arguments.finite_or_raise(
            _white_noise_response(at_start(dynamics), n),
            "These dynamics have no stationary distribution: a mode of F does not decay. Use "
            "Diffuse, or Gaussian(mean, cov).",
        )
    return Stationary(n, None if u is None else as_value(u, "u"))


def require_gaussian(prior: AbstractPrior, user: str) -> None:
    """Refuse a prior that its mean and covariance do not describe."""
    if is_diffuse(prior) or find(AbstractMixture, prior):
        raise ValueError(f"{user} needs a Gaussian prior, not a Diffuse one or a Mixture.")


@eqx.filter_jit
def _white_noise_response(dynamics: Any, n: int) -> Square:
    """The covariance under unit noise, which is finite just if F is stable."""
    continuous = isinstance(dynamics, ContinuousDynamics)
    F = getattr(dynamics, "f" if continuous else "F", None)
    if not eqx.is_array(F):  # a stock model works its matrix out from its parameters
        now = Instant(jnp.zeros(()), jnp.ones(()), None)
        F = (rate if continuous else transition)(unforced(dynamics), now, jnp.zeros(n)).A
    F = jnp.asarray(F).reshape(n, n)
    return _lyapunov(continuous, F, jnp.eye(n))


def _lyapunov(continuous: bool, F: Square, Q: Square) -> Square:
    F, Q, n = *arguments.on_device((F, Q)), len(F)
    kind = Continuous if continuous else Discrete
    blind = kind(F, jnp.zeros((1, n)), Q, jnp.ones((1, 1)), jnp.zeros((n, 1)))
    return settled(kind, blind.drift(blind.C), Q, blind.variances(blind.period())[0])


@arguments.precise
def _moments(dynamics: AbstractDynamics, now: Instant, zero: Vector) -> Moments:
    continuous = isinstance(dynamics, ContinuousDynamics)

    def at(x: Vector) -> Conditional:
        return rate(dynamics, now, x) if continuous else transition(dynamics, now, x)

    origin = at(zero)
    E = origin.A if continuous else origin.A - jnp.eye(len(zero), dtype=zero.dtype)
    mean = jnp.linalg.solve(E, -origin.value)
    return Moments(mean, _lyapunov(continuous, origin.A, at(mean).noise.cov).astype(zero.dtype))
