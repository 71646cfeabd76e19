"""Reading dates and clock times from text.

A cell's shape is turned into a strptime format, which then reads the whole column at once.
The cells that it leaves give the next format.
"""

import re
from typing import NamedTuple

import numpy as np
import polars as pl

from kfjax.io._cells import Cells
from kfjax.io._century import settle_century
from kfjax.io._strptime import parse, unit_of

ORDERS = ("dmy", "mdy", "ymd")
_MOST_FORMATS = 24
_WEEKDAY = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)([a-z]*)(,? +)", re.IGNORECASE)
_CLOCK = re.compile(
    r"(?P<gap>T|,? +|_)\d{1,2}:\d\d(?P<seconds>:\d\d(\.\d+)?)?(?P<half> ?[ap]m)?"
    r"(?P<zone> ?(Z|[+-]\d\d(:?\d\d)?))?$",
    re.IGNORECASE,
)
_FIXED_ORDER = {
    r"\d{4}([-/.])\d{1,2}\1\d{1,2}": "%Y{0}%m{0}%d",
    r"\d{4}([-/])\d\d": "%Y{0}%m",
    r"[A-Za-z]{3}([- ])\d{4}": "%b{0}%Y",
    r"[A-Za-z]{4,}([- ])\d{4}": "%B{0}%Y",
    r"\d{8}": "%Y%m%d",
    r"\d{8}([T_ ]?)\d{4}": "%Y%m%d{0}%H%M",
    r"\d{8}([T_ ]?)\d{6}(?:\.\d+)?": "%Y%m%d{0}%H%M%S%.f",
    r"\d{8}T\d{6}(?:\.\d+)?(?:Z|[+-]\d{4})": "%Y%m%dT%H%M%S%.f%#z",
}
_DURATION = (
    r"(?i)^(?:(?<days>\d{1,5}) days?,? )?(?<hours>\d{1,5}):(?<minutes>[0-5]\d)"
    r"(?::(?<seconds>[0-5]\d)(?:[.,](?<fraction>\d+))?)? ?(?<half>[ap]m)?$"
)


class _Attempt(NamedTuple):
    """A column as read in one order of day, month and year."""

    times: pl.Series  # null where unread
    formats: list[str]
    order_mattered: bool
    two_digit_year: pl.Series


def read_dates(
    cells: Cells, name: str, text: pl.Series, order: str | None
) -> tuple[pl.Series, str]:
    """The datetimes that `text` spells, in UTC if they have a zone, and the format of the first."""
    if not text.str.contains(r"^[0-9T:. Z/+-]*$").all():
        text = _regular(text)

    shape = re.match(r"(?:\D+ )?\d{1,2}([-/.])\d{1,2}\1(\d{4}|\d\d)", text[0])
    orders = ["dmy", "mdy"]
    if order is not None:
        orders = [order]
    elif shape and shape[1] == "-" and len(shape[2]) == 2:
        orders = list(ORDERS)
    attempts: dict[str, _Attempt] = {}
    for candidate in orders:
        attempts[candidate] = _read_in_order(cells, name, text, candidate)
        if not attempts[candidate].order_mattered:
            break

    whole = {key: found for key, found in attempts.items() if not found.times.has_nulls()}
    if not whole:
        best = min(attempts, key=lambda key: attempts[key].times.null_count())
        bad = attempts[best].times.is_null()
        if attempts[best].order_mattered:
            problem = f"is not a date in the order {best}, as the column is read."
            others = [other for other in ORDERS if other != best]
            raise cells.error(name, bad, problem, "For another order", "date_order", others)
        advice = "If it is one in an unusual form, such as %Y-%j %H:%M"
        raise cells.error(name, bad, "is not a date or time.", advice, "time_format")

    (chosen, found), *rivals = whole.items()
    # Nobody puts the month first between dots.
    if not (shape and shape[1] == "."):
        for _, rival in rivals:
            if (differs := rival.times != found.times).any():
                problem = "is ambiguous: no date in the column shows which number is the day."
                raise cells.error(name, differs, problem, "To say", "date_order", [*whole])
    if order is None and "ymd" not in attempts and found.two_digit_year.any():
        year_first = _read_in_order(cells, name, text, "ymd").times
        if _is_likelier(year_first, found.times):
            problem = "is ambiguous: the dates are in better order if the year comes first."
            differs = year_first != found.times
            raise cells.error(name, differs, problem, "To say", "date_order", ["ymd", chosen])
    if found.order_mattered and order is None:
        cells.notes.append(f"Read the dates of {name!r} in the order {chosen}.")
    return settle_century(cells, name, found.times, found.two_digit_year), found.formats[0]


def _is_likelier(times: pl.Series, other: pl.Series) -> bool:
    """Whether one reading of a column is whole, and both shorter and nearer to sorted."""
    if times.has_nulls():
        return False
    ticks, other_ticks = (each.to_physical().to_numpy() for each in (times, other))
    return np.ptp(ticks) < np.ptp(other_ticks) and _disorder(ticks) < _disorder(other_ticks)


def _disorder(ticks: np.ndarray) -> tuple[int, int]:
    """How many steps go against the usual direction, and to break a tie, how many go back."""
    steps = np.diff(ticks)
    backwards = int((steps < 0).sum())
    return min(backwards, int((steps > 0).sum())), backwards


def _regular(text: pl.Series) -> pl.Series:
    """Text with one spelling of spaces, UTC, ordinals, September and fractions of a second."""
    text = text.str.normalize("NFKC").str.replace(r"(?i) ?(UTC|GMT)$", "Z")
    text = text.str.replace(r"(?i)(UTC|GMT)([+-])", "$2").str.replace(r"(:\d\d),(\d)", "$1.$2")
    return text.str.replace(r"(\d)(st|nd|rd|th)\b", "$1").str.replace(r"(?i)\b(sep)t\b", "$1")


def _read_in_order(cells: Cells, name: str, text: pl.Series, order: str) -> _Attempt:
    unit = unit_of(text)
    times = pl.repeat(None, len(text), dtype=pl.Datetime(unit), eager=True)
    two_digit_year = pl.repeat(False, len(text), eager=True)
    formats: list[str] = []
    ordered = False
    while times.has_nulls() and len(formats) < _MOST_FORMATS:
        left = times.is_null().arg_true()
        cell = text[left[0]]
        format = _format_of(cell, order)
        if format is None or format in formats:
            break
        if formats and ("z" in format) != ("z" in formats[0]):
            problem = f"and {text[0]!r} cannot be compared: only one of them has a time zone."
            raise cells.error(name, left[0], problem)
        ordered |= len({_format_of(cell, other) for other in ORDERS}) > 1
        parsed = parse(text.gather(left) if formats else text, format, unit)
        if formats:
            times = times.to_physical().scatter(left, parsed.to_physical()).cast(times.dtype)
        else:
            times = parsed
        if "%y" in format:
            two_digit_year.scatter(left, parsed.is_not_null())
        formats.append(format)
    return _Attempt(times, formats, ordered, two_digit_year)


def _format_of(cell: str, order: str) -> str | None:
    """The strptime format of one cell, or None if it has no known shape."""
    if re.fullmatch(r"\w{3} \w{3} +\d\d? \d\d:\d\d:\d\d \d{4}", cell):
        return "%a %b %e %H:%M:%S %Y"
    before = after = ""
    if weekday := _WEEKDAY.match(cell):
        before, cell = ("%A" if weekday[2] else "%a") + weekday[3], cell[weekday.end() :]
    if clock := _CLOCK.search(cell):
        after = clock["gap"] + ("%I:%M" if clock["half"] else "%H:%M")
        after += ":%S%.f" if clock["seconds"] else ""
        after += re.sub(r"\S+", "%p", clock["half"] or "")
        after += re.sub(r"\S+", "%#z", clock["zone"] or "")
        cell = cell[: clock.start()]
    date = _format_of_date(cell, order)
    return None if date is None else before + date + after


def _format_of_date(cell: str, order: str) -> str | None:
    for pattern, format in _FIXED_ORDER.items():
        if found := re.fullmatch(pattern, cell):
            return format.format(*found.groups())
    if found := re.fullmatch(r"\d{1,2}([-/.])\d{1,2}\1(\d{4}|\d\d)", cell):
        format = found[1].join("%" + letter for letter in order)
        return format.replace("%y", "%Y") if len(found[2]) == 4 else format
    parts = re.fullmatch(r"([a-z]+|\d+)([-/., ]+)([a-z]+|\d+)([-/., ]+)(\d+)", cell, re.IGNORECASE)
    if parts is None or parts[1].isdigit() == parts[3].isdigit():
        return None
    word = parts[3] if parts[1].isdigit() else parts[1]
    month, year = "%b" if len(word) == 3 else "%B", "%Y" if len(parts[5]) == 4 else "%y"
    if not parts[1].isdigit():
        return f"{month}{parts[2]}%d{parts[4]}{year}"
    if len(parts[1]) == 4:
        return f"%Y{parts[2]}{month}{parts[4]}%d"
    if order == "ymd" and year == "%y":
        return f"%y{parts[2]}{month}{parts[4]}%d"
    return f"%d{parts[2]}{month}{parts[4]}{year}"


def is_clock(cell: str) -> bool:
    """Whether a cell is a time of day or a duration, without a date."""
    return pl.Series([cell]).str.contains(_DURATION).item()


def read_clock(cells: Cells, name: str, text: pl.Series) -> pl.Series:
    """Times such as 13:02, 1:02:11.5 PM and 2 days 01:00:00, as durations."""
    parts = text.str.extract_groups(_DURATION).struct.unnest()
    days, hours, minutes, seconds = (parts[:, i].cast(pl.Int64).fill_null(0) for i in range(4))
    half = parts["half"].str.to_lowercase()
    bad = parts["hours"].is_null() | (half.is_not_null() & (hours > 12))
    if bad.any():
        raise cells.error(name, bad, "is not a clock time.", "To give its form", "time_format")
    hours = (hours % 12 + 12 * (half == "pm").cast(pl.Int64)).fill_null(hours)
    fraction = parts["fraction"].str.pad_end(9, "0").str.head(9).cast(pl.Int64).fill_null(0)
    whole = ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    return (whole * 10**9 + fraction).cast(pl.Duration("ns"))
