"""Tracks and estimates as plain rows, which run over all the tracks end to end."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int

from kfjax._execution.estimates import Estimates, from_rows
from kfjax._model.tracks import Tracks, assemble, track_of_rows

Flags = Bool[np.ndarray, " rows"]
Column = Float[np.ndarray, " rows"]

# Two spellings of one time, such as 0.3 and 0.1 + 0.2, differ by a few units in the last place.
_LAST_PLACES = 4
# A clock that adds up its steps drifts further: by about this share of a step in 10,000 steps.
_DRIFT = 1e-9
# No interval above this share of a usual one is taken for rounding, however large the times are.
_MOST_ROUNDING = 1e-3


def readings(tracks: Tracks) -> Float[np.ndarray, "rows m"]:
    return np.asarray(tracks.rows.y)


def intervals(tracks: Tracks) -> Column:
    """The time from each row to the next, which is zero at the end of a track."""
    if tracks.rows.dt is not None:
        return np.asarray(tracks.rows.dt)
    return 1.0 - np.diff(track_of_rows(tracks.lengths), append=len(tracks))


def elapsed(dt: Column) -> Column:
    """The time of each row since the first. Rows with no interval between them get equal times."""
    return np.concatenate([[0.0], np.cumsum(dt[:-1])])


def with_ties_restored(tracks: Tracks) -> Tracks:
    """The tracks with no interval between times that differ only by rounding."""
    dt = intervals(tracks)
    if tracks.rows.t is None or not (dt > 0).any():
        return tracks
    # A high quantile, because where several sensors share the times, most intervals are rounding.
    usual = np.quantile(dt[dt > 0], 0.9, method="lower")
    largest = np.maximum.reduceat(abs(np.asarray(tracks.rows.t)), tracks.starts)
    rounding = np.maximum(_LAST_PLACES * np.spacing(largest), _DRIFT * usual)
    rounding = np.minimum(rounding, _MOST_ROUNDING * usual)
    tied = dt <= np.repeat(rounding, tracks.lengths)
    rows = dataclasses.replace(tracks.rows, dt=np.where(tied, 0.0, dt))
    return assemble(rows, tracks.lengths, tracks.ids)


def typical(dt: np.ndarray) -> float:
    """The median of the intervals in which time passes, or 1 if it never does."""
    return float(np.quantile(dt[dt > 0], 0.5, method="lower")) if (dt > 0).any() else 1.0


def without(tracks: Tracks, dropped: Bool[np.ndarray, "rows #m"]) -> Tracks:
    """The tracks with these readings missing."""
    rows = dataclasses.replace(tracks.rows, y=np.where(dropped, np.nan, readings(tracks)))
    return assemble(rows, tracks.lengths, tracks.ids)


@dataclasses.dataclass(frozen=True)
class Run:
    """Estimates whose fields can be edited: each is an array with a row for each step."""

    fields: dict[str, np.ndarray]
    lengths: Int[np.ndarray, " tracks"]
    log_likelihood: Float[np.ndarray, " tracks"]
    fault: Int[np.ndarray, " tracks"]
    failed_step: Int[np.ndarray, " tracks"]

    @classmethod
    def of(cls, estimates: Estimates, rows: Flags | slice = slice(None)) -> "Run":
        totals = estimates.log_likelihood, estimates.fault, estimates.failed_step
        fields = {name: estimates.rows(name)[rows] for name in estimates.fields}
        lengths = np.bincount(track_of_rows(estimates.lengths)[rows])
        return cls(fields, lengths, *map(np.asarray, totals))

    def with_fields(self, **fields: np.ndarray) -> "Run":
        return dataclasses.replace(self, fields=self.fields | fields)

    def estimates(self, names: tuple[str, ...] | None, ids: tuple | None) -> Estimates:
        totals = self.log_likelihood, self.fault, self.failed_step
        return from_rows(totals, self.fields, self.lengths, names, ids)
