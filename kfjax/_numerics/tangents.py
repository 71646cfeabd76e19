"""What rules for derivatives have in common."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array


def moving(tangents: Sequence[Any]) -> dict[int, Array]:
    """The tangents that may not be zero, by position. A zero could still meet a NaN slope."""
    return {
        i: tangent
        for i, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }


def replaced(args: Sequence[Any], values: Mapping[int, Any]) -> list[Any]:
    return [values.get(i, arg) for i, arg in enumerate(args)]


def jvp_of(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp`, for tangents that may be symbolic zeros."""
    leaves, structure = jax.tree.flatten(primals)
    moved = moving(structure.flatten_up_to(tangents))

    def of_moved(values: dict[int, Array]) -> Any:
        return function(*structure.unflatten(replaced(leaves, values)))

    return jax.jvp(of_moved, ({i: leaves[i] for i in moved},), (moved,))


def with_shortcut(function: Callable[..., Any], rule: Callable[..., Any], *args: Array) -> Any:
    """`function(*args)`, whose tangent `rule(result, *args, changes)` gives more cheaply."""

    @jax.default_matmul_precision("highest")  # it is traced later, outside its caller's context
    def jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        result, moved = run(*primals), moving(tangents)
        return result, rule(result, *primals, tuple(map(moved.get, range(len(primals)))))

    run = jax.custom_jvp(jax.jit(function))
    run.defjvp(jvp, symbolic_zeros=True)
    return run(*args)
