"""Tracing a user's function to a jaxpr that stands alone, and a fingerprint of what it computes.

Python state can reach a function by any number of routes, but it reaches the result only through
the jaxpr. So two functions with one fingerprint can share a compiled program.
"""

import contextlib
import dataclasses
import hashlib
import os
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal  # pyright: ignore[reportPrivateImportUsage]
from jaxtyping import Array

# Every one of JAX's caches has this in its key, so under a new value they all miss.
_cache_key = jax.make_user_context()
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
# A custom rule is Python that JAX runs only when it is needed. It is known by what it traces to.
_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
}
_DERIVATIVE_ORDERS = 2  # a filter takes a Jacobian, and a fit differentiates that


class Fingerprint:
    """Stands for one computation. Equal fingerprints are one object."""


_fingerprints: weakref.WeakValueDictionary[Hashable, Fingerprint] = weakref.WeakValueDictionary()


@dataclasses.dataclass(frozen=True, eq=False)
class Trace:
    """A function of arrays as it was when traced, with its own copy of every constant.

    Attributes:
        nested: Whether it calls other functions of the user's through `jit`, `scan` or the like,
            which cache a function's trace by its identity.
    """

    closed: Any  # the jaxpr, with its constants
    fingerprint: Fingerprint
    nested: bool

    def __call__(self, *arrays: Any) -> Array:
        return jax.core.eval_jaxpr(self.closed.jaxpr, self.closed.consts, *arrays)[0]

    @property
    def reads(self) -> list[bool]:
        """For each argument, whether anything is done with it."""
        jaxpr = self.closed.jaxpr
        operands = [*jaxpr.outvars, *(var for eqn in jaxpr.eqns for var in eqn.invars)]
        read = set(map(id, operands))
        return [id(var) in read for var in jaxpr.invars]


def trace(function: Callable[..., Array], types: Sequence[Any], *, nested: bool) -> Trace:
    """What `function` computes at present, for arguments of these types.

    If it is expected or found to be `nested`, it is traced with JAX's caches out of use. That takes
    several times as long, because `jax.numpy` is then traced afresh too.
    """
    uncached = _cache_key(object()) if nested else contextlib.nullcontext()
    reader = _Reader()
    with uncached, jax.default_matmul_precision("highest"):
        closed = jax.make_jaxpr(lambda *arrays: function(*arrays))(*types)
        description = reader.describe(closed), reader.describe_rules(closed, types)
    if reader.nested and not nested:
        return trace(function, types, nested=True)
    return Trace(closed, _fingerprints.setdefault(description, Fingerprint()), reader.nested)


class _Reader:
    """Describes a jaxpr as nested tuples, and replaces its NumPy constants with copies.

    What cannot be compared, such as a tracer or a new callback, gets a description that equals no
    other. That costs a compilation, and never gives a wrong answer.
    """

    def __init__(self) -> None:
        self.nested = False
        self.rules: set[str] = set()

    def describe(self, value: Any) -> Hashable:
        if isinstance(value, ClosedJaxpr):
            # Besides keeping later changes out, this frees JAX's own conversion of the array to
            # float32, which it would reuse for as long as that lived, changed or not.
            for i, const in enumerate(value.consts):
                value.consts[i] = _copied(const)
            return self._equations(value.jaxpr), self.describe(value.consts)
        if isinstance(value, Jaxpr):
            return self._equations(value)
        if isinstance(value, jax.core.Tracer):
            return object()
        if isinstance(value, np.ndarray | np.generic | jax.Array | float | complex):
            return _digest(value)
        if isinstance(value, tuple | list):
            return tuple(map(self.describe, value))
        return value if _is_hashable(value) else object()

    def describe_rules(self, closed: Any, types: Sequence[Any]) -> Hashable:
        """The derivatives of a jaxpr that has been described, if custom rules shape them."""
        if not self.rules:
            return None
        reverse = "custom_vjp_call" in self.rules

        def derivative(*arrays: Any) -> list[Any]:
            def run(*arrays: Any) -> list[Any]:
                return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *arrays)

            if reverse:
                return _backward(run, arrays)
            for _ in range(_DERIVATIVE_ORDERS):
                run = _forward(run)
            return run(*arrays)

        try:
            return self.describe(jax.make_jaxpr(derivative)(*types))
        except Exception:  # the run may never need this derivative, and will say so if it does
            return object()

    def _equations(self, jaxpr: Any) -> Hashable:
        numbers: dict[Any, int] = {}

        def atom(var: Any) -> Hashable:
            if isinstance(var, Literal):
                var.val = _copied(var.val)
                return var.aval, self.describe(var.val)
            return var.aval, numbers.setdefault(var, len(numbers))

        def equation(eqn: Any) -> Hashable:
            name = eqn.primitive.name
            if name == "pure_callback" and eqn.params["vmap_method"] is None:
                eqn.params["vmap_method"] = "sequential"  # tracks and sigma points are vmapped
            if name in _RULES:
                self.rules.add(name)
            elif any(_may_be_cached(name, x) for x in jax.tree.leaves(dict(eqn.params))):
                self.nested = True
            keys = sorted(eqn.params.keys() - _RULES.get(name, ()))
            params = tuple((key, self.describe(eqn.params[key])) for key in keys)
            return eqn.primitive, params, *map(atom, [*eqn.invars, *eqn.outvars])

        inputs = tuple(map(atom, [*jaxpr.constvars, *jaxpr.invars]))
        equations = tuple(map(equation, jaxpr.eqns))
        return inputs, equations, tuple(map(atom, jaxpr.outvars))


def _may_be_cached(primitive: str, param: Any) -> bool:
    """Whether this is a jaxpr that may hold an earlier trace of a user's function."""
    if not isinstance(param, ClosedJaxpr | Jaxpr) or primitive.startswith("scatter"):
        return False
    jaxpr: Any = getattr(param, "jaxpr", param)
    jaxs_own = (jaxpr.debug_info.func_filename or "").startswith(_JAX_FOLDER)
    return not (primitive == "jit" and jaxs_own)


def _forward(function: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
    """The function's results, followed by their tangents along the arguments themselves."""

    def with_tangents(*arrays: Any) -> list[Any]:
        of_floats, floats = _of_floats(function, arrays)
        results, tangents = jax.jvp(of_floats, floats, floats)
        return [*results, *tangents]

    return with_tangents


def _backward(function: Callable[..., list[Any]], arrays: Sequence[Any]) -> list[Any]:
    of_floats, floats = _of_floats(function, arrays)
    results, pull_back = jax.vjp(of_floats, *floats)
    return list(pull_back(results))


def _of_floats(
    function: Callable[..., list[Any]], arrays: Sequence[Any]
) -> tuple[Callable[..., list[Any]], list[Any]]:
    """The function of just those arguments that have derivatives, and those arguments."""
    floats = {i: x for i, x in enumerate(arrays) if jnp.issubdtype(x.dtype, jnp.floating)}

    def partly(*values: Any) -> list[Any]:
        given = dict(zip(floats, values, strict=True))
        return function(*(given.get(i, x) for i, x in enumerate(arrays)))

    return partly, list(floats.values())


def _copied(value: Any) -> Any:
    return value.copy() if isinstance(value, np.ndarray) else value


def _digest(value: Any) -> Hashable:
    """By its bits, so that NaN equals itself and the two zeros differ."""
    dtype = getattr(value, "dtype", None)
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            value = jax.random.key_data(value)
    array = np.asarray(value)
    return str(dtype), array.shape, hashlib.sha256(array.tobytes()).digest()


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
