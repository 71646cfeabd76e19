"""The whitened innovations of all the tracks, end to end, and which of them count."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from kfjax._execution.estimates import Estimates
from kfjax._model.tracks import Tracks, track_of_rows


@dataclasses.dataclass(frozen=True)
class Innovations:
    """Under the right model, every entry of `whitened` is an independent N(0, 1).

    An entry is NaN if it is missing, exact or diffuse, or if its track has failed.
    """

    whitened: Float[np.ndarray, "rows m"]
    flagged: Bool[np.ndarray, " rows"]
    track: Int[np.ndarray, " rows"]
    step: Int[np.ndarray, " rows"]
    ids: tuple[Hashable, ...] | None
    robust: bool  # whether the method discounts large innovations

    @functools.cached_property
    def dof(self) -> Int[np.ndarray, " rows"]:
        return np.count_nonzero(self.whitened == self.whitened, axis=1)

    @functools.cached_property
    def nis(self) -> Float[np.ndarray, " rows"]:
        return np.where(self.dof > 0, np.nansum(self.whitened**2, axis=1), np.nan)

    @functools.cached_property
    def p_value(self) -> Float[np.ndarray, " rows"]:
        """The probability of a larger NIS under the right model."""
        return special.chdtrc(np.maximum(self.dof, 1), self.nis)

    @functools.cached_property
    def gate_tail(self) -> float | None:
        """The share of sound measurements that the gate rejects, or None if there is no gate.

        Estimates do not record the gate, and a flag need not come from the row's own NIS. So the
        gate is the threshold that agrees with the flags on the most rows. Beyond it, flagged rows
        are the majority, and so one stray flag cannot draw it in.
        """
        measured = self.dof > 0
        flagged = self.flagged & measured
        if not flagged.any():
            return None
        candidates = np.sort(self.p_value[flagged])
        passed = np.sort(self.p_value[measured & ~flagged])
        flagged_beyond = np.searchsorted(candidates, candidates, side="right")
        passed_beyond = np.searchsorted(passed, candidates, side="right")
        agreement = flagged_beyond - passed_beyond
        if agreement.max() <= 0:
            return None
        return float(candidates[agreement.argmax()])

    @functools.cached_property
    def gate(self) -> Float[np.ndarray, " m+1"]:
        """For each count of components, the NIS from which measurements were flagged."""
        counts = np.arange(self.whitened.shape[1] + 1)
        return special.chdtri(np.maximum(counts, 1), self.gate_tail or 0.0)

    @functools.cached_property
    def counted(self) -> Bool[np.ndarray, " rows"]:
        """The rows that were measured, and lie inside the gate."""
        passed = ~self.flagged & (self.dof > 0)
        if self.gate_tail is None:
            return passed
        return passed & (self.p_value > self.gate_tail)

    @property
    def left_out(self) -> int:
        """How many measured rows are flagged, or lie beyond the gate."""
        return int(np.count_nonzero(self.dof) - np.count_nonzero(self.counted))

    @property
    def expected(self) -> Float[np.ndarray, " rows"]:
        """The variance of a counted entry, which is below 1 because the gate cuts off the tail."""
        counts = np.maximum(np.arange(len(self.gate)), 1)
        return (special.chdtr(counts + 2, self.gate) / special.chdtr(counts, self.gate))[self.dof]

    def component(self, j: int) -> tuple[Float[np.ndarray, " k"], Int[np.ndarray, " k"]]:
        """The counted values of one component with the gaps closed up, and the track of each."""
        here = self.counted & ~np.isnan(self.whitened[:, j])
        return self.whitened[here, j], self.track[here]

    def without(self, rows: Bool[np.ndarray, " rows"]) -> "Innovations":
        if not rows.any():
            return self
        whitened = np.where(rows[:, None], np.nan, self.whitened)
        return dataclasses.replace(self, whitened=whitened, flagged=self.flagged & ~rows)


def innovations_of(estimates: Estimates | Innovations) -> Innovations:
    if isinstance(estimates, Innovations):
        return estimates
    require(estimates, "whitened")
    whitened, (track, step) = estimates.rows("whitened").astype(float), positions(estimates)
    flagged, robust = outliers_of(estimates), "outlier" in estimates.fields
    found = Innovations(whitened, flagged, track, step, estimates.ids, robust)
    return found.without(failed(estimates))


def require(estimates: Any, *fields: str) -> None:
    if not isinstance(estimates, Estimates):
        raise ValueError(
            f"Expected what filter or smooth returns, but got a {type(estimates).__name__}."
        )
    if lacking := [field for field in fields if field not in estimates.fields]:
        raise ValueError(
            f"These estimates did not keep {lacking[0]!r}. Run filter or smooth with "
            f"keep={list(fields)}."
        )


def positions(estimates: Estimates) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
    """The track and the step of each row."""
    lengths = estimates.lengths.reshape(-1)
    track = track_of_rows(lengths)
    return track, np.arange(len(track)) - (np.cumsum(lengths) - lengths)[track]


def failed(estimates: Estimates) -> Bool[np.ndarray, " rows"]:
    """The rows of the tracks that had a numerical failure."""
    return np.repeat(np.asarray(estimates.fault).reshape(-1) != 0, estimates.lengths.reshape(-1))


def outliers_of(estimates: Estimates) -> Bool[np.ndarray, " rows"]:
    if "outlier" in estimates.fields:
        return estimates.rows("outlier")
    return np.zeros(estimates.lengths.sum(), bool)


def as_rows(values: Any, estimates: Estimates, name: str) -> Float[np.ndarray, "rows k"]:
    """Values for each step of these estimates, end to end: an array, a list by track, or Tracks."""
    lengths = estimates.lengths
    if lengths.ndim and isinstance(values, list | tuple):
        values = Tracks(values)
    if isinstance(values, Tracks):
        if np.array_equal(values.lengths, lengths.reshape(-1)):
            return np.asarray(values.rows.y, float)
        found = f"is {values!r}"
    else:
        array = np.ma.filled(np.ma.asarray(values, float), np.nan)
        steps, rank = lengths.max(), lengths.ndim + 1
        if array.shape[:rank] == (*lengths.shape, steps) and array.ndim <= rank + 1:
            real = np.arange(steps) < lengths.reshape(-1, 1)
            return array.reshape(*real.shape, -1)[real]
        found = f"has shape {array.shape}"
    raise ValueError(f"{name} {found}; expected a row for each step of {estimates!r}.")


def chi_squared_bounds(dof: Any, level: float) -> tuple[Any, Any]:
    """The interval that holds a chi-squared value with this probability. NaN for no freedom."""
    tail, dof = tail_of(level) / 2, np.where(np.asarray(dof) > 0, dof, np.nan)
    return special.chdtri(dof, 1 - tail), special.chdtri(dof, tail)


def tail_of(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level is a probability, such as 0.95, but is {level}.")
    return 1 - level


def ratio(top: Any, bottom: Any) -> Any:
    """top / bottom, and NaN where there is nothing to divide by."""
    return top / np.where(np.asarray(bottom) > 0, bottom, np.nan)[()]
