"""A Parquet data set that is larger than memory, a batch of whole tracks at a time."""

import dataclasses
import inspect
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from kfjax._model.arrays import as_count
from kfjax.io._errors import TableError
from kfjax.io._read import as_names, choose_columns, read
from kfjax.io._table import Table, has_numeric_times, with_sources

if TYPE_CHECKING:
    from kfjax.io._dataset import Dataset

_MOST_ROWS_IN_A_PIECE = 2**17


@dataclasses.dataclass(frozen=True)
class Batches:
    """Tables of whole tracks. Each iteration reads the data set afresh."""

    path: Path
    ids: list[str]
    rows: int
    options: dict[str, Any]

    def __iter__(self) -> Iterator[Table]:
        data = self._dataset()
        seen: set[Any] = set()
        numeric_times: set[bool] = set()
        before = 0
        for frame in self._frames(data):
            try:
                table = read(frame, id=self.ids, **self.options)
            except TableError as error:
                error.add_note(
                    f"In {self.path}, in the batch that follows its first {before} rows."
                )
                raise
            if repeated := seen.intersection(table.tracks.ids or ()):
                raise TableError(
                    f"{self.path}: the rows of track {repeated.pop()!r} are not all together, so "
                    "it would be cut in two. Sort the data set by id first."
                )
            seen.update(table.tracks.ids or ())
            numeric_times.add(has_numeric_times(table))
            if len(numeric_times) > 1:
                problem = f"{self.path} has times that look like dates in some batches only."
                raise TableError(problem, "If they are all numbers", "time_format", ["number"])
            before += frame.height
            yield with_sources(table, data.paths)

    def _dataset(self) -> "Dataset":
        from kfjax.io._dataset import Dataset  # pyarrow.dataset imports pandas, which is slow

        # This raises the TypeError that `read` would for a misspelt option.
        inspect.signature(read).bind(self.path, id=self.ids, **self.options)
        named = ("columns", "time", "inputs", "latitude", "longitude")
        chosen = choose_columns(id=self.ids, **{key: self.options.get(key) for key in named})
        missing = as_names(self.options.get("missing"))
        return Dataset(self.path, chosen.request(), missing, self.options.get("decimal"))

    def _frames(self, data: "Dataset") -> Iterator[pl.DataFrame]:
        """Runs of about `rows` rows, cut where the id changes."""
        waiting: list[pl.DataFrame] = []
        for piece in data.pieces(min(self.rows, _MOST_ROWS_IN_A_PIECE)):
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

    Files are read in the natural order of their names, and folders named like `id=7` give columns.
    Every file must have the columns that are asked for, but may store them in types of its own.

    Args:
        rows: About how many rows make a batch. A track that is longer is still kept whole.
    """
    rows = as_count(rows, "rows")
    ids = [id] if isinstance(id, str) else list(id)
    return Batches(Path(path).expanduser(), ids, rows, {"columns": columns, **options})
