"""Immutable pytrees for what is built on every call.

Building an equinox module, or calling one of its methods, takes as long as filtering fifty steps.
"""

import dataclasses
from typing import TypeVar, dataclass_transform

import jax

T = TypeVar("T")

STATIC = {"static": True}  # the metadata of a field that is part of the structure


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def record(kind: type[T]) -> type[T]:
    """Makes a class a frozen dataclass, and a pytree of its fields."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(kind))
