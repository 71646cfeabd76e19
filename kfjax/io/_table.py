"""Tracks that remember the table they came from, and so can turn estimates into one."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import polars as pl
from jaxtyping import ArrayLike, Float, Int

from kfjax._execution.estimates import Estimates
from kfjax._model.tracks import Tracks, track_of_rows
from kfjax.io._frames import beside, to_polars
from kfjax.io._geography import Planes
from kfjax.io._states import state_columns
from kfjax.io._times import Times, later
from kfjax.io._write import check_table_target, check_target, write_table


@dataclass(frozen=True)
class Origin:
    """What it takes to give results the form of the input.

    Attributes:
        sources: The files that were read.
        keys: The id and time columns as they came. Without any, another column holds the index.
        spelled: The digits of those times that a file gave as numbers in text.
        position: The names of the latitude and longitude columns, if any.
    """

    sources: tuple[Path, ...]
    keys: nw.DataFrame
    ids: list[str]
    times: list[str]
    clock: Times | None
    spelled: dict[str, pl.Series]
    position: list[str]
    planes: Planes | None


@dataclass(frozen=True, eq=False)
class Table:
    """What `read` returns: tracks, and the way back from estimates to a table.

    Attributes:
        tracks: The tracks, ready for `filter`, `smooth` and `fit`.
        columns: The name of each measured component. A position is "east" and "north".
        order: For each step of the tracks, laid end to end, the index of its row in the input.
        notes: What the reader inferred or skipped, one sentence each.
    """

    tracks: Tracks
    columns: tuple[str, ...]
    order: Int[np.ndarray, " steps"] = field(repr=False)
    notes: tuple[str, ...]
    _origin: Origin = field(repr=False)

    def frame(
        self,
        estimates: Estimates,
        *,
        names: Sequence[str | None] | None = None,
        rates: bool = False,
        extra: Mapping[str, ArrayLike] | None = None,
    ) -> Any:
        """The estimates as a dataframe, with a row for each input row, in the input's order.

        It has the id and time columns, each state, each state's standard deviation as
        `NAME_std`, and `outlier` if the estimates hold that. It is of the library that was
        read, and of polars for a file. The rows of a forecast come track by track, at its times.

        With a position, the states "east" and "north" go back to latitude and longitude. Their
        standard deviations, and any pair "east_X" and "north_X", are in metres along true east
        and north at the estimated place.

        Args:
            estimates: Estimates of all of `tracks`.
            names: A name for each state, or None to leave one out. By default the first m
                states take the names in `columns`, and the rest those that the model gave them.
                If the sensor does not read just the first states, all keep the model's.
            rates: Name the next m states `NAME_rate`, as suits a constant-velocity model.
            extra: More columns, each with a value for every step, tracks laid end to end.
        """
        origin, ahead = self._origin, getattr(estimates, "horizon", None)
        if ahead is None:
            keys, lengths = origin.keys, self.tracks.lengths
            rows = np.empty_like(self.order)
            rows[self.order] = np.arange(len(rows))
        else:
            keys, lengths = self._future(ahead)
            rows = slice(None)
        _check_lengths(estimates, lengths)

        track = track_of_rows(lengths)
        columns = state_columns(
            estimates, self.columns, names, rates, origin.planes, origin.position, track
        )
        for name, values in (extra or {}).items():
            if np.shape(values) != track.shape:
                raise ValueError(
                    f"extra[{name!r}] has shape {np.shape(values)}; expected {track.shape}, one "
                    "value for each step, with the tracks laid end to end."
                )
            columns.append((name, np.asarray(values)))

        kept = keys.columns if ahead is not None or origin.ids + origin.times else []
        added: dict[str, np.ndarray] = {}
        for name, values in columns:
            while name in added or name in kept:
                name += "_"
            added[name] = values[rows]
        return beside(keys, pl.DataFrame(added))[:, [*kept, *added]].to_native()

    def _future(self, ahead: Any) -> tuple[nw.DataFrame, np.ndarray]:
        """The id and time columns of a forecast, and its length for each track."""
        origin, count = self._origin, len(self.tracks)
        ahead = np.atleast_2d(np.asarray(ahead, float))
        if len(ahead) not in (1, count):
            raise ValueError(
                f"The forecast has {len(ahead)} tracks, but the table has {count}. Run the model "
                "on all of table.tracks."
            )
        lengths = np.full(count, ahead.shape[-1])
        ahead = np.broadcast_to(ahead, (count, ahead.shape[-1])).ravel()
        last = np.repeat(self.order[np.cumsum(self.tracks.lengths) - 1], lengths)
        if origin.clock is None:
            times = {"step": later(pl.Series(np.repeat(self.tracks.lengths - 1, lengths)), ahead)}
        else:
            spelled = origin.clock.spell(later(origin.clock.values.gather(last), ahead))
            times = dict(zip(origin.times, spelled, strict=True))
        # A year that is also part of the id gets two columns, as a forecast may cross New Year.
        times = {name + "_" * (name in origin.ids): column for name, column in times.items()}
        keys = beside(nw.maybe_reset_index(origin.keys[last]), pl.DataFrame(times))
        return keys[:, [*origin.ids, *times]], lengths

    def degrees(
        self, points: Float[ArrayLike, "rows 2"], track: int | None = None
    ) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
        """The latitude and longitude of points given in metres east and north.

        The points are all in the plane of track number `track`. Without it, there is one for
        each step of the tracks, laid end to end.
        """
        planes, points = self._origin.planes, np.asarray(points)
        if planes is None:
            raise ValueError("This table was read without latitude and longitude.")
        if track is None:
            owners = track_of_rows(self.tracks.lengths)
        else:
            owners = np.full(len(points), track)
        if points.shape != (len(owners), 2):
            raise ValueError(f"points has shape {points.shape}; expected {(len(owners), 2)}.")
        return planes.to_degrees(points, owners)

    def write(self, frame: Any, path: str | os.PathLike[str]) -> None:
        """Save a dataframe as .csv, .tsv, .csv.gz, .tsv.gz or .parquet.

        The file appears whole or not at all, and never replaces the one that was read. In text,
        a cell that a spreadsheet would run as a formula gets an apostrophe before it.
        """
        path = Path(path).expanduser()
        check_table_target(path, None)
        if path.exists():
            for source in self._origin.sources:
                check_target(path, source)
        frame = to_polars(frame)
        spelled = [
            text
            for name, text in self._origin.spelled.items()
            if name in frame.columns and frame[name].equals(self._origin.keys[name].to_native())
        ]
        write_table(frame, path, spelled)


def times_as_read(table: Table, steps: slice) -> np.ndarray | None:
    """The times of these steps of the tracks, as dates if they were dates."""
    clock = table._origin.clock
    return None if clock is None else clock.values.gather(table.order[steps]).to_numpy()


def has_numeric_times(table: Table) -> bool:
    """Whether the times are plain numbers, which keep their own unit."""
    clock = table._origin.clock
    return clock is not None and clock.values.dtype.is_numeric()


def with_sources(table: Table, sources: Sequence[Path]) -> Table:
    """A table that was read from a dataframe, and that will not overwrite these files."""
    return replace(table, _origin=replace(table._origin, sources=tuple(sources)))


def _check_lengths(estimates: Estimates, lengths: np.ndarray) -> None:
    found = np.atleast_1d(estimates.lengths)
    if not np.array_equal(found, lengths):
        raise ValueError(
            f"The estimates have {len(found)} tracks and {found.sum()} steps, and do not match "
            f"the {len(lengths)} tracks and {lengths.sum()} steps expected. Run the model on "
            "all of table.tracks."
        )
