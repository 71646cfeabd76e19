"""Many tracks of different lengths."""

import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Int

from kfjax._model.arrays import AnyArray, as_floats, as_times, in_seconds, intervals, namespace
from kfjax._numerics.records import STATIC, record


@record
class Rows:
    """Measurements and what goes with them. Every array has the same leading axes."""

    y: AnyArray
    t: AnyArray | None = None
    dt: AnyArray | None = None
    u: AnyArray | None = None
    # Whether the times were given as dates or durations, which now count in seconds.
    dated: bool = dataclasses.field(default=False, metadata=STATIC)


class Tracks(eqx.Module):
    """Many tracks of different lengths. Each argument is a list with one entry per track.

    Args:
        values: For each track its measurements, `(T,)` or `(T, m)`. NaN marks a missing one.
        times: For each track its times, `(T,)`: numbers, or datetimes, which count in seconds.
        inputs: For each track its inputs, `(T,)` or `(T, k)`.
        ids: A label for each track, used in messages and tables.

    `tracks[i]`, `tracks[a:b]` and `tracks[[i, j]]` are `Tracks` again.
    """

    rows: Rows
    _lengths: bytes = eqx.field(static=True)
    ids: tuple[Hashable, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        values: Sequence[Any],
        *,
        times: Sequence[Any] | None = None,
        inputs: Sequence[Any] | None = None,
        ids: Sequence[Hashable] | None = None,
    ) -> None:
        y, lengths = _join([as_floats(v, f"values[{i}]") for i, v in enumerate(values)], "values")
        t = u = None
        if times is not None:
            entries = [as_times(v, f"times[{i}]") for i, v in enumerate(times)]
            t, _ = _join(entries, "times", lengths)
        if inputs is not None:
            entries = [as_floats(v, f"inputs[{i}]") for i, v in enumerate(inputs)]
            u, _ = _join(entries, "inputs", lengths)
        self._fill(_rows(y, lengths, t, u), lengths, ids)

    @classmethod
    def from_rows(
        cls,
        values: ArrayLike,
        lengths: ArrayLike,
        *,
        times: Any = None,
        inputs: ArrayLike | None = None,
        ids: Sequence[Hashable] | None = None,
    ) -> "Tracks":
        """Tracks from arrays that hold them end to end, and the length of each."""
        lengths = np.asarray(lengths, np.int64)
        y = as_floats(values, "values")
        t = None if times is None else as_times(times)
        u = None if inputs is None else as_floats(inputs, "inputs")
        for name, array in (("values", y), ("times", t), ("inputs", u)):
            if array is not None and array.shape[:1] != (lengths.sum(),):
                raise ValueError(
                    f"{name} has shape {array.shape}, but the lengths add up to {lengths.sum()}."
                )
        if lengths.size == 0 or lengths.min() < 1:
            raise ValueError("lengths must list at least one track, each of at least one row.")
        y, u = (x.copy() if isinstance(x, np.ndarray) else x for x in (y, u))
        return assemble(_rows(y, lengths, t, u), lengths, ids)

    def _fill(self, rows: Rows, lengths: np.ndarray, ids: Sequence[Hashable] | None) -> "Tracks":
        if ids is not None and len(ids) != len(lengths):
            raise ValueError(f"ids has {len(ids)} entries, but there are {len(lengths)} tracks.")
        if isinstance(ids, np.ndarray):
            ids = ids.tolist()
        object.__setattr__(self, "rows", rows)
        object.__setattr__(self, "_lengths", lengths.astype(np.int64).tobytes())
        object.__setattr__(self, "ids", None if ids is None else tuple(ids))
        return self

    @property
    def lengths(self) -> Int[np.ndarray, " tracks"]:
        """The number of steps in each track."""
        return np.frombuffer(self._lengths, np.int64)

    @property
    def starts(self) -> Int[np.ndarray, " tracks"]:
        """The row at which each track starts, with the tracks laid end to end."""
        return np.cumsum(self.lengths) - self.lengths

    @property
    def values(self) -> list[AnyArray]:
        """Each track's measurements, `(T, m)`."""
        return self._split(self.rows.y)

    @property
    def times(self) -> list[AnyArray] | None:
        """Each track's times, `(T,)`. Datetimes are given as seconds since 1970."""
        return None if self.rows.t is None else self._split(self.rows.t)

    @property
    def inputs(self) -> list[AnyArray] | None:
        """Each track's inputs, `(T, k)`."""
        return None if self.rows.u is None else self._split(self.rows.u)

    def _split(self, array: AnyArray) -> list[AnyArray]:
        return [array[a : a + n] for a, n in zip(self.starts, self.lengths, strict=True)]

    def __len__(self) -> int:
        return len(self.lengths)

    def __iter__(self) -> Iterator["Tracks"]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, which: Any) -> "Tracks":
        chosen = np.atleast_1d(np.arange(len(self))[which])
        if chosen.size == 0:
            raise ValueError("This selects no track, and Tracks needs at least one.")
        lengths = self.lengths[chosen]
        shift = self.starts[chosen] - (np.cumsum(lengths) - lengths)
        index = np.arange(lengths.sum()) + np.repeat(shift, lengths)
        ids = None if self.ids is None else [self.ids[i] for i in chosen]
        return assemble(jax.tree.map(lambda x: x[index], self.rows), lengths, ids)

    def __repr__(self) -> str:
        low, high = self.lengths.min(), self.lengths.max()
        extras = {"times": self.rows.t, "inputs": self.rows.u, "ids": self.ids}
        return (
            f"Tracks({len(self)} of {low if low == high else f'{low} to {high}'} steps, "
            f"{self.rows.y.shape[1]} measured"
            + "".join(f", with {name}" for name, part in extras.items() if part is not None)
            + ")"
        )


def assemble(rows: Rows, lengths: np.ndarray, ids: Sequence[Hashable] | None) -> Tracks:
    """Tracks from rows that have been checked already, and have their intervals."""
    return object.__new__(Tracks)._fill(rows, lengths, ids)


def track_of_rows(lengths: np.ndarray) -> Int[np.ndarray, " rows"]:
    """The track of each row, with tracks of these lengths laid end to end."""
    return np.repeat(np.arange(len(lengths)), lengths)


def _join(
    entries: list[AnyArray], name: str, lengths: np.ndarray | None = None
) -> tuple[AnyArray, np.ndarray]:
    """Lay one array per track end to end, after checking that they belong together."""
    if not entries:
        raise ValueError(f"{name} is empty; expected a list with one array per track.")
    if lengths is not None and len(entries) != len(lengths):
        raise ValueError(f"{name} has {len(entries)} entries, but there are {len(lengths)} tracks.")
    for i, entry in enumerate(entries):
        if entry.ndim not in (1, 2) or len(entry) == 0:
            raise ValueError(
                f"{name} of track {i} has shape {entry.shape}; expected one row for each step, "
                "and at least one. Tracks takes a list with one array per track."
            )
        if lengths is not None and len(entry) != lengths[i]:
            raise ValueError(
                f"{name} of track {i} has {len(entry)} steps, but its values have {lengths[i]}."
            )
        if entry[0].size != entries[0][0].size:
            raise ValueError(
                f"{name} of track {i} has {entry[0].size} columns, but track 0 has "
                f"{entries[0][0].size}. Mark what a track lacks with NaN."
            )
        if (entry.dtype.kind in "mM") != (entries[0].dtype.kind in "mM"):
            raise ValueError(f"{name} mixes dates and numbers (tracks 0 and {i}); use one kind.")
    shape = (-1, *entries[0].shape[1:])
    joined = namespace(entries).concatenate([entry.reshape(shape) for entry in entries])
    return joined, np.array([len(entry) for entry in entries])


def _rows(y: AnyArray, lengths: np.ndarray, t: AnyArray | None, u: AnyArray | None) -> Rows:
    dt, dated = None, t is not None and t.dtype.kind in "mM"
    if t is not None:
        if t.ndim != 1:
            raise ValueError(f"times must have one entry per step, but has rows of {t.shape[1:]}.")
        last = np.zeros(len(t), bool)
        last[np.cumsum(lengths) - 1] = True
        dt = namespace(t).where(last, 0.0, intervals(t))
        t = in_seconds(t)
    return Rows(y.reshape(len(y), -1), t, dt, None if u is None else u.reshape(len(u), -1), dated)
