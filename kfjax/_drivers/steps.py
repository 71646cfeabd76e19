"""The single steps, for live data, several sensors, and loops of a user's own."""

import functools
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from kfjax._drivers.problem import as_arrays, cast
from kfjax._drivers.track import Tally
from kfjax._methods.default import method_for
from kfjax._methods.method import Belief, Method
from kfjax._model.arrays import as_floats, is_traced
from kfjax._model.faults import Fault, NumericalWarning
from kfjax._model.functions import Instant
from kfjax._model.model import Model, Step
from kfjax._model.places import places
from kfjax._model.values import resolve


class State(eqx.Module):
    """What a filter knows at one moment, as made by `init`, `predict` and `update`."""

    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    _belief: Belief
    _tally: Tally
    _method: Method

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """Of all the measurements so far; NaN after a failure."""
        return self._tally.outcome({}).log_likelihood

    @property
    def fault(self) -> Array:
        """The first failure, as a code of `Fault`; 0 if there has been none."""
        return self._tally.fault

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether every step so far has been free of numerical failure."""
        return self.fault == 0


def init(model: Model, *, method: Method | None = None) -> State:
    """The state before the first measurement, which `update` then takes in."""
    return _init(as_arrays(model), method_for(model, method))


def predict(
    model: Model, state: State, *, dt: ArrayLike = 1.0, t: ArrayLike = 0.0, u: Any = None
) -> State:
    """Carry `state` from the time `t` to `t + dt`, under the input `u`."""
    return _warned(_predict(as_arrays(model), state, t, dt, _vector(u, "u")))


def update(
    model: Model, state: State, y: Any, *, dt: ArrayLike = 1.0, t: ArrayLike = 0.0, u: Any = None
) -> State:
    """Take in the measurement `y`, `(m,)`, in which NaN marks a missing component."""
    return _warned(_update(as_arrays(model), state, _vector(y, "y"), t, dt, _vector(u, "u")))


def _vector(value: Any, name: str) -> Any:
    return None if value is None else as_floats(value, name).reshape(-1)


def _warned(state: State) -> State:
    if not is_traced(state.fault) and (fault := int(state.fault)):
        warnings.warn(f"The filter failed: {Fault(fault).advice}.", NumericalWarning, stacklevel=3)
    return state


def _step(model: Model, y: Any, t: Any, dt: Any, u: Any) -> Step:
    leaves, structure = jax.tree.flatten(model)
    for place in places(structure):
        if place.leading:
            raise ValueError(f"{place.name} is PerStep or PerTrack, but this is a single step.")
    model = resolve(jax.tree.unflatten(structure, cast(leaves, places(structure), float)))
    y = jnp.zeros(0) if y is None else y.astype(float)
    return Step(model, Instant(jnp.asarray(t, float), jnp.asarray(dt, float), u), y, y == y)


@jax.jit
def _init(model: Model, method: Method) -> State:
    step = _step(model, None, 0, 1, None)
    belief = method.init(step)
    return State(*method.moments(belief, step), belief, Tally.start(float), method)


@jax.jit
def _predict(model: Model, state: State, t: Any, dt: Any, u: Any) -> State:
    step, method = _step(model, None, t, dt, u), state._method
    belief, fault = method.predict(state._belief, step)
    return State(*method.moments(belief, step), belief, state._tally.add(0.0, fault), method)


@jax.jit
def _update(model: Model, state: State, y: Any, t: Any, dt: Any, u: Any) -> State:
    step, method = _step(model, y, t, dt, u), state._method
    belief, ll, fault, _ = method.update(state._belief, step)
    return State(*method.moments(belief, step), belief, state._tally.add(ll, fault), method)
