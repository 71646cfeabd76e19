"""Telling an optimum from a plateau, a saddle or a runaway, all of which stop a search."""

import enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from kfjax._learning.metric import Metric, slope
from kfjax._learning.objective import Objective, Point, allowance
from kfjax._learning.space import Vector

_RUNG = 2.0


class Status(enum.IntEnum):
    """How a search ended."""

    RUNNING = 0
    CONVERGED = 1
    STEP_LIMIT = 2
    STALLED = 3
    UNBOUNDED = 4
    BAD_START = 5
    INTERRUPTED = 6
    PLATEAU = 7
    ROUGH = 8
    UNRESOLVED = 9  # at rest in float32, along a direction that float32 cannot tell from flat
    BLOCKED = 10  # by failures of the integrator


class Ending(NamedTuple):
    """Where each fit ended, why, and how many standard errors from an optimum, if that is known."""

    point: Point
    status: Int[np.ndarray, " fits"]
    distance: Float[np.ndarray, " fits"]


def better_of(objective: Objective, first: Ending | None, second: Ending) -> Ending:
    """For each fit, the ending with the lower value. Of two that tie, one that has converged."""
    if first is None:
        return second
    margin = np.minimum(allowance(objective, first.point), allowance(objective, second.point))
    a, b = (
        end.point.value - np.where(end.status == Status.CONVERGED, margin, 0)
        for end in (first, second)
    )
    rest = (np.where(a <= b, *pair) for pair in zip(first[1:], second[1:], strict=True))
    return Ending(first.point.where(a <= b, second.point), *rest)


def arrival(metric: Metric) -> Int[np.ndarray, " fits"]:
    """The status of each fit, should it be at an optimum by this metric."""
    single = metric.objective.space.dtype == np.float32
    return np.where(metric.unresolved & single, Status.UNRESOLVED, Status.CONVERGED)


def running_away(objective: Objective, point: Point) -> Bool[np.ndarray, " size"]:
    """The coordinates that are at or near their limits, while the likelihood still climbs."""
    low, high, _ = objective.space.domain
    room = np.where(point.gradient > 0, point.x - low, high - point.x)
    return (room < 2) & (abs(point.gradient) > 0.1)


def scan(objective: Objective, point: Point, chosen: np.ndarray) -> Point:
    """The best of some long leaps in each logarithm in turn, for where slopes are no guide."""
    space = objective.space
    movable = objective.spread(chosen) & (space.domain.bounds == 1)
    for column in (column for column in space.columns() if movable[column].any()):
        origin = point.x
        for factor in (1e-6, 1e-3, 0.1, 10, 1e3):
            x = origin.copy()
            x[column] += np.log(factor) * movable[column]
            trial = objective(space.clip(x))
            point = trial.where(trial.value < point.value - allowance(objective, point), point)
    return point


def escape(metric: Metric, point: Point, chosen: np.ndarray, tolerance: float) -> Point:
    """A better point for each chosen fit that is on a plateau or a saddle, and else the same."""
    objective = metric.objective
    found = _leave_plateaus(metric, point, objective.spread(chosen), tolerance)
    stayed = chosen & objective.rows(found.x == point.x).all(1)
    direction = metric.downhill() * objective.spread(stayed)
    direction *= objective.spread(np.where(objective.dot(direction, point.gradient) > 0, -1, 1))
    for size in (1, 0.1):
        if not direction.any():
            break
        trial = objective(objective.space.clip(found.x + size * direction))
        better = trial.value < found.value - allowance(objective, found)
        found, direction = trial.where(better, found), direction * objective.spread(~better)
    return found


@np.errstate(all="ignore")
def _leave_plateaus(metric: Metric, point: Point, chosen: np.ndarray, tolerance: float) -> Point:
    """A variance that is far too small has next to no gradient in its logarithm.

    The sign of that gradient is still right, and its size says how far off the plateau's edge is.
    """
    objective, space = metric.objective, metric.objective.space
    bounds, start = space.domain.bounds, point
    flat = chosen & metric.flat
    inward = np.sign(point.gradient * metric.diagonal) if metric.exact else -np.sign(point.gradient)
    # A correlation goes first: beside a tiny variance it gains nothing, but decides what that can.
    turning = flat & (bounds == 2) & (point.gradient * point.x >= 0) & (point.gradient != 0)
    if turning.any():
        trial = objective(np.where(turning, -np.sign(point.gradient), point.x))
        point = trial.where(trial.value <= point.value + tolerance**2, point)
    inward = np.where(bounds == 2, -np.sign(point.x), inward)
    gained = point.value < start.value - allowance(objective, start)
    for column in (column for column in space.columns() if flat[column].any()):
        waiting = np.zeros(len(flat), bool)
        waiting[column] = (flat & (inward * slope(objective, point) < 0))[column]
        if not waiting.any():
            continue
        x = _climb_down(objective, point, waiting, inward, tolerance)
        if (x != point.x).any():
            trial = objective(x)
            better = trial.value <= point.value + allowance(objective, point)
            better &= objective.rows(x != point.x).any(1)
            point, gained = trial.where(better, point), gained | better
    return point.where(gained, start)


def _climb_down(
    objective: Objective, point: Point, waiting: np.ndarray, inward: Vector, tolerance: float
) -> Vector:
    """The longest of a ladder of leaps after which the objective still falls, and noticeably."""
    x, space = point.x, objective.space
    leap = -np.log(abs(point.gradient))
    leap = np.where(space.domain.bounds == 2, np.minimum(leap, abs(x)), leap)
    for _ in range(8):
        waiting = waiting & (leap > 1)
        if not waiting.any():
            break
        trial = objective(space.clip(np.where(waiting, point.x + inward * leap, point.x)))
        falling = -inward * trial.gradient * objective.spread(np.isfinite(trial.value))
        x = np.where(waiting & (falling > 10 * tolerance**2), trial.x, x)
        waiting, leap = waiting & ~(falling > 0), leap - _RUNG
    return x
