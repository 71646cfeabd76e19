import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import kfjax as kf
from tests import oracle
from tests.oracle import assert_close, assert_same_estimates

STEPS = 6
Q, R = np.array([[0.05, 0.01], [0.01, 0.03]]), np.array([[0.1, 0.02], [0.02, 0.05]])
MEAN, COV = np.array([1.0, 0.5]), np.array([[0.3, 0.1], [0.1, 0.2]])


def f(x):
    return jnp.array([x[0] + 0.4 * x[1], x[1] - 0.5 * jnp.sin(x[0])])


def h(x):
    return jnp.array([jnp.hypot(x[0] + 2, x[1]), x[0] * x[1]])


SWING = kf.Model(kf.Dynamics(f, Q), kf.Sensor(h, R), kf.Gaussian(MEAN, COV))
Y = np.array([[3.3, 0.9], [3.2, 0.1], [3.5, -0.6], [3.0, -0.9], [2.9, -0.7], [2.4, -0.1]])


def same(x):
    return x


def identity_model(mean, cov, Q=1.0, R=1.0):
    return kf.Model(kf.Dynamics(same, Q), kf.Sensor(same, R), kf.Gaussian(mean, cov))


def disguised(s):
    """The oracle's linear system, as functions."""
    each = {name: kf.PerStep(s[name]) for name in "FBGQcHDRd"}
    return kf.Model(
        kf.Dynamics(
            lambda x, u, F, B, c: F @ x + B @ u + c,
            each["Q"],
            G=each["G"],
            params={name: each[name] for name in "FBc"},
        ),
        kf.Sensor(
            lambda x, u, H, D, d: H @ x + D @ u + d,
            each["R"],
            params={name: each[name] for name in "HDd"},
        ),
        kf.Gaussian(s["m0"], s["P0"]),
    )


def weighted(cov, residual):
    return jnp.linalg.solve(jnp.linalg.cholesky(cov), residual)


def least_squares(residuals, start):
    """The minimum by SciPy, and the Gauss-Newton covariance there."""
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    best = scipy.optimize.least_squares(jax.jit(residuals), start, "3-point", **tight)
    return best.x, np.linalg.inv(best.jac.T @ best.jac)


@pytest.mark.parametrize(
    "method",
    [
        kf.EKF("standard", iterations=3, order=2),
        kf.UKF("sqrt"),
        kf.CKF("ud"),
        kf.LinearisedKF(kf.PerStep(np.arange(15.0).reshape(5, 3))),
        kf.IteratedSmoother(kf.UKF(), iterations=2),
    ],
    ids=lambda method: type(method).__name__,
)
def test_each_is_the_kalman_smoother_on_a_linear_model_with_a_singular_prior(method):
    system, y, u = oracle.random_system(3, singular_prior=True)
    result = kf.smooth(disguised(system), y, inputs=u, method=method)
    assert_same_estimates(result, oracle.posterior(system, y, u), 1e-7)


def test_the_ekf_matches_filterpy():
    from filterpy.kalman import ExtendedKalmanFilter

    peer, result = ExtendedKalmanFilter(2, 2), kf.filter(SWING, Y)
    peer.x, peer.P, peer.Q, peer.R = MEAN.copy(), COV.copy(), Q, R
    f_slope, h_slope = jax.jit(jax.jacfwd(f)), jax.jit(jax.jacfwd(h))
    for y, mean, cov in zip(Y, np.asarray(result.mean), np.asarray(result.cov), strict=True):
        peer.update(y, lambda x: np.array(h_slope(x)), lambda x: np.array(h(x)))
        assert_close((mean, cov), (peer.x, peer.P))
        peer.F, following = np.array(f_slope(peer.x)), np.array(f(peer.x))
        peer.predict()
        peer.x = following


@pytest.mark.parametrize(
    ("method", "settings"),
    [(kf.UKF(alpha=0.7, beta=1.5, kappa=2), (0.7, 1.5, 2)), (kf.CKF(), (1, 0, 0))],
    ids=["UKF", "CKF"],
)
def test_sigma_point_smoothers_match_dynamax(method, settings):
    with warnings.catch_warnings(), jax.numpy_rank_promotion("allow"):
        warnings.simplefilter("ignore")
        from dynamax import nonlinear_gaussian_ssm as peer

        params = peer.ParamsNLGSSM(MEAN, COV, f, Q, h, R)
        settings = peer.UKFHyperParams(*settings)
        expected = jax.jit(lambda y: peer.unscented_kalman_smoother(params, y, settings))(Y)
    result = kf.smooth(SWING, Y, method=method, keep=["filtered_mean", "filtered_cov"])
    ours = result.filtered_mean, result.filtered_cov, result.mean, result.cov
    theirs = expected.filtered_means, expected.filtered_covariances
    # dynamax adds 1e-9 to the diagonal of whatever it solves with.
    assert_close(ours, (*theirs, expected.smoothed_means, expected.smoothed_covariances), 1e-6)
    assert_close(result.log_likelihood, expected.marginal_loglik, 1e-6)


def test_second_order_moments_are_exact_for_a_quadratic():
    rng = np.random.default_rng(0)
    D, A = rng.normal(size=(2, 2, 2)), rng.normal(size=(2, 2))

    def quadratic(x):
        return A @ x + (D @ x) @ x

    nodes, weights = np.polynomial.hermite_e.hermegauss(3)  # exact to the fifth degree
    grid = np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2)
    ys = np.array([quadratic(MEAN + np.linalg.cholesky(COV) @ z) for z in grid])
    weights = np.outer(weights, weights).ravel() / weights.sum() ** 2
    mean, cov = weights @ ys, np.cov(ys.T, aweights=weights, bias=True)

    model = kf.Model(kf.Dynamics(quadratic, Q), kf.Sensor(quadratic, R), SWING.prior)
    keep = "measurement_mean", "measurement_cov"
    result = kf.filter(model, np.full((2, 2), np.nan), method=kf.EKF(order=2), keep=keep)
    assert_close((result.mean[1], result.cov[1]), (mean, cov + Q))
    assert_close((result.measurement_mean[0], result.measurement_cov[0]), (mean, cov + R))


@pytest.mark.slow
def test_the_iterated_ekf_reaches_the_mode_with_its_gradient():
    def run(y):
        result = kf.filter(SWING, y[None], method=kf.EKF(iterations=30))
        return result.mean[0], (result.mean[0], result.cov[0])

    def mode(y):
        return least_squares(lambda x: jnp.r_[weighted(COV, x - MEAN), weighted(R, y - h(x))], MEAN)

    y, step = np.array([4.0, -1.0]), np.array([0, 1e-3])
    slope, moments = jax.jit(jax.jacrev(run, has_aux=True))(y)
    assert_close(moments, mode(y), 1e-6)
    assert_close(slope[:, 1], (mode(y + step)[0] - mode(y - step)[0]) / 2e-3, 1e-4)


@pytest.mark.parametrize("prior", [kf.Gaussian(3, 100), kf.Diffuse(1, mean=3)])
def test_the_iterated_ekf_converges_where_full_steps_diverge(prior):
    model = kf.Model(kf.LinearDynamics(1, 1), kf.Sensor(jnp.arctan, 0.01), prior)
    precision = 0.01 * isinstance(prior, kf.Gaussian)
    slope = lambda x: precision * (x - 3) + 100 * (np.arctan(x) - 0.1) / (1 + x**2)  # noqa: E731
    result = kf.filter(model, [0.1], method=kf.EKF(iterations=10))
    assert_close(result.mean[0, 0], scipy.optimize.brentq(slope, -1, 1), 1e-8)


def test_the_iterated_smoother_finds_the_most_probable_path():
    def residuals(path):
        x = path.reshape(STEPS, 2)
        moves, misses = x[1:] - jax.vmap(f)(x[:-1]), Y - jax.vmap(h)(x)
        parts = weighted(COV, x[0] - MEAN), weighted(Q, moves.T), weighted(R, misses.T)
        return jnp.concatenate([part.ravel() for part in parts])

    path, cov = least_squares(residuals, np.tile(MEAN, STEPS))
    result = kf.smooth(SWING, Y, method=kf.IteratedSmoother(iterations=25), keep=["change"])
    assert_close(result.mean.ravel(), path, 1e-6)
    assert_close(result.cov, np.einsum("titj->tij", cov.reshape(STEPS, 2, STEPS, 2)), 1e-6)
    assert result.change.max() < 1e-6

    # The most probable path is also a fixed point of the smoother that is linearised about it.
    about = kf.smooth(SWING, Y, method=kf.LinearisedKF(kf.PerStep(path.reshape(STEPS, 2))))
    assert_same_estimates(about, result, 1e-6)


def test_the_iterated_smoother_keeps_an_exact_measurement():
    model = identity_model(0, 1, R=0)
    result = kf.smooth(model, [1.0, np.nan, 4.0], method=kf.IteratedSmoother(kf.UKF()))
    assert_close((result.mean[:, 0], result.cov[:, 0, 0]), (np.r_[1, 2.5, 4], np.r_[0, 0.5, 0]))


def wrapped(x):
    return jnp.arctan2(jnp.sin(x), jnp.cos(x))


@pytest.mark.parametrize(
    "method",
    [
        kf.EKF(iterations=3, order=2),
        kf.LinearisedKF([3.0]),
        kf.IteratedSmoother(kf.UKF(), iterations=2),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_track_that_crosses_pi_is_the_unwrapped_one(method):
    y = np.array([3.0, 3.2, np.nan, 3.1, 3.4, 3.5])
    model = kf.Model(
        kf.Dynamics(lambda x: wrapped(x + 0.05), 0.01, angles=[0]),
        kf.Sensor(wrapped, 0.02, angles=[0]),
        kf.Gaussian(3.1, 0.04),
    )
    expected = kf.smooth(oracle.unit(Q=0.01, R=0.02, mean=3.1, cov=0.04, offset=0.05), y)
    result = kf.smooth(model, wrapped(y), method=method)
    assert_close(result.mean, wrapped(expected.mean))
    assert_close((result.cov, result.log_likelihood), (expected.cov, expected.log_likelihood))


@pytest.mark.parametrize(("function", "variance"), [(wrapped, 0.04), (same, 16.0)])
def test_sigma_points_keep_an_angles_moments(function, variance):
    """At 3.1 +- 0.2 they straddle the cut; at 3.1 +- 4 they are more than half a turn out."""
    dynamics = kf.Dynamics(function, 0, angles=[0])
    model = kf.Model(dynamics, kf.LinearSensor(1, 1), kf.Gaussian(3.1, variance))
    result = kf.filter(model, [np.nan] * 2, method=kf.UKF())
    assert_close((result.mean[1, 0], result.cov[1, 0, 0]), (3.1, variance))


@pytest.mark.parametrize("method", [kf.UKF(), kf.CKF()], ids=["UKF", "CKF"])
def test_sigma_points_count_the_turns_that_a_function_wraps_away(method):
    """The points are from a twelfth of a turn to thousands of turns out."""
    variances = np.array([0.25, 9, 16, 40, 400, 1e8])
    model = kf.Model(
        kf.Dynamics(lambda x: wrapped(x + 0.1), 0, angles=[0]),
        kf.Sensor(lambda x: x % (2 * np.pi), 1, angles=[0]),
        kf.Gaussian(np.pi / 3, kf.PerTrack(variances)),
    )
    y = np.tile([[np.nan], [2.0]], (len(variances), 1, 1))
    result = kf.filter(model, y, method=method, keep=["predicted_mean", "predicted_cov"])
    mean, gain = np.pi / 3 + 0.1, variances / (variances + 1)
    assert_close(result.predicted_mean[:, 1, 0], mean)
    assert_close(result.predicted_cov[:, 1, 0, 0], variances)
    assert_close((result.mean[:, 1, 0], result.cov[:, 1, 0, 0]), (mean + gain * (2 - mean), gain))


def test_sigma_points_follow_an_angle_that_is_turns_from_its_tangent(unroll):
    def turn(x):
        return x + 0.5 * jnp.sin(x)

    def score(variance, h, angles):
        sensor = kf.Sensor(h, 1, angles=angles)
        model = kf.Model(kf.LinearDynamics(1, 0), sensor, kf.Gaussian(0.3, variance))
        return kf.log_likelihood(model, [1.0], method=kf.UKF())

    with kf.tuning(unroll=unroll):
        actual = jax.value_and_grad(score)(900.0, lambda x: wrapped(turn(x)), [0])
    assert_close(actual, jax.value_and_grad(score)(900.0, turn, []))


def test_a_bearing_from_close_by_changes_by_under_half_a_turn():
    """Its tangent predicts up to a million turns."""
    distances, bearings = np.meshgrid([1e-6, 1e-3, 0.1, 1, 3], [0.01, 0.8, 1.6, 3.1, -2])
    means = (distances * np.exp(1j * bearings)).ravel()
    model = kf.Model(
        kf.LinearDynamics(np.eye(2), 0),
        kf.Sensor(lambda x: jnp.arctan2(x[1], x[0]), 1, angles=[0]),
        kf.Gaussian(kf.PerTrack(np.c_[means.real, means.imag]), 50.0),
    )
    y = np.zeros((len(means), 1, 1))
    result = kf.filter(model, y, method=kf.CKF(), keep=["measurement_mean", "innovation_cov"])
    changes = np.angle(1 + np.outer(1 / means, [10, -10, 10j, -10j]))
    assert_close(result.measurement_mean[:, 0, 0], wrapped(np.angle(means) + changes.mean(1)))
    assert_close(result.innovation_cov[:, 0, 0, 0], changes.var(1) + 1)


def test_the_ukf_on_the_unit_model():
    result = kf.filter(identity_model(0, 1), [np.nan, 3], method=kf.UKF())
    assert_close((result.mean[1, 0], result.cov[1, 0, 0]), (2, 2 / 3))


def test_sigma_points_keep_a_variance_beside_a_large_mean_in_float32(float32, unroll):
    for variance in (1.0, 0.3, 1e-8, 0.0):
        model = identity_model([1e5, -131072.0], variance, Q=0)
        with kf.tuning(unroll=unroll):
            result = kf.filter(model, np.full((2, 2), np.nan), method=kf.UKF())
        np.testing.assert_allclose(result.cov[1], variance * np.eye(2), rtol=1e-6)
        assert result.mean[1].tolist() == [1e5, -131072.0]


def test_the_ukfs_gradient_at_repeated_eigenvalues():
    def score(p):
        return kf.log_likelihood(identity_model([0, 0], p), [[1, 1]], method=kf.UKF())

    assert_close(jax.jit(jax.grad(score))(1.0), -0.25)


@pytest.mark.slow
def test_the_ukf_on_ragged_tracks_on_the_fast_path_with_its_gradient(native):
    def score(q, y):
        model = dataclasses.replace(SWING, dynamics=kf.Dynamics(f, q * Q))
        return kf.log_likelihood(model, y, method=kf.UKF()).sum()

    value, slope = jax.jit(jax.value_and_grad(lambda q: score(q, kf.Tracks([Y, Y[:4]]))))(1.0)
    padded = np.stack([Y, np.where(np.arange(STEPS)[:, None] < 4, Y, np.nan)])
    assert_close(value, score(1.0, padded))
    assert_close(slope, (score(1 + 1e-5, padded) - score(1 - 1e-5, padded)) / 2e-5, 1e-7)


def test_the_ukf_starts_from_a_diffuse_prior():
    model = dataclasses.replace(identity_model(0, 1), prior=kf.Diffuse(1))
    result = kf.smooth(model, [np.nan, 1, 4], method=kf.UKF())
    assert_close((result.mean[:, 0], result.cov[:, 0, 0]), (np.r_[2, 2, 3], np.r_[5, 2, 2] / 3))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: kf.EKF(order=3), "1 or 2"),
        (lambda: kf.EKF(iterations=0), "1 or more"),
        (lambda: kf.IteratedSmoother(iterations=2.5), "whole number"),
        (lambda: kf.Gated(kf.IteratedSmoother()), "cannot go inside"),
        (lambda: kf.smooth(SWING, Y, method=kf.IteratedSmoother(kf.GaussianSum())), "single path"),
        (lambda: kf.UKF(alpha=0), "above zero"),
        (lambda: kf.filter(SWING, Y, method=kf.UKF(beta=0, kappa=-1)), "negative variances"),
        (lambda: kf.LinearisedKF([np.nan, 0]), "finite"),
        (lambda: kf.filter(SWING, Y, method=kf.LinearisedKF(Y)), "PerStep"),
        (lambda: kf.filter(SWING, Y, method=kf.LinearisedKF(kf.PerStep(Y[:3]))), "3 entries"),
    ],
)
def test_bad_arguments_are_explained(build, message):
    with pytest.raises(ValueError, match=message):
        build()
