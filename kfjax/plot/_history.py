"""The course of a fit."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from kfjax._learning.result import Fit
from kfjax.plot import _style as style

_LINEAR_WITHIN = 0.01  # of the best log-likelihood, where a difference no longer matters


def history(fit: Fit, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """How far the log-likelihood was below its best at each step of a fit.

    The scale is logarithmic, so the last steps show as well as the first. A fit that has converged
    ends flat, at zero.
    """
    if not isinstance(fit, Fit):
        raise ValueError(f"history takes what fit returns, but got a {type(fit).__name__}.")
    (ax,) = style.axes_for(ax, size=(7, 3.5))
    values = np.where(np.isfinite(fit.history), fit.history, np.nan)
    best = np.fmax.reduce(values)
    marker = "o" if len(values) <= 60 else ""
    ax.plot(best - values, marker=marker, markersize=3.5, linewidth=1.4, label=label)
    ax.set_yscale("symlog", linthresh=_LINEAR_WITHIN)
    ax.set_ylim(-_LINEAR_WITHIN / 3, 3 * max(ax.dataLim.y1, _LINEAR_WITHIN))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="step", ylabel="log-likelihood below the best")
    if label is None:
        ending = "converged" if fit.converged else "not converged"
        ax.set_title(f"Log-likelihood {best:.2f}, {ending}", loc="left", fontsize="medium")
    style.legend(ax)
    return ax
