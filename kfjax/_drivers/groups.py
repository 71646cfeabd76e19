"""Sorting tracks into a few rectangular groups, so that short ones do not pay for long ones."""

from typing import Any

import jax
import numpy as np

from kfjax._backend.records import record
from kfjax._drivers.data import Data
from kfjax._model.arrays import AnyArray, is_traced, namespace
from kfjax._model.values import PerStep, PerTrack, Static

# Every group is compiled apart, so there are as few as keep the padded work within this multiple
# of the real work, or within a number of steps that costs next to nothing.
_PADDING = 1.8
_NEGLIGIBLE = 4096
_MOST_GROUPS = 8
# Compiling for a property of the data repays itself only with this many steps.
WORTH_TUNING = 4096
_ALL_SEEN = Static(True)


@record
class Group:
    """Tracks that are padded to one length. Markers say which arrays differ between them."""

    y: PerTrack
    seen: PerStep | Static | None  # given if all the tracks have the same gaps, or none
    t: Any
    dt: Any
    u: Any
    length: PerTrack | None  # None if none is padded
    members: AnyArray | None  # each track's index in the whole; None if this is the whole

    @property
    def shape(self) -> tuple[int, ...]:
        """Tracks, steps and measured components."""
        return self.y.value.value.shape


def rounded_up(n: Any) -> Any:
    """The next of 1, 2, ... 8, 10, 12, 14, 16, 20, ..., so that similar data has the same shape."""
    unit = 2 ** np.maximum(np.floor(np.log2(n)).astype(np.int64) - 2, 0)
    return -(-n // unit) * unit


def partition(lengths: np.ndarray) -> list[np.ndarray]:
    """The indices of the tracks in each group."""
    sizes, counts = np.unique(rounded_up(lengths), return_counts=True)
    before = np.concatenate([[0], np.cumsum(counts)])

    def work(first: int, end: int) -> int:
        return int(rounded_up(before[end] - before[first]) * sizes[end - 1])

    # best[end] is the least work, and its cuts, for the sizes before `end`.
    best: list[Any] = [(0, (0,))] + [(work(0, end), (0, end)) for end in range(1, len(sizes) + 1)]
    for _ in range(_MOST_GROUPS - 1):
        if best[-1][0] <= max(_PADDING * lengths.sum(), _NEGLIGIBLE):
            break
        best[1:] = [
            min((best[cut][0] + work(cut, end), (*best[cut][1], end)) for cut in range(end))
            for end in range(1, len(best))
        ]
    group = np.searchsorted(sizes[np.array(best[-1][1][1:]) - 1], lengths)
    return [np.flatnonzero(group == i) for i in range(group.max() + 1)]


def group(data: Data, share_gaps: bool) -> tuple[tuple[Group, ...], np.ndarray | None]:
    """The groups, and each track's row among those of all the groups, if it is not its index."""
    rows, lengths = data.rows, data.lengths
    if not data.ragged:
        return (_even(rows.y, rows.t, rows.dt, rows.u, share_gaps),), None
    if lengths.min() == lengths.max():
        parts = rows.y, rows.t, rows.dt, rows.u
        y, t, dt, u = (x if x is None else x.reshape(len(lengths), -1, *x.shape[1:]) for x in parts)
        return (_even(y, t, dt, u, share_gaps),), None
    groups, order, offset = [], np.empty(len(lengths), np.int32), 0
    for members in partition(lengths):
        order[members] = offset + np.arange(len(members))
        groups.append(_padded(data, members))
        offset += groups[-1].shape[0]
    return tuple(groups), order


def _padded(data: Data, members: np.ndarray) -> Group:
    """Padding repeats each track's last row, and the group's last track."""
    members = np.pad(members, (0, rounded_up(len(members)) - len(members)), "edge")
    lengths, starts = data.lengths[members], (np.cumsum(data.lengths) - data.lengths)[members]
    steps = np.arange(rounded_up(lengths.max()))[None, :]
    at = starts[:, None] + np.minimum(steps, lengths[:, None] - 1)
    rows, dt = data.rows, None
    y, t, u = (x if x is None else _own(_take(x, at)) for x in (rows.y, rows.t, rows.u))
    if rows.dt is not None:
        dt = _take(rows.dt, starts[:, None] + np.clip(lengths[:, None] - 2, 0, steps))
        dt = _own(namespace(dt).where(lengths[:, None] > 1, dt, 1))
    assert y is not None
    return Group(y, None, t, dt, u, PerTrack(lengths.astype(np.int32)), members.astype(np.int32))


def _even(y: AnyArray, t: Any, dt: Any, u: Any, share_gaps: bool) -> Group:
    # A step with m components counts as m^2, for the work of its masks.
    large, seen = y.size * y.shape[2] >= WORTH_TUNING, None
    if large and share_gaps and not is_traced(y):
        missing = np.isnan(np.asarray(y))
        if not missing.any():
            seen = _ALL_SEEN
        elif (missing[-1] == missing[0]).all() and (missing == missing[0]).all():
            seen = PerStep(~missing[0])
    if dt is not None:
        # The last interval moves nothing, but a function that divides by dt must not see a zero.
        xp = namespace(dt)
        last = dt[..., -2:-1] if y.shape[1] > 1 else xp.ones_like(dt)
        dt = xp.concatenate([dt[..., :-1], last], axis=-1)
        if large and not is_traced(dt) and dt.ndim == 2 and (dt == dt[0]).all():
            dt = dt[0]
        uniform = large and not is_traced(dt) and (dt == dt.flat[0]).all()
        dt = np.asarray(dt.flat[0]) if uniform else _marked(dt, 2)
    return Group(_own(y), seen, _marked(t, 2), dt, _marked(u, 3), None, None)


def _take(array: AnyArray, at: np.ndarray) -> AnyArray:
    xp = namespace(array)
    return xp.take(xp.asarray(array), at, axis=0)


# Filling in a marker takes a small part of the time that building one does.
_OWN, _SHARED = (jax.tree.structure(x) for x in (PerTrack(PerStep([[0]])), PerStep([0])))


def _own(array: AnyArray) -> PerTrack:
    return _OWN.unflatten([array])


def _marked(array: AnyArray | None, rank_per_track: int) -> Any:
    if array is None:
        return None
    return _own(array) if array.ndim == rank_per_track else _SHARED.unflatten([array])
