"""Parallel in time, against the dense joint Gaussian and the sequential method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from tests import oracle
from tests.oracle import as_model, assert_close, assert_same_estimates, random_system, unit

pytestmark = pytest.mark.usefixtures("quick_compilation")

KEEP = "filtered_mean", "filtered_cov", "lag_cov"


def in_parallel(system, y, u):
    return kf.smooth(as_model(system), y, inputs=u, method=kf.Parallel(), keep=KEEP)


@pytest.mark.slow
def test_a_linear_model_matches_the_joint_gaussian():
    for seed in range(8):
        system, y, u = random_system(seed, singular_prior=seed % 2)
        if seed > 5:  # an exact sensor
            system |= {"R": 0 * system["R"], "P0": system["P0"] + 0.1}
        run, exact = in_parallel(system, y, u), oracle.posterior(system, y, u)
        assert_same_estimates(run, exact, 1e-8)
        before = oracle.filtered(system, y, u)
        assert_close((run.filtered_mean, run.filtered_cov), (before.mean, before.cov), 1e-8)
        assert_close(run.lag_cov[1], exact.joint_cov[1, :, 2], 1e-8)


def test_units_do_not_matter():
    (s, y, u), c = random_system(0), np.array([1e-9, 1.0, 1e9])
    rows, columns = c[:, None], c[None]
    scaled = {"F": rows * s["F"] / columns, "H": s["H"] / columns, "P0": rows * s["P0"] * columns}
    scaled |= {"B": rows * s["B"], "G": rows * s["G"], "c": c * s["c"], "m0": c * s["m0"]}
    run, exact = in_parallel(s | scaled, y, u), oracle.posterior(s, y, u)
    assert_close(np.asarray(run.mean) / c, exact.mean)
    assert_close(np.asarray(run.cov) / rows / columns, exact.cov)


@pytest.mark.slow
def test_gradients_match_the_joint_gaussian():
    system, y, u = random_system(1, n=2, m=1, q=1, steps=3, missing=0.01, singular_prior=True)

    def score(run):
        return jnp.sin(run.mean).sum() + (run.cov**2).sum() + run.log_likelihood

    actual = jax.jit(jax.grad(lambda s: score(in_parallel(s, y, u))))(system)
    assert_close(actual, jax.jit(jax.grad(lambda s: score(oracle.posterior(s, y, u))))(system))


def spinning(pull=0.1):
    """A heading that wraps around, read as an angle and through a nonlinear function."""
    dynamics = kf.Dynamics(
        lambda x, pull: x + 0.7 + pull * jnp.sin(x), 0.02, params={"pull": pull}, angles=[0]
    )
    sensor = kf.Sensor(lambda x: jnp.array([x[0], jnp.cos(x[0])]), [0.1, 0.05], angles=[0])
    return kf.Model(dynamics, sensor, kf.Gaussian(0.0, 0.1))


def readings(steps):
    heading = 0.7 * np.arange(steps)
    y = np.c_[np.angle(np.exp(1j * heading)), np.cos(heading)]
    y += 0.2 * np.random.default_rng(0).normal(size=y.shape)
    y[3], y[5, 0] = np.nan, np.nan
    return y


@pytest.mark.slow
def test_iterating_reaches_the_sequential_smoother_on_ragged_tracks():
    tracks = kf.Tracks([readings(10), readings(7)])
    actual = kf.smooth(spinning(), tracks, method=kf.Parallel(kf.UKF()))
    assert_same_estimates(actual, kf.smooth(spinning(), tracks, method=kf.UKF()), 1e-7)


@pytest.mark.slow
def test_iterating_reaches_the_sequential_gradient():
    def score(pull, method):
        return kf.log_likelihood(spinning(pull), readings(7), method=method)

    slope = jax.jit(jax.value_and_grad(score))
    assert_close(slope(0.1, kf.Parallel(iterations=30)), slope(0.1, kf.EKF()), 1e-7)


def test_too_few_iterations_are_reported():
    with pytest.warns(kf.NumericalWarning, match="has not converged"):
        run = kf.filter(spinning(), readings(8), method=kf.Parallel(iterations=1))
    assert run.fault == kf.Fault.PARALLEL and np.isnan(run.log_likelihood)


def test_a_step_that_the_scan_cannot_represent_is_reported():
    model = unit(F=[[1, 1], [0, 1]], Q=[0, 1], H=[1, 0], R=0, mean=[0, 0])  # H Q H' + R = 0
    with pytest.warns(kf.NumericalWarning, match="at step 1.*leave Parallel out"):
        kf.filter(model, [1.0, 2.0], method=kf.Parallel())


def test_a_wide_prior_in_float32(float32):
    run = kf.smooth(unit(Q=0, cov=1e8), [np.nan, 1.0, 3.0], method=kf.Parallel())
    assert_close((run.mean, run.cov), (2, 0.5), 1e-5)


def test_the_gradient_lowers_for_cuda_with_no_loop_over_time():
    def score(q, y):
        model = unit(F=np.eye(2), Q=q, H=[1, 2], mean=[0, 0])
        return kf.smooth(model, y, method=kf.Parallel()).mean.sum()

    export = jax.export.export(jax.jit(jax.grad(score)), platforms=["cuda"])
    text = export(1.0, np.ones(4)).mlir_module()
    assert "cusolver" in text and "HIGHEST" in text
    assert not any(word in text for word in ("lapack", "callback", "stablehlo.while"))


def test_what_is_not_associative_is_refused_when_built():
    for method in (kf.GaussianSum(), kf.Gated(), kf.IMM(), kf.FadingMemory(factor=1.1)):
        with pytest.raises(ValueError, match="Parallel cannot run"):
            kf.Parallel(method)
    with pytest.raises(ValueError, match="form='joseph'"):
        kf.Parallel(kf.KF("sqrt"))
    for wrapper in (kf.GaussianSum, kf.Gated, kf.IteratedSmoother):
        with pytest.raises(ValueError, match="cannot go inside"):
            wrapper(kf.Parallel())
    for prior in (kf.Diffuse(1), kf.Mixture([0.5, 0.5], [0, 1], 1.0)):
        with pytest.raises(ValueError, match="Parallel cannot"):
            kf.filter(kf.Model(unit().dynamics, unit().sensor, prior), [1.0], method=kf.Parallel())
