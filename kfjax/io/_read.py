"""From a file or a dataframe to tracks."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import polars as pl

from kfjax._model.tracks import Tracks, track_of_rows
from kfjax.io._cells import Cells, Request
from kfjax.io._dates import ORDERS
from kfjax.io._errors import TableError
from kfjax.io._files import read_file
from kfjax.io._frames import read_frame
from kfjax.io._geography import Planes
from kfjax.io._numbers import Numbers
from kfjax.io._rollover import check_rollover
from kfjax.io._table import Origin, Table
from kfjax.io._times import TimeReader, Times


def read(
    source: str | os.PathLike[str] | Any,
    columns: str | Sequence[str] = (),
    *,
    id: str | Sequence[str] | None = None,
    time: str | Sequence[str] | None = None,
    inputs: str | Sequence[str] | None = None,
    latitude: str | None = None,
    longitude: str | None = None,
    missing: str | float | Sequence[str | float] = (),
    decimal: str | None = None,
    date_order: str | None = None,
    time_format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read a long table, with one row per reading, as tracks.

    Tracks come in the order in which their ids first appear. Each is sorted by time, and rows
    of equal time keep their order.

    Args:
        source: A pandas, polars or Arrow table, or the path of a CSV, TSV, gzipped text,
            Parquet or xlsx file.
        columns: The measured columns.
        id: The column or columns that tell the tracks apart. Without it there is one track.
        time: A column of numbers, datetimes or text; a date and a clock time; or year, month,
            day and so on. It may name a pandas index. Without it each row is one step.
        inputs: The columns of known inputs.
        latitude: With `longitude`, a position in degrees. It becomes the first two measured
            components, in metres east and north of the track's centre.
        longitude: See `latitude`.
        missing: Further marks of a missing reading, such as -999.
        decimal: The decimal mark, "." or ",".
        date_order: "dmy", "mdy" or "ymd", for dates such as 03/04/2024.
        time_format: A strptime format, or "number" for times that only look like dates.
        encoding: The encoding of a text file.
        delimiter: The delimiter of a text file: one character, "tab" or "space".
        sheet: The name of a workbook's sheet.

    Raises:
        TableError: If the table is broken or too large, or is ambiguous without one of the
            options from `missing` on.
    """
    _check_choice("decimal", decimal, (".", ","))
    _check_choice("date_order", date_order, ORDERS)
    chosen = choose_columns(columns, id, time, inputs, latitude, longitude)
    ids, times, position, measured, inputs = chosen
    request = chosen.request(encoding, delimiter, sheet)

    path = own = None
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        cells = read_file(path, request)
    else:
        cells, own = read_frame(source, request)
    if cells.frame.is_empty():
        raise TableError(f"{cells.name} has no rows of data.")
    labelling = list(dict.fromkeys(ids + times)) or request.names[:1]
    keys = cells.frame[labelling]
    cells.frame = cells.frame.cast({pl.Categorical: pl.String, pl.Enum: pl.String})

    if path is not None:
        _join_lookalikes(cells, ids)

    numbers = Numbers(cells, times + request.numbers, decimal, as_names(missing))
    reader = TimeReader(numbers, date_order, time_format)
    clock = reader.read(times) if times else None
    order, lengths = _arrange(cells, ids, clock)
    track = track_of_rows(lengths)
    if clock is not None:
        check_rollover(cells, times[0], clock, order, track)

    values = [_readings(numbers, name)[order] for name in measured]
    planes = None
    if position:
        degrees = [part[order] for part in _position(numbers, *position)]
        planes = Planes.around(degrees[0], degrees[1], track)
        values = [*planes.to_metres(degrees[0], degrees[1], track).T, *values]
    known = [_inputs(numbers, name)[order] for name in inputs]

    firsts = order[np.cumsum(lengths) - lengths]
    labels = cells.frame[ids][firsts].rows() if ids else None
    tracks = Tracks.from_rows(
        np.stack(values, axis=1),
        lengths,
        times=None if clock is None else clock.values.to_numpy()[order],
        inputs=np.stack(known, axis=1) if known else None,
        ids=[label for (label,) in labels] if labels and len(ids) == 1 else labels,
    )

    spelled = {n: s.alias(n) for n, s in reader.numeric.items() if own is None and n not in ids}
    if own is None:
        own = nw.from_native(keys.with_columns(map(_as_numbers, spelled.values())))
    own = own[:, labelling]
    sources = () if path is None else (path.resolve(),)
    origin = Origin(sources, own, ids, times, clock, spelled, position, planes)
    names = (*(("east", "north") if position else ()), *measured)
    return Table(tracks, names, order, tuple(cells.notes), origin)


class Columns(NamedTuple):
    """The names of the wanted columns, by their role."""

    ids: list[str]
    times: list[str]
    position: list[str]
    measured: list[str]
    inputs: list[str]

    def request(
        self, encoding: str | None = None, delimiter: str | None = None, sheet: str | None = None
    ) -> Request:
        readings = self.position + self.measured
        numbers = readings + self.inputs if readings else []
        return Request(self.ids, self.times, numbers, encoding, delimiter, sheet)


def choose_columns(
    columns: Any, id: Any, time: Any, inputs: Any, latitude: Any, longitude: Any
) -> Columns:
    """The columns that these arguments of `read` name."""
    if (latitude is None) != (longitude is None):
        absent = "latitude" if latitude is None else "longitude"
        raise TableError("A position needs both coordinates.", "To name the other column", absent)
    position = as_names(latitude) + as_names(longitude)
    measured = [name for name in as_names(columns) if name not in position]
    chosen = Columns(as_names(id), as_names(time), position, measured, as_names(inputs))
    # A column may be part of both the id and the time, as the year of a storm is.
    for keys in (chosen.ids, chosen.times):
        _check_names([*keys, *position, *measured])
    _check_names(chosen.inputs)
    return chosen


def as_names(names: Any) -> list[str]:
    if names is None:
        return []
    return [str(name) for name in ([names] if np.isscalar(names) else names)]


def _check_choice(option: str, value: str | None, choices: Sequence[str]) -> None:
    if value is not None and value not in choices:
        problem = f"{value!r} is not a choice of {option.replace('_', ' ')}."
        raise TableError(problem, "Instead", option, choices)


def _check_names(names: list[str]) -> None:
    for name in names:
        if names.count(name) > 1:
            raise TableError(f"Column {name!r} is asked for twice.")
        if re.fullmatch(r"\*|\^.*\$", name):
            raise TableError(f"The name {name!r} would select columns by pattern. Rename it.")


def _as_numbers(text: pl.Series) -> pl.Series:
    whole = text.cast(pl.Int64, strict=False)
    return text.cast(pl.Float64) if whole.has_nulls() else whole


def _join_lookalikes(cells: Cells, ids: list[str]) -> None:
    """Let ids be one that differ only in the kind of a space, or in how an accent is encoded."""
    for name in ids:
        text = cells.frame[name]
        if text.dtype == pl.String and (text.str.len_bytes() != text.str.len_chars()).any():
            alike = text.str.normalize("NFC").str.replace_all(r"\p{Zs}", " ")
            if joined := text.n_unique() - alike.n_unique():
                cells.frame = cells.frame.with_columns(alike)
                cells.notes.append(f"Joined {joined} id(s) of {name!r} to others that look alike.")


def _arrange(cells: Cells, ids: list[str], clock: Times | None) -> tuple[np.ndarray, np.ndarray]:
    """The row of each step, with the tracks laid end to end, and the length of each track."""
    rows = pl.DataFrame({"row": pl.int_range(cells.frame.height, eager=True)})
    keys = [cells.frame[name] for name in ids]
    keys = [key.fill_nan(None) if key.dtype.is_float() else key for key in keys]
    if keys:
        nameless = pl.select(pl.all_horizontal(key.is_null() for key in keys)).to_series()
        if nameless.any():
            raise cells.error(ids[0], nameless, "is not an id. Give the row one, or delete it.")
        rows = rows.with_columns(key.alias(str(i)) for i, key in enumerate(keys))
        rows = rows.select("row", track=pl.col("row").min().over(rows.columns[1:]))
    else:
        rows = rows.with_columns(track=0)
    if clock is not None:
        rows = rows.with_columns(time=clock.values.to_physical())
    rows = rows.sort(rows.columns[1:], maintain_order=True)
    return rows["row"].to_numpy(), rows["track"].rle().struct.field("len").to_numpy().astype(int)


def _readings(numbers: Numbers, name: str) -> np.ndarray:
    values = numbers.readings(name)
    if not values.count():
        numbers.cells.notes.append(f"Column {name!r} holds no readings.")
    return values.to_numpy()


def _inputs(numbers: Numbers, name: str) -> np.ndarray:
    values = numbers.readings(name)
    if values.has_nulls():
        raise numbers.cells.error(name, values.is_null(), "is missing, which an input cannot be.")
    return values.to_numpy()


def _position(numbers: Numbers, latitude: str, longitude: str) -> list[np.ndarray]:
    """Latitudes and longitudes. One is of no use without the other."""
    degrees = []
    for name, what, low, high in (
        (latitude, "latitude", -90, 90),
        (longitude, "longitude", -180, 360),
    ):
        degrees.append(_readings(numbers, name))
        if (outside := (degrees[-1] < low) | (degrees[-1] > high)).any():
            problem = f"is not a {what} in degrees, from {low} to {high}."
            raise numbers.refuse(name, pl.Series(outside), problem)
    half = np.isnan(degrees[0]) != np.isnan(degrees[1])
    if half.any():
        note = f"Took {half.sum()} position(s) with only one coordinate as missing."
        numbers.cells.notes.append(note)
    return [np.where(half, np.nan, part) for part in degrees]
