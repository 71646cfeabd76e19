import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import kfjax as kf
from tests.learning.levels import best_level, unknown_level, variances, walks

Y = walks(0, 100)


@pytest.mark.parametrize(
    "method", [kf.UKF(form="sqrt"), kf.KF(form="information")], ids=["unscented", "information"]
)
def test_other_methods_reach_the_same_optimum(method):
    fitted = kf.fit(unknown_level(1e-6, 1e6), Y, method=method)
    assert_allclose(variances(fitted), best_level(Y), rtol=1e-4)


@pytest.mark.slow
def test_a_gated_fit_converges_and_ignores_outliers():
    for seed in range(8):
        rng, clean = np.random.default_rng(seed), walks(seed, 1000)
        wild = np.where(rng.random(1000) < 0.02, clean + 100 * rng.normal(size=1000), clean)
        fitted = kf.fit(unknown_level(), wild, method=kf.Gated())
        errors = np.array(list(fitted.stderr.values()))
        assert (abs(variances(fitted) - [0.5, 2.0]) < 4 * errors).all()
        assert_allclose(errors, [0.07, 0.13], rtol=0.35)


def test_a_value_in_the_method_is_learned_too():
    y = 2 * np.random.default_rng(0).standard_t(3, 500)
    sensor = kf.LinearSensor(0.0, kf.Positive(1.0))
    model = kf.Model(kf.LinearDynamics(0.0, 1.0), sensor, kf.Gaussian(0.0, 1.0))
    fitted = kf.fit(model, y, method=kf.StudentT(dof=kf.Positive(10.0), patience=None))
    dof, _, scale = scipy.stats.t.fit(y, floc=0)
    assert_allclose([fitted.method.dof.value, fitted.params["sensor.R"]], [dof, scale**2], 1e-3)
    assert fitted.params["method.dof"] == fitted.method.dof.value


def test_options_that_a_fit_cannot_use_are_named():
    with pytest.warns(UserWarning, match="only in smooth.*plain EKF"):
        fitted = kf.fit(unknown_level(), Y, method=kf.IteratedSmoother(kf.EKF()))
    assert_allclose(variances(fitted), best_level(Y), rtol=1e-4)
    with pytest.warns(UserWarning, match="EM takes no minibatches"):
        kf.fit(unknown_level(), walks(1, 4, 60)[..., None], optimizer=kf.EM(), batch_size=2)
