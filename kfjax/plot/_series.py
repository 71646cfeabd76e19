"""One track over time: estimates, covariances and gains."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from scipy import special

from kfjax._drivers.estimates import Estimates
from kfjax.diagnostics._innovations import outliers_of, require, tail_of
from kfjax.plot import _style as style
from kfjax.plot._arguments import (
    States,
    by_state,
    measured_by_state,
    series,
    state_indices,
    state_label,
)


def bands(
    estimates: Estimates,
    states: States | None = None,
    *,
    y: Any = None,
    measured: States | None = None,
    truth: Any = None,
    times: Any = None,
    track: Any = None,
    level: float = 0.95,
    label: str = "estimate",
    color: Any = None,
    ax: Any = None,
) -> Any:
    """Estimates over time with their uncertainty, in a panel for each state.

    Args:
        estimates: From `filter`, `smooth` or `forecast`.
        states: An index or name, or several. The default is all.
        y: Measurements to draw as points, laid out as for `filter`. Flagged outliers are marked.
        measured: The state that each column of `y` measures. The default is the first states.
        truth: The true states, laid out as `simulate` gives them.
        times: Numbers or datetimes, for this track or for each. `Tracks` as `y` bring their own.
        track: Which of several tracks, by number or id.
        level: The probability within the band.
        label: For the legend.
        color: Of the line and the band. The default is the next of the axes' cycle.
        ax: Axes for each state. The default is a new figure.

    Returns:
        The axes if one state is drawn, and otherwise an array of them.
    """
    one, rows, t, time_label = series(estimates, track, times, y)
    mean, n = one.rows("mean"), one.mean.shape[-1]
    reach = -special.ndtri(tail_of(level) / 2) * _std(one.rows("cov"))
    chosen, flagged = state_indices(states, estimates.names, n), outliers_of(one)
    y, truth = (
        measured_by_state(y, measured, estimates, n),
        by_state(truth, None, estimates, n, "truth"),
    )
    axes = style.axes_for(ax, len(chosen), size=(7, 1.9 + 1.4 * len(chosen)), share=True)
    for each, i in zip(axes, chosen, strict=True):
        earlier = each.get_ylim() if each.has_data() else ()
        # A state of infinite variance has no estimate yet.
        centre, half = np.where(np.isnan(reach[:, i]), np.nan, mean[:, i]), reach[:, i]
        (line,) = each.plot(t, centre, color=color, linewidth=1.4, label=label, zorder=3)
        band: dict[str, Any] = {"alpha": 0.22, "linewidth": 0, "rasterized": len(t) > style.MANY}
        name = f"{style.percent(level)} band" if not earlier else None
        each.fill_between(
            t, centre - half, centre + half, color=line.get_color(), label=name, **band
        )
        half = _without_wide_start(half)
        shown = [centre - half, centre + half]
        if truth is not None and not np.isnan(truth[rows, i]).all():
            each.plot(t, truth[rows, i], label="truth", **style.TRUTH)
            shown.append(truth[rows, i])
        points = np.full(len(t), np.nan) if y is None else y[rows, i]
        if not np.isnan(points).all():
            style.dots(each, t[~flagged], points[~flagged], label="measured")
            shown.append(points[~flagged])
        view = style.padded(np.concatenate(shown))
        if view is not None:
            view = min([view[0], *earlier]), max([view[1], *earlier])
            each.set_ylim(view)
        style.show_outliers(each, t[flagged], points[flagged], view)
        each.set_ylabel(state_label(i, estimates.names))
        style.time_axis(each, t, time_label if each is axes[-1] else "")
    style.legend(*axes)
    if ax is None:
        axes[0].figure.align_ylabels(axes)
    return axes[0] if len(axes) == 1 else np.array(axes)


def covariances(
    estimates: Estimates,
    states: States | None = None,
    *,
    times: Any = None,
    track: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Each state's standard deviation over time, on a logarithmic scale.

    Estimates that kept "predicted_cov" show it too, dashed. The arguments are as for `bands`.
    """
    one, _, t, time_label = series(estimates, track, times)
    std = _std(one.rows("cov"))
    (ax,) = style.axes_for(ax, size=(7, 3.5))
    predicted = _std(one.rows("predicted_cov")) if "predicted_cov" in one.fields else None
    for i in state_indices(states, estimates.names, std.shape[1]):
        (line,) = ax.plot(t, std[:, i], linewidth=1.4, label=state_label(i, estimates.names))
        if predicted is not None:
            ax.plot(t, predicted[:, i], "--", color=line.get_color(), linewidth=0.9)
    if predicted is not None:
        ax.plot(t[:0], [], "--", label="predicted", **style.GUIDE)
    if (std > 0).any():
        ax.set_yscale("log", nonpositive="mask")
        if ax.dataLim.y1 < 1000 * ax.dataLim.minposy:
            ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            ax.yaxis.set_major_formatter("{x:g}")
            ax.yaxis.set_minor_formatter(ticker.NullFormatter())
    ax.set_ylabel("standard deviation")
    style.time_axis(ax, t, time_label)
    style.legend(ax)
    return ax


def gains(
    estimates: Estimates,
    states: States | None = None,
    *,
    times: Any = None,
    track: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The entries of the gain over time, from estimates that kept "gain".

    Entries that are always zero are left out, and so are the steps at which a component was missing
    or rejected. The arguments are as for `bands`.
    """
    require(estimates, "gain")
    one, _, t, time_label = series(estimates, track, times)
    K = one.rows("gain")
    (ax,) = style.axes_for(ax, size=(7, 3.5))
    for i in state_indices(states, estimates.names, K.shape[1]):
        for j in np.flatnonzero(K[:, i].any(0)):
            label = state_label(i, estimates.names) + (f" from y[{j}]" if K.shape[2] > 1 else "")
            dashes = ("-", "--", ":", "-.")[j % 4]  # axes that are alike have the same gains
            used = K[:, :, j].any(1)
            ax.plot(t[used], K[used, i, j], linestyle=dashes, linewidth=1.4, label=label)
    ax.set_ylabel("gain")
    style.time_axis(ax, t, time_label)
    style.legend(ax)
    return ax


def _std(cov: np.ndarray) -> np.ndarray:
    """Standard deviations, with NaN for infinite ones."""
    variances = np.diagonal(cov, axis1=1, axis2=2)
    return np.sqrt(np.where(np.isfinite(variances), np.maximum(variances, 0), np.nan))


def _without_wide_start(half: np.ndarray) -> np.ndarray:
    """A band's half width for setting the view, which a wide prior must not stretch."""
    if np.isnan(half).all():
        return half
    usual = 4 * np.nanmedian(half)
    return np.where(np.logical_and.accumulate(~(half <= usual)), np.minimum(half, usual), half)
