"""Control flow that stays cheap under `vmap` and differentiates in both modes."""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from kfjax._numerics.tangents import KEPT

T = TypeVar("T")

_KEEPING = jax.checkpoint_policies.save_only_these_names(KEPT)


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


def over_rows(
    step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, rows: tuple[Any, ...], *, rolled: bool
) -> tuple[Any, Any]:
    """`lax.scan`, written out step by step unless it is `rolled`."""
    if rolled:
        return lax.scan(step, carry, rows)
    outputs = []
    for i in range(len(rows[0])):
        carry, output = step(carry, tuple(x[i] for x in rows))
        outputs.append(output)
    return carry, jax.tree.map(lambda *xs: jnp.stack(xs), *outputs)


def scan_over(
    blanks: list[Array | None], step: Callable[..., Any], carry: Any, xs: Any, **options: Any
) -> tuple[Any, list[Array]]:
    """`lax.scan` with a list of outputs. One that has a blank is not first filled with zeros."""
    if all(blank is None for blank in blanks):
        return lax.scan(step, carry, xs, **options)

    def write(both: tuple[Any, list[Any]], row: tuple[Array, Any]) -> tuple[Any, list[Any]]:
        carry, ys = step(both[0], row[1])
        pairs = list(zip(both[1], ys, strict=True))
        put = functools.partial(lax.dynamic_update_index_in_dim, index=row[0], axis=0)
        written = [None if blank is None else put(blank, y) for blank, y in pairs]
        return (carry, written), [y if blank is None else None for blank, y in pairs]

    index = jnp.arange(options["length"], dtype=jnp.uint32)
    (carry, written), ys = lax.scan(write, (carry, blanks), (index, xs), **options)
    return carry, [y if x is None else x for x, y in zip(written, ys, strict=True)]


_writing_out = contextvars.ContextVar("writing_out", default=False)


def writing_out() -> bool:
    """Whether there is enough data to repay writing out a short loop with a long body."""
    return _writing_out.get()


@contextlib.contextmanager
def write_out(wanted: bool) -> Iterator[None]:
    """Sets `writing_out` for what is traced in this context."""
    token = _writing_out.set(wanted)
    try:
        yield
    finally:
        _writing_out.reset(token)


def recomputed(function: Callable[..., T], *, but_for_kept: bool = False) -> Callable[..., T]:
    """Reverse mode keeps only the arguments of this function, and runs it again.

    With `but_for_kept`, it also keeps the results that `with_shortcut` is told to.
    """
    return jax.checkpoint(function, prevent_cse=False, policy=_KEEPING if but_for_kept else None)


def repeat_while(
    unfinished: Callable[[T], Bool[Array, ""]], body: Callable[[T], T], value: T, limit: int
) -> T:
    """A `while` loop of about `limit` rounds at most, which reverse mode can differentiate.

    It is a nest of short scans that skip their remaining rounds once the work is done, so the time
    follows the rounds taken, and the memory the logarithm of the limit.
    """
    levels = max(1, round(math.log(limit, 32)))
    rounds = math.ceil(limit ** (1 / levels) - 1e-9)

    def nest(inner: Callable[[T], T]) -> Callable[[T], T]:
        def step(value: T, _: Any) -> tuple[T, None]:
            # Else a skipped round would fill with zeros all that `inner` keeps for reverse mode.
            needed = anywhere(unfinished(value))
            return lax.cond(needed, recomputed(inner), lambda v: v, value), None

        return lambda value: lax.scan(recomputed(step), value, length=rounds)[0]

    loop = lambda value: select(unfinished(value), body(value), value)  # noqa: E731
    for _ in range(levels):
        loop = nest(loop)
    return loop(value)
