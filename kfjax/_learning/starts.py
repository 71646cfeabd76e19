"""Where searches begin."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kfjax._learning.objective import Objective, Point
from kfjax._learning.obstruction import integration_fails
from kfjax._learning.space import Space, Vector, checked

Starts = int | Sequence[Mapping[str, Any]]


def starting_points(space: Space, starts: Starts, seed: int) -> list[Vector]:
    """The model's own values, and then those that are given or drawn at random around them."""
    if isinstance(starts, int | np.integer) and starts >= 1:
        bounds = space.domain.bounds
        sizes = (
            np.where(z == 0, abs(z).mean() or 1, abs(z)) for z in space.unpack(space.start).values()
        )
        spread = np.choose(bounds.astype(int), [space.pack(sizes), 2, 1])
        draws = np.random.default_rng(seed).normal(size=(starts - 1, len(spread)))
        return [space.start, *(space.clip(space.start + spread * draw) for draw in draws)]
    if not isinstance(starts, Sequence) or not all(isinstance(s, Mapping) for s in starts):
        raise ValueError(
            "starts must be a number of starts, at least 1, or a list of dicts of values, such as "
            f"[{{'{space.parameters[0].name}': ...}}], but is {starts!r}."
        )
    return [space.start, *(space.clip(_given(space, start)) for start in starts)]


def _given(space: Space, values: Mapping[str, Any]) -> Vector:
    names = [p.name for p in space.parameters]
    if unknown := set(values) - set(names):
        raise ValueError(
            f"starts has {sorted(unknown)}, but the parameters are {', '.join(names)}."
        )
    coordinates = []
    for p in space.parameters:
        value = np.asarray(values.get(p.name, p.start), float)
        if value.shape != p.start.shape:
            raise ValueError(
                f"starts gives {p.name} the shape {value.shape}; expected {p.start.shape}."
            )
        coordinates.append(checked(p.name, p.bijection, value))
    return space.pack(coordinates)


def workable(objective: Objective, point: Point) -> Point:
    """`point`, or where the filter fails there, one with far larger or smaller variances.

    A failed integration is left to be reported. Larger variances would only loosen its tolerance,
    until the search shrank them again.
    """
    if np.isfinite(point.value).all():
        return point
    space = objective.space
    integrates = ~integration_fails(objective, point.x)
    noises = space.pack(np.full(p.shape, p.place.kind == "covariance") for p in space.parameters)
    variances, x = noises * (space.domain.bounds == 1) * objective.spread(integrates), point.x
    for factor in (1e3, 1e-3, 1e6, 1e-6):
        if np.isfinite(point.value).all() or not variances.any():
            break
        trial = objective(space.clip(x + variances * np.log(factor)))
        point = trial.where(trial.value < np.where(np.isinf(point.value), np.inf, -np.inf), point)
    return point
