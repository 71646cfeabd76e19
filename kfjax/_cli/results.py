"""Running a model on a table, and making its estimates fit to be written."""

import warnings
from typing import Any

import numpy as np

import kfjax as kf
from kfjax._cli import choice
from kfjax._cli.columns import run_each
from kfjax._cli.rows import Run, readings
from kfjax._cli.screening import LEVEL
from kfjax._execution.forecast import Forecast, as_forecast
from kfjax._model.choices import find, switching_in
from kfjax._model.mixture import AbstractMixture
from kfjax._model.tracks import track_of_rows
from kfjax.io import Table


def is_gaussian(model: kf.Model) -> bool:
    """Whether the model's own method carries one Gaussian, and so can go inside a gate."""
    return not find(AbstractMixture, model) and switching_in(model.dynamics) is None


def method_for(outliers: str) -> Any:
    """The method that treats outliers in this way. None is the model's own."""
    robust = {"gate": kf.Gated, "student-t": kf.StudentT}.get(outliers)
    return robust and robust(level=LEVEL)


def estimate(
    command: str, model: kf.Model, tracks: kf.Tracks, outliers: str, ahead: Any = None
) -> Run:
    """Filter, smooth or forecast."""
    method, axes = method_for(outliers), choice.axes_of(model)
    if axes and method is None:
        return run_each(axes, tracks, command, ahead)
    options: dict[str, Any] = {"keep": ["whitened"] * is_gaussian(model)}
    if ahead is not None:
        options = {"horizon": len(ahead) if tracks.rows.t is None else ahead}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kf.NumericalWarning)  # the result holds any fault
        return Run.of(getattr(kf, command)(model, tracks, method=method, **options))


def presentable(
    run: Run, model: kf.Model, table: Table, kept: kf.Tracks, future: bool = False
) -> kf.Estimates:
    """The estimates with the output's names, and with NaN for what the readings leave open.

    The mean of a state of infinite variance is a mere placeholder. If that state is measured, the
    nearest reading is the best that can be said, and only its variance stays unknown.
    """
    mean, cov = (np.require(run.fields[name], requirements="W") for name in ("mean", "cov"))
    failed = np.repeat(run.fault != 0, run.lengths)
    unknown = ~np.isfinite(np.diagonal(cov, axis1=1, axis2=2)) | failed[:, None]
    mean[unknown], cov[unknown[:, :, None] | unknown[:, None, :]] = np.nan, np.nan
    m = len(table.columns)
    if model.sensor.reads_first_states and unknown[:, :m].any():
        held = _held(kept)
        if future:
            held = np.repeat(held[np.cumsum(kept.lengths) - 1], run.lengths, axis=0)
        mean[:, :m] = np.where(unknown[:, :m] & ~failed[:, None], held, mean[:, :m])
    names = choice.state_names(model, table.columns, mean.shape[1])
    estimates = run.with_fields(mean=mean, cov=cov).estimates(names, kept.ids)
    if failed.all():
        raise ValueError(failures(estimates))
    return estimates


def timed(estimates: kf.Estimates, tracks: kf.Tracks, ahead: np.ndarray) -> Forecast:
    """Estimates that lie so far beyond the end of each of these tracks, as a forecast."""
    t, lengths = tracks.rows.t, tracks.lengths
    last = lengths - 1 if t is None else np.asarray(t)[np.cumsum(lengths) - 1]
    return as_forecast(estimates, np.tile(ahead, (len(last), 1)), last[:, None] + ahead)


def failures(estimates: kf.Estimates) -> str:
    return " ".join(estimates.explain().replace("; see .ok", "").splitlines()[:2])


def _held(tracks: kf.Tracks) -> np.ndarray:
    """At each row, its track's latest reading, or before there is one, its first."""
    y, track = readings(tracks), track_of_rows(tracks.lengths)
    row, seen = np.arange(len(y))[:, None], np.isfinite(y)
    latest = np.maximum.accumulate(np.where(seen, row, -1))
    coming = np.minimum.accumulate(np.where(seen, row, len(y) - 1)[::-1])[::-1]
    source = np.where(latest >= tracks.starts[track, None], latest, coming)
    return np.where(track[source] == track[:, None], np.take_along_axis(y, source, 0), np.nan)


def frame(estimates: kf.Estimates, model: kf.Model, table: Table) -> Any:
    """The output. Where the readings are sums of states, it has those sums too."""
    extra, H = {}, choice.sensor_matrix(model)
    if H is not None and not model.sensor.reads_first_states:
        mean, cov = estimates.rows("mean"), estimates.rows("cov")
        for name, h in zip(table.columns, H, strict=True):
            used = np.flatnonzero(h)
            variance = np.einsum("i,rij,j->r", h[used], cov[:, used[:, None], used], h[used])
            extra |= {name: mean[:, used] @ h[used], f"{name}_std": np.sqrt(variance.clip(0))}
    return table.frame(estimates, names=estimates.names, extra=extra)
