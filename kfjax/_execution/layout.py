"""How the tracks of a batch lie in its arrays.

An array with a row for each step of each track is `(tracks, T, ...)` if the tracks are equally
long. Ragged tracks lie end to end in `(rows, ...)`. A native kernel reads those as they are. Plain
JAX needs rectangles, so there they are padded in a few buckets of similar lengths.
"""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from kfjax._compiler.kernel import Port
from kfjax._compiler.native import Batch
from kfjax._model.arrays import AnyArray, namespace
from kfjax._numerics.records import STATIC, record

# Every bucket is compiled separately, so there are as few as keep the padded work within this
# multiple of the real work, or within a number of steps that costs next to nothing.
_PADDING, _NEGLIGIBLE = 1.8, 4096
_MOST_BUCKETS = 8
_MOST_ROWS = np.iinfo(np.int32).max


class Bucket(NamedTuple):
    """The next `tracks` in order of decreasing length, and the length that they are padded to."""

    tracks: int
    steps: int


class Sizes(NamedTuple):
    """All of a layout that decides the shapes of arrays."""

    batch: Batch
    buckets: tuple[Bucket, ...] | None  # None if the tracks are equally long

    @staticmethod
    def even(tracks: int, steps: int) -> "Sizes":
        return Sizes(Batch(tracks, steps, tracks * steps), None)

    @property
    def ragged(self) -> bool:
        return self.buckets is not None

    def shape_of(self, port: Port) -> tuple[int, ...]:
        """That of the whole array for an input or an output."""
        tracks, longest, rows = self.batch
        if not port.per_step:
            return (tracks, *port.shape) if port.per_track else port.shape
        if not port.per_track:
            return longest, *port.shape[1:]
        return (rows, *port.shape[1:]) if self.ragged else (tracks, longest, *port.shape[1:])


@record
class Layout:
    """The three arrays are None if the tracks are equally long."""

    sizes: Sizes = dataclasses.field(metadata=STATIC)
    order: AnyArray | None = None  # the tracks, by decreasing length
    starts: AnyArray | None = None  # the first row of each track
    lengths: AnyArray | None = None

    @staticmethod
    def of(lengths: np.ndarray) -> "Layout":
        if lengths.min() == lengths.max():
            return Layout(Sizes.even(len(lengths), int(lengths[0])))
        return _ragged(lengths.astype(np.int64).tobytes())

    @property
    def arrays(self) -> list[Any]:
        return [self.order, self.starts, self.lengths] if self.sizes.ragged else []

    def rows(self) -> tuple[AnyArray, AnyArray]:
        """The track and the step of each row of ragged tracks."""
        xp, index = namespace(self.starts), np.arange(self.sizes.batch.rows)
        starts = xp.asarray(self.starts)
        track = xp.searchsorted(starts, xp.asarray(index), side="right") - 1
        return track, index - starts[track]


ONE_STEP = Layout(Sizes.even(1, 1))


@functools.lru_cache(maxsize=4)
def _ragged(packed_lengths: bytes) -> Layout:
    lengths = np.frombuffer(packed_lengths, np.int64)
    if lengths.sum() > _MOST_ROWS:
        raise ValueError(f"These tracks have {lengths.sum()} steps. Run fewer than 2^31 at a time.")
    batch = Batch(len(lengths), int(lengths.max()), int(lengths.sum()))
    arrays = np.argsort(-lengths, kind="stable"), np.cumsum(lengths) - lengths, lengths
    return Layout(Sizes(batch, buckets_for(lengths)), *(x.astype(np.int32) for x in arrays))


def rounded_up(n: Any) -> Any:
    """The next of 1, 2, ... 8, 10, 12, 14, 16, 20, ..., so that similar data has the same shape."""
    unit = 2 ** np.maximum(np.floor(np.log2(n)).astype(np.int64) - 2, 0)
    return -(-n // unit) * unit


def buckets_for(lengths: np.ndarray) -> tuple[Bucket, ...]:
    """Length bucketing with the least padding, by dynamic programming. The longest come first."""
    sizes, counts = np.unique(rounded_up(lengths), return_counts=True)
    before = np.concatenate([[0], np.cumsum(counts)])
    padded_counts = rounded_up(np.maximum(before[None, 1:] - before[:-1, None], 1))
    work = (padded_counts * sizes[None, :]).tolist()  # of a bucket from one size to another

    # best[last] is the least work for the sizes up to `last`, and where its buckets start.
    best: list[tuple[int, tuple[int, ...]]]
    best = [(work[0][last], (0,)) for last in range(len(sizes))]
    for _ in range(_MOST_BUCKETS - 1):
        if best[-1][0] <= max(_PADDING * lengths.sum(), _NEGLIGIBLE):
            break
        fewer = list(best)
        for first, last in itertools.combinations_with_replacement(range(1, len(sizes)), 2):
            least, starts = fewer[first - 1]
            best[last] = min(best[last], (least + work[first][last], (*starts, first)))
    bounds = [*best[-1][1], len(sizes)]
    buckets = [
        Bucket(int(before[end] - before[first]), int(sizes[end - 1]))
        for first, end in itertools.pairwise(bounds)
    ]
    return tuple(reversed(buckets))
