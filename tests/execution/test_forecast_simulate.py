import jax
import numpy as np
import pytest

import kfjax as kf
from tests import oracle
from tests.oracle import as_model, assert_close, random_system, unit


def test_a_forecast_is_the_joint_gaussian_beyond_the_data():
    system, y, u = random_system(0)
    ahead = kf.forecast(as_model(system), y[:2], 3, inputs=u[:2], future_inputs=u[2:])
    exact = oracle.posterior(system, y, u, upto=2)
    assert_close((ahead.mean, ahead.cov), (exact.mean[2:], exact.cov[2:]))
    H = system["H"][4]
    assert_close(
        ahead.measurement_mean[2], H @ exact.mean[4] + system["D"][4] @ u[4] + system["d"][4]
    )
    assert_close(ahead.measurement_cov[2], H @ exact.cov[4] @ H.T + system["R"][4])


def test_lead_times_count_from_the_end_of_each_track():
    model = kf.Model(kf.ContinuousDynamics(0.0, 1.0), kf.LinearSensor(1, 1), kf.Gaussian(0, 1))
    tracks = kf.Tracks([[2.0], [np.nan, 3.0]], times=[[5.0], [0.0, 1.0]])
    ahead = kf.forecast(model, tracks, [1.0, 4.0])
    assert_close(ahead.mean[..., 0], np.array([[1, 1], [2, 2]]))
    assert_close(ahead.cov[..., 0, 0], np.array([[1.5, 4.5], [5 / 3, 14 / 3]]))
    with pytest.raises(ValueError, match="how long after"):
        kf.forecast(model, tracks, 3)
    assert ahead.times.tolist() == [[6, 9], [2, 5]] and ahead[1].horizon.tolist() == [1, 4]


def test_a_forecast_of_dates_has_dates(quick_compilation):
    days = np.datetime64("2024-02-27") + np.arange(2)

    def forecast(y):
        return kf.forecast(unit(), y, [np.timedelta64(2, "D")], times=days)

    assert forecast(np.ones(2)).times == np.datetime64("2024-03-01")
    assert jax.jit(forecast)(np.ones(2)).times == 1709251200


def test_simulations_have_the_joint_moments():
    system, _, u = random_system(1, singular_prior=True)
    states, y = kf.simulate(as_model(system), 0, tracks=20_000, inputs=u)
    x_mean, x_cov, y_mean, y_cov, cross = oracle.joint(system, u, np)
    mean, cov = np.r_[x_mean, y_mean], np.block([[x_cov, cross], [cross.T, y_cov]])
    draws = np.c_[states.reshape(20_000, -1), y.reshape(20_000, -1)]
    std = np.sqrt(np.diag(cov))
    assert (abs(draws.mean(0) - mean) < 4.5 * std / np.sqrt(20_000)).all()
    assert (abs(np.cov(draws.T) - cov) < 4.5 * np.outer(std, std) * np.sqrt(2 / 20_000)).all()


def test_an_input_moves_the_next_state_in_filter_smoother_and_sampler():
    u, nothing, expected = [1, 10, 100], [np.nan] * 3, np.array([[0], [1], [11]])
    assert_close(kf.filter(unit(B=1), nothing, inputs=u).mean, expected)
    assert_close(kf.smooth(unit(B=1), nothing, inputs=u).mean, expected)
    assert_close(
        kf.simulate(unit(B=1, Q=0, cov=0), jax.random.PRNGKey(0), inputs=u).states, expected
    )


def test_ragged_simulations_come_as_tracks():
    times = [np.array([0.0, 2.0, 3.0]), np.array([1.0])]
    model = kf.Model(
        kf.ContinuousDynamics(0.0, 0.0, offset=1.0), kf.LinearSensor(2, 0), kf.Gaussian(0, 0)
    )
    states, tracks = kf.simulate(model, 0, times=times)
    assert_close(states, [np.array([[0], [2], [3]]), np.zeros((1, 1))])
    assert_close((tracks.values, tracks.times), ([2 * x for x in states], times))


def test_ragged_simulation_keeps_the_precision_and_ignores_no_argument():
    walk = kf.Model(kf.LinearDynamics(1, 1), kf.LinearSensor(1, 1), kf.Gaussian(0, 1))
    assert kf.simulate(walk, 0, [2, 3]).states[0].dtype == np.float64
    for sizes in ({"steps": [2, 3], "tracks": 5}, {"steps": 2, "times": [np.arange(3.0)]}):
        with pytest.raises(ValueError, match="Leave out whichever says otherwise"):
            kf.simulate(walk, 0, **sizes)
