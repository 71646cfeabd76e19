"""A stock model, run one column at a time.

Its columns are independent, so one small compilation serves any number of them, and a wild cell
costs its row no other reading. Time counts in typical intervals, whatever the file's unit.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

import kfjax as kf
from kfjax import models
from kfjax._cli.rows import Column, Run, elapsed, intervals, readings, typical
from kfjax._model.tracks import Rows, assemble

_MOTIONS = models.random_walk, models.constant_velocity, models.constant_acceleration
# Ragged tracks compile once for each group of lengths. This much padding costs less than that.
_WORTH_PADDING = 2**20


def stock_model(axes: int | Sequence[str], order: int, Q: Any, R: Any) -> kf.Model:
    """The model with `order` states for each axis, of whose start nothing is known."""
    motion = _MOTIONS[order - 1](axes, kf.Positive(Q))
    return models.start(motion, models.position(motion, kf.Positive(R)))


class Series(NamedTuple):
    """One column of all the tracks, with `dt` in units of `interval`."""

    y: Column
    dt: Column
    lengths: np.ndarray
    interval: float

    @classmethod
    def of(cls, tracks: kf.Tracks, column: int) -> "Series":
        dt = intervals(tracks)
        interval = typical(dt)
        return cls(readings(tracks)[:, column], dt / interval, tracks.lengths, interval)

    def backwards(self) -> "Series":
        return Series(self.y[::-1], np.roll(self.dt[::-1], -1), self.lengths[::-1], self.interval)


class Axis(NamedTuple):
    """The stock model of one column, in the file's units."""

    order: int
    Q: float
    R: float

    def run(self, estimate: Callable[..., kf.Estimates], series: Series, **options: Any) -> Run:
        """Call `filter`, `smooth` or `forecast`. The result's time is that of `series`."""
        Q = self.Q * series.interval ** (2 * self.order - 1)
        tracks, real = _rectangular(series)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", kf.NumericalWarning)  # the result holds any fault
            result = estimate(stock_model(1, self.order, Q, self.R), tracks, **options)
        return Run.of(result, slice(None) if estimate is kf.forecast else real)


def _rectangular(series: Series) -> tuple[kf.Tracks, Any]:
    """Tracks of one length if that is cheap, and which rows are real. Padding takes no time."""
    y, dt, lengths, _ = series
    real, longest = slice(None), lengths.max()
    if len(y) < len(lengths) * longest <= _WORTH_PADDING:
        real = (np.arange(longest) < lengths[:, None]).ravel()
        lengths, y, dt = np.full(len(lengths), longest), np.full(len(real), np.nan), real * 0.0
        y[real], dt[real] = series.y, series.dt
    return assemble(Rows(y[:, None], elapsed(dt), dt), lengths, None), real


def run_each(
    axes: Sequence[Axis], tracks: kf.Tracks, command: str, ahead: np.ndarray | None = None
) -> Run:
    """The estimates of the joint model, in the file's units."""
    m, order, runs = len(axes), axes[0].order, []
    for j, axis in enumerate(axes):
        series = Series.of(tracks, j)
        options = {"keep": ["whitened"]} if ahead is None else {"horizon": ahead / series.interval}
        run = axis.run(getattr(kf, command), series, **options)
        if run.fault.any():  # after a very long gap, the default form may lose its precision
            run = axis.run(getattr(kf, command), series, method=kf.KF(form="ud"), **options)
        runs.append(run)

    rows, unit = runs[0].lengths.sum(), typical(intervals(tracks)) ** np.arange(order)
    fields = {"mean": np.empty((rows, order * m)), "cov": np.zeros((rows, order * m, order * m))}
    for j, run in enumerate(runs):
        fields["mean"][:, j::m] = run.fields["mean"] / unit
        fields["cov"][:, j::m, j::m] = run.fields["cov"] / np.outer(unit, unit)
    if ahead is None:
        fields["whitened"] = np.hstack([run.fields["whitened"] for run in runs])
    faults, steps = np.array([(run.fault, run.failed_step) for run in runs]).swapaxes(0, 1)
    worst = faults.argmax(0), np.arange(len(tracks))
    likelihood = np.sum([run.log_likelihood for run in runs], axis=0)
    return Run(fields, runs[0].lengths, likelihood, faults[worst], steps[worst])
