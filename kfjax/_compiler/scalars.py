"""JAX's elementwise primitives, for one entry. Each rule takes the parameters, and then nodes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kfjax._compiler import special
from kfjax._compiler.elementary import function
from kfjax._compiler.graph import Node, Unsupported

Params = dict[str, Any]
Rule = Callable[..., Node]

_DIRECT = "add sub neg abs sqrt floor ceil max min eq ne lt le gt ge and or xor not"
_OF_C = """exp exp2 expm1 log log2 log1p sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh
    atanh cbrt erf erfc lgamma"""


def _direct(op: str) -> Rule:
    return lambda _, x, *rest: x.scope.graph.apply(op, x, *rest)


def _of_c(name: str) -> Rule:
    return lambda _, *args: function(name, *args)


def _select_n(_: Params, index: Node, *cases: Node) -> Node:
    if index.dtype.kind == "b":
        return index.select(cases[-1], cases[0])
    chosen = cases[0]
    for i, case in enumerate(cases[1:], 1):
        chosen = (index >= i).select(case, chosen)
    return chosen


def _convert(params: Params, x: Node) -> Node:
    dtype = np.dtype(params["new_dtype"])
    if dtype.kind == "b":
        return x if x.dtype.kind == "b" else x.apply("ne", 0)
    if x.dtype.kind == "f" and dtype.kind != "f":
        return x.scope.graph.node("convert", (x,), dtype)  # it saturates, which NumPy's does not
    return x.astype(dtype)


def _bitcast(params: Params, x: Node) -> Node:
    dtype = np.dtype(params["new_dtype"])
    if dtype.itemsize != x.dtype.itemsize:
        raise Unsupported("bitcast_convert_type changes the size of a number")
    return x.scope.graph.apply("bitcast", x, dtype=dtype)


def _quotient_and_remainder(a: Node, b: Node) -> tuple[Node, Node]:
    """Of whole numbers, with XLA's results wherever the machine's instruction would trap."""
    by_zero = b.apply("eq", 0)
    traps = by_zero
    if a.dtype.kind == "i":
        traps = traps | (b.apply("eq", -1) & a.apply("eq", int(np.iinfo(a.dtype).min)))
    divisor = traps.select(1, b)
    all_ones = ~a.scope.graph.constant(0, a.dtype)
    return by_zero.select(all_ones, a / divisor), by_zero.select(a, a.apply("rem", divisor))


def _mul(_: Params, a: Node, b: Node) -> Node:
    """A product with a boolean mask is a choice, as XLA makes it, so a masked NaN is zero."""
    for mask, other in ((a, b), (b, a)):
        is_mask = mask.op == "convert" and mask.args[0].dtype.kind == "b"
        if is_mask and other.dtype.kind == "f" and not other.is_constant:
            return mask.args[0].select(other, 0)
    return a * b


def _div(_: Params, a: Node, b: Node) -> Node:
    return a / b if a.dtype.kind == "f" else _quotient_and_remainder(a, b)[0]


def _rem(_: Params, a: Node, b: Node) -> Node:
    return function("fmod", a, b) if a.dtype.kind == "f" else _quotient_and_remainder(a, b)[1]


def _shift(op: str) -> Rule:
    def rule(_: Params, x: Node, count: Node) -> Node:
        bits = 8 * x.dtype.itemsize
        within = (count >= 0) & (count < bits)
        shifted = x.apply(op, within.select(count, bits - 1))
        return shifted if op == "shift_right_arithmetic" else within.select(shifted, 0)

    return rule


def _integer_pow(params: Params, x: Node) -> Node:
    """By repeated squaring."""
    power = x.scope.graph.constant(1, x.dtype)
    for bit in bin(abs(params["y"]))[2:]:
        power = power * power
        if bit == "1":
            power = power * x
    return power if params["y"] >= 0 else 1 / power


def _pow(_: Params, x: Node, y: Node) -> Node:
    if y.is_constant and y.detail in (0, 1, 2):
        return _integer_pow({"y": int(y.detail)}, x)
    return function("pow", x, y.astype(x.dtype))


def _polynomial(_: Params, x: Node, *coefficients: Node) -> Node:
    """Horner's rule."""
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _as_integer(x: Node) -> Node:
    return x.scope.graph.apply("bitcast", x, dtype=np.dtype(f"i{x.dtype.itemsize}"))


def _in_total_order(op: str) -> Rule:
    """A comparison by IEEE 754's totalOrder, in which -0 is below 0 and NaN has its place."""

    def rank(x: Node) -> Node:
        if x.dtype.kind != "f":
            return x
        bits = _as_integer(x)
        return (bits < 0).select(bits.apply("xor", int(np.iinfo(bits.dtype).max)), bits)

    return lambda _, a, b: rank(a).apply(op, rank(b))


def _nextafter(_: Params, x: Node, toward: Node) -> Node:
    """Neighbouring numbers of one sign have neighbouring bit patterns."""
    is_zero = x.apply("eq", 0)
    bits = _as_integer(is_zero.select(x.apply("copysign", toward), x))
    grows = is_zero | (x > 0).apply("eq", toward > x)
    moved = x.scope.graph.apply("bitcast", grows.select(bits + 1, bits - 1), dtype=x.dtype)
    is_ordered = (x < toward) | (x > toward)
    return is_ordered.select(moved, x.apply("eq", x).select(toward, x))


def _sign(_: Params, x: Node) -> Node:
    if x.dtype.kind == "u":
        return x.apply("min", 1)
    return (x > 0).select(1, (x < 0).select(-1, x))


def _round(params: Params, x: Node) -> Node:
    to_even = params["rounding_method"].name == "TO_NEAREST_EVEN"
    return x.apply("rint" if to_even else "round")


def _reduce_precision(params: Params, x: Node) -> Node:
    """JAX puts such a rounding, which changes nothing, on what a checkpoint stores."""
    own = np.finfo(x.dtype)
    if params["exponent_bits"] < own.nexp or params["mantissa_bits"] < own.nmant:
        raise Unsupported("reduce_precision drops some bits")
    return x


ELEMENTWISE: dict[str, Rule] = {
    **{name: _direct(name) for name in _DIRECT.split()},
    **{name: _of_c(name) for name in _OF_C.split()},
    **{op: _shift(op) for op in ("shift_left", "shift_right_logical", "shift_right_arithmetic")},
    **{f"{op}_to": _in_total_order(op) for op in ("lt", "le")},
    "add_any": _direct("add"),
    "select_n": _select_n,
    "convert_element_type": _convert,
    "bitcast_convert_type": _bitcast,
    "mul": _mul,
    "div": _div,
    "rem": _rem,
    "integer_pow": _integer_pow,
    "pow": _pow,
    "polynomial": _polynomial,
    "fma": _direct("fma"),
    "fmuladd": lambda _, a, b, c: a * b + c,
    "nextafter": _nextafter,
    "digamma": lambda _, x: special.digamma(x),
    "erf_inv": lambda _, x: special.erf_inv(x),
    "sign": _sign,
    "round": _round,
    "reduce_precision": _reduce_precision,
    "square": lambda _, x: x * x,
    "one_minus_square": lambda _, x: (1 + x) * (1 - x),
    "rsqrt": lambda _, x: 1 / x.apply("sqrt"),
    "logistic": lambda _, x: 1 / (1 + function("exp", -x)),
    "is_finite": lambda _, x: abs(x) < np.inf,
    "clamp": lambda _, low, x, high: x.apply("max", low).apply("min", high),
}
