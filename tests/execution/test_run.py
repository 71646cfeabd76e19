"""Filter, smoother and likelihood against the dense joint Gaussian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from tests import oracle
from tests.oracle import as_model, assert_close, assert_same_estimates, random_system

SIZES = {"small": {"n": 3, "m": 2}, "large": {"n": 13, "m": 11, "q": 4, "steps": 4}}


@pytest.fixture(params=SIZES)
def sizes(request):
    return SIZES[request.param]


def test_values_match_the_joint_gaussian(sizes, either_path):
    for seed in range(8):
        system, y, u = random_system(seed, singular_prior=seed % 2, **sizes)
        model, exact = as_model(system), oracle.posterior(system, y, u)
        assert_same_estimates(kf.filter(model, y, inputs=u), oracle.filtered(system, y, u))
        smoothed = kf.smooth(model, y, inputs=u, keep="lag_cov")
        assert_same_estimates(smoothed, exact)
        lagged = [exact.joint_cov[t, :, t + 1] for t in range(len(y) - 1)]
        assert_close(smoothed.lag_cov[:-1], np.stack(lagged))
        assert_close(kf.log_likelihood(model, y, inputs=u), exact.log_likelihood)
        assert (smoothed.cov == smoothed.cov.mT).all()


@pytest.mark.slow
def test_gradients_match_the_joint_gaussian(sizes, either_path):
    system, y, u = random_system(1, **sizes)

    def score(estimates):
        return jnp.sin(estimates.mean).sum() + (estimates.cov**2).sum() + estimates.log_likelihood

    actual = jax.grad(lambda s: score(kf.smooth(as_model(s), y, inputs=u)))(system)
    assert_close(
        actual, jax.jit(jax.grad(lambda s: score(oracle.posterior(s, y, u))))(system), 1e-8
    )


@pytest.mark.slow
def test_hessian_matches_the_joint_gaussian(sizes):
    system, y, u = random_system(2, **sizes)

    def scaled(z):
        return system | {name: system[name] * z[i] for i, name in enumerate(("F", "Q", "R", "H"))}

    def derivatives(function):
        both = jax.jacfwd(lambda z: (jax.grad(function)(z),) * 2, has_aux=True)
        return jax.jit(both)(jnp.array([0.9, 1.2, 0.7, 1.1]))

    actual = derivatives(lambda z: kf.log_likelihood(as_model(scaled(z)), y, inputs=u))
    assert_close(
        actual, derivatives(lambda z: oracle.posterior(scaled(z), y, u).log_likelihood), 1e-8
    )


def test_details_are_the_textbook_quantities():
    system, y, u = random_system(3, missing=0)
    keep = ["predicted_mean", "predicted_cov", "innovation", "innovation_cov", "gain", "whitened"]
    run = kf.filter(as_model(system), y, inputs=u, keep=[*keep, "nis"])
    for t in range(len(y)):
        before, H = oracle.posterior(system, y, u, upto=t), system["H"][t]
        v = y[t] - H @ before.mean[t] - system["D"][t] @ u[t] - system["d"][t]
        S = H @ before.cov[t] @ H.T + system["R"][t]
        white = np.linalg.solve(np.linalg.cholesky(S), v)
        expected = (
            before.mean[t],
            before.cov[t],
            v,
            S,
            before.cov[t] @ H.T @ np.linalg.inv(S),
            white,
        )
        assert_close([getattr(run, name)[t] for name in keep], list(expected))
        assert_close(run.nis[t], white @ white)
