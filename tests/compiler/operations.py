"""The operations of random programs. Each draws its operands from a `Pool`, and gives an array.

Every choice is made while tracing, from a seed, so each trace of a program is the same.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjax._numerics.loops import repeat_while, short_scan, when

OPERATIONS = {}
CONTROL_FLOW = {}
MOST_ELEMENTS = 700
DEEPEST = 2
MODES = lax.GatherScatterMode.CLIP, lax.GatherScatterMode.FILL_OR_DROP


class Pool:
    """The values that are in scope, and the random choices among them.

    Attributes:
        context: What the whole program shares. See `programs.Context`.
        needs_derivative: Whether reverse mode passes through here.
    """

    def __init__(self, seed, context, values, depth=0, needs_derivative=True):
        self.random = np.random.default_rng(seed)
        self.context = context
        self.dtype = context.dtype
        self.values = list(values)
        self.depth = depth
        self.needs_derivative = needs_derivative

    def choice(self, options):
        return options[self.between(0, len(options) - 1)]

    def between(self, low, high):
        return int(self.random.integers(low, high + 1))

    def chance(self, probability=0.5):
        return bool(self.random.random() < probability)

    def size(self):
        return self.choice(self.context.sizes)

    def shape(self, lowest_rank=0):
        while True:
            shape = tuple(
                self.size() for _ in range(max(self.choice([0, 1, 2, 2, 3]), lowest_rank))
            )
            if math.prod(shape) <= MOST_ELEMENTS:
                return shape

    def axis(self, x):
        return self.between(0, x.ndim - 1)

    def axes(self, x):
        return tuple(axis for axis in range(x.ndim) if self.chance())

    def latest(self, lowest_rank=0):
        """Most often the last value, so that little of a program is dead."""
        x = self.values[-1] if self.chance(0.75) else self.choice(self.values)
        return x if x.ndim >= lowest_rank else self.resized(x, self.shape(lowest_rank))

    def array(self, shape):
        if self.chance(0.15):
            return self.constant(shape)
        fitting = [x for x in self.values if x.shape == shape]
        return self.resized(
            self.choice(fitting if fitting and self.chance() else self.values), shape
        )

    def constant(self, shape):
        density = self.choice([0.05, 0.2, 0.45, 1.0])
        numbers = self.random.normal(size=shape)
        if self.chance(0.3):
            numbers = np.round(2 * numbers) / 2
        return jnp.asarray(np.where(self.random.random(shape) < density, numbers, 0), self.dtype)

    def resized(self, x, shape):
        size = math.prod(shape)
        if x.shape == shape:
            return x
        if x.shape == shape[len(shape) - x.ndim :]:
            return jnp.broadcast_to(x, shape)
        flat = lax.reshape(x, (x.size,))
        if x.size < size:
            copies = -(-size // x.size)
            flat = lax.reshape(lax.broadcast(flat, (copies,)), (copies * x.size,))
        start = self.between(0, flat.size - size)
        return lax.reshape(lax.slice(flat, (start,), (start + size,)), shape)

    def integers(self, shape, dtype=None):
        """Mostly small, but some are negative or huge."""
        dtype = dtype or self.choice(self.context.integer_types)
        if self.chance(0.2):
            return jnp.asarray(self.random.integers(-2, 7, shape).astype(dtype))
        if self.chance(0.3):
            return (self.array(shape) * 3).astype(dtype)
        return self.resized(self.choice(self.context.integers), shape).astype(dtype)

    def flags(self, shape):
        if self.chance(0.3):
            return self.integers(shape) > 1
        if self.chance(0.2):
            return jnp.asarray(self.random.random(shape) < 0.3)
        return self.array(shape) > self.dtype(self.random.normal(scale=0.5))

    def rounded(self, x):
        """x. In the reference it can be disturbed, to show how much rounding matters here."""
        seed = self.between(0, 2**30)
        if self.context.noise is None:
            return x
        pattern = np.random.default_rng(seed).uniform(-1, 1, x.shape).astype(self.dtype)
        return x * (1 + self.context.noise[seed % len(self.context.noise)] * pattern)

    def opaque(self, x):
        """x, with no zeros that the compiler can see."""
        return lax.select(self.context.always, x, lax.full_like(x, 7))

    def factors(self, *arrays):
        """Operands on which it cannot matter that a product with a structural zero is zero."""
        prepare = self.opaque if self.chance(0.3) else moderate
        return [self.rounded(prepare(x)) for x in arrays]

    def extend(self, names):
        for name in names:
            self.context.history.append("." * self.depth + name)
            x = (OPERATIONS | CONTROL_FLOW)[name](self)
            if not 0 < x.size <= MOST_ELEMENTS:
                x = self.resized(jnp.append(x.ravel(), self.array(())), self.shape())
            self.values.append(x.astype(self.dtype))

    def names(self, count):
        nests = [self.depth < DEEPEST and self.chance(0.2) for _ in range(count)]
        return [self.choice(list(CONTROL_FLOW if nested else OPERATIONS)) for nested in nests]

    def function(self, shapes, names=None, closes=True, needs_derivative=True):
        """A random function of any arrays, whose results have these shapes."""
        seed, outer = self.between(0, 2**30), list(self.values) if closes else []
        needs_derivative = needs_derivative and self.needs_derivative

        def function(*args):
            pool = Pool(seed, self.context, [*outer, *args], self.depth + 1, needs_derivative)
            pool.extend(pool.names(pool.between(1, 2)) if names is None else names)
            made = pool.values[len(outer) + len(args) :]
            results = []
            for shape in shapes:
                is_new = made and (not results or pool.chance(0.7))
                results.append(pool.resized(made.pop(), shape) if is_new else pool.array(shape))
            return [*results[:-1], pool.joined([results[-1], *made])]

        return function

    def joined(self, arrays):
        """One array, on which all of these have some effect."""
        first, *rest = arrays
        for x in rest:
            first = jnp.where(
                self.random.random(first.shape) < 0.5, first, self.resized(x, first.shape)
            )
        return first


def moderate(x):
    return lax.select(abs(x) < 50, x, lax.full_like(x, 0.75))


def unsigned_zeros(x):
    """For where the sign of a zero is unspecified. The derivative is still that of x."""
    return lax.select(x == 0, x - lax.stop_gradient(x) + 1 - 1, x)


def operation(function):
    OPERATIONS[function.__name__] = function
    return function


def each(**variants):
    """Registers an operation for each of these values of its first argument."""

    def register(function):
        for name, variant in variants.items():
            OPERATIONS[name] = functools.partial(function, variant)

    return register


def of_lax(names):
    """Those that this version of JAX has."""
    return {name: getattr(lax, name) for name in names.split() if hasattr(lax, name)}


def control_flow(function):
    CONTROL_FLOW[function.__name__] = function
    return function


# Elementwise.


@each(**of_lax("neg abs floor ceil sign is_finite stop_gradient"), copy=jnp.copy)
def exact(function, p):
    return function(p.latest())


@each(
    **of_lax("exp exp2 expm1 sin cos tan atan sinh cosh tanh asinh cbrt erf erfc logistic square")
)
def on_the_line(function, p):
    return p.rounded(function(p.rounded(p.latest())))


@each(**of_lax("sqrt rsqrt log log1p acosh lgamma"), log2=jnp.log2)
def on_a_half_line(function, p):
    x = p.latest()
    return p.rounded(function(p.rounded(abs(x) + 1.25 if p.chance(0.8) else x)))


@each(**of_lax("asin acos atanh erf_inv"))
def on_an_interval(function, p):
    x = p.latest()
    return p.rounded(function(p.rounded(lax.sin(x) * 0.9 if p.chance(0.8) else x)))


@each(**of_lax("add sub max min"))
def additive(function, p):
    x = p.latest()
    y = p.array(x.shape if p.chance(0.8) else ())
    if function in (lax.add, lax.sub):
        return p.rounded(unsigned_zeros(function(p.rounded(x), p.rounded(y))))
    return unsigned_zeros(function(x, y))


@each(**of_lax("eq ne lt le gt ge"))
def comparison(function, p):
    x = p.latest()
    y = p.array(x.shape)
    return lax.select(function(x, y), x, p.array(x.shape))


@each(**of_lax("div rem atan2 pow"))
def binary(function, p):
    x = p.latest()
    y = p.array(x.shape)
    if function is lax.pow and p.chance(0.8):
        x = abs(x) + 0.5
    return p.rounded(function(p.rounded(p.opaque(x)), p.rounded(y)))


@operation
def mul(p):
    x = p.latest()
    return p.rounded(unsigned_zeros(lax.mul(*p.factors(x, p.array(x.shape)))))


@each(**of_lax("fma fmuladd polynomial"))
def multiply_add(function, p):
    x = p.latest()
    x, a, b = p.factors(x, p.array(x.shape), p.array(x.shape))
    found = function(x, [a, b, a]) if function.__name__ == "polynomial" else function(x, a, b)
    return p.rounded(unsigned_zeros(found))


@operation
def digamma(p):
    """Its own derivative has no rule."""
    return p.rounded(lax.digamma(p.rounded(abs(lax.stop_gradient(p.latest())) + 0.25)))


@operation
def nextafter(p):
    x = lax.stop_gradient(abs(p.latest()) + 1)
    return lax.nextafter(x, lax.stop_gradient(p.array(x.shape))) > x


@operation
def integer_pow(p):
    return p.rounded(p.rounded(p.latest()) ** p.choice([-2, -1, 0, 1, 2, 3, 5]))


@operation
def rounding(p):
    return lax.round(p.latest(), p.choice(list(lax.RoundingMethod)))


@operation
def clamp(p):
    x = p.latest()
    return unsigned_zeros(lax.clamp(p.array(x.shape), x, p.array(x.shape)))


@operation
def select_n(p):
    x = p.latest()
    index = lax.clamp(np.int32(0), p.integers(x.shape, np.int32), np.int32(2))
    return lax.select_n(index, p.array(x.shape), x, p.array(x.shape))


@operation
def reduce_precision(p):
    own = np.finfo(p.dtype)
    return lax.reduce_precision(p.latest(), own.nexp, own.nmant)


@operation
def bitcast(p):
    x = p.latest()
    bits = lax.bitcast_convert_type(lax.select(x == x, x, lax.full_like(x, 1)), f"i{x.itemsize}")
    return lax.bitcast_convert_type(bits ^ (1 << (np.finfo(p.dtype).nmant - 1)), p.dtype)


@operation
def inner_derivative(p):
    x = p.rounded(moderate(p.latest()))
    slope = jax.grad(lambda x: (jnp.sin(x) + jnp.tanh(x) + jnp.arctanh(x / 64)).sum())(x)
    return p.rounded(slope)


_ON_INTEGERS = of_lax(
    """add sub mul div rem max min bitwise_and bitwise_or bitwise_xor shift_left
    shift_right_logical shift_right_arithmetic"""
)


@each(**{f"integer_{name}": function for name, function in _ON_INTEGERS.items()})
def on_integers(function, p):
    x = p.latest()
    a = p.integers(x.shape)
    found = function(
        p.choice([lax.bitwise_not, lax.neg, lax.sign, jnp.abs, jnp.copy])(a),
        p.integers(x.shape, a.dtype),
    )
    return p.joined([(found % 101).astype(p.dtype) / 32, x])


@operation
def logic(p):
    x = p.latest()
    function = p.choice([lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor, lax.eq, lax.max])
    return lax.select(function(~p.flags(x.shape), p.flags(x.shape)), x, p.array(x.shape))


# Moves.


@operation
def transpose(p):
    x = p.latest(2)
    return lax.transpose(x, p.random.permutation(x.ndim).tolist())


@operation
def reshape(p):
    x = p.latest(2)
    order = p.random.permutation(x.ndim).tolist() if p.chance() else None
    return lax.reshape(x, p.choice([x.shape[::-1], (x.size,), (1, *x.shape)]), order)


@operation
def squeeze(p):
    x = p.latest(1)
    axis = p.axis(x)
    return lax.index_in_dim(x, p.between(0, x.shape[axis] - 1), axis, keepdims=False)


@operation
def broadcast(p):
    x = p.latest()
    axis = p.between(0, x.ndim)
    shape = (*x.shape[:axis], p.size(), *x.shape[axis:])
    return lax.broadcast_in_dim(x, shape, [k for k in range(len(shape)) if k != axis])


@operation
def slicing(p):
    x = p.latest(1)
    starts = [p.between(0, n // 3) for n in x.shape]
    limits = [n - p.between(0, n // 3) for n in x.shape]
    return lax.slice(x, starts, limits, [p.choice([1, 1, 2, 3]) for _ in x.shape])


@operation
def rev(p):
    x = p.latest(1)
    return lax.rev(x, p.axes(x) or (0,))


@operation
def pad(p):
    x = p.latest(1)
    config = [(p.between(-(n // 2), 2), p.between(-(n // 2), 2), p.between(0, 1)) for n in x.shape]
    return lax.pad(x, p.array(()), config)


@operation
def concatenate(p):
    x = p.latest(1)
    axis = p.axis(x)
    other = p.array((*x.shape[:axis], p.size(), *x.shape[axis + 1 :]))
    return lax.concatenate([other, lax.slice_in_dim(x, 0, 0, axis=axis), x], axis)


@operation
def stack(p):
    x = p.latest()
    return jnp.stack([x, p.array(x.shape)], p.between(0, x.ndim))


@operation
def unstack(p):
    x = p.latest(1)
    return p.choice(jnp.unstack(x, axis=p.axis(x)))


@operation
def split(p):
    x = p.latest(1)
    axis = p.axis(x)
    cut = p.between(0, x.shape[axis])
    return lax.concatenate(lax.split(x, [cut, x.shape[axis] - cut], axis)[::-1], axis)


@operation
def tile(p):
    x = p.latest(1)
    return jnp.tile(x, [p.between(1, 2) for _ in x.shape])


@operation
def triangle(p):
    x = p.latest(2)
    return p.choice([jnp.tril, jnp.triu])(x, p.choice([-8, -1, 0, 1, 8]))


@operation
def diagonal(p):
    return jnp.diag(p.resized(p.latest(), (p.size(),)))


@operation
def platform_dependent(p):
    return lax.platform_dependent(p.latest(), cpu=lax.neg, default=lax.abs)


# Indices that are data.


def _update(p, shape):
    """XLA may update an array in place while it still reads the update from it, and so go wrong."""
    return lax.optimization_barrier(p.array(shape))


def _window(p, x):
    dtype = p.choice(p.context.integer_types)
    sizes = [p.choice([1, n, p.between(1, n)]) for n in x.shape]
    return [p.integers((), dtype) for _ in x.shape], tuple(sizes)


@operation
def dynamic_slice(p):
    x = p.latest(1)
    return lax.dynamic_slice(x, *_window(p, x), allow_negative_indices=p.chance())


@operation
def dynamic_update_slice(p):
    x = p.latest(1)
    starts, sizes = _window(p, x)
    return lax.dynamic_update_slice(x, _update(p, sizes), starts, allow_negative_indices=p.chance())


def _slices(p, x, count):
    """Indices for so many slices of x, their dimension numbers, their sizes and their shape."""
    indexed = tuple(p.random.permutation(p.axes(x) or (0,)).tolist())
    sizes = [p.choice([1, p.between(1, n)]) if k in indexed else n for k, n in enumerate(x.shape)]
    collapsed = tuple(k for k, n in enumerate(sizes) if n == 1 and p.chance(0.7))
    shape = [n for k, n in enumerate(sizes) if k not in collapsed]
    position = p.between(0, len(shape))
    shape.insert(position, count)
    window = tuple(k for k in range(len(shape)) if k != position)
    indices = p.integers((count, len(indexed)), np.int32)
    return indices, (window, collapsed, indexed), sizes, tuple(shape)


@operation
def gather(p):
    x = p.latest(1)
    indices, numbers, sizes, _ = _slices(p, x, p.size())
    numbers = lax.GatherDimensionNumbers(*numbers)
    return lax.gather(x, indices, numbers, sizes, mode=p.choice(MODES), fill_value=-1.5)


@operation
def batched_indexing(p):
    x = p.latest(2)
    indices = p.integers((len(x),), np.int32)
    mode = p.choice(MODES)
    if p.chance():
        return jax.vmap(lambda row, i: row.at[i].get(mode=mode, fill_value=2))(x, indices)
    return jax.vmap(lambda row, i: row.at[i].set(0.5, mode=mode))(x, indices)


@each(**of_lax("scatter scatter_add scatter_sub scatter_mul scatter_min scatter_max"))
def scattering(function, p):
    x = p.latest(1)
    # Overlapping windows are written in no fixed order, and products of them have no derivative.
    is_unique = function in (lax.scatter, lax.scatter_mul)
    indices, numbers, _, shape = _slices(p, x, 1 if is_unique else p.between(1, 4))
    updates = _update(p, shape)
    is_exact = function in (lax.scatter, lax.scatter_min, lax.scatter_max)
    if not is_exact:
        x, updates = p.factors(x, updates)
    numbers = lax.ScatterDimensionNumbers(*numbers)
    mode = p.choice(MODES)
    return unsigned_zeros(
        function(x, indices, updates, numbers, mode=mode, unique_indices=is_unique)
    )


# Reductions and linear algebra.


@each(reduce_sum=jnp.sum, reduce_prod=jnp.prod)
def inexact_reduction(function, p):
    x = p.latest(1)
    if function is jnp.prod:
        x = lax.cos(moderate(x)) / 4 + 1
        return p.rounded(function(p.rounded(x), p.axis(x)))
    return p.rounded(unsigned_zeros(function(p.rounded(x), p.axes(x) or None)))


@each(reduce_max=jnp.max, reduce_min=jnp.min, argmax=jnp.argmax, argmin=jnp.argmin)
def extremum(function, p):
    x = p.latest(1)
    return unsigned_zeros(function(x, p.axis(x)).astype(p.dtype))


@each(reduce_and=jnp.all, reduce_or=jnp.any)
def quantifier(function, p):
    x = p.latest(1)
    return function(x > -1 if function is jnp.all else x > 1, p.axes(x) or None)


@operation
def integer_reduction(p):
    x = p.integers(p.shape(1))
    function = p.choice([lax.reduce_sum, lax.reduce_max, lax.reduce_min, lax.reduce_and])
    return function(x, p.axes(x)) % 7


@each(**of_lax("cumsum cumprod cummax cummin cumlogsumexp"))
def cumulative(function, p):
    x = p.latest(1)
    if function is lax.cumprod:
        x = lax.cos(moderate(x)) / 4 + 1
    if function is lax.cumlogsumexp:
        x = moderate(x)
    return p.rounded(unsigned_zeros(function(p.rounded(x), p.axis(x), reverse=p.chance())))


@operation
def matmul(p):
    x = p.latest(1)
    other = p.array((x.shape[-1], p.size())[: p.between(1, 2)])
    x, other = p.factors(x, other)
    return p.rounded(
        unsigned_zeros(
            jnp.dot(x, other) if p.chance() else jnp.dot(other.T, x.T if x.ndim < 3 else x[0].T)
        )
    )


@operation
def sparse_matmul(p):
    x = p.resized(p.latest(), (p.size(), p.size()))
    x, F = p.rounded(moderate(x)), p.constant((p.size(), len(x)))
    return p.rounded(unsigned_zeros(F @ x if p.chance() else x.T @ F.T))


@operation
def dot_general(p):
    x = p.latest(2)
    batch, summed = p.random.permutation(x.ndim)[:2].tolist()
    other = p.array((x.shape[summed], p.between(1, 3), x.shape[batch]))
    found = lax.dot_general(*p.factors(x, other), (([summed], [0]), ([batch], [2])))
    return p.rounded(unsigned_zeros(found))


def _dominant(p):
    """A square matrix, or a few, with a dominant diagonal."""
    n = p.size()
    shape = (2, n, n) if n < 8 and p.chance(0.3) else (n, n)
    x = lax.sin(moderate(p.resized(p.latest(), shape))) / n
    return p.rounded(x + jnp.broadcast_to(2 * jnp.eye(n, dtype=p.dtype), shape))


@operation
def cholesky(p):
    return p.rounded(unsigned_zeros(jnp.linalg.cholesky(_dominant(p))))


@operation
def triangular_solve(p):
    A = _dominant(p)
    flags = {name: p.chance() for name in ("left_side", "lower", "transpose_a", "unit_diagonal")}
    sides = (A.shape[-1], p.size())[:: 1 if flags["left_side"] else -1]
    B = p.rounded(moderate(p.array((*A.shape[:-2], *sides))))
    return p.rounded(unsigned_zeros(lax.linalg.triangular_solve(A, B, **flags)))


def _invertible(p):
    """Its rows are shuffled, so that it needs pivoting."""
    A = _dominant(p)
    return A[..., p.random.permutation(A.shape[-1]), :]


@each(inv=jnp.linalg.inv, det=jnp.linalg.det, slogdet=lambda A: lax.mul(*jnp.linalg.slogdet(A)))
def of_a_matrix(function, p):
    return p.rounded(unsigned_zeros(function(_invertible(p) / 2)))


@operation
def solve(p):
    A = _invertible(p)
    B = p.rounded(moderate(p.array((*A.shape[:-1], p.between(1, 3)))))
    return p.rounded(unsigned_zeros(jnp.linalg.solve(A, B)))


@operation
def lu(p):
    factors, pivots, _ = lax.linalg.lu(_invertible(p))
    permutation = lax.linalg.lu_pivots_to_permutation(pivots, factors.shape[-1])
    return p.rounded(unsigned_zeros(factors + permutation[..., None].astype(p.dtype)))


@operation
def qr(p):
    A = _dominant(p)
    A = p.rounded(A + 0.01)  # whether a column is reflected depends on its being exactly zero
    return p.rounded(unsigned_zeros(p.joined(jnp.linalg.qr(A[..., : p.between(1, A.shape[-1])]))))


# Order, and random numbers.


@operation
def sort(p):
    x = p.latest(1)
    x = x if max(x.shape) <= 32 else p.resized(x, p.shape(1))
    operands = [p.integers(x.shape), x, p.array(x.shape)][p.between(0, 1) :]
    return p.joined(lax.sort(operands, p.axis(x), num_keys=p.between(1, 2))[-2:])


@operation
def searchsorted(p):
    x, knots = p.latest(), jnp.sort(p.array((p.size(),)))
    return jnp.searchsorted(knots, x) + 2 * jnp.searchsorted(knots, x, side="right")


@operation
def interp(p):
    n = p.size() + 1
    knots = np.linspace(-2.1, 2.2, n, dtype=p.dtype) + lax.sin(moderate(p.array((n,)))) / n
    x, knots, heights = (p.rounded(moderate(x)) for x in (p.latest(), knots, p.array((n,))))
    return p.rounded(unsigned_zeros(jnp.interp(x, knots, heights)))


@operation
def apply_at(p):
    x = lax.stop_gradient(p.latest(1))
    at = x.at[p.integers((p.between(1, 3),), np.int32)]
    return p.joined([at.apply(lambda x: lax.select(x > 0, -x, lax.ceil(x))), p.latest()])


@operation
def random_numbers(p):
    key = jax.random.key(p.integers((), np.int32)) if p.chance() else jax.random.key(7)
    key = jax.random.wrap_key_data(jax.random.key_data(key) + p.integers((2,), np.uint32))
    keys = jax.random.split(jax.random.fold_in(key, p.integers((), np.uint32)), 3)
    x = p.latest()
    return p.joined([jax.random.uniform(keys[p.between(0, 2)], x.shape, p.dtype), x])


# Control flow.


def _carry(p):
    first = [p.latest(), *(p.array(p.shape()) for _ in range(p.between(0, 2)))]
    return first, [x.shape for x in first]


@control_flow
def scan(p):
    first, shapes = _carry(p)
    length = p.choice([0, 1, 2, 3, 3, 5])
    series = [p.array((length + 1, *p.shape()[:2]))[1:] for _ in range(p.between(0, 2))]
    body = p.function([*shapes, *(p.shape()[:2] for _ in range(p.between(0, 2)))])

    def step(carry, rows):
        results = body(*carry, *rows)
        return results[: len(first)], results[len(first) :]

    last, outputs = lax.scan(step, first, series, length=length, reverse=p.chance())
    return p.joined([*outputs, *last] if length else last)


@control_flow
def permuting_scan(p):
    """Its carries exchange places, and so fill in only after some rounds."""
    x = p.latest(1)
    body = p.function([x.shape])

    def step(carry, _):
        a, b, c = carry
        return (jnp.roll(b, 1), c, body(a, c)[0]), None

    first = p.constant(x.shape), jnp.zeros_like(x), x
    return p.joined(lax.scan(step, first, length=p.between(1, 7))[0])


@control_flow
def written_out_scan(p):
    first, shapes = _carry(p)
    body = p.function(shapes)
    rows = p.constant((p.between(1, 3), p.size()))
    return p.joined(short_scan(lambda carry, row: body(row, *carry), first, rows))


@control_flow
def cond(p):
    args, shapes = _carry(p)
    other = p.function(shapes) if p.chance(0.7) else lambda *args: list(args)
    return p.joined(lax.cond(p.flags(()), p.function(shapes), other, *args))


@control_flow
def switch(p):
    args, shapes = _carry(p)
    cases = [p.function(shapes) for _ in range(3)]
    return p.joined(lax.switch(p.integers((), np.int32), cases, *args))


@control_flow
def only_when(p):
    args, shapes = _carry(p)
    body = p.function(shapes)
    return p.joined(when(p.flags(()), lambda values: body(*values), args))


def _counted_loop(p, needs_derivative):
    first, shapes = _carry(p)
    body = p.function(shapes, needs_derivative=needs_derivative)
    rounds = p.integers((), np.int32) % 4

    def advance(state):
        return state[0] + 1, body(*state[1])

    return (lambda state: state[0] < rounds), advance, (jnp.int32(0), first)


@control_flow
def while_loop(p):
    constant = Pool(p.between(0, 2**30), p.context, lax.stop_gradient(p.values), p.depth)
    found = lax.while_loop(*_counted_loop(constant, False))[1]
    return p.joined([*found, p.latest()])


@control_flow
def bounded_loop(p):
    return p.joined(repeat_while(*_counted_loop(p, True), limit=p.choice([2, 4]))[1])


@control_flow
def mapped_loop(p):
    """Its members end after different numbers of rounds."""
    x = p.latest(1)
    body = p.function([x.shape[1:]], [p.choice(["sin", "mul", "max", "tanh"])], closes=False)

    def member(row, rounds):
        def advance(state):
            return state[0] + 1, body(state[1])[0]

        return repeat_while(lambda state: state[0] < rounds, advance, (jnp.int32(0), row), 3)[1]

    return jax.vmap(member)(x, p.integers((len(x),), np.int32))


@control_flow
def checkpoint(p):
    args, shapes = _carry(p)
    return p.joined(p.choice([jax.checkpoint, jax.jit])(p.function(shapes))(*args))


@control_flow
def custom_jvp(p):
    @jax.custom_jvp
    def function(x, y):
        return lax.max(x, y - 1)

    @function.defjvp
    def unrelated(primals, tangents):
        return function(*primals), 3 * tangents[0] - lax.cos(primals[0]) * tangents[1]

    x = p.latest()
    return p.rounded(function(p.rounded(x), p.rounded(p.array(x.shape))))


@control_flow
def custom_vjp(p):
    @jax.custom_vjp
    def function(x, y):
        return lax.min(x, y + 1)

    def forward(x, y):
        return function(x, y), lax.sin(y)

    function.defvjp(forward, lambda sine, cotangent: (sine * cotangent, jnp.flip(cotangent)))
    x = p.latest()
    return p.rounded(function(p.rounded(x), p.rounded(p.array(x.shape))))
