"""Seeded random programs, and their comparison with plain JAX.

A program has the form of a smoother: some operations, a scan over the steps, perhaps another one
backward, and some more operations.

Random programs are often ill-conditioned or discontinuous. So the reference is also run with its
intermediate values disturbed in their last places, and each result may be off by a multiple of what
that does to it. See Parker, "Monte Carlo Arithmetic" (1997).
"""

import collections
import dataclasses
import functools
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjax._compiler import control
from kfjax._compiler.arrays import STEPS
from kfjax._compiler.kernel import Port, Variant
from kfjax._compiler.native import Kernel
from kfjax._execution.dispatch import result_types, summed
from kfjax._execution.layout import Layout
from kfjax._execution.tasks import Gradient, Pullback, Values
from kfjax._inference.track import Outcome
from tests.compiler.operations import CONTROL_FLOW, OPERATIONS, Pool, moderate
from tests.compiler.running import plainly, run_guarded

# Each program has the next few operations in turn, so that the first programs have them all.
NAMES = [*OPERATIONS, *CONTROL_FLOW]
IN_TURN = 9
COVERING = range(-(-len(NAMES) // IN_TURN))

SIZES = [(1, 2, 3), (2, 3, 4), (2, 3, 5, 7), (1, 3, 17, 19), (2, 13, 23), (17, 18)]
SPECIAL_VALUES = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0, 0.5, 2.5]
WILD_INTEGERS = [-(2**31), 2**31 - 1, 2**31 - 3, -129, 255, 2**16, -1, 31, 64]
MOVED = (0, 1, 2, 3)  # the real inputs
NOISE, NOISY_RUNS, MARGIN = 16, 6, 16  # the first is in units of the last place


@dataclasses.dataclass
class Context:
    dtype: Any
    sizes: tuple[int, ...]
    integer_types: list[Any]
    integers: list[Any]
    always: Any  # true, though no compiler can tell
    noise: Any
    history: list[str] = dataclasses.field(default_factory=list)


class Program:
    def __init__(self, seed):
        self.seed = seed
        self.history = []  # the operations, with a dot for each level of nesting
        self.x64 = seed % 3 != 2
        self.dtype = np.float64 if self.x64 else np.float32
        random = np.random.default_rng([seed, 0])
        self.sizes = SIZES[random.integers(len(SIZES))]
        if seed in COVERING and seed % 4:  # the sample must be quick
            self.sizes = SIZES[0]
        ragged, vectorised, checkpoints = (random.random(3) < [0.4, 0.6, 0.3]).tolist()
        self.variant = Variant(ragged, vectorised, checkpoints)
        tracks = int(random.choice([2, 5, 19, 35] if vectorised else [2, 3]))
        self.lengths = np.full(tracks, random.integers(2, 6))
        if ragged:
            self.lengths[1:] = random.integers(1, self.lengths[0] + 1, tracks - 1)
            self.lengths[-1] = 1
            random.shuffle(self.lengths)
        pool = Pool([seed, 1], Context(self.dtype, self.sizes, [], [], None, None), [])
        shapes = [pool.shape(), pool.shape(), (STEPS, *pool.shape()), (STEPS, *pool.shape())]
        own = [pool.chance(0.3), pool.chance(0.7), pool.chance(0.3), True]
        self.ports = [
            *(Port(shape, np.dtype(self.dtype), o) for shape, o in zip(shapes, own, strict=True)),
            Port((7,), np.dtype(np.int32), True),
            Port((5,), np.dtype(np.int32), False),
            Port((), np.dtype(np.int32), True),  # the length
            Port((), np.dtype(bool), False),
        ]

    def __repr__(self):
        kind = f"{self.dtype.__name__}, {self.sizes}, {self.variant}"
        return f"program {self.seed} ({kind}: {' '.join(self.history)})"

    def __call__(self, steps, a, b, u, y, own, shared, length, always, noise=None):
        bits = [8, 16, 32, 64] if self.x64 else [8, 16, 32]
        types = [np.dtype(f"{kind}int{n}") for kind in ("", "u") for n in bits]
        context = Context(self.dtype, self.sizes, types, [own, shared], always, noise)
        self.history = context.history
        pool = Pool([self.seed, 2], context, [a, b])
        cycle, turn = divmod(self.seed, len(COVERING))
        names = np.random.default_rng(cycle).permutation(NAMES)[turn :: len(COVERING)].tolist()
        if cycle:
            names.insert(pool.between(0, len(names)), pool.choice(list(CONTROL_FLOW)))
        pool.extend(names[:2])
        # The number of steps is a value too, though a ragged block has its own.
        index = jnp.minimum(jnp.arange(steps, dtype=np.int32), jnp.asarray(steps, np.int32))
        total, last, fields = _over_steps(pool, names[2:-2], index < length, [u, y], reverse=False)
        if pool.chance(0.3 if cycle else 0.15):
            more, _, again = _over_steps(pool, pool.names(1), index < length, fields, reverse=True)
            total, fields = total + more, fields + again
        pool.values += last
        pool.extend(names[-2:])
        total = total + pool.rounded(moderate(pool.values[-1])).sum()
        fault = jnp.int32(own[0] == 5)
        return Outcome(total, fault, fault, dict(enumerate(fields)), pool.values[2:])

    def data(self, ports, salt):
        """Arrays with a row for each track, and with its last step repeated up to the longest."""
        random = np.random.default_rng([self.seed, salt])
        tracks, longest, arrays = len(self.lengths), int(self.lengths.max()), []
        for port in ports:
            shape = (tracks if port.per_track else 1, *port.type_for(longest).shape)
            if port.dtype.kind == "f":
                x, unusual = random.normal(size=shape), random.choice(SPECIAL_VALUES, shape)
                rate = 0 if port.pads_with_zeros or self.seed % 2 else 0.3
            else:
                x, unusual = random.integers(-1, 6, shape), random.choice(WILD_INTEGERS, shape)
                rate = 0.3
            is_affected = random.random((len(x),) + (1,) * (x.ndim - 1)) < 0.4
            x = np.where(is_affected & (random.random(shape) < rate), unusual, x).astype(port.dtype)
            if port.per_step and port.per_track:
                for row, length in zip(x, self.lengths, strict=True):
                    row[length:] = 0 if port.pads_with_zeros else row[length - 1]
            arrays.append(np.broadcast_to(x, (tracks, *shape[1:])))
        return arrays

    def packed(self, port, x):
        """As a kernel has it, from an array with a row for each track."""
        if not port.per_track:
            return x[0, ...]
        if port.per_step and self.variant.ragged:
            return x[np.arange(x.shape[1])[None, :] < self.lengths[:, None]]
        return x


def _over_steps(pool, names, is_real, series, reverse):
    first = [pool.latest(), pool.array(pool.shape())]
    shapes = [x.shape for x in first]
    body = pool.function([*shapes, pool.shape(), pool.shape()], names)
    seed = pool.between(0, 2**30)

    def step(carry, row):
        results = body(*row[1][:1], *carry[1], *row[1][1:])
        own = Pool(seed, pool.context, [])
        total = carry[0] + sum(own.rounded(moderate(x)).sum() for x in results[::2])
        following = jax.tree.map(functools.partial(lax.select, row[0]), (total, results[:2]), carry)
        return following, results[1:]

    start = jnp.zeros((), pool.dtype), first
    (total, last), fields = lax.scan(step, start, (is_real, series), reverse=reverse)
    return total, last, fields


def check(seed):
    """Asserts that kernels give a program's values and derivatives. It counts what was compared."""
    program = Program(seed)
    with jax.enable_x64(program.x64), mock.patch.object(control, "SEGMENT", 2):
        return _check(program)


def _check(program):
    values = Values("program", program, program.ports, [int(program.lengths.max())], True)
    args = program.data(program.ports[:-2], 3)
    args += [program.lengths.astype(np.int32), np.ones(len(program.lengths), bool)]
    if program.seed % 5 == 0:
        given, cotangents = (0,), [np.ones(len(program.lengths), program.dtype)]
        derivative = Gradient(values, MOVED[:2])
    else:
        given = values.real_outputs[program.seed % 4 // 3 :]
        derivative = Pullback(values, MOVED, given)
        cotangents = program.data(derivative.inputs[len(args) :], 4)
    runs = _reference(program, args, given, cotangents)
    counts = collections.Counter(programs=1)
    found = _natively(program, values, args)
    for i, (port, x) in enumerate(zip(values.outputs, found, strict=True)):
        counts += _compare(program, port, x, runs[i], "values", i)
    if isinstance(derivative, Gradient):
        ports, found = derivative.outputs[-2:], _natively(program, derivative, args)[-2:]
    else:
        ports, found = derivative.outputs, _natively(program, derivative, args + cotangents)
    for i, (port, x) in enumerate(zip(ports, found, strict=True)):
        counts += _compare(program, port, x, runs[len(values.outputs) + i], "derivatives", i)
    return counts


def _natively(program, task, args):
    layout = Layout.of(program.lengths)
    kernel = task.kernel(program.variant)
    assert isinstance(kernel, Kernel), f"{program} was not compiled: {kernel}"
    packed = [program.packed(port, x) for port, x in zip(task.inputs, args, strict=True)]
    types = result_types(task, layout.sizes, kernel)
    with np.errstate(all="ignore"):
        return summed(task, run_guarded(kernel, layout.sizes.batch, layout.arrays + packed, types))


def _reference(program, args, given, cotangents):
    """Each output and derivative, with axes of runs and of tracks. The first run has no noise."""

    @plainly
    def for_one_track(noise, args, cotangents):
        def function(*moving):
            outcome = program(int(program.lengths.max()), *moving, *args[len(MOVED) :], noise)
            outputs = jax.tree.leaves(outcome)
            return [outputs[i] for i in given], outputs

        _, pullback, outputs = jax.vjp(function, *args[: len(MOVED)], has_aux=True)
        return outputs + [jnp.where(outputs[1] == 0, x, 0) for x in pullback(cotangents)]

    signs = np.random.default_rng(0).choice([-1, 1], (NOISY_RUNS // 2, 16))
    noises = NOISE * np.finfo(program.dtype).eps * np.concatenate([0 * signs[:1], signs, -signs])
    results = [
        for_one_track(noise, [x[track] for x in args], [x[track] for x in cotangents])
        for noise in noises.astype(program.dtype)
        for track in range(len(program.lengths))
    ]
    stacked = map(np.array, zip(*results, strict=True))
    return [x.reshape(len(noises), len(program.lengths), *x.shape[1:]) for x in stacked]


@np.errstate(all="ignore")
def _compare(program, port, found, runs, kind, position):
    expected = runs[0].astype(float)
    is_same = (runs == expected) | (np.isnan(runs) & np.isnan(expected))
    spread = np.where(is_same, 0, np.nan_to_num(abs(runs - expected), nan=np.inf, posinf=np.inf))
    size = np.where(np.isfinite(expected), abs(expected), 0)
    tolerance = MARGIN * (spread.max(0) + NOISE * np.finfo(program.dtype).eps * (1 + size))
    if port.per_track:
        expected, tolerance = (program.packed(port, x) for x in (expected, tolerance))
    else:
        expected, tolerance = expected.sum(0), tolerance.sum(0)
    if kind == "derivatives":  # a cotangent that is a structural zero stops a NaN
        tolerance = np.where(np.isnan(expected), np.inf, tolerance)
    agrees = (found == expected) | (np.isnan(found) & np.isnan(expected))
    agrees |= (abs(found - expected) <= tolerance) | np.isinf(tolerance)
    assert agrees.all(), (
        f"{program}: {kind} {position} differ in {np.sum(~agrees)} of {agrees.size}, first at "
        f"{np.argwhere(~agrees)[0]}: {found[~agrees][:3]} for {expected[~agrees][:3]}"
    )
    is_sharp = tolerance <= 0.01 * (1 + np.nan_to_num(abs(expected)))
    return collections.Counter({kind: is_sharp.sum(), f"undecided {kind}": np.sum(~is_sharp)})
