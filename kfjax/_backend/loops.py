"""Control flow that stays cheap under `vmap` and differentiates in both modes."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

T = TypeVar("T")


def select(condition: Bool[Array, ""] | bool, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of the same structure."""
    if isinstance(condition, bool):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


@jax.custom_batching.custom_vmap
def _across_batch(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    return flag


_across_batch.def_vmap(lambda size, batched, flags: (_across_batch(flags.any()), False))


@jax.jit
def anywhere(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Whether any flag is set, here or in any other member of an enclosing `vmap`."""
    return _across_batch(flags.any())


ANYWHERE = "anywhere"  # how a call of it appears in a jaxpr


def when(condition: Bool[Array, ""], function: Callable[[T], T], value: T) -> T:
    """`function(value)` if the condition holds, or else `value`.

    Unlike `lax.cond`, it skips the work under `vmap` too, whenever no member of the batch needs it.
    """
    return lax.cond(
        anywhere(condition), lambda v: select(condition, function(v), v), lambda v: v, value
    )


def repeat_while(
    unfinished: Callable[[T], Bool[Array, ""]], body: Callable[[T], T], value: T, limit: int
) -> T:
    """A `while` loop of about `limit` rounds at most, which reverse mode can differentiate.

    It is a nest of short scans that skip their remaining rounds once the work is done, so the time
    follows the rounds taken, and the memory the logarithm of the limit.
    """
    levels = max(1, round(math.log(limit, 12)))
    rounds = math.ceil(limit ** (1 / levels) - 1e-9)

    def nest(inner: Callable[[T], T]) -> Callable[[T], T]:
        def step(value: T, _: Any) -> tuple[T, None]:
            needed = anywhere(unfinished(value))
            return lax.cond(needed, inner, lambda v: v, value), None

        return lambda value: lax.scan(
            jax.checkpoint(step, prevent_cse=False), value, length=rounds
        )[0]

    loop = lambda value: select(unfinished(value), body(value), value)  # noqa: E731
    for _ in range(levels):
        loop = nest(loop)
    return loop(value)
