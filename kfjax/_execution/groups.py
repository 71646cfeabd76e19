"""Sorting tracks into a few rectangular groups, so that short ones do not pay for long ones."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from kfjax._execution.data import Data
from kfjax._model.arrays import AnyArray, is_traced, namespace
from kfjax._model.tracks import Rows
from kfjax._model.values import PerStep, PerTrack, Static
from kfjax._numerics.records import record

T = TypeVar("T")

# Every group is compiled apart, so there are as few as keep the padded work within this multiple
# of the real work, or within a number of steps that costs next to nothing.
_PADDING = 1.8
NEGLIGIBLE = 4096
_MOST_GROUPS = 8
_MOST_REMEMBERED = 2**20  # rows in tracks whose arrangement is kept for the next call
# Compiling for a property of the data repays itself only with this many steps.
_WORTH_TUNING = 4096
_ALL_SEEN = Static(True)


@record
class Group:
    """Tracks that are padded to one length. Markers say which arrays differ between them.

    If it has an `index`, each row is a chain of tracks. Then `length` and `members` are marked
    like it, and have an entry for each step.
    """

    y: PerTrack
    seen: PerStep | Static | None  # given if all the tracks have the same gaps, or none
    t: Any
    dt: Any
    u: Any
    length: PerTrack | None  # None if none is padded
    index: PerTrack | None  # of each step, in its own track
    members: AnyArray | None  # each track's index in the whole; None if this is the whole
    uses: Static | None = None  # given if the inputs or the model may hold NaN that is never used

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
        if best[-1][0] <= max(_PADDING * lengths.sum(), NEGLIGIBLE):
            break
        best[1:] = [
            min((best[cut][0] + work(cut, end), (*best[cut][1], end)) for cut in range(end))
            for end in range(1, len(best))
        ]
    group = np.searchsorted(sizes[np.array(best[-1][1][1:]) - 1], lengths)
    return [np.flatnonzero(group == i) for i in range(group.max() + 1)]


class Padding(NamedTuple):
    """Where a group's steps come from."""

    members: np.ndarray
    length: np.ndarray
    index: np.ndarray | None  # pyright: ignore[reportIncompatibleMethodOverride]
    rows: np.ndarray
    intervals: np.ndarray  # the same for dt, whose last entry in each track moves nothing


class Arrangement(NamedTuple):
    """Ragged tracks in groups."""

    paddings: list[Padding]
    order: np.ndarray  # each track's row among those of all the groups
    ends: np.ndarray | None  # its last step there, if the rows are chains


def group(
    data: Data, share_gaps: bool, chains: Arrangement | None = None
) -> tuple[tuple[Group, ...], np.ndarray | None, np.ndarray | None]:
    """The groups, and if a track's row is not just its index, their `order` and `ends`."""
    rows, lengths = data.rows, data.lengths
    if data.ragged and lengths.min() < lengths.max():
        paddings, order, ends = chains or _arrange(lengths)
        seen = _ALL_SEEN if chains and data.complete else None
        return tuple(_padded(rows, padding, seen) for padding in paddings), order, ends
    parts = [rows.y, rows.t, rows.dt, rows.u]
    if data.ragged:
        parts = [x if x is None else x.reshape(len(lengths), -1, *x.shape[1:]) for x in parts]
    y, t, dt, u = parts
    return (_even(y, t, dt, u, share_gaps, data.complete),), None, None


def by_lengths(arrange: Callable[[np.ndarray], T]) -> Callable[[np.ndarray], T]:
    """Remembers the last few arrangements, unless they take much memory."""
    recall = functools.lru_cache(maxsize=4)(lambda key: arrange(np.frombuffer(key, np.int64)))

    def arranged(lengths: np.ndarray) -> T:
        lengths = lengths.astype(np.int64)
        return arrange(lengths) if lengths.sum() > _MOST_REMEMBERED else recall(lengths.tobytes())

    return arranged


@by_lengths
def _arrange(every: np.ndarray) -> Arrangement:
    """The padding repeats each track's last row, and a group's last track."""
    paddings, order, offset = [], np.empty(len(every), np.int32), 0
    for members in partition(every):
        order[members] = offset + np.arange(len(members))
        members = np.pad(members, (0, rounded_up(len(members)) - len(members)), "edge")
        lengths, starts = every[members, None], (np.cumsum(every) - every)[members, None]
        steps = np.arange(rounded_up(lengths.max()))[None, :]
        rows, intervals = (starts + np.clip(lengths - k, 0, steps) for k in (1, 2))
        length = lengths[:, 0].astype(np.int32)
        paddings.append(Padding(members.astype(np.int32), length, None, rows, intervals))
        offset += len(members)
    return Arrangement(paddings, order, None)


def _padded(rows: Rows, padding: Padding, seen: Static | None) -> Group:
    y, t, u = (x if x is None else _own(_take(x, padding.rows)) for x in (rows.y, rows.t, rows.u))
    dt = None
    if rows.dt is not None:
        dt = _take(rows.dt, padding.intervals)
        moves = padding.length.reshape(len(dt), -1) > 1
        dt = _own(dt if moves.all() else namespace(dt).where(moves, dt, 1))
    assert y is not None
    members, length, index = padding[:3]
    if index is None:
        return Group(y, seen, t, dt, u, _PER_TRACK.unflatten([length]), None, members)
    return Group(y, seen, t, dt, u, _own(length), _own(index), _own(members))


def _even(y: AnyArray, t: Any, dt: Any, u: Any, share_gaps: bool, complete: bool) -> Group:
    # A step with m components counts as m^2, for the work of its masks.
    large, seen = y.size * y.shape[2] >= _WORTH_TUNING, None
    if large and share_gaps and complete:
        seen = _ALL_SEEN
    elif large and share_gaps and not is_traced(y):
        missing = np.isnan(np.asarray(y))
        if (missing[-1] == missing[0]).all() and (missing == missing[0]).all():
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
    return Group(_own(y), seen, _marked(t, 2), dt, _marked(u, 3), None, None, None)


def _take(array: AnyArray, at: np.ndarray) -> AnyArray:
    xp = namespace(array)
    return xp.take(xp.asarray(array), at, axis=0)


# Filling in a marker takes a small part of the time that building one does.
_OWN = jax.tree.structure(PerTrack(PerStep([[0]])))
_SHARED, _PER_TRACK = jax.tree.structure(PerStep([0])), jax.tree.structure(PerTrack([0]))


def _own(array: AnyArray) -> PerTrack:
    return _OWN.unflatten([array])


def _marked(array: AnyArray | None, rank_per_track: int) -> Any:
    if array is None:
        return None
    return _own(array) if array.ndim == rank_per_track else _SHARED.unflatten([array])
