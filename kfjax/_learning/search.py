"""A whole search: each start in turn, until the last ends or the user interrupts."""

from collections.abc import Callable

import numpy as np

from kfjax._learning.batches import Batches
from kfjax._learning.monitor import Monitor
from kfjax._learning.newton import minimise
from kfjax._learning.objective import Objective
from kfjax._learning.precision import checked_in_float64
from kfjax._learning.space import Vector
from kfjax._learning.starts import workable
from kfjax._learning.verdict import Ending, Status, better_of, running_away

# Goes from the monitor's current point to an ending.
Optimiser = Callable[[Monitor], Ending]


def search(
    objective: Objective, optimise: Optimiser, starts: list[Vector], monitor: Monitor
) -> Ending:
    try:
        ending = better_of(objective, monitor.finished, optimise(monitor))
        for x in starts[monitor.start + 1 :]:
            monitor.restart(objective(x), ending)
            ending = better_of(objective, ending, optimise(monitor))
        ending = checked_in_float64(objective, ending)
    except KeyboardInterrupt:
        status, distance = (np.full(objective.fits, x) for x in (Status.INTERRUPTED, np.inf))
        point = better_of(objective, monitor.finished, Ending(monitor.best, status, distance)).point
        return Ending(point, status, distance)
    unbounded = objective.rows(running_away(objective, ending.point)).any(1)
    unbounded &= ending.status != Status.BAD_START
    return ending._replace(status=np.where(unbounded, Status.UNBOUNDED, ending.status))


def default_optimiser(objective: Objective, tolerance: float, batches: Batches | None) -> Optimiser:
    """Given batches, it first fits one alone, which brings it near the answer cheaply."""

    def optimise(monitor: Monitor) -> Ending:
        point = workable(objective, monitor.current)
        if batches is not None and objective.space.own == 0:
            few = objective.on(batches.first())
            start = few(point.x)
            rough = minimise(few, start, 0.3, Monitor(start, monitor.max_steps))
            nearer = objective(rough.point.x)
            point = nearer.where(nearer.value < point.value, point)
        ending = minimise(objective, point, tolerance, monitor)
        # One repeated reading is enough to send a variance to zero, past a sound optimum that a
        # start on the other side would find.
        lost = running_away(objective, ending.point) & (objective.space.domain.bounds == 1)
        if not lost.any() or monitor.exhausted:
            return ending
        x = point.x + lost * np.sign(ending.point.gradient) * np.log(1e12)
        x = np.where(objective.spread(objective.rows(lost).any(1)), x, ending.point.x)
        again = minimise(objective, objective(objective.space.clip(x)), tolerance, monitor)
        return better_of(objective, ending, again)

    return optimise
