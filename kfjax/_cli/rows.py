"""Tracks and estimates as plain rows, which run over all the tracks end to end."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int

from kfjax._drivers.estimates import Estimates, from_rows
from kfjax._model.tracks import Tracks, assemble, track_of_rows

Flags = Bool[np.ndarray, " rows"]
Column = Float[np.ndarray, " rows"]


def readings(tracks: Tracks) -> Float[np.ndarray, "rows m"]:
    return np.asarray(tracks.rows.y)


def intervals(tracks: Tracks) -> Column:
    """The time from each row to the next, which is zero at the end of a track."""
    if tracks.rows.dt is not None:
        return np.asarray(tracks.rows.dt)
    return 1.0 - np.diff(track_of_rows(tracks.lengths), append=len(tracks))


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
