"""Telling, without tracing it, that a simple function cannot have changed.

This is only a shortcut. It knows a few kinds of object, and gives up on meeting any other, or
anything that could read a file, a clock or an attribute that it cannot see.
"""

import dataclasses
import dis
import functools
from types import CodeType, FunctionType, ModuleType
from typing import Any

import jax
import numpy as np

_MOST_OBJECTS, _MOST_BYTES = 500, 2**16  # beyond these, tracing is as quick
_MODULES = {"jax", "jax.lax", "jax.nn", "jax.numpy", "jax.numpy.linalg", "math"}
_JITTED = type(jax.jit(abs))
_FILE_READERS = {"load", "fromfile"}
_BUILTINS = {"abs", "enumerate", "float", "int", "len", "list", "max", "min", "range", "sum", "zip"}


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """The values of everything that some functions can read."""

    values: list[Any]
    known_by_id: list[Any] = dataclasses.field(compare=False)  # held, so that no id is used again


def snapshot(*roots: Any) -> Snapshot | None:
    """Equal snapshots mean equal results. None if that cannot be told."""
    walk = _Walk()
    try:
        walk.visit(roots)
    except _Opaque:
        return None
    if not all(map(_is_plain_attribute, walk.attributes)):
        return None
    # A module may be passed around, so any attribute that is named may be read from any module.
    for module in walk.modules:
        for name in sorted(walk.attributes & vars(module).keys()):
            if not walk.visit_member(module, name):
                return None
    return Snapshot(walk.values, walk.known_by_id)


class _Opaque(Exception):
    """An object may hold or reach state that cannot be seen."""


class _Walk:
    def __init__(self) -> None:
        self.values: list[Any] = []
        self.known_by_id: list[Any] = []
        self.modules: list[ModuleType] = []
        self.attributes: set[str] = set()

    def visit(self, value: Any, depth: int = 0) -> None:
        if len(self.values) > _MOST_OBJECTS or depth > 20:  # as in a cycle
            raise _Opaque
        kind, inside = type(value), []
        if kind in (type(None), bool, int, float, str):
            state = repr(value)
        elif kind in (tuple, list):
            state, inside = len(value), value
        elif kind is dict:
            state, inside = len(value), value.items()
        elif kind in (np.ndarray, np.float64) and _is_small_and_numeric(value):
            state = value.dtype, value.shape, value.tobytes()
        elif isinstance(value, jax.Array):
            state = self._id(value)
        elif kind is ModuleType and value.__name__ in _MODULES:
            state = self._module(value)
        elif kind is FunctionType:
            state, inside = value.__code__, self._read_by(value)
        elif kind is _JITTED:
            state, inside = self._id(value), [value.__wrapped__]
        else:
            raise _Opaque
        self.values.append((kind, state))
        for item in inside:
            self.visit(item, depth + 1)

    def visit_member(self, module: ModuleType, name: str) -> bool:
        """Whether this attribute of a library is a number, or its own function or module."""
        member = vars(module)[name]
        owner = str(getattr(member, "__module__", "")).partition(".")[0]
        if isinstance(member, ModuleType) and member.__name__ in _MODULES:
            self.values.append(self._module(member))
        elif type(member) is float:
            self.values.append(repr(member))
        elif callable(member) and owner in ("jax", "math"):
            self.values.append(self._id(member))
        else:
            return False
        return True

    def _read_by(self, function: FunctionType) -> list[Any]:
        found = _names_in(function.__code__)
        if found is None or not found[0] - function.__globals__.keys() <= _BUILTINS:
            raise _Opaque
        global_names, attributes = found
        self.attributes |= attributes
        scope = function.__globals__
        try:
            cells = [cell.cell_contents for cell in function.__closure__ or ()]
        except ValueError:  # a variable that has no value yet
            raise _Opaque from None
        read = {name: scope[name] for name in sorted(global_names) if name in scope}
        return [read, cells, function.__defaults__, function.__kwdefaults__, vars(function)]

    def _module(self, module: ModuleType) -> str:
        if module not in self.modules:
            self.modules.append(module)
        return module.__name__

    def _id(self, value: Any) -> int:
        self.known_by_id.append(value)
        return id(value)


@functools.lru_cache(maxsize=256)
def _names_in(code: CodeType) -> tuple[frozenset[str], frozenset[str]] | None:
    """The globals and the attributes that some code names. None if it imports or assigns any."""
    global_names, attributes = set(), set()
    for step in dis.get_instructions(code):
        if step.opname == "LOAD_GLOBAL":
            global_names.add(step.argval)
        elif step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            attributes.add(step.argval)
        elif step.opcode in dis.hasname:
            return None
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            if (found := _names_in(inner)) is None:
                return None
            global_names |= found[0]
            attributes |= found[1]
    return frozenset(global_names), frozenset(attributes)


def _is_plain_attribute(name: str) -> bool:
    return not name.startswith("_") and name not in _FILE_READERS and name != "base"


def _is_small_and_numeric(array: Any) -> bool:
    return array.dtype.kind in "biuf" and array.nbytes <= _MOST_BYTES
