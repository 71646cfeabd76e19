import numpy as np
import pytest
from numpy.testing import assert_allclose

import kfjax as kf
from kfjax.design import covariance_analysis, least_squares

WALK = kf.Model(kf.LinearDynamics(1, 1), kf.LinearSensor(1, 2), kf.Gaussian(1, 11))


def test_worked_example_with_an_outage():
    run = covariance_analysis(WALK, observed=[True, True, False])
    assert_allclose(run.predicted_cov.ravel(), [11, 35 / 13, 131 / 61])
    assert_allclose(run.cov.ravel(), [22 / 13, 70 / 61, 131 / 61])
    assert_allclose(run.gain.ravel(), [11 / 13, 35 / 61, 0])


def test_autoregression_runs_long_although_its_mean_would_overflow():
    model = kf.Model(kf.LinearDynamics(1.02, 4), kf.LinearSensor(100, 1), kf.Gaussian(4, 25))
    assert_allclose(np.sqrt(covariance_analysis(model, 40_000).cov), 0.01, rtol=2e-5)


def test_a_nonlinear_model_is_followed_along_its_nominal_path():
    model = kf.Model(
        kf.LinearDynamics(1, 0, B=1),
        kf.Sensor(lambda x: x**2, kf.PerTrack([1, 4])),
        kf.Gaussian(1, 1),
    )
    run = covariance_analysis(model, 3, inputs=[1, 2, 3])
    information = 1 + np.outer([1, 1 / 4], np.cumsum((2 * np.array([1, 2, 4])) ** 2))
    assert_allclose(run.cov[..., 0, 0], 1 / information)


def test_least_squares_is_a_filter_of_a_constant():
    rng = np.random.default_rng(0)
    H, y, R = rng.normal(size=(9, 3)), rng.normal(size=9), rng.uniform(1, 2, 9)
    sensor = kf.LinearSensor(kf.PerStep(H[:, None]), kf.PerStep(R))
    run = kf.filter(kf.Model(kf.LinearDynamics(np.eye(3), 0), sensor, kf.Diffuse(3)), y)
    mean, cov = least_squares(H, y, R)
    assert_allclose(run.mean[-1], mean, rtol=1e-10)
    assert_allclose(run.cov[-1], cov, rtol=1e-10)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="how long"):
        covariance_analysis(WALK)
    with pytest.raises(ValueError, match="booleans"):
        covariance_analysis(WALK, observed=[0, 2])


@pytest.mark.parametrize("method", [kf.Gated(), kf.StudentT(), kf.GaussianSum(max_variance=1)])
def test_a_method_whose_covariances_depend_on_the_data_is_refused(method):
    with pytest.raises(ValueError, match="depend on the measured values"):
        covariance_analysis(WALK, 3, method=method)
