"""NaN in the inputs, or in a sensor's `PerStep` values, at steps where nothing uses it.

A regressor or a reported accuracy is often missing just where the measurement is. Masking the
result would keep such a NaN out of the values, but not out of the derivatives. So at each step it
is replaced by a harmless number first. A NaN that is used stays, and fails its track, unless it
could be seen before the run.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from kfjax._execution.data import Data
from kfjax._model.arrays import AnyArray, is_traced
from kfjax._model.checks import may_hold_nan
from kfjax._model.functions import is_function
from kfjax._model.model import Model
from kfjax._model.places import Place, placed
from kfjax._model.tracks import track_of_rows
from kfjax._model.usage import inputs_of_dynamics, inputs_of_sensor, sensors_within
from kfjax._model.values import Marker

# The fields of a sensor that have components of y along their leading axes, and how many at most.
_COMPONENT_AXES = {"H": 1, "D": 1, "offset": 1, "bias": 1, "R": 2}


class ValueUse(NamedTuple):
    """Which components of y use the entries of one leaf of the model.

    Attributes:
        leaf: Its index among the leaves.
        components: Those of the sensor that holds it.
        axes: How many leading axes of the field run over those components.
        at: The leaf's indices in the field, if that is written as nested lists.
    """

    leaf: int
    components: range
    axes: int = 0
    at: tuple[int, ...] = ()

    def used(self, seen: Bool[AnyArray, "*steps m"], shape: tuple[int, ...]) -> AnyArray:
        """Whether each entry is, for a value of this shape at each step."""
        own = seen[..., self.components.start : self.components.stop]
        if self.axes == 0:
            return own.any(-1).reshape(own.shape[:-1] + (1,) * len(shape))
        row, column = self._components_of(shape)
        return own[..., row] & own[..., column]

    def stand_in(self, shape: tuple[int, ...]) -> np.ndarray:
        """Ones, but for the covariances between components."""
        return np.ones(shape, bool) if self.axes == 0 else np.equal(*self._components_of(shape))

    def _components_of(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        indices = [*(np.full(shape, i) for i in self.at), *np.indices(shape)]
        return indices[0], indices[self.axes - 1]


class InputUse(NamedTuple):
    """Which inputs the dynamics use, and which each component of y does, as bytes of booleans."""

    by_dynamics: bytes
    by_sensor: bytes

    def used(self, seen: Bool[AnyArray, "*steps m"], moves: Bool[AnyArray, "*steps"]) -> AnyArray:
        """Whether each input is."""
        by_dynamics = np.frombuffer(self.by_dynamics, bool)
        by_dynamics = by_dynamics.reshape((1,) * moves.ndim + (-1,))
        by_sensor = np.frombuffer(self.by_sensor, bool)
        by_sensor = by_sensor.reshape((1,) * moves.ndim + (seen.shape[-1], -1))
        used = moves[..., None] & by_dynamics
        if by_sensor.any():
            used |= (seen[..., None] & by_sensor).any(-2)
        return used


@dataclasses.dataclass(frozen=True)
class Uses:
    """The uses of those values and inputs of a run that may hold NaN."""

    values: tuple[ValueUse, ...]
    inputs: InputUse | None

    def filled(
        self,
        leaves: list[Array],
        u: Float[Array, " k"] | None,
        seen: Bool[Array, " m"],
        moves: Bool[Array, ""],
    ) -> tuple[list[Array], Float[Array, " k"] | None, Bool[Array, " m"]]:
        """One step's leaves and inputs with stand-ins, and the components that may rest on one."""
        leaves, stood_in = list(leaves), jnp.bool_(False)
        for use in self.values:
            value = leaves[use.leaf]
            unused_nan = (value != value) & ~use.used(seen, value.shape)
            stand_in = use.stand_in(value.shape).astype(value.dtype)
            leaves[use.leaf] = jnp.where(unused_nan, stand_in, value)
            stood_in |= unused_nan.any()
        if self.inputs is not None and u is not None:
            unused_nan = (u != u) & ~self.inputs.used(seen, moves)
            u = jnp.where(unused_nan, 1, u)
            if any(self.inputs.by_sensor):
                stood_in |= (unused_nan & self.inputs.used(~seen, jnp.bool_(False))).any()
        return leaves, u, stood_in & ~seen


def leaves_that_may_hold_nan(model: Model) -> tuple[int, ...]:
    """The indices of those that are allowed to, and that do or are traced."""
    return tuple(
        i
        for i, (place, leaf) in enumerate(placed(model))
        if may_hold_nan(place.name, place) and _may_be_nan(leaf)
    )


def uses_of(model: Model, suspects: tuple[int, ...], data: Data) -> Uses | None:
    """None if nothing needs a stand-in. Raises a `ValueError` for a NaN that is seen to be used.

    Args:
        model: The model, whose `PerStep` and `PerTrack` values fit the data.
        suspects: Its `leaves_that_may_hold_nan`.
        data: The tracks.
    """
    u, m, inputs = data.rows.u, data.rows.y.shape[-1], None
    if u is not None and _may_be_nan(u):
        k = u.shape[-1]
        reads = inputs_of_dynamics(model, k), inputs_of_sensor(model, m, k)
        inputs = InputUse(*(x.tobytes() for x in reads))
    if not suspects and inputs is None:
        return None
    every = _value_uses(model, m)
    uses = Uses(tuple(every[i] for i in suspects), inputs)
    _refuse_used_nan(uses, placed(model), data)
    if data.complete:  # every value of the sensor is used
        return inputs and Uses((), inputs)
    return uses


def _may_be_nan(array: AnyArray) -> bool:
    floating = jnp.issubdtype(array.dtype, jnp.floating)
    return floating and (is_traced(array) or bool(np.isnan(np.asarray(array)).any()))


def _value_uses(model: Model, m: int) -> dict[int, ValueUse]:
    """For each leaf of the sensor, by its index in the model."""
    uses, leaves = {}, placed(model)
    for sensor, components in sensors_within(model.sensor, range(m)):
        uses |= {i: ValueUse(i, components) for i in _leaf_indices(model, sensor)}
        for name, most_axes in _COMPONENT_AXES.items():
            field = vars(sensor).get(name)
            if not isinstance(field, Marker) or is_function(field):
                continue
            paths = [path for path, _ in jax.tree.leaves_with_path(field)]
            for i, path in zip(_leaf_indices(model, field), paths, strict=True):
                place, leaf = leaves[i]
                at = tuple(key.idx for key in path if isinstance(key, jax.tree_util.SequenceKey))
                axes = min(most_axes, len(at) + leaf.ndim - place.leading)
                sizes = leaf.shape[place.leading :][: max(axes - len(at), 0)]
                # A bias may be of only some components, and H of one may be written as a vector.
                each_has_its_own = all(size == len(components) for size in sizes)
                in_order = getattr(sensor, "components", None) is None
                in_range = len(components) > max([1, *at[:axes]])
                if each_has_its_own and in_order and in_range:
                    uses[i] = ValueUse(i, components, axes, at)
    return uses


def _leaf_indices(tree: Any, node: Any) -> range:
    """Those of the leaves of `tree` that lie in this node of it."""
    outline = jax.tree.leaves(tree, lambda x: x is node)
    first = next((i for i, x in enumerate(outline) if x is node), 0)
    return range(first, first + len(jax.tree.leaves(node)))


def _refuse_used_nan(uses: Uses, leaves: list[tuple[Place, AnyArray]], data: Data) -> None:
    arrays = [data.rows.u if uses.inputs else None, *(leaves[x.leaf][1] for x in uses.values)]
    if all(array is None or is_traced(array) for array in arrays):
        return
    rows, lengths = data.end_to_end(), data.lengths
    track = track_of_rows(lengths)
    step = np.arange(len(track)) - (np.cumsum(lengths) - lengths)[track]
    seen = np.zeros(rows.y.shape, bool) if is_traced(rows.y) else ~np.isnan(np.asarray(rows.y))
    seen |= (step >= lengths[track] - data.steps_ahead)[:, None]

    def refuse(bad: np.ndarray, message: str) -> None:
        if (at_step := bad.reshape(len(bad), -1).any(1)).any():
            where = dataclasses.replace(data, ragged=True).locate(at_step, True)
            raise ValueError(message.replace("WHERE", where))

    if uses.inputs is not None and not is_traced(rows.u):
        # A stationary prior uses the first inputs. The last may be NaN only in a row with no y.
        used = uses.inputs.used(seen, (step < lengths[track] - 1) | (step == 0) | seen.any(1))
        refuse(
            np.isnan(np.asarray(rows.u)) & used,
            "inputs is NaN or infinite at WHERE; expected finite values. NaN is allowed only in an "
            "input that does not move the state, where the y that depends on it is missing too.",
        )
    for use in uses.values:
        place, leaf = leaves[use.leaf]
        if not is_traced(leaf):
            nan = np.isnan(np.asarray(leaf))[(track, step) if place.per_track else step]
            refuse(
                nan & use.used(seen, nan.shape[1:]),
                f"{place.name} must be finite, but holds NaN at WHERE. NaN is allowed only where "
                "the y that depends on it is missing too, and is not to be forecast or simulated.",
            )
