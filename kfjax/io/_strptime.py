"""Reading times in a strptime format, with the meaning that `datetime.strptime` gives it.

Polars reads a whole column at once, but in a dialect of its own: its %f counts nanoseconds, its %Z
skips the zone, and it wants whole dates. So the format is translated. The cells that polars still
leaves go to `datetime.strptime`, one by one.
"""

import datetime
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from kfjax.io._cells import Cells, first
from kfjax.io._century import settle_century, with_posix_century

Unit = Literal["us", "ns"]

_DIRECTIVE = re.compile(r"%[-_0#:.369]*(.)")
# The letters of the directives that give each field, polars' own included.
_YEAR = "YyCGgFDxvcs+"
_MONTH = "mbBhjUWVFDxvcs+"
_DATE = _YEAR + _MONTH + "de"
_HOUR = "HkIlTRXrcs+"
_MINUTE = "MTRXrcs+"
_WIDTHS = {"Y": 4, "j": 3} | dict.fromkeys("ymdHIMS", 2)
_UTC_NAMES = ("UTC", "GMT", "Z")
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_MICROSECOND = datetime.timedelta(microseconds=1)


def unit_of(text: pl.Series) -> Unit:
    """Microseconds, whose range is the wider, unless the text is finer."""
    return "ns" if text.str.contains(r"[.,]\d{6}0*[1-9]").any() else "us"


def parse(text: pl.Series, format: str, unit: Unit) -> pl.Series:
    """The datetimes that `text` spells in a format of polars' dialect, and null for the rest."""
    # %Y also accepts 24, as the year 24; and nanoseconds wrap around outside their range.
    times = text.str.to_datetime(format, time_unit="us", strict=False, cache=False)
    years = (1000, 9999) if unit == "us" else (1678, 2261)
    valid = times.dt.year().is_between(*years) if "%Y" in format else times.is_not_null()
    if unit == "ns":
        times = text.str.to_datetime(format, time_unit=unit, strict=False, cache=False)
    times = pl.select(pl.when(valid).then(times)).to_series()
    return with_posix_century(times) if Format(format).lacks_century else times


@dataclass(frozen=True)
class Format:
    """A strptime format, in the dialect of Python or of polars."""

    pattern: str

    def has(self, letters: str) -> bool:
        """Whether there is a directive with any of these letters."""
        return any(letter in letters for letter in _DIRECTIVE.findall(self.pattern))

    @property
    def has_date(self) -> bool:
        return self.has(_DATE)

    @property
    def lacks_century(self) -> bool:
        return self.has("yDx") and not self.has("CY")

    @property
    def period(self) -> np.timedelta64 | None:
        """The time after which the text repeats, for want of a larger field."""
        if self.has(_YEAR):
            return None
        if self.has(_MONTH):
            return np.timedelta64(365, "D")
        if self.has_date:
            return np.timedelta64(28, "D")
        if self.has("Il") and not self.has("pP"):
            return np.timedelta64(12, "h")
        if self.has(_HOUR):
            return np.timedelta64(24, "h")
        return np.timedelta64(1, "h" if self.has(_MINUTE) else "m")

    def read(self, text: pl.Series) -> pl.Series:
        """The datetimes, in UTC if they have a zone. Reading may stop at the first null."""
        times = self._read_in_year(text, 1900)
        may_be_leap_day = times.has_nulls() and self.has_date and not self.has(_YEAR)
        if may_be_leap_day:
            times = min(times, self._read_in_year(text, 1904), key=pl.Series.null_count)
        return times

    def for_writing(self, cell: str) -> str:
        """The format in which polars writes times that look like this one."""
        prefix, defaults = self._defaults(1904)
        cells = pl.Series([prefix + cell])
        patterns = list(self._translations())
        fitting = (each for each in patterns if _ticks(cells, defaults + each, "us").count())
        offset = "%:z" if "%#z" in self.pattern else "%z"  # %#z is for reading only
        return next(fitting, patterns[0]).replace("%#z", offset)

    def is_short_of_digits(self, text: pl.Series) -> pl.Series:
        """Which cells lack a digit where fields run together: is 130 in %H%M 1:30 or 13:00?"""
        runs = re.findall(f"(?:%[{''.join(_WIDTHS)}])+", self.pattern.replace("%%", " "))
        widths = [sum(_WIDTHS[letter] for letter in run[1::2]) for run in runs if len(run) > 2]
        if not widths:
            return pl.repeat(False, len(text), eager=True)
        return ~text.str.contains(".*".join(rf"\d{{{width}}}" for width in widths))

    def _read_in_year(self, text: pl.Series, year: int) -> pl.Series:
        unit = unit_of(text)
        prefix, defaults = self._defaults(year)
        text = prefix + text if prefix else text
        ticks = pl.repeat(None, len(text), dtype=pl.Int64, eager=True)
        for pattern in self._translations():
            if ticks.has_nulls():
                left = ticks.is_null().arg_true()
                ticks.scatter(left, _ticks(text.gather(left), defaults + pattern, unit))
        if ticks.has_nulls():
            left = ticks.is_null().arg_true()
            patterns = [defaults + pattern for pattern in self._with_zone_named()]
            ticks.scatter(left, _ticks_by_python(text.gather(left), patterns, unit))
        return ticks.cast(pl.Datetime(unit, "UTC" if self.has("zZ+") else None))

    def _defaults(self, year: int) -> tuple[str, str]:
        """Text for the fields that the format lacks, and its directives, to go before a cell."""
        fields = {}
        if not self.has_date:
            fields["%Y-%m-%d "] = "1970-01-01 "
        elif not self.has(_YEAR):
            fields["%Y "] = f"{year} "
        has_clock = self.has(_HOUR + _MINUTE + "Sf")
        if has_clock and not self.has(_HOUR):
            fields["%H "] = "00 "
        if has_clock and not self.has(_MINUTE):
            fields["%M "] = "00 "
        return "".join(fields.values()), "".join(fields)

    def _with_zone_named(self) -> list[str]:
        """The format with each name of UTC for %Z. Beside an offset, the name does not matter."""
        if not self.has("Z") or self.has("z"):
            return [self.pattern]
        return [_replaced(self.pattern, {"%Z": name}) for name in _UTC_NAMES]

    def _translations(self) -> Iterator[str]:
        """Formats for polars, which between them read the usual spellings."""
        fractions = ("%6f", "%3f", "%9f")
        patterns = (
            _replaced(pattern, {".%f": "%.f", "%f": fraction, "%z": "%#z"})
            for pattern, fraction in itertools.product(self._with_zone_named(), fractions)
        )
        return iter(dict.fromkeys(patterns))


def read_formatted(cells: Cells, name: str, text: pl.Series, format: Format) -> pl.Series:
    """The datetimes that `text` spells in the caller's format."""
    if format.has("UWV") and not format.has("aAuwdej"):
        problem = f"cannot be read with {format.pattern!r}, which has a week but no day of it."
        raise cells.error(name, 0, problem, "To change it", "time_format")
    times = format.read(text)
    short = format.is_short_of_digits(text)
    bad = times.is_null() | short
    if bad.any():
        row = first(bad)
        problem = f"does not have the format {format.pattern!r}."
        if short[row]:
            problem += " Fields that run together need all their digits, leading zeros included."
        if format.has("Z") and not format.has("z"):
            problem += (
                " Only UTC and GMT can stand for %Z, as other names are ambiguous. If all rows "
                "have the same zone, write its name in the format."
            )
        if format.has("pP") and format.has("Hk"):
            problem += " An hour with AM or PM is %I, not %H."
        raise cells.error(name, row, problem, "To change it", "time_format")
    if format.has_date and not format.has(_YEAR):
        year = times.dt.year()[0]
        cells.notes.append(f"The dates of {name!r} have no year, and were read as of {year}.")
    if format.lacks_century:
        times = settle_century(cells, name, times, times.is_not_null())
    return times


def _replaced(pattern: str, directives: dict[str, str]) -> str:
    return re.sub(r"\.%f|%.", lambda found: directives.get(found[0], found[0]), pattern)


def _ticks(text: pl.Series, pattern: str, unit: Unit) -> pl.Series:
    """Each cell's time since 1970 by polars, or null if it cannot read the cell or the format."""
    try:
        return parse(text, pattern, unit).to_physical()
    except pl.exceptions.PolarsError:
        return pl.repeat(None, len(text), dtype=pl.Int64, eager=True)


def _ticks_by_python(text: pl.Series, patterns: list[str], unit: Unit) -> pl.Series:
    """Each cell's time since 1970 by `datetime.strptime`, up to the first that it cannot read."""
    ticks: dict[str, int] = {}
    for cell in text.unique(maintain_order=True):
        moment = next(filter(None, (_strptime(cell, pattern) for pattern in patterns)), None)
        if moment is None:
            break
        count = (moment - _EPOCH) // _MICROSECOND * (1000 if unit == "ns" else 1)
        if abs(count) >= 2**63:
            break
        ticks[cell] = count
    return pl.Series([ticks.get(cell) for cell in text], dtype=pl.Int64)


def _strptime(cell: str, pattern: str) -> datetime.datetime | None:
    """The time in a cell, unless its weekday, its AM or PM or its day of the year is wrong."""
    try:
        moment = datetime.datetime.strptime(cell, pattern)
    except (ValueError, re.error):
        return None
    for letters, directive in (("aA", "%a"), ("p", "%p"), ("j", "%j")):
        if Format(pattern).has(letters) and moment.strftime(directive).lower() not in cell.lower():
            return None
    return moment if moment.tzinfo else moment.replace(tzinfo=datetime.UTC)
