"""A diffuse start is as accurate as least squares by QR, however collinear its first rows are."""

import dataclasses
import types

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import statsmodels.api as sm
from numpy.testing import assert_allclose

import kfjax as kf
from kfjax import models
from tests.accuracy import exact
from tests.oracle import assert_close

pytestmark = pytest.mark.usefixtures("quick_compilation")


def by_qr(X, y, R=1.0):
    """The coefficients, their covariance, the diffuse log-likelihood and its slope in R."""
    Q, U = np.linalg.qr(X)
    coefficients = scipy.linalg.solve_triangular(U, Q.T @ y)
    squares, (rows, d) = np.sum((y - Q @ (Q.T @ y)) ** 2), X.shape
    volume = (rows - d) * np.log(R) + 2 * np.log(abs(U.diagonal())).sum()
    root = scipy.linalg.solve_triangular(U, np.eye(d))
    return types.SimpleNamespace(
        coefficients=coefficients,
        std=np.sqrt(R * (root**2).sum(1)),
        log_likelihood=-(rows * np.log(2 * np.pi) + volume + squares / R) / 2,
        slope=(squares / R - (rows - d)) / (2 * R),
    )


def regression(X, R=1.0):
    sensor = kf.LinearSensor(kf.PerStep(X[:, None]), R)
    return kf.Model(kf.LinearDynamics(np.eye(X.shape[1]), 0.0), sensor, kf.Diffuse(X.shape[1]))


def seasonal(period, harmonics, steps=730):
    """The model, its data and the equivalent regression."""
    t = np.arange(steps)
    y = 10 + 5 * np.sin(2 * np.pi * t / period) + np.random.default_rng(0).normal(size=steps)
    phases = 2 * np.pi * np.outer(t, np.arange(1, harmonics + 1)) / period
    X = np.column_stack([np.ones(steps), np.cos(phases), np.sin(phases)])
    parts = models.level(0.0) + models.seasonal(period, 0.0, harmonics=harmonics)
    return models.structural(parts, R=1.0), y, X


def assert_least_squares(estimates, expected, tolerance):
    """At the last step, with errors in standard deviations."""
    assert estimates.ok
    errors = (np.asarray(estimates.mean[-1], float) - expected.coefficients) / expected.std
    assert abs(errors).max() < tolerance
    assert_allclose(estimates.std[-1], expected.std, rtol=tolerance)
    assert abs(estimates.log_likelihood - expected.log_likelihood) < tolerance


@pytest.mark.parametrize(
    "form", ["joseph", *(pytest.param(x, marks=pytest.mark.slow) for x in ("sqrt", "ud"))]
)
def test_a_yearly_cycle_in_daily_data(form):
    model, y, X = seasonal(365.25, 4)
    found, expected = kf.smooth(model, y, method=kf.KF(form)), by_qr(X, y)
    assert expected.coefficients[0] == pytest.approx(9.984, abs=5e-4)
    assert_allclose(found.mean[:, 0], expected.coefficients[0], rtol=1e-10)
    assert_allclose(found.std[:, 0], expected.std[0], rtol=1e-10)
    assert_close(found.log_likelihood, expected.log_likelihood, 1e-11)


@pytest.mark.parametrize(("period", "harmonics"), [(96, 2), (168, 2), (52.18, 3)])
def test_the_likelihood_of_a_long_season(period, harmonics):
    model, y, X = seasonal(period, harmonics)
    assert_close(kf.log_likelihood(model, y), by_qr(X, y).log_likelihood, 1e-11)


def test_longleys_regression():
    data = sm.datasets.longley.load()
    X, y, R = sm.add_constant(data.exog.to_numpy()), data.endog.to_numpy(), 92936.0
    found = kf.filter(regression(X, R), y)
    assert_least_squares(found, by_qr(X, y, R), 1e-7)
    assert_allclose(found.mean[-1, 0], -3482258.63459582, rtol=1e-9)  # as NIST certifies it


T = np.arange(120.0)
DESIGNS = {
    "a cubic that spans six digits": [T**0, T, T**2, T**3],
    "a year and its powers": [(1900 + T) ** power for power in range(4)],
    "late starters": [T**0, T, T >= 70, np.sin(T) * (T >= 90)],
    "a pulse that starts at 1e-87": [T**0, T, np.cos(T), np.exp(-((T - 100) ** 2) / 50)],
    "a leak": [1e-17 + (T > 3) * T, T**0, np.sin(T), np.cos(T)],
}


@pytest.mark.parametrize("name", DESIGNS)
def test_regressions_and_their_gradients(name):
    X = np.stack(DESIGNS[name], 1).astype(float)
    rng = np.random.default_rng(0)
    y = X @ (10 / abs(X).max(0)) + rng.normal(size=len(X))
    expected = by_qr(X, y, 2.0)
    assert_least_squares(kf.filter(regression(X, 2.0), y), expected, 1e-7)

    by_X, by_R = regression_gradient(X, 2.0, y)
    Q, U = np.linalg.qr(X)
    residuals = y - Q @ (Q.T @ y)
    slopes = np.outer(residuals, expected.coefficients) / 2 - scipy.linalg.solve(U, Q.T).T
    assert_close(by_R, expected.slope, 1e-7)
    assert_close(by_X / abs(slopes).max(0)[None], slopes / abs(slopes).max(0), 1e-6)


@jax.jit
def regression_gradient(X, R, y):
    return jax.grad(lambda X, R: kf.log_likelihood(regression(X, R), y), (0, 1))(X, R)


def test_float32_season(float32):
    model, y, X = seasonal(24, 2)
    found, expected = kf.smooth(model, y), by_qr(X, y)
    assert found.ok and found.mean.dtype == "f4"
    assert abs(found.mean[:, 0] - expected.coefficients[0]).max() < 0.01 * expected.std[0]
    assert abs(found.log_likelihood - expected.log_likelihood) < 0.02


def test_float32_years_and_their_squares(float32):
    year = np.arange(1960.0, 2020)
    X = np.stack([year**0, year, year**2], 1)
    y = 0.002 * (year - 1990) ** 2 + np.random.default_rng(0).normal(size=len(year))
    expected = by_qr(X, y)
    assert_least_squares(kf.filter(regression(X), y), expected, 0.05)
    assert_allclose(regression_gradient(X, 1.0, y)[1], expected.slope, atol=0.05)


@pytest.mark.parametrize("angle", [np.pi, np.pi / 2], ids=["sin(pi)", "cos(pi / 2)"])
def test_rounding_in_a_rotation_is_no_coupling(angle):
    """The second state is never seen. With a quarter turn, every other reading is missing."""
    y = np.sin(np.arange(24) ** 2.0)
    y[1::2] = y[1::2] if angle == np.pi else np.nan
    F = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    pair = kf.Model(kf.LinearDynamics(F, 0.1), kf.LinearSensor([1, 0], 1.0), kf.Diffuse(2))
    found = kf.smooth(pair, y)
    expected = solved(F.round(), 0.1 * np.eye(2), np.eye(1, 2), 1.0, y, diffuse=2)
    assert_close(found.log_likelihood, expected.log_likelihood)
    assert np.isinf(found.std[0, 1]) and np.isfinite(found.std[0, 0])


def test_a_very_slow_rotation_is_a_coupling_in_float32(float32):
    rate, t = 5e-7, np.arange(2000)
    F = np.array([[1, rate], [-rate, 1]])
    y = 1e4 * np.sin(rate * t) + np.random.default_rng(0).normal(size=len(t))
    model = kf.Model(kf.LinearDynamics(F, 0.0), kf.LinearSensor([1, 0], 1.0), kf.Diffuse(2))
    expected = by_qr(np.column_stack([np.cos(rate * t), np.sin(rate * t)]), y)
    assert abs(kf.log_likelihood(model, y) - expected.log_likelihood) < 0.05


@pytest.mark.parametrize("design", ["a step beside a random walk", "a regressor far from zero"])
def test_a_state_stays_determined_on_a_long_float32_track(design):
    rng, steps = np.random.default_rng(0), 60_000
    Q, x = (
        ([1.0, 0], np.arange(steps) > 100)
        if "step" in design
        else (0.0, 1013 + rng.normal(size=steps))
    )
    y = 3.0 * x + rng.normal(size=steps)
    model = regression(np.column_stack([np.ones(steps), x]))
    model = dataclasses.replace(model, dynamics=kf.LinearDynamics(np.eye(2), Q))
    expected = kf.filter(model, y)
    with jax.enable_x64(False):
        found, total = kf.filter(model, y), kf.log_likelihood(model, y)
    assert_allclose(found.std[200:, 1], expected.std[200:, 1], rtol=0.01)
    assert abs(float(found.mean[-1, 1]) - expected.mean[-1, 1]) < expected.std[-1, 1]
    assert_allclose([found.log_likelihood, total], expected.log_likelihood, rtol=1e-4)


def test_a_start_that_decays_beyond_float32_before_it_is_seen_fails(float32):
    model = kf.Model(kf.LinearDynamics(0.5, 1), kf.LinearSensor(1, 1), kf.Diffuse(1))
    with pytest.warns(kf.NumericalWarning, match="float64"):
        kf.filter(model, np.r_[np.full(70, np.nan), 1.0])


def solved(F, Q, H, R, y, diffuse, G=None):
    """The oracle's answer for constant matrices, from a start that is diffuse or zero."""
    y, n = y.reshape(len(y), -1), len(F)
    G = np.eye(n) if G is None else G
    constants = F, np.zeros(n), G, Q, H, np.zeros(len(H)), R * np.eye(len(H))
    each = [np.broadcast_to(x, (len(y), *x.shape)).astype(float) for x in constants]
    return exact.solve(exact.System(*each, np.zeros(n), np.zeros((n, n)), y, diffuse))


UNSTABLE = {
    "a growing mode with no noise": ([[1.2, 0.3], [0.1, 0.7]], [[0.0], [0]], 1.0),
    "a moving average that is not invertible": ([[0.0, 1], [0, 0]], [[1.0], [1.7]], 0.0),
    "a growing mode with no noise, mixed": ([[0.8, 0.3], [0.3, 0.8]], [[0.7], [-0.7]], 1.0),
}


def unstable(name, scale=1.0):
    """The model with every noise times `scale`, its data, and its F, G and R."""
    F, G, R = map(np.array, UNSTABLE[name])
    dynamics = kf.LinearDynamics(F, scale, G=G)
    model = kf.Model(dynamics, kf.LinearSensor([1, 0], R * scale), kf.Diffuse(2))
    return model, np.sin(np.arange(420 if R else 180) ** 2.0), (F, G, R)


@pytest.mark.slow
@pytest.mark.parametrize("name", UNSTABLE)
def test_a_start_whose_effect_grows_by_forty_digits(name):
    model, y, (F, G, R) = unstable(name)
    found, expected = kf.smooth(model, y), solved(F, np.eye(1), np.eye(1, 2), R, y, 2, G)
    assert_close((found.mean, found.cov), (expected.smoothed.mean, expected.smoothed.cov), 1e-8)
    assert_close(found.log_likelihood, expected.log_likelihood)


@pytest.mark.parametrize("name", UNSTABLE)
def test_the_gradient_of_a_start_whose_effect_grows(name):
    """Scaling every noise by c scales the squares by 1 / c, and all but two variances by c."""
    model, y, _ = unstable(name)
    squares = 2 * (kf.log_likelihood(model, 0 * y) - kf.log_likelihood(model, y))
    slope = jax.grad(lambda c: kf.log_likelihood(unstable(name, c)[0], y))(1.0)
    assert_close(slope, (squares - (len(y) - 2)) / 2, 1e-8)


def test_times_a_rounding_apart_are_as_good_as_equal():
    motion = models.constant_velocity(2, Q=0.5)
    model = kf.Model(motion, models.position(motion, R=0.01), kf.Diffuse(4))
    times = np.array([0.1, 0.1, 0.2, 0.3, 0.3, 0.4, 0.5, 0.6])
    y = np.outer(times, [-8, 3]) + 0.1 * np.random.default_rng(0).normal(size=(8, 2))
    y[2:4, 1] = np.nan
    near = times + np.spacing(times) * (np.diff(times, prepend=0) == 0)
    found, expected = (kf.smooth(model, y, times=t) for t in (near, times))
    for name in ("mean", "cov", "log_likelihood"):
        assert_close(getattr(found, name), getattr(expected, name))


@pytest.mark.slow
def test_second_derivatives_through_a_singular_start():
    X = np.stack([T**0, T >= 4, T], 1)[:9]
    y, change = np.sin(T[:9] ** 2), np.random.default_rng(0).normal(size=(9, 3))

    def dense(p):
        Z = X + p[0] * change
        squares = y @ y - y @ Z @ jax.numpy.linalg.solve(Z.T @ Z, Z.T @ y)
        return -(6 * p[1] + jax.numpy.linalg.slogdet(Z.T @ Z)[1] + squares * np.e ** -p[1]) / 2

    def recursive(p):
        return kf.log_likelihood(regression(X + p[0] * change, np.e ** p[1]), y)

    at = np.zeros(2)
    assert_close(jax.jit(jax.hessian(recursive))(at), jax.jit(jax.hessian(dense))(at))


@pytest.mark.slow
def test_live_steps_and_gains_through_the_diffuse_phase():
    model, y, X = seasonal(96, 1, steps=12)
    run = kf.filter(model, y, keep=["gain", "innovation", "predicted_mean"])
    corrections = np.einsum("tnm,tm->tn", run.gain, run.innovation)
    assert_close(run.predicted_mean + corrections, run.mean, 1e-8)
    state = kf.init(model)
    for t, reading in enumerate(y):
        state = kf.update(model, kf.predict(model, state) if t else state, reading)
    assert_close(state.log_likelihood, by_qr(X, y).log_likelihood)
    assert_close(state.mean, run.mean[-1])


@pytest.mark.slow
@pytest.mark.parametrize("form", ["joseph", "sqrt"])
def test_a_fit_of_a_long_season(form):
    """The best values are those of the likelihood of the dense covariance of all the readings."""
    rng = np.random.default_rng(0)
    _, _, X = seasonal(168, 2)
    y = X @ [10, 3, 1, 5, 0] + 0.1 * rng.normal(size=730).cumsum() + rng.normal(size=730)
    walk = np.minimum.outer(np.arange(730), np.arange(730))

    def cost(logs):
        L = np.linalg.cholesky(np.exp(logs[0]) * walk + np.exp(logs[1]) * np.eye(730))
        whitened = scipy.linalg.solve_triangular(L, np.column_stack([X, y]), lower=True)
        found = by_qr(whitened[:, :-1], whitened[:, -1])
        return np.log(L.diagonal()).sum() - found.log_likelihood

    best = scipy.optimize.minimize(cost, np.log([0.01, 1]), method="Nelder-Mead", tol=1e-5)
    parts = models.level(kf.Positive(0.1)) + models.seasonal(168, 0.0, harmonics=2)
    fitted = kf.fit(models.structural(parts, R=kf.Positive(2.0)), y, method=kf.KF(form))
    assert fitted.converged
    assert_allclose(fitted.params["sensor.R"], np.exp(best.x[1]), rtol=1e-3)
    assert_allclose(fitted.log_likelihood, -best.fun, atol=1e-5)


@pytest.mark.slow
def test_a_gate_and_the_extended_filter_share_the_start():
    model, y, X = seasonal(168, 2, steps=200)
    H = np.array([1.0, 1, 0, 1, 0])
    curved = dataclasses.replace(model, sensor=kf.Sensor(lambda x: x @ H, 1.0))
    gated = kf.smooth(model, y, method=kf.Gated(level=1 - 1e-9))
    assert_allclose(gated.mean[:, 0], by_qr(X, y).coefficients[0], rtol=1e-9)
    assert_close(gated.log_likelihood, by_qr(X, y).log_likelihood)
    assert_close(kf.log_likelihood(curved, y), by_qr(X, y).log_likelihood, 1e-6)
