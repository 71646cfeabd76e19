"""What a filter knows between single steps, packed in one array so that a call is cheap."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from kfjax._drivers.track import Tally
from kfjax._methods.method import Belief, Method
from kfjax._model.priors import Moments


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """Where each leaf of a pytree lies in a vector. Equal layouts are one object."""

    structure: Any
    types: tuple[tuple[tuple[int, ...], Any], ...]

    def unpack(self, packed: Any) -> Any:
        leaves, start = [], 0
        for shape, dtype in self.types:
            piece = packed[..., start : start + math.prod(shape)]
            leaves.append(piece.reshape(packed.shape[:-1] + shape).astype(dtype))
            start += math.prod(shape)
        return jax.tree.unflatten(self.structure, leaves)


_layout = functools.cache(Layout)


class Contents(NamedTuple):
    fault: Int[Array, ""]  # first, so that it is quick to read
    moments: Moments
    tally: Tally
    belief: Belief
    method: Method


@jax.tree_util.register_pytree_node_class
class State:
    """What a filter knows at one moment, as made by `init`, `predict` and `update`.

    It is a pytree, so it can be the carry of a `lax.scan`. Outside JAX's transformations, its
    attributes are NumPy arrays.
    """

    __slots__ = ("_layout", "_packed")

    def __init__(self, layout: Layout, packed: Float[Array, "*batch size"]) -> None:
        self._layout, self._packed = layout, packed

    def tree_flatten(self) -> tuple[tuple[Array], Layout]:
        return (self._packed,), self._layout

    @classmethod
    def tree_unflatten(cls, layout: Layout, children: tuple[Array]) -> "State":
        return cls(layout, *children)

    @property
    def mean(self) -> Float[Array, "*batch n"]:
        """The mean of the state."""
        return unpack(self).moments.mean

    @property
    def cov(self) -> Float[Array, "*batch n n"]:
        """The covariance of the state."""
        return unpack(self).moments.cov

    @property
    def std(self) -> Float[Array, "*batch n"]:
        """The standard deviation of each state."""
        return self.cov.diagonal(0, -2, -1).clip(0) ** 0.5

    @property
    def log_likelihood(self) -> Float[Array, "*batch"]:
        """Of all the measurements so far; NaN after a failure."""
        return unpack(self).tally.outcome({}).log_likelihood

    @property
    def fault(self) -> Int[Array, "*batch"]:
        """The first failure, as a code of `Fault`; 0 if there has been none."""
        return unpack(self).fault

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether every step so far has been free of numerical failure."""
        return self.fault == 0

    def __repr__(self) -> str:
        if not isinstance(self._packed, jax.Array):
            return f"State({self._packed})"
        return f"State(mean={self.mean}, variances={self.cov.diagonal(0, -2, -1)}, ok={self.ok})"


def pack(contents: Contents) -> State:
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, contents))
    layout = _layout(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))
    dtype = contents.moments.mean.dtype
    return State(layout, jnp.concatenate([leaf.astype(dtype).ravel() for leaf in leaves]))


def unpack(state: State) -> Contents:
    packed: Any = state._packed
    return state._layout.unpack(
        packed if isinstance(packed, jax.core.Tracer) else np.asarray(packed)
    )
