"""How measurements depend on the state."""

import abc
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._model.angles import as_indices
from kfjax._model.arrays import is_traced
from kfjax._model.checks import check_values
from kfjax._model.dynamics import forcing, states
from kfjax._model.functions import HasFunctions, Instant, as_function, as_params, memoise_functions
from kfjax._model.maps import AffineMap, FunctionMap, Map, Noise, Vector
from kfjax._model.mixture import as_noise, has_mean, noise_moments
from kfjax._model.places import holds
from kfjax._model.printing import Readable
from kfjax._model.priors import Moments
from kfjax._model.shapes import as_matrix, as_vector
from kfjax._model.values import as_value


class AbstractSensor(Readable):
    """Anything that gives, for each step, the map from the state to the measurement."""

    @property
    @abc.abstractmethod
    def linear(self) -> bool:
        """Whether the measurement's mean is an affine function of the state."""

    @abc.abstractmethod
    def observation(self, now: Instant, like: Vector) -> Map:
        """The map at this step, for states of the size and type of `like`. Markers are off."""

    @property
    def reads_first_states(self) -> bool:
        """Whether y is known to be the first states, but for the sensor's own errors."""
        return False

    def check_states(self, names: tuple[str, ...]) -> None:
        """Raise a `ValueError` if this sensor was made for states other than these."""

    def inner_sensors(self, components: range) -> list[tuple["AbstractSensor", range]]:
        """If this gives these components of y, the sensors within it and those that each gives.

        It lists none if it mixes their components, changes their values or reads the inputs.
        """
        return []

    def __check_init__(self) -> None:
        check_values(self, "sensor")


class NoisySensor(AbstractSensor, HasFunctions):
    """A sensor with the added noise v ~ N(0, R)."""

    R: Any = eqx.field(metadata=holds("covariance"))
    params: dict[str, Any] = eqx.field(metadata=holds("params"))
    angles: tuple[int, ...] = eqx.field(static=True)

    def _describe(self, R: Any, params: Any, angles: Any, **others: Any) -> None:
        self.R = as_noise(R, "sensor.R")
        self.params = as_params(params, {**others, "R": self.R})
        self.angles = as_indices(angles)
        memoise_functions(self)

    def _noise(self, x: Vector, m: int, now: Instant) -> Noise:
        R = self._evaluate(self.R, x, now, "sensor.R")
        cov = self._sized(R, m).cov
        if has_mean(R) or jnp.ndim(R) == 2:
            return Noise(cov)
        return Noise(cov, variances=jnp.broadcast_to(jnp.asarray(R, cov.dtype), (m,)))

    def _shifted(self, value: Float[Array, " m"], x: Vector, now: Instant) -> Float[Array, " m"]:
        """`value`, plus the mean of the noise. Only a mixture's components have one."""
        if not has_mean(self.R):
            return value
        return value + self._sized(self._evaluate(self.R, x, now, "sensor.R"), len(value)).mean

    def _sized(self, R: Any, m: int) -> Moments:
        return noise_moments(R, m, "sensor.R", f"the sensor gives {m} component(s)")


class LinearSensor(NoisySensor):
    """y = H x + D u + offset + v, with v ~ N(0, R).

    Args:
        H: The measurement matrix, `(m, n)`.
        R: The covariance of v: a number, a diagonal, a matrix, or a function that gives one.
        D: How the inputs u act, `(m, k)`.
        offset: A constant term, `(m,)`.
        angles: The indices of the components of y that are angles in radians.
        params: Values that the function `R` may name.
    """

    H: Any = eqx.field(metadata=holds("selector"))
    D: Any = eqx.field(metadata=holds("selector"))
    offset: Any = eqx.field(metadata=holds("vector"))

    def __init__(
        self,
        H: Any,
        R: Any,
        *,
        D: Any = None,
        offset: Any = None,
        angles: Iterable[int] = (),
        params: Mapping[str, Any] | None = None,
    ) -> None:
        if callable(H):
            raise ValueError("H must be a matrix. For a function of the state, use Sensor(h, R).")
        self.H = as_value(H, "sensor.H")
        self.D = None if D is None else as_value(D, "sensor.D")
        self.offset = None if offset is None else as_value(offset, "sensor.offset")
        self._describe(R, params, angles, H=None, D=None, offset=None)

    @property
    def linear(self) -> bool:
        return True

    @property
    def reads_first_states(self) -> bool:
        H, shifted = self.H, self.D is not None or self.offset is not None
        if shifted or not eqx.is_array(H) or is_traced(H) or H.ndim > 2:
            return False
        H = np.atleast_2d(np.asarray(H))
        return len(H) <= H.shape[1] and np.array_equal(H, np.eye(*H.shape))

    def observation(self, now: Instant, like: Vector) -> Map:
        H = jnp.asarray(as_matrix(self.H, None, len(like), "sensor.H", states(like)))
        b = forcing(self.D, self.offset, now, H @ like, "sensor.D", "sensor.offset")
        b = self._shifted(b, like, now)
        return AffineMap(H, b, lambda x, m: self._noise(x, m, now), self.angles)


class Sensor(NoisySensor):
    """y = h(x, ...) + v, with v ~ N(0, R).

    Args:
        h: Takes the state, and then whichever it names of `t`, `dt`, `u` and the keys of `params`.
        R: The covariance of v: a number, a diagonal, a matrix, or a function that gives one.
        params: Values that the functions may name.
        angles: The indices of the components of y that are angles in radians.
    """

    h: Any

    def __init__(
        self,
        h: Callable[..., Any],
        R: Any,
        *,
        params: Mapping[str, Any] | None = None,
        angles: Iterable[int] = (),
    ) -> None:
        self.h = as_function(h, "sensor.h", "LinearSensor(H, R)")
        self._describe(R, params, angles, h=self.h)

    @property
    def linear(self) -> bool:
        return False

    def observation(self, now: Instant, like: Vector) -> Map:
        def h(x: Vector) -> Float[Array, " m"]:
            result = self._evaluate(self.h, x, now, "sensor.h")
            return self._shifted(as_vector(result, None, "The result of sensor.h"), x, now)

        return FunctionMap(h, lambda x, m: self._noise(x, m, now), self.angles)
