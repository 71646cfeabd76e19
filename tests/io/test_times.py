import datetime as dt

import numpy as np
import polars as pl
import pytest

from kfjax import io
from kfjax.io import TableError

MOMENTS = [dt.datetime(2024, 1, 31, 23, 5), dt.datetime(2024, 2, 1, 0, 10)]
SECONDS = [moment.replace(tzinfo=dt.UTC).timestamp() for moment in MOMENTS]


def read(times, **options):
    columns = times if isinstance(times, dict) else {"t": times}
    frame = pl.DataFrame(columns).with_columns(x=1.0)
    return io.read(frame, "x", time=list(columns), **options)


@pytest.mark.parametrize(
    "format",
    [
        *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%d %H:%M UTC", "%Y/%m/%d %H:%M"),
        *("%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%m/%d/%y %H:%M", "%d.%m.%Y %H:%M:%S,%f"),
        *("%d %b %Y %H:%M", "%B %d, %Y, %I:%M%p", "%d-%b-%y %H:%M", "%a, %d %b %Y %H:%M:%S GMT"),
        *("%Y%m%dT%H%M%SZ", "%Y%m%d%H%M%S", "%Y%m%d%H%M", "%Y-%m-%d %H:%M:%S +0000"),
    ],
)
def test_spellings_of_dates(format, echo):
    text = [moment.strftime(format) for moment in MOMENTS]
    table = read(text)
    np.testing.assert_array_equal(table.tracks.rows.t, SECONDS)
    assert echo(table)["t"].to_list() == text


@pytest.mark.parametrize(
    ("times", "steps"),
    [
        (["2024-01-31", "2024-01-31T00:01", "2024-01-31 00:01:00.5"], [60, 0.5]),
        (["1/2/2024", "02/02/24", "13/2/2024 0:00"], [86400, 11 * 86400]),
        (["03.04.2024", "04.04.2024"], [86400]),
        (["2024-10-27T02:30:00+02:00", "2024-10-27T02:10:00+01:00"], [2400]),
        (["2024-01-31 00:00:00.000000001", "2024-01-31 00:00:00.000000004"], [3e-9]),
        (["Feb 2024", "March 2024"], [29 * 86400]),
        (["Wed Jan 31 23:59:59 2024", "Thu Feb  1 00:00:01 2024"], [2]),
        (["1500-01-01", "1500-01-02"], [86400]),
        (["1700000000000000001", "1700000000000000004"], [3]),
        ([20240131, 20240201], [86400]),
        ([20240131, 20240132], [1]),
        (["11:59:59.5 AM", "12:00 PM", "1:00:00 pm"], [0.5, 3600]),
        (["0 days 23:00:00", "1 days 00:30:00", "25:00:00"], [5400, 1800]),
        ([dt.date(2024, 2, 28), dt.date(2024, 3, 1)], [2 * 86400]),
        ([dt.time(1), dt.time(1, 0, 2)], [2]),
        ([dt.timedelta(0), dt.timedelta(milliseconds=5)], [0.005]),
        ({"d": ["31/01/2024", "01/02/2024"], "c": ["23:05", "00:10:00"]}, [3900]),
        ({"d": ["2024-01-31", "2024-02-01"], "hour": [23.0, 0.5]}, [5400]),
        ({"a": [2023, 2024], "b": [12, 1], "c": [31, 1], "d": [18, 0]}, [6 * 3600]),
        ({"Day": [1, 2], "Month": [3, 3], "Year": [2024, 2024]}, [86400]),
        ({"year": [2024, 2024], "month": [2, 3]}, [29 * 86400]),
    ],
)
def test_steps(times, steps):
    np.testing.assert_array_equal(read(times).tracks.rows.dt, [*steps, 0])


@pytest.mark.parametrize(
    ("times", "options", "step"),
    [
        (["03/04/2024", "04/04/2024"], {"date_order": "dmy"}, 86400),
        (["03/04/2024", "04/04/2024"], {"date_order": "mdy"}, 31 * 86400),
        (["24-03-04", "24-03-05"], {"date_order": "ymd"}, 86400),
        ([20240131, 20240201], {"time_format": "number"}, 70),
        (
            ["2024-060 01:00:00.5", "2024-061 01:00:01.0"],
            {"time_format": "%Y-%j %H:%M:%S.%f"},
            86400.5,
        ),
        ({"d": [19750627, 19750628], "h": ["1800", "0000"]}, {"time_format": "%Y%m%d %H%M"}, 21600),
        (["23:00:00", "01:00:00"], {"time_format": "%H:%M:%S.%f"}, 22 * 3600),
    ],
)
def test_options_settle_times(times, options, step):
    assert read(times, **options).tracks.rows.dt[0] == step


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["04/04/2024", "03/04/2024"], "row 1, column 't': '03/04/2024' is ambiguous.*date_order"),
        (["24-03-04", "24-03-05"], "ambiguous.*date_order='ymd'"),
        (["13/01/2024", "14/01/2024", "01/15/2024"], "row 2.*not a date in the order dmy"),
        (["2024-02-28", "2024-02-30"], "row 1.*not a date"),
        (["2024-02-28 10:00 EST"], "not a date.*time_format"),
        (["2024-02-28 10:00Z", "2024-02-28 11:00"], "row 1.*only one of them has a time zone"),
        (["23:59:00", "00:01:00"], "row 1.*next day"),
        (["00:01", "23:59", "23:58"], "row 0.*next day"),
        (["10:00", "10:61"], "row 1.*not a clock time"),
        ([1.0, float("nan")], "row 1.*not a time"),
        ([True], "not a time"),
        ({"y": [2023], "m": [2], "d": [29]}, "column 'd': '29' is no day"),
        ({"y": [99], "m": [12]}, "not a valid year"),
        (np.array([2**63], np.uint64), "too large"),
        ({"y": [2023], "doy": [45]}, "not a valid month"),
        ({"year": [2023], "hour": [5]}, "not a valid month"),
        ({"d": ["2024-01-01 05:00"], "c": ["05:00"]}, "has a time of day already"),
    ],
)
def test_bad_times(times, message):
    with pytest.raises(TableError, match=message):
        read(times)


@pytest.mark.parametrize(
    ("times", "ahead", "expected"),
    [
        ([1, 5], 2, (7,)),
        ([1, 5], 0.5, (5.5,)),
        ([2**60, 2**60 + 1], 1, (2**60 + 2,)),
        ([20240131], 86400, (20240201,)),
        (["31/01/2024 23:05"], 3900, ("01/02/2024 00:10",)),
        (["31/01/2024"], 1.5, ("2024-01-31 00:00:01.500",)),
        (["2024-01-31T23:00:00+01:00"], 60, ("2024-01-31T22:01:00+00:00",)),
        (["23:59:00"], 90, ("24:00:30",)),
        ([dt.date(2024, 1, 31)], 86400, (dt.date(2024, 2, 1),)),
        ([dt.date(2024, 1, 31)], 3600, (dt.datetime(2024, 1, 31, 1),)),
        ({"d": ["2024-01-31"], "c": ["23:05:00"]}, 3900, ("2024-02-01", "00:10:00")),
        ({"y": [2023], "m": [12], "d": [31], "h": [18]}, 6 * 3600, (2024, 1, 1, 0)),
        ({"y": [2023], "m": [12], "d": [31], "h": [18]}, 1800, (2023, 12, 31, 18.5)),
    ],
)
def test_forecast_times_take_the_form_of_the_input(given, times, ahead, expected):
    row = read(times).frame(given([1], [[0.0]], horizon=[ahead])).row(0)[:-2]
    assert row == expected
    assert list(map(type, row)) == list(map(type, expected))
