"""Reading and checking the measurements, times and inputs of a run."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any

import jax
import jax.core
import numpy as np

from kfjax._config import is_eager
from kfjax._execution.meshes import replicated
from kfjax._model.arrays import (
    AnyArray,
    as_floats,
    as_times,
    has_rows,
    in_seconds,
    intervals,
    is_traced,
    namespace,
)
from kfjax._model.model import Model
from kfjax._model.shard import Shard
from kfjax._model.tracks import Rows, Tracks
from kfjax._model.values import PerStep, PerTrack


@dataclasses.dataclass(frozen=True)
class Data:
    """The tracks of one run.

    Ragged ones lie end to end. Otherwise `y` is `(tracks, T, m)`, and the other arrays lack the
    first axis if all tracks share them.
    """

    rows: Rows
    lengths: np.ndarray
    ragged: bool
    batched: bool  # whether results have an axis of tracks
    ids: tuple[Hashable, ...] | None = None
    devices: tuple[Any, ...] = ()  # that the user has asked for
    steps_ahead: int = 0  # how many rows at the end of each track are to be forecast

    @functools.cached_property
    def complete(self) -> bool:
        """Whether every measurement is known to be a finite number."""
        y = self.rows.y
        return not is_traced(y) and bool(np.isfinite(np.asarray(y)).all())

    def end_to_end(self) -> Rows:
        """The rows of all the tracks, one track after another."""

        def joined(array: AnyArray | None, rank: int) -> AnyArray | None:
            if array is None or self.ragged:
                return array
            shape = (len(self.lengths), *array.shape[array.ndim - rank :])
            return namespace(array).broadcast_to(replicated(array), shape).reshape(-1, *shape[2:])

        rows = self.rows
        y, t, dt, u = joined(rows.y, 2), joined(rows.t, 1), joined(rows.dt, 1), joined(rows.u, 2)
        return Rows(y, t, dt, u, rows.dated)

    def last_intervals(self) -> np.ndarray:
        """The `dt` at each track's last step: that of the step before, or 1 if there is none."""
        dt = np.asarray(self.end_to_end().dt)
        return np.where(self.lengths > 1, dt[np.maximum(np.cumsum(self.lengths) - 2, 0)], 1.0)

    def locate(self, bad: np.ndarray, per_track: bool) -> str:
        """Where the first true entry is, in words."""
        first = np.argwhere(bad)[0]
        if self.ragged:
            track = np.searchsorted(np.cumsum(self.lengths), first[0], side="right")
            first = track, first[0] - self.lengths[:track].sum()
        elif not per_track:
            return f"step {first[0]}"
        prefix = f"{name_track(int(first[0]), self.ids)}, " if self.batched else ""
        return f"{prefix}step {first[1]}"


def intervals_differ(a: np.ndarray, b: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Whether they do by more than the rounding of the times near which they were taken."""
    return abs(a - b) > 4 * np.spacing(abs(times) + np.maximum(a, b))


def name_track(index: int, ids: tuple[Hashable, ...] | None) -> str:
    return f"track {index}" if ids is None else f"track {index} ({ids[index]!r})"


def read_data(y: Any, times: Any, inputs: Any) -> Data:
    """The arguments of a run in one shape, after every check that their values allow."""
    if isinstance(y, Model):
        raise ValueError("The first argument must be a Model, and the second the measurements.")
    if isinstance(y, Shard):
        return dataclasses.replace(read_data(y.y, times, inputs), devices=y.devices)
    if isinstance(y, jax.Array) and not is_traced(y) and len(y.devices()) > 1:
        if not y.is_fully_addressable:
            raise ValueError("y spans several processes. Give each its own tracks: Shard(tracks).")
        if not _keeps_its_sharding(y):
            devices = tuple(sorted(y.devices(), key=lambda device: device.id))
            return dataclasses.replace(read_data(np.asarray(y), times, inputs), devices=devices)
    if isinstance(y, Tracks):
        if times is not None or inputs is not None:
            raise ValueError(
                "Tracks carry their own times and inputs: use Tracks(values, times=, inputs=)."
            )
        data = Data(y.rows, y.lengths, ragged=True, batched=True, ids=y.ids)
    else:
        data = _read_arrays(y, times, inputs)
    _check(data)
    return data


def _keeps_its_sharding(y: jax.Array) -> bool:
    """Whether it is a batch whose type carries its sharding, so that its results are to be like it.

    JAX cannot transform a function of such a constant unless the mesh has been set.
    """
    is_explicit = y.ndim == 3 and bool(jax.typeof(y).sharding.mesh.explicit_axes)
    return is_explicit and (is_eager() or not jax.sharding.get_abstract_mesh().empty)


def _read_arrays(y: Any, times: Any, inputs: Any) -> Data:
    if isinstance(y, list | tuple) and len({len(row) for row in y if has_rows(row)}) > 1:
        raise ValueError("The entries of y differ in length. For ragged tracks, use Tracks(y).")
    y = as_floats(y, "y")
    if y.ndim not in (1, 2, 3) or y.size == 0:
        raise ValueError(
            f"y has shape {y.shape}; expected (T,), (T, m) or (tracks, T, m), with at least one "
            "step, or Tracks."
        )
    batched = y.ndim == 3
    y = np.asarray(y) if _is_loose(y) else y  # JAX would copy it, to reshape or to shard it
    y = y if batched else y.reshape(1, len(y), -1)
    count, steps = y.shape[:2]
    t = dt = u = None
    dated = False
    if times is not None:
        t = as_times(_unmarked(times))
        if t.shape not in [(steps,), *([(count, steps)] if batched else [])]:
            either = f" or {(count, steps)}" if batched else ""
            raise ValueError(
                f"times has shape {t.shape}; expected {(steps,)}{either}: the time of each step."
            )
        dated = t.dtype.kind in "mM"
        t, dt = in_seconds(t), intervals(t)
    if inputs is not None:
        u = as_floats(_unmarked(inputs), "inputs")
        given, own = u.shape, batched and (u.ndim == 3 or isinstance(inputs, PerTrack))
        u = u[..., None] if u.ndim == 1 + own else u
        ambiguous = batched and not own and given == (count, steps) and steps > 1
        if u.shape[:-1] != ((count, steps) if own else (steps,)) or ambiguous:
            either = f", or ({count}, {steps}, k) for inputs of each track's own" if batched else ""
            raise ValueError(
                f"inputs has shape {given}; expected ({steps},) or ({steps}, k){either}. There is "
                "one row for each step, and the last does not move the state."
            )
    return Data(Rows(y, t, dt, u, dated), np.full(count, steps), ragged=False, batched=batched)


def _is_loose(y: AnyArray) -> bool:
    """Whether NumPy can view this array for nothing, and JAX may put it anywhere."""
    concrete = isinstance(y, jax.Array) and not isinstance(y, jax.core.Tracer)
    return concrete and not y.committed and jax.default_backend() == "cpu"


def _unmarked(value: Any) -> Any:
    return _unmarked(value.value) if isinstance(value, PerTrack | PerStep) else value


def _check(data: Data) -> None:
    def refuse(name: str, array: AnyArray, rank: int, test: Any, complaint: str) -> None:
        if array is not None and not is_traced(array) and (bad := test(np.asarray(array))).any():
            raise ValueError(f"{name} {complaint}".format(data.locate(bad, array.ndim == rank)))

    def not_finite(x: np.ndarray) -> np.ndarray:
        return ~np.isfinite(x)

    def backwards(dt: np.ndarray) -> np.ndarray:
        return np.roll(dt < 0, 1, axis=-1)

    rows = data.rows
    y = None if data.complete else rows.y
    refuse("y", y, 3, np.isinf, "is infinite at {}; expected a number, or NaN if missing.")
    refuse("inputs", rows.u, 3, np.isinf, "is NaN or infinite at {}; expected finite values.")
    refuse("times", rows.t, 2, not_finite, "is missing or infinite at {}; expected finite times.")
    refuse("times", rows.dt, 2, backwards, "goes backwards at {}; expected times in order.")
