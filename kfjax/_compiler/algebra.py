"""Constant folding, and the identities that keep a graph small.

The identities are exact in floating point, but for two. A product with a constant zero is zero,
even if the other factor is not finite: that is how sparse matrices come to cost nothing. And x + 0
is x, even if x is -0, as it is in XLA.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from kfjax._compiler.graph import Graph, Node


def _divided(a: Any, b: Any) -> Any:
    """Whole numbers round toward zero."""
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


def _converted(x: Any) -> Any:
    return x


FOLDS: dict[str, Callable[..., Any]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": _divided, "rem": np.fmod,
    "neg": np.negative, "abs": np.abs, "sqrt": np.sqrt, "floor": np.floor, "ceil": np.ceil,
    "max": np.maximum, "min": np.minimum,
    "eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal,
    "gt": np.greater, "ge": np.greater_equal,
    "and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert,
    "convert": _converted,
}  # fmt: skip
COMPARISONS = frozenset(["eq", "ne", "lt", "le", "gt", "ge"])
COMMUTATIVE = frozenset(["add", "mul", "max", "min", "and", "or", "xor", "eq", "ne"])


def simplified(graph: "Graph", op: str, dtype: np.dtype, args: tuple["Node", ...]) -> "Node | None":
    """A simpler node with the value of this operation, if one is known."""
    rule = _RULES.get(op)
    return None if rule is None else rule(graph, dtype, *args)


def ramp(graph: "Graph", start: "Node", stride: int, lanes: int) -> "Node":
    """The indices start, start + stride and so on, one in each lane."""
    return graph.node("ramp", (start,), start.dtype, lanes, stride) if stride else start


def _add(graph: "Graph", _: np.dtype, a: "Node", b: "Node") -> "Node | None":
    for x, other in ((a, b), (b, a)):
        if x.op == "constant" and x.detail == 0:
            return other
    for x, other in ((a, b), (b, a)):
        if x.op == "ramp" and other.op == "ramp":
            return ramp(graph, x.args[0] + other.args[0], x.detail + other.detail, x.lanes)
        if x.op == "ramp" and other.lanes == 1:
            return ramp(graph, x.args[0] + other, x.detail, x.lanes)
    return None


def _sub(graph: "Graph", _: np.dtype, a: "Node", b: "Node") -> "Node | None":
    if b.equals(0):
        return a
    return a + b * -1 if b.op == "ramp" else None


def _mul(graph: "Graph", _: np.dtype, a: "Node", b: "Node") -> "Node | None":
    for x, other in ((a, b), (b, a)):
        if x.op != "constant":
            continue
        if x.detail == 0:
            return x
        if x.detail == 1:
            return other
        if other.op == "ramp":
            return ramp(graph, other.args[0] * x, other.detail * int(x.detail), other.lanes)
    return None


def _div(graph: "Graph", dtype: np.dtype, a: "Node", b: "Node") -> "Node | None":
    if a.equals(0) or b.equals(1):
        return a
    if b.is_constant and dtype.kind == "f" and abs(np.frexp(b.detail)[0]) == 0.5:
        inverse = 1 / b.detail  # exact, for a power of two
        return a * graph.constant(inverse, dtype) if abs(inverse) >= np.finfo(dtype).tiny else None
    return None


def _logical(neutral: bool) -> Callable[..., "Node | None"]:
    def rule(_: "Graph", dtype: np.dtype, a: "Node", b: "Node") -> "Node | None":
        for x, other in ((a, b), (b, a)):
            if x.is_constant and dtype.kind == "b":
                return other if x.detail == neutral else x
        return a if a is b else None

    return rule


def _extremum(_: "Graph", __: np.dtype, a: "Node", b: "Node") -> "Node | None":
    return a if a is b else None


def _involution(op: str) -> Callable[..., "Node | None"]:
    return lambda _, __, x: x.args[0] if x.op == op else None


def _abs(_: "Graph", dtype: np.dtype, x: "Node") -> "Node | None":
    if x.op == "abs" or dtype.kind in "ub":
        return x
    return abs(x.args[0]) if x.op == "neg" else None


def _eq(_: "Graph", __: np.dtype, a: "Node", b: "Node") -> "Node | None":
    """A branch's index is often a condition that was made a number."""
    is_flag = a.op == "convert" and a.args[0].dtype.kind == "b"
    if is_flag and b.equals(1):
        return a.args[0]
    return ~a.args[0] if is_flag and b.equals(0) else None


def _select(_: "Graph", dtype: np.dtype, condition: "Node", a: "Node", b: "Node") -> "Node | None":
    if condition.op == "constant":
        return a if condition.detail else b
    if a is b:
        return a
    if condition.op == "not":
        return condition.args[0].select(b, a)
    if a.op == "select" and a.args[0] is condition:
        return condition.select(a.args[1], b)
    if b.op == "select" and b.args[0] is condition:
        return condition.select(a, b.args[2])
    if dtype.kind == "b" and b.equals(False):
        return condition & a
    return None


def _convert(_: "Graph", dtype: np.dtype, x: "Node") -> "Node | None":
    return x if x.dtype == dtype else None


_RULES: dict[str, Callable[..., "Node | None"]] = {
    "add": _add, "sub": _sub, "mul": _mul, "div": _div,
    "and": _logical(True), "or": _logical(False), "max": _extremum, "min": _extremum,
    "neg": _involution("neg"), "not": _involution("not"), "abs": _abs,
    "eq": _eq, "select": _select, "convert": _convert,
}  # fmt: skip
