"""Times that repeat, nearly repeat, or lie far apart for one column."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kfjax as kf
from kfjax._cli.columns import Series
from kfjax._cli.pieces import cut
from kfjax._cli.rows import with_ties_restored


def descent(t):
    return 100 - 8 * t + np.random.default_rng(0).normal(size=len(t))


def test_pieces_keep_equal_times_equal():
    t = np.repeat(np.random.default_rng(0).uniform(0.01, 0.1, 200).cumsum(), 2)
    pieces = cut([Series.of(kf.Tracks([descent(t)], times=[t]), 0)], 3)
    real = np.isfinite(pieces.y[:, 1:])
    assert_array_equal((np.diff(pieces.t) == 0)[real], (np.diff(t[pieces.row]) == 0)[real])


@pytest.mark.parametrize(
    ("times", "tied"),
    [
        ([0.3, 0.1 + 0.2, 0.4, 0.5], True),
        ([1.7e9, np.nextafter(1.7e9, 2e9), 1.7e9 + 0.01, 1.7e9 + 0.02], True),
        ([100.0, sum([0.1] * 999, 0.1 + 1e-11), 100.1, 100.2], True),
        ([0, 1e-3, 3600, 7200], False),
        (1_700_000_000 * 10**9 + np.arange(4), False),
    ],
)
def test_only_rounding_is_taken_for_a_tie(times, tied):
    tracks = kf.Tracks([np.zeros(4)], times=[times])
    dt = with_ties_restored(tracks).rows.dt
    assert tracks.rows.dt[0] > 0
    assert_array_equal(dt, tracks.rows.dt * [not tied, 1, 1, 1])


@pytest.mark.parametrize("command", ["smooth", "filter", "forecast"])
@pytest.mark.parametrize("twins", [1, 150])
def test_times_a_rounding_apart_give_what_equal_times_give(estimated, command, twins):
    t = 0.3 + 0.01 * np.sort(np.r_[:twins, : 300 - twins])
    near = np.where(np.diff(t, prepend=0) == 0, np.nextafter(t, np.inf), t)
    x = descent(t)
    exact, _ = estimated({"t": t, "x": x}, command)
    found, err = estimated({"t": near, "x": x}, command)
    assert "Warning" not in err
    assert_allclose(found.cast(float), exact.cast(float), rtol=1e-5)
    if command == "smooth":
        slope = np.polyfit(t, x, 1)[0]
        assert (abs(found["x_rate"] - slope) < 2 * found["x_rate_std"]).all()
        assert found["x_rate_std"].max() < 1.5


@pytest.mark.parametrize("layout", ["pairs", "sparse"])
def test_the_noise_is_learned_however_short_the_usual_interval_is(estimated, layout):
    """Two sensors fire 10 microseconds apart, or the rows between the readings are empty."""
    rng, Q, R = np.random.default_rng(0), 0.05, 0.25
    a, b = rng.normal(size=(2, 200)) * Q**0.5
    x = np.repeat((a.cumsum() - a / 2 + b / 12**0.5).cumsum(), 2) + rng.normal(0, R**0.5, 400)
    if layout == "sparse":
        x[1::2] = np.nan
    t = np.repeat(np.arange(200.0), 2) + np.tile([0, 1e-5], 200)
    values, err = estimated({"t": t, "x": x}, "fit")
    assert "Warning" not in err
    assert (abs(values["estimate"] - np.array([Q, R])) < 3 * values["stderr"]).all()
    assert (values["stderr"] < np.array([Q, R]) / 3).all()


def test_a_fit_that_never_moved_is_not_called_the_best(estimated, monkeypatch):
    fit = kf.fit
    monkeypatch.setattr(kf, "fit", lambda *a, **k: fit(*a, **k | {"penalty": lambda _: np.nan}))
    t = 0.01 * np.arange(300)
    assert "Q and R are guesses" in estimated({"t": t, "x": descent(t)})[1]


@pytest.mark.slow
def test_the_real_rocket_descends_under_its_parachute(kfjax, data):
    source = data / "formats" / "telemetrum.csv"
    result = kfjax("smooth --time time --columns height -o out.csv", source)
    assert result.status == 0 and "Warning" not in result.err, result.err
    out = pl.read_csv("out.csv").filter(pl.col("time").is_between(40, 150))
    assert out["height_rate"].mean() == pytest.approx(-27, abs=1)
    assert out["height_rate_std"].median() < 15
