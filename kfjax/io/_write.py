"""Writing a table so that the file is either whole or untouched."""

import gzip
import os
from pathlib import Path
from typing import Any

import polars as pl

from kfjax._files import replacing
from kfjax.io._errors import TableError

_ENDINGS = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".parquet", ".pq")
_FORMULA = r"^(\s*[=+@-]|[\t\r])"
_NEGATIVE = r"^-(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


def check_target(path: Path, source: Path | None) -> None:
    """Refuse to write any kind of file over `source`, or where no file can be."""
    if path.exists():
        if source is not None and source.exists() and path.samefile(source):
            raise TableError(
                f"{path} is the input, which is never overwritten. Choose another name."
            )
        if not path.is_file():
            raise TableError(f"{path} is not a file, and cannot be replaced by one.")
    folder = path.resolve().parent
    if not folder.is_dir():
        raise TableError(f"{path} cannot be written: the folder {path.parent} does not exist.")
    if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise TableError(f"{path} cannot be written: permission denied.")


def is_table_name(path: Path) -> bool:
    """Whether the name gives a format that `write_table` knows."""
    return path.name.lower().endswith(_ENDINGS)


def check_table_target(path: Path, source: Path | None) -> None:
    """Refuse a path to which `write_table` cannot write. Cheap, so ask before a long run."""
    check_target(path, source)
    if not is_table_name(path):
        raise TableError(f"{path} must end in one of {', '.join(_ENDINGS)}, to give its format.")


def write_table(frame: pl.DataFrame, path: Path, spelled: list[pl.Series]) -> None:
    """Write `frame` in the format that the name gives. Text formats use the `spelled` columns."""
    name = path.name.lower()
    with replacing(path) as file:
        if name.endswith((".parquet", ".pq")):
            frame.write_parquet(file)
        elif name.endswith(".gz"):
            with gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as packed:
                _write_text(frame.with_columns(spelled), packed, name.removesuffix(".gz"))
        else:
            _write_text(frame.with_columns(spelled), file, name)


def _write_text(frame: pl.DataFrame, file: Any, name: str) -> None:
    header = _defused(pl.Series(frame.columns))
    columns = [_as_cells(c).alias(title) for c, title in zip(frame, header, strict=True)]
    separator = "\t" if name.endswith(".tsv") else ","
    # In slices, so that an interrupt is seen soon.
    for i, part in enumerate(pl.DataFrame(columns).iter_slices(200_000) if len(frame) else [frame]):
        file.write(part.write_csv(separator=separator, include_header=i == 0).encode())


def _as_cells(column: pl.Series) -> pl.Series:
    if column.dtype in (pl.String, pl.Categorical, pl.Enum):
        return _defused(column.cast(pl.String))
    if column.dtype == pl.Duration:
        return column.dt.total_nanoseconds() / 1e9
    if column.dtype.is_nested():
        raise TableError(f"Column {column.name!r} has several values in a cell. Write Parquet.")
    if column.dtype == pl.Binary:
        return column.bin.encode("hex")
    return column.fill_nan(None) if column.dtype.is_float() else column


def _defused(text: pl.Series) -> pl.Series:
    """Put an apostrophe before whatever a spreadsheet would run as a formula."""
    risky = text.str.contains(_FORMULA)
    if not risky.any():
        return text
    return ("'" + text).zip_with((risky & ~text.str.contains(_NEGATIVE)).fill_null(False), text)
