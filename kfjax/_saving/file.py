"""Saving a model as JSON, and loading it."""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from kfjax._files import replacing
from kfjax._learning.result import Fit
from kfjax._model.model import Model
from kfjax._saving.parts import name_of

FORMAT = "kfjax model"
VERSION = 1
_WIDTH = 100


def save(model: Model | Fit, path: str | os.PathLike[str]) -> None:
    """Write a model, or a fit's model, to a JSON file from which `load` gives identical results.

    The file holds every number and marker, and only the names of your own functions and classes.
    It takes the place of an existing file only once it is complete.
    """
    from kfjax._saving.encode import encode  # which imports every stock model

    model = model.model if isinstance(model, Fit) else model
    if not isinstance(model, Model):
        raise ValueError(
            f"save takes a Model or a Fit, and then the path, but got a {type(model).__name__}."
        )
    path = Path(path)
    if not path.resolve().parent.is_dir():
        raise ValueError(f"{path} cannot be written: the folder {path.parent} does not exist.")
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a file, and cannot be replaced by one.")
    body = encode(model)
    document = {"format": FORMAT, "version": VERSION, "sha256": _checksum(body), "model": body}
    with replacing(path) as file:
        file.write(f"{_laid_out(document)}\n".encode())


def load(
    path: str | os.PathLike[str], *, functions: Mapping[str, Any] | Iterable[Any] = ()
) -> Model:
    """Read a model that `save` wrote. Nothing that the file names is imported or run.

    Args:
        path: The file.
        functions: Your own functions and modules that the model uses, as a list, or as a dict by
            name or by place, such as "dynamics.f". For a module, give its class or any instance
            built the same way: its numbers come from the file. An error lists what is lacking.
    """
    from kfjax._saving.decode import Refusal, decode

    if not isinstance(functions, Mapping):
        listed = functions if isinstance(functions, Iterable) else [functions]
        functions = {name_of(function): function for function in listed}
    try:
        model = decode(_read(Path(path)), functions)
    except Refusal as error:
        raise ValueError(f"{path} {error}") from None
    except RecursionError:
        raise ValueError(f"{path} is damaged: it is nested far deeper than any model.") from None
    if not isinstance(model, Model):
        raise ValueError(f"{path} is damaged: it holds no model.")
    return model


def _read(path: Path) -> Any:
    """The model's part of a file, once its format, version and checksum are seen to be right."""
    content, foreign = path.read_bytes(), f"{path} is not a model that kfjax.save wrote."
    try:
        document = json.loads(content)
    except ValueError as error:
        if FORMAT.encode() not in content.replace(b"\0", b""):
            raise ValueError(foreign if content.strip() else f"{path} is empty.") from None
        raise ValueError(f"{path} is damaged or cut short: {error}.") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(foreign)
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"{path} is damaged: its version is {version!r}.")
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, but this kfjax reads up to version {VERSION}. "
            "Upgrade kfjax."
        )
    if document.keys() - {"sha256"} != {"format", "version", "model"}:
        raise ValueError(f"{path} is damaged: its entries are {', '.join(document)}.")
    if "sha256" in document and document["sha256"] != _checksum(document["model"]):
        raise ValueError(
            f"{path} is damaged: it does not match its checksum. If you edited it on purpose, "
            'delete its "sha256" line.'
        )
    return document["model"]


def _checksum(body: Any) -> str:
    text = json.dumps(body, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def _laid_out(node: Any, indent: str = "") -> str:
    """JSON with one line for whatever is short, and for each row of numbers."""
    line, inner = json.dumps(node, allow_nan=False), indent + "  "
    if len(inner) + len(line) <= _WIDTH:
        return line
    if isinstance(node, dict):
        lines = [f"{inner}{json.dumps(key)}: {_laid_out(x, inner)}" for key, x in node.items()]
    elif isinstance(node, list) and any(isinstance(x, list | dict) for x in node):
        lines = [inner + _laid_out(x, inner) for x in node]
    else:
        return line
    return f"{line[0]}\n" + ",\n".join(lines) + f"\n{indent}{line[-1]}"
