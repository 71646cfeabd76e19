"""The century of two-digit years."""

import numpy as np
import polars as pl

from kfjax.io._cells import Cells

_PIVOT = 1969  # the earliest year that strptime gives for two digits
_NEAR_YEARS = 10


def with_posix_century(times: pl.Series) -> pl.Series:
    """Datetimes that polars read from two-digit years, with 69 as 1969, as strptime has it."""
    return _a_century_earlier(times, times.dt.year() >= _PIVOT + 100)


def settle_century(cells: Cells, name: str, times: pl.Series, two_digit: pl.Series) -> pl.Series:
    """Keep together the years that run across the pivot, and note how they were read.

    Years such as 67, 68, 69 would otherwise be a century apart. Such a column is taken to begin
    after the longest stretch of years that it lacks.
    """
    if not two_digit.any():
        return times
    years = times.filter(two_digit).dt.year().unique().sort().to_numpy()
    gaps = np.diff(years)
    gap_at_pivot = years[0] + 100 - years[-1]
    crosses_pivot = gap_at_pivot <= _NEAR_YEARS and gaps.max() > gap_at_pivot
    if crosses_pivot:
        latest = years[gaps.argmax()]
        times = _a_century_earlier(times, two_digit & (times.dt.year() > latest))
        years = np.where(years > latest, years - 100, years)
    span = " to ".join(map(str, sorted({years.min(), years.max()})))
    cells.notes.append(f"The years of {name!r} have no century, and were read as {span}.")
    return times


def _a_century_earlier(times: pl.Series, where: pl.Series) -> pl.Series:
    if not where.any():
        return times
    return times.dt.offset_by("-100y").zip_with(where.fill_null(False), times)
