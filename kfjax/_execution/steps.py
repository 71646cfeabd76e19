"""The single steps, for live data, several sensors, and loops of a user's own."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike

from kfjax._compiler.kernel import Port
from kfjax._config import current_tuning
from kfjax._execution.cautions import warn_of_ignored_inputs
from kfjax._execution.dispatch import REFERENCE_CHOSEN
from kfjax._execution.layout import ONE_STEP
from kfjax._execution.live import LiveKernel
from kfjax._execution.meshes import varying_axes
from kfjax._execution.packed import ModelType, packed_model
from kfjax._execution.planning import step_log
from kfjax._execution.primitive import run_task
from kfjax._execution.state import FAULT, Contents, State, pack
from kfjax._execution.system import system_of
from kfjax._execution.tasks import Values
from kfjax._inference.track import Outcome, Tally, abandoned_if_failed
from kfjax._methods.method import Method
from kfjax._model.arrays import AnyArray, as_floats, is_traced
from kfjax._model.faults import Fault, NumericalWarning, fault_if, first_of
from kfjax._model.functions import Instant
from kfjax._model.model import Model, Step
from kfjax._model.usage import reads_inputs
from kfjax._model.values import resolve
from kfjax._numerics.packing import Layout

STEP_PREFIX = "kfjax_"  # of the name of a single step in a jaxpr
_CONCRETE = {np.ndarray, float}


def init(model: Model, *, method: Method | None = None) -> State:
    """The state before the first measurement, which `update` then takes in.

    The state remembers its method. Later steps may be given other models of the same states, such
    as one for each sensor.
    """
    method = system_of(model, method).method
    model_type, arrays, *_ = packed_model(model)
    stays_concrete = step_log.get() is not None and not is_traced((arrays, method))
    with jax.core.eval_context() if stays_concrete else contextlib.nullcontext():
        return _start(model_type, arrays, method)


def predict(
    model: Model, state: State, *, dt: ArrayLike | None = None, t: ArrayLike = 0.0, u: Any = None
) -> State:
    """Carry `state` from the time `t` to `t + dt`, under the input `u`. By default `dt` is 1."""
    return _apply(_predict, model, state, {}, t, dt, u)


def update(
    model: Model,
    state: State,
    y: Any,
    *,
    dt: ArrayLike | None = None,
    t: ArrayLike = 0.0,
    u: Any = None,
) -> State:
    """Take in the measurement `y`, `(m,)`, in which NaN marks a missing component.

    `t`, `dt` and `u` are for a sensor that names them.
    """
    y = as_floats(y, "y")
    if y.ndim > 1:
        raise ValueError(f"y has shape {y.shape}; one step takes (m,). For a track, use filter.")
    return _apply(_update, model, state, {"y": y}, t, dt, u)


def _predict(before: Contents, method: Method, step: Step) -> tuple[Any, Tally]:
    belief, fault = method.predict(abandoned_if_failed(before.belief, before.tally, step), step)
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
    model_type, arrays, on_host, routines = packed_model(model)
    # Each array that is passed costs more than the step itself, so the defaults are left out.
    if type(t) is not float or t != 0:
        given["t"] = t if type(t) is float else as_floats(t, "t")
    if dt is not None:
        given["dt"] = dt if type(dt) is float else as_floats(dt, "dt")
    if u is not None:
        given["u"] = as_floats(u, "u")
    args = state._packed, *given.values()
    layout = state._layout
    sizes = [() if type(x) is float else x.shape for x in args]
    key = action, layout, current_tuning().unroll, tuple(given), *sizes
    if (routine := routines.get(key)) is None:
        routine = routines[key] = _routine(model_type, *key)
        # An update may be given one of several sensors, of which only some read the inputs.
        if u is not None and action is _predict and not reads_inputs(model):
            warn_of_ignored_inputs(stacklevel=4)
    if on_host is not None and (_CONCRETE.issuperset(map(type, args)) or not is_traced(args)):
        after = routine.on_concrete(args, on_host, arrays)
    else:
        after = routine.on_traced(*args, *arrays)
    if not isinstance(after, Tracer) and np.asarray(after)[FAULT]:
        _report(State(layout, after), state, given)
    return State(layout, after)


class _Routine:
    """One kind of step, as a function of the packed state, what is given, and the model."""

    def __init__(self, name: str, one_step: Callable[..., Array], unroll: bool | None) -> None:
        self._name = name
        self._one_step = jax.default_matmul_precision("highest")(one_step)
        self._one_step.__name__ = STEP_PREFIX + name
        self._live: LiveKernel | str | None = REFERENCE_CHOSEN if unroll is False else None
        self._jitted = jax.jit(self._one_step)

    def in_jax(self, *args: Any) -> Array:
        return self._jitted(*args)

    def on_traced(self, *args: Any) -> Array:
        """Inside `shard_map` it is a run of one step, whose loops need not know how values vary."""
        if not any(map(varying_axes, args)):
            return self.in_jax(*args)

        def as_track(_: int, *args: Array) -> Outcome:
            packed = self._one_step(*args)
            return Outcome(jnp.zeros((), packed.dtype), jnp.int32(0), jnp.int32(0), {}, packed)

        arrays = [jnp.asarray(x) for x in args]
        ports = [Port(x.shape, x.dtype, per_track=False) for x in arrays]
        task = Values(self._name, as_track, ports, lengths=[1], any_length=True)
        return run_task(task, ONE_STEP, [*task.captured, *arrays], current_tuning())[-1][0]

    def on_concrete(
        self, args: tuple[Any, ...], on_host: tuple[np.ndarray, ...], arrays: tuple[Array, ...]
    ) -> AnyArray:
        """By a native kernel if possible, which is called in a small part of the time of XLA.

        `on_host` and `arrays` both hold the model.
        """
        live = self._live
        if live is None:
            live = self._live = LiveKernel.of(self._one_step, args, on_host)
        log = step_log.get()
        if log is not None:
            log.append((self._name, live if isinstance(live, str) else live.kernel))
        if not isinstance(live, str):
            return live(args, on_host)
        with contextlib.nullcontext() if log is None else jax.core.eval_context():
            return self.in_jax(*args, *arrays)


@functools.lru_cache(maxsize=128)
def _routine(
    model_type: ModelType,
    action: Callable[..., Any],
    layout: Layout,
    unroll: bool | None,
    names: tuple[str, ...],
    *sizes: tuple[int, ...],
) -> _Routine:
    """`names` are those of what is given. `sizes` are the shapes of the state, and of those."""
    if len(sizes[0]) != 1:
        raise ValueError("state is a batch, but a step takes one. Call it under jax.vmap.")

    def one_step(packed: Array, *rest: Array) -> Array:
        before, model = layout.unpack(packed), model_type.model(rest[len(names) :], packed.dtype)
        step = _step(model, packed.dtype, **dict(zip(names, rest, strict=False)))
        method = resolve(before.method)
        belief, tally = action(before, method, step)
        after = Contents(tally.fault, method.moments(belief, step), tally, belief, before.method)
        return pack(after)._packed

    return _Routine(action.__name__.lstrip("_"), one_step, unroll)


@functools.partial(jax.jit, static_argnums=0)
def _start(model_type: ModelType, arrays: tuple[Array, ...], marked: Method) -> State:
    dtype = jnp.result_type(float)
    step, method = _step(model_type.model(arrays, dtype), dtype), resolve(marked)
    belief, tally = method.init(step), Tally.start(dtype)
    return pack(Contents(tally.fault, method.moments(belief, step), tally, belief, marked))


def _step(model: Model, dtype: Any, y: Any = (), t: Any = 0, dt: Any = None, u: Any = None) -> Step:
    y, u = (x if x is None else jnp.asarray(x, dtype).reshape(-1) for x in (y, u))
    timed = dt is not None
    now = Instant(jnp.asarray(t, dtype), jnp.asarray(dt if timed else 1, dtype), u, timed)
    return Step(model, now, y, y == y)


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
