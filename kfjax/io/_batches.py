"""A Parquet data set that is larger than memory, a batch of whole tracks at a time."""

import dataclasses
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.dataset

from kfjax._model.arrays import as_count
from kfjax.io._errors import TableError
from kfjax.io._read import read
from kfjax.io._table import Table


@dataclasses.dataclass(frozen=True)
class Batches:
    """Tables of whole tracks. Each iteration reads the data set afresh."""

    path: Path
    ids: list[str]
    rows: int
    options: dict[str, Any]

    def __iter__(self) -> Iterator[Table]:
        seen: set[Any] = set()
        before = 0
        for frame in self._frames():
            try:
                table = read(frame, id=self.ids, **self.options)
            except TableError as error:
                error.add_note(
                    f"In {self.path}, in the batch that follows its first {before} rows."
                )
                raise
            for repeated in seen.intersection(table.tracks.ids or ()):
                raise TableError(
                    f"{self.path}: the rows of track {repeated!r} are not all together, so it "
                    "would be cut in two. Sort the data set by id first."
                )
            seen.update(table.tracks.ids or ())
            before += frame.height
            yield table

    def _frames(self) -> Iterator[pl.DataFrame]:
        """Runs of about `rows` rows, cut where the id changes."""
        waiting: list[pl.DataFrame] = []
        for piece in self._pieces():
            waiting.append(piece)
            if sum(map(len, waiting)) >= self.rows:
                frame = pl.concat(waiting)
                runs = frame.select(pl.struct(self.ids).rle_id()).to_series().to_numpy()
                cut = int(np.searchsorted(runs, runs[-1]))  # the last track may go on
                waiting = [frame[cut:]]
                if cut:
                    yield frame[:cut]
        if not waiting:
            raise TableError(f"{self.path} has no rows of data.")
        yield pl.concat(waiting)

    def _pieces(self) -> Iterator[pl.DataFrame]:
        try:
            data = pyarrow.dataset.dataset(self.path, format="parquet", partitioning="hive")
            for name in set(self.ids) - set(data.schema.names):
                columns = ", ".join(data.schema.names)
                raise TableError(f"{self.path} has no column {name!r}. It has {columns}.")
            sizes = {"batch_size": min(self.rows, 2**17), "batch_readahead": 1}
            for piece in data.to_batches(fragment_readahead=1, use_threads=False, **sizes):
                if piece.num_rows:
                    yield pl.DataFrame(piece)
        except pa.ArrowException as error:
            raise TableError(f"{self.path} cannot be read as Parquet: {error}") from error


def batches(
    path: str | os.PathLike[str],
    columns: str | Sequence[str] = (),
    *,
    id: str | Sequence[str],
    rows: int = 1_000_000,
    **options: Any,
) -> Batches:
    """Read a Parquet file, or a folder of them, a batch of whole tracks at a time.

    Loop over the result for one `Table` after another, or give it to `fit` as `y`. The rows of a
    track must lie together, in any order. Other arguments are as for `read`.

    Args:
        rows: About how many rows make a batch. A track that is longer is still kept whole.
    """
    rows = as_count(rows, "rows")
    ids = [id] if isinstance(id, str) else list(id)
    return Batches(Path(path).expanduser(), ids, rows, {"columns": columns, **options})
