"""The loop and the stopping rule for optimisers that only know how to take a step."""

from collections.abc import Callable

import numpy as np

from kfjax._learning.curvature import Differences
from kfjax._learning.metric import NEAR_ENOUGH, measure, slope
from kfjax._learning.monitor import Monitor
from kfjax._learning.objective import Objective, Point, allowance
from kfjax._learning.obstruction import Obstruction
from kfjax._learning.smoothness import is_rough
from kfjax._learning.space import Vector
from kfjax._learning.verdict import Ending, Status, arrival, escape

_PATIENCE = 50  # the fewest steps without progress after which a fit is given up
_HALVINGS = 30


@np.errstate(all="ignore")
def iterate(
    step: Callable[[Point], Vector], objective: Objective, tolerance: float, monitor: Monitor
) -> Ending:
    """Step until the best point is within the tolerance of an optimum, or stops improving.

    Curvature is dear, so it is measured afresh only when the last measurement says that a fit has
    arrived, or when the count of steps has doubled.
    """
    point = monitor.current
    differences = Differences.starting_at(objective, point)
    status = np.where(np.isfinite(point.value), Status.RUNNING, Status.BAD_START)
    distance = np.full(objective.fits, np.inf)
    metric, measured_at = None, 0
    obstruction = Obstruction(objective)
    mark, marked_at = monitor.best.value, np.zeros(objective.fits, int)
    gap = objective.space.shared + objective.space.own if objective.fits > 1 else 1
    while (running := status == Status.RUNNING).any():
        before = point
        if not monitor.exhausted:
            x = np.where(objective.spread(running), step(point), point.x)
            point = finite_towards(objective, point, x, obstruction)
            monitor.record(point)
            status[running & obstruction.blocked] = Status.BLOCKED
            running = status == Status.RUNNING
        best, steps = monitor.best, monitor.steps
        improved = best.value < mark - allowance(objective, best)
        mark, marked_at = np.where(improved, best.value, mark), np.where(improved, steps, marked_at)
        stalled = running & (steps - marked_at > np.maximum(_PATIENCE, marked_at / 2))

        slow = running & (abs(before.value - point.value) < 1)
        due = slow.any() and steps >= 2 * measured_at
        if metric is not None and metric.exact:
            due |= (running & (metric.distance(slope(objective, best)) < tolerance)).any()
        if not (monitor.exhausted or ((due or stalled.any()) and steps >= measured_at + gap)):
            continue
        metric, measured_at = measure(differences, best), steps
        now = metric.distance(slope(objective, best))
        ending = running & ((now < tolerance) | stalled | monitor.exhausted)
        polished, travelled = metric.refine(best, ending & (now < 1))
        now = travelled + metric.distance(slope(objective, polished))
        distance = np.where(running, now, distance)
        arrived = running & (distance < tolerance) & metric.exact
        arrived |= stalled & (distance < NEAR_ENOUGH)
        status[stalled] = Status.STALLED
        status[arrived] = arrival(metric)[arrived]
        if arrived.any():
            way_out = escape(metric, best, arrived, tolerance)
            status[objective.rows(way_out.x != best.x).any(1)] = Status.PLATEAU
        if (resting := arrived | stalled).any():
            rough = is_rough(metric, best, resting)
            status[rough], distance[rough] = Status.ROUGH, np.inf
        if monitor.exhausted:
            status[status == Status.RUNNING] = Status.STEP_LIMIT
    return Ending(monitor.best, status, distance)


def finite_towards(
    objective: Objective, point: Point, x: Vector, obstruction: Obstruction
) -> Point:
    """The point at `x`, or for each fit that fails there, one on the way at which it does not."""
    x = objective.space.clip(np.where(np.isfinite(x), x, point.x))
    trial = objective(x)
    obstruction.note(x)
    for _ in range(_HALVINGS):
        failed = np.isinf(trial.value) & np.isfinite(point.value)
        if not failed.any():
            break
        trial = objective(np.where(objective.spread(failed), (point.x + trial.x) / 2, trial.x))
    return trial.where(np.isfinite(trial.value), point)
