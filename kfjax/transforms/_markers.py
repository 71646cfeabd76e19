"""Carrying marked values into a new model, where they may sit deeper, and in several places."""

import copy
from typing import Any, TypeVar

import jax
import numpy as np

from kfjax._model.inspection import marked_values
from kfjax._model.model import Model, require_model
from kfjax._model.places import placed
from kfjax._model.values import Learnable, as_arrays, as_value

T = TypeVar("T")


def pinned(model: Any) -> Model:
    """`model` with each learned value named after its place.

    `fit` then reports it under that name wherever it ends up, and takes its copies for one.
    """
    require_model(model)
    return named(as_arrays(model), "")


def argument(value: Any, name: str, model: Model) -> Any:
    """A new value for a pinned model. If it is learned, its name is one that is still free."""
    return named(as_value(value, name), name, model)


def named(tree: T, prefix: str, beside: Any = None) -> T:
    """`tree` with a name, not yet used in `beside`, for each learned value that has none."""
    taken = {place.learnable.name for place, _ in placed(beside) if place.learnable is not None}
    pairs, structure = marked_values({prefix: tree}, Learnable)
    leaves = [value for _, value in pairs]
    for i, (place, _) in enumerate(pairs):
        if isinstance(leaves[i], Learnable) and leaves[i].name is None:
            choices = [place.name, *(f"{place.name}_{k + 2}" for k in range(len(taken)))]
            leaves[i] = copy.copy(leaves[i])
            object.__setattr__(leaves[i], "name", next(c for c in choices if c not in taken))
    return jax.tree.unflatten(structure, leaves)[prefix]


def a_step_ahead(tree: T, user: str) -> T:
    """`tree` with entry t + 1 of each `PerStep` value in the place of entry t."""
    leaves = []
    for place, leaf in placed(tree):
        if place.per_step:
            if place.learnable is not None:
                raise ValueError(
                    f"{user} looks a step ahead, so {place.learnable.name} cannot be learned for "
                    "each step. Learn one value, or one for each track, or keep it fixed."
                )
            axis = int(place.per_track)
            steps = leaf.shape[axis]
            leaf = leaf.take(np.minimum(np.arange(steps) + 1, steps - 1), axis=axis)
        leaves.append(leaf)
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)
