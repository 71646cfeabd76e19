"""Reading dates and clock times from text.

A cell's shape is turned into a strptime format, which then reads the whole column at once.
The cells that it leaves give the next format.
"""

import re
from typing import Literal

import polars as pl

from kfjax.io._cells import Cells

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
    attempts = {}
    for candidate in orders:
        attempts[candidate] = _read_in_order(cells, name, text, candidate)
        if not attempts[candidate][2]:
            break  # The order of day and month played no part.

    whole = {key: found for key, found in attempts.items() if not found[0].has_nulls()}
    if not whole:
        best = min(attempts, key=lambda key: attempts[key][0].null_count())
        bad = attempts[best][0].is_null()
        if attempts[best][2]:
            problem = f"is not a date in the order {best}, as the column is read."
            others = [other for other in ORDERS if other != best]
            raise cells.error(name, bad, problem, "For another order", "date_order", others)
        advice = "If it is one in an unusual form, such as %Y-%j %H:%M"
        raise cells.error(name, bad, "is not a date or time.", advice, "time_format")

    (chosen, (times, formats, ordered)), *rivals = whole.items()
    # Nobody puts the month first between dots.
    if not (shape and shape[1] == "."):
        for _, (other, _, _) in rivals:
            if (other != times).any():
                problem = "is ambiguous: no date in the column shows which number is the day."
                raise cells.error(name, other != times, problem, "To say", "date_order", [*whole])
    if ordered and order is None:
        cells.notes.append(f"Read the dates of {name!r} in the order {chosen}.")
    return times, formats[0]


def _regular(text: pl.Series) -> pl.Series:
    """Text with one spelling of spaces, UTC, ordinals, September and fractions of a second."""
    text = text.str.normalize("NFKC").str.replace(r"(?i) ?(UTC|GMT)$", "Z")
    text = text.str.replace(r"(?i)(UTC|GMT)([+-])", "$2").str.replace(r"(:\d\d),(\d)", "$1.$2")
    return text.str.replace(r"(\d)(st|nd|rd|th)\b", "$1").str.replace(r"(?i)\b(sep)t\b", "$1")


def _read_in_order(
    cells: Cells, name: str, text: pl.Series, order: str
) -> tuple[pl.Series, list[str], bool]:
    """The datetimes, null where unread; the formats used; and whether `order` mattered."""
    unit = _unit(text)
    times = pl.repeat(None, len(text), dtype=pl.Datetime(unit), eager=True)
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
        parsed = _parse(text.gather(left) if formats else text, format, unit)
        if formats:
            times = times.to_physical().scatter(left, parsed.to_physical()).cast(times.dtype)
        else:
            times = parsed
        formats.append(format)
    return times, formats, ordered


def _unit(text: pl.Series) -> Literal["us", "ns"]:
    """Microseconds, whose range is the wider, unless the text is finer."""
    return "ns" if text.str.contains(r"\.\d{6}0*[1-9]").any() else "us"


def _parse(text: pl.Series, format: str, unit: Literal["us", "ns"]) -> pl.Series:
    def parse(unit: Literal["us", "ns"]) -> pl.Series:
        return text.str.to_datetime(format, time_unit=unit, strict=False, cache=False)

    # %Y also accepts 24, as the year 24; and nanoseconds wrap around outside their range.
    times = parse("us")
    years = (1000, 9999) if unit == "us" else (1678, 2261)
    valid = times.dt.year().is_between(*years) if "%Y" in format else times.is_not_null()
    return pl.select(pl.when(valid).then(times if unit == "us" else parse(unit))).to_series()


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
    return f"%d{parts[2]}{month}{parts[4]}{year}"


def has_date(format: str) -> bool:
    """Whether a strptime format holds more than a time of day."""
    return re.search(r"%[-_0]?[YyCGgmbBhdejDFxvcs+]", format) is not None


def read_formatted(cells: Cells, name: str, text: pl.Series, format: str) -> tuple[pl.Series, str]:
    """The datetimes that `text` spells in the caller's format, and that format as polars has it."""
    # Python's .%f is a decimal fraction, which polars spells %.f.
    format = format.replace(".%f", "%.f")
    try:
        if has_date(format):
            times = _parse(text, format, _unit(text))
        else:
            times = _parse("1970-01-01 " + text, "%Y-%m-%d " + format, _unit(text))
    except pl.exceptions.PolarsError as error:
        cause = str(error).splitlines()[0]
        raise cells.error(name, 0, f"cannot be read with {format!r}. {cause}") from None
    if times.has_nulls():
        problem = f"does not have the format {format!r}."
        raise cells.error(name, times.is_null(), problem, "To change it", "time_format")
    return times, format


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
