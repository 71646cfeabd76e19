"""Finding the readings that fit neither what came before them nor what came after.

One gate cannot tell a wild reading from a manoeuvre or a jump, and it takes a wild first reading
for the truth. A gate that runs forwards rejects the readings after such an event, and one that runs
backwards those before it. Only an outlier is rejected by both.
"""

import numpy as np
from scipy import special

import kfjax as kf
from kfjax._cli.columns import Axis, Series
from kfjax._cli.rows import Column, Flags
from kfjax._model.tracks import track_of_rows

LEVEL = 0.9999
_GATE, _USUAL = special.chdtri(1, [1 - LEVEL, 0.5])
_NEIGHBOURS = 12  # on each side
_AT_ONCE = 2**16


def outliers(axis: Axis, series: Series) -> Flags:
    """The wild readings of one column."""
    ahead, sure_ahead = _judge(axis, series)
    behind, sure_behind = (x[::-1] for x in _judge(axis, series.backwards()))
    nis = np.minimum(ahead, behind)
    # Near the ends of a track only one of the gates has a prediction.
    nis = np.where(np.isnan(behind) & sure_ahead, ahead, nis)
    nis = np.where(np.isnan(ahead) & sure_behind, behind, nis)

    # Noise that few readings have measured may be much larger than it looks.
    evidence = max(np.count_nonzero(ahead >= 0), 1)
    wild = nis > special.fdtri(1, evidence, LEVEL)

    # Where everything is surprising, the stretch is rough, and an outlier must stand out from it.
    tested = np.flatnonzero(nis >= 0)
    nis, track = nis[tested], track_of_rows(series.lengths)[tested]
    suspects = np.flatnonzero(wild[tested])
    for first in range(0, len(suspects), _AT_ONCE):
        some = suspects[first : first + _AT_ONCE]
        wild[tested[some]] = ~(nis[some] / _GATE < _median_around(nis, track, some) / _USUAL)
    return wild


def _judge(axis: Axis, series: Series) -> tuple[Column, Flags]:
    """Each reading's NIS, or NaN if it had no prediction, and whether the gate can be believed.

    It can if, between the same two restarts, it let some reading through.
    """
    method, keep = kf.Gated(level=LEVEL), ["whitened", "restarted"]
    fields = axis.run(kf.filter, series, method=method, keep=keep).fields
    with np.errstate(over="ignore"):
        nis = fields["whitened"][:, 0] ** 2
    stretch = track_of_rows(series.lengths) + np.cumsum(fields["restarted"])
    return nis, np.bincount(stretch, nis <= _GATE)[stretch] > 0


def _median_around(values: np.ndarray, track: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The lower median of each row's neighbours in its own track, or NaN if it has none."""
    at = rows[:, None] + np.r_[-_NEIGHBOURS:0, 1 : _NEIGHBOURS + 1]
    inside = np.clip(at, 0, len(values) - 1)
    near = (at == inside) & (track[inside] == track[rows, None])
    ordered = np.sort(np.where(near, values[inside], np.nan), axis=1)
    return ordered[np.arange(len(rows)), (near.sum(1) - 1) // 2]
