"""What a filter knows between single steps, packed in one array so that a call is cheap."""

from typing import NamedTuple

import jax
import jax.core
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from kfjax._inference.track import Tally
from kfjax._methods.method import Belief, Method
from kfjax._model.arrays import AnyArray
from kfjax._model.priors import Moments
from kfjax._numerics import packing
from kfjax._numerics.packing import Layout


class Contents(NamedTuple):
    fault: Int[Array, ""]
    moments: Moments
    tally: Tally
    belief: Belief
    method: Method


FAULT, _MEAN, _COV = range(3)  # among the leaves of the contents


@jax.tree_util.register_pytree_node_class
class State:
    """What a filter knows at one moment, as made by `init`, `predict` and `update`.

    It is a pytree, so it can be the carry of a `lax.scan`. Outside JAX's transformations, its
    attributes are NumPy arrays.
    """

    __slots__ = ("_layout", "_packed")

    def __init__(self, layout: Layout, packed: AnyArray) -> None:
        self._layout, self._packed = layout, packed

    def tree_flatten(self) -> tuple[tuple[Array], Layout]:
        return (self._packed,), self._layout

    @classmethod
    def tree_unflatten(cls, layout: Layout, children: tuple[Array]) -> "State":
        return cls(layout, *children)

    @property
    def mean(self) -> Float[Array, "*batch n"]:
        """The mean of the state."""
        return self._layout.leaf(self._numbers(), _MEAN)

    @property
    def cov(self) -> Float[Array, "*batch n n"]:
        """The covariance of the state."""
        return self._layout.leaf(self._numbers(), _COV)

    @property
    def std(self) -> Float[Array, "*batch n"]:
        """The standard deviation of each state."""
        return self.cov.diagonal(0, -2, -1).clip(0) ** 0.5

    @property
    def log_likelihood(self) -> Float[Array, "*batch"]:
        """Of all the measurements so far; NaN after a failure."""
        return self._layout.unpack(self._numbers()).tally.outcome({}).log_likelihood

    @property
    def fault(self) -> Int[Array, "*batch"]:
        """The first failure, as a code of `Fault`; 0 if there has been none."""
        return self._layout.leaf(self._numbers(), FAULT)

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether every step so far has been free of numerical failure."""
        return self.fault == 0

    def _numbers(self) -> AnyArray:
        packed = self._packed
        return packed if isinstance(packed, jax.core.Tracer) else np.asarray(packed)

    def __repr__(self) -> str:
        if not isinstance(self._packed, jax.Array | np.ndarray):
            return f"State({self._packed})"
        return f"State(mean={self.mean}, variances={self.cov.diagonal(0, -2, -1)}, ok={self.ok})"


def pack(contents: Contents) -> State:
    return State(*packing.pack(contents, contents.moments.mean.dtype))
