import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are

from kfjax.design import differential_riccati
from tests.design.systems import random_system

TIMES = np.array([0, 1e-9, 0.3, 2, 40, 1e9])


@pytest.mark.parametrize("P0", [0, 0.5, 1e12])
def test_scalar_closed_forms(P0):
    t = TIMES
    P = differential_riccati(0, 1, 1, 1, P0, t)[:, 0, 0]
    assert_allclose(P, (P0 + np.tanh(t)) / (1 + P0 * np.tanh(t)), rtol=1e-13)
    P = differential_riccati(0, 1, 0, 1, P0, t)[:, 0, 0]
    assert_allclose(P, P0 / (1 + P0 * t), rtol=1e-13)


@pytest.mark.parametrize("P0", [1e-20, 0.5, 1e12])
def test_an_unstable_mode_without_noise_does_not_overflow(P0):
    P = differential_riccati(1, 1, 0, 1, P0, TIMES)[:, 0, 0]
    assert_allclose(1 / P, np.exp(-2 * TIMES) / P0 - np.expm1(-2 * TIMES) / 2, rtol=1e-11)


@pytest.mark.parametrize("noise", [0, 1])
def test_matches_integration_in_any_units_and_settles(noise):
    F, H, Q, R, C = random_system(4)
    F, Q, C, P0 = F + 0.5 * np.eye(4), noise * Q, noise * C, random_system(5)[2]

    def slope(_, P):
        P = (P.reshape(4, 4) + P.reshape(4, 4).T) / 2
        K = (P @ H.T + C) @ np.linalg.inv(R)
        return (F @ P + P @ F.T + Q - K @ R @ K.T).ravel()

    path = solve_ivp(slope, (0, 40), P0.ravel(), "DOP853", TIMES[:-1], rtol=1e-12, atol=1e-13)
    expected = np.vstack([path.y.T, solve_continuous_are(F.T, H.T, Q, R, s=C).ravel()])
    for x, s in [(np.ones(4), 1), (np.array([1e-9, 1, 1e12, 1e3]), 1e6)]:
        X = np.outer(x, x)
        scaled = (s * F * np.outer(x, 1 / x), H / x[None], s * Q * X, R / s, P0 * X, TIMES / s)
        P = differential_riccati(*scaled, cross_cov=C * x[:, None])
        assert_allclose((P / X[None]).reshape(-1, 16), expected, rtol=1e-8, atol=1e-9)


def test_gradients():
    def exact(q, P0, t):
        s = q**0.5
        return s * (P0 + s * jax.numpy.tanh(s * t)) / (s + P0 * jax.numpy.tanh(s * t))

    def ours(q, P0, t):
        return differential_riccati(0, 1, q, 1, P0, t)[0, 0]

    gradient, expected = (jax.jit(jax.grad(f, (0, 1, 2))) for f in (ours, exact))
    for t in (0.0, 0.7, 1e4):
        assert_allclose(gradient(2.0, 0.5, t), expected(2.0, 0.5, t), atol=1e-11)


def test_failures():
    with pytest.raises(ValueError, match="must not be negative"):
        differential_riccati(0, 1, 1, 1, 1, -1)
    with pytest.raises(ValueError, match="overflowed"):
        differential_riccati(1, 0, 1, 1, 1, TIMES)
