import subprocess
import sys

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from kfjax import io
from kfjax.io import TableError

LIBRARIES = {"pandas": lambda frame: frame, "polars": pl.from_pandas, "arrow": pa.table}


def scattered(rows=60):
    rng = np.random.default_rng(0)
    start = pd.Timestamp("2024-03-31 00:59:55.000000001", tz="Europe/London")
    return pd.DataFrame(
        {
            "name": pd.Categorical(rng.choice(["b", "a", " a"], rows)),
            "year": rng.integers(1, 3, rows).astype("int16"),
            "t": start + pd.to_timedelta(rng.integers(0, 10, rows), "s"),
            "x": rng.normal(size=rows),
            "u": np.arange(rows),
        }
    )


@pytest.mark.parametrize("library", LIBRARIES)
def test_rows_in_any_order_there_and_back(echo, library):
    frame = scattered()
    source = LIBRARIES[library](frame)
    table = io.read(source, "x", id=["name", "year"], time="t", inputs="u")

    groups = frame.groupby(["name", "year"], sort=False, observed=True)
    assert table.tracks.ids == tuple(key for key, _ in groups)
    for track, (_, group) in zip(table.tracks, groups, strict=True):
        group = group.sort_values("t", kind="stable")
        np.testing.assert_array_equal(track.rows.y[:, 0], group["x"])
        np.testing.assert_array_equal(track.rows.u[:, 0], group["u"])
        np.testing.assert_array_equal(track.rows.dt[:-1], group["t"].diff().dt.total_seconds()[1:])
    np.testing.assert_array_equal(table.order, table.tracks.rows.u[:, 0])

    result = echo(table)
    assert type(result) is type(source)
    before, after = (nw.from_native(f).select("name", "year", "t", "x") for f in (source, result))
    assert after.to_native().equals(before.to_native())


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_forecast_keeps_the_types(given, library):
    frame = scattered()
    source = LIBRARIES[library](frame)
    table = io.read(source, "x", id="name", time="t")
    result = nw.from_native(table.frame(given([2] * 3, np.ones((6, 1)), horizon=[1, 60])))
    assert result.schema["t"] == nw.from_native(source).schema["t"]
    last = frame.groupby("name", sort=False, observed=True)["t"].max()
    expected = [(k, t + pd.Timedelta(seconds=s)) for k, t in last.items() for s in (1, 60)]
    assert list(result.to_pandas()[["name", "t"]].itertuples(index=False)) == expected


def test_pandas_keeps_its_index_and_is_left_alone(echo):
    frame = pd.DataFrame({0: [1, None, "2.5"], "n": pd.array([1, None, 3])}, index=[7, 7, 2])
    copy = frame.copy()
    result = echo(io.read(frame, [0, "n"]))
    assert list(result.columns) == ["0", "n", "0_std", "n_std"]
    assert list(result.index) == [7, 7, 2]
    np.testing.assert_array_equal(result[["0", "n"]], [[1, 1], [np.nan, np.nan], [2.5, 3]])
    pd.testing.assert_frame_equal(frame, copy)


def test_an_offset_of_half_an_hour(echo, tmp_path):
    times = pd.to_datetime(["1970-01-01T05:30+05:30", "1970-01-01T05:31+05:30"])
    frame = pd.DataFrame({"t": times, "self": [1.0, 2.0]})
    frame.to_parquet(tmp_path / "in.parquet")
    for source in (tmp_path / "in.parquet", frame):
        table = io.read(source, "self", time="t")
        np.testing.assert_array_equal(table.tracks.rows.t, [0, 60])
    pd.testing.assert_frame_equal(echo(table)[["t", "self"]], frame)


def test_a_year_may_be_part_of_both_id_and_time(given):
    frame = pl.DataFrame({"year": [2005], "month": [12], "day": [31], "x": [1]})
    table = io.read(frame, "x", id="year", time=["year", "month", "day"])
    estimates = given([1], [[1]])
    assert table.frame(estimates).columns == ["year", "month", "day", "x", "x_std"]
    forecast = table.frame(given([1], [[1]], horizon=[86400]))
    assert forecast["year", "year_", "month", "day"].row(0) == (2005, 2006, 1, 1)


def test_a_forecast_without_times_counts_steps(given):
    table = io.read(pl.LazyFrame({"x": [1, 2, 3]}), "x")
    result = table.frame(given([2], [[4], [5]], horizon=[1, 2]))
    assert result.to_dict(as_series=False) == {"step": [3, 4], "x": [4, 5], "x_std": [1, 1]}


def test_names_of_columns(given):
    table = io.read(pl.DataFrame({"outlier": [1, 0], "x": [1, 2]}), "x", time="outlier")
    flags = np.array([True, False])
    estimates = given([2], [[1, 2, 3], [4, 5, 6]], names=("p", "v", "a"), outlier=flags)
    assert table.frame(estimates).columns[1:5] == ["x", "v", "a", "x_std"]
    assert table.frame(estimates, rates=True).columns[1:4] == ["x", "x_rate", "a"]
    result = table.frame(estimates, names=[None, "speed", None], extra={"nis": [0.5, 9]})
    assert result.to_dict(as_series=False) == {
        "outlier": [1, 0],
        "speed": [5, 2],
        "speed_std": [1, 1],
        "outlier_": [False, True],
        "nis": [9, 0.5],
    }


def test_what_does_not_fit_is_refused(given):
    table = io.read(pl.DataFrame({"x": [1, 2]}), "x")
    fitting = given([2], [[1], [2]])
    for estimates, options, message in [
        (given([1, 1], [[1], [2]]), {}, "do not match"),
        (fitting, {"names": ["a", "b"]}, "each of the 1 states"),
        (fitting, {"rates": True}, "too few"),
        (fitting, {"extra": {"a": [1]}}, "one value for each step"),
        (given([2] * 3, np.ones((6, 1)), horizon=np.ones((3, 2))), {}, "forecast has 3 tracks"),
    ]:
        with pytest.raises(ValueError, match=message):
            table.frame(estimates, **options)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ([1, 2], "got list"),
        (pd.DataFrame({"id": [1], "x": [1]}).set_index("id"), "reset_index"),
        (pd.DataFrame({"id": [1, np.nan], "x": [1, 2]}), "row 1, column 'id'"),
        (pd.DataFrame([[1, 2, 3]], columns=["id", "x", "x"]), "'x'"),
        (pl.DataFrame({"id": [1], "x": [[1, 2]]}), "not a number"),
        (pl.DataFrame({"id": [1], "x": [1]}).clear(), "no rows"),
    ],
)
def test_bad_frames(source, message):
    with pytest.raises(TableError, match=message):
        io.read(source, "x", id="id")


def test_importing_kfjax_loads_no_file_library():
    libraries = {"chardet", "narwhals", "openpyxl", "pandas", "polars", "pyarrow", "pyproj"}
    script = f"import sys, kfjax; assert not {libraries} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
