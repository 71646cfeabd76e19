"""Keeping what has been worked out about a model, for as long as it lives unchanged."""

import functools
import operator
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from kfjax._model.arrays import is_traced
from kfjax._model.model import require_model

T = TypeVar("T")


def remembered(make: Callable[..., T]) -> Callable[..., T]:
    """`make(model, *method)`, kept. Checking a model takes longer than filtering a short track.

    The result must be a pytree, and must not hold the model itself, which would then never die.
    """
    known: dict[Any, tuple[T, list[Any], list[tuple[Any, Any]]]] = {}

    @functools.wraps(make)
    def look_up(model: Any, *method: Any) -> T:
        leaves, structure = jax.tree.flatten(method) if method else ([], None)
        key = id(model), structure, jax.config.jax_enable_x64  # pyright: ignore[reportAttributeAccessIssue]
        if (entry := known.get(key)) and (not leaves or all(map(operator.is_, leaves, entry[1]))):
            for part, copy in entry[2]:
                if (copy or len(part)) and _has_changed(part, copy):
                    break
            else:
                return entry[0]
        require_model(model)
        result = make(model, *method)
        if not is_traced(result):
            if key not in known:
                weakref.finalize(model, known.pop, key, None)
            known[key] = result, leaves, _changeable((model, method))
        return result

    return look_up


def _changeable(tree: Any) -> list[tuple[Any, Any]]:
    """The parts that Python would let a user change in place, each with a copy of it."""
    found = []

    def visit(node: Any) -> bool:
        if isinstance(node, np.ndarray) and (node.flags.writeable or node.base is not None):
            found.append((node, node.tobytes()))
        elif isinstance(node, dict | list):
            found.append((node, node.copy()))
        return False

    jax.tree.leaves(tree, visit)
    return found


def _has_changed(part: Any, copy: Any) -> bool:
    if type(copy) is bytes:
        return part.tobytes() != copy
    if isinstance(part, dict):
        part, copy = (*part, *part.values()), (*copy, *copy.values())
    return len(part) != len(copy) or any(map(operator.is_not, part, copy))
