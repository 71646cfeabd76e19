"""What rules for derivatives have in common."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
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


def is_differentiated(leaves: list[Any]) -> bool:
    """Whether the innermost transformation of any of these takes a derivative."""
    traced, called = [x for x in leaves if isinstance(x, jax.core.Tracer)], []
    if traced:
        probe = jax.custom_jvp(lambda *xs: xs)
        probe.defjvp(lambda primals, tangents: called.append(True) or (primals, tangents))
        probe(*(x for x in traced if jnp.issubdtype(x.dtype, jnp.floating)))
    return bool(called)
