"""One track over time: covariances and gains."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from kfjax._execution.estimates import Estimates
from kfjax.diagnostics._innovations import require
from kfjax.plot import _style as style
from kfjax.plot._arguments import (
    States,
    series,
    state_indices,
    state_label,
    std_of,
)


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
    std = std_of(one.rows("cov"))
    (ax,) = style.axes_for(ax, size=(7, 3.5))
    predicted = std_of(one.rows("predicted_cov")) if "predicted_cov" in one.fields else None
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
