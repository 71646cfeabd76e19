"""What writing and reading share: the parts of an object, and what things are called."""

import dataclasses
from typing import Any

import jax

from kfjax._model.printing import stated_fields
from kfjax._model.values import Marker

DTYPES = (
    "bool",
    *(f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)),
    *("bfloat16", "float16", "float32", "float64"),
)


def field_names(kind: type) -> tuple[str, ...] | None:
    """The fields of a module, dataclass or named tuple; None for any other class."""
    if dataclasses.is_dataclass(kind):
        return stated_fields(kind)
    return getattr(kind, "_fields", None) if issubclass(kind, tuple) else None


def children(value: Any) -> tuple[list[Any], Any] | None:
    """What lies directly inside a pytree, with its structure; None for a leaf."""
    inside, structure = jax.tree.flatten(value, lambda x: x is not value)
    return None if len(inside) == 1 and inside[0] is value else (inside, structure)


def name_of(value: Any) -> str:
    """The name of a function or class, or else of the value's class."""
    name = None if field_names(type(value)) is not None else getattr(value, "__name__", None)
    return name if isinstance(name, str) else type(value).__name__


def within(place: str, field: Any, owner: type = object) -> str:
    """The place of a part, such as "dynamics.f". Markers and `params` add nothing to it."""
    if field == "params" or (field == "value" and issubclass(owner, Marker)):
        return place
    return f"{place}.{field}" if place else str(field)
