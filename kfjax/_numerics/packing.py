"""A pytree as one vector, because passing an array to JAX costs more than a small filter step."""

import dataclasses
import functools
import itertools
import math
import weakref
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """Where each leaf of a pytree lies in a vector. Equal layouts are one object."""

    structure: Any
    types: tuple[tuple[tuple[int, ...], Any], ...]

    @functools.cached_property
    def _bounds(self) -> list[int]:
        return [0, *itertools.accumulate(math.prod(shape) for shape, _ in self.types)]

    def leaf(self, packed: Any, index: int) -> Any:
        shape, dtype = self.types[index]
        piece = packed[..., self._bounds[index] : self._bounds[index + 1]]
        return piece.reshape(packed.shape[:-1] + shape).astype(dtype)

    def unpack(self, packed: Any) -> Any:
        return self.structure.unflatten([self.leaf(packed, i) for i in range(len(self.types))])

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy of the structure itself would not know equinox's own markers again.
        return _layout_like, (self.structure.unflatten([0] * len(self.types)), self.types)


_layouts: weakref.WeakValueDictionary[Any, Layout] = weakref.WeakValueDictionary()


def _layout_like(tree: Any, types: tuple[Any, ...]) -> Layout:
    structure = jax.tree.structure(tree)
    return _layouts.setdefault((structure, types), Layout(structure, types))


def pack(tree: Any, dtype: Any) -> tuple[Layout, Any]:
    leaves = jax.tree.leaves(tree)
    # NumPy spares JAX compiling a concatenation of its own.
    xp = jnp if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) else np
    leaves = [xp.asarray(leaf) for leaf in leaves]
    types = tuple((x.shape, jax.dtypes.canonicalize_dtype(x.dtype)) for x in leaves)
    pieces = [xp.zeros(0, dtype), *(leaf.astype(dtype).ravel() for leaf in leaves)]
    return _layout_like(tree, types), xp.concatenate(pieces)
