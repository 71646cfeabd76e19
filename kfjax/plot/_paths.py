"""Tracks in a plane."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.colors import to_rgba_array
from matplotlib.markers import MarkerStyle
from matplotlib.path import Path
from matplotlib.transforms import Affine2D
from scipy import special

from kfjax._execution.estimates import Estimates
from kfjax.diagnostics._innovations import outliers_of, positions, require, tail_of
from kfjax.plot import _style as style
from kfjax.plot._arguments import (
    States,
    by_state,
    measured_by_state,
    state_indices,
    state_label,
    track_index,
)

_COLORS = ("C0", "C1", "C2", "C4", "C9", "C5", "C8", "C6")  # red and grey are for measurements
_MOST_NAMED = len(_COLORS)
_MOST_ELLIPSES = 300
_ARROWHEAD = Path(np.array([[1, 0], [-1, 0.7], [-0.5, 0], [-1, -0.7], [1, 0]]), closed=True)


def paths(
    estimates: Estimates,
    states: States = (0, 1),
    *,
    y: Any = None,
    measured: States | None = None,
    truth: Any = None,
    tracks: Iterable[Any] | None = None,
    ellipses: int | None = None,
    level: float = 0.95,
    color: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Paths in the plane of two states, to one scale, with covariance ellipses along them.

    A ring marks where each starts. Flagged outliers do not widen the view: one that lies beyond it
    is an arrowhead at its edge. The other arguments are as for `bands`.

    Args:
        estimates: Of one track or many.
        states: The horizontal state and the vertical one, by index or name.
        tracks: Which to draw, by number or id. The default is all.
        ellipses: How many on each track. The default is up to 15, and fewer for many tracks.
        level: The probability within an ellipse.
    """
    require(estimates, "mean", "cov")
    mean, (track, _) = estimates.rows("mean"), positions(estimates)
    n = mean.shape[1]
    pair = state_indices(states, estimates.names, n)
    if len(pair) != 2:
        raise ValueError(f"A path needs two states, but states is {states!r}.")
    chosen = np.arange(track[-1] + 1)
    if tracks is not None:
        chosen = np.unique([track_index(estimates, each) for each in tracks]).astype(int)
    drawn, cov = np.isin(track, chosen), estimates.rows("cov")[:, np.c_[pair], pair]
    known = drawn & np.isfinite(mean[:, pair]).all(1) & np.isfinite(cov).all((1, 2))
    centres, cov = mean[known][:, pair], cov[known]
    lengths = np.bincount(track[known], minlength=track[-1] + 1)[chosen]
    chosen, lengths = chosen[lengths > 0], lengths[lengths > 0]
    if len(chosen) == 0:
        raise ValueError("There is nothing to draw: no step has a finite estimate of both states.")
    starts, colors = (
        np.cumsum(lengths) - lengths,
        to_rgba_array(_COLORS if color is None else [color]),
    )
    colors = colors[np.arange(len(chosen)) % len(colors)]

    width, height = np.ptp(centres, axis=0)
    shape = np.clip(height / width, 0.45, 1) if width else 1
    (ax,) = style.axes_for(ax, size=(7, 1 + 6 * shape))
    few, dense = len(chosen) <= _MOST_NAMED, len(centres) > 10 * style.MANY
    lines = LineCollection(np.split(centres, starts[1:]), colors=colors, zorder=3, rasterized=dense)
    lines.set_linewidth(1.4 if few else 0.8)
    ax.add_collection(lines)
    ax.scatter(
        *centres[starts].T, s=22 if few else 6, c="white", edgecolors=colors.tolist(), zorder=4
    )
    if few and len(chosen) > 1 and color is None:
        for i, own in zip(chosen, colors, strict=True):
            name = f"track {i}" if estimates.ids is None else style.plain(estimates.ids[i])
            ax.plot([], [], color=own, label=name)
    else:
        ax.plot([], [], color=colors[0], label="estimate" if few else f"{len(chosen):,} tracks")

    count = min(15, _MOST_ELLIPSES // len(chosen)) if ellipses is None else ellipses
    if count > 0:
        along = (np.arange(count) + 1) / count
        at = np.unique(starts[:, None] + np.round((lengths[:, None] - 1) * along).astype(int))
        _ellipses(ax, centres[at], cov[at], np.repeat(colors, lengths, 0)[at], level)
    if (true := by_state(truth, None, estimates, n, "truth")) is not None:
        breaks = np.flatnonzero(np.diff(track[drawn])) + 1
        ax.plot(*np.insert(true[drawn][:, pair], breaks, np.nan, 0).T, label="truth", **style.TRUTH)
    points, flagged = measured_by_state(y, measured, estimates, n), outliers_of(estimates)
    if points is not None:
        style.dots(ax, *points[drawn & ~flagged][:, pair].T, label="measured")
    ax.set_aspect("equal", adjustable="datalim")
    ax.autoscale_view()
    if points is not None:
        _outliers(ax, points[drawn & flagged][:, pair])
    ax.set_xlabel(state_label(pair[0], estimates.names))
    ax.set_ylabel(state_label(pair[1], estimates.names))
    style.legend(ax)
    return ax


def _ellipses(
    ax: Axes, centres: np.ndarray, cov: np.ndarray, colors: np.ndarray, level: float
) -> None:
    scale = special.chdtri(2, tail_of(level))
    variances, directions = np.linalg.eigh(cov.astype(float))
    minor, major = 2 * np.sqrt(scale * np.maximum(variances, 0)).T
    angles = np.degrees(np.arctan2(directions[:, 1, 1], directions[:, 0, 1]))
    fill, edge = colors * [1, 1, 1, 0.13], colors * [1, 1, 1, 0.6]
    look: dict[str, Any] = {"facecolors": fill, "edgecolors": edge, "linewidths": 0.6}
    look |= {"offsets": centres, "offset_transform": ax.transData}
    ax.add_collection(EllipseCollection(major, minor, angles, units="xy", **look), autolim=False)
    # The few that a wide prior leaves must not stretch the view.
    reach = np.sqrt(scale * np.maximum(np.diagonal(cov, axis1=1, axis2=2), 0))
    reach = np.minimum(reach, 4 * np.median(reach, 0))
    ax.update_datalim(np.concatenate([centres - reach, centres + reach]))
    key: dict[str, Any] = {"markerfacecolor": fill[0], "markeredgecolor": edge[0], "markersize": 9}
    ax.plot([], [], "o", label=f"{style.percent(level)} region", **key)


def _outliers(ax: Axes, points: np.ndarray) -> None:
    """Mark outliers. Those far away are brought in along the line to the middle of the view."""
    points = points[np.isfinite(points).all(1)]
    middle, half = ax.dataLim.get_points().mean(0), np.array(ax.dataLim.size) / 2
    half = np.maximum(half, 0.4 * half.max())
    if len(points) == 0 or not half.all():
        return
    distance = (abs(points - middle) / half).max(1)
    far = distance > 1.25
    if not far.all():
        ax.plot(*points[~far].T, label="outlier", **style.crosses(len(points)))
    if far.any():
        edge = middle + (points[far] - middle) * 1.1 / distance[far, None]
        east, north = (points[far] - middle).T
        octant = np.round(np.arctan2(north, east) / (np.pi / 4)) % 8
        for turn in np.unique(octant):
            arrow = MarkerStyle(_ARROWHEAD, transform=Affine2D().rotate_deg(45 * turn))
            look = style.OUTLIER | {"marker": arrow, "markersize": 9, "markeredgewidth": 0}
            ax.plot(*edge[octant == turn].T, label="far outlier", **look)
