"""Types of column that pandas or Arrow have, and polars lacks."""

import datetime as dt
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from kfjax import io
from kfjax.io import TableError

FREQUENCIES = (
    "Q",
    "Q-MAR",
    "Q-JAN",
    "M",
    "2M",
    "W",
    "W-WED",
    "W-SAT",
    "D",
    "h",
    "15min",
    "s",
    "ms",
    "ns",
)


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_nullable_columns(backend, tmp_path):
    columns = {"a": [1, None, 3], "b": [1.5, 2.5, None], "c": [None, True, False]}
    frame = pd.DataFrame({"id": "x", "t": [1, 2, 4]} | columns)
    frame = frame.convert_dtypes(dtype_backend=backend)
    frame.to_parquet(tmp_path / "in.parquet")
    for source in (frame, tmp_path / "in.parquet"):
        rows = io.read(source, list(columns), id="id", time="t").tracks.rows
        np.testing.assert_array_equal(rows.y.T, np.array(list(columns.values()), float))
        np.testing.assert_array_equal(rows.t, [1, 2, 4])


@pytest.mark.parametrize("start", ["1969-11-05 23:59:59", "2023-11-01"])
@pytest.mark.parametrize("frequency", FREQUENCIES)
def test_periods_count_from_their_starts(echo, tmp_path, frequency, start):
    periods = pd.period_range(start, periods=5, freq=frequency, name="t")
    starts = periods.to_timestamp()
    frame = pd.DataFrame({"id": 1, "x": np.arange(5.0)}, index=periods)
    frame.to_parquet(tmp_path / "in.parquet")
    tables = [io.read(x, "x", time="t") for x in (frame, frame.reset_index())]
    for table in tables:
        assert list(echo(table)["t"]) == list(periods)
    tables.append(io.read(tmp_path / "in.parquet", "x", time="t"))
    tables.extend(io.batches(tmp_path, "x", id="id", time="t"))
    for table in tables:
        assert table.tracks.rows.t[0] == starts[0].timestamp()
        steps = np.diff(starts) / np.timedelta64(1, "s")
        np.testing.assert_array_equal(table.tracks.rows.dt[:-1], steps)


def test_years_are_numbers_and_an_unnamed_index_is_called_index():
    frame = pd.DataFrame({"x": [1, 2]}, index=pd.period_range("2023", periods=2, freq="Y"))
    np.testing.assert_array_equal(io.read(frame, "x", time="index").tracks.rows.t, [2023, 2024])


def test_periods_in_a_file_mean_the_same_without_pandas(tmp_path):
    frame = pd.DataFrame({"t": pd.period_range("2024Q1", periods=2, freq="Q"), "x": [1, 2]})
    frame.to_parquet(tmp_path / "in.parquet")
    script = (
        "from kfjax import io;"
        "assert io.read('in.parquet', 'x', time='t').tracks.rows.dt[0] == 91 * 86400"
    )
    script = script.replace("'in.parquet'", repr(str(tmp_path / "in.parquet")))
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("zone", ["+05:30", "+0530", "-03:30"])
@pytest.mark.parametrize("encoded", [False, True])
def test_any_offset_from_utc(zone, encoded):
    times = pa.array([0, 60], pa.timestamp("s", zone))
    source = pa.table({"t": times.dictionary_encode() if encoded else times, "x": [1, 2]})
    np.testing.assert_array_equal(io.read(source, "x", time="t").tracks.rows.t, [0, 60])


def test_objects_of_mixed_kinds_keep_their_times_and_zones():
    def read(*times):
        return io.read(pd.DataFrame({"t": times, "x": 1}), "x", time="t")

    one = dt.datetime(2024, 1, 1, 1)
    assert read(one.date(), one).tracks.rows.dt[0] == 3600
    with pytest.raises(TableError, match="only one of them has a time zone"):
        read(one.replace(tzinfo=dt.UTC), one)
    with pytest.raises(TableError, match="not a date or time"):
        read(dt.time(1, tzinfo=dt.UTC))
