"""Functions of one number, against the C library in units of the last place, and against XLA."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax

from tests.compiler.operations import of_lax
from tests.compiler.running import IN_LANES, ONE_AT_A_TIME, natively, plainly

COUNT = 20_000
SPECIAL = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0, 0.5, -0.5, 1.5, 2.0, -2.0, 2.5, -3.0]
RANGE_ENDS = [709.7, 709.8, -708.0, -746.0, 1e300, -1e300, 1e-300, -1e-300, 1.7e308]


def spread(low, high, seed=0):
    """Numbers of either sign, whose logarithms to base 10 are uniform."""
    random = np.random.default_rng(seed)
    return random.choice([-1, 1], COUNT) * 10 ** random.uniform(low, high, COUNT)


def assert_within_ulps(found, expected, ulps):
    """Zeros, infinities and NaN must be the same, and so must the signs of zeros."""
    tiny = np.finfo(found.dtype).tiny
    expected = np.where(abs(expected) < tiny, np.copysign(0, expected), expected)
    is_ordinary = np.isfinite(expected) & (expected != 0)
    np.testing.assert_array_equal(found[~is_ordinary], expected[~is_ordinary])
    np.testing.assert_array_equal(*(np.signbit(x[expected == 0]) for x in (found, expected)))
    found, expected = found[is_ordinary], expected[is_ordinary]
    assert (abs(found - expected) / np.spacing(abs(expected))).max() <= ulps


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "name", ["exp", "expm1", "log", "log1p", "tanh", "sin", "cos", "tan", "asin", "acos", "atan"]
)
@np.errstate(all="ignore")
def test_a_function_is_within_a_few_ulps(name, dtype):
    right_angles = np.pi / 2 * np.round(spread(0, 13))
    parts = SPECIAL, RANGE_ENDS, spread(-2, 1), spread(0, 3), spread(-300, 300), right_angles
    x = np.concatenate([*parts, 1 + spread(-16, 0), spread(-16, 0) - 1]).astype(dtype)
    x = x[~(abs(x) < np.finfo(dtype).tiny) | (x == 0)]
    expected = getattr(np, name)(x.astype(float)).astype(dtype)
    assert_within_ulps(natively(getattr(lax, name), x), expected, 4 if dtype is np.float64 else 1)


@np.errstate(all="ignore")
def test_atan2_is_within_a_few_ulps():
    pairs = np.transpose(list(itertools.product(SPECIAL + RANGE_ENDS, repeat=2)))
    y = np.concatenate([pairs[0], spread(-1, 1), spread(-100, 100)])
    x = np.concatenate([pairs[1], spread(-1, 1, 1), spread(-100, 100, 1)])
    assert_within_ulps(natively(lax.atan2, y, x), np.atan2(y, x), 4)


@np.errstate(all="ignore")
def test_pow_is_within_a_few_ulps_unless_its_result_is_extreme():
    pairs = np.transpose(list(itertools.product(SPECIAL + RANGE_ENDS, repeat=2)))
    x = np.concatenate([pairs[0], spread(-1, 1), abs(spread(-200, 200)), 1 + spread(-12, -1)])
    y = np.concatenate([pairs[1], spread(-2, 3.5, 1), spread(-3, 1, 1), spread(0, 12, 1)])
    found, expected = natively(lax.pow, x, y), np.pow(x, y)
    is_moderate = abs(np.log10(abs(expected))) < 30
    assert_within_ulps(found[is_moderate], expected[is_moderate], 4)
    assert_within_ulps(found, expected, 24)


@pytest.mark.parametrize("variant", [IN_LANES, ONE_AT_A_TIME])
def test_special_functions_agree_with_scipy(variant):
    x = np.concatenate([spread(-20, 0), 1 - abs(spread(-15, 0))])
    found = natively(lax.erf_inv, x, variant=variant)
    assert_within_ulps(found, scipy.special.erfinv(x), 6)
    x = np.concatenate([spread(-5, 2), abs(spread(0, 300))])
    found = natively(lax.digamma, x, variant=variant)
    # By the recurrence, because SciPy's own reflection loses digits beside a pole.
    terms = 1 / (x[:, None] + np.arange(101))
    expected = scipy.special.digamma(x + 101) - terms.sum(1)
    np.testing.assert_allclose(found, expected, rtol=1e-13, atol=1e-14)


def test_digamma_at_its_poles_and_ends():
    x = np.array([0.0, -0.0, -1, -7, -np.inf, np.inf, np.nan])
    np.testing.assert_array_equal(natively(lax.digamma, x), scipy.special.digamma(x))


def assert_as_in_xla(functions, *args, rtol=0.0):
    """With the operands as data, and as constants that the compiler folds."""

    def together(*args):
        return {name: function(*args) for name, function in functions.items()}

    expected = plainly(together)(*args)
    with_constants = natively(lambda _: together(*(x[::7] for x in args)), np.zeros(1))
    runs = [
        (natively(together, *args), slice(None)),
        (natively(together, *args, variant=ONE_AT_A_TIME), slice(None)),
        ({name: x[0] for name, x in with_constants.items()}, slice(None, None, 7)),
    ]
    for found, rows in runs:
        for name, x in found.items():
            wanted = np.asarray(expected[name])[rows]
            if x.dtype.kind != "f":
                np.testing.assert_array_equal(x, wanted, name)
                continue
            np.testing.assert_allclose(x, wanted, rtol, err_msg=name)
            if name not in ("max", "min"):  # of 0 and -0, either will do
                signs = (np.signbit(y[wanted == 0]) for y in (x, wanted))
                np.testing.assert_array_equal(*signs, name)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_special_values_give_what_they_do_in_xla(dtype):
    names = """neg abs floor ceil round sign is_finite sqrt rsqrt cbrt square exp exp2 expm1 log
        log1p sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf erfc erf_inv
        logistic"""
    conversions = {kind: lambda x, kind=kind: jnp.astype(x * 100, kind) for kind in "?bBiIlL"}
    functions = of_lax(names) | conversions | {"even": jnp.round, "log2": jnp.log2}
    assert_as_in_xla(functions, np.repeat(SPECIAL, 7).astype(dtype), rtol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_pairs_of_special_values_give_what_they_do_in_xla(dtype):
    a, b = np.array(list(itertools.product(SPECIAL[:13], repeat=2)), dtype).T
    functions = of_lax("add sub mul div rem max min pow atan2 eq ne lt le gt ge")
    functions["nextafter"] = lambda a, b: lax.bitcast_convert_type(
        jnp.where((a == a) & (b == b), lax.nextafter(a, b), 7), f"i{a.itemsize}"
    )
    assert_as_in_xla(functions, a, b, rtol=4 * np.finfo(dtype).eps)


def test_a_boolean_mask_stops_nan_as_it_does_in_xla():
    """The derivative of a maximum has such a product."""

    def function(x):
        return (x > 0) * x, jax.grad(jnp.max)(x)

    x = np.array([[np.nan, 1, -np.inf], [2, -1, 2]])
    expected = np.array([[0, 1, 0], [2, 0, 2]]), np.array([[0, 0, 0], [0.5, 0, 0.5]])
    np.testing.assert_array_equal(plainly(jax.vmap(function))(x), expected)
    np.testing.assert_array_equal(natively(function, x), expected)


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "i4", "u4", "i8", "u8"])
def test_extreme_integers_give_what_they_do_in_xla(dtype):
    limits = np.iinfo(dtype)
    values = [limits.min, limits.max, limits.max - 1, 0, 1, 2, 7, limits.bits, limits.bits - 1]
    values += [-1, -7] if limits.min else [limits.max // 2 + 1]
    a, b = np.array(list(itertools.product(values, repeat=2)), dtype).T
    names = """add sub mul div rem max min eq lt ge bitwise_and bitwise_or bitwise_xor shift_left
        shift_right_logical shift_right_arithmetic"""
    functions = of_lax(names) | {
        kind: lambda a, _, kind=kind: jnp.astype(a, kind) for kind in "?bHlLfd"
    }
    functions["unary"] = lambda a, b: jnp.abs(a) + lax.sign(b) - (~a) ** 3
    assert_as_in_xla(functions, a, b)


@pytest.mark.parametrize("variant", [IN_LANES, ONE_AT_A_TIME])
@pytest.mark.parametrize("x64", [True, False])
def test_random_bits_are_those_of_jax(variant, x64):
    with jax.enable_x64(x64):
        fixed = jax.random.key(3)

        def draw(seed):
            keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), 2**31), (2, 3))
            widths = [np.uint8, np.uint16, np.uint32, *[np.uint64] * x64]
            return (
                jax.random.key_data(keys),
                [jax.random.bits(keys[1, 2], (3,), dtype) for dtype in widths],
                jax.vmap(lambda key: jax.random.bits(key, (7, 23)))(keys[0]),
                jax.random.uniform(jax.random.fold_in(fixed, seed)),
                jax.random.categorical(keys[1, 0], jnp.zeros(5)),
            )

        seeds = np.array([0, 1, -1, 2**31 - 1, 2**40 + 5]).astype(np.int64 if x64 else np.int32)
        found = natively(draw, seeds, variant=variant)
        jax.tree.map(np.testing.assert_array_equal, found, plainly(jax.vmap(draw))(seeds))
