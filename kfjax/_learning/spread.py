"""Where a fit's data is: at hand, in batches on a disk, or in other processes."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from kfjax._execution.data import Data, read_data
from kfjax._execution.problem import Problem, prepare
from kfjax._learning.objective import Part, Parts, Score, Source
from kfjax._learning.space import Params, Slots
from kfjax._methods.method import Method
from kfjax._model.arrays import is_traced
from kfjax._model.model import Model
from kfjax._model.places import placed
from kfjax._model.shard import Shard
from kfjax._model.tracks import Tracks


class Gathered(NamedTuple):
    problem: Problem  # of all the data, or else of its first batch in this process
    data: Data
    source: Source
    observations: int
    peers: bool  # whether other processes take part


def gather(
    model: Model, y: Any, times: Any, inputs: Any, method: Method | None, whole_only: bool
) -> Gathered:
    """Check and count the data. `whole_only` is for options that need all of it at hand."""
    shard = y if isinstance(y, Shard) else None
    peers = shard is not None and shard.processes > 1
    own: Any = y if shard is None else shard.y
    streamed = Streamed(model, method, own, shard) if _is_batches(own) else None
    if whole_only and (streamed or peers):
        raise ValueError("EM and batch_size need all the tracks in memory, in one process.")
    if streamed and (times is not None or inputs is not None):
        raise ValueError("Batches of Tracks carry their own times and inputs.")
    data = next(streamed.data()) if streamed else read_data(y, times, inputs)
    problem = prepare(model, data, method)
    if is_traced(problem):
        raise ValueError(
            "fit cannot run inside jit, vmap or grad. For many independent fits, mark each value "
            "PerTrack and pass all the tracks; for a loop of your own, use log_likelihood."
        )
    tracks = observations = 0
    for part in streamed.data() if streamed else [data]:
        tracks += len(part.lengths)
        observations += int(np.count_nonzero(~np.isnan(part.rows.y)))
    source = Parts(streamed, tracks) if streamed else Parts.whole(problem, tracks)
    if shard is not None and peers:
        for place, _ in placed(model):
            if place.per_track and place.learnable is not None:
                raise ValueError(
                    f"{place.name} is learned for each track, but processes can share only "
                    "parameters that all tracks have. Fit those first, and this in each process."
                )
        source, observations = AcrossProcesses(source, shard), int(shard.sum(observations))
    if observations == 0:
        raise ValueError("y has no measurements: every entry is missing. There is nothing to fit.")
    return Gathered(problem, data, source, observations, peers)


def _is_batches(y: Any) -> bool:
    """Whether `y` is a collection of `Tracks`, or of tables that hold them."""
    if isinstance(y, Iterator):
        raise ValueError(
            "fit goes through its batches many times, but an iterator runs out after one. Pass a "
            "list, kfjax.io.batches(...), or any object whose __iter__ starts afresh."
        )
    if isinstance(y, Tracks) or hasattr(y, "shape") or not isinstance(y, Iterable):
        return False
    first = next(iter(y), None)
    return isinstance(getattr(first, "tracks", first), Tracks)


@dataclasses.dataclass(frozen=True)
class Streamed:
    """The parts of a data set, read afresh for each score so that only one is ever in memory."""

    model: Model
    method: Method | None
    batches: Iterable[Any]
    shard: Shard | None

    def __post_init__(self) -> None:
        for place, _ in placed(self.model):
            if place.leading:
                raise ValueError(
                    f"{place.name} is PerTrack or PerStep, which cannot be matched to batches of "
                    "tracks. Put it in the tracks' inputs; for the prior, use Diffuse."
                )

    def data(self) -> Iterator[Data]:
        for batch in self.batches:
            tracks = getattr(batch, "tracks", batch)
            yield read_data(
                tracks if self.shard is None else Shard(tracks, self.shard.mesh), None, None
            )

    def __iter__(self) -> Iterator[Part]:
        first = 0
        for data in self.data():
            count = len(data.lengths)
            yield Part(
                prepare(self.model, data, self.method), first + np.arange(count), np.ones(count)
            )
            first += count


class AcrossProcesses(Source):
    """The scores of every process, joined in order.

    All get the same bits, so the same search runs in each, with no further communication.
    """

    def __init__(self, local: Source, shard: Shard) -> None:
        self.local, self.shard = local, shard
        self.counts = shard.gather(local.tracks)
        self.tracks = int(self.counts.sum())

    def score(self, slots: Slots, params: Params, dtype: Any) -> Score:
        *columns, gradient = self.local.score(slots, params, dtype)
        padded = [np.pad(x, (0, self.counts.max() - len(x))) for x in columns]
        columns, gradient, everyones = self.shard.gather((padded, gradient, params))
        if not all(np.array_equal(x[1:], x[:-1], equal_nan=True) for x in everyones.values()):
            raise RuntimeError(
                "The processes are fitting different values. Give each the same model and options, "
                "and a checkpoint path that all of them can read."
            )
        real = np.arange(self.counts.max())[None, :] < self.counts[:, None]
        ll, fault, step = (x[real] for x in columns)
        return Score(ll, fault, step, {name: x.sum(0) for name, x in gradient.items()})
