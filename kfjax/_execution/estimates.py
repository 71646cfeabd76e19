"""The result of a run."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from kfjax._execution.data import Data, name_track
from kfjax._execution.problem import Problem
from kfjax._inference.track import Outcome
from kfjax._model.arrays import AnyArray, is_traced, namespace
from kfjax._model.faults import Fault, NumericalWarning
from kfjax._numerics.records import STATIC, record

_TRACKS_EXPLAINED = 3


@dataclasses.dataclass(frozen=True)
class _Aside:
    """A flag that may be unknown under `jit`, and so must not tell two pytrees apart."""

    flag: bool = dataclasses.field(compare=False)

    def __bool__(self) -> bool:
        return self.flag


@record
class Estimates:
    """Means and covariances at each step, for one track or many.

    For a batch, every array has a leading axis of tracks, and `estimates[i]` is track i, cut to its
    own length. In the arrays of ragged tracks, a track that has ended holds its last estimate.
    Whatever was named in `keep` is an attribute too, with a row for each step.

    Attributes:
        log_likelihood: Of each track's measurements; NaN if it failed.
        fault: Why each track failed, as a code of `Fault`; 0 if it did not.
        failed_step: The step at which each track failed; -1 if it did not.
        names: The names of the states, if the dynamics gave any.
        ids: The tracks' ids, if they had any.
    """

    log_likelihood: Float[Array, "*tracks"]
    fault: Int[Array, "*tracks"]
    failed_step: Int[Array, "*tracks"]
    _groups: tuple[dict[str, Array]]  # the fields by name
    # If the tracks are ragged, their lengths. The fields then hold them end to end.
    _layout: bytes | None = dataclasses.field(metadata=STATIC)
    names: tuple[str, ...] | None = dataclasses.field(metadata=STATIC)
    ids: tuple[Hashable, ...] | None = dataclasses.field(metadata=STATIC)
    _start_with_y: _Aside = dataclasses.field(metadata=STATIC, default=_Aside(True))

    @property
    def mean(self) -> Float[Array, "*tracks T n"]:
        """The mean of the state at each step."""
        return self._field("mean")

    @property
    def cov(self) -> Float[Array, "*tracks T n n"]:
        """The covariance of the state at each step."""
        return self._field("cov")

    @property
    def std(self) -> Float[Array, "*tracks T n"]:
        """The standard deviation of each state at each step."""
        return self._field("std")

    @property
    def ok(self) -> Bool[Array, "*tracks"]:
        """Whether each track ran without a numerical failure."""
        return self.fault == 0

    @property
    def fields(self) -> tuple[str, ...]:
        """The names of the arrays that have a row for each step."""
        return tuple(self._arrays)

    @property
    def lengths(self) -> Int[np.ndarray, "*tracks"]:
        """The number of steps in each track."""
        if self._layout is not None:
            return np.broadcast_to(np.frombuffer(self._layout, np.int64), self.fault.shape)
        shape = self.fault.shape
        return np.full(shape, next(iter(self._arrays.values())).shape[len(shape)])

    def rows(self, field: str) -> np.ndarray:
        """A field for the real steps of all the tracks, end to end, as for a table."""
        stored = np.asarray(self._stored(field))
        leading = self.fault.ndim + (self._layout is None)
        rows = stored.reshape(math.prod(stored.shape[:leading]), *stored.shape[leading:])
        return rows if self._layout is None else rows.copy()

    def explain(self) -> str:
        """Which tracks failed, at which step and why, in words."""
        return explain(self.fault, self.failed_step, self.ids)

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        return self._field(name)

    def __len__(self) -> int:
        if self.fault.ndim == 0:
            raise TypeError("These estimates are of one track. For its steps, use .mean and .cov.")
        return len(self.fault)

    def __iter__(self) -> Iterator["Estimates"]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, track: int) -> "Estimates":
        if (not isinstance(track, int | np.integer) and np.ndim(track)) or isinstance(track, slice):
            raise TypeError("Index estimates by one track's number, or index .mean and .cov.")
        track = range(len(self))[track]
        if self._layout is not None and self.fault.ndim > 1:  # the first axis is that of a vmap
            return jax.tree.map(lambda x: _index(x, track), self)
        at: Any = track
        if self._layout is not None:
            at = slice(*_bounds(self._layout)[track : track + 2])
        fields = {name: _index(x, at) for name, x in self._arrays.items()}
        totals = self.log_likelihood, self.fault, self.failed_step
        total, fault, step = (_index(x, track) for x in totals)
        return Estimates(total, fault, step, (fields,), None, self.names, None, self._start_with_y)

    def __repr__(self) -> str:
        if not all(map(eqx.is_array, jax.tree.leaves(self))) or is_traced(self):
            return f"Estimates({', '.join(self.fields)})"
        low, high = self.lengths.min(), self.lengths.max()
        size = f"{low if low == high else f'{low} to {high}'} steps"
        size = f"{self.fault.size} tracks of {size}" if self.fault.ndim else size
        failed = np.count_nonzero(self.fault)
        total = (
            f"{failed} failed" if failed else f"log-likelihood {np.sum(self.log_likelihood):.6g}"
        )
        states = f"; states {', '.join(self.names)}" if self.names else ""
        return f"Estimates({size}{states}; {total}; with {', '.join(self.fields)})"

    @property
    def _arrays(self) -> dict[str, Array]:
        return self._groups[0]

    def _stored(self, name: str) -> Array:
        if name == "std":
            cov = self._stored("cov")
            xp = namespace(cov)
            variances = xp.diagonal(xp.asarray(cov), axis1=-2, axis2=-1)
            return _in_jax(xp.sqrt(xp.maximum(variances, 0)))
        if name not in self._arrays:
            raise AttributeError(
                f"These estimates hold {', '.join(self.fields)}, but no {name!r}. Details such as "
                f"innovations are kept only on request: filter(..., keep=[{name!r}])."
            )
        return self._arrays[name]

    def _field(self, name: str) -> Array:
        stored = self._stored(name)
        if self._layout is None:
            return stored
        xp, bounds = namespace(stored), _bounds(self._layout)
        steps = xp.arange(np.diff(bounds).max())[None]
        rows = xp.minimum(bounds[:-1, None] + steps, bounds[1:, None] - 1)
        return _in_jax(xp.take(xp.asarray(stored), rows, self.fault.ndim - 1))


@functools.lru_cache(maxsize=4)
def _bounds(lengths: bytes) -> np.ndarray:
    """The first row of each ragged track, and then the number of rows."""
    return np.append(0, np.cumsum(np.frombuffer(lengths, np.int64)))


def _in_jax(array: AnyArray) -> Array:
    return jax.device_put(array) if isinstance(array, np.ndarray | np.generic) else array


def _index(array: AnyArray, at: Any) -> Array:
    # Through NumPy, because JAX would compile a slice for each length of track.
    return array[at] if is_traced(array) else _in_jax(np.asarray(array)[at])


def may_start_with_y(estimates: Estimates) -> bool:
    """Whether the first states can be taken for what is measured. A range is not a position."""
    return bool(estimates._start_with_y)


def last_steps(estimates: Estimates, count: int) -> Estimates:
    """The last steps of each track of a batch."""
    at = np.arange(len(estimates))[:, None], estimates.lengths[:, None] + np.arange(-count, 0)
    fields = {name: _index(estimates._field(name), at) for name in estimates.fields}
    return dataclasses.replace(estimates, _groups=(fields,), _layout=None)


def from_rows(
    totals: tuple[AnyArray, AnyArray, AnyArray],
    fields: dict[str, AnyArray],
    lengths: np.ndarray,
    names: tuple[str, ...] | None,
    ids: tuple[Hashable, ...] | None,
) -> Estimates:
    """Estimates whose fields hold the tracks end to end. `totals` are their first attributes."""
    return Estimates(*totals, (fields,), lengths.astype(np.int64).tobytes(), names, ids)  # type: ignore


def collect(problem: Problem, data: Data, outcome: Outcome) -> Estimates:
    """The outcome of a problem, as estimates. Warns of failures, unless traced."""
    total, fault, step, fields, _ = outcome
    lengths = data.lengths.astype(np.int64).tobytes() if problem.layout.sizes.ragged else None
    names, start_with_y = problem.labels
    estimates = Estimates(
        total, fault, step, (fields,), lengths, names, data.ids, _Aside(start_with_y)
    )
    if not is_traced(fault) and np.count_nonzero(np.asarray(fault)):
        warnings.warn(estimates.explain(), NumericalWarning, stacklevel=4)
    return estimates


def explain(fault: AnyArray, step: AnyArray, ids: tuple[Hashable, ...] | None) -> str:
    """Which tracks failed, at which step and why."""
    fault, step = np.asarray(fault), np.asarray(step)
    failed = np.flatnonzero(fault)
    if len(failed) == 0:
        return "No track failed."
    if fault.ndim == 0:
        return f"The track failed at step {step}: {Fault(int(fault)).advice}."
    lines = [f"{len(failed)} of {fault.size} tracks failed; see .ok."] + [
        f"{name_track(i, ids)} failed at step {step.flat[i]}: {Fault(int(fault.flat[i])).advice}."
        for i in failed[:_TRACKS_EXPLAINED]
    ]
    return "\n".join(lines)
