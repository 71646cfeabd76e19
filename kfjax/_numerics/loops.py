"""Control flow that stays cheap under `vmap` and differentiates in both modes."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from kfjax._numerics.tangents import jvp_of

T = TypeVar("T")

# The names of the calls by which the compiler knows these loops. The first ends with its limit.
BOUNDED_LOOP, SHORT_SCAN = "bounded_loop_", "short_scan"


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


def short_scan(step: Callable[[T, Any], T], carry: T, rows: Any) -> T:
    """The last carry of a scan over a few rows of constants.

    A native kernel writes it out, so that the zeros in those rows cost nothing.
    """

    def run(carry: T) -> T:
        return lax.scan(lambda carry, row: (step(carry, row), None), carry, rows)[0]

    run.__name__ = SHORT_SCAN
    return jax.jit(run)(carry)


def recomputed(function: Callable[..., T]) -> Callable[..., T]:
    """Reverse mode keeps only the arguments of this function, and runs it again."""
    return jax.checkpoint(function, prevent_cse=False)


def repeat_while(
    unfinished: Callable[[T], Bool[Array, ""]], body: Callable[[T], T], value: T, limit: int
) -> T:
    """A `while` loop of about `limit` rounds at most, which reverse mode can differentiate.

    JAX differentiates it as a nest of short scans that skip their remaining rounds once the work is
    done. So the time follows the rounds taken, and the memory the logarithm of the limit.
    """
    levels = max(1, round(math.log(limit, 32)))
    rounds = math.ceil(limit ** (1 / levels) - 1e-9)
    leaves, structure = jax.tree.flatten(value)
    leaves = [jnp.asarray(x, jnp.result_type(x)) for x in leaves]

    def advance(leaves: list[Array]) -> list[Array]:
        following = structure.flatten_up_to(body(structure.unflatten(leaves)))
        return [jnp.asarray(x, old.dtype) for x, old in zip(following, leaves, strict=True)]

    # A rule for derivatives must be given all that the loop closes over.
    test = jax.make_jaxpr(lambda leaves: unfinished(structure.unflatten(leaves)))(leaves)
    step = jax.make_jaxpr(advance)(leaves)

    def closed(constants: Any) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
        return (
            lambda leaves: jax.core.eval_jaxpr(test.jaxpr, constants[0], *leaves)[0],
            lambda leaves: jax.core.eval_jaxpr(step.jaxpr, constants[1], *leaves),
        )

    def by_while(constants: Any, leaves: list[Array]) -> list[Array]:
        goes_on, advance = closed(constants)
        return lax.while_loop(
            lambda state: (state[0] < rounds**levels) & goes_on(state[1]),
            lambda state: (state[0] + 1, advance(state[1])),
            (jnp.int32(0), leaves),
        )[1]

    def by_scans(constants: Any, leaves: list[Array]) -> list[Array]:
        goes_on, advance = closed(constants)

        def masked(leaves: list[Array]) -> list[Array]:
            return select(goes_on(leaves), advance(leaves), leaves)

        loop = masked
        for _ in range(levels):
            loop = functools.partial(_skipping_scan, goes_on, loop, rounds)
        return loop(leaves)

    by_while.__name__ = f"{BOUNDED_LOOP}{rounds**levels}"
    run = jax.custom_jvp(jax.jit(by_while))
    run.defjvp(functools.partial(jvp_of, by_scans), symbolic_zeros=True)
    return structure.unflatten(run((test.consts, step.consts), leaves))


def _skipping_scan(
    unfinished: Callable[[T], Bool[Array, ""]], body: Callable[[T], T], rounds: int, value: T
) -> T:
    def step(value: T, _: Any) -> tuple[T, None]:
        # Else a skipped round would fill with zeros all that `body` keeps for reverse mode.
        needed = anywhere(unfinished(value))
        return lax.cond(needed, recomputed(body), lambda v: v, value), None

    return lax.scan(recomputed(step), value, length=rounds)[0]
