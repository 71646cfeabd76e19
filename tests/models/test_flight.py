import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import kfjax as kf
from kfjax import models
from kfjax._model.functions import Instant
from kfjax._model.values import resolve
from tests.models.test_motion import step
from tests.oracle import assert_close

EARTH = {"gravity": 9.7803327 * 1.00530246, "scale_height": 1 / 1.6404e-4, "radius": 6378135}
FIXED_STEPS = {"tolerance": None, "max_step": 0.5, "max_substeps": 2}
RUNS, TIMES = 200, np.arange(0, 30.5, 0.5)


def acceleration(p, v, D):
    """For many runs at once."""
    up = np.arange(p.shape[1]) == p.shape[1] - 1
    g = EARTH["gravity"] / (1 + p[:, -1:] / EARTH["radius"]) ** 2
    rho = 1.22 * np.exp(-1.6404e-4 * p[:, -1:])
    return -g * up[None] - D * rho * np.linalg.norm(v, axis=1, keepdims=True) * v


def fly(rng, p, v, D, Q, substeps=25):
    """True paths by the midpoint rule, under a further acceleration that is a random walk."""
    h, extra, path = 0.5 / substeps, np.zeros_like(p), []
    for _ in TIMES:
        path.append(np.hstack([p, v, acceleration(p, v, D) + extra]))
        for _ in range(substeps):
            kick = np.sqrt(Q * h) * rng.normal(size=p.shape)
            half = v + h / 2 * (acceleration(p, v, D) + extra)
            v = v + h * (acceleration(p + h / 2 * v, half, D) + extra + kick / 2)
            p, extra = p + h * half, extra + kick
    return np.stack(path, axis=1)


def assert_consistent(estimates, path, last):
    """The mean NEES lies within its 99.9% bounds, early, midway and at the end."""
    for t in (10, 35, -1):
        error = np.asarray(estimates.mean)[:, t] - np.hstack([path[:, t], last])
        nees = np.einsum(
            "ri,rij,rj->", error, np.linalg.inv(np.asarray(estimates.cov)[:, t]), error
        )
        low, high = scipy.stats.chi2.ppf([0.0005, 0.9995], error.size)
        assert low < nees < high


def falls(seed, D, Q, start=(6e4, -2e3)):
    rng = np.random.default_rng(seed)
    path = fly(rng, *(np.full(D.shape, float(x)) for x in start), D, Q)
    return path, path[..., :2] + np.array([10, 2]) * rng.normal(size=path[..., :2].shape)


def test_the_falling_body_reaches_the_published_state():
    a = acceleration(np.array([[6e4]]), np.array([[-2e3]]), 5e-4).item()
    mean = step(
        models.falling_body(0.0, tolerance=None, max_step=0.25),
        np.array([6e4, -2e3, a, 5e-4]),
        30.0,
    )[0]
    np.testing.assert_allclose(mean[:2], [6493.024, -665.208], rtol=0, atol=5e-4)


@pytest.mark.slow
def test_the_falling_body_is_consistent_and_finds_its_drag():
    D = 5e-4 + 1e-4 * np.random.default_rng(0).normal(size=(RUNS, 1))
    path, y = falls(1, D, 0.5)
    body = models.falling_body(0.5, **FIXED_STEPS)
    sensor = models.position(body, [100, 4], states=["height", "height_rate"])
    model = models.start(body, sensor, y, times=TIMES, known={"drag": kf.Gaussian(5e-4, 1e-8)})
    with kf.tuning(unroll=False):
        estimates = kf.filter(model, y, times=TIMES)
    assert_consistent(estimates, path, D)
    assert np.abs(np.asarray(estimates.mean)[:, -1, 3:] / D - 1).mean() < 0.02


@pytest.mark.parametrize("start", [[6e4, -2e3], [5e3, 0]], ids=["re-entry", "from rest"])
@pytest.mark.slow
def test_fit_finds_the_drag(start):
    _, y = falls(2, np.full((3, 1), 5e-4), 0.0, start)
    body = models.flight(1, 0.0, drag=kf.Positive(1e-4), **EARTH, **FIXED_STEPS)
    sensor = models.position(body, [100, 4], states=body.names)
    fitted = kf.fit(kf.Model(body, sensor, kf.Gaussian(start, [1e4, 0])), y, times=TIMES)
    D, error = fitted.params["dynamics.drag"] / 1.22, fitted.stderr["dynamics.drag"] / 1.22
    assert fitted.converged and abs(D - 5e-4) < 3 * error < 1e-5


def test_the_ten_state_flight_is_consistent():
    rng = np.random.default_rng(3)
    b = 2000 + 100 * rng.normal(size=(RUNS, 1))
    p = np.array([[-3e4, 5e3, 4e4]]) + 500 * rng.normal(size=(RUNS, 3))
    v = np.array([[600, -300, -1000]]) + 30 * rng.normal(size=(RUNS, 3))
    path = fly(rng, p, v, 0.5 / b, 0.01)  # the azimuth crosses pi
    p, v, std = path[..., :3], path[..., 3:6], np.array([5, 1, 3e-4, 3e-4])
    r = np.linalg.norm(p, axis=-1)
    y = [r, (p * v).sum(-1) / r, np.arctan2(p[..., 1], p[..., 0]), np.arcsin(p[..., 2] / r)]
    y = np.stack(y, -1) + std * rng.normal(size=(*r.shape, 4))

    flight = models.ten_state_flight(0.01, **FIXED_STEPS)
    spread = np.array([20, 20, 20, 10, 10, 10, 2, 2, 2])
    mean = np.hstack([path[:, 0] + spread * rng.normal(size=(RUNS, 9)), np.full((RUNS, 1), 2000)])
    prior = kf.Gaussian(kf.PerTrack(mean), np.append(spread, 100) ** 2)
    with kf.tuning(unroll=False):  # quicker to compile
        estimates = kf.filter(kf.Model(flight, models.radar(flight, std**2), prior), y, times=TIMES)
    assert_consistent(estimates, path, b)
    assert np.std(np.asarray(estimates.mean)[:, -1, 9:] - b) < 50


def test_the_jerk_has_finite_derivatives_at_rest():
    rate = resolve(models.falling_body(0.1)).rate
    now = Instant(np.zeros(()), np.ones(()), None)
    gradient = jax.jit(jax.grad(lambda x: jnp.sum(jax.jacfwd(rate)(x, now) ** 2)))
    assert np.isfinite(gradient(np.array([9.0, 0, -9.8, 0.01]))).all()


def test_a_drop_from_rest_follows_the_closed_form():
    mean, F, Q = step(models.flight(2, 0.1, drag=0.05, gravity=9.8), np.array([0, 9.0, 0, 0]), 2.0)
    assert_close(mean, np.array([0, 9 - 20 * np.log(np.cosh(1.4)), 0, -14 * np.tanh(1.4)]), 1e-6)
    assert np.isfinite(F).all() and np.isfinite(Q).all()


def test_a_drifting_drag_carries_the_acceleration_with_it():
    body = models.falling_body(0.0, drag_Q=2.0, density=0.5, scale_height=None)
    W = jax.jit(lambda x: body._noise(x, Instant(x[0], x[0], None)).cov)(np.array([0, -4, 0, 1.0]))
    assert_close(W, 2 * np.outer([0, 0, 8, 1], [0, 0, 8, 1]))
