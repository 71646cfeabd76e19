"""The density of a mixture."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, to_rgba

from kfjax._execution.estimates import Estimates
from kfjax._model.mixture import AbstractMixture, Mixture
from kfjax._model.places import placed
from kfjax._model.priors import Gaussian
from kfjax._model.values import resolve
from kfjax.diagnostics._innovations import require
from kfjax.plot import _style as style
from kfjax.plot._arguments import States, series, state_indices, state_label

_SHARES = (0.99, 0.95, 0.8, 0.5)  # of the probability, within each contour
_Parts = tuple[np.ndarray, np.ndarray, np.ndarray]  # weights (L,), means (L, n), covs (L, n, n)


def density(
    mixture: Gaussian | AbstractMixture | Estimates,
    states: States = 0,
    *,
    step: int = -1,
    track: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The marginal density of one state, with its components, or the contours of two.

    The contours hold 50, 80, 95 and 99% of the probability.

    Args:
        mixture: A `Gaussian`, a `Mixture`, or estimates. Those of a Gaussian sum must have kept
            "component_means" and "component_covs", and those of an IMM "mode_means" and
            "mode_covs".
        states: One state or two, by index or name.
        step: Of the estimates. The default is the last.
        track: Which of several tracks, by number or id.
        ax: The default is a new figure.
    """
    if isinstance(mixture, Gaussian | AbstractMixture):
        (weights, means, covs), names = _of_mixture(mixture), None
    else:
        one = series(mixture, track, None).estimates
        (weights, means, covs), names = _of_estimates(one, step), one.names
    chosen = state_indices(states, names, means.shape[1])
    if len(chosen) > 2:
        raise ValueError(f"A density is drawn for one state or two, but states is {states!r}.")
    live = weights > 1e-6 * weights.max()
    parts = weights[live], means[live][:, chosen], covs[live][:, np.c_[chosen], chosen]
    if not live.any() or not np.isfinite(parts[2]).all() or (np.linalg.det(parts[2]) <= 0).any():
        raise ValueError("There is no density to draw: a covariance is singular or not finite.")
    (ax,) = style.axes_for(ax, size=(7, 3.5) if len(chosen) == 1 else (6.5, 5))
    (_curve if len(chosen) == 1 else _contours)(ax, parts)
    labels = [*(state_label(i, names) for i in chosen), "density"]
    ax.set(xlabel=labels[0], ylabel=labels[1])
    style.legend(ax)
    return ax


def _of_mixture(mixture: Gaussian | AbstractMixture) -> _Parts:
    if any(place.leading for place, _ in placed(mixture)):
        raise ValueError("This mixture varies over tracks or steps. Draw estimates of it instead.")
    plain = resolve(mixture)
    if isinstance(plain, Gaussian):
        plain = Mixture([1.0], np.reshape(plain.mean, (1, -1)), np.asarray(plain.cov)[None])
    whole = plain.collapse()
    weights, means, covs = (np.asarray(x, float) for x in (whole.weights, whole.means, whole.covs))
    means = means.reshape(len(weights), -1)
    n = max(means.shape[1], *covs.shape[1:], 1)
    if covs.ndim < 3:
        covs = covs.reshape(len(weights), -1, 1) * np.eye(n)
    return weights / weights.sum(), np.broadcast_to(means, (len(weights), n)), covs


def _of_estimates(estimates: Estimates, step: int) -> _Parts:
    if not -estimates.lengths <= step < estimates.lengths:
        raise ValueError(f"step is {step}, but the track has {estimates.lengths} steps.")
    for weights, prefix in (("weights", "component"), ("mode_probabilities", "mode")):
        if weights in estimates.fields:
            fields = weights, f"{prefix}_means", f"{prefix}_covs"
            require(estimates, *fields[1:])
            w, means, covs = (estimates.rows(field)[step].astype(float) for field in fields)
            return w, means, covs
    return np.ones(1), estimates.rows("mean")[None, step], estimates.rows("cov")[None, step]


def _grid(parts: _Parts, axis: int, points: int) -> np.ndarray:
    """Points over all the components, with more about each, so that a narrow one is not missed."""
    weights, means, covs = parts
    mean, std = means[:, axis, None], np.sqrt(covs[:, axis, axis, None])
    heavy = np.argsort(-weights)[:12]
    near = mean[heavy] + std[heavy] * np.linspace(-4, 4, points // 8)
    shown = weights > 1e-3 * weights.max()
    whole = np.linspace((mean - 4 * std)[shown].min(), (mean + 4 * std)[shown].max(), points)
    return np.union1d(whole, np.clip(near, whole[0], whole[-1]))


def _weighted(weight: float, mean: np.ndarray, cov: np.ndarray, x: np.ndarray) -> np.ndarray:
    offset = x - mean
    distance = ((offset @ np.linalg.inv(cov)) * offset).sum(-1)
    return weight * np.exp(-distance / 2) / np.sqrt(np.linalg.det(2 * np.pi * cov))


def _curve(ax: Axes, parts: _Parts) -> None:
    x = _grid(parts, 0, 400)
    each = np.array([_weighted(*part, x[:, None]) for part in zip(*parts, strict=True)])
    (line,) = ax.plot(x, each.sum(0), linewidth=1.6, label="mixture", zorder=3)
    ax.fill_between(x, each.sum(0), color=line.get_color(), alpha=0.18, linewidth=0)
    if len(each) > 1:
        ax.plot(x, each.T, linestyle="--", **style.GUIDE)[0].set_label("components")
    ax.set_ylim(0, 1.05 * ax.dataLim.y1)
    ax.set_xmargin(0)


def _contours(ax: Axes, parts: _Parts) -> None:
    x, y = _grid(parts, 0, 160), _grid(parts, 1, 160)
    points = np.stack(np.meshgrid(x, y), -1)
    values: Any = sum(_weighted(*part, points) for part in zip(*parts, strict=True))
    order = np.argsort(-values, None)
    mass = np.cumsum((values * np.outer(np.gradient(y), np.gradient(x))).ravel()[order])
    levels = values.ravel()[order[np.searchsorted(mass / mass[-1], _SHARES)]]
    shades = LinearSegmentedColormap.from_list("", ["white", to_rgba("C0")])([0.15, 0.35, 0.6, 0.9])
    ax.contourf(x, y, values, [*levels, 2 * values.max()], colors=shades)
    for share, shade in zip(_SHARES[::-1], shades[::-1], strict=True):
        ax.plot([], [], "s", color=shade, markersize=8, label=style.percent(share))
    if len(parts[0]) > 1:
        sizes = 4 + 26 * parts[0] / parts[0].max()
        ax.scatter(*parts[1].T, s=sizes, color="0.1", linewidths=0, label="components")
    ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
