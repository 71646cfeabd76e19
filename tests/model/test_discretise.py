import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from kfjax._model.discretise import discretise
from tests.oracle import assert_close, random_covariance

general = jax.jit(discretise)


def van_loan(A, B, W, dt, expm=scipy.linalg.expm, xp=np):
    n = len(A)
    both = expm(xp.block([[-A, W], [0 * A, A.T]]) * dt)
    forced = expm(xp.block([[A, B], [xp.zeros((1, n + 1))]]) * dt)
    return both[n:, n:].T, forced[:n, n:], both[n:, n:].T @ both[:n, n:]


def test_against_the_matrix_exponential():
    rng = np.random.default_rng(0)
    for dt in (0.0, 1e-9, 0.03, 1.0, 3.0):
        A, B, W = rng.normal(size=(2, 2)), rng.normal(size=(2, 1)), random_covariance(rng, 2)
        assert_close(tuple(general(A, B, W, np.float64(dt))), van_loan(A, B, W, dt), 1e-11)


def test_derivatives():
    rng = np.random.default_rng(1)
    args = rng.normal(size=(2, 2)), rng.normal(size=(2, 1)), np.eye(2), np.float64(1.7)

    def gradient(f):
        return jax.jit(jax.grad(lambda *a: sum(jnp.sin(x).sum() for x in f(*a)), (0, 1, 3)))(*args)

    assert_close(
        gradient(discretise), gradient(lambda *a: van_loan(*a, jax.scipy.linalg.expm, jnp))
    )


def test_constant_velocity_by_polynomial_and_by_series():
    A, B, W = np.eye(2, k=1), np.zeros((2, 1)), np.diag([0.0, 1.0])
    for route in (discretise, general):
        assert_close(
            route(A, B, jnp.asarray(W), np.float64(2)).Q, np.array([[8 / 3, 2], [2, 2]]), 1e-14
        )


def test_a_million_time_constants_reach_the_stationary_state():
    A, B, W = np.array([[-1.0, 5.0], [0.0, -300.0]]), np.ones((2, 1)), np.eye(2)
    expected = 0 * A, -np.linalg.solve(A, B), scipy.linalg.solve_continuous_lyapunov(A, -W)
    assert_close(tuple(general(A, B, W, np.float64(1e6))), expected, 1e-13)
