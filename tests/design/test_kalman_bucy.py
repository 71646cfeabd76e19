import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import kfjax as kf
from kfjax.design import KalmanBucy
from tests.design.systems import random_system


def test_matches_integration_with_correlated_noise_inputs_and_gaps():
    F, H, Q, R, C = random_system(0)
    G, _, P0, _, B = random_system(1)
    rng = np.random.default_rng(0)
    y, u, times = rng.normal(size=(6, 2)), rng.normal(size=(6, 2)), [0, 0.3, 0.3, 1, 4, 4.1]
    y[2, 0] = y[4] = np.nan
    model = kf.Model(
        kf.ContinuousDynamics(F, Q, G=G, B=B),
        kf.LinearSensor(H, R, offset=[1, 2]),
        kf.Gaussian(np.ones(4), P0),
    )
    run = kf.filter(model, y, times=times, inputs=u, method=KalmanBucy(cross_cov=C), keep=["gain"])

    def gain(P, seen):
        return (P @ H.T + G @ C)[:, seen] @ np.linalg.inv(R[seen][:, seen])

    def slope(_, state, y, u):
        x, P, seen = state[:4], state[4:].reshape(4, 4), ~np.isnan(y)
        K = gain(P, seen)
        dP = F @ P + P @ F.T + G @ Q @ G.T - K @ R[seen][:, seen] @ K.T
        return [*(F @ x + B @ u + K @ (y - H @ x - [1, 2])[seen]), *((dP + dP.T) / 2).ravel()]

    state = np.append(np.ones(4), P0)
    for t in range(5):
        options = {"args": (y[t], u[t]), "rtol": 1e-11, "atol": 1e-11}
        state = solve_ivp(slope, times[t : t + 2], state, "DOP853", **options).y[:, -1]
        assert_allclose(np.append(run.mean[t + 1], run.cov[t + 1]), state, atol=1e-8)
    assert_allclose(run.gain[-1], gain(state[4:].reshape(4, 4), np.ones(2, bool)), atol=1e-8)


def test_it_is_the_limit_of_the_discrete_filter_with_R_over_dt():
    dynamics, prior = kf.ContinuousDynamics(-1, 30), kf.Gaussian(0, 5)
    signal = np.sin(np.arange(5.0))
    model = kf.Model(dynamics, kf.LinearSensor(1, 20), prior)
    limit = kf.filter(model, signal, times=np.arange(5) / 4, method=KalmanBucy())

    errors = []
    for fine in (100, 1000):
        # Repeated times with no reading pad both runs to one length.
        index = np.minimum(np.arange(4001), 4 * fine)
        y = np.where(index < 4 * fine, signal[index // fine], np.nan)
        model = kf.Model(dynamics, kf.LinearSensor(1, 20 * 4 * fine), prior)
        run = kf.filter(model, y, times=index / (4 * fine))
        errors.append(np.append(run.mean[-1] - limit.mean[-1], run.cov[-1] - limit.cov[-1]))
    assert np.abs(errors[1]).max() < 2e-3
    assert_allclose(errors[0] / errors[1], 10, rtol=0.02)

    settled = kf.filter(
        kf.Model(dynamics, kf.LinearSensor(1, 20), prior),
        signal,
        times=1e6 * np.arange(5),
        method=KalmanBucy(),
    )
    assert_allclose(settled.cov[-1], [[11.622777]], atol=5e-7)


def test_unsuitable_models_fail():
    prior, method = kf.Gaussian(0, 5), KalmanBucy()
    with pytest.raises(ValueError, match="ContinuousDynamics"):
        kf.init(kf.Model(kf.LinearDynamics(1, 1), kf.LinearSensor(1, 1), prior), method=method)
    exact = kf.Model(kf.ContinuousDynamics(-1, 30), kf.LinearSensor(1, 0), prior)
    with pytest.warns(kf.NumericalWarning):
        assert not kf.update(exact, kf.init(exact, method=method), 1.0).ok
