"""Appending noise c to the state, which becomes (x, c)."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, PRNGKeyArray

from kfjax._model.dynamics import AbstractDynamics
from kfjax._model.maps import Conditional, Vector
from kfjax._model.model import Step
from kfjax._model.printing import Joined
from kfjax._model.priors import AbstractPrior, Moments
from kfjax.transforms._wrappers import NewStatePrior, Values, WrappedMap, with_inner


@dataclasses.dataclass(frozen=True)
class AppendedMap(WrappedMap):
    """y = f(x) + A c + b + noise, where y may have more rows than f.

    `rest` gives all but f(x), and so all the noise, from the value and noise of f and from c.
    """

    rest: Callable[[Conditional, Vector], Conditional]
    n: int  # the size of x

    def tangent(self, x: Vector, cov: Float[Array, "n n"], slope: bool = True) -> Conditional:
        given = self.f.tangent(x[: self.n], cov[: self.n, : self.n], slope)
        rest = self.rest(given, x[self.n :])
        rows = len(rest.value)
        A = jnp.concatenate([padded(given.A, rows), rest.A], axis=1)
        return Conditional(x, padded(given.value, rows) + rest.value, A, rest.noise, given.fault)

    def checked_values(self, xs: Float[Array, "p n"], cov: Float[Array, "n n"]) -> Values:
        n, centre = self.n, xs.mean(0)
        rest = self.rest(self.f.tangent(centre[:n], cov[:n, :n], slope=False), centre[n:])
        own, fault = self.f.checked_values(xs[:, :n], cov[:n, :n])
        added = jax.vmap(lambda c: rest.mean_at(c, ()))(xs[:, n:])
        return padded(own.T, len(rest.value)).T + added, fault


class AppendedPrior(NewStatePrior):
    """x and c start independent."""

    tail: AbstractPrior

    def _printed(self) -> Joined:
        return Joined("followed by", (self.base, self.tail))

    def moments(self, step: Step) -> Moments:
        x, c = self.base.moments(self.base_step(step)), self.tail.moments(self._tail_step(step))
        mean = jnp.concatenate([x.mean, c.mean.astype(x.mean.dtype)])
        return Moments(mean, block_diag(x.cov, c.cov.astype(x.cov.dtype)))

    def sample(self, key: PRNGKeyArray, step: Step) -> Vector:
        keys = jax.random.split(key)
        x = self.base.sample(keys[0], self.base_step(step))
        return jnp.concatenate([x, self.tail.sample(keys[1], self._tail_step(step))], dtype=x.dtype)

    def _tail_step(self, step: Step) -> Step:
        shaping = getattr(self.own_dynamics(step), "shaping", None)
        return step if shaping is None else with_inner(step, shaping)


def padded(array: Array, rows: int) -> Array:
    """`array` with zeros below it."""
    return jnp.concatenate([array, jnp.zeros((rows - len(array), *array.shape[1:]), array.dtype)])


def lengthened(dynamics: AbstractDynamics, size: int, name: str) -> dict[str, Any]:
    """The fields of a wrapper around `dynamics` whose state is longer by `size`."""
    angles = tuple(i - size if i < 0 else i for i in dynamics.angles)
    names = dynamics.names and (*dynamics.names, *(f"{name}_{i}" for i in range(size)))
    return {"base": dynamics, "angles": angles, "names": names}
