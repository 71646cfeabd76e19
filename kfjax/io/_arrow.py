"""Arrow columns in polars, which lacks some of their types. Pandas need not be installed."""

import json
import re
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_WEEKDAYS = ("SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT")
_NUMPY_UNITS = {"A": "Y", "min": "m", "T": "m", "H": "h", "S": "s", "L": "ms", "U": "us", "N": "ns"}
_PERIOD = "pandas.period"


def from_arrow(array: Any, field: Any = None) -> pl.Series:
    """An Arrow column in polars.

    An offset such as +05:30 is no zone there, and becomes UTC. A period of pandas becomes the text
    of its start. `field` is the column's entry in a file's schema, which may mark it as periods.
    """
    frequency = period_frequency(pa.field("", array.type) if field is None else field)
    if frequency is not None:
        return _period_starts(pl.Series(array.cast(pa.int64())), frequency)
    if pa.types.is_dictionary(array.type) and pa.types.is_temporal(array.type.value_type):
        array = array.cast(array.type.value_type)
    if pa.types.is_timestamp(array.type) and re.match(r"(UTC|GMT)?[+-]", array.type.tz or ""):
        array = array.cast(pa.timestamp(array.type.unit, "UTC"))
    return pl.Series(array)


def period_frequency(field: Any) -> str | None:
    """The frequency of a column of periods, such as "Q-DEC", or None for any other column."""
    if getattr(field.type, "extension_name", None) == _PERIOD:
        return field.type.freq
    # Until pandas registers its type, Arrow gives the ordinals, and keeps the rest as metadata.
    metadata = field.metadata or {}
    if metadata.get(b"ARROW:extension:name") == _PERIOD.encode():
        return json.loads(metadata[b"ARROW:extension:metadata"])["freq"]
    return None


def _period_starts(ordinals: pl.Series, frequency: str) -> pl.Series:
    """The start of each period in ISO 8601, from its number since 1970. A year is just a year."""
    base, _, last = frequency.lstrip("0123456789").partition("-")
    count = ordinals.fill_null(0).to_numpy()
    if base == "Q":
        months = 3 * count + _MONTHS.index(last or "DEC") - 11
        starts = months.astype("datetime64[M]")
    elif base == "W":
        days = 7 * count + _WEEKDAYS.index(last or "SUN") - 10  # week 1 of W-SUN starts on day -3
        starts = days.astype("datetime64[D]")
    elif base == "B":
        starts = np.busday_offset(np.datetime64("1970-01-01"), count)
    else:
        starts = count.astype(f"datetime64[{_NUMPY_UNITS.get(base, base)}]")
    if starts.dtype == "datetime64[h]":
        starts = starts.astype("datetime64[m]")
    text = pl.Series(np.datetime_as_string(starts)).str.replace("T", " ", literal=True)
    return text.set(ordinals.is_null(), None)
