import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm, solve_continuous_lyapunov

from kfjax.design import discretise
from tests.design.systems import random_system


def test_constant_velocity():
    F, B, Q = discretise([[0, 1], [0, 0]], 1, 2, B=[0, 1], G=[0, 1])
    assert_allclose(F, [[1, 2], [0, 1]])
    assert_allclose(B, [[2], [2]])
    assert_allclose(Q, [[8 / 3, 2], [2, 2]])
    with pytest.raises(ValueError, match="negative"):
        discretise(0, 1, -1)


def test_any_interval_matches_closed_forms():
    A, _, W, _, B = random_system(0)
    A, intervals = A - 2 * np.eye(4), [0, 0.37, 1e6]
    P = solve_continuous_lyapunov(A, -W)
    for dt, F, Bd, Q in zip(intervals, *discretise(A, W, intervals, B=B), strict=True):
        assert_allclose(F, expm(A * dt), atol=1e-14)
        assert_allclose(Bd, np.linalg.solve(A, (F - np.eye(4)) @ B), atol=1e-13)
        assert_allclose(Q, P - F @ P @ F.T, atol=1e-13)
    assert discretise(-1, 1, 1).B.shape == (1, 0)
