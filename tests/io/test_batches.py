"""Data sets whose files differ from each other."""

import datetime as dt
import itertools

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from kfjax import io
from kfjax.io import TableError


@pytest.fixture
def save(tmp_path):
    def save(name, **columns):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table(columns), tmp_path / name)

    return save


@pytest.fixture
def tracks(tmp_path):
    """Each track of the folder, by id."""

    def tracks(columns="x", **options):
        tables = io.batches(tmp_path, columns, **{"id": "id", **options})
        return {track.ids[0]: track.rows for table in tables for track in table.tracks}

    return tracks


STORED = {
    "float64": pa.array([5e6 + 0.1, 1e-50]),
    "float32": pa.array([0.1, 2.5], pa.float32()),
    "int8": pa.array([1, -2], pa.int8()),
    "uint64": pa.array([2**63, 1], pa.uint64()),
    "bool": pa.array([True, False]),
    "null": pa.nulls(2),
    "text": pa.array(["0.25", "nan"]),
}


@pytest.mark.parametrize("kinds", list(itertools.permutations(STORED, 2)), ids="-".join)
def test_each_file_gives_its_values_as_written(save, tracks, kinds):
    for i, kind in enumerate(kinds):
        save(f"{i}.parquet", id=["a", "a"], x=STORED[kind])
    written = [value for kind in kinds for value in STORED[kind].to_pylist()]
    expected = [np.nan if value is None else float(value) for value in written]
    np.testing.assert_array_equal(tracks()["a"].y[:, 0], expected)


def test_a_mark_of_missing_is_found_in_each_files_precision(save, tracks):
    save("a.parquet", id=[1, 1], x=pa.array([-999.9, 1], pa.float32()))
    save("b.parquet", id=[1, 1], x=[-999.9, 2])
    np.testing.assert_array_equal(tracks(missing=-999.9)[1].y[:, 0], [np.nan, 1, np.nan, 2])


@pytest.mark.parametrize(
    ("first", "second", "step"),
    [
        (pa.array([1], pa.int8()), [1.5], 0.5),
        (pa.array([1], pa.int32()), [2**40 + 1], 2**40),
        (pa.array([1], pa.timestamp("ms")), pa.array([10**6 + 1], pa.timestamp("ns")), 1e-9),
        ([dt.date(2024, 1, 1)], [dt.datetime(2024, 1, 1, 1)], 3600),
        (pa.array([0], pa.timestamp("s", "+05:30")), pa.array([9], pa.timestamp("s", "CET")), 9),
    ],
)
def test_times_of_different_types(save, tracks, first, second, step):
    save("a.parquet", id=[1], t=first, x=[0])
    save("b.parquet", id=["1"], t=second, x=[0])
    assert tracks(time="t")["1"].dt[0] == step


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ([2**53 + 1], [1.5], "a.parquet, column 't': '9007199254740993' does not fit"),
        ([dt.date(1500, 1, 1)], pa.array([1], pa.timestamp("ns")), "does not fit"),
        ([1], [dt.datetime(2024, 1, 1)], "Int64 in .*a.parquet, but Datetime.* in .*b.parquet"),
        (pa.array([0], pa.timestamp("s")), pa.array([0], pa.timestamp("s", "UTC")), "one type"),
        ([20240131], [20240132], "like dates in some batches only"),
    ],
)
def test_times_that_do_not_go_together(save, tracks, first, second, message):
    save("a.parquet", id=[1], t=first, x=[0])
    save("b.parquet", id=[2], t=second, x=[0])
    with pytest.raises(TableError, match=message):
        tracks(time="t", rows=1)


@pytest.mark.parametrize("lacking", ["a", "b"])
def test_a_file_that_lacks_a_column_is_refused_before_any_batch(save, tmp_path, lacking):
    for name in "ab":
        save(f"{name}.parquet", id=[name, name * 2], **{"z" if name == lacking else "x": [1, 2]})
    with pytest.raises(TableError, match=rf"{lacking}\.parquet has no column 'x'"):
        next(iter(io.batches(tmp_path, "x", id="id", rows=1)))


def test_columns_that_are_not_asked_for_do_not_matter(save, tracks, tmp_path):
    save("a.parquet", id=[1], x=[1.0], other=pa.array([0], pa.timestamp("s", "+05:30")))
    save("b.parquet", other=[["text"]], X=[2.0], ID=[1])
    save("empty.parquet", other=pa.array([], pa.int8()))
    (tmp_path / "_SUCCESS").touch()
    np.testing.assert_array_equal(tracks()[1].y[:, 0], [1, 2])


@pytest.mark.parametrize(
    ("folders", "ids"),
    [
        (["007", "7"], ["007", "7"]),
        (["10", "2", "-1"], [2, 10, -1]),
        (["a%2Fb", "NA", "0x10"], ["0x10", "NA", "a/b"]),
        (["3000000000"], [3_000_000_000]),
    ],
)
def test_partitions_keep_their_spelling(save, tracks, folders, ids):
    for folder, part in itertools.product(folders, (0, 1)):
        save(f"id={folder}/part-{part}.parquet", x=[part])
    found = tracks(rows=1)
    assert list(found) == ids
    assert all(rows.y[:, 0].tolist() == [0, 1] for rows in found.values())


def test_files_and_folders_come_in_natural_order(save, tracks):
    for step, (day, part) in enumerate(itertools.product((9, 10), (1, 2, 10))):
        save(f"id=a/day={day}/part-{part}.parquet", x=[step])
    np.testing.assert_array_equal(tracks()["a"].y[:, 0], range(6))
    np.testing.assert_array_equal(tracks(time="day")["a"].t, [9, 9, 9, 10, 10, 10])


def test_one_file_of_a_partition_is_read_and_never_replaced(save, echo, tmp_path):
    save("id=7/a.parquet", x=[1.0])
    (table,) = io.batches(tmp_path / "id=7/a.parquet", "x", id="id")
    assert table.tracks.ids == (7,)
    with pytest.raises(TableError, match="is the input"):
        table.write(echo(table), tmp_path / "id=7/a.parquet")


def test_bad_data_sets(save, tracks, tmp_path):
    with pytest.raises(TableError, match="no rows"):
        tracks()
    with pytest.raises(FileNotFoundError):
        list(io.batches(tmp_path / "absent", "x", id="id"))
    save("id=__HIVE_DEFAULT_PARTITION__/a.parquet", x=[1.0])
    with pytest.raises(TableError, match="is not an id"):
        tracks()
    (tmp_path / "notes.txt").write_text("Not Parquet.")
    with pytest.raises(TableError, match=r"notes\.txt cannot be read as Parquet"):
        tracks()
