"""The small jaxprs that the reader asks JAX for, each traced once for a signature."""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn, Primitive

from kfjax._compiler.decompositions import DECOMPOSITIONS

_REMEMBERED = 2048


@dataclasses.dataclass(frozen=True, repr=False)
class Signature:
    """A primitive with its parameters, and the types of its operands."""

    primitive: Primitive
    key: Hashable
    types: tuple[jax.ShapeDtypeStruct, ...]
    x64: bool
    params: dict[str, Any] = dataclasses.field(compare=False)

    def __call__(self, *args: Any) -> list[Any]:
        primitive = self.primitive
        results = primitive.bind(*args, **primitive.get_bind_params(self.params))
        return list(results) if primitive.multiple_results else [results]


def signature_of(eqn: JaxprEqn) -> Signature:
    avals: list[Any] = [var.aval for var in eqn.invars]
    types = tuple(jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals)
    key = tuple((name, _hashable(value)) for name, value in eqn.params.items())
    x64 = bool(jax.config.jax_enable_x64)  # pyright: ignore[reportAttributeAccessIssue]
    return Signature(eqn.primitive, key, types, x64, eqn.params)


def _hashable(value: Any) -> Hashable:
    """An identity serves for what has no hash, because the signature keeps the value alive."""
    try:
        hash(value)
    except TypeError:
        return id(value)
    return repr(value) if isinstance(value, float) else value  # NaN equals itself, and -0 is not 0


@functools.lru_cache(maxsize=_REMEMBERED)
def vjp_of(signature: Signature, active: tuple[bool, ...], given: tuple[bool, ...]) -> Any:
    """From the operands and the `given` cotangents of results, to those of `active` operands."""

    def differentiated(args: Sequence[Any], moving: Sequence[Any]) -> list[Any]:
        rest = iter(moving)
        args = [next(rest) if is_active else x for x, is_active in zip(args, active, strict=True)]
        return [x for x, is_given in zip(signature(*args), given, strict=True) if is_given]

    def pullback(args: Sequence[Any], cotangents: list[Any]) -> Any:
        moving = [x for x, is_active in zip(args, active, strict=True) if is_active]
        return jax.vjp(functools.partial(differentiated, args), moving)[1](cotangents)

    results: Any = jax.make_jaxpr(signature)(*signature.types).out_avals
    cotangents = [
        jax.ShapeDtypeStruct(aval.shape, aval.dtype)
        for aval, is_given in zip(results, given, strict=True)
        if is_given
    ]
    return jax.make_jaxpr(pullback)(signature.types, cotangents)


@functools.lru_cache(maxsize=_REMEMBERED)
def decomposition_of(signature: Signature) -> Any:
    """The primitive in terms of simpler ones."""
    function = functools.partial(DECOMPOSITIONS[signature.primitive.name], signature.params)
    return jax.make_jaxpr(function)(*signature.types)


@functools.lru_cache(maxsize=_REMEMBERED)
def lowered(signature: Signature) -> Any:
    """A high-level primitive, as newer versions of JAX have, in terms of ordinary ones."""
    traced: Any = jax.jit(lambda *args: signature(*args)).trace(*signature.types)
    return traced.lojax.jaxpr
