"""One type for a column that several files store in different ones, with no value changed."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path

import polars as pl

from kfjax.io._cells import Request, first
from kfjax.io._errors import TableError, shown
from kfjax.io._numbers import without_sentinels

_TEXT = (pl.String, pl.Categorical, pl.Enum)
_DATES = (pl.Date, pl.Datetime)


def common_type(
    name: str, schemas: Mapping[Path, pl.Schema], request: Request, decimal: str | None
) -> pl.DataType:
    """The type that holds a column's values in all the files."""
    first_with: dict[pl.DataType, Path] = {}
    for path, schema in schemas.items():
        if schema[name] != pl.Null:
            first_with.setdefault(schema[name], path)
    types = list(first_with)
    if len(types) <= 1:
        return types[0] if types else pl.Null()

    # As text, the id 7.0 would not be the id 7, and 1.234 may not be what it was as a number.
    floats_as_text = name not in request.ids + request.times and decimal != ","
    for one, other in itertools.combinations(types, 2):
        if not _compatible(one, other, floats_as_text):
            raise TableError(
                f"Column {name!r} is of type {one} in {first_with[one]}, but {other} in "
                f"{first_with[other]}. Save it with one type in all the files."
            )
    if any(dtype in _TEXT for dtype in types):
        return pl.String()
    if all(dtype.is_integer() for dtype in types):
        return pl.Int128() if pl.UInt64 in types else pl.Int64()
    if _is_number(types[0]):
        return pl.Float64()
    unit = "ns" if any(getattr(dtype, "time_unit", None) == "ns" for dtype in types) else "us"
    if types[0] == pl.Duration:
        return pl.Duration(unit)
    zones = set(map(_zone, types))
    return pl.Datetime(unit, zones.pop() if len(zones) == 1 else "UTC")


def promoted(
    column: pl.Series, dtype: pl.DataType, path: Path, missing: Sequence[str], exact: bool
) -> pl.Series:
    """`column` in the common type. If `exact`, as for ids and times, no value may be rounded."""
    if column.dtype in (dtype, pl.Null):
        return column.cast(dtype)
    if column.dtype.is_float() and not exact:
        # Once it is widened, a float32's -999.9 is no longer the -999.9 that marks it as missing.
        column = without_sentinels(column, missing).cast(pl.Float64)
    if column.dtype == pl.Boolean:
        column = column.cast(pl.Int8)
    wide = column.cast(dtype, strict=False)
    if exact and (column.dtype.is_integer() or column.dtype.is_temporal()):
        changed = wide.cast(column.dtype, strict=False).ne_missing(column)
        if changed.any():
            raise TableError(
                f"{path}, column {column.name!r}: {shown(column[first(changed)])} does not fit "
                f"the type {dtype}, which other files need. Save it with one type in all the files."
            )
    return wide


def _compatible(one: pl.DataType, other: pl.DataType, floats_as_text: bool) -> bool:
    pair = one, other
    if any(dtype in _TEXT for dtype in pair):
        return all(
            dtype in _TEXT or dtype.is_integer() or (floats_as_text and _is_number(dtype))
            for dtype in pair
        )
    if all(dtype in _DATES for dtype in pair):
        return (_zone(one) is None) == (_zone(other) is None)
    return all(map(_is_number, pair)) or all(dtype == pl.Duration for dtype in pair)


def _is_number(dtype: pl.DataType) -> bool:
    return dtype.is_numeric() or dtype == pl.Boolean


def _zone(dtype: pl.DataType) -> str | None:
    return getattr(dtype, "time_zone", None)
