"""Printing a model or a method as the call that would build it."""

import dataclasses
import inspect
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from kfjax._model.arrays import is_traced

_WIDTH = 88
_MOST_NUMBERS = 24  # a larger array is shown by its shape
_REQUIRED = inspect.Parameter.empty


class Readable(eqx.Module):
    """Prints with its numbers, its functions by name, and no argument that has its default."""

    def _arguments(self) -> dict[str, Any]:
        """What it holds, under the names that `__init__` takes. The key "" stands for it all."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __repr__(self) -> str:
        return _text(self, _WIDTH)


def _text(value: Any, width: int) -> str:
    if isinstance(value, Readable):
        return _call(value, width)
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


def _call(module: Readable, width: int) -> str:
    held, defaults = module._arguments(), _defaults(type(module))
    if "" in held:
        return _text(held[""], width)
    if any(name not in held and default is _REQUIRED for name, default in defaults.items()):
        defaults = dict.fromkeys(held, _REQUIRED)  # it does not keep what it was built from
    shown = [
        ("" if name == "value" else f"{name}=", held[name])
        for name, default in defaults.items()
        if name in held and not _goes_without_saying(held[name], default)
    ]
    return _bracketed(f"{type(module).__name__}(", shown, ")", width)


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
