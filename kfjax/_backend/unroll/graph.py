"""The expression graph, and the algebra that keeps it small."""

import dataclasses
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np
from jax import lax

from kfjax._backend.unroll import lanes

_serials = itertools.count()


class Unsuitable(Exception):
    """The program is too large for this graph, or holds something that it cannot carry."""


@dataclasses.dataclass(eq=False, slots=True, repr=False)
class Node:
    """One array, usually a scalar. If it is `varying`, it is written with a last axis of lanes."""

    shape: tuple[int, ...]
    dtype: Any
    varying: bool = False
    depth: int = 0  # of the innermost loop or branch whose variables it depends on
    compute: Callable[..., Any] | None = None  # (node, the arrays of args, lanes) -> array
    args: tuple["Node", ...] = ()
    key: Hashable = None
    value: Any = None  # of a constant
    weight: int = 1  # how many operations it stands for
    # Of a loop or branch: keeps just the work that the outputs with these indices need.
    prune: Callable[[frozenset[int]], None] | None = None
    series: np.ndarray | None = None  # a loop's output, entry by entry
    serial: int = dataclasses.field(default_factory=_serials.__next__)

    def equals(self, number: float) -> bool:
        return self.value is not None and self.shape == () and bool(self.value == number)


# A small array is held as a NumPy array of scalar nodes, and a large one as a single node.
Value: TypeAlias = "np.ndarray | Node"

_FOLD: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("add", "abs", "sqrt", "square", "floor", "sign")},
    **{name: getattr(np, name) for name in ("exp", "log", "sin", "cos")},
    "sub": np.subtract, "mul": np.multiply, "max": np.maximum, "min": np.minimum,
    "eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal,
    "gt": np.greater, "ge": np.greater_equal, "is_finite": np.isfinite,
    "and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert, "neg": lambda x: 0 - x,
    "convert_element_type": lambda x: x, "stop_gradient": lambda x: x,
}  # fmt: skip
_COMMUTES = {"add", "mul", "max", "min", "and", "or", "eq", "ne"}


class Graph:
    """Builds nodes, each distinct one once. Arrays of up to `largest` entries are taken apart.

    A `final` graph will not be differentiated, so it can forget all that only guides derivatives.
    """

    def __init__(
        self, largest: int, capacity: float, final: bool, fuses: bool, side: int, splits: bool
    ) -> None:
        self.largest = largest
        self.final = final
        self.fuses = fuses  # whether arithmetic is gathered into kernels
        self.side = side  # of the largest product on a single lane that is written out
        self.splits = splits  # whether what lanes share in an outer loop gets a loop of its own
        self.capacity = capacity
        self.depth = 0
        self.memo: dict[Hashable, Any] = {}
        self._nodes: dict[Hashable, Node] = {}

    def node(
        self,
        key: Hashable,
        compute: Callable[..., Any],
        args: Sequence[Node],
        shape: tuple[int, ...],
        dtype: Any,
        varying: bool | None = None,
    ) -> Node:
        """The node that applies the operation named `key` to `args`."""
        args = tuple(args)
        found = self._nodes.get((key, args))
        if found is None:
            if len(self._nodes) > self.capacity:
                raise Unsuitable
            varying = any(arg.varying for arg in args) if varying is None else varying
            depth = max((arg.depth for arg in args), default=0)
            found = self._nodes[key, args] = Node(shape, dtype, varying, depth, compute, args, key)
        return found

    def constant(self, value: Any, dtype: Any) -> Node:
        value = np.asarray(value).astype(dtype)
        key = (value.dtype, value.shape, value.tobytes())
        if key not in self._nodes:
            self._nodes[key] = Node(value.shape, value.dtype, value=value, weight=0)
        return self._nodes[key]

    def variable(self, like: Node, varying: bool, shape: tuple[int, ...] | None = None) -> Node:
        """A placeholder that the current loop or branch binds."""
        return Node(like.shape if shape is None else shape, like.dtype, varying, self.depth)

    def settle(self, node: Node) -> Value:
        """The form in which an array of this size is held."""
        return self.entries(node) if np.prod(node.shape) <= self.largest else node

    def entries(self, value: Value) -> np.ndarray:
        if not isinstance(value, Node):
            return value
        if value.shape == ():
            return array_of([value], ())
        if value.value is not None:
            return array_of([self.constant(x, value.dtype) for x in value.value.flat], value.shape)
        places = np.ndindex(value.shape)
        taken = [self.node(("take", at), lanes.take, [value], (), value.dtype) for at in places]
        return array_of(taken, value.shape)

    def whole(self, value: Value, dtype: Any) -> Node:
        if isinstance(value, Node):
            return value
        flat = list(value.flat)
        if value.shape == ():
            return flat[0]
        if all(entry.value is not None for entry in flat):
            return self.constant(np.reshape([entry.value for entry in flat], value.shape), dtype)
        source = flat[0].args[0] if flat[0].compute is lanes.take else None
        if source and source.shape == value.shape and list(self.entries(source).flat) == flat:
            return source
        return self.node(("stack", value.shape), lanes.stack, flat, value.shape, dtype)

    def scalar(self, primitive: Any, params: dict[str, Any], dtype: Any, *args: Node) -> Node:
        """An elementwise operation on scalars, simplified where possible."""
        name = primitive.name
        if name in _FOLD and all(arg.value is not None for arg in args):
            with np.errstate(all="ignore"):
                return self.constant(_FOLD[name](*(arg.value for arg in args)), dtype)
        simpler = self._simplify(name, params, dtype, *args)
        if simpler is not None:
            return simpler
        if name in _COMMUTES:
            args = tuple(sorted(args, key=lambda arg: arg.serial))
        key = (name, *((k, v) for k, v in params.items() if v is not None))
        return self.node(key, lanes.Elementwise(primitive, params), args, (), dtype)

    def _simplify(
        self, name: str, params: dict[str, Any], dtype: Any, a: Node, *rest: Node
    ) -> Node | None:
        if name == "select_n":
            if a.value is not None:
                return rest[int(a.value)]
            return rest[0] if all(case is rest[0] for case in rest) else None
        if name == "convert_element_type":
            return a if a.dtype == dtype else None
        if name == "integer_pow":
            if a.value is not None and params["y"] > 0:
                return self.constant(a.value ** params["y"], dtype)
            return a if params["y"] == 1 else None
        if len(rest) != 1 or a.dtype != dtype:
            return None
        b = rest[0]
        if name in ("add", "mul") or (name in ("and", "or") and dtype == np.bool_):
            neutral = 1 if name in ("mul", "and") else 0
            for x, other in ((a, b), (b, a)):
                if x.equals(neutral):
                    return other
                if name != "add" and x.equals(1 - neutral):
                    return x
            if name == "add" and self.final:
                return self._with_one_log(a, b)
        elif name == "sub":
            if b.equals(0):
                return a
            if a.equals(0):
                return self.scalar(lax.neg_p, {}, dtype, b)
            if b.key == ("stop_gradient",) and b.args[0] is a:
                tangent = self.node("tangent", lanes.tangent_only, [a], (), dtype)
                return self.constant(0, dtype) if self.final else tangent
        elif name == "div":
            if a.equals(0) or b.equals(1):
                return a
            if a.value is not None and b.value is not None and np.dtype(dtype).kind == "f":
                with np.errstate(all="ignore"):
                    return self.constant(a.value / b.value, dtype)
        return None

    def _with_one_log(self, a: Node, b: Node) -> Node | None:
        """log x + log y as 2 log(sqrt(x) sqrt(y)), which costs less and cannot overflow."""
        if not (_is(b, "log") and a.varying == b.varying and a.depth == b.depth):
            return None

        def apply(primitive: Any, *args: Node) -> Node:
            params = b.compute.params if len(args) == 1 else {}  # pyright: ignore
            return self.scalar(primitive, params, a.dtype, *args)

        if _is(a, "log"):
            product = apply(lax.mul_p, *(apply(lax.sqrt_p, *x.args) for x in (a, b)))
            return apply(lax.mul_p, self.constant(2, a.dtype), apply(lax.log_p, product))
        for log, rest in (a.args, a.args[::-1]) if _is(a, "add") else ():
            if _is(log, "log") and (pair := self._with_one_log(log, b)):
                return apply(lax.add_p, rest, pair)
        return None


def _is(node: Node, name: str) -> bool:
    """Whether this is that elementwise operation, on real scalars."""
    named = isinstance(node.compute, lanes.Elementwise) and node.compute.primitive.name == name
    return named and node.shape == () and node.dtype.kind == "f"


def array_of(nodes: Sequence[Node], shape: tuple[int, ...]) -> np.ndarray:
    array = np.empty(len(nodes), object)
    array[:] = nodes
    return array.reshape(shape)
