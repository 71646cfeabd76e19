"""The picture of a run: all the tracks together, and one of them over time."""

import difflib
import io
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

import kfjax as kf
from kfjax import plot
from kfjax._cli.rows import Run, readings
from kfjax._execution.forecast import Forecast
from kfjax._model.tracks import track_of_rows
from kfjax.diagnostics._findings import counted
from kfjax.io import Table
from kfjax.io._table import times_as_read
from kfjax.io._write import check_target
from kfjax.plot._style import plain

_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_MOST_PANELS = 4
_MOST_TRACKS = 2000


class Scene(NamedTuple):
    """What there is to draw."""

    table: Table
    estimates: kf.Estimates
    future: Forecast | None
    position: bool  # the first two columns are metres east and north
    direct: bool  # the first states are the measured columns


def check_picture_target(path: Path, source: Path | None) -> None:
    check_target(path, source)
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"{path} must end in one of {', '.join(_FORMATS)}, to give its format.")


def rendered(figure: Figure, path: Path) -> bytes:
    """The contents of the picture's file."""
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="0.92", linewidth=0.6)
        ax.set_axisbelow(True)
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:].lower(), dpi=150)
    return image.getvalue()


def track_named(tracks: kf.Tracks, name: str | None) -> int | None:
    if name is None:
        return None
    labels = [_label(each) for each in tracks.ids or ()]
    if name not in labels:
        close = difflib.get_close_matches(name, labels[:_MOST_TRACKS], 1, cutoff=0)
        advice = f"The nearest is {close[0]!r}." if close else "The file was read without --id."
        raise ValueError(f"--plot-track {name!r} is no track's id. {advice}")
    return labels.index(name)


def draw(scene: Scene, track: int | None, title: str) -> Figure:
    tracks, mean = scene.table.tracks, scene.estimates.rows("mean")
    track = _most_telling(scene) if track is None else track
    panels = min(mean.shape[1], _MOST_PANELS)
    planar = scene.position or len(scene.table.columns) in (2, 3)
    planar &= scene.direct and np.isfinite(scene.estimates.rows("cov")[:, 0, 1]).any()
    figure = Figure((13, 7) if planar else (9, 2.5 + 1.4 * panels), layout="constrained")
    wild = int(scene.estimates.rows("outlier").sum())
    counts = counted(len(tracks), "track"), counted(len(mean), "row"), counted(wild, "outlier")
    figure.suptitle(f"{plain(title)}: {', '.join(counts)}", fontweight="bold")
    side: Any = figure
    if planar:
        whole, side = figure.subfigures(1, 2, squeeze=False, width_ratios=[1.2, 1])[0]
        _overview(whole.subplots(), scene)
    if tracks.ids is not None and planar:
        side.suptitle(f"Track {plain(_label(tracks.ids[track]))}")
    axes = side.subplots(panels, sharex=True, squeeze=False)[:, 0]
    _over_time(axes, scene, track)
    if tracks.ids is not None and not planar:
        axes[0].set_title(f"Track {plain(_label(tracks.ids[track]))}", loc="right")
    return figure


def _label(id: Any) -> str:
    return ",".join(map(str, id)) if isinstance(id, tuple) else str(id)


def _most_telling(scene: Scene) -> int:
    """The track with the wildest reading, or if none is wild, the longest."""
    tracks, wild = scene.table.tracks, np.flatnonzero(scene.estimates.rows("outlier"))
    if not (len(wild) and scene.direct):
        return int(tracks.lengths.argmax())
    y = readings(tracks)[wild]
    miss = np.nan_to_num(abs(y - scene.estimates.rows("mean")[wild, : y.shape[1]]))
    miss /= np.where(miss.any(0), miss.mean(0), 1)
    return int(track_of_rows(tracks.lengths)[wild[miss.max(1).argmax()]])


def _overview(ax: Any, scene: Scene) -> None:
    table, estimates = scene.table, scene.estimates
    tracks, mean = table.tracks, estimates.rows("mean").copy()
    y = readings(tracks)[:, :2]
    if scene.position:
        # Each track has a plane of its own, so they meet only in degrees.
        mean[:, :2], y = _unwrapped(table.degrees(mean[:, :2]), table.degrees(y))
        estimates = Run.of(estimates).with_fields(mean=mean).estimates(estimates.names, tracks.ids)
    some = np.unique(np.linspace(0, len(tracks) - 1, _MOST_TRACKS).astype(int)).tolist()
    y = kf.Tracks.from_rows(y, tracks.lengths)
    plot.paths(estimates, y=y, tracks=some, ellipses=0, ax=ax)
    ax.ticklabel_format(useOffset=False)
    if scene.position:
        ax.set_aspect(1 / max(np.cos(np.radians(np.nanmedian(mean[:, 1]))), 0.05), "datalim")
        ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{(x + 180) % 360 - 180:.8g}"))
        ax.set(xlabel="longitude (degrees)", ylabel="latitude (degrees)")
    else:
        ax.set_aspect("auto")  # the columns may have different units


def _unwrapped(*places: tuple[np.ndarray, np.ndarray]) -> list[np.ndarray]:
    """Longitude and latitude, with the seam on the far side of the Earth from the first places."""
    middle = np.angle(np.nansum(np.exp(1j * np.radians(places[0][1]))), deg=True)
    return [np.c_[middle + (lon - middle + 180) % 360 - 180, lat] for lat, lon in places]


def _over_time(axes: np.ndarray, scene: Scene, track: int) -> None:
    table, states = scene.table, range(len(axes))
    start, steps = table.tracks.starts[track], table.tracks.lengths[track]
    rows = slice(start, start + steps)
    clock = times_as_read(table, rows)
    times = np.arange(steps) if clock is None else clock
    y = readings(table.tracks)[rows] if scene.direct else None
    plot.bands(scene.estimates[track], states, y=y, times=times, ax=axes)
    if scene.future is not None:
        future, dated = scene.future[track], times.dtype.kind in "mM"
        ahead = (future.horizon * 1e6).astype("timedelta64[us]") if dated else future.horizon
        plot.bands(future, states, times=times[-1] + ahead, label="forecast", ax=axes)
    rate = "m/s" if times.dtype.kind in "mM" else "m per unit"
    for ax in axes:
        name = ax.get_ylabel()
        if scene.position and name.removesuffix("_rate") in ("east", "north"):
            ax.set_ylabel(f"{name} ({rate if name.endswith('_rate') else 'm'})")
    axes[-1].set_xlabel("row" if clock is None else "time")
    axes[0].figure.align_ylabels(axes)
