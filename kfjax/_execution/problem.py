"""A model and its data, checked and laid out once, ready for any kernel."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._config import Tuning, current_tuning
from kfjax._execution.cautions import warn_of_mistakes
from kfjax._execution.chains import chained, for_chains
from kfjax._execution.data import Data
from kfjax._execution.groups import Group, group
from kfjax._execution.launch import Job, Kernel, launch
from kfjax._execution.system import Labels, System, system_of
from kfjax._execution.unused import uses_of
from kfjax._inference.parallel import in_parallel
from kfjax._inference.patterns import Pattern
from kfjax._inference.sequential import likelihood
from kfjax._inference.track import Outcome
from kfjax._methods.method import Method
from kfjax._methods.parallel import Parallel
from kfjax._model.arrays import AnyArray, namespace
from kfjax._model.model import Model
from kfjax._model.places import Place, placed, places
from kfjax._model.values import Static
from kfjax._numerics.records import STATIC, record


@record
class Problem:
    """A pytree, so a whole fit can be compiled around it, once for each shape of data."""

    model: Model
    method: Method
    extra: Any  # whatever else a kernel needs; it may hold PerTrack and PerStep values
    groups: tuple[Group, ...]
    order: AnyArray | None  # each track's row among those of all the groups
    ends: AnyArray | None  # its last step there, if the rows are chains
    patterns: tuple[Pattern | None, ...] = dataclasses.field(metadata=STATIC)
    labels: Labels = dataclasses.field(metadata=STATIC)
    dtype: Any = dataclasses.field(metadata=STATIC)
    tuning: Tuning = dataclasses.field(metadata=STATIC)

    def run(self, kernel: Kernel, *, batched: bool = True) -> list[Outcome]:
        """The outcome for each group, with a leading axis of its tracks if `batched`."""
        outcomes, tuning = [], self.tuning
        if isinstance(self.method, Parallel):  # its long axis is time, which the rewrite cannot use
            kernel, tuning = in_parallel(kernel), dataclasses.replace(tuning, unroll=False)
        leaves, structure = self.flat
        varies = self.order is not None and any(place.leading for place in places(structure))
        for part in self.groups:
            own = _cut_to(part, places(structure), leaves) if varies else leaves
            if part.members is not None and part.index is None:  # only a chain looks them up
                part = dataclasses.replace(part, members=None)
            rows, layout = jax.tree.flatten(part)
            job = Job(kernel, structure, layout, self.patterns, self.dtype, tuning, batched)
            outcomes.append(launch(job, own + rows, *part.shape[:2]))
        return outcomes

    @functools.cached_property
    def flat(self) -> tuple[list[Any], Any]:
        """The leaves and the structure of `(model, method, extra)`."""
        return jax.tree.flatten((self.model, self.method, self.extra))

    def by_track(self, values: list[Array]) -> Array:
        """One array in the order of the tracks, from one for each group."""
        return self.each_by_track([values])[0]

    def each_by_track(self, columns: list[list[Array]]) -> list[Array]:
        """The same for several arrays at once, which is quicker."""
        if self.order is None:
            return [values[0] for values in columns]
        xp = namespace(columns, self.order)
        at = self.order if self.ends is None else (self.order, self.ends)
        joined = [(xp.concatenate(x) if len(x) > 1 else xp.asarray(x[0]))[at] for x in columns]
        return joined if xp is jnp else _to_jax(joined)

    def log_likelihood(self) -> Float[Array, " tracks"]:
        """Each track's log-likelihood, NaN if it fails. A failed track has a zero gradient."""
        return self.by_track([outcome.log_likelihood for outcome in self.run(likelihood)])


def prepare(
    model: Model, data: Data, method: Method | None, extra: Any = None, *, may_chain: bool = False
) -> Problem:
    """Check that the model fits the data, and lay both out.

    Only the plain filter, smoother and likelihood can run chains, and so say `may_chain`.
    """
    system = system_of(model, method)
    values = system.values if extra is None else system.values + placed(extra)
    for place, leaf in values:
        if place.leading:
            _check_axes(place, leaf, data)
    dtype = working_dtype(data.rows.y, system, extra)
    uses = uses_of(system.model, system.leaves_with_nan, data)
    warn_of_mistakes(system, data, dtype)
    chains = chained(system, data) if may_chain else None
    groups, order, ends = group(data, system.shares_covariances, chains)
    if uses is not None:
        groups = tuple(dataclasses.replace(part, uses=Static(uses)) for part in groups)
    tuning = current_tuning()
    tuning = dataclasses.replace(tuning, devices=data.devices) if data.devices else tuning
    model, method, patterns = system.model, system.method, system.patterns
    problem = Problem(
        model, method, extra, groups, order, ends, patterns, system.labels, dtype, tuning
    )
    # Arrays that were made under a mesh would stay on it.
    if extra is None and not jax.sharding.get_abstract_mesh().axis_names:
        vars(problem)["flat"] = system.flat
    return problem


def working_dtype(y: AnyArray, system: System, extra: Any) -> Any:
    """JAX's default, unless both the data and the model are in float32."""
    single = y.dtype.itemsize <= 4 and system.is_single_precision
    single = single and all(x.dtype != np.float64 for x in jax.tree.leaves(extra))
    return np.dtype(np.float32) if single else jax.dtypes.canonicalize_dtype(np.float64)


@jax.jit
def _to_jax(arrays: list[AnyArray]) -> list[Array]:
    """In one call, and one compilation. `jnp.asarray` takes one of each for every array."""
    return [jnp.asarray(x) for x in arrays]


def _cut_to(part: Group, where: tuple[Place, ...], leaves: list[Any]) -> list[Any]:
    """The values that vary over tracks and steps, for just the tracks and steps of one group."""

    def cut(place: Place, leaf: AnyArray) -> AnyArray:
        if part.index is not None:
            return for_chains(part, place, leaf)
        xp = namespace(leaf, part.members)
        leaf = xp.asarray(leaf)
        if place.per_step:
            axis = int(place.per_track)
            leaf = xp.take(leaf, np.minimum(np.arange(part.shape[1]), leaf.shape[axis] - 1), axis)
        return xp.take(leaf, part.members, 0) if place.per_track else leaf

    return [cut(p, x) if p.leading else x for p, x in zip(where, leaves, strict=True)]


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
            "dynamics, entry t carries the state from step t to t + 1, and the last moves nothing."
        )
