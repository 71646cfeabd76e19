"""A model packed into a few arrays, for the single steps."""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kfjax._inference.patterns import Pattern, impose, pattern_of
from kfjax._inference.track import cast
from kfjax._model.arrays import is_traced
from kfjax._model.checks import check_values
from kfjax._model.functions import untraced
from kfjax._model.model import Model
from kfjax._model.places import placed, places
from kfjax._model.remembered import remembered
from kfjax._model.values import as_arrays, resolve
from kfjax._numerics.packing import Layout, pack

_MOST_PACKED = 1024  # entries; a larger array is cheaper to pass than to copy
_MOST_PATTERNS = 8


@dataclasses.dataclass(frozen=True)
class ModelType:
    """All of a packed model but its numbers."""

    structure: Any
    patterns: tuple[Pattern | None, ...]
    packed: Layout  # of a list of the leaves, with None for each that is passed separately
    separate: tuple[jax.ShapeDtypeStruct, ...]

    def model(self, arrays: Sequence[Array], dtype: Any) -> Model:
        """With the markers off."""
        rest = iter(arrays[1:])
        leaves = [next(rest) if x is None else x for x in self.packed.unpack(arrays[0])]
        leaves = impose(self.patterns, cast(leaves, places(self.structure), dtype))
        return resolve(jax.tree.unflatten(self.structure, leaves))


@functools.lru_cache(maxsize=128)
def _patterns_seen(*_: Any) -> set[tuple[Pattern | None, ...]]:
    """Of the types so far that differ in nothing else."""
    return set()


def _model_type(structure: Any, patterns: tuple[Any, ...], *rest: Any) -> ModelType:
    """Each type is traced anew, so zeros that keep moving are no longer compiled in."""
    known = _patterns_seen(structure, *rest)
    if patterns not in known and len(known) >= _MOST_PATTERNS:
        patterns = ()
    known.add(patterns)
    return ModelType(structure, patterns, *rest)


class PackedModel(NamedTuple):
    type: ModelType
    arrays: tuple[Array, ...]  # the first holds all the small arrays of floats
    on_host: tuple[np.ndarray, ...] | None  # the same, if they are concrete
    routines: dict[Any, Any]  # the steps that this model has taken; comparing types takes longer


@remembered
def packed_model(model: Model) -> PackedModel:
    model = untraced(as_arrays(model), only_edited=True)
    check_values(model)
    values = placed(model)
    for place, _ in values:
        if place.leading:
            raise ValueError(
                f"{place.name} is PerStep or PerTrack, but this is one step of one track. Give a "
                "model with that step's value, or use filter."
            )
    small = [x if _packs(x) else None for _, x in values]
    layout, packed = pack(small, jnp.result_type(float))
    patterns = tuple(pattern_of(place, leaf) for place, leaf in values)
    separate = [x for _, x in values if not _packs(x)]
    is_concrete = not is_traced(separate)
    # Concrete values stay so under `jit`, so that the result can be kept.
    with jax.core.eval_context() if is_concrete else contextlib.nullcontext():
        arrays = jax.device_put(packed), *map(jnp.asarray, separate)
    has_keys = any(jnp.issubdtype(x.dtype, jax.dtypes.prng_key) for x in arrays)
    on_host = tuple(map(np.asarray, arrays)) if is_concrete and not has_keys else None
    types = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arrays[1:])
    model_type = _model_type(jax.tree.structure(model), patterns, layout, types)
    return PackedModel(model_type, arrays, on_host, {})


def _packs(leaf: Any) -> bool:
    """A traced value stays separate, so that the others get no derivatives."""
    concrete = not is_traced(leaf)
    return concrete and jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.size <= _MOST_PACKED
