"""What is computed for each track of a batch: a function's values, or one of its derivatives.

A task gives that in two ways: in plain JAX, which is the reference, and as a graph for the
compiler. A track that fails has derivatives of zero, so its NaN cannot reach what it shares.
"""

import abc
import copy
import functools
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, Self, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr  # pyright: ignore[reportPrivateImportUsage]
from jax.interpreters import partial_eval
from jaxtyping import Array, Bool

from kfjax._compiler import arrays
from kfjax._compiler.arrays import STEPS, Value
from kfjax._compiler.control import Cotangents, Linearised, Sink
from kfjax._compiler.elementwise import select
from kfjax._compiler.graph import Graph, Unsupported
from kfjax._compiler.kernel import Port, Variant
from kfjax._compiler.native import Kernel
from kfjax._compiler.reader import linearise
from kfjax._compiler.self_check import check_machine
from kfjax._inference.track import Outcome
from kfjax._numerics.tangents import replaced

T = TypeVar("T", bound="Task")
Positions = tuple[int, ...]

_CLOSES_OVER_VARYING = (
    "Inside shard_map, a model's function cannot close over a value that differs between devices. "
    "Pass that value in params, or give shard_map check_vma=False."
)
LOG_LIKELIHOOD, FAULT = 0, 1  # among the leaves of an outcome


def without_mesh() -> AbstractContextManager[Any]:
    """A task outlives the context that it is traced in, and so must not depend on its mesh."""
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


class Task(abc.ABC):
    """A function of a list of arrays for one track. Tasks are equal only if they are the same."""

    def __init__(
        self,
        name: str,
        inputs: Sequence[Port],
        outputs: Sequence[Port],
        x64: bool,
        effects: frozenset[Any],
    ) -> None:
        self.name = name
        self.inputs = tuple(inputs)
        self.outputs = tuple(outputs)
        self.x64 = x64
        self.effects = effects  # JAX's, such as those of a print in a user's function
        self._memo: dict[Hashable, Any] = {}

    @abc.abstractmethod
    def for_one_track(self, steps: int, *args: Array) -> tuple[list[Array], Bool[Array, ""]]:
        """The outputs in plain JAX, and whether the track is sound."""

    def build(self, graph: Graph, args: list[Value], sinks: Mapping[int, Sink]) -> list[Value]:
        """The outputs as a graph."""
        raise Unsupported("only first derivatives in reverse mode are compiled")

    def kernel(self, variant: Variant) -> Kernel | str:
        """The compiled task, or else why there is none."""
        if variant not in self._memo:
            with jax.enable_x64(self.x64), without_mesh():
                self._memo[variant] = compiled(self.build, self.inputs, self.outputs, variant)
        return self._memo[variant]

    def derived(self, kind: Callable[..., T], *positions: Positions) -> T:
        """`kind(self, *positions)`, made once, so that it is compiled once."""
        if (kind, positions) not in self._memo:
            self._memo[kind, positions] = kind(self, *positions)
        return self._memo[kind, positions]

    def per_track(self, inputs: Positions) -> Self:
        """The same with these inputs, and all the outputs, different for each track."""
        other = copy.copy(self)
        other._memo = {}
        other.inputs = tuple(
            port._replace(per_track=port.per_track or i in inputs)
            for i, port in enumerate(self.inputs)
        )
        other.outputs = tuple(port._replace(per_track=True) for port in self.outputs)
        return other

    @functools.cached_property
    def real_outputs(self) -> Positions:
        """Those that have derivatives."""
        return tuple(i for i, x in enumerate(self.outputs) if jnp.issubdtype(x.dtype, jnp.floating))

    def __repr__(self) -> str:
        return self.name


def compiled(
    build: Callable[..., list[Value]],
    inputs: Sequence[Port],
    outputs: Sequence[Port],
    variant: Variant,
) -> Kernel | str:
    """A kernel that is ready to run, or else why there is none. Plain JAX then does the work."""
    try:
        check_machine()
        kernel = Kernel(build, inputs, outputs, variant)
        kernel.load()
    except Unsupported as reason:
        return str(reason)
    except Exception as error:
        reason = f"the compiler failed with {error!r}"
        message = f"This run is slower than it should be, because {reason}. Please report it."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return reason
    return kernel


class Values(Task):
    """The leaves of `function(steps, *args)`, which is an `Outcome`.

    It is traced once with a symbolic number of steps, for the compiler, and again for each length
    that the reference meets. Traced values that it closes over are `captured`, and become its first
    inputs.

    Args:
        name: What it computes, in words.
        function: For one track.
        inputs: Its arguments.
        lengths: Those for which the reference may be needed while any captured values are alive.
        any_length: Whether to try a symbolic number of steps.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Outcome],
        inputs: Sequence[Port],
        lengths: Sequence[int],
        any_length: bool,
    ) -> None:
        x64 = bool(jax.config.jax_enable_x64)  # pyright: ignore[reportAttributeAccessIssue]
        self._function, self._arguments, self.x64 = function, inputs, x64
        self._traces: dict[Any, tuple[Any, Outcome]] = {}
        self._why_fixed_length = None if any_length else "the method works on all the steps at once"
        if any_length:
            try:
                self._traced(STEPS)
            except Exception as error:  # if the fault is the user's, it shows again below
                cause = type(error).__name__
                self._why_fixed_length = f"tracing it for any number of steps raised {cause}"
        try:
            closed, types = self._traced(STEPS if self._why_fixed_length is None else lengths[0])
        except AssertionError as error:  # JAX's, which says nothing of the cause
            if jax.sharding.get_abstract_mesh().manual_axes:
                error.add_note(_CLOSES_OVER_VARYING)
            raise
        self.captured = [x for x in closed.consts if isinstance(x, jax.core.Tracer)]
        for steps in lengths if self.captured else ():
            self._traced(steps)
        with_steps = jax.tree.map(lambda x: x.update(shape=(STEPS, *x.shape[1:])), types.fields)
        outputs, self.structure = jax.tree.flatten(types._replace(fields=with_steps))
        shared = [Port(x.shape, x.dtype, False) for x in self.captured]
        results = [Port(x.shape, x.dtype, True) for x in outputs]
        super().__init__(name, [*shared, *inputs], results, x64, frozenset(closed.effects))

    def _traced(self, steps: Any) -> tuple[Any, Outcome]:
        key = None if steps is STEPS else steps
        if key not in self._traces:
            types = [port.type_for(steps) for port in self._arguments]
            function = functools.partial(self._function, steps)
            with jax.enable_x64(self.x64), jax.default_matmul_precision("highest"), without_mesh():
                closed, outcome = jax.make_jaxpr(function, return_shape=True)(*types)
                # A step offers many details, of which most are never asked for.
                used = [True] * len(closed.out_avals)
                live, _ = partial_eval.dce_jaxpr(closed.jaxpr, used, instantiate=True)
            self._traces[key] = ClosedJaxpr(live, closed.consts), outcome
        return self._traces[key]

    def for_one_track(self, steps: int, *args: Array) -> tuple[list[Array], Bool[Array, ""]]:
        closed, count = self._traced(steps)[0], len(self.captured)
        stand_ins = dict(zip(map(id, self.captured), args, strict=False))
        consts = [stand_ins.get(id(x), x) for x in closed.consts]
        outputs = jax.core.eval_jaxpr(closed.jaxpr, consts, *args[count:])
        return outputs, jnp.asarray(outputs[FAULT] == 0)

    def linearise(
        self, graph: Graph, args: list[Value], moved: Positions, sinks: Mapping[int, Sink]
    ) -> Linearised:
        if self._why_fixed_length is not None:
            raise Unsupported(self._why_fixed_length)
        closed = self._traced(STEPS)[0]
        return linearise(graph, closed, args, [i in moved for i in range(len(args))], sinks)

    def build(self, graph: Graph, args: list[Value], sinks: Mapping[int, Sink]) -> list[Value]:
        return self.linearise(graph, args, (), sinks).values


def _where_sound(ok: Bool[Array, ""], derivatives: Sequence[Array]) -> list[Array]:
    return [jnp.where(ok, x, 0) for x in derivatives]


def _pulled_back(
    graph: Graph, task: Task, args: list[Value], moved: Positions, given: Mapping[int, Value]
) -> tuple[list[Value], list[Value]]:
    """The outputs of a task, and the cotangents of some inputs from those of some outputs."""
    if not isinstance(task, Values):
        raise Unsupported("only first derivatives in reverse mode are compiled")
    values, _, pullback = task.linearise(graph, args, moved, {})
    found: Cotangents = pullback([given.get(i) for i in range(len(values))])
    fault: Any = values[FAULT]
    ok, cotangents = fault[()].apply("eq", 0), []
    for i in moved:
        zeros, x = arrays.zeros_like(graph, args[i]), found[i]
        cotangents.append(zeros if x is None else select(graph, ok, x, zeros, task.inputs[i].dtype))
    return values, cotangents


def _as_function_of(
    task: Task, steps: int, args: Sequence[Array], moved: Positions, wanted: Positions
) -> Callable[..., Any]:
    """Some outputs of a task as a function of some inputs, with all that it gives as well."""

    def function(*moving: Array) -> Any:
        outputs, ok = task.for_one_track(
            steps, *replaced(args, dict(zip(moved, moving, strict=True)))
        )
        return [outputs[i] for i in wanted], (outputs, ok)

    return function


class Gradient(Task):
    """The outputs of a task, and then each track's gradient of its log-likelihood."""

    def __init__(self, task: Values, moved: Positions) -> None:
        self._task, self._moved = task, moved
        gradients = [task.inputs[i]._replace(per_track=True) for i in moved]
        name = f"{task.name} and its gradient"
        super().__init__(name, task.inputs, [*task.outputs, *gradients], task.x64, task.effects)

    def for_one_track(self, steps: int, *args: Array) -> tuple[list[Array], Bool[Array, ""]]:
        function = _as_function_of(self._task, steps, args, self._moved, (LOG_LIKELIHOOD,))
        (total,), back, (outputs, ok) = jax.vjp(
            function, *(args[i] for i in self._moved), has_aux=True
        )
        return outputs + _where_sound(ok, back([jnp.ones_like(total)])), ok

    def build(self, graph: Graph, args: list[Value], sinks: Mapping[int, Sink]) -> list[Value]:
        one = arrays.constant(graph, np.ones((), self.outputs[LOG_LIKELIHOOD].dtype))
        values, gradients = _pulled_back(
            graph, self._task, args, self._moved, {LOG_LIKELIHOOD: one}
        )
        return values + gradients


class Pullback(Task):
    """From a task's inputs and the `given` cotangents of outputs, to those of `moved` inputs."""

    def __init__(self, task: Task, moved: Positions, given: Positions) -> None:
        self._task, self._moved, self._given = task, moved, given
        cotangents = [task.outputs[i]._replace(pads_with_zeros=True) for i in given]
        results = [task.inputs[i]._replace(pads_with_zeros=False) for i in moved]
        name = f"reverse-mode derivative of the {task.name}"
        super().__init__(name, [*task.inputs, *cotangents], results, task.x64, task.effects)

    def for_one_track(self, steps: int, *args: Array) -> tuple[list[Array], Bool[Array, ""]]:
        count = len(self._task.inputs)
        function = _as_function_of(self._task, steps, args[:count], self._moved, self._given)
        _, back, (_, ok) = jax.vjp(function, *(args[i] for i in self._moved), has_aux=True)
        return _where_sound(ok, back(list(args[count:]))), ok

    def build(self, graph: Graph, args: list[Value], sinks: Mapping[int, Sink]) -> list[Value]:
        count = len(self._task.inputs)
        given = dict(zip(self._given, args[count:], strict=True))
        return _pulled_back(graph, self._task, args[:count], self._moved, given)[1]


class Pushforward(Task):
    """From a task's inputs and the tangents of the `moved` ones, to those of its real outputs."""

    def __init__(self, task: Task, moved: Positions) -> None:
        self.task, self.moved = task, moved
        tangents = [task.inputs[i] for i in moved]
        results = [task.outputs[i] for i in task.real_outputs]
        name = f"forward-mode derivative of the {task.name}"
        super().__init__(name, [*task.inputs, *tangents], results, task.x64, task.effects)

    def for_one_track(self, steps: int, *args: Array) -> tuple[list[Array], Bool[Array, ""]]:
        count, task = len(self.task.inputs), self.task
        function = _as_function_of(task, steps, args[:count], self.moved, task.real_outputs)
        primals = [args[i] for i in self.moved]
        _, tangents, (_, ok) = jax.jvp(function, primals, list(args[count:]), has_aux=True)
        return _where_sound(ok, tangents), ok
