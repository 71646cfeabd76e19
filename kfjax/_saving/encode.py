"""A model as plain JSON values."""

import collections
import math
from typing import Any

import jax
import numpy as np

from kfjax._model.arrays import is_traced
from kfjax._model.memoised import Function
from kfjax._model.values import Static
from kfjax._saving.parts import DTYPES, children, field_names, name_of, within
from kfjax._saving.registry import NAMES


def encode(model: Any) -> Any:
    encoder = _Encoder()
    document = encoder.encode(model, "")
    # A name is the key under which its owner is supplied, unless it is a lambda's or is shared.
    for name, owners in encoder.supplied.items():
        for uses in owners.values():
            for node, _, _ in uses:
                node["key"] = name if len(owners) == 1 and name.isidentifier() else uses[0][1]
    return document


class _Encoder:
    def __init__(self) -> None:
        # By name and then identity: each node that stands for a user's object, where, and for what.
        self.supplied: dict[str, dict[int, list[tuple[dict, str, Any]]]]
        self.supplied = collections.defaultdict(lambda: collections.defaultdict(list))

    def encode(self, value: Any, place: str) -> Any:
        if isinstance(value, Function):  # its traces are no part of the file
            value = Static(value.value.function)
        kind = type(value)
        if value is None or kind in (bool, int, str):
            return value
        if kind is float:
            return value if math.isfinite(value) else {"type": "float", "value": repr(value)}
        if kind is bytes:
            return {"type": "bytes", "hex": value.hex()}
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return _array(value, place)
        if kind is tuple:
            return self._each(value, place)
        if kind is list:
            return {"type": "list", "items": self._each(value, place)}
        if kind is dict:
            if all(type(key) is str for key in value):
                items = {key: self.encode(x, within(place, key)) for key, x in value.items()}
                return {"type": "dict", "items": items}
            pairs = [
                [self.encode(key, place), self.encode(x, within(place, key))]
                for key, x in value.items()
            ]
            return {"type": "pairs", "items": pairs}
        if id(kind) in NAMES:
            return {"type": NAMES[id(kind)], **self._fields(value, place)}
        if id(value) in NAMES and not isinstance(value, type):
            return {"type": "function", "name": NAMES[id(value)]}
        return self._supplied(value, place)

    def _each(self, values: Any, place: str) -> list[Any]:
        return [self.encode(x, within(place, i)) for i, x in enumerate(values)]

    def _fields(self, value: Any, place: str) -> dict[str, Any]:
        return {
            name: self.encode(getattr(value, name), within(place, name, type(value)))
            for name in field_names(type(value)) or ()
        }

    def _supplied(self, value: Any, place: str) -> dict[str, Any]:
        name = name_of(value)
        if str(getattr(value, "__module__", "")).startswith("kfjax."):
            raise ValueError(f"{place} holds kfjax's {name}, which is no part of a saved model.")
        node: dict[str, Any] = {"type": "supplied", "name": name, "key": name}
        self.supplied[name][id(value)].append((node, place, value))
        if field_names(type(value)) is not None:
            node["fields"] = self._fields(value, place)
        elif (inside := children(value)) is not None:
            node["children"] = self._each(inside[0], place)
        return node


def _array(value: Any, place: str) -> dict[str, Any]:
    if is_traced(value):
        raise ValueError(f"{place} has no value yet. Call save outside jit, grad and vmap.")
    if str(value.dtype) not in DTYPES:
        raise ValueError(f"{place} holds {value.dtype} values, but only real numbers can be saved.")
    array = np.asarray(value)
    entries = array if array.dtype.kind in "biu" else array.astype(float)
    if not np.isfinite(entries).all():  # JSON has no word for these
        entries = np.where(np.isfinite(entries), entries.astype(object), entries.astype(str))
    return {
        "type": "scalar" if isinstance(value, np.generic) else "array",
        "dtype": array.dtype.name,
        "shape": list(array.shape),
        "values": entries.tolist(),
    }
