import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from scipy.linalg import solve_continuous_are, solve_discrete_are

from kfjax.design import continuous_wiener, discrete_wiener
from tests.design.systems import random_system


@pytest.mark.filterwarnings("ignore::scipy.signal.BadCoefficients")
def test_first_order_process_gives_the_spectral_factorisation():
    numerator, denominator = signal.ss2tf(*continuous_wiener(-1, 1, 30, 20))
    pole = np.sqrt(1 + 30 / 20)
    assert_allclose(numerator, [[0, pole - 1]], atol=1e-14)
    assert_allclose(denominator, [1, pole])
    w, response = signal.freqresp(continuous_wiener(-1, 1, 30, 20), [0.1, 7])
    assert_allclose(response, (pole - 1) / (1j * w + pole))


def test_continuous_step_response_settles_at_the_transfer_function():
    F, H, Q, R, C = random_system(0)
    K = (solve_continuous_are(F.T, H.T, Q, R, s=C) @ H.T + C) @ np.linalg.inv(R)
    system = continuous_wiener(F, H, Q, R, cross_cov=C, output=[0, 1, 0, 0])
    _, response, _ = signal.lsim(system, np.ones((50, 2)), np.linspace(0, 200))
    assert_allclose(response[-1], np.linalg.solve(K @ H - F, K)[1].sum())


def test_discrete_system_runs_the_steady_filter():
    F, H, Q, R, C = random_system(0)
    P = solve_discrete_are(F.T, H.T, Q, R, s=C)
    y = np.random.default_rng(0).normal(size=(9, 2))
    x, expected = np.zeros(4), []
    for reading in y:
        weighted = np.linalg.solve(H @ P @ H.T + R, reading - H @ x)
        expected.append(x + P @ H.T @ weighted)
        x = F @ expected[-1] + C @ weighted
    t, means, _ = signal.dlsim(discrete_wiener(F, H, Q, R, cross_cov=C, dt=0.5), y)
    assert_allclose(means, expected, atol=1e-11)
    assert t[1] == 0.5
