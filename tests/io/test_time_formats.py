"""`time_format` against `datetime.strptime`, and times that leave something unsaid."""

import datetime as dt
import random

import numpy as np
import pandas as pd
import polars as pl
import pytest

from kfjax import io
from kfjax.io import TableError

DAY = 86_400
DATES = (
    *("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%y%m%d", "%Y%m%d", "%d.%m.%y", "%Y %j", "%y%j"),
    *("%d %b %Y", "%B %d, %Y", "%a %d-%b-%y", "%A, %d %B %Y", "%Y W%W %w", "%Y %U %a", "%G-W%V-%u"),
    *("%Y年%m月%d日", "%x", "%Y-%m", "%Y", ""),
)
CLOCKS = (
    *("%H:%M:%S", "%H:%M", "%H", "%H%M", "%H%M%S", "%Hh%Mm%Ss", "%H.%M.%S", "%I:%M %p", "%I%p"),
    *("%I:%M:%S %p", "%p %I:%M:%S", "%M:%S", "%S", "%X", "%I:%M", "%H%%%M"),
)
FRACTIONS = ("", ".%f", ",%f", ":%f", " %f", "_%f", "%f")
ZONES = ("", "", "%z", " %z", " %Z", "%z (%Z)")


def read(times, **options):
    columns = times if isinstance(times, dict) else {"t": times}
    frame = pl.DataFrame(columns).with_columns(x=1.0)
    return io.read(frame, "x", time=list(columns), **options)


def seconds(table):
    """The time of each input row."""
    return table.tracks.rows.t[np.argsort(table.order)]


def random_column(rng):
    """A format, and a few cells that are written in it in the ways that strptime allows."""
    date, clock, zone = rng.choice(DATES), rng.choice(CLOCKS), rng.choice(ZONES)
    if clock.endswith("%S"):
        clock += rng.choice(FRACTIONS)
    parts = rng.sample([date, clock + zone], 2)
    format = rng.choice([" ", "T", ", "]).join(filter(None, parts))
    year = rng.choice([1969, 1970, 1999, 2000, 2024, 2067, rng.randrange(1969, 2068)])
    cells = []
    for _ in range(4):
        offset = 0 if "%Z" in format else rng.choice([0, 60, 330, -210, 765])
        moment = dt.datetime(year, 1, 9, tzinfo=dt.timezone(dt.timedelta(minutes=offset)))
        moment += dt.timedelta(days=rng.uniform(0, 400))
        fraction = f"{moment.microsecond:06}"[: rng.randint(1, 6)]
        sign = rng.choice([moment.strftime("%z"), moment.isoformat()[-6:]]) if offset else "Z"
        spelled = format.replace("%f", fraction).replace("%z", sign)
        cell = moment.strftime(spelled.replace("%Z", rng.choice(["UTC", "GMT"])))
        unpadded = cell.replace("/0", "/").replace("-0", "-") if "%z" not in format else cell
        unpadded = cell if "%y" in format or "%x" in format else unpadded
        cells.append(rng.choice([cell, cell.upper(), cell.replace(" ", "  "), unpadded]))
    return format, cells, bool(date)


@pytest.mark.parametrize("seed", range(4))
def test_formats_mean_what_they_do_to_strptime(seed):
    rng = random.Random(seed)
    for _ in range(100):
        format, cells, dated = random_column(rng)
        moments = [dt.datetime.strptime(cell, format) for cell in cells]
        start = dt.datetime(1970 if dated else 1900, 1, 1, tzinfo=dt.UTC)
        expected = [(m.replace(tzinfo=m.tzinfo or dt.UTC) - start).total_seconds() for m in moments]
        found = seconds(read(cells, time_format=format))
        np.testing.assert_allclose(found, expected, rtol=3e-16, err_msg=f"{format} {cells}")


@pytest.mark.parametrize(
    ("times", "format", "step"),
    [
        (["2024-01-31 10:00:00,25", "2024-01-31 10:00:00,750"], "%Y-%m-%d %H:%M:%S,%f", 0.5),
        (["10:00:00,000000001", "10:00:00,000000004"], "%H:%M:%S,%f", 3e-9),
        (["00:59.5", "01:00.25"], "%M:%S.%f", 0.75),
        (["10:00 +0100 CET", "12:00 +0200 CEST"], "%H:%M %z %Z", 3600),
        (["10:00 EST", "11:00 EST"], "%H:%M EST", 3600),
        (["Feb 28", "Feb 29"], "%b %d", DAY),
        (["1700000000", "1700000002"], "%s", 2),
        (["2024-01-31 10:00:00.5", "2024-01-31 10:00:02"], "%F %T%.f", 1.5),
        (["31/1/2024 10:00+01", "1/2/2024 10:00Z"], "%-d/%-m/%Y %R%#z", DAY + 3600),
    ],
)
def test_steps_in_a_format(times, format, step):
    assert read(times, time_format=format).tracks.rows.dt[0] == step


@pytest.mark.parametrize(
    ("times", "format", "message"),
    [
        (["10:00 UTC", "10:00 EST"], "%H:%M %Z", "row 1.*Only UTC and GMT"),
        (["01:00 PM"], "%H:%M %p", "is %I, not %H"),
        ([1800, 130], "%H%M", "row 1.*leading zeros"),
        (["2024111"], "%Y%m%d", "leading zeros"),
        (["2024 05"], "%Y %W", "a week but no day"),
        (["Mon 2024-01-31"], "%a %Y-%m-%d", "does not have the format"),
        (["2023 366"], "%Y %j", "does not have the format"),
        (["10 10"], "%H %H %Q", "does not have the format"),
    ],
)
def test_what_a_format_leaves_in_doubt_is_refused(times, format, message):
    with pytest.raises(TableError, match=message):
        read(times, time_format=format)


@pytest.mark.parametrize("format", [None, "%d/%m/%y"])
@pytest.mark.parametrize(
    "years", [(1969, 1970), (1968, 1969), (1999, 2000), range(1950, 2021), (1960, 1965, 1970)]
)
def test_two_digit_years_stay_together_and_are_noted(years, format):
    days = [dt.datetime(year, 12, 31, tzinfo=dt.UTC) for year in years]
    table = read([day.strftime("%d/%m/%y") for day in days], time_format=format)
    np.testing.assert_array_equal(seconds(table), [day.timestamp() for day in days])
    assert f"no century, and were read as {years[0]} to {years[-1]}." in table.notes[-1]


def test_a_year_of_four_digits_keeps_its_century():
    table = read(["31/12/68", "31/12/69", "31/12/2068"])
    assert list(pd.to_datetime(seconds(table), unit="s").year) == [1968, 1969, 2068]


@pytest.mark.parametrize("format", ["%y/%m/%d", "%y.%m.%d", "%y-%b-%d"])
def test_a_two_digit_year_that_comes_first_is_not_taken_for_the_day(format):
    text = list(pd.date_range("2024-01-20", "2024-02-10").strftime(format))
    with pytest.raises(TableError, match=r"year comes first.*date_order='ymd'"):
        read(text)
    assert set(read(text, date_order="ymd").tracks.rows.dt[:-1]) == {DAY}


@pytest.mark.parametrize(
    ("times", "format"),
    [
        (["59:58.5", "59:59.5", "00:00.5"], "%M:%S.%f"),
        (["23:58", "23:59", "00:01"], "%H:%M"),
        (["Dec 30", "Dec 31", "Jan 01"], "%b %d"),
    ],
)
def test_a_clock_that_starts_again_is_noted(times, format):
    assert "start again at row 2" in read(times, time_format=format).notes[-1]
    assert "start again" not in str(read(times[:2], time_format=format).notes)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["20:00", "02:00", "08:00", "14:00"], "row 1.*next day"),
        (["12:50", "12:55", "1:00"], "row 2.*no AM or PM"),
        ({"year": [2024, 2024], "quarter": [1, 2]}, "not a valid month"),
        ({"year": [2024, 2024], "Weeks": [1, 2]}, "not a valid month"),
        ({"d": ["2024-01-01"], "ms": [15]}, "not a valid hour"),
        ({"d": ["2024-01-01"], "c": ["0015"]}, "not a valid hour"),
    ],
)
def test_times_that_would_be_misread_are_refused(times, message):
    with pytest.raises(TableError, match=message):
        read(times)


def test_shuffled_clock_times_are_sorted():
    times = np.random.default_rng(0).permutation([f"{hour}:00" for hour in range(24)])
    assert set(read(times).tracks.rows.dt[:-1]) == {3600}


@pytest.mark.parametrize(
    ("times", "step"),
    [
        ([20240131.0, 20240201.0], DAY),
        (["20240131235959.75", "20240201000000.5"], 0.75),
        ([20240131.0, 20240131.5], 0.5),
        ({"y": [2024, 2024], "d": [1, 2], "m": [3, 3]}, DAY),
        ({"d": ["2024-01-01"] * 2, "c": ["10:00:00.000000001", "10:00:00.000000004"]}, 3e-9),
    ],
)
def test_steps_without_a_format(times, step):
    assert read(times).tracks.rows.dt[0] == step


def test_a_clock_beside_a_date_in_a_zone_that_changes(given):
    def on(day, clocks):
        days = pl.Series([day] * len(clocks)).str.to_datetime(time_zone="Europe/London")
        return read({"day": days, "clock": clocks})

    with pytest.raises(TableError, match=r"row 1.*clocks went forward"):
        on("2024-03-31", ["00:30", "01:30"])
    assert "came twice" in on("2024-10-27", ["00:30", "01:30"]).notes[0]
    forecast = on("2024-03-31", ["00:30"]).frame(given([1], [[0.0]], horizon=[3600]))
    assert forecast["clock"][0] == "02:30:00"


@pytest.mark.parametrize(
    ("cell", "format", "expected"),
    [
        ("2024-01-31 10:00:00,250", "%Y-%m-%d %H:%M:%S,%f", "2024-01-31 10:00:01,750"),
        ("2024-01-31 10:00:00 GMT", "%Y-%m-%d %H:%M:%S %Z", "2024-01-31 10:00:01.500+00:00"),
        ("2024-01-31 10", "%Y-%m-%d %H", "2024-01-31 10:00:01.500"),
        ("31/12/69 10:00:00.5", "%d/%m/%y %H:%M:%S.%f", "31/12/69 10:00:02"),
        ("00:59.25", "%M:%S.%f", "01:00.750"),
    ],
)
def test_a_forecast_is_written_in_the_format(given, cell, format, expected):
    table = read([cell], time_format=format)
    assert table.frame(given([1], [[0.0]], horizon=[1.5]))["t"][0] == expected
