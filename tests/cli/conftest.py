from typing import NamedTuple

import polars as pl
import pytest

from kfjax._cli import main


class Result(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def kfjax(tmp_path, monkeypatch, capsys, quick_compilation):
    """Runs a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("kfjax.setup", lambda **_: None)  # the tests have their own configuration

    def run(line, *more):
        return Result(main([*line.split(), *map(str, more)]), *capsys.readouterr())

    return run


@pytest.fixture
def estimated(kfjax):
    """The output of a command on a table that has a time `t`, and perhaps an `id`."""

    def run(table, command="smooth", flags=""):
        table = pl.DataFrame(table, nan_to_null=True)
        table.write_csv("in.csv")
        keys = " ".join(
            f"--{k} {c}" for k, c in (("id", "id"), ("time", "t")) if c in table.columns
        )
        columns = ",".join(c for c in table.columns if c not in ("id", "t"))
        result = kfjax(f"{command} in.csv {keys} --columns {columns} -o out.csv {flags}")
        assert result.status == 0 and not result.out, result.err
        return pl.read_csv("out.csv", schema_overrides={"id": pl.String}), result.err

    return run
