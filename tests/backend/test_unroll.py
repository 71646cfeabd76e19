"""The entry-by-entry rewrite equals `jax.vmap`, in values and in first and second derivatives."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from kfjax._backend import elementary
from kfjax._backend.unroll import Effort, Program, kernels
from kfjax._numerics.linalg import graft
from kfjax._numerics.loops import anywhere, repeat_while, when
from tests.oracle import assert_close

SPARSE = np.array([[1.0, 0, 2], [0, 0, 1], [0, -1, 0]])
# Each takes two 3 x 3 matrices to another.
OPERATIONS = [
    lambda a, b: jnp.tanh(a @ b),
    lambda a, b: SPARSE @ a - b.T * SPARSE,
    lambda a, b: jnp.where(a > b, a, jnp.triu(b)),
    lambda a, b: jnp.outer(a.sum(0), b.max(1)) / 4,
    lambda a, b: a[::-1] + b[np.array([2, 0, 0])],
    lambda a, b: a.at[0, 1].set(b[2, 2]).at[np.array([1, 1])].add(b[:2]),
    lambda a, b: jnp.concatenate([a[:1], jnp.pad(b[:2, :2], ((0, 0), (1, 0)))]),
    lambda a, b: jnp.arctan2(a, 1 + b**2) + jnp.log(2 + jnp.sin(b)),
    lambda a, b: jnp.einsum("ij,ik,jk->ki", a, b, SPARSE) / 3,
    lambda a, b: jnp.diag(jnp.diagonal(a)) + jnp.stack(jnp.unstack(b), axis=1),
    lambda a, b: jax.jacfwd(lambda x: x * jnp.linalg.norm(x + 3))(a[0]) / 5 + b,
    lambda a, b: graft(2 * jnp.sin(a / 2) * jnp.cos(a / 2), jnp.sin(a)) + lax.stop_gradient(b),
]


def random_program(seed):
    rng = np.random.default_rng(seed)
    picks = [(OPERATIONS[i], rng.integers(2**30, size=2)) for i in rng.permutation(12)[:6]]

    def function(own, shared):
        values = [own, shared]
        for operation, (_, j) in picks:
            values.append(operation(values[-1], values[j % len(values)]))
        return values[-1] * own

    return function


def loops(own, shared):
    def step(carry, row):
        P, x = carry
        P = jnp.diag(jnp.diagonal(shared)) @ P @ jnp.diag(jnp.diagonal(shared)) / 3 + jnp.eye(3)
        x = when(x[0] > 0, jnp.sin, x + row @ P)
        return (P, x), (P, x)

    _, (Ps, xs) = lax.scan(jax.checkpoint(step), (jnp.eye(3), jnp.zeros(3)), own)
    total, _ = lax.scan(
        lambda c, z: (jnp.cos(z[0] @ c + z[1]), None), own[0], (Ps, xs), reverse=True
    )
    return repeat_while(lambda x: x.sum() < 9, lambda x: x + 1 + x**2 / 9, total, 20)[None] * xs


def unknown_operations(own, shared):
    network = eqx.nn.MLP(3, 3, 24, 2, activation=jax.nn.softplus, key=jax.random.key(0))
    doubled = jax.custom_jvp(jnp.sin)
    doubled.defjvp(lambda x, dx: (doubled(*x), 2 * dx[0]))
    chosen = lax.cond(own[0, 0] > 0, lambda: jnp.sqrt(own[0, 0]), lambda: own[1, 1])
    solved = jnp.linalg.solve(own @ own.T + jnp.eye(3), shared)
    return solved[jnp.argmax(own[0])] + network(jnp.sort(own[1])) + chosen * doubled(own[2])


def check(function, seed, derivatives, budget=5000, marked=False):
    rng = np.random.default_rng(seed)
    args = [jnp.asarray(rng.normal(size=(5, 3, 3))), jnp.asarray(rng.normal(size=(3, 3)))]
    traced = Program(function, [args[0][0], args[1]])
    plain = jax.vmap(function, (0, None))

    def rewritten(*args, final=False):
        effort = Effort(budget, np.inf, True, marked)
        return traced.unrolled(args, [True, False], final=final, effort=effort)

    def with_derivatives(f):
        gradient = jax.grad(lambda *args: jnp.sin(f(*args)).sum(), (0, 1))
        return jax.jit(lambda *args: (f(*args), jax.jvp(gradient, args, args)))(*args)

    assert_close(jax.jit(lambda *a: rewritten(*a, final=True))(*args), jax.jit(plain)(*args), 1e-12)
    if derivatives:
        assert_close(with_derivatives(rewritten), with_derivatives(plain), 1e-10)


each_way = pytest.mark.parametrize("budget", [5000, 0], ids=["entries", "whole matrices"])


@each_way
@pytest.mark.parametrize("seed", range(6))
def test_random_programs(seed, budget):
    check(random_program(seed), seed, derivatives=seed < 2, budget=budget)


@each_way
@pytest.mark.parametrize("function", [loops, unknown_operations])
def test_control_flow_and_unknown_operations(function, budget):
    check(function, 0, derivatives=True, budget=budget)


def mixed_branch(own, shared):
    """One branch gives both something that all lanes share and something of each lane's own."""

    def step(carry, row):
        P, x = when(carry[0][0, 0] > 0, lambda c: (jnp.cos(c[0]), c[0] @ c[1]), carry)
        return (jnp.sin(P @ shared), x + row), (P, P @ x, carry[0][0])

    return lax.scan(step, (shared, own[0]), own, reverse=True)


def shared_until_needed(own, shared):
    """All lanes take the same branch, but their own values choose it."""

    def step(P, row):
        P = lax.cond(anywhere(row[0] > 9), jnp.cos, jnp.sin, P)
        return P, P @ row

    return lax.scan(step, shared, own)


@each_way
@pytest.mark.parametrize(
    ("function", "shares"), [(loops, True), (mixed_branch, True), (shared_until_needed, False)]
)
def test_what_lanes_share_in_a_loop_is_computed_before_their_blocks(function, shares, budget):
    own, shared = (np.random.default_rng(0).normal(size=size) for size in ((6, 3, 3), (3, 3)))
    traced = Program(function, [shared, shared])
    effort = Effort(budget, np.inf, thorough=True, splits=True)
    common = traced.common([own, shared], [True, False], effort)
    assert bool(common) == shares

    @jax.jit
    def block(own):
        options = {"final": True, "effort": effort, "common": common}
        return traced.unrolled([own, shared], [True, False], **options)

    for part in np.split(own, 2):
        assert_close(block(part), jax.jit(jax.vmap(function, (0, None)))(part, shared), 1e-12)


def test_arithmetic_as_one_kernel(monkeypatch):
    monkeypatch.setattr(kernels, "MODERN_XLA", True)

    def function(own, shared):
        return jnp.where(own > 0, own @ shared @ own.T @ own, 1 / own), (own > shared).sum()

    check(function, 0, derivatives=False)
    args = [jnp.ones((5, 3, 3)), jnp.ones((3, 3))]
    traced = Program(function, [args[1]] * 2)
    assert " reduce[" in str(
        jax.make_jaxpr(
            lambda: traced.unrolled(
                args, [True, False], final=True, effort=Effort(5000, np.inf, True)
            )
        )()
    )


def test_a_sum_of_logs_neither_overflows_nor_hides_a_negative():
    special = [1e-300, 1e300, 0.0, np.inf, -1.0, np.nan, 0.7]
    x = np.stack([*np.meshgrid(special, special), *np.full((3, 7, 7), 1e280)], -1).reshape(-1, 5)
    traced = Program(lambda x: jnp.log(x).sum(), [x[0]])
    total = jax.jit(lambda x: traced.unrolled([x], [True], final=True, effort=Effort(100)))(x)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(total, np.log(x).sum(1), rtol=1e-14)


@pytest.mark.parametrize("side", [23, 37])
def test_long_products_on_a_single_lane(side):
    a, b = np.random.default_rng(0).normal(size=(2, side, side))
    traced = Program(lambda a, b: (a @ b[:9].T, a[0] @ b, b.sum()), [a, b])
    run = jax.jit(lambda *xs: traced.unrolled(xs, [False] * 2, final=True, effort=Effort(0, 99)))
    assert_close([x[0] for x in run(a, b)], [a @ b[:9].T, a[0] @ b, b.sum()], 1e-13)


def test_elementary_functions_agree_with_the_c_library():
    rng = np.random.default_rng(0)
    special = np.array([0.0, -0.0, 1, -1, np.inf, -np.inf, np.nan, 1e-300, 1e300])
    x = np.r_[np.exp(rng.uniform(-700, 700, 5000)), 1 + rng.normal(size=5000) / 9, special]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(elementary.log(x), np.log(x), rtol=1e-15)
    wide = rng.normal(size=(2, 9000)) * np.exp(3 * rng.normal(size=(2, 9000)))
    y, x = np.c_[wide, np.reshape(np.meshgrid(special, special), (2, -1))]
    np.testing.assert_allclose(elementary.atan2(y, x), np.arctan2(y, x), rtol=1e-15)


@pytest.mark.skipif(jax.__version_info__ >= (0, 11), reason="later versions need no mark")
@pytest.mark.parametrize("function", [loops, unknown_operations, lambda own, shared: 0 * shared])
def test_a_program_marked_as_one_function(function):
    check(function, 0, derivatives=False, marked=True)
