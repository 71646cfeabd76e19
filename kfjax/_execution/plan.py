"""How a call will be executed, found by tracing it."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import JaxprEqn, jaxprs_in_params

from kfjax._compiler.native import Batch, Kernel
from kfjax._compiler.self_check import check_foreign_calls
from kfjax._execution.dispatch import kernel_for, platform_of
from kfjax._execution.layout import ONE_STEP
from kfjax._execution.planning import recording_steps
from kfjax._execution.primitive import run_p
from kfjax._execution.steps import STEP_PREFIX

_TRACED_STEP = "a single step on traced values becomes part of the JAX program around it"


@dataclasses.dataclass(frozen=True)
class PlannedRun:
    """One pass over a batch of tracks, or one single step.

    Attributes:
        computes: What it does, such as "smoother" or "likelihood and its gradient".
        tracks: How many tracks it has. Under `shard_map`, how many each device has.
        steps: The length of the longest.
        reason: Why it runs as plain JAX. None if it is native.
        lanes: How many tracks a thread runs together. This and the rest are None for plain JAX.
        threads: How many threads share the tracks.
        operations: How many floating-point operations the kernel's loops hold. A loop inside a
            step counts once, however often it goes round.
    """

    computes: str
    tracks: int
    steps: int
    reason: str | None = None
    lanes: int | None = None
    threads: int | None = None
    operations: int | None = None

    @property
    def native(self) -> bool:
        """Whether it runs as a native kernel, which is the fast path on a CPU."""
        return self.reason is None

    def __str__(self) -> str:
        size = f"{_counted(self.tracks, 'track')}, {_counted(self.steps, 'step')}"
        if not self.native:
            return f"{self.computes} ({size}): plain JAX, because {self.reason}"
        counts = {"lane": self.lanes, "thread": self.threads, "operation": self.operations}
        details = ", ".join(_counted(count, noun) for noun, count in counts.items())
        return f"{self.computes} ({size}): native, {details}"


@dataclasses.dataclass(frozen=True)
class ExecutionPlan:
    """What `execution_plan` finds. Printed, it has a line for each run.

    Attributes:
        runs: Any single steps on concrete values, and then the other runs in the order of the call.
    """

    runs: tuple[PlannedRun, ...]

    @property
    def native(self) -> bool:
        """Whether there are runs, and all of them are native."""
        return bool(self.runs) and all(run.native for run in self.runs)

    def __str__(self) -> str:
        return "\n".join(map(str, self.runs)) or "This call runs no filter."


def execution_plan(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> ExecutionPlan:
    """Say how `function(*args, **kwargs)` will be executed, and why if it is not on the fast path.

    The call is traced as by `jax.jit`, and no track is run. Its native kernels are compiled, and
    kept for the call itself. Only `init`, `predict` and `update` on concrete values do run.

    `fit` cannot be traced. Each of its evaluations is a gradient of the likelihood, so ask about
    that, in the values that it is to learn:

    ```python
    def loss(R):
        model = kf.Model(kf.LinearDynamics(1, 1), kf.LinearSensor(1, R), kf.Gaussian(0, 1))
        return -kf.log_likelihood(model, y).sum()

    print(kf.execution_plan(jax.grad(loss), 0.5))
    ```

    Args:
        function: Such as `kf.smooth`, `kf.update`, or a function of your own that calls them. It
            may be under `jit`, `grad` or `vmap`.
        *args: Its arguments.
        **kwargs: Its arguments by name.

    Returns:
        A record whose `runs` each say what they compute, whether they are `native`, and the
        `reason` if not.

    Raises:
        ValueError: If the function calls `fit`.
    """

    def call() -> None:
        function(*args, **kwargs)

    with recording_steps() as steps:
        closed = jax.make_jaxpr(call)()
    runs = [_planned(name, ONE_STEP.sizes.batch, kernel) for name, kernel in steps]
    arrays = [*jax.tree.leaves((args, kwargs)), *closed.consts]
    for eqn, is_in_jit in _equations(closed.jaxpr, False):
        if eqn.primitive is run_p:
            runs.append(_planned_run(eqn, arrays, is_in_jit))
        elif (name := str(eqn.params.get("name"))).startswith(STEP_PREFIX):
            runs.append(
                _planned(name.removeprefix(STEP_PREFIX), ONE_STEP.sizes.batch, _TRACED_STEP)
            )
    return ExecutionPlan(tuple(runs))


def _equations(jaxpr: Any, is_nested: bool) -> Iterator[tuple[JaxprEqn, bool]]:
    """Each equation at any depth, and whether it is inside another."""
    for eqn in jaxpr.eqns:
        yield eqn, is_nested
        for inner in jaxprs_in_params(eqn.params):
            yield from _equations(inner, True)


def _planned_run(eqn: JaxprEqn, arrays: list[Any], is_in_jit: bool) -> PlannedRun:
    task = eqn.params["task"]
    sizes = eqn.params["sizes"]
    tuning = eqn.params["tuning"]
    kernel = kernel_for(task, sizes, tuning, platform_of(arrays, tuning))
    if is_in_jit and not isinstance(kernel, str):
        kernel = check_foreign_calls() or kernel
    return _planned(task.name, sizes.batch, kernel)


def _planned(name: str, batch: Batch, kernel: Kernel | str) -> PlannedRun:
    if isinstance(kernel, str):
        return PlannedRun(name, batch.tracks, batch.longest, reason=kernel)
    return PlannedRun(
        name,
        batch.tracks,
        batch.longest,
        lanes=kernel.lanes,
        threads=kernel.threads(batch),
        operations=sum(kernel.operations),
    )


def _counted(count: int | None, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
