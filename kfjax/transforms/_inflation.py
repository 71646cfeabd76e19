"""Scaling the noise up: the simplest remedy for a filter that trusts its model too much."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from kfjax._model.functions import Instant
from kfjax._model.inspection import at_start
from kfjax._model.maps import Conditional, Map, Vector
from kfjax._model.model import Model
from kfjax._model.places import holds
from kfjax._model.printing import Call, Whole, call_to
from kfjax._model.sensors import AbstractSensor
from kfjax._model.shapes import as_covariance
from kfjax.transforms._correlated import NoiselessSensor
from kfjax.transforms._markers import argument, pinned
from kfjax.transforms._wrappers import WrappedDynamics, WrappedMap, WrappedSensor, angles_of


def inflate(model: Model, *, Q: Any = None, R: Any = None) -> Model:
    """The model with its process noise multiplied by `Q`, and its measurement noise by `R`.

    Each is one number, which multiplies the covariance. With `Positive(1.0)`, `fit` learns how far
    off a noise model is, and reports it as "inflation.Q" or "inflation.R". A stationary prior
    follows Q, and any other stays as it is.
    """
    model = pinned(model)
    dynamics, sensor = model.dynamics, model.sensor
    if _is_correlated(sensor):
        raise ValueError("Inflate the noise before making it correlated, and scale C to suit.")
    if Q is not None:
        factor, angles, names = _factor(Q, "inflation.Q", model), dynamics.angles, dynamics.names
        dynamics = InflatedDynamics(base=dynamics, angles=angles, names=names, inflation=factor)
    if R is not None:
        sensor = InflatedSensor(sensor, angles_of(sensor), _factor(R, "inflation.R", model))
    return Model(dynamics, sensor, model.prior)


def _is_correlated(sensor: Any) -> bool:
    wrapped = isinstance(sensor, WrappedSensor)
    return isinstance(sensor, NoiselessSensor) or (wrapped and _is_correlated(sensor.base))


def _factor(value: Any, name: str, model: Model) -> Any:
    value = argument(value, name, model)
    if shape := np.shape(at_start(value)):
        raise ValueError(
            f"{name} has shape {shape}; expected one number. If it varies, wrap it in PerStep or "
            "PerTrack."
        )
    return value


class InflatedDynamics(WrappedDynamics):
    inflation: Any = eqx.field(metadata=holds("covariance"))

    def _printed(self) -> Call:
        return call_to(inflate, self.base, Q=self.inflation)

    def _printed_model(self, whole: Whole) -> Call:
        whole, R = whole._replace(dynamics=self.base), None
        if isinstance(sensor := whole.sensor, InflatedSensor):
            whole, R = whole._replace(sensor=sensor.base), sensor.inflation
        return call_to(inflate, whole, Q=self.inflation, R=R)

    def transition(self, now: Instant, like: Vector) -> Map:
        return _InflatedMap(self.base.transition(now, like), self.angles, self.inflation)


class InflatedSensor(WrappedSensor):
    inflation: Any = eqx.field(metadata=holds("covariance"))

    def _printed(self) -> Call:
        return call_to(inflate, self.base, R=self.inflation)

    def _printed_model(self, whole: Whole) -> Call:
        return call_to(inflate, whole._replace(sensor=self.base), R=self.inflation)

    def inner_sensors(self, components: range) -> list[tuple[AbstractSensor, range]]:
        return [(self.base, components)]

    def observation(self, now: Instant, like: Vector) -> Map:
        h = self.base.observation(now, like)
        return _InflatedMap(h, h.angles, self.inflation)


@dataclasses.dataclass(frozen=True)
class _InflatedMap(WrappedMap):
    factor: Float[Array, ""]

    def tangent(self, x: Vector, cov: Float[Array, "n n"], slope: bool = True) -> Conditional:
        given = self.f.tangent(x, cov, slope)
        factor = as_covariance(self.factor, 1, "inflation", "")
        return given._replace(noise=given.noise.scaled(factor[0, 0]))
