"""A user's function, traced once for each model, and equal to any other that traces the same.

Compiled programs, kfjax's and those of a user's own `jit`, are cached by the structure of the
model. A function is part of that structure. Compared by identity, it would find a program with
values that have since changed, and would miss the program of an identical function. So each model
has its own `Memoised`, which runs from its traces and is compared by them.
"""

import contextlib
import dataclasses
import functools
import inspect
import itertools
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from kfjax._model.purity import Snapshot, snapshot
from kfjax._model.tracing import Fingerprint, Trace, trace
from kfjax._model.values import Marker, freeze, resolve

_MOST_SIGNATURES = 16  # that are kept for one definition
_clock = itertools.count()


class Signature(NamedTuple):
    """All that a trace depends on, other than the function."""

    structure: Any  # of the arguments, with whatever in them is not an array
    types: tuple[Any, ...]
    x64: bool
    mesh: Any

    @contextlib.contextmanager
    def settings(self) -> Iterator[None]:
        """JAX's settings as they were at the call."""
        with contextlib.ExitStack() as stack:
            stack.enter_context(jax.enable_x64(self.x64))
            if self.mesh != jax.sharding.get_abstract_mesh():
                stack.enter_context(jax.sharding.use_abstract_mesh(self.mesh))
            yield


class _History:
    """How the functions of one definition have lately been called."""

    def __init__(self) -> None:
        self.latest: dict[Signature, tuple[Trace, Snapshot | None]] = {}
        self._nested = True  # until a trace shows otherwise

    def trace(self, function: Callable[..., Any], signature: Signature) -> Trace:
        """What the function computes at present."""

        def of_arrays(*arrays: Array) -> Array:
            x, args, named = resolve(signature.structure.unflatten(arrays))
            return as_result(function(x, *args, **named), x)

        not_arrays = resolve(signature.structure.unflatten([None] * len(signature.types)))
        earlier, state = self.latest.get(signature, (None, None))
        if earlier is not None and state is not None and state == snapshot(function, not_arrays):
            return earlier
        found = trace(of_arrays, signature.types, nested=self._nested)
        self._nested = found.nested
        self.latest[signature] = found, snapshot(function, not_arrays)
        for oldest in list(self.latest)[:-_MOST_SIGNATURES]:
            self.latest.pop(oldest, None)
        return found


_histories: weakref.WeakValueDictionary[Hashable, _History] = weakref.WeakValueDictionary()


@dataclasses.dataclass(frozen=True)
class _Entry:
    fingerprint: Fingerprint
    trace: Trace = dataclasses.field(compare=False)
    time: int = dataclasses.field(compare=False)


@jax.tree_util.register_pytree_node_class
class Memoised:
    """A function that is traced once for each signature. It is a pytree with no leaves.

    Two are equal if they have the same traces, so a program that was compiled for one is right for
    the other. A new one has none, and cannot know its arguments before a run. So when it is first
    flattened, as it is before any cache is searched, it is traced in all the ways that earlier
    functions of its definition were.

    Args:
        function: Takes the state, and then arguments by name.
        kinds: For a function that calls modules, their classes. They count as its definition.
    """

    def __init__(self, function: Callable[..., Any], kinds: tuple[type, ...] = ()) -> None:
        self.function = self.__wrapped__ = function
        self.kinds = kinds
        self._history = _histories.setdefault((_definition(function), kinds), _History())
        self._entries: dict[Signature, _Entry] = {}
        self._made_at = next(_clock)
        self._has_caught_up = False

    def __call__(self, x: Float[Array, " n"], /, *args: Any, **named: Any) -> Array:
        """The result as an array of the state's type."""
        arrays, structure = jax.tree.flatten(freeze((x, args, named)))
        # JAX would remember a NumPy array's conversion by its identity.
        arrays = [jnp.asarray(array) for array in arrays]
        x64 = bool(jax.config.jax_enable_x64)  # pyright: ignore[reportAttributeAccessIssue]
        mesh = jax.sharding.get_abstract_mesh()
        signature = Signature(structure, tuple(map(jax.typeof, arrays)), x64, mesh)
        if signature not in self._entries:
            self._record(signature)
        return self._entries[signature].trace(*arrays)

    def reads(self, argument: str) -> bool:
        """Whether any trace so far does anything with the array that is passed under this name."""
        calls = (key.structure.unflatten(x.trace.reads) for key, x in list(self._entries.items()))
        return any(named.get(argument) is True for _, _, named in calls)

    def _record(self, signature: Signature) -> None:
        found = self._history.trace(self.function, signature)
        self._entries.setdefault(signature, _Entry(found.fingerprint, found, next(_clock)))

    def tree_flatten(self) -> tuple[tuple[()], "Memoised"]:
        if not self._entries and not self._has_caught_up and self._history.latest:
            self._has_caught_up = True
            for signature in list(self._history.latest):
                # A function need not accept what another did. If it is ever asked to, it raises.
                with contextlib.suppress(Exception), signature.settings():
                    self._record(signature)
        return (), self

    @classmethod
    def tree_unflatten(cls, memoised: "Memoised", _: tuple[()]) -> "Memoised":
        return memoised

    def __eq__(self, other: object) -> bool:
        """It never traces, because JAX calls it in the middle of searching a cache."""
        if not isinstance(other, Memoised) or self._history is not other._history:
            return False
        mine, theirs = self._entries, other._entries
        if self is other or (mine and mine == theirs):
            return True
        shared = mine.keys() & theirs.keys()
        if any(mine[key] != theirs[key] for key in shared):
            return False
        if not shared:
            return not mine and not theirs and self._has_function_of(other)
        if len(shared) < max(len(mine), len(theirs)) and self._has_function_of(other):
            self._adopt(other)
            other._adopt(self)
        return mine.keys() == theirs.keys()

    def _has_function_of(self, other: "Memoised") -> bool:
        bound = inspect.ismethod(self.function)  # each look-up of a method makes another object
        return self.function is other.function or (bound and self.function == other.function)

    def _adopt(self, other: "Memoised") -> None:
        """Take over traces of the same function, unless they may hold values from before ours."""
        for signature, entry in list(other._entries.items()):
            if entry.time > self._made_at:
                self._entries.setdefault(signature, entry)

    def __hash__(self) -> int:
        return id(self._history)

    def __reduce__(self) -> tuple[Any, ...]:
        return Memoised, (self.function, self.kinds)

    def __repr__(self) -> str:
        return repr(self.function)


class Function(Marker):
    """Holds a `Memoised` in a model. To a user it looks and acts like the function itself."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.value.function(*args, **kwargs)

    def _arguments(self) -> dict[str, Any]:
        return {"": self.value.function}


def as_result(result: Any, like: Float[Array, " n"]) -> Array:
    """What a user's function returned, as an array of the state's type."""
    if result is None:
        raise NothingReturned
    return jnp.asarray(result).astype(like.dtype)


class NothingReturned(Exception):
    """A user's function returned None."""


def _definition(function: Any) -> Hashable:
    """What functions must have in common to be compared: their code, and how they are called.

    A trace does not show which arguments a function asks for, or which of them have defaults.
    """
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # some built-in functions have no signature
        arguments = ()
    calling = tuple((x.name, x.kind, _default(x)) for x in arguments)
    bound = tuple(function.keywords) if isinstance(function, functools.partial) else ()
    while isinstance(function, functools.partial):
        function = function.func
    function = inspect.unwrap(function)
    code = getattr(function, "__code__", None) or getattr(function.__call__, "__code__", None)
    return calling, bound, code and (code.co_code, code.co_names)


def _default(argument: inspect.Parameter) -> Hashable:
    checked = argument.name == "dt" and isinstance(argument.default, int | float)
    return (argument.default is argument.empty), (argument.default if checked else None)
