"""The default optimiser: limited-memory BFGS, restarted now and then from measured curvature.

Independent fits advance together, one evaluation at a time, each with its own direction and step.
"""

import collections

import numpy as np

from kfjax._learning.curvature import Differences
from kfjax._learning.metric import NEAR_ENOUGH, REACH, Metric, measure, slope
from kfjax._learning.monitor import Monitor
from kfjax._learning.objective import Objective, Point, allowance
from kfjax._learning.obstruction import Obstruction
from kfjax._learning.smoothness import in_a_pit, is_rough
from kfjax._learning.space import Vector
from kfjax._learning.verdict import Ending, Status, arrival, escape, scan

_MEMORY = 30
_LONG_ROUND = 200  # steps between restarts, where the Hessian is not measured
_PATIENCE = 3  # rounds without progress


@np.errstate(all="ignore")
def minimise(objective: Objective, point: Point, tolerance: float, monitor: Monitor) -> Ending:
    """Each round measures the curvature, judges convergence by it, and then descends."""
    space, differences = objective.space, Differences.starting_at(objective, point)
    status = np.where(np.isfinite(point.value), Status.RUNNING, Status.BAD_START)
    distance, nearest, gain = np.full((3, objective.fits), np.inf)
    idle = np.zeros(objective.fits, int)
    obstruction = Obstruction(objective)
    rounds = 0
    while (running := status == Status.RUNNING).any():
        metric = measure(differences, point)
        now = metric.distance(slope(objective, point))
        # Near an optimum, or where progress is slow, what is left may lie along a weak direction.
        slowing = running & ((now < NEAR_ENOUGH) | (gain < 1))
        polished, travelled = metric.refine(point, slowing)
        if travelled.any() and not monitor.exhausted:
            gain = gain + (point.value - polished.value)
            point, travelled = polished, 0
            monitor.record(point)
        now = travelled + metric.distance(slope(objective, polished))
        if not metric.exact:  # a diagonal may miss a long valley, which a whole round does not
            now = np.maximum(now, np.sqrt(2 * abs(gain)))
        distance = np.where(running, now, distance)
        progress = (gain > allowance(objective, point)) | (distance < nearest / 2)
        idle, nearest = np.where(progress, 0, idle + 1), np.minimum(nearest, distance)
        near = distance < NEAR_ENOUGH
        resting = running & ((distance < tolerance) | (idle >= np.where(near, 1, _PATIENCE)))
        before = point
        if resting.any():
            rough = is_rough(metric, point, resting)
            arrived = (near | (distance < tolerance)) & ~rough
            point = escape(metric, point, resting, tolerance)
            if metric.exact:
                point = scan(objective, point, resting & (~arrived | in_a_pit(objective, point)))
            resting &= objective.rows(point.x == before.x).all(1)
            status[resting] = np.where(arrived, arrival(metric), Status.STALLED)[resting]
            status[resting & rough] = Status.ROUGH
            distance[resting & rough] = np.inf
            if (point.x != before.x).any() and not monitor.exhausted:
                monitor.record(point)
        if monitor.exhausted:
            status[status == Status.RUNNING] = Status.STEP_LIMIT
            break
        moved = objective.rows(point.x != before.x).any(1)
        nearest[moved] = np.inf
        # A fit that takes many rounds is in a curved valley, which a long memory follows best.
        steps = max(8, 2 * (space.shared + space.own)) * 2 ** min(max(rounds - 2, 0), 3)
        steps = steps if metric.exact else _LONG_ROUND
        rounds += 1
        # A fit that has just converged still takes its Newton step, which squares its error.
        budget = np.where(resting, 1, steps) * (running & ~moved)
        point = _descend(metric, point, budget, tolerance, monitor, obstruction)
        blocked = obstruction.blocked & (status == Status.RUNNING)
        status[blocked], distance[blocked] = Status.BLOCKED, np.inf
        gain = np.where(moved, np.inf, before.value - point.value)
    return Ending(point, status, distance)


def _descend(
    metric: Metric,
    point: Point,
    budget: np.ndarray,
    tolerance: float,
    monitor: Monitor,
    obstruction: Obstruction,
) -> Point:
    objective, space = metric.objective, metric.objective.space
    dot, spread, memory = objective.dot, objective.spread, _Memory(metric)
    step, extending = memory.step(point), np.zeros(objective.fits, bool)
    aim = tolerance / 3 if metric.exact else tolerance / 30
    while (active := budget > 0).any() and not monitor.exhausted:
        trial = objective(space.clip(point.x + np.where(spread(active), step, 0)))
        obstruction.note(trial.x)
        step = trial.x - point.x
        first, last = dot(step, point.gradient), dot(step, trial.gradient)
        rise = trial.value - point.value
        # Where the values differ by no more than their noise, the slopes decide.
        by_slopes = (rise <= allowance(objective, point)) & (first + last < 1e-3 * first)
        good = active & (first < 0) & ((rise <= 1e-4 * first) | by_slopes)
        memory.add(step, trial.gradient - point.gradient, good & (last > first))
        point = trial.where(good, point)
        monitor.record(point)

        fresh = memory.step(point)
        # The minimum of the parabola through the two values and the first slope.
        shorter = np.clip(np.nan_to_num(-first / (2 * (rise - first))), 0.1, 0.5)
        retry = ~good & ~extending
        extending = good & (last < (0.3 if metric.exact else 0.9) * first)
        step = np.where(spread(retry), spread(shorter) * step, fresh) if retry.any() else fresh
        step = np.where(spread(extending), _capped(objective, 2 * memory.last), step)
        budget = (budget - 1) * (-dot(step, point.gradient) > aim**2) * ~obstruction.blocked
    return point


class _Memory:
    """Recent steps and the changes of gradient over them, which correct the metric."""

    def __init__(self, metric: Metric) -> None:
        self.metric, self.pairs = metric, collections.deque(maxlen=_MEMORY)
        self.factor, self.last = np.ones(metric.objective.fits), np.zeros(0)

    def add(self, s: Vector, y: Vector, usable: np.ndarray) -> None:
        objective, self.last = self.metric.objective, s
        if usable.any():
            s, y = (np.where(objective.spread(usable), v, 0) for v in (s, y))
            sy = objective.dot(s, y)
            self.pairs.append((s, y, np.where(usable, 1 / sy, 0)))
            factor = sy / objective.dot(y, self.metric.solve(y))
            self.factor = np.where(usable & np.isfinite(factor), factor, self.factor)

    def step(self, point: Point) -> Vector:
        """The two-loop recursion."""
        objective = self.metric.objective
        dot, spread = objective.dot, objective.spread
        q, weights = -slope(objective, point), []
        for s, y, rho in reversed(self.pairs):
            weights.append(rho * dot(s, q))
            q = q - spread(weights[-1]) * y
        r = spread(self.factor) * self.metric.solve(q)
        for s, y, rho in self.pairs:
            r = r + spread(weights.pop() - rho * dot(y, r)) * s
        return _capped(objective, np.nan_to_num(r))


def _capped(objective: Objective, step: Vector) -> Vector:
    """The step, shortened so that no logarithm leaps too far."""
    longest = objective.rows(abs(step) * (objective.space.domain.bounds > 0)).max(1)
    return step / objective.spread(np.maximum(longest / (2 * REACH), 1))
