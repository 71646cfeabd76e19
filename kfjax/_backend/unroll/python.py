"""A small graph as a Python function of floats, which is done before a call into XLA has begun."""

import collections
import math
import struct
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from kfjax._backend.unroll import lanes
from kfjax._backend.unroll.graph import Node, Unsuitable
from kfjax._backend.unroll.schedule import reach

_FUNCTIONS = """acos acosh asin asinh atan atan2 atanh cos cosh erf erfc exp expm1 lgamma log log1p
pow sin sinh sqrt tan tanh""".split()  # noqa: SIM905
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
# By the kind of the result: a float, a signed integer or a boolean.
_ARITHMETIC = {
    "add": "{0} + {1}", "sub": "{0} - {1}", "mul": "{0} * {1}", "neg": "-{0}", "abs": "abs({0})",
    "max": "{0} if {0} > {1} or {0} != {0} else {1}",
    "min": "{0} if {0} < {1} or {0} != {0} else {1}",
}  # fmt: skip
_TEMPLATES = {
    "f": _ARITHMETIC | {name: f"{name}({{all}})" for name in _FUNCTIONS} | {
        "div": "{0} / {1}", "square": "{0} * {0}", "integer_pow": "{0} ** {y}",
        "rsqrt": "1 / sqrt({0})", "floor": "float(floor({0}))",
        "sign": "1.0 if {0} > 0 else -1.0 if {0} < 0 else {0}", "stop_gradient": "{0}",
        "round TO_NEAREST_EVEN": "round({0}, 0)", "convert_element_type": "float({0})",
    },
    "i": _ARITHMETIC | {"convert_element_type": "int({0})"},
    "b": {name: f"{{0}} {symbol} {{1}}" for name, symbol in _COMPARISONS.items()} | {
        "and": "{0} and {1}", "or": "{0} or {1}", "not": "not {0}", "is_finite": "isfinite({0})",
        "convert_element_type": "{0} != 0",
    },
}  # fmt: skip
_LONGEST_LINE = 150  # of an expression that is written inside another


def as_python(inputs: list[Node], output: Node) -> Callable[..., np.ndarray]:
    """A vector of floats, from the inputs as nested lists.

    Where IEEE arithmetic would give infinity or NaN, the function may raise an `ArithmeticError`
    or a `ValueError` instead. Its floats must be doubles, as Python's are.
    """
    if output.compute is not lanes.stack or output.dtype != np.float64:
        raise Unsuitable
    work = reach(output.args, 0)[0]
    templates = {node: _template(node) for node in work}
    uses = collections.Counter(output.args)
    for node, template in templates.items():
        for i, arg in enumerate(node.args):
            uses[arg] += template.count(f"{{{i}}}") + template.count("{all}")
    text, lines = {node: f"given{i}" for i, node in enumerate(inputs)}, []

    def read(node: Node) -> str:
        if node.value is not None and node.shape:
            raise Unsuitable
        return text[node] if node.value is None else f"({node.value.item()!r})"

    for i, (node, template) in enumerate(templates.items()):
        args, params = [*map(read, node.args)], getattr(node.compute, "params", {})
        text[node] = f"({template.format(*args, all=', '.join(args), **params)})"
        if uses[node] > 1 or len(text[node]) > _LONGEST_LINE:
            lines.append(f"x{i} = {text[node]}")
            text[node] = f"x{i}"
    lines.append(f"return frombuffer(pack({', '.join(map(read, output.args))}))")
    scope: dict[str, Any] = {
        n: getattr(math, n) for n in (*_FUNCTIONS, "floor", "isfinite", "inf", "nan")
    }
    scope |= {"frombuffer": np.frombuffer, "pack": struct.Struct(f"={len(output.args)}d").pack}
    exec("\n    ".join([f"def run({', '.join(map(read, inputs))}):", *lines]), scope)
    return scope["run"]


def _template(node: Node) -> str:
    if node.compute is lanes.take:
        return "{0}" + "".join(f"[{i}]" for i in node.key[1])  # pyright: ignore
    if node.shape or not isinstance(node.compute, lanes.Elementwise):
        raise Unsuitable
    if jnp.issubdtype(node.dtype, jnp.floating) and node.dtype != np.float64:
        raise Unsuitable
    name, params = node.compute.primitive.name, node.compute.params
    if name == "select_n" and node.args[0].dtype == np.bool_:
        return "{2} if {0} else {1}"
    name = f"round {params['rounding_method'].name}" if name == "round" else name
    try:
        return _TEMPLATES[np.dtype(node.dtype).kind][name]
    except KeyError:
        raise Unsuitable from None
