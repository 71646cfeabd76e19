"""Crossing between the caller's dataframe library and polars, in which the work is done."""

from typing import Any

import narwhals.stable.v2 as nw
import polars as pl
import pyarrow as pa

from kfjax.io._cells import Cells, Request
from kfjax.io._errors import TableError
from kfjax.io._header import locate

_NAME = "The dataframe"


def read_frame(source: Any, request: Request) -> tuple[Cells, nw.DataFrame]:
    """The wanted columns, and the same in the caller's own library, with their types and index."""
    frame = _wrap(source)
    index = nw.maybe_get_index(frame)
    for name in request.names:
        if index is not None and name in index.names and name not in frame.columns:
            raise TableError(f"{name!r} is the dataframe's index. Call reset_index() on it first.")
    positions = locate([str(column) for column in frame.columns], request, _NAME)
    own = frame[:, positions]
    own = own.rename(dict(zip(own.columns, request.names, strict=True)))
    return Cells(to_polars(own), _NAME, lambda index: index), own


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


def to_polars(source: Any) -> pl.DataFrame:
    """Any table as a polars one."""
    frame = _wrap(source)
    if frame.implementation.is_polars():
        return frame.to_native()
    return pl.DataFrame({str(column.name): _to_series(column) for column in frame.iter_columns()})


def _to_series(column: Any) -> pl.Series:
    try:
        array = column.to_arrow()
    except (pa.ArrowException, OverflowError):
        array = None
    if array is None or isinstance(array.type, pa.BaseExtensionType) or array.type.num_fields:
        # Mixed objects, periods and the like: their text is what they have in common.
        text = pl.Series(map(str, column.to_list()), dtype=pl.String)
        return text.set(pl.Series(column.is_null().to_numpy()), None)
    return from_arrow(array)


def from_arrow(array: Any) -> pl.Series:
    """An Arrow column in polars, where an offset such as +05:30 is no zone and becomes UTC."""
    if pa.types.is_timestamp(array.type) and ":" in (array.type.tz or ""):
        array = array.cast(pa.timestamp(array.type.unit, "UTC"))
    return pl.Series(array)


def beside(keys: nw.DataFrame, columns: pl.DataFrame) -> nw.DataFrame:
    """`columns` set to the right of `keys`, or in place of those of the same name."""
    if keys.implementation.is_polars():
        added = nw.from_native(columns)
    else:
        added = nw.from_arrow(columns.to_arrow(), backend=keys.implementation)
    return keys.with_columns(*added.iter_columns())
