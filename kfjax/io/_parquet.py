"""Reading Parquet files."""

from typing import Any, BinaryIO

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from kfjax.io import _limits
from kfjax.io._arrow import from_arrow
from kfjax.io._cells import Cells, Request
from kfjax.io._errors import TableError
from kfjax.io._header import locate


def read_parquet(file: BinaryIO, name: str, size: int, request: Request) -> Cells:
    """The wanted columns. The footer tells their size before any is unpacked."""
    try:
        footer = pq.read_metadata(file)
        schema = footer.schema.to_arrow_schema()
        fields = [schema.field(i) for i in locate(schema.names, request, name)]
        names = [field.name for field in fields]
        unpacked = _declared_size(footer, fields, name)
        _limits.check_bytes(name, unpacked, size, _limits.PARQUET_RATIO)
        # One long string may be stored once and used in every row, so text is counted first.
        table = pq.ParquetFile(file, metadata=footer, read_dictionary=names).read(names)
        unpacked += sum(map(_text_size, table.columns))
        _limits.check_bytes(name, unpacked, size, _limits.PARQUET_RATIO)
        frame = pl.DataFrame(
            {
                wanted: from_arrow(table[field.name].cast(field.type), field)
                for wanted, field in zip(request.names, fields, strict=True)
            }
        )
    except (pa.ArrowException, OSError) as error:
        cause = str(error).strip().splitlines()[0]
        raise TableError(f"{name} is a damaged Parquet file ({cause}).") from error
    return Cells(frame, name, lambda index: index + 1)


def _declared_size(footer: Any, fields: list[Any], name: str) -> int:
    groups = [footer.row_group(i) for i in range(footer.num_row_groups)]
    rows = sum(group.num_rows for group in groups)
    _limits.check_shape(name, rows, footer.num_columns)
    for field in fields:
        if pa.types.is_nested(field.type):
            raise TableError(f"{name}, column {field.name!r}: expected one value in each cell.")
    names = {field.name for field in fields}
    leaves = [i for i in range(footer.num_columns) if footer.schema.column(i).path in names]
    pages = sum(group.column(i).total_uncompressed_size for group in groups for i in leaves)
    return max(pages, rows * sum(max(8, footer.schema.column(i).length) for i in leaves))


def _text_size(column: Any) -> int:
    if not pa.types.is_dictionary(column.type):
        return 0
    total = 0
    for chunk in column.chunks:
        words = pl.Series(chunk.dictionary)
        if words.dtype in (pl.String, pl.Binary):
            lengths = words.cast(pl.Binary).bin.size().cast(pl.Int64)
            total += int(lengths.gather(pl.Series(chunk.indices).drop_nulls()).sum())
    return total
