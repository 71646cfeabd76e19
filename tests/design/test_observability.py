import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from kfjax.design import observability


@pytest.mark.parametrize("dt", [1e-9, 1, 1e9])
def test_position_tells_all_and_velocity_does_not(dt):
    F = np.array([[1, dt, dt**2 / 2], [0, 1, dt], [0, 0, 1]])
    assert observability(F, [1, 0, 0]).observable
    found = observability(F, [0, 1, 0])
    assert (found.observable, found.rank) == (False, 2)
    assert_allclose(np.abs(found.unobservable), [[1], [0], [0]], atol=1e-15)
    assert_allclose(found.unobservable_modes, [1])
    assert_allclose(found.matrix, [[0, 1, 0], [0, 1, dt], [0, 1, 2 * dt]])


def test_range_and_bias_cannot_be_told_apart():
    found = observability([[1, 2, 0], [0, 1, 0], [0, 0, 1]], [1, 0, 1])
    assert_allclose(found.unobservable[:, 0] / found.unobservable[0, 0], [1, 0, -1], atol=1e-15)


def test_hidden_modes_are_found_in_any_coordinates_and_units():
    rng = np.random.default_rng(0)
    for _ in range(50):
        F, H = rng.normal(size=(5, 5)), rng.normal(size=(2, 5))
        F[:3, 3:], H[:, 3:] = 0, 0
        T = np.linalg.qr(rng.normal(size=(5, 5)))[0]
        x, y = 10 ** rng.uniform(-12, 12, 5), 10 ** rng.uniform(-12, 12, 2)
        found = observability(T @ F @ T.T * np.outer(x, 1 / x), H @ T.T * np.outer(y, 1 / x))
        assert found.rank == 3
        assert_allclose(np.poly(found.unobservable_modes), np.poly(F[3:, 3:]), atol=1e-9)


def test_cases_that_defeat_the_rank_of_the_matrix():
    assert observability(np.diag(np.arange(1.0, 31)), np.ones(30)).observable
    spring = np.array([[0, 1.0], [-1, 0]])
    assert observability(expm(1e-8 * spring), [1, 0]).observable
    assert observability(expm(np.pi * spring), [1, 0]).rank == 1
    assert observability(np.zeros((2, 2)), [0, 0]).rank == 0


def test_tracing_is_refused():
    with pytest.raises(ValueError, match="concrete"):
        jax.jit(observability)(1.0, 1.0)
