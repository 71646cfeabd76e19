"""The tests on a filter's innovations, as pictures."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import special

from kfjax._execution.estimates import Estimates
from kfjax.diagnostics._check import component_names
from kfjax.diagnostics._innovations import (
    Innovations,
    chi_squared_bounds,
    innovations_of,
    ratio,
    require,
    tail_of,
)
from kfjax.diagnostics._serial import whiteness
from kfjax.plot import _style as style
from kfjax.plot._arguments import series

_BAND: dict[str, Any] = {"color": "0.5", "alpha": 0.18, "linewidth": 0}
_MOST_POINTS = 20_000
_MOST_BINS = 200


def innovations(
    estimates: Estimates,
    *,
    track: Any = None,
    names: Sequence[str] | None = None,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Four views of the innovations, each with in grey what a right model would give.

    They are the whitened innovations by step, the NIS for each degree of freedom, the
    autocorrelations and the distribution. Several tracks are pooled.

    Args:
        estimates: From `filter` or `smooth`, with `keep=["whitened"]`.
        track: Draw only this track, by number or id.
        names: What to call the components of the measurement.
        level: The probability within the grey bands.
        ax: Four axes. The default is a new figure.

    Returns:
        An array of the four axes.
    """
    require(estimates, "whitened")
    found = innovations_of(estimates if track is None else series(estimates, track, None).estimates)
    labels = [style.plain(name) for name in component_names(names, found.whitened.shape[1])]
    z = -special.ndtri(tail_of(level) / 2)
    axes = style.axes_for(ax, 2, 2, size=(9, 5.6))
    _by_step(axes[0], found, labels, z, level)
    _nis(axes[1], found, level)
    _autocorrelation(axes[2], found, z)
    _distribution(axes[3], found)
    style.legend(axes[0])
    return np.array(axes)


def _by_step(ax: Axes, found: Innovations, labels: list[str], z: float, level: float) -> None:
    rows, outside = np.flatnonzero(found.counted), ~found.counted & (found.dof > 0)
    if len(rows) > _MOST_POINTS:
        rows = np.random.default_rng(0).choice(rows, _MOST_POINTS, replace=False)
    for j, label in enumerate(labels):
        style.dots(ax, found.step[rows], found.whitened[rows, j], color=f"C{j}", label=label)
    ax.axhspan(-z, z, label=f"{style.percent(level)} band", **_BAND)
    reach = 1.1 * float(np.nanmax(abs(found.whitened[rows]), initial=1.5 * z))
    wild = found.whitened[outside]
    worst = wild[np.arange(len(wild)), np.nan_to_num(abs(wild), nan=-1).argmax(1)]
    style.show_outliers(ax, found.step[outside], worst, (-reach, reach))
    ax.set(xlabel="step", ylabel="whitened innovation", ylim=(-reach, reach))


def _nis(ax: Axes, found: Innovations, level: float) -> None:
    """Steps are pooled until there are some 20 degrees of freedom in each point."""
    here, steps = found.counted, found.step.max() + 1
    width = int(np.ceil(steps / np.clip(found.dof[here].sum() / 20, 1, _MOST_BINS)))
    bins, count = found.step[here] // width, -(-steps // width)
    total, dof, expected = (
        np.bincount(bins, x[here], count)
        for x in (found.nis, found.dof, found.dof * found.expected)
    )
    edges = np.minimum(np.arange(count + 1) * width, steps) - 0.5
    low, high = (ratio(bound, dof).repeat(2) for bound in chi_squared_bounds(dof, level))
    ax.fill_between(edges.repeat(2)[1:-1], low, high, **_BAND)
    ax.axhline(1, **style.GUIDE)
    middles = (edges[1:] + edges[:-1]) / 2
    ax.plot(middles, ratio(total, expected), ".-", color="C0", linewidth=1, markersize=4)
    ax.set(xlabel="step", ylabel="NIS per degree of freedom")
    if (total > 20 * expected).any():
        ax.set_yscale("log", nonpositive="mask")
    else:
        ax.set_ylim(bottom=0)


def _autocorrelation(ax: Axes, found: Innovations, z: float) -> None:
    test = whiteness(found)
    m, count = test.autocorrelation.shape
    lags, reach = np.arange(1, count + 1), z * np.fmax.reduce(test.stderr, 0).repeat(2)
    ax.fill_between((np.arange(count + 1) + 0.5).repeat(2)[1:-1], -reach, reach, **_BAND)
    ax.axhline(0, **style.GUIDE)
    for j, values in enumerate(test.autocorrelation):
        ax.bar(lags + 0.6 * (j - (m - 1) / 2) / m, values, 0.55 / m, color=f"C{j}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="lag", ylabel="autocorrelation")


def _distribution(ax: Axes, found: Innovations) -> None:
    each = [found.component(j)[0] for j in range(found.whitened.shape[1])]
    reach = max([4, *(float(np.quantile(abs(w), 0.995)) for w in each if len(w))])
    x = np.linspace(-reach, reach, 400)
    ax.fill_between(x, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), **_BAND)
    for j, w in enumerate(each):
        if len(w):
            counts, edges = np.histogram(w, int(np.clip(len(w) ** 0.5, 9, 61)), (-reach, reach))
            ax.stairs(counts / len(w) / np.diff(edges), edges, color=f"C{j}", linewidth=1.2)
    ax.set(xlabel="whitened innovation", ylabel="density", ylim=(0, None))
