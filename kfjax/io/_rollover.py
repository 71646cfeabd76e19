"""Finding where a clock starts again, as at midnight. Sorting would scramble such times."""

import numpy as np
from jaxtyping import Int

from kfjax.io._cells import Cells
from kfjax.io._times import Times

Rows = Int[np.ndarray, " steps"]

_HOUR = np.timedelta64(1, "h")


def check_rollover(cells: Cells, name: str, clock: Times, order: Rows, track: Rows) -> None:
    """Refuse clock times that seem to start again. In the caller's own format, only note them.

    Args:
        order: The row of each step, with the tracks sorted by time and laid end to end.
        track: The track of each step.
    """
    if clock.of_day:
        _check_time_of_day(cells, name, clock.values.to_numpy(), order, track)
    elif clock.period is not None:
        row = _restart(clock.values.to_numpy(), order, track, clock.period)
        if row is not None:
            cells.notes.append(
                f"The times of {name!r} seem to start again at row {cells.row(row)}, but were "
                "sorted as they stand. If they do, add a larger unit of time to the time columns."
            )


def _check_time_of_day(
    cells: Cells, name: str, times: np.ndarray, order: Rows, track: Rows
) -> None:
    if times.max() >= 24 * _HOUR:  # durations, which do not start again
        return
    problem = "may be on the next day, but has no date. Add a date column to the time columns."
    row = _across_midnight(times, order, track)
    if row is None:
        row = _restart(times, order, track, 24 * _HOUR)
    may_be_twelve_hour = times.min() >= _HOUR and times.max() < 13 * _HOUR
    if row is None and may_be_twelve_hour:
        problem = "may be twelve hours later, but has no AM or PM. Use a 24-hour clock."
        row = _restart(times, order, track, 12 * _HOUR)
    if row is not None:
        has_seconds = str(cells.frame[name][row]).count(":") > 1
        format = "%H:%M:%S.%f" if has_seconds else "%H:%M"
        raise cells.error(name, row, problem, "If it is all one day", "time_format", [format])


def _across_midnight(times: np.ndarray, order: Rows, track: Rows) -> int | None:
    """The row before a gap of over half a day, in a track whose rows are out of order."""
    within = np.diff(track) == 0
    reordered = np.isin(track[1:], track[1:][within & (np.diff(order) < 0)])
    gaps = within & reordered & (np.diff(times[order]) > 12 * _HOUR)
    return int(order[gaps.argmax()]) if gaps.any() else None


def _restart(times: np.ndarray, order: Rows, track: Rows, period: np.timedelta64) -> int | None:
    """The first row that goes back by over half a period, if all other rows are in order."""
    rows = order[np.lexsort((order, track))]
    steps = np.diff(times[rows])
    backwards = (np.diff(track) == 0) & (steps < np.timedelta64(0, "s"))
    if backwards.any() and (-2 * steps[backwards] > period).all():
        return int(rows[1:][backwards].min())
    return None
