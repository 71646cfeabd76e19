"""The classical linear theory, on numbers that can be worked by hand."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import chi2

import kfjax as kf
from tests.oracle import as_model, assert_close, random_system, unit

pytestmark = pytest.mark.usefixtures("quick_compilation")


@pytest.mark.parametrize("form", ["standard", "joseph"])
def test_the_worked_scalar_filter(form):
    y = np.r_[2.0, 3.0, np.zeros(38)]
    run = kf.filter(unit(R=2, mean=1, cov=11), y, method=kf.KF(form), keep="gain")
    mean, variance, gain = (np.ravel(x) for x in (run.mean, run.cov, run.gain))
    assert_close(mean[:2], np.array([24 / 13, 153 / 61]))
    assert_close(variance[[0, 1, -1]], np.array([22 / 13, 70 / 61, 1]))
    assert_close(gain[:2], np.array([11 / 13, 35 / 61]))


@pytest.mark.parametrize("form", ["standard", "joseph"])
def test_the_one_step_predictor_and_exact_symmetry(form):
    system, y, u = random_system(0)
    keep = "gain", "predictor_gain", "predicted_mean", "predicted_cov", "innovation"
    run = kf.filter(as_model(system), y, inputs=u, method=kf.KF(form), keep=keep)
    K, L, x, P, v = (np.asarray(getattr(run, name)) for name in keep)
    assert_close(L, system["F"] @ K)
    terms = zip((system["F"], system["B"], L), (x, u, np.nan_to_num(v)), strict=True)
    ahead = system["c"] + sum(np.einsum("tij,tj->ti", *term) for term in terms)
    assert_close(x[1:], ahead[:-1])
    assert all((cov == cov.mT).all() for cov in (P, np.asarray(run.cov)))


def test_the_predictor_gain_is_not_the_filter_gain():
    run = kf.smooth(unit(F=0), [1.0, 2.0], method=kf.Gated(), keep=["gain", "predictor_gain"])
    assert_close((run.gain, run.predictor_gain), (0.5, 0))


def test_a_forecast_is_the_filter_on_missing_data():
    model = unit(F=2, H=3, R=9)  # after y = 6, the state is N(1, 1/2)
    ahead, run = kf.forecast(model, [6.0], 2), kf.filter(model, [6.0, np.nan, np.nan])
    assert_close((ahead.mean, ahead.cov), (run.mean[1:], run.cov[1:]))
    states = np.ravel(ahead.mean), np.ravel(ahead.cov)
    measurements = np.ravel(ahead.measurement_mean), np.ravel(ahead.measurement_cov)
    assert_close([*states, *measurements], list(np.array([[2, 4], [3, 13], [6, 12], [36, 126]])))


def test_innovations_are_white_under_the_right_model_only():
    F, H, R = np.array([[0.9, 0.5], [0, 0.8]]), np.array([[1, 0], [1, 2]]), [[1, 0.6], [0.6, 2]]
    rng, steps, x = np.random.default_rng(0), 2000, np.zeros(2)
    y = rng.multivariate_normal([0, 0], R, steps)
    for t in range(steps):
        x = F @ x + rng.normal(size=2)
        y[t] += H @ x

    def p_values(Q):
        model = unit(F=F, Q=Q, H=H, R=R, mean=[0, 0])
        run = kf.filter(model, y, keep=["whitened", "nis"])
        e = np.asarray(run.whitened)
        correlations = sum(((e[k:].T @ e[:-k]) ** 2).sum() for k in range(1, 11)) / steps
        return chi2.sf(correlations, 40), chi2.sf(np.asarray(run.nis).sum(), 2 * steps)

    assert all(0.005 < p < 0.995 for p in p_values(1.0))
    assert all(p < 1e-9 for p in p_values(0.1))  # the innovations give away a diverging filter


def test_decoupled_axes_are_separate_filters():
    F, G = np.array([[1, 0.5, 0.125], [0, 1, 0.5], [0, 0, 1]]), np.array([[0.125], [0.5], [1]])
    q, r = np.array([0.3, 1.0, 4.0]), np.array([2.0, 0.5, 1.0])
    y = np.random.default_rng(0).normal(size=(12, 3))
    y[4, 1] = np.nan
    F3, G3, H3 = (np.kron(np.eye(3), M) for M in (F, G, np.eye(1, 3)))
    whole = kf.filter(unit(F=F3, G=G3, Q=q, H=H3, R=r, mean=np.zeros(9)), y)
    axis = unit(F=F, G=G, Q=kf.PerTrack(q), H=[1, 0, 0], R=kf.PerTrack(r), mean=np.zeros(3))
    apart = kf.filter(axis, y.T[..., None])
    assert_close(whole.mean, np.hstack(np.asarray(apart.mean)))
    assert_close(whole.cov, np.stack([block_diag(*P) for P in np.swapaxes(apart.cov, 0, 1)]))
    assert_close(whole.log_likelihood, np.sum(apart.log_likelihood))
