"""Branches and checkpoints, rebuilt so that they pass single entries rather than matrices."""

import functools
from typing import Any

import jax
from jax import lax

from kfjax._backend.unroll.graph import Graph, Node, Value
from kfjax._backend.unroll.scans import scan
from kfjax._backend.unroll.scopes import (
    Body,
    Read,
    Recipe,
    deeper,
    distinct,
    flatten,
    outputs_of,
    unflatten,
)


def _checkpoint(graph: Graph, eqn: Any, args: list[Value], read: Read) -> list[Value]:
    if graph.final:
        return read(graph, eqn.params["jaxpr"], args)
    operands = [node for node in distinct(flatten(args)) if node.depth == graph.depth]
    with deeper(graph) as depth:
        inner = {node: graph.variable(node, node.varying) for node in operands}
        passed = unflatten((inner.get(node, node) for node in flatten(args)), args)
        outs = read(graph, eqn.params["jaxpr"], passed)
    outer = {variable: node for node, variable in inner.items()}
    made = [n for n in distinct(flatten(outs)) if n.depth == depth and n not in outer]

    def recipe(used: list[int]) -> Recipe:
        body = Body(graph, [made[i] for i in used], depth)
        needs = [outer.get(node, node) for node in body.given]

        def run(known: dict[Node, Any], width: int) -> dict[int, Any]:
            def inside(arrays: list[Any]) -> list[Any]:
                return body(dict(zip(body.given, arrays, strict=True)), body.outputs, width)

            outputs = jax.checkpoint(inside, prevent_cse=False)([known[n] for n in needs])
            return dict(zip(used, outputs, strict=True))

        return needs, body.weight, run

    renamed = outer | dict(zip(made, outputs_of(graph, recipe, made), strict=True))
    return unflatten((renamed.get(node, node) for node in flatten(outs)), outs)


def _cond(graph: Graph, eqn: Any, args: list[Value], read: Read) -> list[Value] | None:
    index, args = flatten(args[:1])[0], args[1:]
    if index.varying or eqn.params.get("branches_platforms") is not None:
        return None
    if index.value is not None:
        return read(graph, eqn.params["branches"][int(index.value)], args)
    operands = distinct(flatten(args))
    with deeper(graph) as depth:
        inner = {node: graph.variable(node, node.varying) for node in operands}
        passed = unflatten((inner.get(node, node) for node in flatten(args)), args)
        outs = [read(graph, branch, passed) for branch in eqn.params["branches"]]
    outer = {variable: node for node, variable in inner.items()}
    cases = list(zip(*map(flatten, outs), strict=True))
    agreed: dict[Any, Any] = {
        case: outer.get(case[0], case[0])
        for case in cases
        if len(set(case)) == 1 and (case[0] in outer or case[0].depth < depth)
    }
    open_cases = [case for case in dict.fromkeys(cases) if case not in agreed]
    like = [Node(c[0].shape, c[0].dtype, any(n.varying for n in c)) for c in open_cases]

    def recipe(used: list[int]) -> Recipe:
        bodies = [Body(graph, [open_cases[i][b] for i in used], depth) for b in range(len(outs))]

        def run(known: dict[Node, Any], width: int) -> dict[int, Any]:
            def branch(body: Body) -> list[Any]:
                given = {node: known[outer.get(node, node)] for node in body.given}
                return body(given, [like[i] for i in used], width)

            outputs = lax.switch(known[index], [functools.partial(branch, b) for b in bodies])
            return dict(zip(used, outputs, strict=True))

        needs = [index, *(outer.get(node, node) for body in bodies for node in body.given)]
        return needs, sum(body.weight for body in bodies), run

    results = outputs_of(graph, recipe, like)
    agreed.update(zip(open_cases, results, strict=True))
    return unflatten((agreed[case] for case in cases), outs[0])


RULES = {"scan": scan, "cond": _cond, "remat2": _checkpoint, "checkpoint": _checkpoint}
