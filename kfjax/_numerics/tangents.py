"""What rules for derivatives have in common."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array


def moving(tangents: Sequence[Any]) -> dict[int, Array]:
    """The tangents that may not be zero, by position. A zero could still meet a NaN slope."""
    return {
        i: tangent
        for i, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }


def replaced(args: Sequence[Array], values: dict[int, Array]) -> list[Array]:
    return [values.get(i, arg) for i, arg in enumerate(args)]


def with_shortcut(
    function: Callable[..., Any], rule: Callable[..., Any], *args: Array, kept: bool = False
) -> Any:
    """`function(*args)`, whose tangent `rule(result, *args, changes)` gives more cheaply.

    Wherever the function is smooth the two must agree, because the rewrite may use either. A result
    that is `kept` is stored for reverse mode, where the rest of a step is computed again.
    """

    def has_shortcut(*args: Array) -> Any:
        return function(*args)

    @jax.default_matmul_precision("highest")  # it is traced later, outside its caller's context
    def jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        result, moved = run(*primals), moving(tangents)
        result = checkpoint_name(result, KEPT) if kept else result
        return result, rule(result, *primals, tuple(map(moved.get, range(len(primals)))))

    run = jax.custom_jvp(jax.jit(has_shortcut))
    run.defjvp(jvp, symbolic_zeros=True)
    return run(*args)


HAS_SHORTCUT, KEPT = "has_shortcut", "kept"  # how these appear in a jaxpr


def is_differentiated(leaves: list[Any]) -> bool:
    """Whether the innermost transformation of any of these takes a derivative."""
    traced, called = [x for x in leaves if isinstance(x, jax.core.Tracer)], []
    if traced:
        probe = jax.custom_jvp(lambda *xs: xs)
        probe.defjvp(lambda primals, tangents: called.append(True) or (primals, tangents))
        probe(*(x for x in traced if jnp.issubdtype(x.dtype, jnp.floating)))
    return bool(called)
