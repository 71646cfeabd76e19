"""Finding where a filter loses its track."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from scipy import special

from kfjax._execution.estimates import Estimates
from kfjax.diagnostics._innovations import Innovations, innovations_of

# A right model has this many of a window beyond the gate less than once in 10^15 steps.
_GATE, _MISSES, _WINDOW = 0.001, 6, 10
# Noise that is too small throughout is no divergence, up to this factor in the variance.
_MOST_EXCUSED = 30.0


class Divergence(NamedTuple):
    """A track's number and id, the step from which it was first lost, and whether it came back."""

    track: int
    id: Hashable | None
    step: int
    recovered: bool


def divergence(estimates: Estimates | Innovations) -> list[Divergence]:
    """The tracks that the filter lost, from estimates that kept "whitened".

    A track is lost where 6 of 10 successive measurements lie outside the 99.9% gate, flagged
    outliers included. If the tracks start out with innovations that are too large, the gate is
    widened to match, for the measurements that the filter took in.
    """
    found = innovations_of(estimates)
    rows = np.flatnonzero(found.dof)
    if len(rows) == 0:
        return []
    track, nis, dof = found.track[rows], found.nis[rows], found.dof[rows]
    counts, index = np.bincount(track), np.arange(len(rows))
    ends = np.cumsum(counts)
    first = (ends - counts)[track]

    early = index - first < 2 * _WINDOW
    usual = min(typical_ratio(nis, dof), typical_ratio(nis[early], dof[early]))
    excused = np.where(found.flagged[rows], 1, np.clip(usual, 1, _MOST_EXCUSED))
    far = nis > excused * _beyond(_GATE, dof)
    before = np.concatenate([[0], np.cumsum(far)])
    opening = np.maximum(index - _WINDOW + 1, first)
    lost = before[index + 1] - before[opening] >= _MISSES

    alarms = np.flatnonzero(lost)
    alarms = alarms[np.diff(track[alarms], prepend=-1) > 0]
    onsets = np.flatnonzero(far)[before[opening[alarms]]]
    return [
        Divergence(i, None if found.ids is None else found.ids[i], step, not lost[ends[i] - 1])
        for i, step in zip(track[alarms].tolist(), found.step[rows[onsets]].tolist(), strict=True)
    ]


def typical_ratio(nis: np.ndarray, dof: np.ndarray) -> float:
    """How many times too large the NIS is, judged by medians, which wild values do not move."""
    return float(np.median(nis / _beyond(0.5, dof)))


def _beyond(probability: float, dof: np.ndarray) -> np.ndarray:
    """The chi-squared value that is exceeded with this probability."""
    return special.chdtri(np.arange(1, dof.max() + 1), probability)[dof - 1]
