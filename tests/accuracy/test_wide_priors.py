"""Under a wide prior, or precise sensors, each form is right or reports a fault."""

import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kfjax as kf
from tests.accuracy import exact

pytestmark = pytest.mark.usefixtures("quick_compilation")


def many_sensors(width):
    sensor = kf.LinearSensor(np.ones((12, 1)), 0.03)
    return kf.Model(kf.LinearDynamics(1, 0.0), sensor, kf.Gaussian(0, width))


@pytest.mark.parametrize("form", ["joseph", "standard", "sqrt", "ud"])
def test_twelve_sensors_of_one_state(form):
    y = 5 + np.sin(np.arange(36.0) ** 2).reshape(3, 12)
    found = kf.filter(many_sensors(1e12), y, method=kf.KF(form))
    assert_allclose(found.mean[:, 0], y.mean(1).cumsum() / [1, 2, 3], rtol=1e-8)
    assert_allclose(found.cov[:, 0, 0], 0.03 / np.array([12, 24, 36]), rtol=1e-8)


def test_a_joint_update_that_was_asked_for_reports_its_loss():
    with pytest.warns(kf.NumericalWarning, match="lost in rounding"):
        kf.filter(many_sensors(1e12), np.ones((3, 12)), method=kf.KF(sequential=False))


def system(F, Q, H, R, P0, y):
    n, m = len(F), len(H)
    constants = F, np.zeros(n), np.eye(n), Q, H, np.zeros(m), R
    each = [np.broadcast_to(x, (len(y), *np.shape(x))).astype(float) for x in constants]
    return exact.System(*each, np.zeros(n), np.array(P0, float), y, 0)


def as_model(a):
    dynamics = kf.LinearDynamics(kf.PerStep(a["F"]), kf.PerStep(a["Q"]))
    sensor = kf.LinearSensor(kf.PerStep(a["H"]), kf.PerStep(a["R"]))
    return kf.Model(dynamics, sensor, kf.Gaussian(a["m0"], a["P0"]))


@pytest.mark.parametrize("R", [0.0, 0.3])
def test_every_width_is_right_or_fails(R):
    y = np.sin(np.arange(20.0) ** 2).cumsum()[:, None]
    failed = []
    for width in 10.0 ** np.arange(4, 21):
        s = system([[1, 0.7], [0, 1]], np.diag([0.01, 0.1]), [[1, 0]], [[R]], width * np.eye(2), y)
        with warnings.catch_warnings(action="ignore", category=kf.NumericalWarning):
            found = kf.smooth(as_model(s.arrays), y)
        expected = exact.solve(s)
        if found.ok:
            assert abs(found.log_likelihood - expected.log_likelihood) < 1e-3
            assert_allclose(found.cov, expected.smoothed.cov, rtol=1e-3, atol=1e-5)
        else:
            failed.append(width)
    assert min(failed) > 1e10


def hard_for_covariances(name):
    rng = np.random.default_rng(0)
    if name == "a prior of 1e18":
        y = rng.normal(size=(8, 2))
        F, H = [[1, 0.7, 0], [0, 1, 0.3], [0, 0, 1]], [[1, 0.5, 0], [0.3, 0, 0]]
        return system(F, 0.1 * np.eye(3), H, np.diag([0.3, 2]), 1e18 * np.eye(3), y)
    H, d = np.array([[1, 1, 1], [1, 1, 1 + 2.0**-27]]), 2.0**-27
    y = rng.normal(size=(8, 3)).cumsum(0) @ H.T + d * rng.normal(size=(8, 2))
    return system(np.eye(3), np.eye(3), H, d**2 * np.eye(2), np.eye(3), y)


@pytest.mark.parametrize("form", ["sqrt", "ud"])
@pytest.mark.parametrize("name", ["a prior of 1e18", "sensors that differ by 1e-8"])
def test_the_gradient_of_a_factored_form_is_as_accurate_as_its_value(name, form):
    s = hard_for_covariances(name)
    varied = {name: s.arrays[name] for name in ("F", "Q", "H", "R", "P0")}
    changes = varied | {"F": varied["F"] * np.arange(1, 4)[None, None]}
    expected = exact.solve(s, changes)
    value, gradient = score(varied, s.arrays, form)
    assert_allclose(value, expected.log_likelihood, atol=1e-5)
    for key, change in changes.items():
        assert_allclose(np.vdot(gradient[key], change), expected.slopes[key][0], 1e-5, 1e-5)


def _score(varied, arrays, form):
    def log_likelihood(varied):
        return kf.log_likelihood(as_model(arrays | varied), arrays["y"], method=kf.KF(form))

    return jax.value_and_grad(log_likelihood)(varied)


score = jax.jit(_score, static_argnames="form")


def test_a_constraint_that_is_read_for_ever_adds_nothing():
    """The total of two tanks is conserved, and is read exactly at each step."""
    rng, F, G = np.random.default_rng(0), np.array([[0.7, 0.2], [0.3, 0.8]]), [1.0, -1]
    y = np.column_stack([rng.normal(size=20_000), np.full(20_000, 3.0)])
    sensor = kf.LinearSensor([[1, 0], [1, 1]], [0.5, 0])
    model = kf.Model(kf.LinearDynamics(F, 0.3, G=G), sensor, kf.Gaussian([0, 0], 1.0))
    once = y.copy()
    once[1:, 1] = np.nan
    assert_allclose(kf.log_likelihood(model, y), kf.log_likelihood(model, once), rtol=1e-12)


def test_a_wide_state_that_is_overwritten_leaves_no_rounding(float32):
    dynamics = kf.LinearDynamics([[1, 0], [1, 0]], [0.01, 0])
    sensor = kf.LinearSensor([[1, 0], [1, -1]], 0.01)
    y = 0.1 * np.sin(np.arange(20.0) ** 2).reshape(10, 2)
    y[0, 1] = np.nan
    wide, narrow = (kf.Model(dynamics, sensor, kf.Gaussian([0, 0], [1e4, x])) for x in (1e4, 1))
    assert_allclose(kf.log_likelihood(wide, y), kf.log_likelihood(narrow, y), rtol=1e-6)


@pytest.mark.parametrize(("dtype", "jump"), [("f4", 1e4), ("f8", 1e8)])
def test_a_restart_widens_no_further_than_the_form_can_hold(dtype, jump):
    dynamics = kf.LinearDynamics([[1, 1], [0, 1]], [0.5, 0.1])
    model = kf.Model(dynamics, kf.LinearSensor([1, 0], 1.0), kf.Gaussian([0, 0], 10.0))
    y = np.sin(np.arange(70.0) ** 2) + jump * (np.arange(70) >= 30)
    with jax.enable_x64(dtype == "f8"):
        found = kf.filter(model, y, method=kf.Gated())
    assert abs(np.asarray(found.mean)[55:, 0] - jump).max() < 2
