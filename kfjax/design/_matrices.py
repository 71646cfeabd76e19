"""The plain matrices of a linear model."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from kfjax._model.continuous import ContinuousDynamics
from kfjax._model.discretise import discretise
from kfjax._model.dynamics import AbstractDynamics, LinearDynamics
from kfjax._model.functions import Instant
from kfjax._model.inspection import observation, rate, transition
from kfjax._model.maps import Noise, Vector
from kfjax._model.sensors import AbstractSensor, LinearSensor
from kfjax._model.shapes import as_matrix

T = TypeVar("T")


def unforced(part: T) -> T:
    """Dynamics or a sensor without the terms that move only the mean."""

    def has_forcing(node: Any) -> bool:
        return isinstance(node, LinearDynamics | ContinuousDynamics | LinearSensor)

    def strip(node: Any) -> Any:
        if has_forcing(node):
            node = jax.tree.map(lambda leaf: leaf, node)  # a copy, which may be changed
            for name in ("D" if isinstance(node, LinearSensor) else "B", "offset"):
                object.__setattr__(node, name, None)
        return node

    return jax.tree.map(strip, part, is_leaf=has_forcing)


def through(noise: Noise, cross_cov: Any, m: int) -> Array:
    """G C: the covariance of all the process noise with v, from that of w with v."""
    G = jnp.eye(len(noise.cov)) if noise.G is None else noise.G
    why = f"w has {G.shape[1]} component(s) and v has {m}"
    return G @ as_matrix(cross_cov, G.shape[1], m, "cross_cov", why)


def invariant_system(
    dynamics: AbstractDynamics, sensor: AbstractSensor, now: Instant, x: Vector
) -> tuple[Array, Array, Noise, Array]:
    """F, H, the process noise and R, for the interval `now.dt`, of a model that never changes."""
    dynamics, sensor = unforced(dynamics), unforced(sensor)

    def matrices(x: Vector, t: Array, u: Array | None) -> tuple[Array, Array, Noise, Array]:
        instant = dataclasses.replace(now, t=t, u=u)
        seen = observation(sensor, instant, x)
        continuous = isinstance(dynamics, ContinuousDynamics)
        moved = rate(dynamics, instant, x) if continuous else transition(dynamics, instant, x)
        return moved.A, seen.A, moved.noise, seen.noise.cov

    F, H, noise, R = _constant(matrices, x, now.t, now.u)
    if isinstance(dynamics, ContinuousDynamics):
        F, _, Q = discretise(F, jnp.zeros((len(x), 1), x.dtype), noise.cov, now.dt)
        noise = Noise(Q)
    return F, H, noise, R


def _constant(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, which must not use its arguments' values."""
    jax.eval_shape(function, *args)  # so that its own errors are not mistaken for the one below
    try:
        # vmap refuses to give just one result if that depends on what it maps over.
        return jax.vmap(function, out_axes=None)(*jax.tree.map(lambda arg: arg[None], args))
    except ValueError:
        raise ValueError(
            "A steady state needs G, Q and R that do not depend on the state, the time or the "
            "inputs. For covariances that change, use kfjax.design.covariance_analysis."
        ) from None
