"""A model's parameters, and the one vector of free coordinates that stands for them all."""

import collections
import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from kfjax._learning.bijections import Bijection, Domain, Values, bijection_for
from kfjax._model.places import Place, placed

Vector = Float[np.ndarray, " size"]
Params = dict[str, Any]
# The leaves of a system that hold each parameter.
Slots = tuple[tuple[str, tuple[int, ...]], ...]


@dataclasses.dataclass(frozen=True)
class Parameter:
    """One learned array, which may stand in several places."""

    name: str
    leaves: tuple[int, ...]
    start: Values
    bijection: Bijection
    own: bool  # whether each track has its own, which touches no other track
    shape: tuple[int, ...]  # of its coordinates
    place: Place  # of its first leaf

    @property
    def width(self) -> int:
        """How many coordinates it has, for one track if each has its own."""
        return math.prod(self.shape[self.own :])


class Space:
    """The coordinates: first the `shared` ones, then the `own` ones of each track in turn.

    Args:
        system: A model and its method.
        dtype: What the filter works in.
        separate: Whether the objective is a sum in which no term holds two tracks' parameters.
    """

    def __init__(self, system: Any, dtype: Any, separate: bool = True) -> None:
        self.dtype = dtype
        self.parameters = _parameters(system, separate)
        self.slots: Slots = tuple((p.name, p.leaves) for p in self.parameters)
        self.shared = sum(p.width for p in self.parameters if not p.own)
        self.own = sum(p.width for p in self.parameters if p.own)
        self.tracks = next((p.shape[0] for p in self.parameters if p.own), 0)
        self.start = self.free({p.name: p.start for p in self.parameters})
        starts = self.unpack(self.start)
        domains = [p.bijection.domain(starts[p.name], dtype) for p in self.parameters]
        low, high, bounds = map(self.pack, zip(*domains, strict=True))
        self.domain = Domain(np.minimum(low, self.start), np.maximum(high, self.start), bounds)

    def split(self, x: Vector) -> tuple[Values, Float[np.ndarray, "tracks own"]]:
        """Views of the shared part of a vector, and of each track's part."""
        return x[: self.shared], x[self.shared :].reshape(self.tracks, self.own)

    def columns(self) -> list[slice]:
        """Each shared coordinate, and then each coordinate of all the tracks at once."""
        shared = [slice(i, i + 1) for i in range(self.shared)]
        return shared + [slice(self.shared + i, None, self.own) for i in range(self.own)]

    def along(self, column: slice, values: np.ndarray) -> np.ndarray:
        """Each of a column's values, repeated over the coordinates that its entry can affect."""
        if column.start < self.shared:
            return np.repeat(values, len(self.start))
        return np.concatenate([np.zeros(self.shared, values.dtype), np.repeat(values, self.own)])

    def total(self, column: slice, x: Vector) -> np.ndarray:
        """For each entry of a column, the sum over the coordinates that it can affect."""
        return x.sum(keepdims=True) if column.start < self.shared else self.split(x)[1].sum(1)

    def pack(self, arrays: Iterable[Values]) -> Vector:
        """One vector, from an array of coordinates for each parameter."""
        shared: list[Values] = [np.zeros(0)]
        own: list[Values] = [np.zeros((self.tracks, 0))]
        for p, array in zip(self.parameters, arrays, strict=True):
            if p.own:
                own.append(np.reshape(array, (self.tracks, -1)))
            else:
                shared.append(np.ravel(array))
        return np.concatenate([*shared, np.hstack(own).ravel()])

    def unpack(self, x: Vector) -> dict[str, Values]:
        """The coordinates of each parameter."""
        rest, arrays = list(self.split(x)), {}
        for p in self.parameters:
            part, rest[p.own] = rest[p.own][..., : p.width], rest[p.own][..., p.width :]
            arrays[p.name] = part.reshape(p.shape)
        return arrays

    def free(self, params: Mapping[str, Any]) -> Vector:
        return self.pack(p.bijection.free(np.array(params[p.name], float)) for p in self.parameters)

    def params(self, x: Vector) -> Params:
        """The values, in the user's units and shapes."""
        z = self.unpack(x)
        return {p.name: p.bijection.value(z[p.name]) for p in self.parameters}

    def pull(self, x: Vector, gradients: Params) -> Vector:
        """The gradient in the coordinates, from those in the values."""
        z = self.unpack(x)
        return self.pack(p.bijection.pull(z[p.name], gradients[p.name]) for p in self.parameters)

    def clip(self, x: Vector) -> Vector:
        return np.clip(x, self.domain.low, self.domain.high)

    def names(self, chosen: np.ndarray) -> tuple[str, ...]:
        """The parameters that have any of the chosen coordinates."""
        return tuple(name for name, part in self.unpack(chosen).items() if part.any())


def substitute(system: Any, slots: Slots, params: Params) -> Any:
    """`system` with these values inside its markers."""
    leaves, structure = jax.tree.flatten(system)
    for name, indices in slots:
        for i in indices:
            leaves[i] = params[name]
    return jax.tree.unflatten(structure, leaves)


def learned(system: Any) -> dict[str, list[tuple[int, Place, Values]]]:
    """For each parameter's name, the index, place and value of the leaves that hold it."""
    model, method = system
    found, seen = {}, collections.Counter()
    for i, (place, leaf) in enumerate(placed(model) + placed({"method": method})):
        if (marker := place.learnable) is None:
            continue
        name = place.name
        if marker.name is not None:
            path = jax.tree.leaves_with_path(marker.value)[seen[id(marker)]][0]
            name = f"{marker.name}.{jax.tree_util.keystr(path, simple=True, separator='.')}"
            seen[id(marker)] += 1
        if jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.size:
            found.setdefault(name.rstrip("."), []).append((i, place, np.asarray(leaf, float)))
    return found


def _parameters(system: Any, separate: bool) -> list[Parameter]:
    parameters = []
    for name, uses in learned(system).items():
        _, place, start = uses[0]
        for _, other, value in uses[1:]:
            if _kind(other) != _kind(place) or not np.array_equal(value, start):
                raise ValueError(
                    f"{place.name} and {other.name} are both named {name!r}, so they are one "
                    "parameter, but they differ in kind, shape, bounds or starting value. Use the "
                    "same marked value in both places, or two names."
                )
        assert place.learnable is not None
        bijection = bijection_for(place.learnable, start.shape)
        z = checked(name, bijection, start)
        leaves, own = tuple(use[0] for use in uses), place.per_track and separate
        own = own and z.ndim >= min(start.ndim, 2)  # or its tracks differ in their coordinates
        parameters.append(Parameter(name, leaves, start, bijection, own, z.shape, place))
    if not parameters:
        raise ValueError(
            "The model has nothing to learn. Mark each unknown with its starting value, as in "
            "Q=Positive(1.0), or with Real, Bounded or Covariance."
        )
    return parameters


def _kind(place: Place) -> tuple[Any, ...]:
    bounds = (getattr(place.learnable, side, None) for side in ("low", "high"))
    return type(place.learnable), place.per_track, *bounds


def checked(name: str, bijection: Bijection, start: Values) -> Values:
    """The coordinates of a starting value."""
    try:
        z = bijection.free(start)
    except np.linalg.LinAlgError:
        z = np.array(np.nan)
    if not np.isfinite(z).all():
        raise ValueError(f"{name} must start strictly inside its range, but starts at {start}.")
    return z
