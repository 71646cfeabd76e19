"""Reading the time of each row from one column or several, and spelling new times alike."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from kfjax.io._dates import is_clock, read_clock, read_dates
from kfjax.io._errors import listed
from kfjax.io._header import plain
from kfjax.io._numbers import MISSING, Numbers, looks_numeric
from kfjax.io._strptime import Format, Unit, read_formatted

_PARTS = {
    "year": (1000, 9999),
    "month": (1, 12),
    "day": (1, 31),
    "hour": (0, 24),
    "minute": (0, 60),
    "second": (0, 61),
}
_MICROSECONDS = {"day": 86_400e6, "hour": 3600e6, "minute": 60e6, "second": 1e6}
_ALIASES = {"yr": "year", "yyyy": "year", "mo": "month", "mon": "month", "dd": "day"}
_ALIASES |= {"hr": "hour", "hh": "hour", "min": "minute", "sec": "second", "ss": "second"}
_INITIALS = {"y": "year", "m": "month", "mm": "month", "d": "day", "h": "hour"}
# Units that no column of a calendar has, though their values may lie in its range.
_OTHER_UNITS = ("quarter", "qtr", "week", "wk", "doy", "day of year", "dayofyear", "yday", "jday")
_OTHER_UNITS += ("weekday", "hhmm", "hhmmss", "ms", "msec", "millisecond", "microsecond")
_COMPACT = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


@dataclass(frozen=True)
class Times:
    """The time of each row.

    Attributes:
        values: Numbers, datetimes or durations.
        spell: Turns other such values into the table's own time columns.
        of_day: Whether the values are clock times without a date.
        period: After which they repeat, if the caller's format has no year.
    """

    values: pl.Series
    spell: Callable[[pl.Series], list[pl.Series]]
    of_day: bool = False
    period: np.timedelta64 | None = None


class TimeReader:
    """Reads the time columns of one table. Numbers given as text are respelled in `cells`."""

    def __init__(self, numbers: Numbers, order: str | None, format: str | None) -> None:
        self.numbers, self.cells = numbers, numbers.cells
        self.order, self.format = order, format
        self.numeric: dict[str, pl.Series] = {}

    def read(self, names: Sequence[str]) -> Times:
        for name in names:
            self._check_present(name)
        if self.format is not None and self.format != "number":
            return self._formatted(names, Format(self.format))
        if len(names) == 1:
            return self._single(names[0])
        start = self._single(names[0])
        if start.values.dtype == pl.Datetime and len(names) == 2:
            clock = self._single(names[1])
            if clock.values.dtype == pl.Duration:
                return self._date_and_clock(names, start, clock)
        return self._calendar(names, start)

    def _check_present(self, name: str) -> None:
        column = self.cells.frame[name]
        absent = column.is_null()
        if column.dtype == pl.String:
            absent |= column.str.strip_chars().str.to_lowercase().is_in(MISSING)
        elif column.dtype.is_float():
            absent |= ~column.is_finite()
        if absent.any():
            raise self.cells.error(name, absent, "is not a time. Give the row one, or delete it.")

    def _single(self, name: str) -> Times:
        column = self.cells.frame[name]
        dtype = column.dtype
        if dtype == pl.String:
            text = column.str.strip_chars()
            # The majority decides, so that it is the broken cell that a message names.
            sample = text.gather_every(max(1, len(text) // 100))
            if self.format == "number" or 2 * looks_numeric(sample).sum() > len(sample):
                return self._number(name)
            if is_clock(text[0]):
                return Times(read_clock(self.cells, name, text), _spell_clock, of_day=True)
            return self._dates(name, text)
        if dtype.is_numeric():
            return self._number(name)
        if dtype == pl.Time:
            return Times(column.cast(pl.Duration("ns")), _spell_time_of_day, of_day=True)
        if dtype == pl.Date:
            return Times(column.cast(pl.Datetime("us")), lambda new: [_narrowed(new, dtype)])
        if dtype in (pl.Datetime, pl.Duration):
            return Times(column, lambda new: [_narrowed(new, dtype)])
        raise self.cells.error(name, 0, f"is not a time, but of type {dtype}.")

    def _number(self, name: str) -> Times:
        column = self.cells.frame[name]
        if column.dtype == pl.String:
            text = self.numbers.spelled(name)
            column = text.cast(pl.Int64, strict=False)
            column = text.cast(pl.Float64) if column.has_nulls() else column
            if not column.is_finite().all():
                raise self.cells.error(name, ~column.is_finite(), "is not a time.")
            self.numeric[name] = text
        dtype = column.dtype
        if self.format is None and (dates := self._compact(name, column)):
            return dates
        values = column.cast(pl.Int64 if dtype.is_integer() else pl.Float64, strict=False)
        if values.has_nulls():
            raise self.cells.error(name, values.is_null(), "is too large to be a time.")
        return Times(values, lambda new: [_narrowed(new, dtype)])

    def _compact(self, name: str, column: pl.Series) -> Times | None:
        """Dates such as 20240131, which as numbers would leap at the end of each month."""
        digits = str(int(column[0]))
        format = _COMPACT.get(len(digits))
        if format is None or not "1800" <= digits[:4] <= "2199":
            return None
        text = self.numeric.get(name, column.cast(pl.String)).str.replace(r"\.0*$", "")
        if format.endswith("%S"):
            format += "%.f"
        same_length = text.str.contains(rf"^\d{{{len(digits)}}}(\.|$)").all()
        dates = text.str.to_datetime(format, time_unit="us", strict=False)
        if not same_length or dates.has_nulls() or not dates.dt.year().is_between(1800, 2199).all():
            return None
        self.cells.notes.append(f"Read the numbers of {name!r} as dates: {dates[0]}, and so on.")

        def spell(new: pl.Series) -> list[pl.Series]:
            text = _spell_dates(new, format)
            numbers = text.cast(column.dtype, strict=False)
            return [text if numbers.has_nulls() else numbers]

        return Times(dates, spell)

    def _dates(self, name: str, text: pl.Series) -> Times:
        dates, format = read_dates(self.cells, name, text, self.order)
        return Times(dates, lambda new: [_spell_dates(new, format)])

    def _formatted(self, names: Sequence[str], format: Format) -> Times:
        """The columns joined by spaces, and read with the caller's format."""
        columns = [_as_text(self.cells.frame[name]) for name in names]
        text = pl.select(pl.concat_str(columns, separator=" ")).to_series()
        dates = read_formatted(self.cells, names[0], text, format)
        written = format.for_writing(text[0])

        def spell(new: pl.Series) -> list[pl.Series]:
            spelled = _spell_dates(new, written) if format.has_date else new.dt.to_string(written)
            return spelled.str.splitn(" ", len(names)).struct.unnest().get_columns()

        return Times(dates, spell, period=format.period)

    def _date_and_clock(self, names: Sequence[str], date: Times, clock: Times) -> Times:
        self._check_is_day(names[0], date.values)

        def spell(new: pl.Series) -> list[pl.Series]:
            days = new.dt.truncate("1d")
            on_the_clock = new.dt.replace_time_zone(None) - days.dt.replace_time_zone(None)
            return date.spell(days) + clock.spell(on_the_clock)

        return Times(self._on_the_clock(names[1], date.values, clock.values), spell)

    def _check_is_day(self, name: str, dates: pl.Series) -> None:
        if (timed := dates != dates.dt.truncate("1d")).any():
            raise self.cells.error(name, timed, "has a time of day already. Use this column alone.")

    def _calendar(self, names: Sequence[str], start: Times) -> Times:
        """Year, month, day, hour and so on, or a date and the rest of them."""
        dated = start.values.dtype == pl.Datetime
        columns = names[1:] if dated else names
        expected = list(_PARTS)[3 if dated else 0 :]
        if len(columns) > len(expected):
            raise self.cells.error(names[-1], 0, "is in a time column after that of the seconds.")
        expected = expected[: len(columns)]
        called = _units_named(columns, expected)
        roles = called if sorted(called) == sorted(expected) else expected
        advice = "For another layout, such as %Y %j %H:%M"

        parts = {}
        for name, role, word in zip(columns, roles, called, strict=True):
            values, (low, high) = self._number(name).values, _PARTS[role]
            misnamed = word != role and word in (*_PARTS, *_OTHER_UNITS)
            bad = ~values.is_between(low, high) | misnamed
            if role == "hour":  # 0015 is a quarter past midnight
                bad |= self.cells.frame[name].cast(pl.String).str.contains(r"^\d{3}")
            if role not in _MICROSECONDS:
                bad |= values != values.floor()
            if bad.any():
                problem = f"is not a valid {role}. These columns are read as {', '.join(roles)}."
                raise self.cells.error(name, bad, problem, advice, "time_format")
            parts[role] = values
        if called != roles:
            self.cells.notes.append(f"Read {listed(columns)} as {', '.join(roles)}.")

        if dated:
            self._check_is_day(names[0], start.values)
            days = start.values
        else:
            days = self._days(parts, dict(zip(roles, columns, strict=True)))
            parts["day"] = parts["day"] % 1 if "day" in parts else pl.zeros(len(days), eager=True)
        spans = {role: parts[role] * size for role, size in _MICROSECONDS.items() if role in parts}
        elapsed = (
            pl.DataFrame(spans).sum_horizontal().round().cast(pl.Int64).cast(pl.Duration("us"))
        )
        types = [self.cells.frame[name].dtype for name in columns]

        def spell(new: pl.Series) -> list[pl.Series]:
            spelled = start.spell(new.dt.truncate("1d")) if dated else []
            for role, dtype in zip(roles, types, strict=True):
                part = _part(new, role, last=role == expected[-1])
                spelled.append(_narrowed(part, dtype if dtype.is_numeric() else pl.Int64()))
            return spelled

        return Times(self._on_the_clock(columns[0], days, elapsed), spell)

    def _on_the_clock(self, name: str, days: pl.Series, elapsed: pl.Series) -> pl.Series:
        """The moment at which the clock shows `elapsed` on each day, in the days' own zone."""
        finer_than_microseconds = (elapsed.dt.total_nanoseconds() % 1000 != 0).any()
        in_range = days.dt.year().is_between(1678, 2261).all()
        unit = "ns" if finer_than_microseconds and in_range else "us"
        local = days.dt.replace_time_zone(None).dt.cast_time_unit(unit)
        local += elapsed.dt.cast_time_unit(unit)
        zone = getattr(days.dtype, "time_zone", None)
        if zone is None:
            return local
        times = local.dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null")
        if times.has_nulls():
            problem = f"is not a time of that day in {zone}, where the clocks went forward."
            raise self.cells.error(name, times.is_null(), problem)
        if twice := local.dt.replace_time_zone(zone, ambiguous="null").null_count():
            self.cells.notes.append(
                f"{twice} time(s) of {name!r} came twice in {zone}, as the clocks went back. "
                "Each was read as the first."
            )
        return times

    def _days(self, parts: dict[str, pl.Series], names: dict[str, str]) -> pl.Series:
        year, month = (parts[role].cast(pl.Int64).to_numpy() for role in ("year", "month"))
        months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
        days = months.astype("datetime64[D]")
        if "day" in parts:
            days = days + (parts["day"].cast(pl.Int64).to_numpy() - 1).astype("timedelta64[D]")
            if (beyond := days.astype("datetime64[M]") != months).any():
                raise self.cells.error(names["day"], pl.Series(beyond), "is no day of that month.")
        return pl.Series(days.astype("datetime64[us]"))


def later(times: pl.Series, ahead: np.ndarray) -> pl.Series:
    """`times` moved on by `ahead`, which counts seconds unless the times are plain numbers."""
    if times.dtype.is_numeric():
        whole = times.dtype.is_integer() and np.all(ahead == np.round(ahead))
        return times + pl.Series(ahead.astype(np.int64) if whole else ahead)
    if getattr(times.dtype, "time_unit", None) == "ns":
        return times + pl.Series(np.round(ahead * 1e9).astype("timedelta64[ns]"))
    shift = pl.Series(np.round(ahead * 1e6).astype("timedelta64[us]"))
    return times.dt.cast_time_unit("us") + shift


def _as_text(column: pl.Series) -> pl.Series:
    return column.cast(pl.String).str.strip_chars()


def _units_named(columns: Sequence[str], expected: list[str]) -> list[str]:
    """The unit that each column's name says. Initials count only if they give all the units."""
    words = [plain(name) for name in columns]
    words = [word if word in _OTHER_UNITS else _ALIASES.get(word, word) for word in words]
    words = [word if word in _OTHER_UNITS else word.removesuffix("s") for word in words]
    spelled_out = [_INITIALS.get(word, word) for word in words]
    return spelled_out if sorted(spelled_out) == sorted(expected) else words


def _part(times: pl.Series, role: str, last: bool) -> pl.Series:
    """One field of each datetime. The last field takes what is left over, as a fraction."""
    value = getattr(times.dt, role)().cast(pl.Float64)
    if not last:
        return value
    every = {"month": "1mo", "day": "1d", "hour": "1h", "minute": "1m", "second": "1s"}[role]
    start = times.dt.truncate(every)
    return value + (times - start) / (start.dt.offset_by(every) - start)


def _narrowed(values: pl.Series, dtype: pl.DataType) -> pl.Series:
    """`values` in the type `dtype`, if that loses nothing."""
    narrow = values.cast(dtype, strict=False)
    return narrow if narrow.cast(values.dtype).eq_missing(values).all() else values


def _spell_dates(times: pl.Series, format: str) -> pl.Series:
    """Datetimes in the column's own format, or in ISO 8601 if that is too coarse for them."""
    text = times.dt.to_string(format.replace("%#z", "%:z"))
    unit: Unit = getattr(times.dtype, "time_unit", "us")
    again = Format(format).read(text)
    if again.dt.epoch(unit).eq_missing(times.dt.epoch(unit)).all():
        return text
    has_zone = getattr(times.dtype, "time_zone", None) is not None
    return times.dt.to_string("%Y-%m-%d %H:%M:%S%.f" + ("%:z" if has_zone else ""))


def _spell_clock(durations: pl.Series) -> list[pl.Series]:
    hours = durations.dt.total_hours().cast(pl.String).str.zfill(2)
    rest = (durations.dt.total_nanoseconds() % (3600 * 10**9)).cast(pl.Time)
    return [hours + rest.dt.to_string(":%M:%S%.f")]


def _spell_time_of_day(durations: pl.Series) -> list[pl.Series]:
    return [(durations.dt.total_nanoseconds() % (86_400 * 10**9)).cast(pl.Time)]
