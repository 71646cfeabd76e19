import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

import kfjax as kf
from kfjax.transforms import inflate, previous_step_correlation, same_step_correlation
from tests.oracle import as_model, assert_close, assert_same_estimates, random_system, unit
from tests.transforms import dense

pytestmark = pytest.mark.usefixtures("quick_compilation")

KINDS = [same_step_correlation, previous_step_correlation]


def correlated_system(seed, shift, strength=0.8, **sizes):
    """C[t] joins w[t] with v[t + shift]. At a strength of 1, part of w is fixed by v."""
    system, y, u = random_system(seed, **sizes)
    rng, (steps, m) = np.random.default_rng(seed), y.shape
    mixing = rng.normal(size=(steps, system["Q"].shape[1], m))
    mixing *= strength / np.linalg.norm(mixing, 2, axis=(1, 2), keepdims=True)
    R = system["R"][np.minimum(np.arange(steps) + shift, steps - 1)]
    C = np.linalg.cholesky(system["Q"]) @ mixing @ np.linalg.cholesky(R).mT
    return system, y, u, C, block_diag(*C) @ np.eye(y.size, k=shift * m)


def smoothed(shift, system, y, u, C):
    keep = "gain", "predictor_gain", "predicted_cov", "filtered_cov"
    return kf.smooth(KINDS[shift](as_model(system), kf.PerStep(C)), y, inputs=u, keep=keep)


@pytest.mark.parametrize("shift", [0, 1])
def test_both_kinds_match_the_joint_gaussian(shift):
    for seed in range(6):
        system, y, u, C, cross = correlated_system(seed, shift, 1.0 if seed % 2 else 0.8)
        run = smoothed(shift, system, y, u, C)
        exact = dense.posterior(system, y, u, cross=cross)
        assert_same_estimates(dense.leading(run, 3), exact, 1e-8)


@pytest.mark.parametrize("shift", [0, 1])
def test_the_gains_are_the_textbooks(shift):
    system, y, u, C, _ = correlated_system(0, shift, missing=0)
    run = smoothed(shift, system, y, u, C)
    P, (F, H, R) = np.asarray(run.predicted_cov)[2, :3, :3], (system[k][2] for k in "FHR")
    C = system["G"][2 - shift] @ C[2 - shift]
    if shift:
        K = (P @ H.T + C) @ np.linalg.inv(H @ P @ H.T + R + H @ C + C.T @ H.T)
        after, ahead = P - K @ (H @ P + C.T), F @ K
    else:
        inverse = np.linalg.inv(H @ P @ H.T + R)
        K = P @ H.T @ inverse
        after, ahead = P - K @ H @ P, (F @ P @ H.T + C) @ inverse
    actual = run.gain[2, :3], run.filtered_cov[2, :3, :3], run.predictor_gain[2, :3]
    assert_close(actual, (K, after, ahead))


def test_a_nonlinear_model_takes_correlation_too():
    linear = unit(F=0.8, Q=2.0, H=1.5, R=0.5)
    functions = kf.Dynamics(lambda x: 0.8 * x, 2.0), kf.Sensor(lambda x: 1.5 * x, 0.5)
    y = np.array([1.0, np.nan, -0.5, 2.0])
    run = kf.filter(
        same_step_correlation(kf.Model(*functions, linear.prior), 0.6), y, method=kf.UKF()
    )
    assert_same_estimates(run, kf.filter(same_step_correlation(linear, 0.6), y))


def test_a_fit_takes_the_copies_of_R_for_one_parameter():
    def build(R, C):
        return previous_step_correlation(unit(F=0.7, R=R), C)

    y = np.asarray(kf.simulate(build(2.0, -0.8), 0, 400).y)
    fitted = kf.fit(build(kf.Positive(1.0), kf.Real(0.0)), y)
    assert fitted.converged and set(fitted.params) == {"sensor.R", "cross_cov"}
    for name, truth in (("sensor.R", 2.0), ("cross_cov", -0.8)):
        assert abs(fitted.params[name] - truth) < 3 * fitted.stderr[name]

    # The exact likelihood, from the covariance of y, is level there.
    def exact(R, C):
        t = np.arange(len(y))
        moves = np.tril(0.7 ** np.abs(t[:, None] - t[None]))  # x from (x0, w0, w1, ...)
        cross = C * moves * (t > 0)[None]
        S = moves @ moves.T + cross + cross.T + R * np.eye(len(y))
        return -(y[:, 0] @ np.linalg.solve(S, y[:, 0]) + np.linalg.slogdet(2 * np.pi * S)[1]) / 2

    R, C, h = fitted.params["sensor.R"], fitted.params["cross_cov"], 1e-4
    assert_close(fitted.log_likelihood, exact(R, C))
    assert abs(exact(R + h, C) - exact(R - h, C)) + abs(exact(R, C + h) - exact(R, C - h)) < 1e-6


def test_an_impossible_correlation_is_refused():
    for R in (1.0, 0.0):
        with pytest.raises(ValueError, match="C is too large"):
            same_step_correlation(unit(R=R), 1.1)
    run = jax.jit(lambda R, C: kf.filter(same_step_correlation(unit(R=R), C), jnp.ones(2)).ok)
    assert run(1.0, 1.0) and not run(1.0, 1.1) and not run(0.0, 0.1)


def test_what_cannot_be_meant_is_refused():
    with pytest.raises(ValueError, match=r"C has 2 column\(s\), but the sensor gives 1"):
        kf.filter(same_step_correlation(unit(), np.zeros((1, 2))), [1.0])
    with pytest.raises(ValueError, match=r"sensor\.R cannot be learned for each step"):
        previous_step_correlation(unit(R=kf.PerStep(kf.Positive(np.ones(3)))), 0.1)
    with pytest.raises(ValueError, match="u and dt are not yet known"):
        previous_step_correlation(unit(R=lambda x, u: u[0]), 0.1)
    with pytest.raises(ValueError, match="Mixture"):
        same_step_correlation(unit(R=kf.Mixture([0.5, 0.5], 0.0, [1.0, 9.0])), 0.1)
    with pytest.raises(ValueError, match="before making it correlated"):
        inflate(same_step_correlation(unit(), 0.1), R=2.0)
