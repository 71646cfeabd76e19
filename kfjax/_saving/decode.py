"""A model from plain JSON values. Nothing that they name is imported or called."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfjax._model.functions import HasFunctions, memoise_functions
from kfjax._model.values import Marker, owned
from kfjax._saving.parts import DTYPES, children, field_names, name_of, within
from kfjax._saving.registry import CLASSES, FUNCTIONS


class Refusal(ValueError):
    """What is wrong with a file, as the rest of a sentence that starts with its name."""


def decode(document: Any, supplied: Mapping[str, Any]) -> Any:
    decoder = _Decoder(supplied)
    model = decoder.decode(document, "", None)
    if decoder.missing:
        needs = "".join(f"\n  {key!r}: {what}" for key, what in decoder.missing.items())
        example = ", ".join(f"{key!r}: ..." for key in decoder.missing)
        raise Refusal(
            f"needs code of your own, which a file never holds:{needs}\n"
            f"Pass it as load(path, functions={{{example}}})."
        )
    for part in decoder.built:
        _check(part)
    return model


class _Decoder:
    """`like` is what stands at the same place in an object that the caller supplied, if any."""

    def __init__(self, supplied: Mapping[str, Any]) -> None:
        self.supplied = supplied
        self.missing: dict[str, str] = {}
        self.built: list[Any] = []

    def decode(self, node: Any, place: str, like: Any) -> Any:
        while isinstance(like, Marker):  # a model adds markers that a fresh module lacks
            like = like.value
        try:
            return self._decode(node, place, like)
        except Refusal:
            raise
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise Refusal(f"is damaged at {place or 'the top'}: {cause}.") from error

    def _decode(self, node: Any, place: str, like: Any) -> Any:
        if isinstance(node, list):
            return tuple(self._each(node, place, like))
        if not isinstance(node, dict):
            return node
        match node["type"]:
            case "float":
                return float(node["value"])
            case "bytes":
                return bytes.fromhex(node["hex"])
            case "array":
                return _array(node)
            case "scalar":
                return _array(node)[()]
            case "list":
                return self._each(node["items"], place, like)
            case "dict":
                return self._mapping(node["items"].items(), place, like)
            case "pairs":
                pairs = [(self.decode(key, place, None), x) for key, x in node["items"]]
                return self._mapping(pairs, place, like)
            case "function":
                return _known(FUNCTIONS, node["name"], place)
            case "supplied":
                return self._supplied(node, place, like)
        fields = {name: x for name, x in node.items() if name != "type"}
        self.built.append(self._build(_known(CLASSES, node["type"], place), fields, place, like))
        return self.built[-1]

    def _each(self, nodes: list[Any], place: str, like: Any) -> list[Any]:
        likes = dict(enumerate(like)) if isinstance(like, list | tuple) else {}
        return list(self._mapping(enumerate(nodes), place, likes).values())

    def _mapping(self, pairs: Any, place: str, like: Any) -> dict[Any, Any]:
        like = like if isinstance(like, dict) else {}
        return {key: self.decode(x, within(place, key), like.get(key)) for key, x in pairs}

    def _build(self, kind: Any, nodes: dict[str, Any], place: str, like: Any) -> Any:
        names = field_names(kind) or ()
        if set(nodes) != set(names):
            raise Refusal(
                f"gives {place or 'the model'} the fields ({', '.join(nodes)}), but "
                f"{kind.__name__} has ({', '.join(names)})."
            )
        fields = {}
        for name in names:
            inner = like if issubclass(kind, Marker) else getattr(like, name, None)
            fields[name] = self.decode(nodes[name], within(place, name, kind), inner)
        if issubclass(kind, tuple):
            return tuple.__new__(kind, fields.values())
        # The fields are the result of __init__, and not its arguments.
        result = object.__new__(kind)
        for name, value in fields.items():
            object.__setattr__(result, name, value)
        if isinstance(result, HasFunctions):
            memoise_functions(result)
        return result

    def _supplied(self, node: dict[str, Any], place: str, like: Any) -> Any:
        name, key = node["name"], node["key"]
        inherited = like if like is not None and name_of(like) == name else None
        by_name = self.supplied.get(name)
        kind = by_name if isinstance(by_name, type) else None
        choices = self.supplied.get(place), inherited, self.supplied.get(key), kind
        given = next((choice for choice in choices if choice is not None), None)
        if given is None:
            what = "the class, or an instance, of" if "fields" in node else "the function or object"
            self.missing.setdefault(key, f"{what} {name}, at {place}")
            return None
        if "fields" in node:
            kind = given if isinstance(given, type) else type(given)
            if field_names(kind) is None:
                raise Refusal(f"needs a {name} at {place}, but was given {name_of(given)}.")
            return self._build(kind, node["fields"], place, None if given is kind else given)
        if "children" in node:
            inside = children(given)
            if inside is None or len(inside[0]) != len(node["children"]):
                raise Refusal(f"needs a {name} at {place} that is built like the one saved.")
            return jax.tree.unflatten(inside[1], self._each(node["children"], place, inside[0]))
        return given


def _known(table: dict[str, Any], name: str, place: str) -> Any:
    if name not in table:
        raise Refusal(
            f"has {name!r} at {place or 'the top'}, which this kfjax does not know. It is "
            "damaged, or needs a newer kfjax."
        )
    return table[name]


def _array(node: dict[str, Any]) -> np.ndarray:
    if node["dtype"] not in DTYPES:
        raise ValueError(f"{node['dtype']!r} is not a type of number")
    dtype, shape = jnp.dtype(node["dtype"]), tuple(node["shape"])
    array = np.array(node["values"], dtype if dtype.kind in "biu" else float)
    if array.shape != shape and (array.size or 0 not in shape):
        raise ValueError(f"the values have shape {array.shape}, but should have {shape}")
    return owned(array.astype(dtype).reshape(shape))


def _check(part: Any) -> None:
    """Make the checks that one of kfjax's classes makes when it is built."""
    for kind in type(part).__mro__:
        if check := vars(kind).get("__check_init__"):
            try:
                check(part)
            except (ValueError, TypeError, AttributeError, IndexError) as error:
                raise Refusal(f"holds no valid model: {error}") from error
