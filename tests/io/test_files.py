"""Workbooks, Parquet, limits on size, and writing."""

import datetime as dt
import gzip
import os
import zipfile

import numpy as np
import openpyxl
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from kfjax import io
from kfjax.io import TableError, _limits, _write


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save("in.xlsx")
    return book


def test_a_workbook(echo):
    times = [dt.datetime(2024, 4, 3, 12, 0, second) for second in (5, 0, 1)]
    rows = [["007", times[0], 1 / 3], [], [7, times[1], "2.5"], ["NA", times[2], "#N/A"]]
    rows.insert(0, [None, None, "m"])
    book = workbook(About=[["Trial 3"]], Data=[["Title"], [], [" ID", "t", "x"], *rows])
    book["Data"]["A7"].number_format = "000"
    book.save("in.xlsx")
    table = io.read("in.xlsx", "x", id="id", time="t")
    assert table.tracks.ids == ("007", "NA")
    np.testing.assert_array_equal(table.tracks.rows.y[:, 0], [2.5, 1 / 3, np.nan])
    assert echo(table)["t"].to_list() == times


def test_a_workbook_names_the_sheet_and_row_of_an_error():
    workbook(A=[["x"], [1]], B=[["t", "x"], [0, 1], [], [1, "#DIV/0!"]])
    with pytest.raises(TableError, match="sheet='A' or sheet='B'"):
        io.read("in.xlsx", "x")
    with pytest.raises(TableError, match="no sheet 'C'"):
        io.read("in.xlsx", "x", sheet="C")
    with pytest.raises(TableError, match="sheet 'B', row 4, column 'x': '#DIV/0!'"):
        io.read("in.xlsx", "x", time="t")
    assert io.read("in.xlsx", "x", sheet="a").tracks.rows.y.item() == 1


def test_parquet_keeps_its_types(echo):
    times = pl.Series([3, 1]).cast(pl.Datetime("ns", "Asia/Tokyo"))
    frame = pl.DataFrame({"id": ["=a", "007"], "k": [b"a", b"b"], "t": times, "x": [1.0, 2.0]})
    frame.write_parquet("in [1].data")
    table = io.read("in [1].data", "x", id=["id", "k"], time="t")
    table.write(echo(table), "out.parquet")
    result = pl.read_parquet("out.parquet").drop("x_std")
    assert result.equals(frame) and result.schema == frame.schema


def gzip_bomb():
    with open("bomb", "wb") as file:
        file.write(gzip.compress(b"id,x\n") + gzip.compress(b"1,1\n" * 2**22) * 1000)


def zip_bomb():
    with zipfile.ZipFile("bomb", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", bytes(2**27 + 1))


def far_cells():
    book = workbook(A=[["id", "x"]])
    for row in range(2, 300):
        book["A"].cell(row, 16_384, 1)
    book.save("bomb")


def one_long_cell():
    workbook(A=[["id", "x"], *[[7, 1]] * 500])
    space = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    entry = f'<Override PartName="/xl/words.xml" ContentType="{kind}"/><Override'.encode()
    with zipfile.ZipFile("in.xlsx") as source, zipfile.ZipFile("bomb", "w") as archive:
        archive.writestr(
            "xl/words.xml", f'<sst xmlns="{space}"><si><t>{"a" * 10**6}</t></si></sst>'
        )
        for name in source.namelist():
            part = source.read(name).replace(b't="n"><v>7<', b't="s"><v>0<')
            archive.writestr(name, part.replace(b"<Override", entry, 1))


def many_rows():
    ones = pa.chunked_array([np.ones(2**20, np.int8)] * 10)
    pq.write_table(pa.table({"id": ones, "x": ones}), "bomb", compression="zstd")


def one_long_string():
    ids = pa.DictionaryArray.from_arrays(np.zeros(100_000, np.int32), ["a" * 500_000])
    table = pa.table({"id": ids, "x": np.ones(100_000)})
    pq.write_table(table, "bomb", store_schema=False, write_statistics=False)


def long_line():
    with open("bomb", "wb") as file:
        file.write(b"x" * 2**21)


@pytest.mark.parametrize(
    "make", [gzip_bomb, zip_bomb, far_cells, one_long_cell, many_rows, one_long_string, long_line]
)
def test_a_small_file_that_swells_is_refused(make):
    make()
    with pytest.raises(TableError, match="limit"):
        io.read("bomb", "x", id="id")


@pytest.mark.parametrize("limit", ["ROWS", "COLUMNS", "BYTES"])
@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_limits(monkeypatch, limit, format):
    getattr(pl.DataFrame({"x": [1, 2], "y": [3, 4]}), f"write_{format}")("in")
    monkeypatch.setattr(_limits, limit, 1)
    with pytest.raises(TableError, match="limit"):
        io.read("in", "x")


@pytest.mark.parametrize("name", ["out.csv", "OUT.TSV", "out.csv.gz", "out.parquet"])
def test_what_is_written_reads_back_exactly(load, echo, name):
    table = load(f'id,t,x\n"a,""b""",0.10,{1 / 3}\n007,1e1,-1e-300\n')
    table.write(echo(table), name)
    again = io.read(name, "x", id="id", time="t").tracks
    assert again.ids == ('a,"b"', "007")
    np.testing.assert_array_equal(again.rows.y[:, 0], [1 / 3, -1e-300])
    np.testing.assert_array_equal(again.rows.t, [0.1, 10])


def test_formulas_stay_text_and_numbers_stay_numbers(load, echo, tmp_path):
    ids = ["=1+1", "+44", "@a", "-2+3", "-5", "a=b"]
    table = load("id,t,x\n" + "".join(f"{name},-1.50,-2\n" for name in ids))
    assert echo(table)["t"].to_list() == [-1.5] * 6
    table.write(echo(table).rename({"x_std": "=s"}), "out.csv")
    safe = ["'=1+1", "'+44", "'@a", "'-2+3", "-5", "a=b"]
    lines = ["id,t,x,'=s", *(f"{name},-1.50,-2.0,1.0" for name in safe)]
    assert (tmp_path / "out.csv").read_text().splitlines() == lines


def test_the_input_is_never_overwritten(load, echo, tmp_path):
    table = load("id,t,x\na,0,1\n")
    os.link("in.csv", "link.csv")
    os.mkdir("folder.csv")
    for path, message in {
        "in.csv": "never overwritten",
        "link.csv": "never overwritten",
        "folder.csv/../in.csv": "never overwritten",
        "folder.csv": "not a file",
        "nowhere/out.csv": "does not exist",
        "out.json": "must end in",
    }.items():
        with pytest.raises(TableError, match=message):
            table.write(echo(table), path)
    assert (tmp_path / "in.csv").read_text() == "id,t,x\na,0,1\n"


def test_an_interrupted_write_leaves_what_was_there(load, echo, tmp_path, monkeypatch):
    def interrupted(frame, file, name):
        file.write(b"half")
        raise KeyboardInterrupt

    table = load("id,t,x\na,0,1\n")
    (tmp_path / "old.csv").write_text("old")
    monkeypatch.setattr(_write, "_write_text", interrupted)
    for name in ("old.csv", "new.csv"):
        with pytest.raises(KeyboardInterrupt):
            table.write(echo(table), name)
    assert sorted(os.listdir()) == ["in.csv", "old.csv"]
    assert (tmp_path / "old.csv").read_text() == "old"
