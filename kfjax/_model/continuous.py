"""Dynamics in continuous time, measured at any times."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from kfjax._model.discretise import discretise
from kfjax._model.dynamics import DrivenDynamics, forcing, states
from kfjax._model.flow import Flow
from kfjax._model.functions import Instant, as_value_or_function, is_function
from kfjax._model.integrate import Integrator
from kfjax._model.maps import AffineMap, Map, Noise, Scalar, Vector
from kfjax._model.places import holds
from kfjax._model.shapes import as_matrix
from kfjax._model.values import as_value


class ContinuousDynamics(DrivenDynamics):
    """dx/dt = f(x, ...) + B u + offset + G w, where w is white noise of spectral density Q.

    The state is carried across each gap between the `times`, which are 1 apart if none are given.
    Inputs are held over a gap. A matrix `f` is discretised exactly. Otherwise the mean and the
    covariance are integrated together, in steps that adapt to the tolerance.

    Args:
        f: A matrix `(n, n)`, or a function that takes the state and then whichever it names of
            `t`, `dt`, `u` and the keys of `params`.
        Q: The spectral density: a number, a diagonal, a matrix, or a function that gives one.
        params: Values that the functions may name.
        G: How the noise acts, `(n, q)`, or a function that gives it. The default is the identity.
        angles: The indices of the states that are angles in radians.
        B: How the inputs u act, `(n, k)`.
        offset: A constant term, `(n,)`.
        names: A name for each state, for tables and plots.
        tolerance: The error allowed in each integration step, in standard deviations of the state.
            With None, each gap is cut into equal steps of at most `max_step`, unchecked.
        max_step: The longest integration step, in the unit of the times.
        max_substeps: The most steps to try in one gap. A track that needs more fails, and says so.
    """

    f: Any = eqx.field(metadata=holds("selector"))
    B: Any = eqx.field(metadata=holds("selector"))
    offset: Any = eqx.field(metadata=holds("vector"))
    integrator: Integrator = eqx.field(static=True)

    def __init__(
        self,
        f: Any,
        Q: Any,
        *,
        params: Mapping[str, Any] | None = None,
        G: Any = None,
        angles: Iterable[int] = (),
        B: Any = None,
        offset: Any = None,
        names: Iterable[str] | None = None,
        tolerance: float | None = 1e-6,
        max_step: float | None = None,
        max_substeps: int = 1000,
    ) -> None:
        if tolerance is None and max_step is None:
            raise ValueError("With tolerance=None, give max_step to set the integration step.")
        options = {"tolerance": tolerance, "max_step": max_step, "max_substeps": max_substeps}
        for name, option in options.items():
            if option is not None and not option > 0:
                raise ValueError(f"{name} must be above zero, but is {option}.")
        self.f = as_value_or_function(f, "dynamics.f")
        self.B = None if B is None else as_value(B, "dynamics.B")
        self.offset = None if offset is None else as_value(offset, "dynamics.offset")
        self.integrator = Integrator(tolerance, max_step, int(max_substeps))
        self._describe(Q, G, params, angles, names, f=self.f, B=None, offset=None)

    @property
    def linear(self) -> bool:
        return not is_function(self.f)

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | dataclasses.asdict(self.integrator)

    def rate(self, x: Vector, now: Instant) -> Vector:
        """The mean of dx/dt. Markers are off."""
        b = forcing(self.B, self.offset, now, x, "dynamics.B", "dynamics.offset")
        b = self._shifted(b, x, now)
        if is_function(self.f):
            return b + self._call(self.f, x, now)
        return b + as_matrix(self.f, len(x), len(x), "dynamics.f", states(x)) @ x

    def transition(self, now: Instant, like: Vector) -> Map:
        if not any(map(is_function, (self.f, self.Q, self.G))):
            A = as_matrix(self.f, len(like), len(like), "dynamics.f", states(like))
            b = forcing(self.B, self.offset, now, like, "dynamics.B", "dynamics.offset")
            b = self._shifted(b, like, now)
            F, B, Q = discretise(A, b[:, None], self._noise(like, now).cov, now.dt)
            return AffineMap(jnp.asarray(F), B[:, 0], lambda x, _: Noise(Q), self.angles)

        def f(x: Vector, s: Scalar) -> Vector:
            return self.rate(x, now.after(s))

        def W(x: Vector, s: Scalar) -> Float[Array, "n n"]:
            return self._noise(x, now.after(s)).cov

        return Flow(f, W, now.dt, self.integrator, self.angles, self.linear)
