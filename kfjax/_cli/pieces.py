"""One column's readings, cut into a rectangle of pieces for learning its noise.

A rectangle compiles once, however ragged the tracks are, and one of bounded size makes learning
take the same time for a file of any length.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

import kfjax as kf
from kfjax._cli.columns import Series
from kfjax._cli.rows import Flags, elapsed, typical
from kfjax._model.tracks import track_of_rows

MOST_STEPS = 2**17
_WIDTHS = (1024, 512, 256, 128, 64, 32, 16, 8)
_LEAST_STEPS = 512  # so that all small files have about the same shapes
_PADDING = 2.5
_AVERAGED_INTERVALS = 4


class Pieces(NamedTuple):
    """Readings padded with NaN, their times since the piece began, and their rows."""

    y: Float[np.ndarray, "pieces steps"]
    t: Float[np.ndarray, "pieces steps"]
    row: Int[np.ndarray, "pieces steps"]

    def spacing(self) -> float:
        """The typical time from one reading to the next.

        It is the median of averages over a few intervals, so that readings which come in close
        pairs, as from two sensors, do not make it tiny.
        """
        dt = np.diff(self.t)
        dt = dt[dt > 0]
        count = min(_AVERAGED_INTERVALS, len(dt))
        if count == 0:
            return 1.0
        return typical(np.convolve(dt, np.full(count, 1 / count), "valid"))

    def tracks(self, scale: float) -> kf.Tracks:
        """In units of `scale`, and about each piece's middle reading."""
        count = np.isfinite(self.y).sum(1, keepdims=True)
        y = (self.y - np.take_along_axis(np.sort(self.y, axis=1), count // 2, axis=1)) / scale
        lengths = np.full(len(y), y.shape[1])
        return kf.Tracks.from_rows(y.ravel(), lengths, times=self.t.ravel())

    def without(self, dropped: Flags) -> "Pieces":
        """The readings of the other rows, closed up."""
        y = np.where(dropped[self.row], np.nan, self.y)
        order = np.argsort(np.isnan(y), axis=1, kind="stable")
        y, t, row = (np.take_along_axis(x, order, axis=1) for x in (y, self.t, self.row))
        return Pieces(y, np.maximum.accumulate(t, axis=1), row)


def cut(columns: Sequence[Series], least: int) -> Pieces:
    """Pieces of these columns. If some tracks have `least` readings, the others are left out."""
    y, t, row, lengths = map(np.concatenate, zip(*map(_distinct, columns), strict=True))
    starts = np.cumsum(lengths) - lengths
    useful = lengths >= min(least, max(lengths.max(), 1))
    starts, lengths = starts[useful], lengths[useful]
    if not useful.any():
        return Pieces(np.full((1, 1), np.nan), np.zeros((1, 1)), np.zeros((1, 1), int))

    room = max(_PADDING * lengths.sum(), _LEAST_STEPS)
    fitting = (w for w in _WIDTHS if (w < 2 * lengths.max() or w <= 64))
    width = next((w for w in fitting if w * (-(-lengths // w)).sum() <= room), _WIDTHS[-1])
    counts = -(-lengths // width)
    owner = track_of_rows(counts)
    firsts = starts[owner] + width * (np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner])
    ends = (starts + lengths)[owner]
    if len(firsts) * width > MOST_STEPS:
        chosen = np.random.default_rng(0).choice(len(firsts), MOST_STEPS // width, replace=False)
        firsts, ends = firsts[chosen], ends[chosen]

    at = firsts[:, None] + np.arange(width)
    real = np.minimum(at, ends[:, None] - 1)
    spare = max(1 << (len(at) - 1).bit_length(), _LEAST_STEPS // width) - len(at)
    y, t = np.where(at == real, y[real], np.nan), t[real] - t[firsts, None]
    padding = (0, spare), (0, 0)
    return Pieces(
        np.pad(y, padding, constant_values=np.nan), np.pad(t, padding), np.pad(row[real], padding)
    )


def _distinct(series: Series) -> tuple[np.ndarray, ...]:
    """The readings, their times and rows, and how many each track has.

    A row that was logged twice counts once, or it would prove that there is no noise.
    """
    row = np.flatnonzero(np.isfinite(series.y))
    y = series.y[row]
    t = elapsed(series.dt)[row]
    track = track_of_rows(series.lengths)[row]
    fresh = np.ones(len(y), bool)
    fresh[1:] = (np.diff(y) != 0) | (np.diff(t) != 0) | (np.diff(track) != 0)
    return y[fresh], t[fresh], row[fresh], np.bincount(track[fresh], minlength=len(series.lengths))
