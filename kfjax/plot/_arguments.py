"""Picking states, tracks and times out of what a plot is given."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from kfjax._execution.estimates import Estimates, may_start_with_y
from kfjax._execution.forecast import Forecast
from kfjax._model.arrays import as_times, in_seconds
from kfjax._model.tracks import Tracks
from kfjax.diagnostics._innovations import as_rows, require
from kfjax.plot._style import plain

States: TypeAlias = int | str | Sequence[int | str]


def state_indices(states: States | None, names: Sequence[str] | None, n: int) -> list[int]:
    """The indices of states given by index or name. None means all."""
    if states is None:
        return list(range(n))
    result = []
    for state in [states] if isinstance(states, int | np.integer | str) else states:
        if isinstance(state, str) and names and state in names:
            result.append(names.index(state))
        elif isinstance(state, int | np.integer) and -n <= state < n:
            result.append(int(state) % n)
        else:
            named = f", or one of {', '.join(names)}" if names else ""
            raise ValueError(f"There is no state {state!r}. Give an index below {n}{named}.")
    if not result:
        raise ValueError("states is empty; give at least one.")
    return result


def state_label(index: int, names: Sequence[str] | None) -> str:
    return plain(names[index]) if names else f"state {index}"


def by_state(
    values: Any, states: States | None, estimates: Estimates, n: int, name: str
) -> np.ndarray | None:
    """Rows with a column for each state, from columns that give `states`, or else the first."""
    if values is None:
        return None
    return spread(as_rows(values, estimates, name), states, estimates.names, n, name)


def spread(
    rows: np.ndarray, states: States | None, names: Sequence[str] | None, n: int, name: str
) -> np.ndarray:
    """The columns moved to the places of these states, with NaN in the others."""
    m = rows.shape[1]
    where = list(range(min(m, n))) if states is None else state_indices(states, names, n)
    if len(where) != m:
        raise ValueError(f"{name} has {m} column(s), which cannot stand for {len(where)} state(s).")
    result = np.full((len(rows), n), np.nan)
    result[:, where] = rows
    return result


def measured_by_state(
    y: Any, measured: States | None, estimates: Estimates, n: int
) -> np.ndarray | None:
    """The same for measurements, which are never drawn over states that they may not measure."""
    if y is not None and measured is None and not may_start_with_y(estimates):
        raise ValueError(
            "The sensor is not known to read just the first states, so y cannot be drawn over "
            "them. Say which state each column stands for with measured=, or draw y with its "
            "predictions by plot.measurements."
        )
    return by_state(y, measured, estimates, n, "y")


def track_index(estimates: Estimates, track: Any) -> int:
    """The number of a track that is given by number or, failing that, by id."""
    count = estimates.lengths.size
    if track is None and count > 1:
        raise ValueError(f"These estimates are of {count} tracks. Choose one with track=.")
    if track is None or (isinstance(track, int | np.integer) and -count <= track < count):
        return int(track or 0) % count
    if track in (estimates.ids or ()):
        return (estimates.ids or ()).index(track)
    raise ValueError(f"There is no track {track!r}. Give an id, or a number below {count}.")


class Series(NamedTuple):
    """One track: its estimates, its rows among those of all the tracks, and its horizontal axis."""

    estimates: Estimates
    rows: slice
    times: np.ndarray
    label: str


def series(estimates: Estimates, track: Any, times: Any, y: Any = None) -> Series:
    require(estimates)
    i, lengths = track_index(estimates, track), estimates.lengths.reshape(-1)
    steps, start = lengths[i], lengths[:i].sum()
    one, rows = estimates[i] if estimates.fault.ndim else estimates, slice(start, start + steps)
    tracks = y if times is None else times
    if isinstance(tracks, Tracks):
        times = None if tracks.rows.t is None else tracks.rows.t[rows]
    if times is None and isinstance(one, Forecast):
        times = np.asarray(one.times)
        return Series(one, rows, times, "step" if times.dtype.kind == "i" else "time")
    if times is None:
        return Series(one, rows, np.arange(steps), "step")
    if len(times) == len(lengths) and np.ndim(next(iter(times))):
        times = times[i]
    times = np.asarray(as_times(times))
    if times.shape != (steps,):
        raise ValueError(f"times has shape {times.shape}; expected ({steps},), one for each step.")
    return Series(one, rows, in_seconds(times) if times.dtype.kind == "m" else times, "time")


def std_of(cov: np.ndarray) -> np.ndarray:
    """Standard deviations, with NaN for infinite ones."""
    variances = np.diagonal(cov, axis1=1, axis2=2)
    return np.sqrt(np.where(np.isfinite(variances), np.maximum(variances, 0), np.nan))
