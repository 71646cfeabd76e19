"""One step of a model, changed by a method for its own ends."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from kfjax._model.choices import with_parts
from kfjax._model.dynamics import AbstractDynamics
from kfjax._model.functions import Instant
from kfjax._model.maps import Conditional, Map, Noise, Scalar, Vector
from kfjax._model.model import Step
from kfjax._model.sensors import AbstractSensor
from kfjax._numerics.linalg import identity


def with_scaled_noise(step: Step, factor: Scalar) -> Step:
    """`step`, with the covariance of its measurement noise multiplied by `factor`."""
    return with_parts(step, sensor=_NoisierSensor(step.model.sensor, factor))


def stretching(step: Step, centre: Vector, factor: Scalar) -> Step:
    """`step`, with dynamics that multiply the covariance about `centre` by `factor`."""
    dynamics = _Stretch(centre=centre, factor=factor, angles=step.angles, names=None)
    return with_parts(step, dynamics=dynamics)


@dataclasses.dataclass(frozen=True)
class _Map(Map):
    expand: Callable[[Vector, Array, bool], Conditional]
    evaluate: Callable[[Array, Array], Array]
    angles: tuple[int, ...]
    linear: bool = False

    def tangent(self, x: Vector, cov: Float[Array, "n n"], slope: bool = True) -> Conditional:
        return self.expand(x, cov, slope)

    def values(self, xs: Float[Array, "p n"], cov: Float[Array, "n n"]) -> Float[Array, "p m"]:
        return self.evaluate(xs, cov)


class _NoisierSensor(AbstractSensor):
    sensor: AbstractSensor
    factor: Scalar

    @property
    def linear(self) -> bool:
        return self.sensor.linear

    def observation(self, now: Instant, like: Vector) -> Map:
        function = self.sensor.observation(now, like)

        def tangent(x: Vector, cov: Array, slope: bool) -> Conditional:
            given = function.tangent(x, cov, slope)
            return given._replace(noise=given.noise.scaled(self.factor))

        return _Map(tangent, function.values, function.angles, function.linear)


class _Stretch(AbstractDynamics):
    centre: Vector
    factor: Scalar
    angles: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)

    @property
    def linear(self) -> bool:
        return True

    def transition(self, now: Instant, like: Vector) -> Map:
        root, centre, eye = jnp.sqrt(self.factor), self.centre, identity(len(like), like)
        given = Conditional(centre, centre, root * eye, Noise(jnp.zeros_like(eye)))
        values = lambda xs, _: centre[None] + root * (xs - centre[None])  # noqa: E731
        return _Map(lambda *_: given, values, self.angles, linear=True)
