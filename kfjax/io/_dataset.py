"""A Parquet file, or a folder of them, as a stream of rows with the same columns and types."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq

from kfjax.io._arrow import from_arrow
from kfjax.io._cells import Request
from kfjax.io._errors import TableError
from kfjax.io._header import locate
from kfjax.io._promotion import common_type, promoted

_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_PLAIN_INTEGER = re.compile(r"0|-?[1-9]\d{0,17}")

Partition = dict[str, str | int | None]


@dataclass(frozen=True)
class _File:
    """Where a file has the wanted columns, each under the caller's name.

    Attributes:
        fields: Those that are in the file.
        constants: Those that its path gives, in folders named like `id=7`.
    """

    path: Path
    fields: dict[str, Any]
    constants: Partition

    def frame(self, batch: Any) -> pl.DataFrame:
        columns = {name: from_arrow(batch[f.name], f) for name, f in self.fields.items()}
        for name, value in self.constants.items():
            dtype = pl.Int64 if isinstance(value, int) else None
            columns[name] = pl.repeat(value, batch.num_rows, dtype=dtype, eager=True)
        return pl.DataFrame(columns)

    @property
    def schema(self) -> pl.Schema:
        return self.frame(pa.schema(self.fields.values()).empty_table()).schema


class Dataset:
    """The wanted columns of every file, in the natural order of the files' names.

    All the footers are read first, so a file that does not fit the others is refused before any
    row is given.
    """

    def __init__(
        self, path: Path, request: Request, missing: Sequence[str], decimal: str | None
    ) -> None:
        self.request, self.missing = request, missing
        paths = _paths(path)
        self.paths = tuple(file.absolute() for file in paths)
        root = path if path.is_dir() else Path(path.anchor)
        partitions = _partitions([file.relative_to(root).parent for file in paths])
        located = (_locate(*each, request) for each in zip(paths, partitions, strict=True))
        self.files = [file for file in located if file is not None]
        schemas = {file.path: file.schema for file in self.files}
        self.types = {name: common_type(name, schemas, request, decimal) for name in request.names}

    def pieces(self, rows: int) -> Iterator[pl.DataFrame]:
        """Frames of at most `rows` rows."""
        for file in self.files:
            names = [field.name for field in file.fields.values()]
            with _reading(file.path), pq.ParquetFile(file.path, buffer_size=2**20) as source:
                for batch in source.iter_batches(rows, columns=names, use_threads=False):
                    yield self._promoted(file.frame(batch), file.path)

    def _promoted(self, frame: pl.DataFrame, path: Path) -> pl.DataFrame:
        keys = self.request.ids + self.request.times
        return pl.DataFrame(
            promoted(frame[name], dtype, path, self.missing, exact=name in keys)
            for name, dtype in self.types.items()
        )


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, PermissionError):
        raise
    except (pa.ArrowException, OSError) as error:
        raise TableError(f"{path} cannot be read as Parquet: {error}") from error


def _paths(path: Path) -> list[Path]:
    """The files, without those that are hidden or start with `_`, and part-2 before part-10."""
    if path.is_file():
        return [path]
    with _reading(path):
        found: Any = pyarrow.dataset.dataset(path.absolute(), pa.schema([]), format="parquet")
    names = (Path(file).relative_to(path.absolute()) for file in found.files)
    return [path / name for name in sorted(names, key=_natural_key)]


def _natural_key(path: Path) -> list[tuple[list[str | int], str]]:
    """The name itself breaks a tie, so that the files of id=007 and id=7 stay apart."""
    key = []
    for name in path.parts:
        runs: list[Any] = re.split(r"(\d+)", name)
        runs[1::2] = map(int, runs[1::2])
        key.append((runs, name))
    return key


def _partitions(folders: list[Path]) -> list[Partition]:
    """The Hive partition of each folder. A key has integers only if that changes no spelling."""
    partitions: list[Any] = []
    for folder in folders:
        pairs = (map(unquote, name.split("=", 1)) for name in folder.parts if "=" in name)
        partitions.append({key: None if text == _NULL_PARTITION else text for key, text in pairs})
    for key in set().union(*partitions):
        having = [partition for partition in partitions if partition.get(key) is not None]
        if all(_PLAIN_INTEGER.fullmatch(partition[key]) for partition in having):
            for partition in having:
                partition[key] = int(partition[key])
    return partitions


def _locate(path: Path, partition: Partition, request: Request) -> _File | None:
    """The wanted columns of a file, or None if it has no rows."""
    with _reading(path), pq.ParquetFile(path) as source:
        schema = source.schema_arrow
        if source.metadata.num_rows == 0:
            return None
    header = [*schema.names, *(key for key in partition if key not in schema.names)]
    fields, constants = {}, {}
    for name, position in zip(request.names, locate(header, request, str(path)), strict=True):
        if position >= len(schema):
            constants[name] = partition[header[position]]
        elif pa.types.is_nested(schema.field(position).type):
            raise TableError(f"{path}, column {name!r}: expected one value in each cell.")
        else:
            fields[name] = schema.field(position)
    return _File(path, fields, constants)
