"""The marker for learned probabilities."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike

from kfjax._model.values import Bounded, Learnable, Positive, Real


class Probabilities(Learnable):
    """Learned probabilities, which sum to one along the last axis: weights, or a matrix's rows.

    An entry that starts at zero stays there. `name` is as for `Real`.
    """

    possible: bytes | None = eqx.field(static=True)  # which entries are above zero; None for all

    def __init__(self, value: ArrayLike, *, name: str | None = None) -> None:
        start, self.possible = self._set(value, name), None
        if self.value.ndim == 0:
            raise ValueError(
                "Probabilities takes a vector or a matrix. For one probability, use "
                "Bounded(p, 0, 1)."
            )
        if start is None:
            return
        if (start < 0).any() or not sums_to_one(start).all():
            raise ValueError(
                "Probabilities needs starting values that are not negative, and that sum to 1 "
                f"along the last axis, but got {value}."
            )
        if (start > 0).sum(-1).max() < 2:
            raise ValueError(
                f"Probabilities keeps zeros as they are, which leaves nothing to learn in {value}. "
                "Start each entry that is possible above zero."
            )
        if not start.all():
            self.possible = (start > 0).tobytes()


def sums_to_one(value: np.ndarray) -> np.ndarray:
    """Whether each row does, with an allowance for numbers that were rounded or are float32."""
    return abs(value.sum(-1) - 1) <= 1e-5


def learned_as_probabilities(value: Any, name: str) -> Any:
    """`value`, with a marker that would let its sum drift replaced by one that does not."""

    def convert(marker: Any) -> Any:
        if not isinstance(marker, Learnable) or isinstance(marker, Probabilities):
            return marker
        unit = isinstance(marker, Bounded) and (marker.low, marker.high) == (0, 1)
        if not (unit or isinstance(marker, Real | Positive)):
            raise ValueError(f"To learn {name}, mark it with Probabilities.")
        return Probabilities(marker.value, name=marker.name)

    return jax.tree.map(convert, value, is_leaf=lambda x: isinstance(x, Learnable))
