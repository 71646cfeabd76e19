"""A user's functions, which take the state and then whatever else they name."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from kfjax._model.memoised import Function, Memoised, NothingReturned, as_result
from kfjax._model.printing import DERIVED, Readable
from kfjax._model.values import Marker, Static, as_value, freeze, resolve

T = TypeVar("T")

_REQUIRED = inspect.Parameter.empty
_FUNCTION_FIELDS = "f", "h", "G", "Q", "R"


@dataclasses.dataclass(frozen=True)
class Instant:
    """The time `t` of one step, the interval `dt` to the next, and the input `u`, if any."""

    t: Float[Array, ""]
    dt: Float[Array, ""]
    u: Float[Array, " k"] | None
    timed: bool = True  # false if the data has no times, so that steps count as 1 apart

    def after(self, s: Float[Array, ""]) -> "Instant":
        """The same step, the time `s` into its interval."""
        return dataclasses.replace(self, t=self.t + s)

    def inputs(self, user: str) -> Float[Array, " k"]:
        if self.u is None:
            raise ValueError(f"{user} needs the inputs u, but none were given. Pass inputs=.")
        return self.u


def is_function(value: Any) -> bool:
    while isinstance(value, Marker):
        value = value.value
    return callable(value)


def as_function(value: Any, name: str, instead: str) -> Any:
    if not is_function(value):
        raise ValueError(
            f"{name} must be a function of the state, but is a {type(value).__name__}. For a "
            f"matrix, use {instead}."
        )
    return freeze(value)


def as_value_or_function(value: Any, name: str) -> Any:
    return freeze(value) if is_function(value) else as_value(value, name)


def as_params(params: Mapping[str, Any] | None, fields: dict[str, Any]) -> dict[str, Any]:
    """`params`, after checking it against the names that the functions among `fields` ask for."""
    if params is not None and not isinstance(params, Mapping):
        raise ValueError(f"params must be a dict, such as {{'drag': 0.1}}, but is {params!r}.")
    params = dict(params or {})
    for key in params:
        if not isinstance(key, str) or key in ("t", "dt", "u", *fields):
            taken = ", ".join(["t", "dt", "u", *fields])
            raise ValueError(f"params cannot have the key {key!r}; use a name other than {taken}.")
    unused = set(params)
    for name, field in fields.items():
        if is_function(field):
            unused -= set(asked_for(resolve(field), name, params))
    if unused:
        raise ValueError(
            f"params has {sorted(unused)}, which no function asks for. A function takes the state "
            f"and then each parameter by name, as in def f(x, {min(unused)})."
        )
    return {key: _as_param(value, f"params[{key!r}]") for key, value in params.items()}


def _as_param(value: Any, name: str) -> Any:
    if isinstance(value, dict):
        return {key: _as_param(entry, f"{name}[{key!r}]") for key, entry in value.items()}
    if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
        try:
            return as_value(value, name)
        except ValueError:  # not an array, so perhaps a list of layers
            return freeze(value)
    if isinstance(value, float):
        return np.asarray(value)
    if np.ma.isMaskedArray(value):
        return as_value(value, name)
    return freeze(value)


def asked_for(function: Callable[..., Any], name: str, params: Mapping[str, Any]) -> dict[str, Any]:
    """The names that `function` takes after the state, each with its default or `_REQUIRED`."""
    function = function.function if isinstance(function, Memoised) else function
    bound = function.keywords if isinstance(function, functools.partial) else {}
    choices = [key for key in ("t", "dt", "u", *params) if key not in bound]
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # some built-in functions have no signature
        return {}
    if not arguments or (len(arguments) > 1 and arguments[0].name == "t"):
        raise ValueError(f"{name} must take the state first, as in def {name}(x, t).")
    wanted = {}
    for argument in arguments[1:]:
        required = argument.default is _REQUIRED
        if argument.kind is argument.VAR_KEYWORD:
            return dict.fromkeys(choices) | wanted
        if argument.name in choices:
            wanted[argument.name] = argument.default
        elif required and argument.kind is not argument.VAR_POSITIONAL:
            raise ValueError(
                f"{name} takes {argument.name!r}, which is none of {', '.join(choices)}. Rename "
                f"it, or give it a value with params={{{argument.name!r}: ...}}."
            )
    return wanted


class HasFunctions(Readable):
    """A part of a model whose fields f, h, G, Q or R may be functions, which may name `params`."""

    params: eqx.AbstractVar[dict[str, Any]]
    # A function that is a pytree, such as an equinox module, stays in the model as it is. Its
    # traces are kept here, with the module as one of the arguments.
    _module_calls: Any = eqx.field(default=None, kw_only=True, metadata=DERIVED)

    def _evaluate(self, value: Any, x: Float[Array, " n"], now: Instant, name: str) -> Any:
        """A function's result at `x`, or the value itself if it is not a function."""
        if not callable(value):
            return value
        named = _arguments_for(value, now, self.params, name)
        try:
            if isinstance(value, Memoised):
                return value(x, **named)
            if self._module_calls is not None and not _is_stock(value):
                return self._module_calls(x, value, **named)
            return as_result(value(x, **named), x)
        except NothingReturned:
            raise ValueError(f"{name} returned None; it must return an array.") from None
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise ValueError(
                f"{name} must be written with jax.numpy: use jnp.sin for np.sin or math.sin, "
                "jnp.array for np.array, and jnp.where for an `if` on the state."
            ) from error


def names_argument(part: HasFunctions, argument: str) -> bool:
    """Whether any function of this part takes that argument."""
    fields = {name: vars(part).get(name) for name in _FUNCTION_FIELDS}
    functions = {name: resolve(value) for name, value in fields.items() if is_function(value)}
    return any(argument in asked_for(f, name, part.params) for name, f in functions.items())


def memoise_functions(part: HasFunctions) -> None:
    """Finish building a part whose functions have been set."""
    vars(part).update({"_module_calls": None} | _untraced_fields(part))


def untraced(tree: T, *, only_edited: bool = False) -> T:
    """`tree` with functions that will be traced afresh, and so see the present Python state.

    With `only_edited`, that is only in parts that have been given a function since they were
    built, as by `eqx.tree_at`.
    """
    nodes, structure = jax.tree.flatten(tree, lambda x: isinstance(x, HasFunctions))
    changed = False
    for i, part in enumerate(nodes):
        fields = _untraced_fields(part) if isinstance(part, HasFunctions) else {}
        edited = any(not isinstance(vars(part)[name], Function) for name in fields)
        if edited or (fields and not only_edited):
            nodes[i] = object.__new__(type(part))
            vars(nodes[i]).update(vars(part) | fields)
            changed = True
    return structure.unflatten(nodes) if changed else tree


def _untraced_fields(part: HasFunctions) -> dict[str, Any]:
    """New values for the fields that hold a user's functions. Within a run there are none."""
    held, fields, kinds = vars(part), {}, []
    for name in _FUNCTION_FIELDS:
        value: Any = held.get(name)
        if isinstance(value, Memoised) or not is_function(value):
            continue
        function = value.value.function if isinstance(value, Function) else resolve(value)
        if _is_stock(function):
            continue
        if isinstance(value, Function | Static) or jax.tree_util.all_leaves([value]):
            fields[name] = Function(Memoised(function))
        else:
            kinds.append(type(function))
    if kinds and not isinstance(held.get("_module_calls"), Memoised):
        fields["_module_calls"] = Function(Memoised(_call_module, tuple(kinds)))
    return fields


def _call_module(x: Float[Array, " n"], module: Callable[..., Any], /, **named: Any) -> Any:
    return module(x, **named)


def _is_stock(function: Any) -> bool:
    """Whether it is one of kfjax's own, which depend on nothing but their arguments."""
    return str(getattr(function, "__module__", "")).startswith("kfjax.models.")


def _arguments_for(
    function: Callable[..., Any], now: Instant, params: Mapping[str, Any], name: str
) -> dict[str, Any]:
    """What `function` takes after the state."""
    known = {"t": now.t, "dt": now.dt, "u": now.u, **params}
    wanted = asked_for(function, name, params)
    if wanted.get("u") is _REQUIRED:
        now.inputs(name)
    if not now.timed and isinstance(dt := wanted.get("dt"), int | float) and 0 < dt != 1:
        raise ValueError(
            f"{name} has the default dt={dt}, but dt comes from the times, and without any it is "
            f"1. Pass times={dt} * np.arange(T), or dt={dt} to a single step, or give the argument "
            "another name."
        )
    return {key: known[key] for key in wanted if key != "u" or now.u is not None}
