import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import kfjax as kf
from kfjax import io, models
from tests import oracle
from tests.oracle import assert_close, assert_same_estimates, unit

STEPS = 40


def moving(prior=None, q=0.01, r=1.0):
    """Constant velocity on a line."""
    return kf.Model(
        kf.LinearDynamics([[1, 1], [0, 1]], q * np.array([[1 / 3, 1 / 2], [1 / 2, 1]])),
        kf.LinearSensor([[1, 0]], r),
        prior or kf.Gaussian([0, 0], 100.0),
    )


def line(seed=0):
    truth = 2.0 * np.arange(STEPS)
    return truth, truth + np.random.default_rng(seed).normal(size=STEPS)


def changed(y, at, value):
    y = y.copy()
    y[at] = value
    return y


def still(S):
    """A state that never moves and is never learned, so that every innovation is y, with this S."""
    m = len(S)
    return kf.Model(
        kf.LinearDynamics(np.zeros((m, m)), S / 4),
        kf.LinearSensor(np.eye(m), 3 * S / 4),
        kf.Gaussian(np.zeros(m), S / 4),
    )


@pytest.mark.parametrize("method", [kf.Gated(level=1 - 1e-15), kf.StudentT(kf.UKF(), dof=1e13)])
def test_with_nothing_wild_it_is_the_kalman_smoother(method):
    system, y, u = oracle.random_system(0)
    smoothed = kf.smooth(oracle.as_model(system), y, inputs=u, method=method)
    assert_same_estimates(smoothed, oracle.posterior(system, y, u))
    assert smoothed.outlier.dtype == bool and not smoothed.outlier.any()


def test_the_gate_follows_the_number_of_components_seen():
    edge = [np.sqrt(scipy.stats.chi2.ppf(0.99, m) / m) for m in (1, 2, 3)]
    rows = [[k * edge[m - 1]] * m + [np.nan] * (3 - m) for m in (1, 2, 3) for k in (0.999, 1.001)]
    y = np.array([*rows, [np.nan] * 3])
    result = kf.filter(still(np.eye(3)), y, method=kf.Gated(level=0.99), keep=["gain"])
    assert result.outlier.tolist() == [False, True] * 3 + [False]
    assert not result.gain[1].any() and result.gain[0].any()


def test_the_gates_likelihood_is_continuous_and_has_a_cauchy_tail():
    edge = np.sqrt(scipy.stats.chi2.ppf(0.999, 1))
    y = np.array([edge - 1e-9, edge + 1e-9, 1e6 * edge])[:, None, None]
    inside, outside, far = kf.log_likelihood(still(np.eye(1)), y, method=kf.Gated())
    assert_close(inside, scipy.stats.norm.logpdf(edge), 1e-8)
    assert_close([outside, far], [inside, inside - 2 * np.log(1e6)], 1e-8)


def test_a_rejected_measurement_is_as_good_as_missing():
    y = line()[1]
    result = kf.smooth(moving(), changed(y, [7, 8, 30], 4e6), method=kf.Gated())
    expected = kf.smooth(moving(), changed(y, [7, 8, 30], np.nan))
    assert np.flatnonzero(result.outlier).tolist() == [7, 8, 30]
    assert_close((result.mean, result.cov), (expected.mean, expected.cov))


@pytest.mark.parametrize("kind", [kf.Gated, kf.StudentT])
def test_a_lost_track_is_recovered(kind):
    """One track jumps, with a gap after; the first reading of the other is wild."""
    truth, y = line()
    jump = 1e4 * (np.arange(STEPS) >= 15)
    tracks = np.stack([changed(y + jump, 17, np.nan), changed(y, 0, 4e6)])[..., None]
    model = moving(kf.Diffuse(2))
    jumped, misled = kf.smooth(model, tracks, method=kind(patience=5), keep=["restarted"])
    assert np.flatnonzero(jumped.outlier).tolist() == [15, 16, 18, 19, 20]
    assert np.flatnonzero(jumped.restarted).tolist() == [21]
    assert abs(jumped.mean[:15, 0] - truth[:15]).max() < 2
    assert abs(jumped.mean[21:, 0] - (truth + jump)[21:]).max() < 2
    assert abs(misled.mean[10:, 0] - truth[10:]).max() < 2


def test_without_patience_a_lost_track_stays_lost():
    y = line()[1] + 1e4 * (np.arange(STEPS) >= 15)
    assert kf.filter(moving(), y, method=kf.Gated(patience=None)).outlier[15:].all()


def test_the_t_likelihood_is_scipys():
    rng = np.random.default_rng(1)
    S, y = oracle.random_covariance(rng, 4), 3 * rng.normal(size=(5, 4))
    y[np.tri(5, 4, -1, dtype=bool)] = np.nan
    for dof in (0.5, 4.0, 49.0, 51.0, 3000.0):
        expected = sum(
            scipy.stats.multivariate_t(shape=S[t:, t:], df=dof).logpdf(y[t, t:]) for t in range(4)
        )
        assert_close(kf.log_likelihood(still(S), y, method=kf.StudentT(dof=dof)), expected, 1e-11)


def test_the_t_update_divides_the_noise_by_its_weight():
    result = kf.filter(unit(), [6.0], method=kf.StudentT(dof=2), keep=["weight"])
    R = (2 + 6**2 / 2) / (2 + 1)
    assert_close(
        (result.weight[0], result.mean[0, 0], result.cov[0, 0, 0]),
        (1 / R, 6 / (1 + R), R / (1 + R)),
    )


@pytest.mark.parametrize("kind", [kf.Gated, kf.StudentT])
def test_a_wild_value_leaves_the_likelihood_precise_in_float32(kind):
    y = changed(line()[1], 20, 1e7)
    double = kf.log_likelihood(moving(), y, method=kind())
    with jax.enable_x64(False):
        assert_close(kf.log_likelihood(moving(), y, method=kind()), double, 1e-5)


@pytest.mark.parametrize("kind", [kf.Gated, kf.StudentT])
def test_gradients_match_finite_differences_through_outliers_and_a_jump(kind):
    y = changed(line()[1], [5, 9], [1e5, np.nan]) + 300 * (np.arange(STEPS) >= 20)

    @jax.jit
    @jax.value_and_grad
    def score(p):
        method = kind() if kind is kf.Gated else kind(dof=p[2])
        return kf.log_likelihood(moving(q=p[0], r=p[1]), y, method=method)

    p = np.array([0.02, 1.3, 5.0])
    expected = [(score(p + h)[0] - score(p - h)[0]) / (2 * h.sum()) for h in np.diag(1e-5 * p)]
    assert_close(score(p)[1], np.array(expected), 1e-5)


def test_ragged_tracks_on_the_fast_path_run_as_if_apart(native):
    y, method = line()[1], kf.StudentT(patience=5)
    tracks = [changed(y, 9, 1e5)[:25], y + 1e3 * (np.arange(STEPS) >= 15)]
    together = kf.filter(moving(), kf.Tracks(tracks), method=method)
    for result, track in zip(together, tracks, strict=True):
        padded = np.r_[track, np.full(STEPS - len(track), np.nan)]
        apart = kf.filter(moving(), padded, method=method)
        assert_close(result.mean, apart.mean[: len(track)], 1e-7)
        assert_close(result.log_likelihood, apart.log_likelihood, 1e-7)
        assert result.outlier.any() and (result.outlier == apart.outlier[: len(track)]).all()


@pytest.mark.slow
def test_a_fix_3900_km_off_moves_neither_its_ship_nor_the_learned_noise(data):
    position = {"latitude": "Latitude_degrees", "longitude": "Longitude_degrees"}
    tracks = io.read(data / "ships" / "solent_ais.csv", id="MMSI", time="Time", **position).tracks
    # Padded to one length, so that each run is compiled once.
    rows = np.minimum(np.arange(tracks.lengths.max())[None], tracks.lengths[:, None] - 1)
    times = np.stack([t[at] for t, at in zip(tracks.times, rows, strict=True)])
    wild = np.stack([y[at] for y, at in zip(tracks.values, rows, strict=True)])
    wild[rows < np.arange(rows.shape[1])] = np.nan
    ship, step = np.argwhere(abs(wild[..., 0]) > 1e6).item(0), 214
    sound = changed(wild, (ship, step), np.nan)
    model = kf.Model(
        models.constant_velocity(2, kf.Positive(0.1)),
        kf.LinearSensor(np.eye(2, 4), kf.Positive(25.0)),
        kf.Gaussian(np.zeros(4), [1e8, 1e8, 100, 100]),
    )
    fits = [kf.fit(model, y, times=times, method=kf.StudentT()) for y in (wild, sound)]
    for name, value in fits[0].params.items():
        assert abs(value / fits[1].params[name] - 1) < 0.05
    for method in (kf.StudentT(), kf.Gated()):
        found, expected = (
            kf.smooth(fit.model, y[ship], times=times[ship], method=method)
            for fit, y in zip(fits, (wild, sound), strict=True)
        )
        assert found.outlier[step]
        assert np.linalg.norm((found.mean - expected.mean)[:, :2], axis=1).max() < 100


def test_an_angle_across_the_cut_is_no_outlier():
    model = dataclasses.replace(
        unit(Q=1e-4, mean=3.1, cov=0.01, angles=[0]), sensor=kf.LinearSensor(1, 0.01, angles=[0])
    )
    result = kf.filter(model, [-3.1, 0.0], method=kf.Gated())
    assert result.outlier.tolist() == [False, True]
    assert_close(jnp.cos(result.mean), -np.ones((2, 1)))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: kf.Gated(0.99), "wraps a method"),
        (lambda: kf.Gated(kf.EKF), "wraps a method"),
        (lambda: kf.Gated(level=99), "such as 0.999"),
        (lambda: kf.Gated(patience=0), "above zero, or None"),
        (lambda: kf.StudentT(dof=0), "above zero"),
        (lambda: kf.StudentT(dof=np.inf), "finite"),
        (lambda: kf.StudentT(dof=[3, 4]), "one number"),
        (lambda: kf.filter(unit(), [1], method=kf.Gated(kf.StudentT())), "plain Gaussian method"),
    ],
)
def test_bad_arguments_are_explained(build, message):
    with pytest.raises(ValueError, match=message):
        build()
