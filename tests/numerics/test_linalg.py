import jax
import jax.numpy as jnp
import numpy as np
import pytest

from kfjax._numerics import linalg
from tests.oracle import assert_close, random_covariance


@pytest.mark.parametrize("n", [4, 14])
def test_factors_of_singular_matrices_in_any_units(n):
    rng, factor = np.random.default_rng(n), jax.jit(linalg.ldl)
    for rank in (1, n // 2, n, n + 3):
        A, units = random_covariance(rng, n, rank=rank), 2.0 ** rng.integers(-40, 40, n)
        L, d = factor(A * np.outer(units, units))
        assert_close(L @ np.diag(d) @ L.T / np.outer(units, units), A)
        assert np.count_nonzero(d) == min(rank, n)


@pytest.mark.parametrize("n", [4, 14])
def test_an_indefinite_matrix_is_not_taken_for_a_singular_one(n):
    assert jnp.isnan(jax.jit(linalg.ldl)(jnp.eye(n).at[2, 2].set(-1e-30))[1]).any()


@pytest.mark.parametrize("n", [4, 14])
def test_solves_and_their_derivatives(n):
    rng = np.random.default_rng(0)
    A, dA, B = random_covariance(rng, n), random_covariance(rng, n), rng.normal(size=(n, 2))

    def with_derivative(solve):
        return jax.jit(lambda A: jax.jvp(lambda A: solve(A, B), (A,), (dA,)))(A)

    assert_close(with_derivative(linalg.solve_psd), with_derivative(jnp.linalg.solve))
