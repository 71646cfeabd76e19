"""The exact diffuse start, against generalised least squares on the dense joint Gaussian."""

import dataclasses
import types

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kfjax as kf
from tests import oracle
from tests.forms import variants
from tests.forms.variants import assert_same_derivatives
from tests.oracle import assert_close, assert_same_estimates, random_system

FORMS = ["standard", "sqrt", "ud", "information"]  # the reference cases use "joseph"
KEEP = "filtered_mean", "filtered_cov", "lag_cov", "measurement_cov", "whitened", "nis"


def least_squares(s, y, u, states):
    """The posterior when these first states are unknown constants, which the data determine."""
    steps, n = s["c"].shape
    proper = ~np.isin(np.arange(n), states)
    x_mean, x_cov, y_mean, y_cov, cross = oracle.joint(
        s | {"P0": s["P0"] * np.outer(proper, proper)}, u, np
    )
    moved = [np.eye(n)[:, states]]
    for F in s["F"][:-1]:
        moved.append(F @ moved[-1])
    seen = np.flatnonzero(~np.isnan(y).ravel())
    X = (s["H"] @ np.stack(moved)).reshape(-1, len(states))[seen]
    S, v, C = y_cov[np.ix_(seen, seen)], y.ravel()[seen] - y_mean[seen], cross[:, seen]
    weight = np.linalg.inv(S)
    information, B = X.T @ weight @ X, np.concatenate(moved) - C @ weight @ X
    start = np.linalg.solve(information, X.T @ weight @ v)
    cov = x_cov - C @ weight @ C.T + B @ np.linalg.solve(information, B.T)
    volume = np.linalg.slogdet(2 * np.pi * S)[1] + np.linalg.slogdet(information)[1]
    cov = cov.reshape(steps, n, steps, n)
    return types.SimpleNamespace(
        mean=(x_mean + C @ weight @ v + B @ start).reshape(steps, n),
        cov=np.einsum("titj->tij", cov),
        lag_cov=np.einsum("titj->tij", cov[:-1, :, 1:]),
        log_likelihood=-(volume + v @ weight @ (v - X @ start)) / 2,
    )


def as_model(s, states):
    n = len(s["m0"])
    prior = kf.Diffuse(n, states=states, mean=s["m0"], cov=s["P0"] if len(states) < n else None)
    return dataclasses.replace(oracle.as_model(s), prior=prior)


def smooth(s, y, u, states, form):
    return variants.smooth(as_model(s, states), y, u, kf.KF(form), KEEP)


@pytest.mark.parametrize("form", FORMS)
def test_values(form):
    states = [0, 2]
    for seed in range(20):
        system, y, u = random_system(seed, steps=6, missing=0.2)
        if seed % 2:  # so that the start is still diffuse after the first predictions
            y[0, 0] = y[1] = np.nan
        if seed % 4 == 1:  # a state that the first reading all but misses
            system["H"][0, 1, 2] = 1e-17
        actual, expected = smooth(system, y, u, states, form), least_squares(system, y, u, states)
        assert_same_estimates(actual, expected, 1e-7)
        assert_close(actual.lag_cov[:-1], expected.lag_cov, 1e-7)
        assert np.isfinite(actual.whitened).sum() == np.isfinite(y).sum() - len(states)
        assert_close(actual.nis, np.nansum(np.square(actual.whitened), 1))


@pytest.mark.parametrize("form", FORMS)
def test_units_do_not_matter(form):
    system, y, u = random_system(3, steps=6, missing=0)
    y[0, 0] = np.nan
    unit = np.array([1e-9, 1.0, 1e12])
    scaled = system | {name: unit[:, None] * system[name] for name in "BG"}
    scaled |= {"F": system["F"] * np.outer(unit, 1 / unit)[None], "H": system["H"] / unit}
    scaled |= {"c": system["c"] * unit, "m0": system["m0"] * unit}
    actual, expected = (smooth(s, y, u, [0, 2], form) for s in (scaled, system))
    assert_close(actual.mean / unit[None], expected.mean)
    assert_close(actual.cov / np.outer(unit, unit)[None], expected.cov)
    assert_close(actual.log_likelihood, expected.log_likelihood + np.log(unit[0] * unit[2]))


@pytest.mark.parametrize("form", FORMS)
def test_what_is_never_observed_stays_infinite(form):
    """The last state has no effect on the others, and the first is lost before it is seen."""
    system, y, u = random_system(5, steps=6, missing=0)
    system["F"][:, :2, 2] = system["H"][:, :, 2] = system["F"][0, :, 0] = system["H"][0, :, 0] = 0
    actual = smooth(system, y, u, [0, 2], form)
    infinite = np.isinf(np.diagonal(actual.cov, axis1=1, axis2=2))
    assert_array_equal(infinite, [[True, False, True]] + [[False, False, True]] * 5)
    assert not np.isnan(actual.lag_cov).any()
    system["P0"] = system["P0"] * np.diag([0, 1, 0])
    expected = oracle.posterior(system, y, u)
    assert_close(actual.log_likelihood, expected.log_likelihood)
    assert_close(actual.mean[~infinite], expected.mean[~infinite])
    assert_close(actual.cov[1:, :2, :2], expected.cov[1:, :2, :2])
    assert_close(
        actual.lag_cov[1:-1, :2, :2], np.einsum("titj->tij", expected.joint_cov[1:-1, :2, 2:, :2])
    )


@pytest.mark.parametrize("form", ["joseph", "information"])
@pytest.mark.slow
def test_gradients(form):
    system, y, u = random_system(2, n=2, m=1, steps=4, missing=0)
    y[1] = np.nan
    assert_same_derivatives(
        lambda s: kf.smooth(as_model(s, [0, 1]), y, inputs=u, method=kf.KF(form)),
        lambda s: least_squares(s, y, u, [0, 1]),
        system,
        reverse=form == "joseph",
    )


def test_rounding_never_passes_for_an_observation():
    """Only 0.3 a + 0.7 b is seen, and it is a first-order autoregression."""
    y = np.random.default_rng(0).normal(size=3000)
    F, H = 0.999 * np.eye(2), np.array([0.3, 0.7])
    pair = kf.filter(kf.Model(kf.LinearDynamics(F, 1), kf.LinearSensor(H, 1), kf.Diffuse(2)), y)
    alone = kf.Model(kf.LinearDynamics(0.999, 0.58), kf.LinearSensor(1, 1), kf.Diffuse(1))
    alone = kf.filter(alone, y)
    assert_array_equal(pair.cov[-1], [[np.inf, -np.inf], [-np.inf, np.inf]])
    assert_close(pair.mean @ H, alone.mean[:, 0])
    assert_close(pair.log_likelihood, alone.log_likelihood - np.log(0.58) / 2)


def test_tracks_of_a_batch_leave_the_diffuse_start_at_their_own_steps(native):
    """With no process noise, a constant velocity is a straight line fitted by least squares."""
    dynamics = kf.LinearDynamics([[1, 1], [0, 1]], 0.0)
    model = kf.Model(dynamics, kf.LinearSensor([1, 0], 2.0), kf.Diffuse(2))
    y = np.random.default_rng(0).normal(size=(3, 6))
    y[1, :3] = y[2, 1:] = np.nan
    estimates = kf.filter(model, y[..., None], keep=["measurement_cov"])
    for track, first in [(0, 0), (1, 3)]:
        line, cov = np.polyfit(np.arange(first - 5, 1), y[track, first:], 1, cov="unscaled")
        assert_close(estimates.mean[track, -1], line[::-1])
        assert_close(estimates.cov[track, -1], 2 * cov[::-1, ::-1])
    assert_array_equal(estimates.std[2, 0], [np.sqrt(2), np.inf])
    assert_array_equal(np.isinf(estimates.measurement_cov).sum((1, 2, 3)), [2, 5, 6])
    assert estimates.ok.all()


def test_a_nonlinear_model_is_first_linearised_at_the_mean():
    starts, y = np.array([[1.0], [-3.0]]), np.full((2, 1, 1), 4.0)
    prior = kf.Diffuse(1, mean=kf.PerTrack(starts))
    model = kf.Model(kf.LinearDynamics(1, 1), kf.Sensor(lambda x: x**2, 0.5), prior)
    for method in kf.EKF(), kf.UKF():
        estimates = kf.filter(model, y, method=method)
        assert_allclose(estimates.mean[:, 0], starts + (4 - starts**2) / (2 * starts))
        assert_allclose(estimates.cov[:, 0, 0], 0.5 / (2 * starts) ** 2)


def test_the_other_states_may_be_described_alone():
    for cov in [2.0, 3.0], [2.0, 9.0, 3.0], np.diag([2.0, 3.0]):
        prior = kf.Diffuse(3, states=[-2], cov=cov)
        model = kf.Model(kf.LinearDynamics(np.eye(3), 1), kf.LinearSensor(np.ones(3), 1), prior)
        assert_array_equal(kf.init(model).cov, np.diag([2, np.inf, 3]))


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"n": [0.0, 1.0]}, "number of states"),
        ({"n": 2, "states": [2], "cov": 1}, "counted from 0"),
        ({"n": 2, "states": [0]}, r"States \[1\] are not diffuse"),
        ({"n": 2, "cov": 1}, "no effect"),
        ({"n": 2, "states": [0], "cov": -1}, "negative variance"),
    ],
)
def test_bad_arguments(arguments, complaint):
    with pytest.raises(ValueError, match=complaint):
        kf.Diffuse(**arguments)


def test_nothing_can_be_simulated():
    model = dataclasses.replace(oracle.unit(), prior=kf.Diffuse(1))
    with pytest.raises(ValueError, match="Diffuse"):
        kf.simulate(model, jax.random.key(0), 3)
