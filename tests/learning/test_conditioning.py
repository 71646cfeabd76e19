"""Standard errors where the information is nearly singular, and where it is exactly so."""

import numpy as np
import optax
import pytest
import scipy.signal
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import kfjax as kf
from kfjax import models
from tests.learning.levels import (
    covariance_by_differences,
    dense_log_likelihood,
    each,
    level,
    unknown_level,
    variances,
    walks,
)

Y = walks(0, 100)


def static(sensor):
    return kf.Model(kf.LinearDynamics(0.0, 1.0), sensor, kf.Gaussian(0.0, 1.0))


def regression(X, y, **options):
    sensor = kf.LinearSensor(0.0, kf.Positive(1.0), D=kf.Real(np.zeros((1, X.shape[1]))))
    return kf.fit(static(sensor), y, inputs=X, **options)


def least_squares(X, y):
    """The coefficients, and their errors under the maximum-likelihood variance, by QR."""
    scale = np.linalg.norm(X, axis=0)
    Q, R = np.linalg.qr(X / scale)
    std = np.sqrt(np.mean((y - Q @ (Q.T @ y)) ** 2))
    errors = std * np.linalg.norm(np.linalg.inv(R), axis=1)
    return np.linalg.solve(R, Q.T @ y) / scale, errors / scale


def quadratic(origin, seed=0):
    """A last regressor that shares the weakest direction of the first three."""
    noise, w = np.random.default_rng(seed).normal(size=(2, 200)), np.linspace(0, 1, 200)
    x, z = origin + w, noise[0] + 10 * (2 * w - 1) ** 2
    return np.column_stack([x**0, x, x**2, z]), 1 + 9 * w**2 + z / 2 + noise[1] / 10


def cubic_in_years(span):
    w = np.linspace(0, 1, 200)
    y = 100 + 10 * w + 20 * w**3 + np.random.default_rng(1).normal(size=200)
    return np.vander(1950 + span * w, 4), y


@pytest.mark.parametrize(
    ("X", "y"),
    [*map(quadratic, (10, 100, 1e3, 1e4)), *map(cubic_in_years, (200, 16))],
    ids=["5e8", "4e12", "4e16", "4e20", "years-3e11", "years-7e17"],
)
def test_a_regression_has_the_errors_of_least_squares_at_any_condition_number(X, y):
    fitted, (coefficients, errors) = regression(X, y), least_squares(X, y)
    assert not fitted.unidentified
    assert (abs(fitted.params["sensor.D"][0] - coefficients) < 1e-3 * errors).all()
    assert_allclose(fitted.stderr["sensor.D"][0], errors, rtol=1e-3)


def test_mixed_units_change_only_the_units_of_ill_conditioned_errors():
    (X, y), units = quadratic(100), np.array([1e-9, 1e6, 1.0, 1e12])
    fitted = regression(X * units, 1e-5 * y)
    assert_allclose(fitted.stderr["sensor.D"][0] * units * 1e5, least_squares(X, y)[1], rtol=1e-3)


def test_a_repeated_regressor_spoils_only_the_coefficients_that_it_repeats():
    X, y = quadratic(10)
    X[:, 0] = 3 * X[:, 1]
    fitted = regression(X, y)
    assert_array_equal(fitted.unidentified["sensor.D"], [[True, True, False, False]])
    assert_allclose(fitted.stderr["sensor.D"][0, 2:], least_squares(X[:, 1:], y)[1][1:], rtol=1e-3)
    assert abs(fitted.params["sensor.D"]).max() < 100  # no drift along the flat direction


@pytest.mark.parametrize("shared", [True, False])
def test_each_track_is_resolved_to_its_own_condition_number(shared):
    X, y = map(np.array, zip(*map(quadratic, (0, 10, 1e3, 5), range(4)), strict=True))
    X[3, :, 1] = 2
    R = kf.Positive(1.0) if shared else kf.PerTrack(kf.Positive(np.ones(4)))
    sensor = kf.LinearSensor(0.0, R, D=kf.PerTrack(kf.Real(np.zeros((4, 1, 4)))))
    fitted = kf.fit(static(sensor), y[..., None], inputs=X)
    std = np.broadcast_to(fitted.params["sensor.R"], 4) ** 0.5
    expected = std[:, None] * np.linalg.norm(np.linalg.pinv(X / X[:, -1:], 1e-13), axis=2)
    expected /= abs(X[:, -1])
    expected[3, :2] = np.nan
    assert_allclose(fitted.stderr["sensor.D"][:, 0], expected, rtol=1e-3)
    assert_array_equal(fitted.unidentified["sensor.D"][:, 0], np.isnan(expected))


def panel(x, u, own, slope, other):
    return own + slope * u[0] + other * u[1]


@pytest.mark.parametrize("variation", [1e-5, 0.0])
def test_a_shared_slope_may_be_confounded_with_the_tracks_own_intercepts(variation):
    noise = np.random.default_rng(0).normal(size=(3, 4, 50))
    u = np.stack([np.arange(1, 5)[:, None] + variation * noise[0], noise[1]], -1)
    params = {"own": kf.PerTrack(kf.Real(np.zeros(4))), "slope": kf.Real(0), "other": kf.Real(0)}
    model = static(kf.Sensor(panel, kf.Positive(1.0), params=params))
    fitted = kf.fit(model, noise[2, ..., None], inputs=u)
    found = np.hstack([fitted.stderr[f"sensor.{name}"] for name in params])
    X = np.column_stack([np.repeat(np.eye(4), 50, 0), u.reshape(-1, 2)])
    if variation:
        assert_allclose(found, least_squares(X, noise[2].ravel())[1], rtol=1e-3)
    else:
        assert set(fitted.unidentified) == {"sensor.own", "sensor.slope"}
        expected = least_squares(np.delete(X, 4, 1), noise[2].ravel())[1][-1]
        assert_allclose(found[-1], expected, rtol=1e-3)


def total(x, a, b):
    return a + b


def product(x, a, b):
    return a * b


@pytest.mark.parametrize("marker", [kf.Positive, kf.Real])
@pytest.mark.parametrize("combined", [total, product])
def test_a_sum_or_a_product_is_not_identified_and_leaves_other_errors_alone(combined, marker):
    at = variances(kf.fit(unknown_level(), Y))
    expected = covariance_by_differences(lambda p: dense_log_likelihood(Y, *p), at)[1, 1] ** 0.5
    for a, b in [(1.0, 0.3), (1e-9, 2.0), (50.0, 0.01), (1e-3, 1e-3)]:
        dynamics = kf.LinearDynamics(1.0, combined, params={"a": marker(a), "b": marker(b)})
        sensor = kf.LinearSensor(1.0, kf.Positive(1.0))
        fitted = kf.fit(kf.Model(dynamics, sensor, kf.Gaussian(0.0, 10.0)), Y)
        assert set(fitted.unidentified) == {"dynamics.a", "dynamics.b"} and not fitted.boundary
        assert_allclose(fitted.stderr["sensor.R"], expected, rtol=1e-3)


def test_a_variance_far_below_its_error_is_still_identified():
    y = walks(1, 500, 12)
    fitted = kf.fit(level(each(1.0, 500), each(1.0, 500)), y[..., None])
    weak = np.flatnonzero(fitted.stderr["dynamics.Q"] > 10 * fitted.params["dynamics.Q"])
    assert len(weak) > 5
    for i in weak[:5]:
        cov = covariance_by_differences(
            lambda p, i=i: dense_log_likelihood(y[i], *p), variances(fitted)[:, i], 0.01
        )
        assert_allclose(fitted.stderr["dynamics.Q"][i], cov[0, 0] ** 0.5, rtol=0.01)


def near_a_unit_root(roots, seed=0):
    shocks = np.random.default_rng(seed).normal(size=20_000)
    return scipy.signal.lfilter([1], np.poly(roots), shocks)[-200:]


@pytest.mark.parametrize("roots", [(0.9999, 0.99), (1.0, 1.0), (1.0, 0.0)])
def test_an_autoregression_near_a_unit_root_has_the_errors_of_least_squares(roots):
    y = near_a_unit_root(roots)
    F = [[kf.Real(0.5), kf.Real(0.0)], [1.0, 0.0]]
    dynamics = kf.LinearDynamics(F, kf.Positive(1.0), G=[[1.0], [0.0]])
    model = kf.Model(dynamics, kf.LinearSensor([1.0, 0.0], 0.0), kf.Gaussian(y[1::-1], 0.0))
    fitted = kf.fit(model, np.append(np.nan, y[2:]))
    found = [fitted.stderr[f"dynamics.F[0, {lag}]"] for lag in (0, 1)]
    assert_allclose(found, least_squares(np.column_stack([y[1:-1], y[:-2]]), y[2:])[1], rtol=1e-3)


@pytest.mark.parametrize("roots", [(0.9999, 0.99), (0.999, 0.0)])
def test_a_stationary_autoregression_beside_the_wall_matches_statsmodels(roots):
    y = near_a_unit_root(roots)
    part = models.autoregressive(kf.Real(np.array([0.5, 0.0])), kf.Positive(1.0))
    fitted = kf.fit(models.structural(part, R=0.0), y)
    peer = sm.tsa.SARIMAX(y, order=(2, 0, 0))
    at, errors = (np.hstack(list(x.values())) for x in (fitted.params, fitted.stderr))
    # Steps in the sum of the coefficients must be far shorter than its distance from one.
    steps = np.array([[1 - at[:2].sum(), 0, 0], [errors[0], -errors[0], 0], [0, 0, errors[2]]])
    cov = covariance_by_differences(lambda p: peer.loglike(at + (p - 1) @ steps), np.ones(3), 0.01)
    assert_allclose(errors, np.sqrt(np.diag(steps.T @ cov @ steps)), rtol=2e-3)


def test_an_optax_optimiser_that_misses_a_weak_direction_has_not_converged():
    with pytest.warns(kf.NumericalWarning, match="did not converge"):
        regression(*quadratic(1e3), optimizer=optax.lbfgs(), max_steps=200)


def test_float32_gives_the_right_errors_or_asks_for_float64(float32):
    X, y = quadratic(0)
    assert_allclose(regression(X, y).stderr["sensor.D"][0], least_squares(X, y)[1], rtol=2e-3)
    X, y = quadratic(1e3)
    with pytest.warns(kf.NumericalWarning, match="float64"):
        fitted = regression(X, y)
    assert np.isnan(fitted.stderr["sensor.D"]).all() and not fitted.unidentified
    centred = np.column_stack([np.vander(X[:, 1] - 1000.5, 3), X[:, 3]])
    found = regression(centred, y).stderr["sensor.D"][0, 3]
    assert_allclose(found, least_squares(X, y)[1][3], rtol=2e-3)


def test_float32_still_names_what_is_truly_not_identified(float32):
    X, y = quadratic(0)
    X[:, 1] = 2
    fitted = regression(X, y)
    assert_array_equal(fitted.unidentified["sensor.D"], [[True, True, False, False]])
    assert_allclose(fitted.stderr["sensor.D"][0, 2:], least_squares(X[:, 1:], y)[1][1:], rtol=1e-3)
