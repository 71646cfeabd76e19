"""What the commands compute. Most tables share one shape, and so one compilation."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline

import kfjax as kf
from kfjax import models

Q, R, TRACKS, STEPS = 0.05, 0.25, 8, 60


def walk(seed=0):
    """A table of integrated random walks at uneven times, and their true positions."""
    random = np.random.default_rng(seed)
    dt = random.uniform(0.5, 1.5, (TRACKS, STEPS))
    a, b = random.normal(size=(2, *dt.shape)) * np.sqrt(Q * dt)
    rate = 1 + a.cumsum(1)
    x = ((rate - a / 2 + b / 12**0.5) * dt).cumsum(1).ravel()
    ids = np.repeat([f"{i:03}" for i in range(TRACKS)], STEPS)
    return {"id": ids, "t": dt.cumsum(1).ravel(), "x": random.normal(x, R**0.5)}, x


def learned(estimated, table):
    values, _ = estimated(table, "fit")
    assert list(values["parameter"]) == ["Q[x]", "R[x]"]
    return values["estimate"].to_numpy(), values["stderr"].to_numpy()


@pytest.mark.slow
def test_the_noise_is_learned_and_the_result_is_the_smoothing_spline(estimated):
    table, truth = walk()
    (q, r), errors = learned(estimated, table)
    assert (abs(np.array([q - Q, r - R])) < 3 * errors).all() and (errors < [Q / 4, R / 4]).all()

    order = np.random.default_rng(1).permutation(len(truth))
    out, err = estimated({name: column[order] for name, column in table.items()})
    assert out.columns == ["id", "t", "x", "x_rate", "x_std", "x_rate_std", "outlier"]
    assert list(out["id"]) == list(table["id"][order]) and list(out["t"]) == list(table["t"][order])
    assert not out["outlier"].any() and "R[x]" in err and "consistent with the data" in err
    out, t = out[np.argsort(order)], table["t"][:STEPS]
    spline = make_smoothing_spline(t, table["x"][:STEPS], lam=r / q)
    assert_allclose(out["x"][:STEPS], spline(t), atol=1e-4)
    assert_allclose(out["x_rate"][:STEPS], spline(t, 1), atol=1e-4)
    assert 0.85 < ((out["x"] - truth) / out["x_std"]).std() < 1.15


@pytest.mark.parametrize(
    ("scale", "offset", "pace", "epoch"),
    [(1e-9, 0, 1e9, 1.7e18), (1e12, 0, 1e-6, 0), (1e-2, 5e6, 1, 1.7e9)],
)
def test_units_change_only_the_units(estimated, scale, offset, pace, epoch):
    table, _ = walk()
    table["x"][100] += 50
    plain, _ = estimated(table)
    other, _ = estimated(table | {"x": scale * table["x"] + offset, "t": pace * table["t"] + epoch})
    assert_allclose((other["x"] - offset) / scale, plain["x"], atol=1e-3)
    assert_allclose(other["x_rate"] * pace / scale, plain["x_rate"], atol=1e-3)
    assert_allclose(other["x_std"] / scale, plain["x_std"], rtol=1e-3)
    assert list(other["outlier"].arg_true()) == [100]


@pytest.mark.parametrize("size", [15, 1e12])
def test_outliers_are_found_at_the_ends_of_tracks_and_in_bursts(estimated, size):
    table, truth = walk()
    wild = [0, 61, 179, 200, 201, 202, 298, 330, 400]
    table["x"][wild] += size
    out, _ = estimated(table)
    assert list(out["outlier"].arg_true()) == wild
    assert (abs(out["x"] - truth) < 4 * out["x_std"]).all() and out["x_std"].median() < 0.3


def test_a_jump_and_a_noisy_track_are_not_outliers(estimated):
    table, _ = walk()
    table["x"][30:STEPS] += 30
    table["x"][-STEPS:] += np.random.default_rng(2).normal(0, 5, STEPS)
    assert estimated(table)[0]["outlier"].sum() <= 2


def test_a_saved_model_gives_the_same_and_filters_without_looking_ahead(kfjax, estimated):
    table, _ = walk()
    table["x"][20] += 40
    direct, _ = estimated(table)
    assert kfjax("fit in.csv --id id --time t --columns x -o model.json").status == 0
    assert estimated(table, flags="--model model.json")[0].equals(direct)
    before, _ = estimated(table, "filter", "--model model.json")
    table["x"][21:STEPS] += 40
    after, _ = estimated(table, "filter", "--model model.json")
    assert before[:21].equals(after[:21]) and before["outlier"][20]


def test_a_forecast_goes_straight_on_from_the_filter(estimated):
    table, _ = walk()
    last = estimated(table, "filter")[0][STEPS - 1 :: STEPS]
    out, _ = estimated(table, "forecast", "--steps 2 --interval 3 --plot ahead.svg")
    assert list(out["id"]) == list(np.repeat(last["id"].to_numpy(), 2))
    assert_allclose(out["t"][1::2], last["t"] + 6)
    assert_allclose(out["x"][1::2], last["x"] + 6 * last["x_rate"])
    assert (out["x_std"][1::2] > out["x_std"][::2]).all() and "<svg" in Path(
        "ahead.svg"
    ).read_text()


@pytest.mark.parametrize("x", [np.zeros(480), np.full(480, 7.3), 1e6 + 0.1 * np.arange(480)])
def test_readings_without_noise_come_back_as_they_are(estimated, x):
    table = walk()[0] | {"t": np.arange(480.0), "x": x + 5 * (np.arange(480) == 77)}
    out, err = estimated(table)
    assert_allclose(out["x"], x, rtol=1e-12, atol=1e-12)
    assert list(out["outlier"].arg_true()) == [77] and "no noise" in err


def test_rows_that_were_logged_twice_do_not_hide_the_noise(estimated):
    table = {name: np.repeat(column[::2], 2) for name, column in walk()[0].items()}
    assert R / 2 < learned(estimated, table)[0][1] < 2 * R


def test_what_the_readings_leave_open_is_empty_but_a_position_is_held(estimated):
    table, _ = walk()
    table["x"][np.r_[:5, 6:STEPS, STEPS : 2 * STEPS]] = np.nan
    table["t"][200] = table["t"][199]
    for command in ("smooth", "filter"):
        out, err = estimated(table, command)
        assert_allclose(out["x"][:STEPS], table["x"][5])
        assert out["x_std"][:STEPS].count() == 1 and out["x_rate"][:STEPS].count() == 0
        assert out["x"][STEPS : 2 * STEPS].count() == 0 and "In 1 track a column has no" in err
        assert out["x"][2 * STEPS :].is_finite().sum() == len(out) - 2 * STEPS
    assert_allclose(estimated(table, "forecast", "--steps 2")[0]["x"][:2], table["x"][5])


@pytest.mark.parametrize("x", [[3.0], [3.0, 5.0, 4.0]])
def test_tiny_files_without_an_id_or_a_time(estimated, x):
    out, err = estimated({"x": x})
    assert (abs(out["x"] - np.array(x)) <= out["x_std"] * 2).sum() == len(x)
    assert not out["outlier"].any() and ("a guess" in err) == (len(x) == 1)


def test_a_random_walk_learns_the_published_noise_of_the_nile(estimated):
    from statsmodels.datasets import nile

    flow = {"x": nile.load().data["volume"].to_numpy()}
    values, _ = estimated(flow, "fit", "--model random-walk --outliers keep")
    # The weak prior moves them by a small part of a standard error.
    assert (abs(values["estimate"] - np.array([1469.18, 15098.5])) < values["stderr"] / 4).all()


def test_a_saved_model_whose_reading_is_a_sum_of_states(estimated):
    model = models.structural(models.level(0.1) + models.mean_reverting(3.0, 1.0), R=1e-8)
    kf.save(model, "series.json")
    x = np.random.default_rng(0).normal(size=12)
    out, _ = estimated({"x": x}, "filter", "--model series.json --outliers keep")
    assert_allclose(out["x"], x, atol=1e-6)
    assert_allclose(out[list(model.dynamics.names)].sum_horizontal(), x, atol=1e-6)


@pytest.mark.slow
def test_the_real_ships(kfjax, data):
    source = data / "ships" / "solent_ais.csv"
    where = "--latitude Latitude_degrees --longitude Longitude_degrees"
    result = kfjax(f"smooth --id MMSI --time Time {where} -o out.csv --plot map.png", source)
    assert result.status == 0 and "Warning" not in result.err, result.err
    given, out = pl.read_csv(source), pl.read_csv("out.csv")
    assert out["MMSI", "Time"].equals(given["MMSI", "Time"])
    far = given["Longitude_degrees"] > 50
    assert list(out["outlier"].filter(far)) == [True] and out["outlier"].mean() < 0.01
    assert out["Longitude_degrees"].is_between(-2, 0).sum() == len(given)
    metres = 111e3 * abs(out["Latitude_degrees"] - given["Latitude_degrees"])
    assert metres.quantile(0.99) < 20
    knots = np.hypot(out["east_rate"], out["north_rate"]) * 3600 / 1852
    assert abs(knots - given["SOG_knots"]).filter(given["SOG_knots"] > 5).median() < 0.5
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")


def test_student_t_flags_a_wild_reading_and_is_hardly_moved(estimated):
    table, truth = walk()
    table["x"][[100, 330]] += 50
    out, _ = estimated(table, flags="--outliers student-t")
    assert list(out["outlier"].arg_true()) == [100, 330]
    assert (abs(out["x"] - truth) < 4 * out["x_std"]).all() and out["x_std"].median() < 0.4


def pushed(R):
    """A level that the input moves, and readings of it in in.csv."""
    model = kf.Model(kf.LinearDynamics(1, 0.01, B=1), kf.LinearSensor(1, R), kf.Gaussian(0, 1))
    kf.save(model, "pushed.json")
    u, noise = np.random.default_rng(0).normal(size=(2, 50))
    x = np.cumsum(u) - u + noise / 2
    pl.DataFrame({"x": x, "push": u}).write_csv("in.csv")
    return model, x, u


def test_inputs_reach_a_saved_model(kfjax):
    model, x, u = pushed(0.25)
    line = "smooth in.csv --columns x --model pushed.json --outliers keep -o out.csv"
    assert kfjax(line, "--inputs", "push").status == 0
    assert_allclose(pl.read_csv("out.csv")["x"], kf.smooth(model, x, inputs=u).mean[:, 0])
    lacking = kfjax(line)
    assert lacking.status == 1 and "--inputs" in lacking.err


def test_a_saved_model_is_fitted_further(kfjax):
    model, x, u = pushed(kf.Positive(3.0))
    line = "fit in.csv --columns x --inputs push --model pushed.json --outliers keep -o new.json"
    result = kfjax(line)
    assert result.status == 0 and "sensor.R" in result.err, result.err
    expected = kf.fit(model, x, inputs=u).params["sensor.R"]
    assert_allclose(kf.load("new.json").sensor.R.value, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("forecast --model pushed.json", "future is not in the file"),
        ("smooth --model mixed.json --inputs push", "Leave out --inputs"),
        ("smooth --model mixed.json --outliers student-t", "--outliers student-t cannot"),
    ],
)
def test_options_that_a_saved_model_cannot_take(kfjax, line, complaint):
    prior, sensor = kf.Mixture([1, 1], [0, 1], [1, 1]), pushed(1.0)[0].sensor
    kf.save(kf.Model(kf.LinearDynamics(1, 1), sensor, prior), "mixed.json")
    result = kfjax(f"{line} in.csv --columns x -o out.csv")
    assert result.status == 1 and complaint in result.err


def test_one_wild_cell_leaves_the_verdict_on_the_other_columns_alone(estimated):
    table, truth = walk()
    table["y"] = truth + np.random.default_rng(1).normal(0, 0.5, len(truth))
    table["x"] += 1.5 * (-1) ** np.arange(len(truth))
    _, clean = estimated(table)
    table["y"][103] += 60
    out, err = estimated(table)
    assert list(out["outlier"].arg_true()) == [103]
    for text in (clean, err):
        assert "correlated from step to step" in text and " in x)" in text, text
        assert f"Tested on {TRACKS * (STEPS - 2)} steps" in text
