"""The single steps, for live data, several sensors, and loops of a user's own."""

import functools
import warnings
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from kfjax._drivers.problem import cast
from kfjax._drivers.state import Contents, Layout, State, pack
from kfjax._drivers.track import Tally
from kfjax._methods.default import method_for
from kfjax._methods.method import Method
from kfjax._model.arrays import as_floats, is_traced
from kfjax._model.checks import check_values
from kfjax._model.faults import Fault, NumericalWarning, fault_if, first_of
from kfjax._model.functions import Instant
from kfjax._model.model import Model, Step
from kfjax._model.places import places
from kfjax._model.values import as_arrays, resolve


def init(model: Model, *, method: Method | None = None) -> State:
    """The state before the first measurement, which `update` then takes in.

    The state remembers its method. Later steps may be given other models of the same states, such
    as one for each sensor.
    """
    method = as_arrays(method_for(model, method))
    return _start(*_leaves_of(model), method)


def predict(
    model: Model, state: State, *, dt: ArrayLike = 1.0, t: ArrayLike = 0.0, u: Any = None
) -> State:
    """Carry `state` from the time `t` to `t + dt`, under the input `u`."""
    return _apply(_predict, model, state, {}, t, dt, u)


def update(
    model: Model, state: State, y: Any, *, dt: ArrayLike = 1.0, t: ArrayLike = 0.0, u: Any = None
) -> State:
    """Take in the measurement `y`, `(m,)`, in which NaN marks a missing component.

    `t`, `dt` and `u` are for a sensor that names them.
    """
    y = as_floats(y, "y")
    if y.ndim > 1:
        raise ValueError(f"y has shape {y.shape}; one step takes (m,). For a track, use filter.")
    return _apply(_update, model, state, {"y": y}, t, dt, u)


def _predict(before: Contents, method: Method, step: Step) -> tuple[Any, Tally]:
    belief, fault = method.predict(before.belief, step)
    fault = first_of(fault_if(~(step.now.dt >= 0), Fault.TIME), fault)
    return belief, before.tally.add(jnp.zeros_like(step.now.t), fault, steps=0)


def _update(before: Contents, method: Method, step: Step) -> tuple[Any, Tally]:
    belief, log_likelihood, fault, _ = method.update(before.belief, step)
    return belief, before.tally.add(log_likelihood, fault)


def _apply(
    action: Callable[..., Any],
    model: Model,
    state: State,
    given: dict[str, Any],
    t: Any,
    dt: Any,
    u: Any,
) -> State:
    if not isinstance(state, State):
        raise ValueError(
            f"state must be a State from kfjax.init(model), but is a {type(state).__name__}. The "
            "order is predict(model, state) and update(model, state, y)."
        )
    structure, leaves = _leaves_of(model)
    # Each array that is passed costs more than the step itself, so the defaults are left out.
    if type(t) is not float or t != 0:
        given["t"] = t
    if type(dt) is not float or dt != 1:
        given["dt"] = dt
    if u is not None:
        given["u"] = as_floats(u, "u")
    after = _compiled(action, structure, state._layout)(leaves, state._packed, given)
    if not isinstance(after, jax.core.Tracer) and np.asarray(after)[0]:
        _report(State(state._layout, after), state, given)
    return State(state._layout, after)


@functools.lru_cache(maxsize=128)
def _compiled(action: Callable[..., Any], structure: Any, layout: Layout) -> Callable[..., Array]:
    @jax.jit
    @jax.default_matmul_precision("highest")
    def run(leaves: list[Array], packed: Array, given: dict[str, Any]) -> Array:
        before = layout.unpack(packed)
        step, method = _step(structure, leaves, packed.dtype, **given), resolve(before.method)
        belief, tally = action(before, method, step)
        after = Contents(tally.fault, method.moments(belief, step), tally, belief, before.method)
        return pack(after)._packed

    return run


@functools.partial(jax.jit, static_argnums=0)
def _start(structure: Any, leaves: list[Array], marked: Method) -> State:
    dtype = jnp.result_type(float)
    step, method = _step(structure, leaves, dtype), resolve(marked)
    belief, tally = method.init(step), Tally.start(dtype)
    return pack(Contents(tally.fault, method.moments(belief, step), tally, belief, marked))


def _step(
    structure: Any,
    leaves: list[Array],
    dtype: Any,
    y: Any = (),
    t: Any = 0,
    dt: Any = 1,
    u: Any = None,
) -> Step:
    for place in places(structure):
        if place.leading:
            raise ValueError(
                f"{place.name} is PerStep or PerTrack, but this is one step of one track. Give a "
                "model with that step's value, or use filter."
            )
    model = resolve(jax.tree.unflatten(structure, cast(leaves, places(structure), dtype)))
    y, u = (x if x is None else jnp.asarray(x, dtype).reshape(-1) for x in (y, u))
    return Step(model, Instant(jnp.asarray(t, dtype), jnp.asarray(dt, dtype), u), y, y == y)


# Models are immutable, so each is checked, flattened and put on the device once while it lives.
_flattened: dict[tuple[int, bool], tuple[Any, list[Array]]] = {}


def _leaves_of(model: Model) -> tuple[Any, list[Array]]:
    key = id(model), jax.config.jax_enable_x64  # pyright: ignore[reportAttributeAccessIssue]
    if key in _flattened:
        return _flattened[key]
    method_for(model, None)
    arrays = as_arrays(model)
    check_values(arrays)
    leaves, structure = jax.tree.flatten(arrays)
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    if not is_traced(leaves):
        _flattened[key] = structure, leaves
        weakref.finalize(model, _flattened.pop, key)
    return structure, leaves


def _report(after: State, before: State, given: dict[str, Any]) -> None:
    """Raise for a bad argument, which is looked for only once it has done harm, or else warn."""
    for name, value in given.items():
        bad = np.isinf(value) if name == "y" else ~np.isfinite(value)
        if bad.any() or (name == "dt" and value < 0):
            expected = {"y": "finite, or NaN if missing", "dt": "finite and not negative"}
            raise ValueError(f"{name} must be {expected.get(name, 'finite')}, but is {value}.")
    if before.ok:
        message = f"The filter failed: {Fault(int(after.fault)).advice}."
        warnings.warn(message, NumericalWarning, stacklevel=4)
