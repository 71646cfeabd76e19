import numpy as np
import pytest

import kfjax as kf
from kfjax.diagnostics import _rescaling, check, nis
from tests.diagnostics.runs import thrown, throws


def test_a_right_model_passes():
    reports = [check(thrown(), y, truth=x) for x, y in map(throws, range(20))]
    assert sum(not report.ok for report in reports) <= 1
    assert str(reports[0]).startswith("The model is consistent with the data.")
    np.testing.assert_allclose(np.mean([r.nees.ratio for r in reports]), 1, atol=0.03)


@pytest.mark.parametrize(
    ("true", "factors", "words"),
    [
        ({"R": 4.0}, {"R": 4}, "R looks about four times too small."),
        ({"R": 0.1}, {"R": 0.1}, "R looks about ten times too large."),
        ({"Q": 0.2}, {"Q": 10}, "Q looks about ten times too small."),
        ({"Q": 0.002}, {"Q": 0.1}, "times too large."),
        ({"Q": 0.004, "R": 5.0}, {"Q": 0.2, "R": 5}, "too large, and R looks about five times"),
        ({"R": 1e4}, {"R": 1e4}, "R looks about 9,900 times too small."),
    ],
)
def test_wrong_noise_is_named_and_sized(true, factors, words):
    _, y = throws(1, **true)
    report = check(thrown(), y)
    (finding,) = report.findings
    assert words in finding
    assert report.factors == pytest.approx(factors, rel=0.25)


@pytest.mark.parametrize(("true", "culprit"), [({"R": 4.0}, "R"), ({"Q": 0.2}, "Q")])
def test_estimates_alone_point_the_same_way(true, culprit):
    report = check(kf.filter(thrown(), throws(1, **true)[1], keep=["whitened"]))
    assert report.findings[0].endswith(f"too small. Their correlation points to {culprit}.")


def test_missing_drag_is_not_taken_for_noise():
    report = check(thrown(), throws(1, drag=0.003)[1], names=["range", "height"])
    assert "range runs" in report.findings[0]
    assert "lack a term, such as drag" in report.findings[0]


def test_a_large_run_is_judged_on_a_sample(monkeypatch):
    monkeypatch.setattr(_rescaling, "_MOST_ROWS", 1200)
    _, y = throws(3, R=4.0, tracks=50)
    shift = np.random.default_rng(0).normal(0, 1e3, (50, 4)) * [1, 1, 0, 0]
    model = thrown()
    prior = kf.Gaussian(kf.PerTrack(model.prior.mean + shift), 1.0)
    tracks = kf.Tracks([track[: 60 - i % 3] + shift[i, :2] for i, track in enumerate(y)])
    report = check(kf.Model(model.dynamics, model.sensor, prior), tracks)
    assert report.factors == pytest.approx({"R": 4}, rel=0.1)


def test_diffuse_steps_and_outliers_have_no_degrees_of_freedom():
    rng = np.random.default_rng(0)
    y = np.cumsum(rng.normal(size=(200, 1)), 0) + rng.normal(size=(200, 2))
    y[50, 0], y[60], y[70] = np.nan, np.nan, 1e3
    model = kf.Model(kf.LinearDynamics(1, 1), kf.LinearSensor([[1], [1]], 1), kf.Diffuse(1))
    estimates = kf.filter(model, y, method=kf.Gated(level=1 - 1e-6), keep=["whitened"])
    test = nis(estimates)
    np.testing.assert_array_equal(test.dof[[0, 1, 50, 60, 70]], [1, 2, 1, 0, 0])
    np.testing.assert_allclose(test.values[0], (y[0, 0] - y[0, 1]) ** 2 / 2)
    report = check(estimates)
    assert report.ok
    assert report.scope == "Tested on 198 steps, leaving out 1 outlier."


def test_a_robust_method_is_not_blamed_for_the_correlation_that_it_leaves():
    _, y = throws(0, tracks=200)
    report = check(thrown(), y, method=kf.StudentT())
    assert report.whiteness.autocorrelation[:, 0].min() > 0.05
    assert report.ok


@pytest.mark.parametrize("R", [1.0, 0.25])
def test_a_divergence_beyond_the_sample_is_still_reported(monkeypatch, R):
    monkeypatch.setattr(_rescaling, "_MOST_ROWS", 1000)
    y = np.random.default_rng(0).normal(size=5000)
    y[4000:4010] += 5.5 * (-1) ** np.arange(10)
    model = kf.Model(kf.LinearDynamics(0, 1e-6), kf.LinearSensor(1, R), kf.Gaussian(0, 1e-6))
    report = check(model, y)
    assert [entry.step for entry in report.divergences] == pytest.approx([4000], abs=5)
    assert "diverges" in report.findings[0]


def test_a_robust_method_seldom_raises_a_false_alarm_on_less_data():
    def correlated(model, seed):
        estimates = kf.filter(model, throws(seed)[1], method=kf.StudentT(), keep=["whitened"])
        return not check(estimates).whiteness.ok

    assert sum(correlated(thrown(), seed) for seed in range(40)) <= 2
    assert all(correlated(thrown(Q=0.002), seed) for seed in range(5))
