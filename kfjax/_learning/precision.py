"""Settling in float64 what a fit in float32 cannot.

Rounding hides whether a direction is flat or only weak, and whether its noise has misled a search.
"""

import numpy as np

from kfjax._learning.curvature import Differences
from kfjax._learning.metric import NEAR_ENOUGH, measure, slope
from kfjax._learning.objective import Objective, Point, rounding
from kfjax._learning.smoothness import is_rough
from kfjax._learning.verdict import Ending, Status

# The error in a log-likelihood that amounts to one standard error in a parameter.
_WORST_ROUNDING = 0.5


def in_float64(objective: Objective, point: Point) -> tuple[Objective, Point] | None:
    """A float32 objective and its point, in float64. This compiles the filter a second time.

    None if it is in float64 already, or if the device or the model's own functions refuse that.
    """
    if objective.space.dtype == np.float64:
        return None
    wider = objective.widened()
    try:
        return wider, wider(point.x)
    except (TypeError, RuntimeError):
        return None


@np.errstate(all="ignore")
def checked_in_float64(objective: Objective, ending: Ending) -> Ending:
    """A rough or unresolved fit has converged if float64 finds it at a smooth optimum."""
    doubtful = np.isin(ending.status, (Status.ROUGH, Status.UNRESOLVED))
    if not doubtful.any() or (wider := in_float64(objective, ending.point)) is None:
        return ending
    precise, point = wider
    error = abs(point.value - ending.point.value)
    confirmed = doubtful & (error < _WORST_ROUNDING + rounding(objective, ending.point))
    if not confirmed.any():
        return ending
    metric = measure(Differences.starting_at(precise, point), point)
    polished, travelled = metric.refine(point, confirmed)
    distance = travelled + metric.distance(slope(precise, polished))
    confirmed &= (distance < NEAR_ENOUGH) & metric.exact
    confirmed &= ~is_rough(metric, polished, confirmed)
    status = np.where(confirmed, Status.CONVERGED, ending.status)
    return Ending(ending.point, status, np.where(confirmed, distance, ending.distance))
