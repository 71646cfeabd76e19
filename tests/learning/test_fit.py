import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kfjax as kf
from tests.learning.levels import (
    best_level,
    dense_log_likelihood,
    each,
    level,
    maximise,
    unknown_level,
    variances,
    walks,
)

Y = walks(0, 100)
BATCH = walks(1, 6, 60)
FACTORS = list(itertools.product([1e-6, 1e-3, 1, 1e3, 1e6], repeat=2))


def test_every_start_within_a_million_reaches_the_optimum():
    best = best_level(Y)
    for factors in FACTORS:
        fitted = kf.fit(unknown_level(*best * factors), Y)
        assert fitted.converged is True
        assert_allclose(variances(fitted), best, rtol=1e-4)
    assert_allclose(fitted.log_likelihood, dense_log_likelihood(Y, *best), rtol=1e-10)
    assert_allclose(kf.log_likelihood(fitted.model, Y), fitted.log_likelihood, rtol=1e-12)
    assert fitted.history[0] < fitted.history[-1] == fitted.log_likelihood


def test_float32_reaches_the_optimum_and_its_errors(float32):
    best = best_level(Y)
    for factors in FACTORS:
        fitted = kf.fit(unknown_level(*best * factors), Y)
        assert_allclose(variances(fitted), best, rtol=2e-3)
    with jax.enable_x64(True):
        single, double = fitted.stderr, kf.fit(unknown_level(), Y).stderr
    assert_allclose(list(single.values()), list(double.values()), rtol=0.01)


def test_units_change_only_the_units_of_the_answer():
    plain = variances(kf.fit(unknown_level(), Y))
    assert_allclose(variances(kf.fit(unknown_level(mean=1e6), Y + 1e6)), plain, rtol=1e-5)
    for unit in (1e-9, 1e3, 1e9):
        scaled = kf.fit(unknown_level(cov=10 * unit**2), unit * Y)
        assert_allclose(variances(scaled), plain * unit**2, rtol=1e-4)


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_real_values_of_any_scale_give_least_squares(scale):
    rng = np.random.default_rng(2)
    u = np.column_stack([rng.normal(size=50) + 30, np.ones(50)]) * [scale, 1]
    y = u @ [2 / scale, -7] + rng.normal(size=50)
    sensor = kf.LinearSensor(0.0, kf.Positive(1.0), D=kf.Real(np.zeros((1, 2))))
    model = kf.Model(kf.LinearDynamics(0.0, 1.0), sensor, kf.Gaussian(0.0, 1.0))
    fitted, plain = kf.fit(model, y, inputs=u), u / [scale, 1]
    slopes, (squares,), *_ = np.linalg.lstsq(plain, y)
    errors = np.sqrt(np.diag(np.linalg.inv(plain.T @ plain)) * squares / 50)
    assert_allclose(fitted.params["sensor.D"][0] * [scale, 1], slopes, rtol=1e-4)
    assert_allclose(fitted.stderr["sensor.D"][0] * [scale, 1], errors, rtol=1e-3)


def test_a_saddle_is_not_an_optimum():
    sensor = kf.LinearSensor(kf.Real(0.0), kf.Positive(1.0))
    fitted = kf.fit(kf.Model(kf.LinearDynamics(1.0, 1.0), sensor, kf.Gaussian(0.0, 10.0)), Y)
    best = maximise(lambda h, R: dense_log_likelihood(Y, h * h, R, 10 * h * h), [1, 1])
    assert_allclose([abs(fitted.params["sensor.H"]), fitted.params["sensor.R"]], best, rtol=1e-4)


def test_steps_at_which_the_filter_fails_are_survived():
    fitted = kf.fit(level(kf.Real(300.0), kf.Real(300.0)), Y)  # may well try a negative variance
    assert_allclose(variances(fitted), best_level(Y), rtol=1e-4)


def test_one_name_is_one_parameter_and_the_unmarked_stay():
    noise = kf.Bounded(5.0, 0.1, 10.0, name="noise")
    fitted = kf.fit(level(noise, noise), Y)
    assert list(fitted.params) == ["noise"]
    best = maximise(lambda v: dense_log_likelihood(Y, v, v), [1])
    assert_allclose(fitted.params["noise"], best[0], rtol=1e-5)
    assert fitted.model.dynamics.Q.value == fitted.model.sensor.R.value == fitted.params["noise"]
    assert (fitted.model.dynamics.F, fitted.model.prior.cov) == (1, 10)


def test_a_penalty_is_added_but_not_reported():
    fitted = kf.fit(unknown_level(), Y, penalty=lambda p: 5 * jnp.log(p["sensor.R"]) ** 2)
    best = maximise(lambda Q, R: dense_log_likelihood(Y, Q, R) - 5 * np.log(R) ** 2, [1, 1])
    assert_allclose(variances(fitted), best, rtol=1e-4)
    assert_allclose(fitted.log_likelihood, dense_log_likelihood(Y, *best), rtol=1e-6)


def test_several_starts_keep_the_best():
    def wells(p):
        z = jnp.log(p["sensor.R"])
        return -100 * jnp.exp(-20 * (z - 3) ** 2)

    model = unknown_level(*best_level(Y))
    one = kf.fit(model, Y, penalty=wells)
    listed = kf.fit(model, Y, penalty=wells, starts=[{"sensor.R": 21}, {"sensor.R": 1}])
    drawn = kf.fit(model, Y, penalty=wells, starts=12)
    assert one.params["sensor.R"] < 3 < 18 < listed.params["sensor.R"]
    assert_allclose(variances(drawn), variances(listed), rtol=1e-3)


def test_independent_fits_equal_those_run_apart_whatever_befalls_the_others():
    y = BATCH.copy()
    y[4], y[5, 7] = 0.0, 1e200
    starts = kf.PerTrack(kf.Positive([1e-6, 1.0, 1e6, 1.0, 1.0, 1.0]))
    with pytest.warns(kf.NumericalWarning, match="2 of 6 fits did not converge"):
        fitted = kf.fit(level(starts, each(1.0, 6)), y[..., None])
    assert fitted.converged is False
    assert_array_equal(fitted.track_converged, [True] * 4 + [False] * 2)
    assert "track 4, the likelihood grows without limit" in fitted.message
    assert "track 5 failed at step 7" in fitted.message
    assert_allclose(variances(fitted).T[:4], [best_level(track) for track in y[:4]], rtol=1e-4)
    assert np.isfinite(variances(fitted)).all()
    assert_array_equal(np.isfinite(fitted.stderr["sensor.R"]), fitted.track_converged)


def test_a_penalty_for_each_track_keeps_the_fits_apart():
    model = level(each(1.0, 6), each(1.0, 6))
    fitted = kf.fit(model, BATCH[..., None], penalty=lambda p: 3 * p["dynamics.Q"])
    best = maximise(lambda Q, R: dense_log_likelihood(BATCH[2], Q, R) - 3 * Q, [1, 1])
    assert fitted.message == "All 6 fits converged."
    assert_allclose(variances(fitted)[:, 2], best, rtol=1e-4)


def test_a_penalty_may_tie_tracks_together():
    model = level(each(1.0, 6), each(1.0, 6))

    def spread(p):
        return 1e5 * sum(jnp.log(x).var() for x in p.values())

    fitted = kf.fit(model, BATCH[..., None], penalty=spread)
    assert_allclose(variances(fitted).T, np.tile(best_level(*BATCH), (6, 1)), rtol=1e-3)
    pooled = kf.fit(unknown_level(), BATCH[..., None])
    assert_allclose(fitted.stderr["sensor.R"], pooled.stderr["sensor.R"], rtol=5e-3)


def test_a_track_with_no_data_changes_nothing():
    first, blank = np.array([1, np.nan, 3, 2]), np.full(4, np.nan)
    both = kf.fit(level(1.0, kf.Positive(1.0), cov=1.0), kf.Tracks([first, blank]))
    best = maximise(lambda R: dense_log_likelihood(first, 1.0, R, 1.0), [1])
    assert_allclose(both.params["sensor.R"], best[0], rtol=1e-4)
    assert both.observations == 3
    with pytest.raises(ValueError, match="no measurements"):
        kf.fit(unknown_level(), blank)


def two_channels(R):
    sensor = kf.LinearSensor(np.ones((2, 1)), kf.Covariance(R))
    return kf.Model(kf.LinearDynamics(1.0, kf.Positive(1.0)), sensor, kf.Gaussian(0.0, 10.0))


def test_identical_channels_run_away_and_the_fit_says_so():
    with pytest.warns(kf.NumericalWarning, match=r"without limit as sensor\.R"):
        fitted = kf.fit(two_channels(np.eye(2)), np.column_stack([Y, Y]))
    assert not fitted.converged
    assert np.isfinite(fitted.log_likelihood) and fitted.log_likelihood > fitted.history[0]
    assert np.linalg.eigvalsh(fitted.params["sensor.R"]).min() > 0
    assert np.isnan(fitted.stderr["sensor.R"]).all()


def test_a_full_covariance_is_found_from_any_scale():
    R = np.array([[1.0, -1.2], [-1.2, 3.0]])
    noise = np.random.default_rng(3).multivariate_normal([0, 0], R, 100)
    y = walks(4, 100, R=0)[:, None] + noise
    best = kf.fit(two_channels(R), y)
    for factors in FACTORS:
        fitted = kf.fit(two_channels(np.diag(factors)), y)
        assert_allclose(fitted.params["sensor.R"], best.params["sensor.R"], rtol=1e-3)


def test_new_data_and_new_values_do_not_compile_again(caplog):
    kf.fit(unknown_level(), Y)
    with jax.log_compiles():
        assert kf.fit(unknown_level(3.0, 0.1, mean=1.0), walks(5, 100)).stderr
    assert not caplog.records


@pytest.mark.slow
def test_a_network_of_a_thousand_weights_learns_the_dynamics():
    def f(x):
        return 2 * jnp.sin(x)

    sensor, prior = kf.LinearSensor(1.0, 0.01), kf.Gaussian(0.0, 1.0)
    y = kf.simulate(kf.Model(kf.Dynamics(f, 0.3), sensor, prior), 0, 25, tracks=20).y
    network = eqx.nn.MLP(1, 1, 30, 2, jnp.tanh, key=jax.random.key(0))
    model = kf.Model(kf.Dynamics(kf.Real(network, name="net"), kf.Positive(1.0)), sensor, prior)

    def decay(p):
        return sum((x**2).sum() for name, x in p.items() if name.startswith("net.")) / 2

    with pytest.warns(kf.NumericalWarning, match="max_steps"):
        fitted = kf.fit(model, y, penalty=decay, max_steps=100)
    grid = jnp.linspace(-2.5, 2.5, 20)[:, None]
    assert fitted.params["net.layers.1.weight"].shape == (30, 30)
    assert abs(jax.vmap(fitted.model.dynamics.f.unwrap())(grid) - f(grid)).max() < 0.3
    assert_allclose(fitted.params["dynamics.Q"], 0.3, rtol=0.2)


def test_a_progress_bar_shows_the_likelihood_only_on_request(capsys):
    kf.fit(unknown_level(), Y)
    assert capsys.readouterr().err == ""
    fitted = kf.fit(unknown_level(), Y, progress=True)
    assert f"log-likelihood {fitted.log_likelihood:.2f}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("model", "options", "complaint"),
    [
        (level(1.0, 1.0), {}, "nothing to learn"),
        (level(kf.Positive(1.0, name="v"), kf.Positive(2.0, name="v")), {}, "both named 'v'"),
        (unknown_level(), {"optimizer": "adam"}, "optimizer must be"),
        (unknown_level(), {"penalty": lambda p: p["Q"]}, "parameters are dynamics.Q, sensor.R"),
        (unknown_level(), {"penalty": lambda p: jnp.ones(3)}, "penalty must return one number"),
        (unknown_level(), {"starts": 0}, "starts must be"),
        (unknown_level(), {"starts": [{"R": 1.0}]}, "parameters are"),
        (unknown_level(), {"starts": [{"sensor.R": -1.0}]}, "inside its range"),
        (unknown_level(), {"batch_size": 0}, "batch_size must be"),
        (unknown_level(), {"tolerance": 0}, "in standard errors"),
    ],
)
def test_bad_requests_are_explained(model, options, complaint):
    with pytest.raises(ValueError, match=complaint):
        kf.fit(model, Y, **options)


def test_a_fit_cannot_be_traced():
    with pytest.raises(ValueError, match="PerTrack"):
        jax.vmap(lambda y: kf.fit(unknown_level(), y))(BATCH)
