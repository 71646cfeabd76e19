"""Axes, and the look that all the plots share. Matplotlib's global settings are left alone."""

from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes

Style = dict[str, Any]

MEASURED: Style = {"color": "0.35", "marker": ".", "linestyle": "", "markeredgewidth": 0}
OUTLIER: Style = {"color": "#c1272d", "marker": "x", "linestyle": "", "markersize": 5, "zorder": 5}
TRUTH: Style = {"color": "0.1", "linestyle": "--", "linewidth": 0.9, "zorder": 4}
GUIDE: Style = {"color": "0.35", "linewidth": 0.8}
MANY = 5000  # points, beyond which a vector file holds them as an image


def axes_for(
    ax: Any, rows: int = 1, columns: int = 1, *, size: tuple[float, float], share: bool = False
) -> list[Axes]:
    """The caller's axes, or those of a new figure of this size in inches."""
    if ax is None:
        from matplotlib import pyplot  # which chooses a backend, so only when it is needed

        _, ax = pyplot.subplots(rows, columns, figsize=size, sharex=share, layout="constrained")
        for each in np.ravel(ax):
            each.spines[["top", "right"]].set_visible(False)
            each.grid(color="0.92", linewidth=0.6)
            each.set_axisbelow(True)
    axes = list(np.ravel(ax))
    if len(axes) != rows * columns or not all(isinstance(each, Axes) for each in axes):
        raise ValueError(f"ax must be {rows * columns} Matplotlib axes, but is {ax!r}.")
    return axes


def plain(text: Any) -> str:
    """A name from the user's data, which Matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def legend(ax: Axes, *others: Axes) -> None:
    """One entry for each label, in rows above the first axes, where it hides nothing."""
    entries = {}
    for each in (ax, *others):
        handles, labels = each.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if len(entries) > 1:
        ax.legend(
            entries.values(),
            entries.keys(),
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=_columns(list(entries), ax.bbox.width / ax.figure.dpi),
            frameon=False,
            fontsize="small",
            borderaxespad=0.2,
            columnspacing=1.4,
            handlelength=1.6,
            handletextpad=0.5,
        )


def _columns(labels: list[str], inches: float) -> int:
    """The most columns of a legend that fit this width."""
    for count in range(len(labels), 1, -1):
        columns = np.array_split([len(label) for label in labels], count)
        if sum(0.42 + 0.06 * column.max() for column in columns) <= 1.05 * inches:
            return count
    return 1


def time_axis(ax: Axes, times: np.ndarray, label: str) -> None:
    if times.dtype.kind == "M":
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.set_xlabel(label)
    ax.set_xmargin(0.01)


def padded(values: np.ndarray, margin: float = 0.06) -> tuple[float, float] | None:
    """A range that holds the finite values with room to spare, if they span one."""
    values = values[np.isfinite(values)]
    if values.size == 0 or (span := np.ptp(values)) == 0:
        return None
    return values.min() - margin * span, values.max() + margin * span


def crosses(count: int) -> Style:
    """The look of this many outliers, which must not bury the estimates."""
    size = float(np.interp(np.log10(count + 1), [1.5, 3], [5, 2.5]))
    return OUTLIER | {"markersize": size, "markeredgewidth": size / 5, "rasterized": count > MANY}


def show_outliers(ax: Axes, x: np.ndarray, y: np.ndarray, view: tuple[float, float] | None) -> None:
    """Mark outliers in a series. Those beyond the view point to it from its edge."""
    low, high = view or (-np.inf, np.inf)
    for marker, here in (("x", (low <= y) & (y <= high)), ("^", y > high), ("v", y < low)):
        if here.any():
            label = "outlier" if marker == "x" else "far outlier"
            style: dict[str, Any] = crosses(len(x)) | {"marker": marker}
            ax.plot(x[here], np.clip(y[here], low, high), label=label, clip_on=False, **style)


def dots(ax: Axes, x: np.ndarray, y: np.ndarray, **changes: Any) -> None:
    """Points that grow smaller and fainter as they grow many."""
    count = len(x)
    size, alpha = np.interp(np.log10(count + 1), [2, 4], [6, 2]), 0.75 if count < MANY else 0.4
    style = MEASURED | {"markersize": size, "alpha": alpha, "rasterized": count > MANY}
    ax.plot(x, y, **(style | changes))


def percent(level: float) -> str:
    return f"{100 * level:g}%"
