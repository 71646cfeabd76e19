"""Running a program on many tracks: in blocks, on every device, and in bounded memory."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from kfjax._backend.unroll import Effort, Program
from kfjax._inference.track import Outcome
from kfjax._methods.method import Details
from kfjax._numerics.loops import recomputed
from kfjax._numerics.tangents import moving, replaced

# Up to this many numbers, each track keeps its own gradient in the shared parameters.
_FEW_PARAMETERS = 256


@dataclasses.dataclass(frozen=True)
class Plan:
    """How to run one group of tracks."""

    effort: Effort
    block: int  # the most tracks that run together
    whole_block: int  # the same, if the program is too large to take its matrices apart
    devices: tuple[Any, ...]  # empty to stay where the data is
    shared: bool  # whether all tracks have the same covariances
    differentiated: bool  # whether it is known that a derivative is being taken

    @property
    def sharding(self) -> NamedSharding | None:
        """Of an array with a leading axis of tracks, if there are several devices."""
        if len(self.devices) < 2:
            return None
        return NamedSharding(Mesh(np.array(self.devices), ("tracks",)), PartitionSpec("tracks"))

    def fitted_to(self, program: Program, own: list[bool]) -> "Plan":
        whole = self.block != self.whole_block and program.stays_whole(own, self.effort)
        return dataclasses.replace(self, block=self.whole_block) if whole else self


Block = Callable[[list[Array]], Any]


def over_tracks(
    program: Program, args: list[Array], own: list[bool], plan: Plan, blanks: Details | None = None
) -> Outcome:
    """`program` for each track. The arguments marked in `own` have a leading axis of tracks.

    Fields that have `blanks` are written over those. Such a run has no derivatives, and repeats the
    last track until each device has as many.
    """
    if blanks:
        if len(args[own.index(True)]) > 1:
            return _values(program, args, own, plan, blanks)
        none = jax.tree.map(lambda _: None, program.outputs)
        over = none._replace(fields=none.fields | blanks)
        return program.unrolled(args, own, final=True, effort=plan.effort, blanks=over)
    args, own = [*program.captured, *args], [False] * len(program.captured) + own

    def derivative(args: list[Array], moved: dict[int, Array]) -> tuple[Outcome, Outcome]:
        few = sum(args[i].size for i in moved if not own[i]) <= _FEW_PARAMETERS
        if few and not plan.shared and not program.outputs.fields:
            return _by_gradients(program, args, own, moved, plan)
        outcome = run(args)
        return outcome, _by_recomputing(program, args, own, moved, plan, outcome.fault == 0)

    run = _with_derivative(program, own, plan, derivative)
    if plan.differentiated and not plan.shared and not program.outputs.fields:
        # JAX would trace the rewrite of the values, only to replace it with the gradient's.
        unused = dataclasses.replace(plan, effort=Effort(0))
        return _with_derivative(program, own, unused, derivative)(args)
    return run(args)


def _values(
    program: Program, args: list[Array], own: list[bool], plan: Plan, blanks: Details | None = None
) -> Any:
    """Runs in the fastest way, which has no derivatives. What tracks share is computed first."""
    common, count = program.common(args, own, plan.effort), len(args)

    def block(xs: list[Array]) -> Any:
        return program.unrolled(xs[:count], own, final=True, effort=plan.effort, common=xs[count:])

    marks = own + [False] * len(common)
    return _in_blocks(block, args + common, marks, plan.fitted_to(program, own), blanks)


def _with_derivative(
    program: Program, own: list[bool], plan: Plan, derivative: Callable[..., Any]
) -> Block:
    """Gives the program's `_values`, and takes their derivatives from `derivative`."""

    @jax.custom_jvp
    def run(args: list[Array]) -> Any:
        return _values(program, args, own, plan)

    def jvp(primals: tuple[list[Array]], tangents: tuple[list[Any]]) -> tuple[Any, Any]:
        return derivative(primals[0], moving(tangents[0]))

    run.defjvp(jvp, symbolic_zeros=True)
    return run


def _by_gradients(
    program: Program, args: list[Array], own: list[bool], moved: dict[int, Array], plan: Plan
) -> tuple[Outcome, Outcome]:
    """The derivative of the likelihood alone, from each track's gradient.

    A block's gradients are taken at once, so nothing else of it is kept or computed again. Those
    of a failed track are dropped, so that its NaN cannot reach a parameter that it shares.
    """

    def with_gradients(*args: Array) -> tuple[Outcome, dict[int, Array]]:
        def likelihood(values: dict[int, Array]) -> tuple[Array, Outcome]:
            outcome = program(*replaced(args, values))
            return outcome.log_likelihood, outcome

        gradients, outcome = jax.grad(likelihood, has_aux=True)({i: args[i] for i in moved})
        return outcome, {i: jnp.where(outcome.fault == 0, g, 0) for i, g in gradients.items()}

    def second_derivative(args: list[Array], moved: dict[int, Array]) -> Any:
        def run(values: dict[int, Array]) -> Any:
            block = functools.partial(both.unrolled, batched=own, final=False, effort=plan.effort)
            return _in_blocks(block, replaced(args, values), own, plan)

        return jax.jvp(run, ({i: args[i] for i in moved},), (moved,))

    both = Program(with_gradients, one_track(args, own))
    outcome, gradients = _with_derivative(both, own, plan, second_derivative)(args)
    change = jnp.zeros_like(outcome.log_likelihood)
    for i, gradient in gradients.items():
        terms = gradient * (moved[i] if own[i] else moved[i][None])
        change += terms.reshape(len(change), -1).sum(1)
    nothing = np.zeros(change.shape, jax.dtypes.float0)
    return outcome, Outcome(change, nothing, nothing, {})  # pyright: ignore[reportArgumentType]


def one_track(args: list[Array], own: list[bool]) -> list[jax.ShapeDtypeStruct]:
    """The types of the arguments for a single track."""
    return [jax.ShapeDtypeStruct(x.shape[o:], x.dtype) for x, o in zip(args, own, strict=True)]


def _by_recomputing(
    program: Program,
    args: list[Array],
    own: list[bool],
    moved: dict[int, Array],
    plan: Plan,
    ok: Array,
) -> Outcome:
    """The derivative of any outputs. Reverse mode keeps a block's inputs, and runs it again."""

    @recomputed
    def block(args: list[Array]) -> Outcome:
        *args, ok = args
        if plan.shared:
            outcome = program.unrolled(args, own, final=False, effort=plan.effort)
            return jax.tree.map(lambda x: _where(ok, x, lax.stop_gradient(x)), outcome)
        values = {i: args[i] if own[i] else lax.broadcast(args[i], ok.shape) for i in moved}
        values = {i: _where(ok, x, lax.stop_gradient(x)) for i, x in values.items()}
        widened = [o or i in moved for i, o in enumerate(own)]
        return program.unrolled(replaced(args, values), widened, final=False, effort=plan.effort)

    def everything(values: dict[int, Array]) -> Outcome:
        inputs = replaced(args, values)
        if plan.shared:  # the parameters stay whole, so a sound track stands in for a failed one
            pairs = zip(inputs, own, strict=True)
            inputs = [_where(ok, x, x[jnp.argmax(ok)][None]) if o else x for x, o in pairs]
        return _in_blocks(block, [*inputs, ok], [*own, True], plan)

    return jax.jvp(everything, ({i: args[i] for i in moved},), (moved,))[1]


def _where(ok: Array, a: Array, b: Any) -> Array:
    return jnp.where(ok.reshape(-1, *[1] * (a.ndim - 1)), a, b)


def _in_blocks(
    block: Block, args: list[Array], own: list[bool], plan: Plan, blanks: Details | None = None
) -> Any:
    """`block` on each block of tracks, with the results joined along their leading axis."""
    count, devices = len(args[own.index(True)]), max(len(plan.devices), 1)
    blocks, size = _block_shape(-(-count // devices), plan.block)
    spare = -count % devices if blanks else devices * blocks * size - count

    def on_one_device(args: list[Array], blanks: Details | None) -> Any:
        if blocks == 1:
            return block(args)
        if blanks:
            return _overwrite(block, args, own, size, blanks)
        cut = {i: x.reshape(blocks, size, *x.shape[1:]) for i, x in enumerate(args) if own[i]}
        results = lax.map(lambda values: block(replaced(args, values)), cut)
        return jax.tree.map(lambda x: x.reshape(blocks * size, *x.shape[2:]), results)

    if spare:
        args = [
            jnp.concatenate([x, lax.broadcast(x[-1], (spare,))]) if o else x
            for x, o in zip(args, own, strict=True)
        ]
    run = on_one_device
    if sharding := plan.sharding:
        split = sharding.spec
        run = jax.shard_map(
            on_one_device,
            mesh=sharding.mesh,
            in_specs=([split if o else PartitionSpec() for o in own], split),
            out_specs=split,
            check_vma=False,
        )
    results = run(args, blanks)
    return jax.tree.map(lambda x: x[:count], results) if spare and not blanks else results


def _overwrite(
    block: Block, args: list[Array], own: list[bool], size: int, blanks: Details
) -> Outcome:
    """A scan would first fill its outputs with zeros. The last block overlaps the one before."""
    count = len(args[own.index(True)])

    def cut(start: Any) -> list[Array]:
        pairs = zip(args, own, strict=True)
        return [lax.dynamic_slice_in_dim(x, start, size) if o else x for x, o in pairs]

    def write(outcome: Outcome, start: Array) -> tuple[Outcome, None]:
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(put, outcome, block(cut(start))), None

    block = jax.jit(block)  # so that it is traced once
    types = jax.eval_shape(block, cut(0))
    first = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), types)
    starts = jnp.minimum(jnp.arange(0, count, size, dtype=np.int32), count - size)
    return lax.scan(write, first._replace(fields=first.fields | blanks), starts)[0]


def _block_shape(count: int, most: int) -> tuple[int, int]:
    """How many blocks, and of what size. An exact split spares a copy of the results."""
    fewest = -(-count // most)
    exact = [n for n in range(fewest, 2 * fewest + 1) if count % n == 0]
    blocks = next((n for n in exact if count // n % 4 == 0), exact[0] if exact else fewest)
    blocks = fewest if fewest == 1 else blocks
    return blocks, -(-count // blocks)
