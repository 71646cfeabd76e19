"""Looking into a model without running it: its first values, its size and its tangents."""

import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._model.continuous import ContinuousDynamics
from kfjax._model.dynamics import AbstractDynamics, LinearDynamics, states
from kfjax._model.functions import Instant
from kfjax._model.maps import Conditional, Vector, value_and_jacobian
from kfjax._model.places import Place, placed
from kfjax._model.sensors import AbstractSensor
from kfjax._model.shapes import as_matrix
from kfjax._model.values import Marker, as_arrays, resolve

T = TypeVar("T")


def at_start(tree: T) -> T:
    """Part of a model as it is at the first step of the first track, with the markers off."""
    tree = as_arrays(tree)
    leaves = [leaf[(0,) * place.leading] if place.leading else leaf for place, leaf in placed(tree)]
    return resolve(jax.tree.unflatten(jax.tree.structure(tree), leaves))


def marked_values(tree: Any, kind: type = Marker) -> tuple[list[tuple[Place, Any]], Any]:
    """The place of each array, with the array inside its markers, and the structure around them."""
    values, structure = jax.tree.flatten(tree, lambda x: isinstance(x, kind))
    outline = placed(jax.tree.unflatten(structure, [0.0] * len(values)))
    return [(place, value) for (place, _), value in zip(outline, values, strict=True)], structure


def state_count(dynamics: Any, user: str) -> int:
    """The number of states of linear dynamics. `user` names what needs it, for the error."""
    if isinstance(dynamics, AbstractDynamics) and dynamics.linear and dynamics.names:
        return len(dynamics.names)
    if isinstance(dynamics, AbstractDynamics) and dynamics.linear and hasattr(dynamics, "base"):
        # A transform may append states: `size` for a shaping filter, `m` for correlated noise.
        appended = getattr(dynamics, "size", 0) + getattr(dynamics, "m", 0)
        return state_count(getattr(dynamics, "base", None), user) + appended
    if not isinstance(dynamics, LinearDynamics | ContinuousDynamics) or not dynamics.linear:
        raise ValueError(
            f"{user} needs LinearDynamics, or ContinuousDynamics with a matrix for f, but got "
            f"{type(dynamics).__name__}. Linearise a function first, with jax.jacfwd."
        )
    dynamics = at_start(dynamics)
    F = dynamics.F if isinstance(dynamics, LinearDynamics) else dynamics.f
    return len(F) if np.ndim(F) == 2 else math.isqrt(np.size(F))


def uninflated(dynamics: Any) -> tuple[Any, Any]:
    """The dynamics inside any inflation, and the factor on their noise. Markers are off."""
    factor = 1.0
    while hasattr(dynamics, "inflation"):
        dynamics, factor = dynamics.base, factor * dynamics.inflation
    return dynamics, factor


def rate(dynamics: AbstractDynamics, now: Instant, x: Vector) -> Conditional:
    """dx/dt given x, with the spectral density for its noise."""
    assert isinstance(dynamics, ContinuousDynamics)
    if callable(dynamics.f):
        _, F = value_and_jacobian(lambda x: dynamics.rate(x, now), x)
    else:
        F = jnp.asarray(as_matrix(dynamics.f, len(x), len(x), "dynamics.f", states(x)))
    return Conditional(x, dynamics.rate(x, now), F, dynamics._noise(x, now))


def spectral_density(dynamics: ContinuousDynamics, now: Instant, x: Vector) -> Float[Array, "n n"]:
    """Of the noise in dx/dt, without the Jacobian that `rate` takes."""
    return dynamics._noise(x, now).cov


def transition(dynamics: AbstractDynamics, now: Instant, x: Vector) -> Conditional:
    """The next state given this one, linearised at `x`."""
    return dynamics.transition(now, x).tangent(x, jnp.zeros_like(jnp.outer(x, x)))


def observation(sensor: AbstractSensor, now: Instant, x: Vector, slope: bool = True) -> Conditional:
    """The measurement given the state, linearised at `x`. `slope` is as for `Map.tangent`."""
    return sensor.observation(now, x).tangent(x, jnp.zeros_like(jnp.outer(x, x)), slope)
