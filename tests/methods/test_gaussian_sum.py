import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import kfjax as kf
from tests import enumeration, oracle
from tests.oracle import assert_close, assert_same_estimates, unit

PARTS = "component_means", "component_covs"


def with_prior(model, prior):
    return dataclasses.replace(model, prior=prior)


def linear_case(seed=0, **sizes):
    """A linear model with a prior of three components, and every history that it allows."""
    s, y, u = oracle.random_system(seed, **sizes)
    rng, n = np.random.default_rng(seed), len(s["m0"])
    weights, means = np.array([0.5, 0.2, 0.3]), 2 * rng.normal(size=(3, n))
    covs = oracle.random_covariance(rng, 3, n)
    histories = [(w, s | {"m0": m, "P0": P}) for w, m, P in zip(weights, means, covs, strict=True)]
    return with_prior(oracle.as_model(s), kf.Mixture(weights, means, covs)), histories, y, u


def test_a_mixture_prior_is_filtered_and_smoothed_exactly():
    model, histories, y, u = linear_case()
    keep = (*PARTS, "lag_cov", "filtered_mean", "filtered_cov", "measurement_cov", "nis")
    smoothed = kf.smooth(model, y, inputs=u, keep=keep)
    exact, online = enumeration.posterior(histories, y, u), enumeration.filtered(histories, y, u)
    assert_same_estimates(smoothed, exact)
    assert_close(smoothed.weights, np.tile(exact.weights, (len(y), 1)))
    assert_close(smoothed.component_means, exact.means.swapaxes(0, 1))
    assert_close(smoothed.component_covs, exact.covs.swapaxes(0, 1))
    assert_close(smoothed.lag_cov[:-1], exact.lag_cov)
    assert_close((smoothed.filtered_mean, smoothed.filtered_cov), (online.mean, online.cov))

    s, before = histories[0][1], enumeration.posterior(histories, y, u, upto=4)
    S = s["H"][4] @ before.cov[4] @ s["H"][4].T + s["R"][4]
    v = y[4] - s["H"][4] @ before.mean[4] - s["D"][4] @ u[4] - s["d"][4]
    seen = ~np.isnan(v)
    assert_close(smoothed.measurement_cov[4], S)
    assert_close(smoothed.nis[4], v[seen] @ np.linalg.solve(S[np.ix_(seen, seen)], v[seen]))


@pytest.mark.slow
def test_another_method_and_form_give_the_same_through_a_merge():
    model, histories, y, u = linear_case(n=2, m=1, steps=3, missing=0)
    model = dataclasses.replace(model, sensor=kf.LinearSensor([1, 2], kf.Mixture([1, 3], 0, 0.7)))
    same = {"H": np.tile([[1.0, 2]], (3, 1, 1)), "R": np.full((3, 1, 1), 0.7)}
    same |= {"D": np.zeros((3, 1, 2)), "d": np.zeros((3, 1))}
    exact = enumeration.filtered([(p, s | same) for p, s in histories], y, u)
    # The two kinds of noise are alike, so the right pairs merge without loss.
    run = kf.filter(model, y, inputs=u, method=kf.GaussianSum(kf.UKF(form="sqrt"), components=3))
    assert_same_estimates(run, exact)
    assert_close(np.sort(run.weights), np.sort(exact.weights))


@pytest.mark.slow
def test_mixture_noise_matches_enumeration_while_there_is_room():
    s, y, u = oracle.random_system(1, steps=2, missing=0)
    y[1, 0] = np.nan
    rng, each = np.random.default_rng(1), kf.PerStep
    Q, R = (
        (np.array(w), rng.normal(size=(2, 2)), oracle.random_covariance(rng, 2, 2))
        for w in ([0.7, 0.3], [0.4, 0.6])
    )
    model = kf.Model(
        kf.LinearDynamics(each(s["F"]), kf.Mixture(*Q), B=each(s["B"]), G=each(s["G"])),
        kf.LinearSensor(each(s["H"]), kf.Mixture(*R), D=each(s["D"])),
        kf.Gaussian(s["m0"], s["P0"]),
    )
    histories = []
    for q, *r in itertools.product(range(2), repeat=3):
        noise = {"Q": Q[2][[q, q]], "c": s["G"] @ Q[1][q], "R": R[2][r], "d": R[1][r]}
        histories.append((Q[0][q] * R[0][r].prod(), s | noise))
    exact, run = enumeration.filtered(histories, y, u), kf.filter(model, y, inputs=u)
    assert_same_estimates(run, exact)
    assert_close(np.sort(run.weights[-1]), np.sort(exact.weights[-1]))
    with pytest.raises(ValueError, match="no smoother with mixture noise"):
        kf.smooth(model, y, inputs=u)


@pytest.mark.parametrize("continuous", [False, True])
def test_the_mean_of_noise_reaches_functions_and_continuous_dynamics(continuous):
    Q, R = kf.Mixture([1, 1], [1, 5], [1, 3]), kf.Mixture([1], [10], 1)
    dynamics = kf.ContinuousDynamics(lambda x: 0 * x, Q) if continuous else kf.Dynamics(jnp.abs, Q)
    model = kf.Model(dynamics, kf.Sensor(lambda x: x, R), kf.Gaussian(1, 1))
    method, keep = kf.GaussianSum(components=1), "measurement_mean"
    run = kf.filter(model, [np.nan] * 2, times=[0, 2], method=method, keep=keep)
    mean, variance = (1 + 2 * 3, 1 + 2 * 2 + 4 * 4) if continuous else (1 + 3, 1 + 2 + 4)
    assert_close([run.mean[1], run.cov[1], run.measurement_mean[1]], [mean, variance, mean + 10])


def squared(prior):
    """The sensor sees the square of the state, and only faintly its sign."""
    return kf.Model(
        kf.LinearDynamics(0.98, 0.002), kf.Sensor(lambda x: x**2 + 0.05 * x, 0.3), prior
    )


SQUARES = np.array([4.3, 3.4, 4.0, 3.1, 3.7, 3.3, 2.8, 3.2])


def grid_filter(y):
    x = np.linspace(-8, 8, 1601)
    p, kernel = norm.pdf(x, 0.4, 2), norm.pdf(x[:, None], 0.98 * x[None, :], 0.002**0.5)
    densities, log_likelihood, h = [], 0, x[1] - x[0]
    for value in y:
        p = p * norm.pdf(value, x**2 + 0.05 * x, 0.3**0.5)
        log_likelihood += np.log(p.sum() * h)
        densities.append(p / (p.sum() * h))
        p = kernel @ densities[-1] * h
    return x, np.array(densities), log_likelihood


def distance(run, x, density):
    """The total variation between the last posteriors."""
    means, std = run.component_means[-1], np.sqrt(run.component_covs[-1, :, 0])
    own = np.asarray(run.weights[-1]) @ norm.pdf(x[None, :], means, std)
    return abs(own - density).sum() * (x[1] - x[0]) / 2


def test_it_matches_a_grid_filter_where_the_ekf_follows_one_peak():
    x, densities, log_likelihood = grid_filter(SQUARES)
    mean = densities @ x * (x[1] - x[0])
    assert 0.3 < densities[-1, x < 0].sum() / densities[-1].sum() < 0.7

    ekf = kf.filter(squared(kf.Gaussian(0.4, 4.0)), SQUARES)
    assert ekf.mean[-1, 0] - mean[-1] > 5 * ekf.std[-1, 0]
    one = kf.filter(squared(kf.Mixture([1], [0.4], 4.0)), SQUARES)
    assert_same_estimates(one, ekf, 1e-13)

    run = kf.filter(squared(kf.Mixture.grid(0.4, 4.0, 400)), SQUARES, keep=PARTS)
    assert distance(run, x, densities[-1]) < 0.01
    assert_close(run.mean[:, 0], mean, 0.005)
    assert abs(run.log_likelihood - log_likelihood) < 0.01


@pytest.mark.slow
def test_splitting_finds_both_peaks_from_one_wide_gaussian():
    x, densities, _ = grid_filter(SQUARES)
    method = kf.GaussianSum(components=40, max_variance=0.1)
    keep = (*PARTS, "predicted_mean", "predicted_cov")
    run = kf.filter(squared(kf.Gaussian(0.4, 4.0)), SQUARES, method=method, keep=keep)
    assert_close([run.predicted_mean[0], run.predicted_cov[0]], [0.4, 4.0])
    assert distance(run, x, densities[-1]) < 0.05


@pytest.mark.slow
def test_a_component_is_split_when_it_outgrows_its_bound_and_the_moments_stay():
    F, Q = np.array([[1, 0.5], [0, 1]]), np.array([[0.3, 0.1], [0.1, 0.2]])

    model = kf.Model(kf.LinearDynamics(F, Q), kf.LinearSensor([1, 0], 1), kf.Gaussian([1, 2], 0.1))
    method = kf.GaussianSum(max_variance=[0.5, np.inf])
    split = kf.filter(model, [np.nan] * 3, method=method, keep=PARTS)
    P = F @ (0.1 * F @ F.T + Q) @ F.T + Q
    assert_close((split.mean[-1], split.cov[-1]), (F @ F @ [1, 2], P))
    assert (split.weights > 0).sum(1).tolist() == [1, 1, 3]
    assert_close(split.component_covs[-1, split.weights[-1] > 0, 0, 0], P[0, 0] / 2)


def test_a_grid_keeps_the_moments_and_the_markers():
    rng = np.random.default_rng(2)
    means, cov = rng.normal(size=(2, 3)), oracle.random_covariance(rng, 3)
    prior = kf.Mixture.grid(kf.PerTrack(means), kf.Covariance(cov), [1, 5, 3])
    model = kf.Model(kf.LinearDynamics(np.eye(3), 1), kf.LinearSensor([1, 0, 0], 1), prior)
    run = kf.filter(model, np.full((2, 1, 1), np.nan), keep=PARTS)
    assert_close((run.mean[:, 0], run.cov[0, 0]), (means, cov))
    assert run.weights.shape == (2, 1, 15)
    assert (np.diag(run.component_covs[0, 0, 0]) < [1, 0.3, 0.5] * np.diag(cov)).all()


@pytest.mark.parametrize("scale", [1.0, 1e-12])
def test_merging_joins_the_most_alike_in_any_units(scale):
    # The lightest component stands apart, and the second state is known exactly.
    means = np.array([[0, 7], [50, 7], [0.2, 7], [9, 7]]) * [scale, 1]
    prior = kf.Mixture([0.5, 0.01, 0.3, 0.19], means, [[scale**2, 0]] * 4)
    model = kf.Model(kf.LinearDynamics(np.eye(2), 1), kf.LinearSensor([1, 0], 1), prior)
    run = kf.filter(model, [np.nan], method=kf.GaussianSum(components=3), keep=PARTS)
    assert_close(run.weights[0], np.array([0.8, 0.01, 0.19]))
    assert_close(run.component_means[0, :, 0] / scale, np.array([0.075, 50, 9]))
    assert_close(run.component_covs[0, 0, 0, 0] / scale**2, 1 + 0.04 * 15 / 64)


def test_angles_are_averaged_and_merged_across_pi():
    def run(centre):
        wrap = lambda a: np.angle(np.exp(1j * (centre + np.array(a))))  # noqa: E731
        model = kf.Model(
            kf.LinearDynamics(1, 0.01, offset=0.05, angles=[0]),
            kf.LinearSensor(1, kf.Mixture([0.8, 0.2], 0, [0.05, 0.2]), angles=[0]),
            kf.Mixture([1, 1], wrap([-0.2, 0.2]), 0.0),
        )
        keep = "measurement_mean", "innovation"
        method = kf.GaussianSum(components=2)
        return kf.filter(model, wrap([np.nan, 0.2, -0.1, 0.3]), method=method, keep=keep)

    near_pi, plain = run(3.1), run(0.0)
    assert_close([near_pi.mean[0], near_pi.cov[0]], [3.1, 0.04])
    for name in ("mean", "measurement_mean"):
        assert_close(getattr(near_pi, name), np.angle(np.exp(1j * (getattr(plain, name) + 3.1))))
    assert_close((near_pi.cov, near_pi.innovation[1:]), (plain.cov, plain.innovation[1:]))


def test_underflow_and_weightless_components_leave_values_and_gradients_finite(float32):
    def score(weights, r):
        model = with_prior(unit(R=r), kf.Mixture(weights, [5, 6, -1, 1], 1))
        return kf.log_likelihood(model, [65], method=kf.GaussianSum(components=3))

    differentiate, tolerance = jax.jit(jax.value_and_grad(score, (0, 1))), 1e-6
    value, (by_weights, by_r) = differentiate(jnp.array([0, 0, 0.5, 0.5]), 1.0)
    assert_close(value, np.log(0.5) + norm.logpdf(65, 1, 2**0.5), tolerance)
    # This passes through a merge beside the slope in the variance, and shares its rounding.
    assert_close(by_weights[2:], np.array([-1, 1]), np.finfo(np.float32).eps * by_r)
    assert_close(by_r, 64**2 / 8 - 1 / 4, tolerance)
    assert np.isfinite(by_weights).all()


def test_a_light_component_is_dropped_before_it_can_fail():
    model = kf.Model(
        kf.Dynamics(jnp.sqrt, 0.1), kf.LinearSensor(1, 0.1), kf.Mixture([1, 1], [4, -9], 0.1)
    )
    with pytest.warns(kf.NumericalWarning, match="prediction is not finite"):
        assert not kf.filter(model, [4, 2]).ok
    run = kf.filter(model, [4, 2], method=kf.GaussianSum(min_weight=1e-9))
    assert_close((run.weights, run.mean[:, 0]), (np.array([[1, 0], [1, 0]]), np.array([4, 2])))


def test_ragged_tracks_with_their_own_priors_on_the_fast_path(native):
    rng = np.random.default_rng(3)
    weights, means = rng.dirichlet([1, 1], 3), 2 * rng.normal(size=(3, 2))
    ys = [rng.normal(size=(n, 1)) for n in (1, 4, 3)]
    model = unit(R=kf.Mixture([0.9, 0.1], 0, [1, 30]))
    method = kf.GaussianSum(components=2)
    prior = kf.Mixture(kf.PerTrack(weights), kf.PerTrack(means), 0.5)
    runs = kf.filter(with_prior(model, prior), kf.Tracks(ys), method=method)
    for run, y, w, m in zip(runs, ys, weights, means, strict=True):
        state = kf.init(with_prior(model, kf.Mixture(w, m, 0.5)), method=method)
        for t, value in enumerate(y):
            state = kf.update(model, kf.predict(model, state) if t else state, value)
            assert_close((run.mean[t], run.cov[t]), (state.mean, state.cov))
        assert_close(run.log_likelihood, state.log_likelihood)


def test_many_components_on_the_fast_path_match_enumeration(native):
    rng = np.random.default_rng(4)
    weights, means = rng.dirichlet(np.ones(5)), 2 * rng.normal(size=(5, 1))
    ys = [np.array([[0.5], [np.nan], [2.0]]), np.array([[-1.0]]), np.array([[1.0], [1e200]])]
    model = with_prior(unit(), kf.Mixture(weights, means, 1))
    with pytest.warns(kf.NumericalWarning, match="2 failed at step 1"):
        runs, scores = kf.filter(model, kf.Tracks(ys)), kf.log_likelihood(model, kf.Tracks(ys))
    assert runs.ok.tolist() == [True, True, False] and np.isnan(scores[2])
    for run, score, y in zip(runs, scores, ys[:2], strict=False):
        s = enumeration.unit(len(y))
        histories = [(w, s | {"m0": m}) for w, m in zip(weights, means, strict=True)]
        exact = enumeration.filtered(histories, y, np.zeros_like(y))
        assert_same_estimates(run, exact)
        assert_close((run.weights, score), (exact.weights, exact.log_likelihood))


def test_simulate_draws_components_and_fit_recovers_them():
    def model(weights, means):
        return with_prior(unit(Q=0.0, R=0.01), kf.Mixture(weights, means, [0.04, 0.09]))

    states, y = kf.simulate(model([1, 3], [-5, 5]), 0, 1, tracks=1000)
    low = np.asarray(states < 0)
    assert abs(low.mean() - 0.25) < 0.04 and abs(states[~low].std() - 0.3) < 0.03
    fitted = kf.fit(model(kf.Positive([1, 1]), kf.Real([-4, 4])), y)
    p = low.mean()  # the components are so far apart that each track's is known
    assert_close(fitted.params["prior.weights"], np.array([p, 1 - p]), 1e-4)
    assert_close(fitted.stderr["prior.weights"], np.full(2, (p * (1 - p) / 1000) ** 0.5), 1e-4)
    assert_close(fitted.params["prior.means"], np.array([y[low].mean(), y[~low].mean()]), 1e-4)


def test_simulate_draws_mixture_noise_afresh_at_each_step():
    Q, R = kf.Mixture([0.3, 0.7], [-1, 2], 0), kf.Mixture([0.9, 0.1], [0, 5], 0)
    states, y = map(np.asarray, kf.simulate(unit(Q=Q, R=R, cov=0.0), 0, 2000))
    w, v = np.diff(states[:, 0]), (y - states)[:-1, 0]
    assert set(w) == {-1, 2} and set(v) == {0, 5}
    assert_close([(w < 0).mean(), (v > 0).mean(), np.corrcoef(w, v)[0, 1] / 2], [0.3, 0.1, 0], 0.03)


PAIR = kf.Mixture([1, 1], [0, 1], 1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: kf.filter(with_prior(unit(), PAIR), [1], method=kf.EKF()), "in the prior"),
        (lambda: kf.filter(unit(R=PAIR), [1], method=kf.KF()), "in the sensor"),
        (lambda: kf.update(unit(R=PAIR), kf.init(unit()), 1), "needs Gaussian noise"),
        (lambda: kf.filter(with_prior(unit(Q=PAIR), kf.Diffuse(1)), [1]), "Diffuse"),
        (lambda: kf.filter(unit(H=[1, 1], R=PAIR), np.ones((1, 2))), "expected 2"),
        (lambda: kf.Mixture([1, -1], 0, 1), "weights cannot be negative"),
        (lambda: kf.Mixture([0, 0], 0, 1), "a weight above zero"),
        (lambda: kf.Mixture([1, 1], [1, 2, 3], 1), "each of the 2 weights"),
        (lambda: kf.Mixture([1, 1], [0, 0, 0], 1), "each of the 2 weights"),
        (lambda: kf.Mixture([1, 1], np.eye(2), np.eye(2)), "one matrix for all"),
        (lambda: kf.Mixture([1], [[0, 0]], [[[1, 2], [2, 1]]]), "Mixture.covs must be a cov"),
        (lambda: kf.Mixture.grid(0, 1, 2.5), "whole number"),
        (lambda: kf.GaussianSum(kf.EKF), "with the brackets"),
        (lambda: kf.GaussianSum(components=0), "1 or more"),
        (lambda: kf.GaussianSum(max_variance=-1), "above zero"),
        (lambda: kf.filter(unit(), [1], method=kf.GaussianSum(max_variance=[1, 1])), "1 states"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()
