"""From a file to a file: the steps that smooth, filter, forecast and fit have in common."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import kfjax as kf
from kfjax import diagnostics, io
from kfjax._cli import choice, results
from kfjax._cli.console import Console, aligned
from kfjax._cli.options import STOCK
from kfjax._cli.rows import Run, intervals, readings, typical, with_ties_restored, without
from kfjax._files import replacing
from kfjax.diagnostics._findings import counted
from kfjax.diagnostics._report import Report
from kfjax.io._write import check_table_target, check_target, is_table_name

_MOST_FORECAST_ROWS = 100_000_000
_CACHE_SWITCHES = {
    **dict.fromkeys(["", "on", "true", "1"], True),
    **dict.fromkeys(["off", "false", "0"], False),
}


def run(
    command: str,
    *,
    file: Path,
    output: Path | None,
    model: str,
    outliers: str | None,
    plot: Path | None,
    plot_track: str | None,
    quiet: bool,
    steps: int = 0,
    interval: float | None = None,
    **reading: Any,
) -> None:
    """Carry out a command. `reading` holds the keywords of `io.read`."""
    console, position = Console(quiet), reading["latitude"] is not None
    file, output, plot = (path and path.expanduser() for path in (file, output, plot))  # pyright: ignore[reportAssignmentType]
    _check_targets(command, [file] if model in STOCK else [file, Path(model)], output, plot)
    start_jax()
    saved = None if model in STOCK else choice.load(model)
    if saved is not None:
        choice.check_inputs(saved, bool(reading["inputs"]), command)
    outliers = _treatment(outliers, command, saved)

    with console.stage(f"Reading {file}"):
        table = io.read(file, **reading)
    tracks = with_ties_restored(table.tracks)
    rows = len(table.order)
    console.say(f"Read {counted(rows, 'row')} of {counted(len(tracks), 'track')} from {file}.")
    for note in table.notes:
        console.warn(note) if quiet else console.say(note)
    if np.isnan(readings(tracks)).all():
        raise ValueError(f"{file} has no readings in {', '.join(table.columns)}.")
    if steps * len(tracks) > _MOST_FORECAST_ROWS:
        raise ValueError(f"A forecast has at most {_MOST_FORECAST_ROWS:,} rows. Lower --steps.")
    if plot is not None:
        from kfjax._cli import picture

        shown = picture.track_named(tracks, plot_track)

    if saved is None:
        robust = outliers != "keep"
        order = STOCK[model]
        system, learned, wild = choice.learn(
            tracks, table.columns, order, position, robust, console
        )
        wild &= outliers == "two-way"
    else:
        choice.check_columns(saved, table)
        system, learned, wild = saved, [], _screen(saved, tracks, outliers, position, console)
        if command == "fit":
            method, bar = results.method_for(outliers), False if quiet else None
            fitted = kf.fit(saved, without(tracks, wild), method=method, progress=bar)
            system, learned = fitted.model, choice.learned_in(fitted)
            wild = _screen(system, tracks, outliers, position, console)
    if learned:
        console.say(f"\nLearned for {model}:\n{_listed(learned)}")

    kept, kind = without(tracks, wild), "smooth" if command == "smooth" else "filter"
    with console.stage(f"{kind.title()}ing"):
        found = results.estimate(kind, system, kept, outliers)
        report = None if quiet else _checked(found, table)
        gated = found.fields.get("outlier", np.zeros(rows, bool))
        sound = without(kept, gated[:, None])
        found = found.with_fields(outlier=gated | wild.any(1))
        estimates = results.presentable(found, system, table, sound)
    del found  # as large as the estimates
    _report(estimates, report, system, table, console)

    future = None
    if command == "forecast":
        ahead = np.arange(1, steps + 1) * (interval or typical(intervals(tracks)))
        with console.stage("Forecasting"):
            found = results.estimate(command, system, kept, outliers, ahead)
            future = results.presentable(found, system, table, sound, future=True)
            future = results.timed(future, tracks, ahead)

    image = b""
    if plot is not None:
        with console.stage("Drawing"):
            direct = system.sensor.reads_first_states
            scene = picture.Scene(table, estimates, future, position, direct)  # pyright: ignore[reportPossiblyUnbound]
            image = picture.rendered(picture.draw(scene, shown, file.name), plot)  # pyright: ignore[reportPossiblyUnbound]
    with console.stage("Writing"):
        if output is not None and command != "fit":
            written = estimates if future is None else future
            table.write(results.frame(written, system, table), output)
        elif output is not None and is_table_name(output):
            values = pl.DataFrame(learned, schema=choice.Learned._fields, orient="row")
            table.write(values, output)
        elif output is not None:
            kf.save(system, output)
        if plot is not None:
            with replacing(plot) as target:
                target.write(image)
    if output or plot:
        console.say(f"\nWrote {' and '.join(str(path) for path in (output, plot) if path)}.")


def start_jax() -> None:
    folder = os.environ.get("KFJAX_CACHE", "")
    cache = _CACHE_SWITCHES.get(folder.lower(), folder)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # inside a program that has started it
        kf.setup(cache=cache)


def _check_targets(
    command: str, sources: list[Path], output: Path | None, plot: Path | None
) -> None:
    """Refuse now what could not be written after a long run."""
    for source in sources:
        if output is not None:
            (check_target if command == "fit" else check_table_target)(output, source.expanduser())
        if plot is not None:
            from kfjax._cli.picture import check_picture_target

            check_picture_target(plot, source.expanduser())
    if output is not None and plot is not None and output.resolve() == plot.resolve():
        raise ValueError(f"--output and --plot are both {plot}. Give each its own name.")


def _treatment(asked: str | None, command: str, saved: kf.Model | None) -> str:
    """How to treat outliers: as asked, or else in the best way that the model allows."""
    if saved is None:
        return asked or "two-way"
    if choice.axes_of(saved):
        return asked or ("gate" if command == "filter" else "two-way")
    if asked not in (None, "keep") and not results.is_gaussian(saved):
        raise ValueError(
            f"--outliers {asked} cannot run a model with a mixture or several modes. Leave it out."
        )
    if asked == "two-way":
        raise ValueError(
            "--outliers two-way needs a model such as 'kfjax fit' saves. Use --outliers gate."
        )
    return asked or ("gate" if results.is_gaussian(saved) else "keep")


def _screen(
    model: kf.Model, tracks: kf.Tracks, outliers: str, position: bool, console: Console
) -> np.ndarray:
    if outliers != "two-way":
        return np.zeros(readings(tracks).shape, bool)
    with console.stage("Looking for outliers"):
        return choice.wild_cells(choice.axes_of(model), tracks, position)


def _listed(learned: list[choice.Learned]) -> str:
    rows = [("parameter", "estimate", "std. error", "")]
    for name, value, error in learned:
        remark = "" if error < abs(value) else "may be zero" if error > 0 else "not determined"
        rows.append((name, f"{value:.4g}", f"{error:.2g}" if error >= 0 else "", remark))
    return aligned(rows)


def _checked(found: Run, table: io.Table) -> Report | None:
    """The diagnostics of a run that has only its own method's flags.

    The cells that screening found were never given to the method. Their flags would take the
    sound cells of the same rows out of the tests, and make any method look like a robust one.
    """
    if "whitened" not in found.fields:
        return None
    return diagnostics.check(found.estimates(None, table.tracks.ids), names=table.columns)


def _report(
    estimates: kf.Estimates,
    report: Report | None,
    model: kf.Model,
    table: io.Table,
    console: Console,
) -> None:
    """The outliers, the diagnostics, and whatever will be empty in the output."""
    wild = np.count_nonzero(estimates.rows("outlier"))
    console.say(f"\nFlagged {wild:,} of {counted(len(table.order), 'row')} as outliers.")
    if report is not None:
        console.say(repr(report))
    if not np.all(estimates.ok):
        console.warn(f"{results.failures(estimates)} Failed tracks are left empty.")
    seen = np.logical_or.reduceat(np.isfinite(readings(table.tracks)), table.tracks.starts)
    if choice.axes_of(model) and (blank := int((~seen.all(1)).sum())):
        console.warn(f"In {counted(blank, 'track')} a column has no reading, and so no estimate.")
