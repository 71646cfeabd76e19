"""What users commonly write stays native, and what cannot says why."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import kfjax as kf
from kfjax._compiler.graph import Unsupported
from kfjax._compiler.native import Kernel
from kfjax._execution.tasks import Task
from tests.compiler import filters
from tests.compiler.running import IN_LANES, ONE_AT_A_TIME, natively, plainly


def factorisations(A):
    return lax.linalg.lu(A), jnp.linalg.qr(A), jnp.linalg.qr(A, mode="complete")


@pytest.mark.parametrize("shape", [(1, 1), (4, 2), (2, 4), (13, 11)])
def test_factors_are_those_of_lapack_whatever_the_shape_scale_and_rank(shape):
    A = np.random.default_rng(0).normal(size=(6, *shape))
    A[1] = 0
    A[2, :, 0] = 0
    A[3] = np.triu(A[3])
    A[4] *= 1e200
    A[5] *= 1e-200
    found, expected = natively(factorisations, A), plainly(jax.vmap(factorisations))(A)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-10)


@pytest.mark.parametrize("variant", [IN_LANES, ONE_AT_A_TIME])
def test_nan_and_ties_are_ordered_as_in_jax(variant):
    def function(x):
        return jnp.argsort(x), jnp.searchsorted(jnp.sort(x), x), jnp.median(x)

    values = [np.nan, -np.nan, np.inf, -np.inf, 0.0, -0.0, 1, -1]
    x = np.random.default_rng(0).choice(values, (20, 9))
    found = natively(function, x, variant=variant)
    jax.tree.map(np.testing.assert_array_equal, found, plainly(jax.vmap(function))(x))


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (jnp.sort, "more than 128 elements are sorted"),
        (lambda x: jax.random.uniform(jax.random.key(x[0].astype(int), impl="rbg")), "key<rbg>"),
        (lambda x: jnp.linalg.eigvalsh(jnp.diag(x[:3])), "eigh has no rule"),
    ],
)
def test_what_is_not_compiled_says_why(function, reason):
    with pytest.raises(Unsupported, match=reason):
        natively(function, np.ones((1, 200)))


def test_simulations_and_sampled_paths_are_native_and_those_of_the_reference(monkeypatch):
    def draws():
        model = filters.pendulum(0.3)
        y = np.linspace(0, 1, 15).reshape(3, 5, 1)
        times = np.arange(5.0)
        simulated = kf.simulate(model, 1, times=times, tracks=3)
        return jax.tree.leaves([simulated, kf.sample_paths(model, y, 2, times=times)])

    kernels, kernel = [], Task.kernel
    monkeypatch.setattr(Task, "kernel", lambda *x: kernels.append(kernel(*x)) or kernels[-1])
    found = draws()
    assert len(kernels) >= 2 and all(isinstance(x, Kernel) for x in kernels), kernels
    with kf.tuning(unroll=False):
        for a, b in zip(found, draws(), strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-9)
