import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kfjax as kf
from kfjax import io, models
from tests import plaza

# By least squares on each drop, in 1/m.
DRAG = {
    "Tennis Ball": (0.0145, 0.0180),
    "Whiffle Ball 1": (0.0433, 0.0424),
    "Whiffle Ball 2": (0.0491, 0.0390),
    "Yellow Whiffle Ball": (0.0629, 0.0486),
    "Orange Whiffle Ball": (0.0494, 0.0505),
}


def falling(x, drag):
    return jnp.array([x[1], -9.81 - drag * abs(x[1]) * x[1]])


@pytest.mark.slow
def test_one_fit_gives_the_drag_of_each_ball(data):
    table = pd.read_csv(data / "ball_drops" / "ball_drops.csv").query("time_s >= 0.33")
    drops = [table[(table.ball == ball) & (table["drop"] == i)] for ball in DRAG for i in (1, 2)]
    tracks = kf.Tracks([d.height_m for d in drops], times=[d.time_s for d in drops])
    drag = kf.PerTrack(kf.Positive(np.full(10, 0.01)))
    model = kf.Model(
        kf.ContinuousDynamics(falling, 0.0, params={"drag": drag}),
        kf.LinearSensor([1.0, 0.0], kf.Positive(1.0)),
        kf.Gaussian(kf.PerTrack([[d.height_m.iloc[0], -3.0] for d in drops]), 10.0),
    )
    fitted = kf.fit(model, tracks)
    assert_allclose(fitted.params["dynamics.drag"], np.ravel(list(DRAG.values())), rtol=0.05)
    assert (fitted.stderr["dynamics.drag"] < 0.1 * fitted.params["dynamics.drag"]).all()


def padded(tracks):
    """One rectangular batch, which compiles faster than several groups of lengths."""
    steps, ends = np.arange(tracks.lengths.max()), tracks.lengths[:, None]
    at = tracks.starts[:, None] + np.minimum(steps, ends - 1)
    return np.where((steps < ends)[..., None], tracks.rows.y[at], np.nan), tracks.rows.t[at]


@pytest.mark.slow
def test_the_ships_are_fitted_and_smoothed(data):
    position = {"latitude": "Latitude_degrees", "longitude": "Longitude_degrees"}
    table = io.read(data / "ships" / "solent_ais.csv", id="MMSI", time="Time", **position)
    y, times = padded(table.tracks)
    model = kf.Model(
        models.constant_velocity(2, kf.Positive(1.0)),
        kf.LinearSensor(np.eye(2, 4), kf.Positive(1.0)),
        kf.Gaussian(kf.PerTrack(np.pad(y[:, 0], ((0, 0), (0, 2)))), [1e6, 1e6, 100, 100]),
    )
    fitted = kf.fit(model, y, times=times)
    smoothed = kf.smooth(fitted.model, y, times=times)
    assert fitted.converged and smoothed.ok.all()
    assert np.isfinite(smoothed.mean).all() and np.isfinite(smoothed.cov).all()
    assert_allclose(smoothed.log_likelihood.sum(), fitted.log_likelihood, rtol=1e-9)


def test_the_storms_have_no_measurement_noise_and_the_fit_says_so(data):
    options = {"id": ["name", "year"], "time": ["year", "month", "day", "hour"]}
    table = io.read(data / "storms" / "storms.csv", latitude="lat", longitude="long", **options)
    y, times = padded(table.tracks)
    gaps = np.diff(times)
    y[:, 1:][gaps == 0] = np.nan  # two positions in one hour would be evidence of noise
    model = kf.Model(
        models.random_walk(2, kf.Positive(1.0)),
        kf.LinearSensor(np.eye(2), kf.Positive(1.0)),
        kf.Gaussian(np.zeros(2), 1e14),
    )
    fitted = kf.fit(model, y, times=times)
    assert fitted.converged and list(fitted.boundary) == ["sensor.R"]
    assert np.isnan(fitted.stderr["sensor.R"])
    seen = ~np.isnan(y[..., 0])
    within = np.diff(np.nonzero(seen)[0]) == 0
    rates = np.diff(y[seen], axis=0)[within] ** 2 / np.diff(times[seen])[within, None]
    assert_allclose(fitted.params["dynamics.Q"], rates.mean(), rtol=1e-4)


@pytest.mark.slow
def test_the_plaza_ranges_are_too_long_by_a_known_scale(data):
    log = plaza.load(data)
    unknown = (kf.Positive(1.0) for _ in range(4))
    fitted = kf.fit(plaza.model(log, *unknown), log.y, times=log.times, inputs=log.inputs)
    assert_allclose(fitted.params["sensor.scale"], 1.069, atol=0.005)
    assert_allclose(fitted.params["sensor.R"] ** 0.5, 0.56, rtol=0.1)


def tanks(xp, x, u, k):
    """Four seconds of two tanks that overflow at 10 V, by the midpoint rule."""

    def rate(x):
        full = (1 + xp.tanh((x - 10) / 0.4)) / 2
        pumped = k[3] * u
        inflow = k[1] * xp.sqrt(x[0]) + k[4] * full[0] * pumped
        upper = (1 - full[0]) * pumped - k[0] * xp.sqrt(x[0])
        return xp.array([upper, (1 - full[1]) * inflow - k[2] * xp.sqrt(x[1])])

    return x + 4 * rate(x + 2 * rate(x))


def tank_levels(p, u):
    """The lower level, and its derivative in each of `p` by a complex step."""
    p = p[:, None] + 1e-30j * np.eye(len(p))
    x, levels = p[5:7], []
    for voltage in u:
        levels.append(x[1] + p[7])
        x = tanks(np, x, voltage, p[:5])
    return np.real(levels)[:, 0], np.imag(levels) * 1e30


@pytest.mark.slow
def test_the_cascaded_tanks_have_the_errors_of_nonlinear_least_squares(data):
    table = pd.read_csv(data / "identification" / "cascaded_tanks.csv")
    u, y = table.uEst.to_numpy(), table.yEst.to_numpy()
    params = {"k": kf.Positive(np.array([0.05, 0.05, 0.05, 0.05, 0.5]))}
    model = kf.Model(
        kf.Dynamics(lambda x, u, k: tanks(jnp, x, u[0], k), 0.0, params=params),
        kf.LinearSensor([0.0, 1.0], kf.Positive(1.0), offset=kf.Real(0.0)),
        kf.Gaussian(kf.Real(np.array([5.0, 5.0])), 0.0),
    )

    def errors(model, y):
        fitted = kf.fit(model, y, inputs=u[:, None])
        names = "dynamics.k", "prior.mean", "sensor.offset"
        p, found = (np.hstack([x[name] for name in names]) for x in (fitted.params, fitted.stderr))
        levels, J = tank_levels(p, u)
        gauss_newton = np.std(y - levels) * np.linalg.norm(np.linalg.pinv(J), axis=1)
        return fitted, p, found, gauss_newton

    def gradient(p):
        levels, J = tank_levels(p, u)
        return J.T @ (levels - y) / fitted.params["sensor.R"]

    fitted, p, found, gauss_newton = errors(model, y)
    hessian = [(gradient(p + h) - gradient(p - h)) / (2 * h.sum()) for h in np.diag(1e-6 * p)]
    assert_allclose(found, np.sqrt(np.diag(np.linalg.inv(hessian))), rtol=1e-3)
    # Gauss-Newton leaves out the residuals' share of the Hessian, and the real ones are large.
    assert_allclose(found, gauss_newton, rtol=0.3)
    simulated = tank_levels(p, u)[0] + 0.01 * np.random.default_rng(0).normal(size=len(u))
    assert_allclose(*errors(fitted.model, simulated)[2:], rtol=0.01)
