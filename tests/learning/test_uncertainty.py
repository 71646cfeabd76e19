import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import kfjax as kf
from kfjax._learning.bijections import Definite, Interval, Simplex
from tests.learning.levels import (
    covariance_by_differences,
    dense_log_likelihood,
    each,
    level,
    unknown_level,
    variances,
    walks,
)
from tests.oracle import random_covariance

Y = walks(0, 100)


@pytest.mark.parametrize(
    ("bijection", "value"),
    [
        (Definite(4), random_covariance(np.random.default_rng(0), 2, 4)),
        (
            Interval(np.array([-np.inf, 1, -np.inf, -2]), np.array([np.inf, np.inf, 3, 5])),
            np.array([-7.0, 1.5, 2.0, 4.0]),
        ),
    ],
)
def test_bijections_invert_and_have_the_right_derivatives(bijection, value):
    rng, z = np.random.default_rng(1), bijection.free(value)
    assert_allclose(bijection.value(z), value, rtol=1e-12)
    weights, step = rng.normal(size=value.shape), 1e-6 * rng.normal(size=z.shape)
    change = (bijection.value(z + step) - bijection.value(z - step)) / 2
    assert_allclose((bijection.pull(z, weights) * step).sum(), (weights * change).sum(), rtol=1e-7)


@pytest.mark.parametrize(
    ("bijection", "size"), [(Definite(4), 10), (Simplex(np.array([[1, 1, 1], [1, 0, 1]]) > 0), 3)]
)
def test_the_entries_that_a_coordinate_touches_are_those_that_it_moves(bijection, size):
    z = np.random.default_rng(2).normal(size=size)
    for i, unit in enumerate(np.eye(size)):
        slope = (bijection.value(z + 1e-6 * unit) - bijection.value(z - 1e-6 * unit)) / 2e-6
        assert_allclose(bijection.jacobian(z)[..., i], slope, atol=1e-8)
        assert_array_equal(bijection.touched(z, unit > 0), abs(slope) > 1e-8)


def test_the_nile_matches_the_published_fit_and_statsmodels_errors():
    y = sm.datasets.nile.load().data["volume"].to_numpy(float)
    model = kf.Model(
        kf.LinearDynamics(1.0, kf.Positive(1.0)),
        kf.LinearSensor(1.0, kf.Positive(1.0)),
        kf.Diffuse(1),
    )
    fitted = kf.fit(model, y)
    assert_allclose(variances(fitted), [1469.18, 15098.5], rtol=1e-5)
    assert_allclose(fitted.log_likelihood, -633.4646, atol=1e-4)
    peer = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True)
    peer = peer.smooth([15098.5, 1469.18], cov_type="approx")
    assert_allclose([fitted.stderr["sensor.R"], fitted.stderr["dynamics.Q"]], peer.bse, rtol=1e-3)
    correlation = peer.cov_params()[0, 1] / peer.bse.prod()
    assert_allclose(fitted.correlation()["dynamics.Q", "sensor.R"], correlation, rtol=1e-3)
    assert_allclose([fitted.aic, fitted.bic], 2 * 633.4646 + np.array([4, 2 * np.log(100)]))
    assert not fitted.boundary and not fitted.unidentified


def test_shared_and_per_track_errors_equal_those_of_the_dense_hessian():
    y = walks(1, 6, 60)
    fitted = kf.fit(level(each(1.0, 6), kf.Positive(1.0)), y[..., None])

    def total(p):
        return sum(dense_log_likelihood(track, Q, p[6]) for track, Q in zip(y, p, strict=False))

    cov = covariance_by_differences(total, np.hstack(list(fitted.params.values())))
    std = np.sqrt(np.diag(cov))
    assert_allclose(np.hstack(list(fitted.stderr.values())), std, rtol=1e-3)
    correlation = fitted.correlation(track=2)["dynamics.Q", "sensor.R"]
    assert_allclose(correlation, cov[2, 6] / std[2] / std[6], rtol=1e-3)


@pytest.mark.parametrize("own", [False, True])
def test_a_covariance_has_the_errors_of_the_wishart_distribution(own):
    R = np.array([[4e6, -1e3, 0.5], [-1e3, 1.0, 0.0], [0.5, 0.0, 1e-6]])
    y = np.random.default_rng(2).normal(size=(2, 80, 3)) @ np.linalg.cholesky(R).T
    start = kf.PerTrack(kf.Covariance([np.eye(3)] * 2)) if own else kf.Covariance(np.eye(3))
    sensor = kf.LinearSensor(np.zeros((3, 1)), start)
    fitted = kf.fit(kf.Model(kf.LinearDynamics(0.0, 1.0), sensor, kf.Gaussian(0.0, 1.0)), y)
    rows = y if own else y.reshape(-1, 3)
    S = np.swapaxes(rows, -1, -2) @ rows / rows.shape[-2]
    v = np.diagonal(S, 0, -2, -1)
    errors = np.sqrt((S**2 + v[..., :, None] * v[..., None, :]) / rows.shape[-2])
    assert (abs(fitted.params["sensor.R"] - S) < 1e-3 * errors).all()
    assert_allclose(fitted.stderr["sensor.R"], errors, rtol=1e-3)
    low, high = fitted.interval()["sensor.R"]
    assert_allclose(high - low, 2 * 1.96 * errors, rtol=0.02)


def test_a_variance_at_zero_is_named_and_has_no_error_bar():
    y = np.sin(np.arange(100) / 5)
    fitted = kf.fit(unknown_level(), y)
    assert fitted.converged and list(fitted.boundary) == ["sensor.R"] and not fitted.unidentified
    assert np.isnan([fitted.stderr["sensor.R"], *fitted.interval()["sensor.R"]]).all()
    Q = np.mean(np.diff(y) ** 2)
    assert_allclose(fitted.params["dynamics.Q"], Q, rtol=1e-5)
    assert_allclose(fitted.stderr["dynamics.Q"], Q * (2 / 99) ** 0.5, rtol=1e-3)
    assert "at boundary" in str(fitted.summary())


def test_a_bound_that_binds_is_named():
    fitted = kf.fit(level(*[kf.Bounded(5.0, 4.0, 10.0, name="noise")] * 2), Y)
    assert fitted.converged and list(fitted.boundary) == ["noise"]
    assert_allclose(fitted.params["noise"], 4, rtol=1e-6)


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.05)])
def test_what_the_data_cannot_tell_apart_is_named(optimizer):
    params = {"a": kf.Positive(1.0), "b": kf.Real(0.2), "idle": kf.Real(1.0)}
    dynamics = kf.LinearDynamics(1.0, lambda x, a, b, idle: a + b**2, params=params)
    model = kf.Model(dynamics, kf.LinearSensor(1.0, kf.Positive(1.0)), kf.Gaussian(0.0, 10.0))
    fitted = kf.fit(model, Y, optimizer=optimizer)
    assert set(fitted.unidentified) == {"dynamics.a", "dynamics.b", "dynamics.idle"}
    assert np.isnan([fitted.stderr[name] for name in fitted.unidentified]).all()
    plain = kf.fit(unknown_level(), Y)
    assert_allclose(fitted.stderr["sensor.R"], plain.stderr["sensor.R"], rtol=0.01)
    assert fitted.params["dynamics.idle"] == 1


def test_the_summary_reads_in_a_terminal_and_a_notebook():
    fitted = kf.fit(unknown_level(), Y)
    row = next(line for line in str(fitted.summary(0.9)).splitlines() if "sensor.R" in line)
    numbers = [fitted.params["sensor.R"], fitted.stderr["sensor.R"]]
    numbers += fitted.interval(0.9)["sensor.R"]
    assert_allclose(np.array(row.split()[1:], float), numbers, rtol=1e-5)
    for text in (repr(fitted), fitted.summary()._repr_html_()):
        assert f"AIC {fitted.aic:.2f}" in text and f"BIC {fitted.bic:.2f}" in text


def falling(x, drag):
    return x + 0.1 * jnp.array([x[1], -9.81 - drag * x[1] * abs(x[1])])


@pytest.mark.slow
def test_intervals_for_noise_and_drag_cover_the_truth_at_their_level():
    sets, truth = 400, {"dynamics.Q": 0.2, "sensor.R": 0.01, "dynamics.drag": 0.05}

    def model(Q, R, drag):
        dynamics = kf.Dynamics(falling, Q, G=[[0.0], [1.0]], params={"drag": drag})
        return kf.Model(dynamics, kf.LinearSensor([1.0, 0.0], R), kf.Gaussian([0.0, -1.0], 0.1))

    y = kf.simulate(model(*truth.values()), 0, 300, tracks=sets).y
    fitted = kf.fit(model(each(1.0, sets), each(1.0, sets), each(0.01, sets)), y)
    fewest, most = scipy.stats.binom.interval(0.995, sets, 0.95)
    for name, (low, high) in fitted.interval().items():
        assert fewest <= np.sum((low < truth[name]) & (truth[name] < high)) <= most
    assert "median of 400 tracks" in str(fitted.summary())
