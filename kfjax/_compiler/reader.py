"""Interprets a jaxpr into the graph, and records what reverse mode needs.

The derivative of each ordinary primitive is JAX's own, as are custom ones: its VJP is traced once
for each signature, and read like any other jaxpr. Only loops and branches have rules here.
"""

import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from kfjax._compiler import arrays, control
from kfjax._compiler.arrays import Indexed, Value, size_of
from kfjax._compiler.contractions import CONTRACTIONS
from kfjax._compiler.control import Body, Cotangents, Linearised, Sink
from kfjax._compiler.decompositions import DECOMPOSITIONS
from kfjax._compiler.elementwise import add, elementwise
from kfjax._compiler.graph import BOOL, TYPES, Graph, Node, Unsupported
from kfjax._compiler.indexing import INDEXING, scatter
from kfjax._compiler.moves import MOVES, is_key, result_type
from kfjax._compiler.scalars import ELEMENTWISE
from kfjax._compiler.threefry import RANDOM, packed
from kfjax._compiler.tracing import decomposition_of, lowered, signature_of, vjp_of
from kfjax._numerics.loops import BOUNDED_LOOP, SHORT_SCAN

RULES = MOVES | INDEXING | CONTRACTIONS | RANDOM
_IDENTITIES = frozenset(
    """copy copy_p mesh_cast name optimization_barrier pvary reshard sharding_constraint
    stop_gradient""".split()  # noqa: SIM905
)
_CALLS = frozenset(["jit", "closed_call", "eval_jaxpr", "remat2", "checkpoint", "custom_vmap_call"])
_CUSTOM_CALLS = frozenset(["custom_jvp_call", "custom_vjp_call"])


class _Equation(NamedTuple):
    eqn: JaxprEqn
    name: str
    # Whether it is x - stop_gradient(x), which is zero even where x is too large to subtract.
    is_shadow: bool
    is_large: bool  # whether it has an array that may be in memory


def linearise(
    graph: Graph,
    jaxpr: Any,
    args: Sequence[Value],
    active: Sequence[bool],
    sinks: Mapping[int, Sink] | None = None,
    call: str = "",
) -> Linearised:
    """The results of a jaxpr, and their pullback.

    Args:
        graph: Where to build.
        jaxpr: The function.
        args: Any of its constants that are traced, and then its arguments.
        active: Whether the derivative in each of them is wanted.
        sinks: For some results, what to do with each row if a scan makes them.
        call: The name of the function, by which some loops are recognised.
    """
    equations, known, invars, outvars = _prepared(graph, jaxpr)
    moving = {id(var) for var, is_active in zip(invars, active, strict=True) if is_active}
    values = {id(var): x for var, x in zip(invars, args, strict=True)} | known
    sink_of = {id(outvars[position]): sink for position, sink in (sinks or {}).items()}
    records: list[tuple[JaxprEqn, Callable[[Cotangents], Cotangents]]] = []
    for equation in equations:
        eqn = equation.eqn
        operands = [values[id(var)] for var in eqn.invars]
        moves = [id(var) in moving for var in eqn.invars]
        found = _apply(graph, equation, operands, moves, sink_of, call)
        for var, x, is_active in zip(eqn.outvars, found.values, found.active, strict=True):
            values[id(var)] = x
            if is_active:
                moving.add(id(var))
        if any(found.active):
            records.append((eqn, found.pullback))

    def pullback(given: Cotangents) -> Cotangents:
        sums: dict[int, Any] = {}

        def accumulate(variables: Sequence[Any], cotangents: Cotangents) -> None:
            for var, x in zip(variables, cotangents, strict=True):
                if x is not None and id(var) in moving:
                    sums[id(var)] = add(graph, sums.get(id(var)), x, var.aval.dtype)

        accumulate(outvars, given)
        for eqn, back in reversed(records):
            of_results = [sums.pop(id(var), None) for var in eqn.outvars]
            if any(x is not None for x in of_results):
                accumulate(eqn.invars, back(of_results))
        return [sums.get(id(var)) for var in invars]

    results = [values[id(var)] for var in outvars]
    return Linearised(results, [id(var) in moving for var in outvars], pullback)


def read(graph: Graph, jaxpr: Any, args: Sequence[Value]) -> list[Value]:
    """The results of a jaxpr."""
    return linearise(graph, jaxpr, args, [False] * len(args)).values


def _prepared(graph: Graph, closed: Any) -> tuple[list[_Equation], dict[int, Value], Any, Any]:
    """The live equations, the constants by their identities, the arguments and the results."""
    if id(closed) in graph.memo:
        return graph.memo[id(closed)][1]
    jaxpr = getattr(closed, "jaxpr", closed)
    if jaxpr.effects:
        raise Unsupported("a function has a side effect, such as a print or a callback")
    needed, live = {id(var) for var in jaxpr.outvars}, []
    for eqn in reversed(jaxpr.eqns):
        if any(id(var) in needed for var in eqn.outvars):
            needed.update(map(id, eqn.invars))
            live.append(eqn)
    known, captured = {}, []
    for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        if isinstance(value, jax.core.Tracer):
            captured.append(var)
        elif id(var) in needed:
            known[id(var)] = _constant(graph, value, var.aval)
    for atom in (*jaxpr.outvars, *(atom for eqn in live for atom in eqn.invars)):
        if isinstance(atom, Literal):
            known[id(atom)] = _constant(graph, atom.val, atom.aval)
    stopped, equations = {}, []
    for eqn in reversed(live):
        name = eqn.primitive.name
        if name == "stop_gradient":
            stopped[id(eqn.outvars[0])] = eqn.invars[0]
        is_shadow = name == "sub" and stopped.get(id(eqn.invars[1])) is eqn.invars[0]
        for var in eqn.outvars:
            _check_type(var.aval, name)
        sizes = [size_of(var.aval.shape) for var in (*eqn.invars, *eqn.outvars)]
        equations.append(_Equation(eqn, name, is_shadow, max(sizes) > graph.smallest))
    prepared = equations, known, [*captured, *jaxpr.invars], jaxpr.outvars
    graph.memo[id(closed)] = closed, prepared
    return prepared


def _check_type(aval: Any, name: str) -> None:
    dtype = getattr(aval, "dtype", None)
    if dtype not in TYPES and not is_key(dtype) and dtype != jax.dtypes.float0:
        raise Unsupported(f"{name} gives a value of the type {dtype or aval}")


def _constant(graph: Graph, value: Any, aval: Any) -> Value:
    _check_type(aval, "a constant")
    if is_key(aval.dtype):
        with jax.core.eval_context():
            words = np.asarray(jax.random.key_data(value))
        return arrays.constant(graph, np.asarray(packed(words[..., 0], words[..., 1])))
    if aval.dtype == jax.dtypes.float0:
        return arrays.full(graph, aval.shape, graph.operand(0))
    return arrays.constant(graph, np.asarray(value).astype(aval.dtype))


def _apply(
    graph: Graph,
    equation: _Equation,
    args: list[Value],
    active: list[bool],
    sink_of: Mapping[int, Sink],
    call: str,
) -> Linearised:
    eqn, name = equation.eqn, equation.name
    if name in _CALLS:
        callee = _callee(eqn)
        return linearise(graph, callee, args, active, call=eqn.params.get("name", ""))
    if name in _IDENTITIES:
        return Linearised(args, [x and name != "stop_gradient" for x in active], list)
    if name in ("scan", "while", "cond"):
        with graph.inside(graph.placement([arrays.scope_of(graph, args)])):
            if name == "scan":
                return _scan(graph, eqn, args, active, sink_of, call)
            if name == "while":
                return _while(graph, eqn, args, active, call)
            return _cond(graph, eqn, args, active)
    if name in _CUSTOM_CALLS or name == "call_hi_primitive":
        callee = _callee(eqn) if name in _CUSTOM_CALLS else lowered(signature_of(eqn))
        if _is_bounded_loop(callee):  # its own rule is only a way round a limit of JAX's
            return linearise(graph, callee, args, active)
        values = read(graph, callee, args)
    elif equation.is_large:
        values = _numbered(graph, equation, args)
    else:
        values = _evaluate(graph, equation, args)
    if not any(active):
        return Linearised(values, [False] * len(values), list)
    moving = list(map(control.is_real, values))
    return Linearised(values, moving, functools.partial(_pullback, graph, eqn, args, tuple(active)))


def _pullback(
    graph: Graph, eqn: JaxprEqn, args: list[Value], active: tuple[bool, ...], given: Cotangents
) -> Cotangents:
    present = tuple(x is not None for x in given)
    key = id(eqn), active, present
    if key not in graph.memo:
        graph.memo[key] = vjp_of(signature_of(eqn), active, present)
    found = iter(read(graph, graph.memo[key], [*args, *(x for x in given if x is not None)]))
    return [next(found) if is_active else None for is_active in active]


def _numbered(graph: Graph, equation: _Equation, args: list[Value]) -> list[Value]:
    """Value numbering for whole arrays: what has been done to the same operands is not repeated."""
    eqn = equation.eqn
    if id(eqn) not in graph.memo:
        graph.memo[id(eqn)] = signature_of(eqn)
    operands = (x if isinstance(x, Indexed) else tuple(x.flat) for x in args)
    key = graph.memo[id(eqn)], equation.is_shadow, *operands
    scope, values = graph.memo.get(key, (None, []))
    if scope is None or not graph.is_open(scope):
        values = [arrays.settled(graph, x) for x in _evaluate(graph, equation, args)]
        graph.memo[key] = arrays.scope_of(graph, values), values
    return values


def _evaluate(graph: Graph, equation: _Equation, args: list[Value]) -> list[Value]:
    eqn, name = equation.eqn, equation.name
    shape, dtype = result_type(eqn)
    if len(eqn.outvars) == 1 and 0 in shape:
        return [arrays.empty(graph, shape)]
    if equation.is_shadow or dtype == jax.dtypes.float0:
        return [arrays.full(graph, shape, graph.constant(0, dtype if dtype in TYPES else BOOL))]
    if name in ELEMENTWISE:
        function = functools.partial(ELEMENTWISE[name], eqn.params)
        if name in ("mul", "div") and _has_literal_zero(eqn):
            function = functools.partial(_as_written, graph, name)
        return [elementwise(graph, function, args, shape, dtype)]
    if name == "scatter" and eqn.params["update_jaxpr"] is not None:
        return [scatter(functools.partial(_applied, graph, eqn), graph, eqn, *args)]
    if name in RULES:
        found: Any = RULES[name](graph, eqn, *args)
        return found if eqn.primitive.multiple_results else [found]
    if name in DECOMPOSITIONS:
        return read(graph, decomposition_of(signature_of(eqn)), args)
    raise Unsupported(f"the primitive {name} has no rule")


def _applied(graph: Graph, eqn: JaxprEqn, *elements: Node) -> Node:
    """The function of `x.at[i].apply(f)`, on one element and its update."""
    if eqn.params["update_consts"]:
        raise Unsupported("the f of x.at[i].apply(f) closes over an array")
    args = [arrays.array_of([node], ()) for node in elements]
    result: Any = read(graph, eqn.params["update_jaxpr"], args)[0]
    return result[()]


def _has_literal_zero(eqn: JaxprEqn) -> bool:
    """A zero that is written as a number is no sparsity, so that 0 * x is NaN if x is."""
    return any(isinstance(x, Literal) and x.aval.shape == () and x.val == 0 for x in eqn.invars)  # type: ignore


def _as_written(graph: Graph, op: str, a: Node, b: Node) -> Node:
    if a.dtype.kind != "f" or (a.is_constant and b.is_constant and a.equals(0) and op == "mul"):
        return ELEMENTWISE[op]({}, a, b)
    return graph.node(op, (a, b), a.dtype)


def _callee(eqn: JaxprEqn) -> Any:
    return next(eqn.params[key] for key in ("jaxpr", "call_jaxpr", "call") if key in eqn.params)


def _is_bounded_loop(closed: Any) -> bool:
    for eqn in getattr(closed, "jaxpr", closed).eqns:
        if eqn.primitive.name == "eval_jaxpr" and _is_bounded_loop(_callee(eqn)):
            return True
        if eqn.primitive.name == "jit" and eqn.params["name"].startswith(BOUNDED_LOOP):
            return True
    return False


def _body(graph: Graph, jaxpr: Any) -> Body:
    return functools.partial(linearise, graph, jaxpr)


def _scan(
    graph: Graph,
    eqn: JaxprEqn,
    args: list[Value],
    active: list[bool],
    sink_of: Mapping[int, Sink],
    call: str,
) -> Linearised:
    params: Any = eqn.params
    jaxpr, length = params["jaxpr"], params["length"]
    # The parameters that count each kind of operand differ between versions of JAX. Ranks do not.
    inputs = zip(eqn.invars, jaxpr.in_avals, strict=True)
    outputs = zip(eqn.outvars, jaxpr.out_avals, strict=True)
    series = sum(len(var.aval.shape) > aval.ndim for var, aval in inputs)  # type: ignore
    carried = sum(len(var.aval.shape) == aval.ndim for var, aval in outputs)  # type: ignore
    split = len(args) - series
    parts = args[: split - carried], args[split - carried : split], args[split:]
    if length == 0:
        outputs = [arrays.empty(graph, var.aval.shape) for var in eqn.outvars[carried:]]  # type: ignore
        return Linearised(
            parts[1] + outputs,
            active[split - carried : split] + [False] * len(outputs),
            lambda given: [None] * (split - carried) + given[:carried] + [None] * series,
        )
    key: Hashable = "loop", id(eqn)
    scan = control.Scan(graph, _body(graph, jaxpr), key, length, params["reverse"], *parts, active)
    if call == SHORT_SCAN and carried == len(eqn.outvars) and not any(active[split:]):
        return scan.written_out()
    sinks = {i: sink_of[id(var)] for i, var in enumerate(eqn.outvars) if id(var) in sink_of}
    return scan.linearised(sinks if size_of((length,)) == math.inf else {})


def _while(
    graph: Graph, eqn: JaxprEqn, args: list[Value], active: list[bool], call: str
) -> Linearised:
    params = eqn.params
    tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    limit = int(call.removeprefix(BOUNDED_LOOP)) if call.startswith(BOUNDED_LOOP) else None
    if params["cond_jaxpr"].out_avals[0].shape:
        return linearise(graph, decomposition_of(signature_of(eqn)), args, active, call=call)

    def unfinished(carry: list[Value]) -> Node:
        flag: Any = read(graph, params["cond_jaxpr"], [*args[:tested], *carry])[0]
        return flag[()]

    body, key = _body(graph, params["body_jaxpr"]), ("loop", id(eqn))
    constants, first = args[tested:fixed], args[fixed:]
    found = control.while_loop(
        graph, body, unfinished, key, limit, constants, first, active[tested:]
    )
    return found._replace(pullback=lambda given: [None] * tested + found.pullback(given))


def _cond(graph: Graph, eqn: JaxprEqn, args: list[Value], active: list[bool]) -> Linearised:
    cases = [_body(graph, jaxpr) for jaxpr in eqn.params["branches"]]
    index: Any = args[0]
    found = control.switch(graph, index[()], cases, args[1:], active[1:])
    return found._replace(pullback=lambda given: [None, *found.pullback(given)])
