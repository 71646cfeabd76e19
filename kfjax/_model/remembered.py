"""Keeping what has been worked out about a model, for as long as it lives unchanged."""

import functools
import operator
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from kfjax._model.arrays import is_traced
from kfjax._model.memoised import Memoised
from kfjax._model.model import require_model

T = TypeVar("T")

# The parts of a model that Python would let a user change in place, each with a copy of it.
Copies = list[tuple[Any, Any]]
_IMMUTABLE = eqx.Module | Memoised | tuple | None
_MOST_COPIED = 2**20  # bytes in one array; beyond this, comparing costs as much as checking


def remembered(make: Callable[..., T]) -> Callable[..., T]:
    """`make(model, *method)`, kept. Checking a model takes longer than filtering a short track.

    The result must be a pytree, and must not hold the model itself, which would then never die.
    """
    known: dict[Any, tuple[T, list[Any], Copies]] = {}

    @functools.wraps(make)
    def look_up(model: Any, *method: Any) -> T:
        leaves, structure = jax.tree.flatten(method) if method else ([], None)
        key = id(model), structure, jax.config.jax_enable_x64  # pyright: ignore[reportAttributeAccessIssue]
        if entry := known.get(key):
            result, old_leaves, copies = entry
            if (not leaves or all(map(operator.is_, leaves, old_leaves))) and _unchanged(copies):
                return result
        require_model(model)
        result = make(model, *method)
        if not is_traced(result) and (copies := _copies((model, method))) is not None:
            if key not in known:
                weakref.finalize(model, known.pop, key, None)
            known[key] = result, leaves, copies
        return result

    return look_up


def _copies(tree: Any) -> Copies | None:
    """None if a change could go unseen, or would take too long to look for."""
    nodes, copies = [], []
    jax.tree.leaves(tree, lambda node: bool(nodes.append(node)))
    for node in nodes:
        if isinstance(node, np.ndarray) and (node.flags.writeable or node.base is not None):
            if node.nbytes > _MOST_COPIED:
                return None
            copies.append((node, node.tobytes()))
        elif isinstance(node, dict | list):
            copies.append((node, node.copy()))
        elif not (isinstance(node, _IMMUTABLE) or jax.tree_util.all_leaves([node])):
            return None
    return copies


def _unchanged(copies: Copies) -> bool:
    for part, copy in copies:
        if type(copy) is bytes:
            if part.tobytes() != copy:
                return False
        elif part or copy:
            if isinstance(part, dict):
                part, copy = (*part, *part.values()), (*copy, *copy.values())
            if len(part) != len(copy) or any(map(operator.is_not, part, copy)):
                return False
    return True
