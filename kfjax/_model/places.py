"""Where each array of a model sits: its name, its markers, and what kind of quantity it is."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, Literal

import jax

from kfjax._model.values import Entries, Learnable, Marker, PerStep, PerTrack

# A "selector" is a matrix, such as H or G, that is often made of zeros and ones alone.
# "covariances" has a leading axis of components. "weights" need not sum to one; "probabilities" do.
Kind = Literal[
    "covariance", "covariances", "matrix", "selector", "vector", "params",
    "weights", "probabilities",
]  # fmt: skip


def holds(kind: Kind) -> dict[str, Kind]:
    """The metadata of a module's field, so that it is checked, and its zeros exploited."""
    return {"kind": kind}


@dataclasses.dataclass(frozen=True)
class Place:
    """What is known of one leaf from the structure around it."""

    name: str = ""  # such as "dynamics.drag"
    kind: Kind | None = None
    per_track: bool = False
    per_step: bool = False
    lengths: bytes | None = None  # of a ragged PerStep
    learnable: Learnable | None = None  # its marker, whose own value is a stand-in

    @property
    def leading(self) -> int:
        """How many leading axes run over tracks and steps."""
        return self.per_track + self.per_step


@functools.lru_cache(maxsize=256)
def places(structure: Any) -> tuple[Place, ...]:
    """The place of each leaf of a pytree with this structure, in the order of its leaves."""
    stand_ins = [object() for _ in range(structure.num_leaves)]
    return tuple(_walk(jax.tree.unflatten(structure, stand_ins), Place(), in_list=False))


def placed(tree: Any) -> list[tuple[Place, Any]]:
    """Each leaf of `tree`, with its place."""
    leaves, structure = jax.tree.flatten(tree)
    return list(zip(places(structure), leaves, strict=True))


def _walk(node: Any, place: Place, in_list: bool) -> Iterator[Place]:
    if type(node) is object:
        yield place
        return
    change: dict[str, Any] = {}
    if isinstance(node, PerTrack):
        change = {"per_track": True}
    elif isinstance(node, PerStep):
        change = {"per_step": True, "lengths": node.lengths}
    elif isinstance(node, Learnable):
        change = {"learnable": node}
    elif isinstance(node, Entries):
        change, in_list = {"kind": "vector"}, True
    place = dataclasses.replace(place, **change)
    fields = dataclasses.fields(node) if dataclasses.is_dataclass(node) else ()
    kinds = {field.name: field.metadata.get("kind") for field in fields}
    for (key,), child in jax.tree.flatten_with_path(node, lambda x: x is not node)[0]:
        label = jax.tree_util.keystr((key,), simple=True)
        kind = kinds[label] if label in kinds and not isinstance(node, Marker) else place.kind
        if isinstance(node, Marker) or (label in kinds and kind == "params"):
            name = place.name
        elif in_list:
            opened = place.name[:-1] + ", " if place.name.endswith("]") else place.name + "["
            name = f"{opened}{label}]"
        else:
            name = f"{place.name}.{label}" if place.name else label
        yield from _walk(child, dataclasses.replace(place, name=name, kind=kind), in_list)
