"""Every form against the dense joint Gaussian, in values and in derivatives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from tests import oracle
from tests.forms.variants import FACTORED, VARIANTS, assert_same_derivatives, jit, smooth
from tests.oracle import as_model, assert_close, assert_same_estimates, random_system


def assert_matches_oracle(method, system, y, u):
    keep = "filtered_mean", "filtered_cov", "lag_cov"
    smoothed = smooth(as_model(system), y, u, method, keep)
    expected, filtered = oracle.posterior(system, y, u), oracle.filtered(system, y, u)
    assert_same_estimates(smoothed, expected)
    assert_close((smoothed.filtered_mean, smoothed.filtered_cov), (filtered.mean, filtered.cov))
    assert_close(smoothed.lag_cov[:-1], np.einsum("titj->tij", expected.joint_cov[:-1, :, 1:]))


@pytest.mark.parametrize("name", [*FACTORED, "standard-block", "information"])
def test_values(name):
    for seed in range(12):
        singular = name != "information" and seed % 2 == 1
        system, y, u = random_system(seed, q=1, singular_prior=singular)
        if seed % 3 == 2 and name != "information":
            system["F"][1, 0] = system["F"][1, 1]
            system["R"][3] = oracle.random_covariance(np.random.default_rng(seed), 2, rank=1)
        assert_matches_oracle(VARIANTS[name], system, y, u)


def test_information_form_needs_no_inverse_of_F_or_Q():
    system, y, u = random_system(0, q=1)
    system["F"][:, 0] = system["F"][:, 1]
    assert_matches_oracle(VARIANTS["information"], system, y, u)


@pytest.mark.parametrize("name", ["sqrt-block", "bierman"])
def test_many_states_and_sensors(name):
    assert_matches_oracle(VARIANTS[name], *random_system(0, n=12, m=11, q=3, singular_prior=True))


@pytest.mark.parametrize("form", ["sqrt", "ud", "information"])
@pytest.mark.slow
def test_gradients_of_likelihood_means_and_covariances(form):
    system, y, u = random_system(1, n=2, q=1, steps=4, singular_prior=form != "information")
    assert_same_derivatives(
        lambda s: kf.smooth(as_model(s), y, inputs=u, method=kf.KF(form)),
        lambda s: oracle.posterior(s, y, u),
        system,
        reverse=form == "sqrt",
    )


def test_second_derivatives_from_a_factor_of_zero():
    y = np.array([1.0, 3.0])

    def dense(p):
        S = p[0] + jnp.array([[p[2], 0], [0, p[1] + p[2]]])
        return jax.scipy.stats.multivariate_normal.logpdf(y, np.zeros(2), S)

    def recursive(p):
        return kf.log_likelihood(oracle.unit(cov=p[0], Q=p[1], R=p[2]), y, method=kf.KF("sqrt"))

    at = np.array([0.0, 0.0, 2.0])
    assert_close(jit(jax.hessian(recursive))(at), jit(jax.hessian(dense))(at))


@functools.cache
def extended(form, unroll=False):
    """The EKF on ragged tracks with missing components."""
    model = kf.Model(
        kf.Dynamics(lambda x: x + 0.3 * jnp.array([x[1], -jnp.sin(x[0])]), 0.1, G=[0.0, 1.0]),
        kf.Sensor(lambda x: jnp.array([jnp.sin(x[0]), x[0] * x[1]]), [[0.2, 0.1], [0.1, 0.3]]),
        kf.Gaussian([0.5, 0.2], 0.5),
    )
    y = np.random.default_rng(0).normal(size=(3, 6, 2)) / 2
    y[0, 2, 0] = y[1, 3] = np.nan
    with kf.tuning(unroll=unroll):
        return kf.filter(model, kf.Tracks([y[0], y[1], y[2, :5]]), method=kf.EKF(form))


@pytest.mark.parametrize("form", ["sqrt", "ud", "information"])
def test_extended_filter_on_the_tuned_path(form, request):
    expected = extended("joseph")
    request.getfixturevalue("native")
    assert_same_estimates(extended(form, unroll=True), expected)


@pytest.mark.parametrize(
    "method", [kf.KF(), kf.KF("standard"), kf.KF("information"), kf.Parallel()], ids=repr
)
def test_large_covariances_are_right_and_exactly_symmetric(method, quick_compilation):
    system, y, u = random_system(0, n=22, m=21, steps=3)
    keep = ["filtered_cov", "predicted_cov", "measurement_cov", "backward_cov"]
    found = kf.smooth(as_model(system), y, inputs=u, method=method, keep=keep)
    assert_close(found.cov, oracle.posterior(system, y, u).cov, 1e-7)
    for name in ["cov", *keep]:
        np.testing.assert_array_equal(getattr(found, name), getattr(found, name).mT)
