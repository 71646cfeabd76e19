import io
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure
from scipy import stats

import kfjax as kf
from tests.diagnostics.runs import made

matplotlib.use("Agg")

T = 30
MEAN = np.stack([np.arange(T) + np.zeros((2, 1)), np.sin(np.arange(T)) + np.c_[[0, 9]]], -1)
COV = np.array([[2.0, 1.0], [1.0, 2.0]])


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.savefig(io.BytesIO(), format="svg")
    pyplot.close("all")


@pytest.fixture
def run():
    """Two tracks. The first starts diffuse, and has one wild measurement."""
    rng = np.random.default_rng(0)
    cov, y = np.tile(COV, (2, T, 1, 1)), MEAN + rng.normal(size=MEAN.shape)
    cov[0, 0], y[0, 10] = np.inf, [15, 1e6]
    fields = {"mean": MEAN, "cov": cov, "outlier": y[..., 1] > 1e5, "whitened": y - MEAN}
    gain = np.tile(np.diag([0.5, 0.25]), (2, T, 1, 1))
    return made(("a$^$", "b"), ("east", "north"), gain=gain, predicted_cov=4 * cov, **fields), y


def labelled(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def test_bands_hold_the_stated_probability(run, ax):
    assert kf.plot.bands(run[0], "north", track="b", level=0.9, ax=ax) is ax
    np.testing.assert_array_equal(labelled(ax, "estimate").get_ydata(), MEAN[1, :, 1])
    x, edge = edges(ax)
    np.testing.assert_allclose(abs(edge - MEAN[1, x, 1]), stats.norm.ppf(0.95) * 2**0.5)
    assert ax.get_ylabel() == "north"


def test_bands_take_dates_and_are_not_stretched_by_outliers(run, ax):
    estimates, y = run
    days = np.datetime64("2024-03-01") + np.arange(T)
    east, north = kf.plot.bands(estimates, y=y, truth=MEAN, times=days, track=0)
    north.figure.canvas.draw()
    assert north.get_ylim()[1] < 6
    assert labelled(north, "far outlier").get_ydata() == north.get_ylim()[1]
    assert labelled(east, "outlier").get_xdata() == days[10]
    assert np.isnan(labelled(east, "estimate").get_ydata()[0])


def test_tracks_bring_their_times_and_columns_go_to_their_states(run, ax):
    estimates, y = run
    tracks = kf.Tracks(list(y[..., 1]), times=[np.arange(T), 2 * np.arange(T)])
    kf.plot.bands(estimates, 1, y=tracks, measured="north", track=1, ax=ax)
    np.testing.assert_array_equal(
        labelled(ax, "measured").get_xydata().T, [tracks.times[1], y[1, :, 1]]
    )


def edges(ax):
    x, edge = ax.collections[0].get_paths()[0].vertices.T
    return x.astype(int), edge


def test_bands_of_a_sum_of_states(run, ax):
    estimates, y = run
    kf.plot.bands(estimates, {"gap": [1, -1]}, y=y[..., 0], truth=MEAN, track=1, ax=ax)
    gap, (x, edge) = MEAN[1] @ [1, -1], edges(ax)
    np.testing.assert_allclose(abs(edge - gap[x]), stats.norm.ppf(0.975) * 2**0.5)
    np.testing.assert_array_equal(labelled(ax, "truth").get_ydata(), gap)
    np.testing.assert_array_equal(labelled(ax, "measured").get_ydata(), y[1, :, 0])
    assert ax.get_ylabel() == "gap"


def test_a_forecast_of_the_measurement_follows_the_data(ax, quick_compilation):
    model = kf.Model(kf.LinearDynamics(1, 0), kf.LinearSensor(2, 4), kf.Gaussian(3, 0))
    kf.plot.measurements(kf.forecast(model, [6.0, 7.0], 2), y=[5, 8], names=["sales"], ax=ax)
    np.testing.assert_array_equal(labelled(ax, "predicted").get_xydata(), [[2, 6], [3, 6]])
    np.testing.assert_array_equal(labelled(ax, "measured").get_xydata(), [[2, 5], [3, 8]])
    np.testing.assert_allclose(abs(edges(ax)[1] - 6), 2 * stats.norm.ppf(0.975))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("step", "sales")


def test_ellipses_hold_the_stated_probability_and_outliers_stay_in_view(run, ax):
    assert kf.plot.paths(run[0], y=run[1], truth=MEAN, ellipses=3, ax=ax) is ax
    (ellipses,) = (c for c in ax.collections if isinstance(c, EllipseCollection))
    scale = stats.chi2.ppf(0.95, 2)
    np.testing.assert_allclose(ellipses.get_widths(), [2 * np.sqrt(3 * scale)] * 6)
    np.testing.assert_allclose(ellipses.get_heights(), 2 * np.sqrt(scale))
    np.testing.assert_allclose(ellipses.get_angles() % 180, 45)
    assert ax.get_ylim()[0] < labelled(ax, "far outlier").get_ydata()[0] < ax.get_ylim()[1] < 30


def test_a_thousand_paths_are_a_few_artists(ax):
    mean = np.random.default_rng(0).normal(size=(1000, 3, 2))
    kf.plot.paths(made(mean=mean, cov=np.tile(COV, (1000, 3, 1, 1))), y=mean, ax=ax)
    assert len(ax.collections[0].get_segments()) == 1000
    assert len(ax.lines) + len(ax.collections) < 6


def test_innovations_show_the_tests(run, ax):
    axes = kf.plot.innovations(run[0])
    axes[0].figure.canvas.draw()
    heights = [bar.get_height() for bar in axes[2].patches]
    np.testing.assert_allclose(heights, kf.diagnostics.whiteness(run[0]).autocorrelation.ravel())
    assert axes[0].get_ylim()[1] < 5


def test_covariances_and_gains(run, ax):
    kf.plot.covariances(run[0], "east", track=1, ax=ax)
    np.testing.assert_allclose([line.get_ydata()[0] for line in ax.lines[:2]], np.sqrt([2, 8]))
    lines = kf.plot.gains(run[0], track=1).lines
    drawn = {line.get_label(): line.get_ydata()[0] for line in lines}
    assert drawn == {"east from y[0]": 0.5, "north from y[1]": 0.25}


def test_a_density_finds_a_narrow_component(ax):
    kf.plot.density(kf.Mixture([3, 1], [0, 2.001], [1, 1e-8]), ax=ax)
    x, height = labelled(ax, "mixture").get_data()
    expected = 0.75 * stats.norm.pdf(x) + 0.25 * stats.norm.pdf(x, 2.001, 1e-4)
    np.testing.assert_allclose(height, expected, rtol=1e-9)
    np.testing.assert_allclose(np.trapezoid(height, x), 1, atol=0.01)


@pytest.mark.parametrize("cov", [4.0, [1.0, 4.0], [[1.0, 0.5], [0.5, 4.0]], kf.Positive(4.0)])
def test_the_density_of_a_gaussian(ax, cov):
    kf.plot.density(kf.Gaussian([0, 3], cov), 1, ax=ax)
    x, height = labelled(ax, "mixture").get_data()
    np.testing.assert_allclose(height, stats.norm.pdf(x, 3, 2), rtol=1e-9)


def test_contours_hold_the_stated_probabilities(ax):
    fields = {"component_means": np.zeros((1, 1, 1, 2)), "component_covs": COV[None, None, None]}
    kf.plot.density(made(weights=np.ones((1, 1, 1)), **fields), (0, 1), ax=ax)
    peak = stats.multivariate_normal.pdf([0, 0], cov=COV)
    np.testing.assert_allclose(ax.collections[0].levels[:4] / peak, [0.01, 0.05, 0.2, 0.5], 0.03)


def test_a_fit_can_be_drawn_checked_and_saved(ax, tmp_path):
    y = np.random.default_rng(0).normal(0, 3, 50)
    sensor = kf.LinearSensor(1, kf.Positive(1.0))
    fitted = kf.fit(kf.Model(kf.LinearDynamics(1, 0), sensor, kf.Gaussian(0, 1)), y)
    gaps = kf.plot.history(fitted, ax=ax).lines[0].get_ydata()
    np.testing.assert_allclose(gaps, fitted.log_likelihood - fitted.history, atol=1e-8)
    assert kf.diagnostics.check(fitted, y).nis.ratio == pytest.approx(1, abs=0.05)
    kf.save(fitted, tmp_path / "fit.json")
    assert kf.load(tmp_path / "fit.json").sensor.R.value == fitted.params["sensor.R"]


def test_bad_arguments(run, ax):
    estimates, y = run
    for call, message in [
        (lambda: kf.plot.bands(estimates), "Choose one with track="),
        (lambda: kf.plot.bands(estimates, track="c"), "no track 'c'"),
        (lambda: kf.plot.bands(estimates, "up", track=0), "one of east, north"),
        (lambda: kf.plot.bands(estimates, track=0, ax=ax), "ax must be 2"),
        (lambda: kf.plot.bands(estimates, track=0, times=[1, 2, 3]), "times has shape"),
        (lambda: kf.plot.bands(estimates, {"sum": [1]}, track=0), "2 finite weights"),
        (lambda: kf.plot.bands(estimates, {"sum": [1, 1]}, y=y, track=0), "y has 2 column"),
        (lambda: kf.plot.measurements(estimates), "did not keep 'measurement_mean'"),
        (lambda: kf.plot.paths(estimates, 0), "needs two states"),
        (lambda: kf.plot.paths(estimates, y=y[:, 1:]), "y has shape"),
        (lambda: kf.plot.gains(made(mean=MEAN)), r"keep=\['gain'\]"),
        (lambda: kf.plot.density(estimates, track=0, step=0), "not finite"),
        (lambda: kf.plot.history(estimates), "what fit returns"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_topic_modules_load_on_first_use():
    script = """
import sys, kfjax as kf
assert not {"matplotlib", "polars", "kfjax.plot", "kfjax.io"} & set(sys.modules)
assert kf.plot.bands and kf.io.read and kf.diagnostics.check
assert kf.design.__all__ and kf.models.start and kf.transforms.inflate
assert "plot" in dir(kf) and not hasattr(kf, "plots")
"""
    subprocess.run([sys.executable, "-c", script], check=True)
