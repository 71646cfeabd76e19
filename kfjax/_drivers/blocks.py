"""Running a program on many tracks: in blocks, on every device, and in bounded memory."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from kfjax._backend.unroll import Program
from kfjax._drivers.track import Outcome

import os
# The most operations in an unrolled step. The time to compile grows faster than their number.
_BUDGET = int(os.environ.get("BUDGET", 4000))
_BUDGET_WITH_DERIVATIVE = int(os.environ.get("BUDGETD", 1500))
# Up to this many numbers, each track keeps its own gradient in the shared parameters.
_FEW_PARAMETERS = 256


@dataclasses.dataclass(frozen=True)
class Plan:
    """How to run one group of tracks."""

    unroll: bool
    block: int  # the most tracks that run together
    devices: tuple[Any, ...]  # empty to stay where the data is
    shared: bool  # whether all tracks have the same covariances


Block = Callable[[list[Array]], Any]


def over_tracks(program: Program, args: list[Array], own: list[bool], plan: Plan) -> Outcome:
    """`program` for each track. The arguments marked in `own` have a leading axis of tracks."""
    args, own = [*program.captured, *args], [False] * len(program.captured) + own

    def run(args: list[Array], own: Sequence[bool], budget: int) -> Outcome:
        return program.unrolled(args, own, budget) if plan.unroll else program.plain(args, own)

    @jax.custom_jvp
    def outcomes(args: list[Array]) -> Outcome:
        return _in_blocks(lambda block: run(block, own, _BUDGET), args, own, plan)

    def jvp(primals: tuple[list[Array]], tangents: tuple[list[Any]]) -> tuple[Outcome, Outcome]:
        (args,), (tangents,) = primals, tangents
        moved = {
            i: tangent
            for i, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
        }
        differentiable = functools.partial(run, budget=_BUDGET_WITH_DERIVATIVE)
        few = sum(args[i].size for i in moved if not own[i]) <= _FEW_PARAMETERS
        if few and not plan.shared and not program.outputs.fields:
            return _by_gradients(differentiable, args, own, moved, plan)
        outcome = outcomes(args)
        return outcome, _by_recomputing(differentiable, args, own, moved, plan, outcome.fault == 0)

    outcomes.defjvp(jvp, symbolic_zeros=True)
    return outcomes(args)


def _by_gradients(
    run: Callable[..., Outcome], args: list[Array], own: list[bool], moved: dict[int, Array], plan: Plan
) -> tuple[Outcome, Outcome]:
    """The derivative of the likelihood alone, from each track's gradient.

    A block's gradients are taken at once, so nothing else of it is kept or computed again. Those
    of a failed track are dropped, so that its NaN cannot reach a parameter that it shares.
    """

    def block(args: list[Array]) -> tuple[Outcome, dict[int, Array]]:
        def total(values: dict[int, Array]) -> tuple[Array, Outcome]:
            outcome = run(_replaced(args, values), [o or i in moved for i, o in enumerate(own)])
            return outcome.log_likelihood.sum(), outcome

        gradients, outcome = jax.grad(total, has_aux=True)(_for_each_track(args, own, moved))
        return outcome, {i: _where(outcome.fault == 0, g, 0) for i, g in gradients.items()}

    outcome, gradients = _in_blocks(block, args, own, plan)
    change = jnp.zeros_like(outcome.log_likelihood)
    for i, gradient in gradients.items():
        terms = gradient * (moved[i] if own[i] else moved[i][None])
        change += terms.reshape(len(change), -1).sum(1)
    nothing = np.zeros(change.shape, jax.dtypes.float0)
    return outcome, Outcome(change, nothing, nothing, {})  # pyright: ignore[reportArgumentType]


def _by_recomputing(
    run: Callable[..., Outcome],
    args: list[Array],
    own: list[bool],
    moved: dict[int, Array],
    plan: Plan,
    ok: Array,
) -> Outcome:
    """The derivative of any outputs. Reverse mode keeps a block's inputs, and runs it again."""

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def block(args: list[Array]) -> Outcome:
        *args, ok = args
        if plan.shared:  # a fault is then common to all the tracks
            return run(args, own)
        values = _for_each_track(args, own, moved)
        values = {i: _where(ok, x, lax.stop_gradient(x)) for i, x in values.items()}
        return run(_replaced(args, values), [o or i in moved for i, o in enumerate(own)])

    def everything(values: dict[int, Array]) -> Outcome:
        return _in_blocks(block, [*_replaced(args, values), ok], [*own, True], plan)

    return jax.jvp(everything, ({i: args[i] for i in moved},), (moved,))[1]


def _for_each_track(args: list[Array], own: list[bool], which: Any) -> dict[int, Array]:
    count = len(args[own.index(True)])
    return {i: args[i] if own[i] else lax.broadcast(args[i], (count,)) for i in which}


def _replaced(args: list[Array], values: dict[int, Array]) -> list[Array]:
    return [values.get(i, arg) for i, arg in enumerate(args)]


def _where(ok: Array, a: Array, b: Any) -> Array:
    return jnp.where(ok.reshape(-1, *[1] * (a.ndim - 1)), a, b)


def _in_blocks(block: Block, args: list[Array], own: list[bool], plan: Plan) -> Any:
    """`block` on each block of tracks, with the results joined along their leading axis."""
    count, devices = len(args[own.index(True)]), max(len(plan.devices), 1)
    blocks, size = _block_shape(-(-count // devices), plan.block)
    spare = devices * blocks * size - count

    def on_one_device(args: list[Array]) -> Any:
        if blocks == 1:
            return block(args)
        cut = {i: x.reshape(blocks, size, *x.shape[1:]) for i, x in enumerate(args) if own[i]}
        results = lax.map(lambda values: block(_replaced(args, values)), cut)
        return jax.tree.map(lambda x: x.reshape(blocks * size, *x.shape[2:]), results)

    if spare:
        args = [
            jnp.concatenate([x, lax.broadcast(x[-1], (spare,))]) if o else x
            for x, o in zip(args, own, strict=True)
        ]
    run = on_one_device
    if devices > 1:
        split = PartitionSpec("tracks")
        run = jax.shard_map(
            on_one_device,
            mesh=Mesh(np.array(plan.devices), ("tracks",)),
            in_specs=([split if o else PartitionSpec() for o in own],),
            out_specs=split,
            check_vma=False,
        )
    results = run(args)
    return jax.tree.map(lambda x: x[:count], results) if spare else results


def _block_shape(count: int, most: int) -> tuple[int, int]:
    """How many blocks, and of what size. An exact split spares a copy of the results."""
    fewest = -(-count // most)
    exact = [n for n in range(fewest, 2 * fewest + 1) if count % n == 0]
    blocks = next((n for n in exact if count // n % 4 == 0), exact[0] if exact else fewest)
    blocks = fewest if fewest == 1 else blocks
    return blocks, -(-count // blocks)
