"""Crossing between the caller's dataframe library and polars, in which the work is done."""

import datetime
from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import polars as pl
import pyarrow as pa

from kfjax.io._arrow import from_arrow, period_frequency
from kfjax.io._cells import Cells, Request
from kfjax.io._errors import TableError
from kfjax.io._header import locate, plain

_NAME = "The dataframe"


def read_frame(source: Any, request: Request) -> tuple[Cells, nw.DataFrame]:
    """The wanted columns, and the same in the caller's own library, with their types and index."""
    frame = _with_time_from_index(_wrap(source), request)
    positions = locate([str(column) for column in frame.columns], request, _NAME)
    own = frame[:, positions]
    own = own.rename(dict(zip(own.columns, request.names, strict=True)))
    return Cells(to_polars(own, request.times), _NAME, lambda index: index), own


def _wrap(source: Any) -> nw.DataFrame:
    if isinstance(source, pa.RecordBatch):
        source = pa.Table.from_batches([source])
    try:
        frame = nw.from_native(source, pass_through=True)
    except nw.exceptions.DuplicateError as error:
        raise TableError(" ".join(str(error).split())) from None
    if isinstance(frame, nw.LazyFrame):
        return frame.collect()
    if not isinstance(frame, nw.DataFrame):
        raise TableError(
            f"Expected a path or a pandas, polars or Arrow table, but got {type(source).__name__}."
        )
    return frame


def _with_time_from_index(frame: nw.DataFrame, request: Request) -> nw.DataFrame:
    """The frame with those levels of a pandas index that are time columns as columns."""
    index = nw.maybe_get_index(frame)
    if index is None:
        return frame
    columns = {plain(str(column)) for column in frame.columns}
    names = list(index.names) if index.names != [None] else ["index"]  # as reset_index calls it
    levels = {plain(str(name)): i for i, name in enumerate(names) if name is not None}
    wanted = [name for name in request.names if plain(name) in levels.keys() - columns]
    for name in wanted:
        if name not in request.times:
            raise TableError(f"{name!r} is the dataframe's index. Call reset_index() on it first.")
    if not wanted:
        return frame
    return _wrap(frame.to_native().reset_index([levels[plain(name)] for name in wanted]))


def to_polars(source: Any, times: Sequence[str] = ()) -> pl.DataFrame:
    """Any table as a polars one. Periods become their starts in `times`, and else their names."""
    frame = _wrap(source)
    if frame.implementation.is_polars():
        return frame.to_native()
    columns = {str(column.name): column for column in frame.iter_columns()}
    return pl.DataFrame({name: _to_series(x, name in times) for name, x in columns.items()})


def _to_series(column: Any, is_time: bool) -> pl.Series:
    try:
        array = column.to_arrow()
    except (pa.ArrowException, OverflowError):
        return _as_text(column)
    is_period = period_frequency(pa.field("", array.type)) is not None
    if is_period and is_time:
        return from_arrow(array)
    if isinstance(array.type, pa.BaseExtensionType) or array.type.num_fields:
        return _as_text(column)
    if column.dtype == nw.Object and pa.types.is_temporal(array.type) and _loses_in_arrow(column):
        return _as_text(column)
    return from_arrow(array)


def _as_text(column: Any) -> pl.Series:
    """Mixed objects and the like, whose text is what they have in common."""
    text = pl.Series(map(str, column.to_list()), dtype=pl.String)
    return text.set(pl.Series(column.is_null().to_numpy()), None)


def _loses_in_arrow(column: Any) -> bool:
    """Whether Arrow, which goes by the first object, would drop a zone or a time of day."""
    kinds = {
        (type(value), getattr(value, "tzinfo", None) is not None)
        for value in column.drop_nulls().to_list()
    }
    return len(kinds) > 1 or (datetime.time, True) in kinds


def beside(keys: nw.DataFrame, columns: pl.DataFrame) -> nw.DataFrame:
    """`columns` set to the right of `keys`, or in place of those of the same name."""
    if keys.implementation.is_polars():
        added = nw.from_native(columns)
    else:
        added = nw.from_arrow(columns.to_arrow(), backend=keys.implementation)
    return keys.with_columns(*added.iter_columns())
