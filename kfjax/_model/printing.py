"""Printing a model or a method as the call that would build it."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from kfjax._model.arrays import is_traced

_WIDTH = 88
_MOST_NUMBERS = 24  # a larger array is shown by its shape
_REQUIRED = inspect.Parameter.empty

DERIVED = {"derived": True}  # the metadata of a field that is neither printed nor saved


def stated_fields(kind: Any) -> tuple[str, ...]:
    """The names of a dataclass's fields, but for those that are derived from the others."""
    fields = dataclasses.fields(kind)
    return tuple(field.name for field in fields if not DERIVED.items() <= field.metadata.items())


class Call(NamedTuple):
    """Prints as name(*positional, **named)."""

    name: str
    positional: tuple[Any, ...]
    named: dict[str, Any]


class Joined(NamedTuple):
    """Prints as its parts, with a word between each two."""

    word: str
    parts: tuple[Any, ...]


class Words(NamedTuple):
    """Prints as it is."""

    text: str


class Whole(NamedTuple):
    """Prints as the model with these parts."""

    dynamics: Any
    sensor: Any
    prior: Any


ELIDED = Words("...")  # an argument that is not kept


def call_to(function: Callable[..., Any], *positional: Any, **named: Any) -> Call:
    """The call, without the arguments that have their defaults."""
    return Call(function.__name__, positional, without_defaults(function, named))


def without_defaults(function: Callable[..., Any], named: dict[str, Any]) -> dict[str, Any]:
    defaults = {name: x.default for name, x in inspect.signature(function).parameters.items()}
    return {
        name: value
        for name, value in named.items()
        if defaults.get(name, _REQUIRED) is _REQUIRED
        or not _goes_without_saying(value, defaults[name])
    }


class Readable(eqx.Module):
    """Prints with its numbers, its functions by name, and no argument that has its default."""

    def _arguments(self) -> dict[str, Any]:
        """What it holds, under the names that `__init__` takes. The key "" stands for it all."""
        return {name: getattr(self, name) for name in stated_fields(self)}

    def _printed(self) -> Any:
        """What is printed in its place. A class that users never name gives its maker's call."""
        held, defaults = self._arguments(), _defaults(type(self))
        if "" in held:
            return held[""]
        if tuple(held) == Whole._fields:
            return Whole(**held)
        if any(name not in held and default is _REQUIRED for name, default in defaults.items()):
            defaults = dict.fromkeys(held, _REQUIRED)  # it does not keep what it was built from
        shown = {
            name: held[name]
            for name, default in defaults.items()
            if name in held and not _goes_without_saying(held[name], default)
        }
        return Call(type(self).__name__, (shown.pop("value"),) if "value" in shown else (), shown)

    def _printed_model(self, whole: Whole) -> Call | None:
        """If one call made this part together with the rest of its model, that call."""
        return None

    def __repr__(self) -> str:
        return _text(self, _WIDTH)


def _text(value: Any, width: int) -> str:
    if isinstance(value, Readable):
        return _text(value._printed(), width)
    if isinstance(value, Whole):
        return _text(_as_one_call(value), width)
    if isinstance(value, Call):
        named = [(f"{name}=", x) for name, x in value.named.items()]
        return _bracketed(f"{value.name}(", [("", x) for x in value.positional] + named, ")", width)
    if isinstance(value, Joined):
        return _joined(value, width)
    if isinstance(value, Words):
        return value.text
    if eqx.is_array(value):
        if is_traced(value) or value.size > _MOST_NUMBERS or not _is_numeric(value):
            return f"<array {value.shape}>"
        return _text(np.asarray(value).tolist(), width)
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, dict):
        return _bracketed("{", [(f"{key!r}: ", x) for key, x in value.items()], "}", width)
    if isinstance(value, list | tuple):
        if all(isinstance(x, int | float | str) for x in value):  # a row stays on one line
            return f"[{', '.join(_text(x, width) for x in value)}]"
        return _bracketed("[", [("", x) for x in value], "]", width)
    if isinstance(value, eqx.Module):  # a user's own, such as a neural network
        count = sum(leaf.size for leaf in jax.tree.leaves(value) if eqx.is_array(leaf))
        return f"<{type(value).__name__}{f' of {count} numbers' if count else ''}>"
    return (
        getattr(value, "__name__", f"<{type(value).__name__}>") if callable(value) else repr(value)
    )


def _is_numeric(array: Any) -> bool:
    return not jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def _joined(value: Joined, width: int) -> str:
    texts = [_text(part, width - len(value.word) - 1) for part in value.parts]
    line = f" {value.word} ".join(texts)
    return line if "\n" not in line and len(line) <= width else f"\n{value.word} ".join(texts)


def _as_one_call(whole: Whole) -> Call:
    for part in whole:
        if isinstance(part, Readable) and (call := part._printed_model(whole)):
            return call
    return Call("Model", (), whole._asdict())


def _defaults(kind: type) -> dict[str, Any]:
    """The default of each argument, with those that `**arguments` passes on to a base class."""
    defaults = {}
    for base in kind.__mro__:
        _, *arguments = inspect.signature(base.__init__).parameters.values()
        named = [x for x in arguments if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)]
        defaults |= {x.name: x.default for x in named}
        if len(named) == len(arguments):
            break
    return defaults


def _goes_without_saying(value: Any, default: Any) -> bool:
    if default is None or default is _REQUIRED:
        return value is None or (isinstance(value, dict | tuple) and not value)
    return _text(value, _WIDTH) == _text(default, _WIDTH)


def _bracketed(start: str, entries: list[tuple[str, Any]], end: str, width: int) -> str:
    """Labelled values on one line if they fit, and otherwise on one each."""
    texts = [label + _text(value, width - 4 - len(label)) for label, value in entries]
    line = f"{start}{', '.join(texts)}{end}"
    if "\n" not in line and (len(line) <= width or len(texts) < 2):
        return line
    if len(entries) == 1 and not entries[0][0]:
        return f"{start}{_text(entries[0][1], width)}{end}"
    body = "".join(f"\n{text}," for text in texts).replace("\n", "\n    ")
    return f"{start}{body}\n{end}"
