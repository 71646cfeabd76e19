"""A run is one JAX primitive, with rules of its own for every transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from tests.oracle import assert_close, unit

Y = np.random.default_rng(0).normal(size=(5, 6, 1))
POINT = np.array([0.8, 0.5, 1.5])


def dense(v, y=Y):
    """The likelihoods, smoothed means and variances of x' = F x + w, y = x + v, in plain JAX."""
    F, Q, R = v
    lags = np.subtract.outer(np.arange(6), np.arange(6))
    A = jnp.where(lags >= 0, F ** abs(lags), 0)
    P = A @ jnp.diag(jnp.where(np.arange(6) == 0, 1, Q)) @ A.T
    S = P + R * np.eye(6)
    weights = jnp.linalg.solve(S, y[..., 0].T).T
    scores = -((weights * y[..., 0]).sum(1) + jnp.linalg.slogdet(2 * np.pi * S)[1]) / 2
    variances = jnp.diag(P - P @ jnp.linalg.solve(S, P))
    return scores, weights @ P, jnp.broadcast_to(variances, weights.shape)


def smoothed(v, y=Y):
    run = kf.smooth(unit(F=v[0], Q=v[1], R=v[2]), y)
    return run.log_likelihood, run.mean[..., 0], run.cov[..., 0, 0]


def total(v, y=Y):
    return kf.log_likelihood(unit(F=v[0], Q=v[1], R=v[2]), y).sum()


def dense_total(v, y=Y):
    return dense(v, y)[0].sum()


def test_jacobians_of_means_and_covariances_in_the_model_and_the_data(either_path):
    found, expected = (jax.jit(jax.jacrev(f, (0, 1)))(POINT, Y) for f in (smoothed, dense))
    assert_close(found, expected)


def test_forward_mode_and_vmap_of_the_likelihood(either_path):
    def results(function):
        slope = jax.jvp(function, (POINT,), (np.array([1.0, -2, 3]),))
        gradients = jax.vmap(jax.grad(function))(np.stack([POINT, POINT / 2]))
        of_each = jax.vmap(jax.grad(function), (None, 0))(POINT, Y[:, None])
        through_vmap = jax.grad(lambda v: jax.vmap(function, (None, 0))(v, Y[:, None]).sum())(POINT)
        return slope, gradients, of_each, through_vmap

    assert_close(jax.jit(lambda: results(total))(), jax.jit(lambda: results(dense_total))())


def test_a_hessian(quick_compilation):
    assert_close(*(jax.jit(jax.hessian(f))(POINT) for f in (total, dense_total)))


@pytest.mark.slow
def test_forward_mode_of_estimates(quick_compilation):
    assert_close(*(jax.jit(jax.jacfwd(f, (0, 1)))(POINT, Y) for f in (smoothed, dense)))


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_in_the_data(outer, quick_compilation):
    assert_close(*(jax.jit(outer(jax.grad(f, 1)))(POINT, Y) for f in (total, dense_total)))


def test_more_shared_parameters_than_each_track_keeps_a_gradient_of(either_path):
    rng = np.random.default_rng(0)
    weights, loadings = rng.normal(size=(2, 300)) / 20

    def score(weights):
        dynamics = kf.Dynamics(lambda x, w: (w @ loadings + 0.8) * x, 0.5, params={"w": weights})
        return kf.log_likelihood(kf.Model(dynamics, unit(R=1.5).sensor, unit().prior), Y).sum()

    plan = kf.execution_plan(jax.grad(score), weights)
    assert plan.runs[-1].computes == "reverse-mode derivative of the likelihood"
    slope = jax.jit(jax.grad(dense_total))(np.array([weights @ loadings + 0.8, 0.5, 1.5]))[0]
    assert_close(jax.grad(score)(weights), slope * loadings)


def test_a_function_that_closes_over_a_traced_value(either_path):
    def score(F):
        model = kf.Model(kf.Dynamics(lambda x: F * x, 0.5), unit(R=1.5).sensor, unit().prior)
        return kf.log_likelihood(model, Y).sum()

    both, slopes = jax.value_and_grad(score), np.array([0.8, 0.3])
    exact = jax.value_and_grad(lambda F: dense_total((F, 0.5, 1.5)))
    expected = jax.jit(jax.vmap(exact))(slopes)
    assert_close(jax.vmap(both)(slopes), expected)
    assert_close(jax.grad(jax.jit(score))(0.3), expected[1][1])


@pytest.mark.parametrize("flag", ["jax_remat3", "jax_custom_jvp3"])
def test_the_coming_defaults_of_jax_stay_native(flag, request):
    if flag not in jax.config.values:
        pytest.skip(f"this JAX has no {flag}")
    request.getfixturevalue("native")

    def score(rate):
        def f(x, rate):
            return -rate * jax.checkpoint(jax.nn.softplus)(x) + jax.nn.relu(x - 9)

        dynamics = kf.ContinuousDynamics(f, 0.5, params={"rate": rate}, tolerance=1e-10)
        return kf.log_likelihood(kf.Model(dynamics, unit().sensor, unit().prior), Y).sum()

    before = jax.config.values[flag]
    jax.clear_caches()
    jax.config.update(flag, True)
    try:
        gradient = jax.grad(score)(0.4)
        slope = float(score(0.4 + 1e-4) - score(0.4 - 1e-4)) / 2e-4
    finally:
        jax.config.update(flag, before)
    assert gradient == pytest.approx(slope, rel=1e-5)
