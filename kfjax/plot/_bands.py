"""One track over time with its uncertainty: states, sums of them, and measurements."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy import special

from kfjax._execution.estimates import Estimates
from kfjax.diagnostics._check import component_names
from kfjax.diagnostics._innovations import as_rows, outliers_of, require, tail_of
from kfjax.plot import _style as style
from kfjax.plot._arguments import (
    Series,
    States,
    by_state,
    measured_by_state,
    series,
    spread,
    state_indices,
    state_label,
    std_of,
)

Curve = Float[np.ndarray, " T"]


class _Panel(NamedTuple):
    """What one axes shows. NaN is not drawn."""

    title: str
    mean: Curve
    std: Curve
    points: Curve
    truth: Curve


def bands(
    estimates: Estimates,
    states: States | Mapping[str, ArrayLike] | None = None,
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
        states: An index or name, or several. The default is all. Or weighted sums of the states,
            as `{name: weights}`, such as the `weights()` of the parts of a series.
        y: Measurements to draw as points, laid out as for `filter`. Flagged outliers are marked.
        measured: The state that each column of `y` measures. The default is the first states,
            if the sensor reads just those. For sums, it is one column for each.
        truth: The true states, laid out as `simulate` gives them.
        times: Numbers or datetimes, for this track or for each. A forecast, or `Tracks` as `y`,
            bring their own.
        track: Which of several tracks, by number or id.
        level: The probability within the band.
        label: For the legend.
        color: Of the line and the band. The default is the next of the axes' cycle.
        ax: Axes for each state. The default is a new figure.

    Returns:
        The axes if one state is drawn, and otherwise an array of them.
    """
    shown = series(estimates, track, times, y)
    mean, cov = shown.estimates.rows("mean"), shown.estimates.rows("cov")
    n = mean.shape[1]
    truth = _own_rows(by_state(truth, None, estimates, n, "truth"), shown, n)
    if isinstance(states, Mapping):
        names = list(states)
        if not names:
            raise ValueError("states is empty; give at least one.")
        if y is not None:
            y = spread(
                as_rows(y, estimates, "y"),
                names if measured is None else measured,
                names,
                len(names),
                "y",
            )
        y = _own_rows(y, shown, len(names))
        panels = [
            _weighted(name, states[name], mean, cov, points, truth)
            for name, points in zip(names, y.T, strict=True)
        ]
    else:
        y, std = _own_rows(measured_by_state(y, measured, estimates, n), shown, n), std_of(cov)
        panels = [
            _Panel(state_label(i, estimates.names), mean[:, i], std[:, i], y[:, i], truth[:, i])
            for i in state_indices(states, estimates.names, n)
        ]
    return _draw(panels, shown, level, label, color, ax)


def measurements(
    estimates: Estimates,
    *,
    y: Any = None,
    names: Sequence[str] | None = None,
    times: Any = None,
    track: Any = None,
    level: float = 0.95,
    label: str = "predicted",
    color: Any = None,
    ax: Any = None,
) -> Any:
    """Each measurement as predicted from the earlier ones, in a panel for each component.

    The band is for a reading, so it includes the sensor's noise. The other arguments and the result
    are as for `bands`.

    Args:
        estimates: A forecast, or any that kept "measurement_mean" and "measurement_cov".
        names: What to call the components of the measurement.
    """
    require(estimates, "measurement_mean", "measurement_cov")
    shown = series(estimates, track, times, y)
    mean = shown.estimates.rows("measurement_mean")
    std, m = std_of(shown.estimates.rows("measurement_cov")), mean.shape[1]
    y = _own_rows(None if y is None else as_rows(y, estimates, "y"), shown, m)
    if y.shape[1] != m:
        raise ValueError(f"y has {y.shape[1]} column(s), but the sensor gives {m}.")
    panels = [
        _Panel(style.plain(name), mean[:, j], std[:, j], y[:, j], np.full(len(y), np.nan))
        for j, name in enumerate(component_names(names, m))
    ]
    return _draw(panels, shown, level, label, color, ax)


def _own_rows(values: np.ndarray | None, shown: Series, width: int) -> Float[np.ndarray, "T k"]:
    return np.full((len(shown.times), width), np.nan) if values is None else values[shown.rows]


def _weighted(
    name: str,
    weights: ArrayLike,
    mean: Float[np.ndarray, "T n"],
    cov: Float[np.ndarray, "T n n"],
    points: Curve,
    truth: Float[np.ndarray, "T n"],
) -> _Panel:
    w, n = np.asarray(weights, float), mean.shape[1]
    if w.shape not in ((n,), (1, n)) or not np.isfinite(w).all() or not w.any():
        raise ValueError(
            f"states[{name!r}] must be {n} finite weights, one for each state and not all zero, "
            f"but is {weights!r}."
        )
    used = np.flatnonzero(w)  # another state's infinite variance must not spoil the sum
    w = w.ravel()[used]
    variance = np.einsum("i,tij,j->t", w, cov[:, used[:, None], used], w)
    std = std_of(variance[:, None, None])[:, 0]
    return _Panel(style.plain(name), mean[:, used] @ w, std, points, truth[:, used] @ w)


def _draw(
    panels: list[_Panel], shown: Series, level: float, label: str, color: Any, ax: Any
) -> Any:
    t, flagged = shown.times, outliers_of(shown.estimates)
    band_label = f"{style.percent(level)} band"
    reach = -special.ndtri(tail_of(level) / 2)
    axes = style.axes_for(ax, len(panels), size=(7, 1.9 + 1.4 * len(panels)), share=True)
    for each, (title, mean, std, points, truth) in zip(axes, panels, strict=True):
        earlier = each.get_ylim() if each.has_data() else ()
        # A state of infinite variance has no estimate yet.
        centre, half = np.where(np.isnan(std), np.nan, mean), reach * std
        (line,) = each.plot(t, centre, color=color, linewidth=1.4, label=label, zorder=3)
        band: dict[str, Any] = {"alpha": 0.22, "linewidth": 0, "rasterized": len(t) > style.MANY}
        name = None if band_label in each.get_legend_handles_labels()[1] else band_label
        each.fill_between(
            t, centre - half, centre + half, color=line.get_color(), label=name, **band
        )
        half = _without_wide_start(half)
        drawn = [centre - half, centre + half]
        if not np.isnan(truth).all():
            each.plot(t, truth, label="truth", **style.TRUTH)
            drawn.append(truth)
        if not np.isnan(points).all():
            style.dots(each, t[~flagged], points[~flagged], label="measured")
            drawn.append(points[~flagged])
        view = style.padded(np.concatenate(drawn))
        if view is not None:
            view = min([view[0], *earlier]), max([view[1], *earlier])
            each.set_ylim(view)
        style.show_outliers(each, t[flagged], points[flagged], view)
        each.set_ylabel(title)
        style.time_axis(each, t, shown.label if each is axes[-1] else "")
    style.legend(*axes)
    if ax is None:
        axes[0].figure.align_ylabels(axes)
    return axes[0] if len(axes) == 1 else np.array(axes)


def _without_wide_start(half: np.ndarray) -> np.ndarray:
    """A band's half width for setting the view, which a wide prior must not stretch."""
    if np.isnan(half).all():
        return half
    usual = 4 * np.nanmedian(half)
    return np.where(np.logical_and.accumulate(~(half <= usual)), np.minimum(half, usual), half)
