"""Smoothing where the predicted covariance is singular or tends to it, and around the circle."""

import dataclasses

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import kfjax as kf
from tests import oracle
from tests.oracle import assert_close

pytestmark = pytest.mark.usefixtures("quick_compilation")


def constant(F, G, Q, H, R, P0, steps):
    """The model, its data, and the same as the arrays that the dense oracle takes."""
    F, G, Q, H, R, P0 = (np.atleast_2d(np.array(x, float)) for x in (F, G, Q, H, R, P0))
    n, m = len(F), len(H)
    model = kf.Model(
        kf.LinearDynamics(F, Q, G=G), kf.LinearSensor(H, R), kf.Gaussian(np.zeros(n), P0)
    )
    zeros = {"B": np.zeros((n, 1)), "c": np.zeros(n), "D": np.zeros((m, 1)), "d": np.zeros(m)}
    each = {"F": F, "G": G, "Q": Q, "H": H, "R": R} | zeros
    system = {name: np.broadcast_to(x, (steps, *x.shape)) for name, x in each.items()}
    return model, np.sin(np.arange(steps) ** 2.0), system | {"m0": np.zeros(n), "P0": P0}


def dense(system, y, **options):
    return oracle.posterior(system, y[:, None], np.zeros((len(y), 1)), **options)


DECAYING = constant([[0.5, 0.45], [0.45, 0.5]], [[0], [0]], 0, [1, 0], 1, np.eye(2), 60)
MOVING_AVERAGE = constant(
    [[0, 1], [0, 0]], [[1], [0.6]], 1, [1, 0], 0, [[1.36, 0.6], [0.6, 0.36]], 100
)
SYSTEMS = {"decaying": DECAYING, "moving average": MOVING_AVERAGE}
METHODS = {
    "joseph": kf.KF(),
    "standard": kf.KF("standard"),
    "sqrt": kf.KF("sqrt"),
    "ud": kf.KF("ud"),
    "parallel": kf.Parallel(),
    "gated": kf.Gated(level=1 - 1e-9),
    "sum": kf.GaussianSum(),
    "iterated": kf.IteratedSmoother(kf.UKF(), iterations=2),
}


def test_the_dense_oracle_gives_the_known_variances():
    assert dense(DECAYING[2], DECAYING[1]).cov[0, 0, 0] == pytest.approx(0.3687, abs=5e-5)
    assert dense(MOVING_AVERAGE[2], MOVING_AVERAGE[1]).cov[0, 1, 1] == pytest.approx(0.082944)


@pytest.mark.parametrize(
    "method",
    ["joseph", "sqrt"]
    + [pytest.param(x, marks=pytest.mark.slow) for x in METHODS if x not in ("joseph", "sqrt")],
)
@pytest.mark.parametrize("name", SYSTEMS)
def test_moments_and_lag_one_covariances(name, method):
    model, y, system = SYSTEMS[name]
    found, expected = (
        kf.smooth(model, y, method=METHODS[method], keep=["lag_cov"]),
        dense(system, y),
    )
    assert_close((found.mean, found.cov), (expected.mean, expected.cov), 1e-7)
    assert_close(found.lag_cov[:-1], np.einsum("titj->tij", expected.joint_cov[:-1, :, 1:]), 1e-7)


@pytest.mark.parametrize("name", SYSTEMS)
def test_modes_that_are_all_alike(name):
    model, y, system = SYSTEMS[name]
    modes = kf.Switching([model.dynamics] * 2, np.full((2, 2), 0.5))
    found, expected = kf.smooth(dataclasses.replace(model, dynamics=modes), y), dense(system, y)
    assert_close((found.mean, found.cov), (expected.mean, expected.cov), 1e-4)


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_fixed_lag(name):
    model, y, system = SYSTEMS[name]
    found = kf.smooth(model, y, lag=45)
    for t in 0, 5, 12:
        expected = dense(system, y, upto=t + 46)
        assert_close((found.mean[t], found.cov[t]), (expected.mean[t], expected.cov[t]), 1e-7)


@pytest.mark.parametrize("name", SYSTEMS)
def test_sampled_paths(name):
    model, y, system = SYSTEMS[name]
    count, expected = 40_000, dense(system, y)
    paths = np.asarray(kf.sample_paths(model, y, 0, count))
    start, cov = paths[:, :3].reshape(count, 6), expected.joint_cov[:3, :, :3].reshape(6, 6)
    std = np.sqrt(abs(cov.diagonal()))
    assert (abs(start.mean(0) - expected.mean[:3].ravel()) <= 4 * std / count**0.5 + 1e-7).all()
    assert (abs(np.cov(start.T) - cov) <= 4 * np.outer(std, std) * (2 / count) ** 0.5 + 1e-7).all()
    shocks = paths[:, 1:] - paths[:, :-1] @ system["F"][0].T
    assert abs(shocks @ [0.6, -1]).max() < 1e-6  # no noise acts in this direction


@pytest.mark.slow
@pytest.mark.parametrize("form", ["joseph", "sqrt"])
def test_derivatives_of_smoothed_moments_even_where_they_raise_a_rank(form):
    model, y, system = DECAYING
    y, system = y[:25], {k: x if k in ("m0", "P0") else x[:25] for k, x in system.items()}

    def ours(q):
        dynamics = kf.LinearDynamics(system["F"][0], q, G=[1, 0])
        found = kf.smooth(dataclasses.replace(model, dynamics=dynamics), y, method=kf.KF(form))
        return found.mean, found.cov

    def theirs(q):
        G = np.broadcast_to([[1.0], [0]], (25, 2, 1))
        found = dense(system | {"G": G, "Q": q * np.ones((25, 1, 1))}, y)
        return found.mean, found.cov

    assert_close(*(jax.jit(jax.jacfwd(f))(0.0) for f in (ours, theirs)), 1e-6)


def test_an_em_step_uses_the_right_moments():
    model, y, system = DECAYING
    sensor = kf.LinearSensor(kf.Real([[1.0, 0]]), 1.0)
    with pytest.warns(kf.NumericalWarning, match="max_steps"):
        fitted = kf.fit(
            dataclasses.replace(model, sensor=sensor), y, optimizer=kf.EM(), max_steps=1
        )
    x = dense(system, y)
    expected = np.linalg.solve(x.mean.T @ x.mean + x.cov.sum(0), x.mean.T @ y)
    assert_close(fitted.params["sensor.H"][0], expected, 1e-6)


@pytest.mark.parametrize("form", ["joseph", pytest.param("sqrt", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("seasonal", "params"), [((0, 0, 0, 0), [0.6, 1]), ((0, 1, 1, 4), [-0.4, -0.56, 1])]
)
def test_arima_in_the_layout_of_statsmodels(seasonal, params, form):
    y = np.sin(np.arange(100) ** 2.0).cumsum()
    y[40:45] = np.nan
    peer = sm.tsa.SARIMAX(y, order=(0, 1, 1), seasonal_order=seasonal, use_exact_diffuse=True)
    expected = peer.smooth(params, cov_type="none")
    k, cov = peer._k_states_diff, expected.filter_results.initial_state_cov
    model = kf.Model(
        kf.LinearDynamics(peer["transition"], peer["state_cov"], G=peer["selection"]),
        kf.LinearSensor(peer["design"], 0.0),
        kf.Diffuse(peer.k_states, states=range(k), cov=cov[k:, k:]),
    )
    found = kf.smooth(model, y, method=kf.KF(form))
    assert_close(
        (found.mean, found.cov), (expected.smoothed_state.T, expected.smoothed_state_cov.T), 1e-7
    )
    assert_close(found.log_likelihood, expected.llf_obs.sum())


@pytest.mark.parametrize("switching", [False, True])
def test_a_correction_of_more_than_half_a_turn(switching):
    def model(angles):
        dynamics = kf.LinearDynamics([[1, 1], [0, 1]], 1e-4, angles=angles)
        if switching:
            dynamics = kf.Switching([dynamics] * 2, np.full((2, 2), 0.5))
        sensor = kf.LinearSensor(np.eye(2), 0.0025, angles=angles)
        return kf.Model(dynamics, sensor, kf.Gaussian([0, 0], 1.0))

    y = np.full((11, 2), np.nan)
    y[0, 0], y[10, 1] = 0, 0.6
    found, expected = kf.smooth(model([0]), y), kf.smooth(model([]), y)
    assert found.mean[0, 1] == pytest.approx(0.598, abs=5e-4)
    assert_close(found.mean[:, 1], expected.mean[:, 1], 1e-6)
    assert_close(np.exp(1j * found.mean[:, 0]), np.exp(1j * expected.mean[:, 0]), 1e-6)


@pytest.mark.parametrize("prior", [kf.Diffuse(1), kf.Gaussian(0, 1e6)], ids=["diffuse", "wide"])
def test_two_compasses_on_either_side_of_south(prior):
    sensor = kf.LinearSensor([[1.0], [1.0]], 5e-4, angles=[0, 1])
    model = kf.Model(kf.LinearDynamics(1, 1e-4, angles=[0]), sensor, prior)
    found = kf.filter(model, [[3.1, -3.1]])
    assert_allclose(abs(found.mean[0, 0]), np.pi, atol=1e-6)
    assert_allclose(found.std[0, 0], np.sqrt(2.5e-4), rtol=1e-6)


def test_units_do_not_matter_in_float32(float32):
    model, y, system = MOVING_AVERAGE
    unit = 2.0**38
    dynamics = kf.LinearDynamics(system["F"][0], unit**2, G=system["G"][0])
    scaled = kf.Model(dynamics, model.sensor, kf.Gaussian([0, 0], unit**2 * system["P0"]))
    assert_close(kf.smooth(scaled, unit * y).cov / unit**2, dense(system, y).cov, 1e-3)


def test_paths_with_fading_memory_and_an_exact_sensor():
    model, y, _ = constant([[0.7, 1], [0, 0]], [[1], [0.3]], 1, [1.3, 0.2], 0, np.eye(2), 40)
    method = kf.FadingMemory(factor=1.02)
    paths = np.asarray(kf.sample_paths(model, y, 0, 20_000, method=method))
    assert abs(paths @ [1.3, 0.2] - y).max() < 1e-6
    assert_allclose(paths.std(0), kf.smooth(model, y, method=method).std, rtol=0.03, atol=1e-6)
