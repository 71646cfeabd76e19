"""How the state moves from one step to the next."""

import abc
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from kfjax._model.angles import as_indices
from kfjax._model.checks import check_values
from kfjax._model.functions import (
    HasFunctions,
    Instant,
    as_function,
    as_params,
    as_value_or_function,
    memoise_functions,
)
from kfjax._model.maps import AffineMap, FunctionMap, Map, Noise, Vector
from kfjax._model.mixture import as_noise, has_mean, noise_moments
from kfjax._model.places import holds
from kfjax._model.printing import Readable
from kfjax._model.priors import Moments
from kfjax._model.shapes import as_matrix, as_vector
from kfjax._model.values import as_value


class TimeScale(NamedTuple):
    """A period or other duration in a model, and the interval at which steps no longer show it."""

    name: str
    value: float
    unresolved_from: float


class AbstractDynamics(Readable):
    """Anything that gives, for each step, the map from this state to the next."""

    angles: eqx.AbstractVar[tuple[int, ...]]
    names: eqx.AbstractVar[tuple[str, ...] | None]

    @property
    @abc.abstractmethod
    def linear(self) -> bool:
        """Whether the next state's mean is an affine function of this state."""

    @abc.abstractmethod
    def transition(self, now: Instant, like: Vector) -> Map:
        """The map at this step, for states of the size and type of `like`. Markers are off."""

    def time_scales(self) -> list[TimeScale]:
        """Those that a user may have meant in steps. They are checked against dates."""
        return []

    def __check_init__(self) -> None:
        check_values(self, "dynamics")


class DrivenDynamics(AbstractDynamics, HasFunctions):
    """Dynamics that are driven by the noise G w, with w ~ N(0, Q)."""

    Q: Any = eqx.field(metadata=holds("covariance"))
    G: Any = eqx.field(metadata=holds("selector"))
    params: dict[str, Any] = eqx.field(metadata=holds("params"))
    angles: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)

    def _describe(
        self, Q: Any, G: Any, params: Any, angles: Any, names: Any, **others: Any
    ) -> None:
        self.Q = as_noise(Q, "dynamics.Q")
        self.G = None if G is None else as_value_or_function(G, "dynamics.G")
        self.params = as_params(params, {**others, "Q": self.Q, "G": self.G})
        self.angles = as_indices(angles)
        names = [names] if isinstance(names, str) else names
        self.names = None if names is None else tuple(names)
        memoise_functions(self)

    def _noise(self, x: Vector, now: Instant) -> Noise:
        G, w = self._driver(x, now)
        return Noise.through(G, w.cov)

    def _shifted(self, value: Vector, x: Vector, now: Instant) -> Vector:
        """`value`, plus the mean of the noise at `x`. Only a mixture's components have one."""
        if not has_mean(self.Q):
            return value
        G, w = self._driver(x, now)
        return value + (w.mean if G is None else G @ w.mean)

    def _driver(self, x: Vector, now: Instant) -> tuple[Float[Array, "n q"] | None, Moments]:
        """G, and the moments of w."""
        G, size, why = None, len(x), states(x)
        if self.names is not None and len(self.names) != size:
            raise ValueError(f"names is {list(self.names)}, but {why}. Give one name for each.")
        if self.G is not None:
            G = self._evaluate(self.G, x, now, "dynamics.G")
            G = as_matrix(G, size, None, "dynamics.G", why)
            size, why = G.shape[1], f"G has {G.shape[1]} column(s)"
        Q = self._evaluate(self.Q, x, now, "dynamics.Q")
        return G, noise_moments(Q, size, "dynamics.Q", why)

    def _call(self, f: Callable[..., Any], x: Vector, now: Instant) -> Vector:
        result = self._evaluate(f, x, now, "dynamics.f")
        return as_vector(result, len(x), f"The result of dynamics.f ({states(x)})")


class LinearDynamics(DrivenDynamics):
    """x' = F x + B u + offset + G w, with w ~ N(0, Q).

    Args:
        F: The transition matrix, `(n, n)`.
        Q: The covariance of w: a number, a diagonal, a matrix, or a function that gives one.
        B: How the inputs u act, `(n, k)`.
        G: How the noise acts, `(n, q)`, or a function that gives it. The default is the identity.
        offset: A constant term, `(n,)`.
        angles: The indices of the states that are angles in radians.
        params: Values that the functions `Q` and `G` may name.
        names: A name for each state, for tables and plots.
    """

    F: Any = eqx.field(metadata=holds("matrix"))
    B: Any = eqx.field(metadata=holds("selector"))
    offset: Any = eqx.field(metadata=holds("vector"))

    def __init__(
        self,
        F: Any,
        Q: Any,
        *,
        B: Any = None,
        G: Any = None,
        offset: Any = None,
        angles: Iterable[int] = (),
        params: Mapping[str, Any] | None = None,
        names: Iterable[str] | None = None,
    ) -> None:
        if callable(F):
            raise ValueError("F must be a matrix. For a function of the state, use Dynamics(f, Q).")
        self.F = as_value(F, "dynamics.F")
        self.B = None if B is None else as_value(B, "dynamics.B")
        self.offset = None if offset is None else as_value(offset, "dynamics.offset")
        self._describe(Q, G, params, angles, names, F=None, B=None, offset=None)

    @property
    def linear(self) -> bool:
        return True

    def transition(self, now: Instant, like: Vector) -> Map:
        F = as_matrix(self.F, len(like), len(like), "dynamics.F", states(like))
        b = forcing(self.B, self.offset, now, like, "dynamics.B", "dynamics.offset")
        b = self._shifted(b, like, now)
        return AffineMap(F, b, lambda x, _: self._noise(x, now), self.angles)


class Dynamics(DrivenDynamics):
    """x' = f(x, ...) + G w, with w ~ N(0, Q).

    Args:
        f: Takes the state, and then whichever it names of `t`, `dt`, `u` and the keys of `params`.
        Q: The covariance of w: a number, a diagonal, a matrix, or a function that gives one.
        params: Values that the functions may name.
        G: How the noise acts, `(n, q)`, or a function that gives it. The default is the identity.
        angles: The indices of the states that are angles in radians.
        names: A name for each state, for tables and plots.
    """

    f: Any

    def __init__(
        self,
        f: Callable[..., Any],
        Q: Any,
        *,
        params: Mapping[str, Any] | None = None,
        G: Any = None,
        angles: Iterable[int] = (),
        names: Iterable[str] | None = None,
    ) -> None:
        self.f = as_function(f, "dynamics.f", "LinearDynamics(F, Q)")
        self._describe(Q, G, params, angles, names, f=self.f)

    @property
    def linear(self) -> bool:
        return False

    def transition(self, now: Instant, like: Vector) -> Map:
        def f(x: Vector) -> Vector:
            return self._shifted(self._call(self.f, x, now), x, now)

        return FunctionMap(f, lambda x, _: self._noise(x, now), self.angles)


def states(x: Vector) -> str:
    return f"the prior has {len(x)} state{'s' * (len(x) != 1)}"


def forcing(
    gain: Any, offset: Any, now: Instant, like: Float[Array, " m"], name: str, offset_name: str
) -> Float[Array, " m"]:
    """gain u + offset, where either may be absent."""
    total = jnp.zeros_like(like)
    if gain is not None:
        u = now.inputs(name)
        total += as_matrix(gain, len(like), len(u), name, f"the inputs have {len(u)} column(s)") @ u
    if offset is not None:
        total += as_vector(offset, len(like), offset_name)
    return total
