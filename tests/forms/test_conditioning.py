"""The textbook's updates, and problems that are singular or at the edge of the precision."""

import functools

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal

import kfjax as kf
from kfjax._model.maps import Noise
from tests import oracle
from tests.forms.variants import FACTORED, FORMS, VARIANTS, jit, smooth
from tests.oracle import assert_close


@functools.partial(jit, static_argnums=0)
def update(form, P, H, R):
    given = form.condition(form.represent(P), H, Noise(R))
    return given, form.covariance(given.spread)


@pytest.mark.parametrize("name", VARIANTS)
def test_scalar_by_scalar_update(name):
    # An idle third state lets this share its compilation with the tests below.
    mean, y, H = np.array([1.0, 2, 0]), np.array([3.0, 4]), np.array([[0.0, 2, 0], [3, 0, 0]])
    P = scipy.linalg.block_diag([[4.0, 1], [1, 9]], 1)
    given, cov = update(VARIANTS[name].form, P, H, np.diag([1.0, 4]))
    assert_close(mean + given.gain @ (y - H @ mean), np.array([467 / 361, 2189 / 1444, 0]), 1e-13)
    assert_close(cov[:2, :2], np.array([[144 / 361, 1 / 361], [1 / 361, 351 / 1444]]), 1e-13)


def nearly_parallel(d):
    return np.array([[1, 1, 1], [1, 1, 1 + d]]), d**2 * np.eye(2)


@pytest.mark.parametrize("name", FACTORED)
@pytest.mark.parametrize(("d", "dtype", "tolerance"), [(1e-9, "f8", 1e-6), (1e-4, "f4", 1e-3)])
def test_ill_conditioned_update(name, d, dtype, tolerance):
    arrays = (x.astype(dtype) for x in (np.eye(3), *nearly_parallel(d)))
    given, cov = update(VARIANTS[name].form, *arrays)
    assert cov.dtype == dtype and given.fault == 0
    assert_allclose(np.diag(cov), [0.625, 0.625, 0.5], atol=tolerance)


@pytest.mark.parametrize("name", ["joseph", "information"])
def test_the_other_forms_report_an_ill_conditioned_update(name):
    assert update(VARIANTS[name].form, np.eye(3), *nearly_parallel(1e-9))[0].fault == (
        kf.Fault.PRECISION
    )


def test_each_form_holds_its_own_representation():
    P, H, R = oracle.random_covariance(np.random.default_rng(0), 3), *nearly_parallel(0.5)
    Y = np.linalg.inv(P) + H.T @ np.linalg.inv(R) @ H
    held = {name: update(method.form, P, H, R)[0].spread[0] for name, method in VARIANTS.items()}
    assert_close(held["information"], Y)
    for name in "carlson", "sqrt-block":
        assert_close(held[name], np.linalg.cholesky(np.linalg.inv(Y)))
    assert_close(held["potter"] @ held["potter"].T, np.linalg.inv(Y))
    for U, d in held["bierman"], held["ud-block"]:
        assert_array_equal(np.tril(U), np.eye(3))
        assert_close(U @ np.diag(d) @ U.T, np.linalg.inv(Y))


def test_the_ud_form_takes_no_square_root():
    system, y, u = oracle.random_system(0)

    def roots(form):
        run = functools.partial(kf.log_likelihood, inputs=u, method=kf.KF(form))
        return jax.jit(run).lower(oracle.as_model(system), y).as_text().count("stablehlo.sqrt")

    with kf.tuning(unroll=False):  # a native kernel would hide its operations
        assert roots("ud") == 0 < roots("sqrt")


@pytest.mark.parametrize("name", [name for name in VARIANTS if "block" not in name])
def test_a_small_variance_under_a_wide_prior(name, float32):
    model = oracle.unit(cov=1e8, Q=0.0)
    keep = "filtered_mean", "filtered_cov"

    def run(y):
        return smooth(model, np.array(y), None, VARIANTS[name], keep)

    estimates = run([0, 2, np.nan])
    assert_allclose(estimates.filtered_cov[:2].ravel(), [1, 0.5], rtol=1e-5)
    assert_allclose(estimates.filtered_mean[1], [1], rtol=1e-5)
    estimates = run([np.nan, 1, 3])
    assert_allclose(estimates.mean.ravel(), [2, 2, 2], rtol=1e-5)
    assert_allclose(estimates.cov.ravel(), [0.5, 0.5, 0.5], rtol=1e-5)


def singular(q=4.0):
    dynamics = kf.LinearDynamics([[1, 2], [0, 1]], q * np.ones((2, 2)))
    return kf.Model(dynamics, kf.LinearSensor([1, 0], 1.0), kf.Gaussian([0, 0], 0.0))


@pytest.mark.parametrize("form", FORMS[:-1])
def test_singular_noise_and_prior(form):
    def run(q):
        estimates = kf.smooth(singular(q), np.array([np.nan, 5]), method=kf.KF(form))
        return estimates.mean, estimates.cov, estimates.log_likelihood

    values, slopes = jit(lambda q: jax.jvp(run, (q,), (1.0,)))(4.0)
    # The mean is 5 q / (q + 1), each covariance is q / (q + 1), and y ~ N(0, q + 1).
    last = np.array([[0, 0], [1, 1]])
    cov = last[:, :, None] * np.ones((2, 2, 2))
    assert_close(values, (4 * last, 0.8 * cov, -(np.log(10 * np.pi) + 5) / 2))
    assert_close(slopes, (last / 5, cov / 25, 0.4))


@pytest.mark.parametrize("name", FACTORED)
def test_an_exact_measurement_repeated_adds_nothing(name):
    rng, form = np.random.default_rng(0), VARIANTS[name].form
    for h in *rng.normal(size=(5, 3)), *np.eye(3):
        P = oracle.random_covariance(rng, 3)
        given, cov = update(form, P, np.stack([h, 3 * h]), np.zeros((2, 2)))
        assert given.variances[1] == 0 and given.fault == 0
        assert_close(cov, P - np.outer(P @ h, P @ h) / (h @ P @ h))
        assert (np.diag(cov)[h == 1] == 0).all()


@functools.cache
def long_run():
    """An ill-conditioned update at each of a million steps, and the steady filter in float64."""
    F, Q, (H, R) = (1 - 2.0**-7) * np.eye(3), 2.0**-7 * np.eye(3), nearly_parallel(2.0**-13)
    rng = np.random.default_rng(0)
    x = scipy.signal.lfilter([Q[0, 0] ** 0.5], [1, -F[0, 0]], rng.normal(size=(10**6, 3)), 0)
    y = (x @ H.T + R[0, 0] ** 0.5 * rng.normal(size=(10**6, 2))).astype("f4")
    P = scipy.linalg.solve_discrete_are(F.T, H.T, Q, R)
    cov = np.linalg.inv(np.linalg.inv(P) + H.T @ np.linalg.solve(R, H))
    K, mean = np.linalg.solve(H @ P @ H.T + R, H @ P).T, np.zeros(3)
    for reading in y[-4000:]:
        mean = F @ mean + K @ (reading - H @ F @ mean)
    model = kf.Model(kf.LinearDynamics(F, Q), kf.LinearSensor(H, R), kf.Gaussian(np.zeros(3), 1.0))
    return model, y, mean, cov


@pytest.mark.parametrize("form", ["sqrt", "ud"])
def test_a_million_steps_in_float32(form, float32):
    model, y, mean, cov = long_run()
    estimates = kf.filter(model, y, method=kf.KF(form))
    covs = np.asarray(estimates.cov)
    assert estimates.ok and covs.dtype == "f4"
    assert abs(covs[2000:] - cov).max() < 1e-3 * cov.max()
    # Semidefinite, but for the one rounding that multiplies the factors out.
    assert np.linalg.eigvalsh(covs[::50].astype(float)).min() > -np.finfo("f4").eps
    error = np.asarray(estimates.mean[-1], float) - mean
    assert error @ np.linalg.solve(cov, error) < 0.02**2
