import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

import kfjax as kf
from kfjax import transforms
from kfjax.design import SteadyStateKF, covariance_analysis
from tests.design.systems import central_difference, random_system

UNIT = kf.Model(kf.LinearDynamics(1, 1), kf.LinearSensor(1, 1), kf.Gaussian(0, 1))
SPRING = kf.ContinuousDynamics([[0, 1], [-25, -2]], 4.47, G=[0, 1], offset=[0, 12])
POSITION = kf.LinearSensor([1, 0], 0.01)


def test_scalar_examples():
    assert_allclose(kf.steady_state(kf.LinearDynamics(1, 1), kf.LinearSensor(1, 2)).cov, [[1]])
    walk = kf.steady_state(kf.LinearDynamics(1, kf.Positive(30)), kf.LinearSensor(1, 20))
    assert_allclose(walk.cov, [[13.722813]], atol=5e-7)
    white = kf.steady_state(kf.LinearDynamics(0, 1), kf.LinearSensor(1, 1))
    assert_allclose([white.gain, white.predictor_gain], [[[0.5]], [[0]]])
    with pytest.raises(ValueError, match="no stabilising solution"):
        kf.steady_state(kf.LinearDynamics(2, 1), kf.LinearSensor(0, 1))


def test_every_field_with_inputs_noise_gain_and_cross_covariance():
    F, H, Q, R, C = random_system(0)
    G = random_system(1)[0]
    dynamics = kf.LinearDynamics(F, lambda x, q: q * Q, G=G, B=np.ones(4), params={"q": 2.0})
    sensor = kf.LinearSensor(H, R, offset=kf.PerStep(np.ones((7, 2))))
    P = solve_discrete_are(F.T, H.T, 2 * G @ Q @ G.T, R, s=G @ C)
    S = H @ P @ H.T + R
    K = P @ H.T @ np.linalg.inv(S)
    expected = (P, P - K @ H @ P, K, F @ K + G @ C @ np.linalg.inv(S), S)
    for part, value in zip(kf.steady_state(dynamics, sensor, cross_cov=C), expected, strict=True):
        assert_allclose(part, value, rtol=1e-10)


def test_resonator():
    steady = kf.steady_state(SPRING, POSITION, dt=1)
    assert_allclose(steady.gain[:, 0], [0.814844, 0.030756], atol=5e-7)
    assert_allclose(np.sqrt(np.diag(steady.cov)), [0.090269, 0.995321], atol=5e-7)
    run = covariance_analysis(kf.Model(SPRING, POSITION, kf.Gaussian([0, 0], 2)), 30)
    assert_allclose(run.predicted_cov[0], 2 * np.eye(2))
    for name in run._fields:
        assert_allclose(getattr(run, name)[-1], getattr(steady, name))


@pytest.mark.parametrize(
    ("T", "gains"),
    [(5, (0.542245, 0.301919)), (10, (0.658509, 0.394600)), (15, (0.724902, 0.455795))],
)
def test_radar_with_manoeuvre_noise(T, gains):
    F = [[1, T, 0], [0, 1, 1], [0, 0, 0.5]]
    for q, R, gain in zip([(103 / 3) ** 2, 1.3e-8], [1000**2, 0.017**2], gains, strict=True):
        steady = kf.steady_state(kf.LinearDynamics(F, [0, 0, q]), kf.LinearSensor([1, 0, 0], R))
        assert_allclose(steady.gain[0, 0], gain, atol=5e-7)


def test_a_transformed_model_agrees_with_cross_cov():
    model = kf.Model(kf.LinearDynamics(0.9, 1, B=1), UNIT.sensor, UNIT.prior)
    wider = transforms.same_step_correlation(model, 0.5)
    expected = kf.steady_state(model.dynamics, model.sensor, cross_cov=0.5)
    assert_allclose(kf.steady_state(wider.dynamics, wider.sensor).cov[:1, :1], expected.cov)


def test_a_diffuse_prior_is_not_silently_replaced():
    model = kf.Model(UNIT.dynamics, UNIT.sensor, kf.Diffuse(1))
    with pytest.raises(ValueError, match="Gaussian prior"):
        kf.filter(model, [1, 2], method=SteadyStateKF())


def test_gradient_under_jit_and_vmap():
    def variance(q):
        return kf.steady_state(kf.LinearDynamics(1, q), UNIT.sensor).predicted_cov[0, 0]

    q = np.array([0.1, 3])
    slope = 0.5 + (q + 2) / (2 * np.sqrt(q**2 + 4 * q))
    assert_allclose(jax.jit(jax.vmap(jax.grad(variance)))(q), slope)


def test_the_steady_gain_is_dropped_after_a_gap_and_then_regained():
    y = np.ones(40)
    y[2] = np.nan
    gain = kf.filter(UNIT, y, method=SteadyStateKF(), keep=["gain"]).gain[:, 0, 0]
    assert_allclose(gain[:4], [0.618, 0.618, 0, 0.7236], atol=5e-5)
    assert gain[-1] == gain[0]


@pytest.mark.slow
def test_it_is_the_kalman_smoother_from_the_steady_covariance():
    rng = np.random.default_rng(0)
    y, times = rng.normal(size=(3, 60, 1)), 0.1 * np.arange(60) + 0.33 * (np.arange(60) > 50)
    y[1, [0, 5, 6]] = np.nan
    P = kf.steady_state(SPRING, POSITION, dt=0.1).predicted_cov
    ours, exact = (
        kf.smooth(kf.Model(SPRING, POSITION, kf.Gaussian([1, 2], cov)), y, times=times, method=how)
        for cov, how in [(99, SteadyStateKF()), (P, None)]
    )
    for name in ("mean", "cov", "log_likelihood"):
        assert_allclose(getattr(ours, name), getattr(exact, name), rtol=1e-9, atol=1e-11)


def test_likelihood_gradient_follows_the_steady_state():
    y = np.array([1, 3, np.nan, 2, 0.5])

    def by_hand(q):
        P, x, total = q / 2 + np.sqrt(q + q**2 / 4), 0, 0
        for reading in y:
            if not np.isnan(reading):
                total -= (np.log(2 * np.pi * (P + 1)) + (reading - x) ** 2 / (P + 1)) / 2
                x, P = x + P / (P + 1) * (reading - x), P / (P + 1)
            P += q
        return total

    def ours(q):
        model = kf.Model(kf.LinearDynamics(1, q), UNIT.sensor, UNIT.prior)
        return kf.log_likelihood(model, y, method=SteadyStateKF())

    expected = by_hand(2), central_difference(lambda d: by_hand(2 + d))
    assert_allclose(jax.jit(jax.value_and_grad(ours))(2.0), expected)


@pytest.mark.parametrize(
    ("dynamics", "message"),
    [
        (kf.LinearDynamics(kf.PerStep([1, 2]), 1), "dynamics.F is PerStep"),
        (kf.LinearDynamics(1, kf.PerTrack([1, 2])), "dynamics.Q is PerTrack"),
        (kf.LinearDynamics(1, lambda x, t: 1 + t), "do not depend on"),
        (kf.LinearDynamics(1, lambda x: x**2), "do not depend on"),
        (kf.LinearDynamics(1, [1, 2]), "dynamics.Q has shape"),
        (kf.Dynamics(lambda x: x, 1), "needs LinearDynamics"),
        (kf.ContinuousDynamics(-1, 1), "dt="),
    ],
)
def test_models_without_a_steady_state_are_refused(dynamics, message):
    with pytest.raises(ValueError, match=message):
        kf.steady_state(dynamics, UNIT.sensor)
