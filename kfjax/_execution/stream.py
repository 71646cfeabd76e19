"""Filtering an endless series a chunk at a time."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from kfjax._execution.data import Data, intervals_differ, name_track, read_data
from kfjax._execution.estimates import Estimates, collect
from kfjax._execution.problem import prepare
from kfjax._execution.run import fields
from kfjax._methods.method import Details, Method
from kfjax._model.arrays import namespace
from kfjax._model.model import Model
from kfjax._model.places import placed
from kfjax._model.tracks import Rows
from kfjax._model.usage import update_reads_dt
from kfjax._model.values import PerTrack


def stream(
    model: Model, chunks: Iterable[Any], *, method: Method | None = None, keep: Iterable[str] = ()
) -> Iterator[Estimates]:
    """Filter a series that is too long for memory, or that has no end, a chunk at a time.

    Each chunk carries on from the last state of the one before, so the estimates are those of one
    long run, and their log-likelihoods add up to its own. Other arguments are as for `filter`.

    Args:
        chunks: Each is what `filter` takes for `y`. Use `Tracks` to give times or inputs. For
            several series, every chunk has the same tracks in the same order.

    Yields:
        The estimates for each chunk.

    Raises:
        ValueError: If the sensor reads `dt`, and the interval between two chunks differs from the
            one before it. The last update of a chunk is made before that interval is known.
    """
    if any(place.per_step for place, _ in placed((model, method))):
        raise ValueError(
            "stream takes no PerStep values. Put what varies in the inputs of each chunk's Tracks, "
            "and name u in the model's functions."
        )
    last = carried = None
    reads_dt = False
    for chunk in chunks:
        data = read_data(chunk, None, None)
        joined = _after(last, data)
        if reads_dt and last is not None:
            _check_intervals(last, joined)
        problem = prepare(model, joined, method, carried)
        function = problem.functions.chunk_filter(fields(problem, keep), resumes=last is not None)
        outcome = problem.run(function, batched=data.batched)
        if last is not None:
            outcome = outcome._replace(fields=_without_first_rows(outcome.fields, joined))
        carried = outcome.final
        carried = jax.tree.map(PerTrack, carried) if data.batched else carried
        if last is None and joined.rows.dt is not None:
            reads_dt = update_reads_dt(problem.model.sensor, problem.method)
        last = _last_rows(joined)
        yield collect(problem, data, outcome)


def _without_first_rows(fields: Details, data: Data) -> Details:
    def cut(x: Array) -> Array:
        xp = namespace(x)
        if data.lengths.min() == data.lengths.max():
            return jax.device_put(xp.delete(xp.asarray(x), 0, int(data.batched)))
        return jax.device_put(xp.delete(xp.asarray(x), np.cumsum(data.lengths) - data.lengths, 0))

    return jax.tree.map(cut, fields)


def _after(last: Rows | None, data: Data) -> Data:
    """`data` with the last row of each track before it, whose measurement is marked missing."""
    rows, tracks = data.end_to_end(), len(data.lengths)
    starts = np.cumsum(data.lengths) - data.lengths
    t, dt = rows.t, rows.dt
    if last is not None and (len(last.y) != tracks or _columns(last) != _columns(rows)):
        raise ValueError(
            "Every chunk must have the same tracks, components, times and inputs as the first."
        )
    if t is None:  # steps are counted on from the last chunk
        first = np.zeros(tracks) if last is None else np.asarray(last.t) + 1
        t = np.arange(len(rows.y)) + np.repeat(first - starts, data.lengths)
    if last is None:
        return dataclasses.replace(data, rows=dataclasses.replace(rows, t=t), ragged=True)
    if (gap := t[starts] - np.asarray(last.t)).min() < 0:
        raise ValueError(
            f"The times of track {gap.argmin()} go backwards from one chunk to the next."
        )
    pairs = (rows.y, np.nan), (t, last.t), (dt, gap), (rows.u, last.u)
    y, t, dt, u = (x if x is None else np.insert(np.asarray(x), starts, y, 0) for x, y in pairs)
    joined = Rows(y, t, dt, u, rows.dated)
    return dataclasses.replace(data, rows=joined, lengths=data.lengths + 1, ragged=True)


def _last_rows(data: Data) -> Rows:
    """Of each track, with the `dt` that the run gave it."""
    rows = jax.tree.map(lambda x: np.asarray(x)[np.cumsum(data.lengths) - 1], data.rows)
    return rows if rows.dt is None else dataclasses.replace(rows, dt=data.last_intervals())


def _check_intervals(last: Rows, joined: Data) -> None:
    """An update that reads `dt` has been made before the next time was known."""
    gaps = np.asarray(joined.rows.dt)[np.cumsum(joined.lengths) - joined.lengths]
    assumed = np.asarray(last.dt)
    for i in np.flatnonzero(intervals_differ(gaps, assumed, np.asarray(last.t)))[:1]:
        raise ValueError(
            f"The update depends on dt, the interval to the next step. At the end of the last "
            f"chunk of {name_track(int(i), joined.ids)} that was taken to be {assumed[i]:.6g}, but "
            f"it is {gaps[i]:.6g}. Put each step's interval in the inputs, and have the sensor "
            "name u, or filter the series in one call."
        )


def _columns(rows: Rows) -> list[Any]:
    return [None if x is None else x.shape[1:] for x in (rows.y, rows.dt, rows.u)]
