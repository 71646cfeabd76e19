import numpy as np
import pytest
from scipy import signal, stats
from statsmodels.stats.diagnostic import acorr_ljungbox

from kfjax.diagnostics import bias, check, divergence, nees, nis, whiteness
from kfjax.diagnostics._divergence import Divergence
from tests.diagnostics.runs import made


def white(shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def persistent(shape, rho, seed=0):
    """Unit-variance autoregressions along the second axis."""
    w = white(shape, seed)
    w[:, 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], w, axis=1)


def test_nis_has_a_degree_of_freedom_for_each_component_seen():
    w = np.array([[[1, 2], [np.nan, 3], [np.nan, np.nan], [0.5, np.nan]]])
    test = nis(made(whitened=w), level=0.9)
    np.testing.assert_array_equal(test.dof, [2, 1, 0, 1])
    np.testing.assert_array_equal(test.values, [5, 9, np.nan, 0.25])
    np.testing.assert_allclose(test.ratio, 14.25 / 4)
    np.testing.assert_allclose([test.low, test.high], np.array(stats.chi2.interval(0.9, 4)) / 4)
    np.testing.assert_allclose(test.p_value, 2 * stats.chi2.sf(14.25, 4))
    np.testing.assert_allclose(test.bounds(0.95), stats.chi2.interval(0.95, test.dof))
    assert not test.ok
    assert nis(made(whitened=w), component=1).ratio == 6.5


def test_nis_allows_for_the_tail_that_a_gate_cuts_off():
    w = white((50, 400, 2))
    w[white(w.shape, 1) > 0.5] = np.nan
    outlier = np.nansum(w**2, -1) > stats.chi2.ppf(0.9, np.isfinite(w).sum(-1))
    test = nis(made(whitened=w, outlier=outlier))
    assert np.nansum(test.values) / test.dof.sum() < 0.75
    assert test.low < test.ratio < test.high
    assert not test.dof[outlier.ravel()].any()


def test_whiteness_is_the_ljung_box_test_with_gaps_closed_up():
    w = persistent((1, 200, 1), 0.2)
    w -= w.mean()
    expected = acorr_ljungbox(w.ravel(), [7])
    test = whiteness(made(whitened=np.insert(w, [3, 3, 50], np.nan, axis=1)), lags=7)
    np.testing.assert_allclose(test.statistic, expected["lb_stat"])
    np.testing.assert_allclose(test.p_value, expected["lb_pvalue"])


def test_no_pair_spans_two_tracks():
    w = white((3000, 2, 1))
    w[1:, 0] = w[:-1, 1]
    test = whiteness(made(whitened=w))
    assert test.ok
    assert np.isnan(test.autocorrelation[0, 1:]).all()


def test_bias_is_a_t_test():
    w = white((8, 1, 2)) + np.array([0, 4])
    test = bias(made(whitened=w))
    np.testing.assert_allclose(test.p_value, stats.ttest_1samp(w[:, 0], 0).pvalue)
    assert test.passed.tolist() == [True, False]


def test_correlation_alone_is_seldom_taken_for_bias():
    alarms = [not bias(made(whitened=persistent((1, 500, 1), 0.6, i))).ok for i in range(200)]
    assert sum(alarms) <= 8  # a plain t test would give about 40


@pytest.mark.parametrize("shape", [(1, 15, 1), (1, 100, 2), (40, 4, 3)])
def test_a_right_model_passes_as_often_as_promised(shape):
    alarms = sum(not check(made(whitened=white(shape, i))).ok for i in range(300))
    assert alarms <= stats.binom.ppf(0.99, 300, 0.01)


def test_trivial_effects_in_thousands_of_tracks_raise_no_alarm():
    report = check(made(whitened=1.02 * persistent((5000, 100, 1), 0.02) + 0.02))
    assert max(report.nis.p_value, *report.whiteness.p_value, *report.bias.p_value) < 1e-9
    assert report.ok
    assert "ok (slight)" in str(report)


def test_nees_counts_the_rank_of_what_is_known_in_any_units():
    P = np.array([[2.0, 1, 0], [1, 3, 1], [0, 1, 1]])
    e = np.array([1.0, -2, 0.5])
    diffuse, singular = P.copy(), np.outer(e, e) / 4
    diffuse[2, 2] = np.inf
    cov = np.array([[P, diffuse, singular, P]])
    truth = np.array([[e, e, e, e * [np.nan, 1, 1]]])

    def form(at):
        return e[at] @ np.linalg.solve(P[at, at], e[at])

    for units in (np.ones(3), np.array([1e-9, 1, 1e9])):
        estimates = made(mean=np.zeros((1, 4, 3)), cov=cov * np.outer(units, units))
        test = nees(estimates, truth * units)
        np.testing.assert_array_equal(test.dof, [3, 2, 1, 2])
        np.testing.assert_allclose(
            test.values, [form(slice(3)), form(slice(2)), 4, form(slice(1, 3))]
        )


def test_nees_wraps_angles():
    estimates = made(mean=np.full((1, 1, 1), 3.1), cov=np.ones((1, 1, 1, 1)))
    test = nees(estimates, [[-3.1]], angles=[0])
    np.testing.assert_allclose(test.values, (2 * np.pi - 6.2) ** 2)


@pytest.mark.parametrize("rho", [0.9, 1.0])
def test_nees_bounds_allow_for_errors_that_persist(rho):
    shape = (3, 200, 2)
    estimates = made(mean=np.zeros(shape), cov=np.broadcast_to(np.eye(2), (*shape, 2)))
    assert sum(not nees(estimates, persistent(shape, rho, i)).ok for i in range(150)) <= 5
    assert not nees(estimates, 4 * persistent(shape, rho)).ok


def test_divergence_names_the_track_and_step():
    w = white((2000, 60, 2))
    w[7, 31:] += 9
    w[7, 33] = np.nan
    w[900, 10:22] -= 9
    w[1500, 20] = 1e4  # one wild value is no divergence
    w[1600, -3:] = w[1601, :3] = 50  # nor are a few on each side of a boundary
    estimates = made(whitened=w, ids=tuple(f"n{i}" for i in range(2000)))
    assert divergence(estimates) == [Divergence(7, "n7", 31, False), (900, "n900", 10, True)]
    assert "track 7 ('n7') at step 31" in check(estimates).findings[0]


def test_one_lost_track_does_not_condemn_the_model():
    w = white((30, 60, 2))
    w[4, 20:] += 100
    (finding,) = check(made(whitened=w)).findings
    assert finding == "The filter diverges on 1 of 30 tracks: track 4 at step 20."


def test_noise_that_is_too_small_throughout_is_no_divergence():
    report = check(made(whitened=3 * white((300, 60, 2))))
    assert report.findings == (
        "The innovations' predicted variance is about nine times too small.",
    )


def test_heavy_tails_and_uneven_components_are_named():
    w = white((20, 100, 2))
    tails = w * np.where(white((20, 100, 1), 1) > 2, 10, 1)
    assert "heavy tails" in check(made(whitened=tails)).findings[0]
    report = check(made(whitened=w * np.sqrt([1.75, 0.25])), names=["east", "<north>"])
    assert report.nis.ok
    assert "about four times too large for <north>" in report.findings[0]
    assert "&lt;north&gt;" in report._repr_html_()


def test_failed_tracks_are_reported_and_left_out():
    w = white((5, 50, 1))
    w[2] = np.inf
    report = check(made(whitened=w, fault=[0, 0, 1, 0, 0]))
    assert len(report.findings) == 1
    assert "track 2 failed at step 3" in report.findings[0]
    assert report.nis.dof.sum() == 200


def test_no_data_is_no_pass():
    report = check(made(whitened=np.full((2, 5, 2), np.nan)))
    assert "Nothing could be tested" in str(report)
    assert not report.ok


def test_bad_arguments():
    estimates = made(mean=np.zeros((2, 5, 2)), cov=np.ones((2, 5, 2, 2)), whitened=white((2, 5, 1)))
    for call, message in [
        (lambda: check(made(mean=np.zeros((1, 2, 1)))), r"keep=\['whitened'\]"),
        (lambda: check(estimates, np.zeros(5)), "checked as they are"),
        (lambda: check(estimates, level=95), "level is a probability"),
        (lambda: check(estimates, names=["a", "b"]), "names has 2"),
        (lambda: nis(np.zeros(3)), "what filter or smooth returns"),
        (lambda: nees(estimates, np.zeros((5, 2))), "truth has shape"),
        (lambda: nees(estimates, np.zeros((2, 5, 1))), "there are 2 states"),
        (lambda: whiteness(estimates, lags=0), "lags must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("flags", [1, 5, 40])
def test_flags_on_ordinary_rows_are_not_taken_for_a_gate(flags):
    w = persistent((1, 300, 2), -0.7)
    outlier = np.zeros((1, 300), bool)
    outlier[0, np.argsort((w**2).sum(-1)[0])[: 7 * flags : 7]] = True
    report = check(made(whitened=w, outlier=outlier))
    np.testing.assert_array_equal(report.nis.dof == 0, outlier[0])
    np.testing.assert_allclose(report.nis.ratio, (w[~outlier] ** 2).mean())
    assert not report.whiteness.ok


def test_a_gate_is_found_among_stray_flags_and_restarts():
    w = white((50, 400, 2))
    edge = stats.chi2.ppf(0.9, 2)
    inside = (w**2).sum(-1) <= edge
    outlier = ~inside
    outlier[:, 0] = True
    w[:, 1], outlier[:, 1] = 30, False
    test = nis(made(whitened=w, outlier=outlier))
    kept = w[:, 2:][inside[:, 2:]]
    truncated_mean = stats.chi2.expect(args=(2,), ub=edge, conditional=True) / 2
    np.testing.assert_allclose(test.ratio, (kept**2).mean() / truncated_mean, rtol=2e-3)


def test_too_many_flags_are_counted_beyond_what_the_gate_rejects_by_chance():
    w = white((20, 100, 1))
    assert check(made(whitened=w, outlier=abs(w[..., 0]) > 1)).ok
    w = np.array([[[0.5], [40], [-50], [60], [-0.7], [70]]])
    report = check(made(whitened=w, outlier=abs(w[..., 0]) > 4))
    assert "Too many measurements were flagged" in report.findings[0]


def test_a_component_that_was_never_tested_is_named():
    w = white((1, 50, 2)) * [1, np.nan]
    assert check(made(whitened=w), names=["a", "b"]).scope.endswith("Nothing could be tested in b.")


@pytest.mark.parametrize("units", [1e-9, 1, 1e9])
def test_an_error_where_the_covariance_claims_certainty_fails_the_nees(units):
    error = white((40, 1))
    mean = np.full((1, 40, 2), 100.0)
    for cov, allowed, impossible in [
        (np.diag([1.0, 0]), error * [1, 1e-13], error * [1, 0.01]),
        (np.ones((2, 2)), error * [1, 1 + 1e-3], error * [1, -1]),
    ]:
        estimates = made(mean=mean * units, cov=np.broadcast_to(cov * units**2, (1, 40, 2, 2)))
        assert nees(estimates, (mean + allowed) * units).ok
        test = nees(estimates, (mean + impossible) * units)
        assert test.ratio == np.inf and not test.ok
