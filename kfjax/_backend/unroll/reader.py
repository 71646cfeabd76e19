"""Reads a jaxpr into the graph, one rule for each family of operations."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from kfjax._backend.unroll import control, lanes
from kfjax._backend.unroll.graph import Graph, Node, Unsuitable, Value, array_of
from kfjax._numerics.loops import ANYWHERE
from kfjax._numerics.tangents import HAS_SHORTCUT

ELEMENTWISE = frozenset(
    """abs acos acosh add and asin asinh atan atan2 atanh cbrt ceil clamp convert_element_type cos
    cosh digamma div eq erf erfc exp exp2 expm1 floor ge gt integer_pow is_finite le lgamma log
    log1p logistic lt max min mul ne neg not one_minus_square or pow rem round rsqrt select_n sign
    shift_left sin sinh sqrt square stop_gradient sub tan tanh xor""".split()  # noqa: SIM905
)
_REDUCTIONS = {
    "reduce_sum": lax.add_p, "reduce_prod": lax.mul_p, "reduce_max": lax.max_p,
    "reduce_min": lax.min_p, "reduce_and": lax.and_p, "reduce_or": lax.or_p,
}  # fmt: skip


def _broadcast(p: dict[str, Any], x: np.ndarray) -> np.ndarray:
    sizes = dict(zip(p["broadcast_dimensions"], x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(i, 1) for i in range(len(p["shape"]))]), p["shape"])


def _slice(p: dict[str, Any], x: np.ndarray) -> np.ndarray:
    bounds = p["start_indices"], p["limit_indices"], p["strides"] or (1,) * x.ndim
    return x[(*map(slice, *bounds), ...)]


# Operations that only move entries about, done here in NumPy.
_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "reshape": lambda p, x: x.transpose(p["dimensions"] or range(x.ndim)).reshape(p["new_sizes"]),
    "squeeze": lambda p, x: x.squeeze(tuple(p["dimensions"])),
    "transpose": lambda p, x: x.transpose(p["permutation"]),
    "concatenate": lambda p, *xs: np.concatenate(xs, p["dimension"]),
    "stack": lambda p, *xs: np.stack(xs, p["axis"]),
    "split": lambda p, x: np.split(x, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "copy": lambda p, x: x,
}
# The rest of them, with the operands that are moved. JAX runs these on the entries' numbers.
_INDEXED_MOVES = {
    "gather": [0], "dynamic_slice": [0], "dynamic_update_slice": [0, 1], "scatter": [0, 2],
    "pad": [0, 1], "rev": [0], "unstack": [0], "tile": [0],
}  # fmt: skip


def read(graph: Graph, jaxpr: Any, args: Sequence[Value]) -> list[Value]:
    """The outputs of a jaxpr, whose constants are all concrete."""
    consts = [literal(graph, const) for const in getattr(jaxpr, "consts", ())]
    return read_open(graph, getattr(jaxpr, "jaxpr", jaxpr), [*consts, *args])


def literal(graph: Graph, value: Any, dtype: Any = None) -> Value:
    if isinstance(value, jax.core.Tracer):
        raise Unsuitable
    dtype = jax.typeof(value).dtype if dtype is None else dtype
    return graph.settle(graph.constant(value, _plain(dtype)))


def read_open(graph: Graph, jaxpr: Any, args: Sequence[Value]) -> list[Value]:
    """The outputs of a jaxpr, given its constants and then its arguments."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], args, strict=True))

    def get(atom: Any) -> Value:
        if isinstance(atom, Literal):
            return literal(graph, atom.val, atom.aval.dtype)  # pyright: ignore
        return values[atom]

    for eqn in jaxpr.eqns:
        if eqn.effects:
            raise Unsuitable
        if not eqn.outvars:  # differentiation can leave a call with nothing to compute
            continue
        results = _apply(graph, eqn, [get(atom) for atom in eqn.invars])
        values.update(zip(eqn.outvars, results, strict=True))
    return [get(atom) for atom in jaxpr.outvars]


def _plain(dtype: Any) -> Any:
    if not isinstance(dtype, np.dtype):  # a random key, say
        raise Unsuitable
    return dtype


def _apply(graph: Graph, eqn: Any, args: list[Value]) -> list[Value]:
    name = eqn.primitive.name
    avals = [var.aval for var in eqn.outvars]
    for aval in avals:
        _plain(getattr(aval, "dtype", None))
    if name == "jit" and eqn.params["name"] == ANYWHERE and avals[0].shape == ():
        flags = graph.whole(args[0], bool)
        if flags.value is not None:
            return [literal(graph, flags.value.any())]
        return [graph.settle(graph.node("any", lanes.any_lane, [flags], (), avals[0].dtype, False))]
    if name in ("jit", "closed_call", "eval_jaxpr"):
        return read(graph, eqn.params.get("jaxpr", eqn.params.get("call_jaxpr")), args)
    if name in ("custom_jvp_call", "custom_vjp_call"):
        inner = eqn.params["call_jaxpr"]
        if graph.final or [e.params.get("name") for e in inner.eqns] == [HAS_SHORTCUT]:
            return read(graph, inner, args)
    if name == "name" or (name == "reduce_precision" and _keeps_precision(eqn)):
        return args
    results = None
    if name in control.RULES:
        results = control.RULES[name](graph, eqn, args, read)
    elif all(aval.size <= graph.largest for aval in avals):
        results = _by_entries(graph, eqn, args)
    return _as_whole(graph, eqn, args) if results is None else results


def _keeps_precision(eqn: Any) -> bool:
    """JAX puts such a rounding on what a checkpoint stores."""
    info = jnp.finfo(eqn.outvars[0].aval.dtype)
    return eqn.params["exponent_bits"] >= info.nexp and eqn.params["mantissa_bits"] >= info.nmant


def _by_entries(graph: Graph, eqn: Any, args: list[Value]) -> list[Value] | None:
    """The results entry by entry, or None where that is not known or would not pay."""
    name, aval = eqn.primitive.name, eqn.outvars[0].aval
    if name == "iota":
        return [literal(graph, np.indices(aval.shape)[eqn.params["dimension"]], aval.dtype)]
    arrays = [arg for arg in args if isinstance(arg, np.ndarray)]
    if len(arrays) < len(args):
        return None
    if name in ELEMENTWISE or name == "add_any":
        primitive = lax.add_p if name == "add_any" else eqn.primitive
        return [_map(functools.partial(graph.scalar, primitive, eqn.params, aval.dtype), *arrays)]
    if name in _MOVES:
        moved = _MOVES[name](eqn.params, *arrays)
        return moved if eqn.primitive.multiple_results else [moved]
    if name in _REDUCTIONS and arrays[0].size:
        axes = eqn.params["axes"]
        terms = np.moveaxis(arrays[0], axes, range(len(axes))).reshape(-1, *aval.shape)
        return [_fold(graph, _REDUCTIONS[name], aval.dtype, terms)]
    if name == "dot_general" and all(
        v.aval.dtype == aval.dtype and v.aval.size for v in eqn.invars
    ):
        factors = lanes.product_operands(*arrays, eqn.params["dimension_numbers"])  # type: ignore
        terms = _map(functools.partial(graph.scalar, lax.mul_p, {}, aval.dtype), *factors)
        return [_fold(graph, lax.add_p, aval.dtype, terms)]
    if name in _INDEXED_MOVES or name == "scatter-add":
        return _indexed(graph, eqn, arrays)
    return None


def _map(function: Callable[..., Node], *arrays: np.ndarray) -> np.ndarray:
    together = np.broadcast(*arrays)
    return array_of([function(*entries) for entries in together], together.shape)


def _fold(graph: Graph, primitive: Any, dtype: Any, terms: np.ndarray) -> np.ndarray:
    combine = functools.partial(graph.scalar, primitive, {}, dtype)
    columns = terms.reshape(len(terms), -1).T
    return array_of([functools.reduce(combine, column) for column in columns], terms.shape[1:])


def _indexed(graph: Graph, eqn: Any, args: list[np.ndarray]) -> list[Value] | None:
    """Indexing with constant indices: JAX itself says which entry goes where."""
    adds = eqn.primitive.name == "scatter-add"
    moved = [0, 2] if adds else _INDEXED_MOVES[eqn.primitive.name]
    pool, operands, indices = [], [], []
    for i, (arg, var) in enumerate(zip(args, eqn.invars, strict=True)):
        if i in moved:
            if var.aval.dtype.itemsize < 4:  # too narrow to hold the entries' numbers
                return None
            numbers = 1 + len(pool) + np.arange(arg.size).reshape(arg.shape)
            operands.append(numbers.astype(var.aval.dtype))
            pool.extend(arg.flat)
        else:
            indices.append(graph.whole(arg, var.aval.dtype))
            operands.append(indices[-1].value)
    if any(index.value is None for index in indices) or (adds and operands[0].dtype.kind != "f"):
        return None
    key = (id(eqn), *indices)
    if key not in graph.memo:
        graph.memo[key] = _destinations(eqn, operands) if adds else _sources(eqn, operands)
    if adds:
        total = list(args[0].flat)
        for to, term in zip(graph.memo[key].flat, args[2].flat, strict=True):
            if to > 0:
                total[to - 1] = graph.scalar(lax.add_p, {}, term.dtype, total[to - 1], term)
        return [array_of(total, args[0].shape)]
    if graph.memo[key] is None:
        return None
    return [array_of([pool[i - 1] for i in at.flat], at.shape) for at in graph.memo[key]]


def _sources(eqn: Any, operands: list[np.ndarray]) -> list[np.ndarray] | None:
    """For each entry of each result, the number of the entry that it copies."""
    params = {**eqn.params, "fill_value": 0} if "fill_value" in eqn.params else eqn.params
    with jax.core.eval_context():
        results = eqn.primitive.bind(*operands, **params)
        results = [np.asarray(r).astype(int) for r in jax.tree.leaves(results)]
    return results if all(result.all() for result in results) else None  # 0 is out of bounds


def _destinations(eqn: Any, operands: list[np.ndarray]) -> np.ndarray:
    """For each update of a scatter-add, the number of the entry that it is added to, or 0."""
    numbers, indices, updates = operands
    with jax.core.eval_context():
        _, back = jax.vjp(lambda u: eqn.primitive.bind(numbers, indices, u, **eqn.params), updates)
        return np.asarray(back(numbers)[0]).astype(int)


def _product(graph: Graph, eqn: Any, nodes: list[Node]) -> Node:
    """Over lanes, a product reads a transposed or negated matrix at no cost."""
    aval, negative = eqn.outvars[0].aval, False
    summed, batch = map(list, eqn.params["dimension_numbers"])
    for i in range(2):
        while True:
            name = getattr(getattr(nodes[i].compute, "primitive", None), "name", None)
            if name == "neg":
                negative = not negative
            elif name == "transpose" and len(nodes[i].shape) == 2 and len(summed[i]) == 1:
                order = nodes[i].compute.params["permutation"]  # pyright: ignore
                summed[i], batch[i] = (tuple(order[k] for k in x[i]) for x in (summed, batch))
            else:
                break
            nodes[i] = nodes[i].args[0]
    params = {**eqn.params, "dimension_numbers": (tuple(summed), tuple(batch))}
    compute = lanes.General(eqn.primitive, params, graph.side)
    key = id(eqn), params["dimension_numbers"]
    node = graph.node(key, compute, nodes, aval.shape, aval.dtype)
    minus = lanes.Elementwise(lax.neg_p, {})
    return graph.node(("neg",), minus, [node], aval.shape, aval.dtype) if negative else node


def _as_whole(graph: Graph, eqn: Any, args: list[Value]) -> list[Value]:
    nodes = [graph.whole(arg, var.aval.dtype) for arg, var in zip(args, eqn.invars, strict=True)]
    primitive, avals = eqn.primitive, [var.aval for var in eqn.outvars]
    if primitive.name == "dot_general" and any(node.varying for node in nodes):
        return [graph.settle(_product(graph, eqn, nodes))]
    if primitive.name in ELEMENTWISE or primitive.name == "add_any":
        compute = lanes.Elementwise(primitive, eqn.params)
    else:
        compute = lanes.General(primitive, eqn.params, graph.side)
    node = graph.node(id(eqn), compute, nodes, avals[0].shape, avals[0].dtype)
    if not primitive.multiple_results:
        return [graph.settle(node)]
    return [
        graph.settle(graph.node(("item", i), lanes.item, [node], aval.shape, aval.dtype))
        for i, aval in enumerate(avals)
    ]
