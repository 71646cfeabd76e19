"""A model and its data, checked and laid out once, ready for any function of one track."""

import dataclasses
import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from kfjax._compiler.arrays import STEPS
from kfjax._compiler.kernel import Port
from kfjax._config import Tuning, current_tuning, is_eager
from kfjax._execution.cautions import warn_of_mistakes
from kfjax._execution.data import Data
from kfjax._execution.dispatch import run_now, to_jax
from kfjax._execution.layout import Layout, Sizes
from kfjax._execution.meshes import explicit_mesh, on_each_device
from kfjax._execution.planning import step_log
from kfjax._execution.primitive import keeps_own_gradients, run_task
from kfjax._execution.readings import readings_of
from kfjax._execution.system import Labels, System, system_of
from kfjax._execution.tasks import LOG_LIKELIHOOD, Gradient, Pullback, Values
from kfjax._execution.unused import uses_of
from kfjax._inference.functions import TrackFunctions, functions_of
from kfjax._inference.patterns import Pattern
from kfjax._inference.track import Outcome, Readings, Track, TrackFunction, cast
from kfjax._methods.method import Method
from kfjax._model.arrays import AnyArray, is_traced, namespace
from kfjax._model.model import Model
from kfjax._model.places import Place, placed, places
from kfjax._model.values import Static
from kfjax._numerics.records import STATIC, record
from kfjax._numerics.tangents import replaced

_MOST_TASKS = 256  # that stay traced


@record
class Problem:
    """All that a function of one track needs, for every track of a batch."""

    model: Model
    method: Method
    extra: Any  # whatever else the function needs; it may hold PerTrack and PerStep values
    readings: Readings
    layout: Layout
    members: np.ndarray | None  # of a subset: each track's index in the model's PerTrack values
    patterns: tuple[Pattern | None, ...] = dataclasses.field(metadata=STATIC)
    labels: Labels = dataclasses.field(metadata=STATIC)
    dtype: Any = dataclasses.field(metadata=STATIC)
    tuning: Tuning = dataclasses.field(metadata=STATIC)

    @property
    def functions(self) -> TrackFunctions:
        """The method's filter, smoothers and likelihood."""
        return functions_of(self.method)

    def run(self, function: TrackFunction, *, batched: bool = True) -> Outcome:
        """The outcome for every track, as `Layout` describes. It need not be `batched` for one."""
        task, args = self._task(function, self.leaves_and_structure[0])
        mesh = explicit_mesh(args)
        if mesh is None and is_eager() and not is_traced(args):
            results = run_now(task, self.layout, args, self.tuning)
            results = results if batched else [x[0] for x in results]
            return task.structure.unflatten(to_jax(results, args, self.tuning))
        # JAX 0.10 remembers an array's precision by its identity, even if x64 has changed.
        args = [x.view() if type(x) is np.ndarray else x for x in args]
        if mesh is None:
            results = run_task(task, self.layout, args, self.tuning)
        else:
            results = on_each_device(_on_one_device(self.tuning), mesh, task, self.layout, args)
        return task.structure.unflatten(results if batched else [x[0] for x in results])

    def score(
        self, values: Mapping[int, np.ndarray], weights: np.ndarray
    ) -> tuple[Outcome, list[np.ndarray]]:
        """Each track's likelihood, and the gradient of their weighted sum, for concrete values.

        The `values` replace the leaves of the model and the method that have those indices, and
        the gradient is in them. A failed track adds nothing to it.
        """
        if step_log.get() is not None:
            raise ValueError(
                "execution_plan cannot trace a fit. Ask it about what each evaluation runs: "
                "jax.grad of the summed log_likelihood, in the values that are to be learned."
            )
        leaves, structure = self.leaves_and_structure
        task, args = self._task(self.functions.likelihood(), replaced(leaves, values))
        moved = tuple(values)
        run = functools.partial(run_now, layout=self.layout, tuning=self.tuning)
        if keeps_own_gradients(task, moved):
            results = list(map(np.asarray, run(task.derived(Gradient, moved), args=args)))
            gradients = []
            for i, own in zip(moved, results[len(task.outputs) :], strict=True):
                terms = own * weights.reshape(-1, *[1] * (own.ndim - 1))
                gradients.append(terms if task.inputs[i].per_track else terms.sum(0))
        else:
            results = list(map(np.asarray, run(task, args=args)))
            pullback = task.derived(Pullback, moved, (LOG_LIKELIHOOD,))
            gradients = run(pullback, args=[*args, weights.astype(self.dtype)])
        where = places(structure)
        whole = [
            self._scattered(where[i], np.asarray(gradient), values[i].shape)
            for i, gradient in zip(moved, gradients, strict=True)
        ]
        return task.structure.unflatten(results[: len(task.outputs)]), whole

    @functools.cached_property
    def leaves_and_structure(self) -> tuple[list[Any], Any]:
        """Of `(model, method, extra)`."""
        return jax.tree.flatten((self.model, self.method, self.extra))

    def _task(self, function: TrackFunction, leaves: list[Any]) -> tuple[Values, list[Any]]:
        """The traced function and its arguments, given the leaves of `(model, method, extra)`."""
        of_system = self.leaves_and_structure[1]
        sizes = self.layout.sizes
        if self.members is not None or sizes.ragged:
            leaves = [self._gathered(*pair) for pair in zip(places(of_system), leaves, strict=True)]
        rows, of_readings = jax.tree.flatten(self.readings)
        args = leaves + rows
        x64 = jax.config.jax_enable_x64  # pyright: ignore[reportAttributeAccessIssue]
        definition = _Definition(function, of_system, of_readings, self.patterns, self.dtype, x64)
        slot = _slot_for(definition, sizes.ragged, *((x.shape, x.dtype) for x in args))
        if slot:
            return slot[0], args
        task = definition.traced(args, sizes, self.functions.is_sequential)
        if not task.captured:
            slot.append(task)
        return task, [*task.captured, *args]

    def _index(self, place: Place, steps: int) -> Any:
        """Where the rows of a run are, in a PerTrack value of the model with this many steps."""
        if not place.per_step:
            return slice(None) if self.members is None else self.members
        if not self.layout.sizes.ragged:
            longest = self.layout.sizes.batch.longest
            track, step = np.ogrid[: self.layout.sizes.batch.tracks, :longest]
        else:
            track, step = self.layout.rows()
        return track if self.members is None else self.members[track], step.clip(max=steps - 1)

    def _gathered(self, place: Place, leaf: AnyArray) -> AnyArray:
        """A value of the model, laid out as the tracks are."""
        if not place.per_track:
            return leaf[: self.layout.sizes.batch.longest] if place.per_step else leaf
        return namespace(leaf).asarray(leaf)[self._index(place, leaf.shape[int(place.per_step)])]

    def _scattered(self, place: Place, gradient: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The transpose of `_gathered`."""
        if self.members is None and gradient.shape == shape:
            return gradient
        total = np.zeros(shape)
        if place.per_track:
            np.add.at(total, self._index(place, shape[int(place.per_step)]), gradient)
        else:
            total[tuple(map(slice, gradient.shape))] = gradient
        return total


@functools.lru_cache(maxsize=_MOST_TASKS)
def _on_one_device(tuning: Tuning) -> Callable[..., list[Array]]:
    return functools.partial(run_task, tuning=dataclasses.replace(tuning, devices=()))


def _port(place: Place, shape: tuple[int, ...], dtype: Any, ragged: bool) -> Port:
    dtype = jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)
    if not place.per_step:
        return Port(shape[place.leading :], dtype, place.per_track)
    return Port((STEPS, *shape[1 if ragged else place.leading :]), dtype, place.per_track)


class _Definition(NamedTuple):
    """All that the trace of a function of one track depends on, but for its arguments' types."""

    function: TrackFunction
    of_system: Any  # the structure of (model, method, extra)
    of_readings: Any
    patterns: tuple[Pattern | None, ...]
    dtype: Any
    x64: bool

    def traced(self, args: Sequence[Any], sizes: Sizes, any_length: bool) -> Values:
        """One task serves any numbers of tracks and steps.

        It is traced from this definition, never from an equal one in a cache, whose functions may
        close over values that have changed since.
        """
        structure = jax.tree_util.treedef_tuple([*self.of_system.children(), self.of_readings])
        pairs = zip(places(structure), args, strict=True)
        ports = tuple(_port(place, x.shape, x.dtype, sizes.ragged) for place, x in pairs)
        slot = _slot_for(self, ports)
        if slot:
            return slot[0]

        def for_one_track(steps: int, *leaves: Array) -> Outcome:
            working = cast(leaves, places(structure), self.dtype)
            return self.function(Track(working, structure, self.patterns, steps))

        lengths = [steps for _, steps in sizes.buckets or ()] or [sizes.batch.longest]
        task = Values(_name_of(self.function), for_one_track, ports, lengths, any_length)
        if not task.captured:
            slot.append(task)
        return task


@functools.lru_cache(maxsize=2 * _MOST_TASKS)
def _slot_for(*_: Any) -> list[Values]:
    """Holds the task that has been traced for this key, if there is one."""
    return []


def _name_of(function: TrackFunction) -> str:
    """In words, such as "fixed lag smoother"."""
    name = getattr(function, "__name__", type(function).__name__)
    return " ".join(re.findall("[A-Za-z][a-z]*", name)).lower()


def prepare(model: Model, data: Data, method: Method | None, extra: Any = None) -> Problem:
    """Check that the model fits the data, and lay both out."""
    system = system_of(model, method)
    values = system.values if extra is None else system.values + placed(extra)
    for place, leaf in values:
        if place.leading:
            _check_axes(place, leaf, data)
    dtype = working_dtype(data.rows.y, system, extra)
    uses = uses_of(system.model, system.leaves_with_nan, data)
    warn_of_mistakes(system, data, dtype)
    layout = Layout.of(data.lengths)
    readings = readings_of(data, layout, system.shares_covariances)
    if uses is not None:
        readings = dataclasses.replace(readings, uses=Static(uses))
    tuning = current_tuning()
    tuning = dataclasses.replace(tuning, devices=data.devices) if data.devices else tuning
    model, method, patterns = system.model, system.method, system.patterns
    problem = Problem(
        model, method, extra, readings, layout, None, patterns, system.labels, dtype, tuning
    )
    if extra is None:
        vars(problem)["leaves_and_structure"] = system.leaves_and_structure
    return problem


def working_dtype(y: AnyArray, system: System, extra: Any) -> Any:
    """JAX's default, unless both the data and the model are in float32."""
    single = y.dtype.itemsize <= 4 and system.is_single_precision
    single = single and all(x.dtype != np.float64 for x in jax.tree.leaves(extra))
    return np.dtype(np.float32) if single else jax.dtypes.canonicalize_dtype(np.float64)


def _check_axes(place: Place, leaf: AnyArray, data: Data) -> None:
    name, tracks, steps = place.name, len(data.lengths), data.lengths.max()
    if place.per_track and (len(leaf) != tracks or not data.batched):
        found = f"there are {tracks} tracks" if data.batched else "y is a single track, not a batch"
        raise ValueError(f"{name} is PerTrack with {len(leaf)} entries, but {found}.")
    if place.lengths is not None:
        lengths = np.frombuffer(place.lengths, np.int64)
        if not place.per_track:
            raise ValueError(f"The entries of {name} differ in length; wrap it in PerTrack.")
        for i in np.flatnonzero(lengths != data.lengths)[:1]:
            raise ValueError(
                f"{name} has {lengths[i]} steps for track {i}, which has {data.lengths[i]}."
            )
    if place.per_step and (given := leaf.shape[place.per_track]) != steps:
        raise ValueError(
            f"{name} is PerStep with {given} entries; expected {steps}, one for each step. In the "
            "dynamics, entry t carries the state from step t to t + 1, and the last is unused."
        )
