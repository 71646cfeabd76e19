"""Why a fit ended, in words."""

from collections.abc import Hashable

import numpy as np

from kfjax._execution.data import name_track
from kfjax._execution.estimates import explain
from kfjax._learning.objective import Objective, Point
from kfjax._learning.space import Space, Vector
from kfjax._learning.verdict import Ending, Status, running_away
from kfjax._model.faults import Fault

Ids = tuple[Hashable, ...] | None

_MOST_NAMED = 8
_REASONS = {
    Status.STEP_LIMIT: "it reached max_steps{away}. Fit its .model again, or raise max_steps.",
    Status.STALLED: (
        "the likelihood stopped improving{away}. It may have a kink or a wall here: try other "
        "starting values, or smooth any abs, clip or maximum in the model and the penalty. With an "
        "optax optimiser, lower or decay the learning rate.{fault}"
    ),
    Status.ROUGH: (
        "the likelihood is rough here: its values do not follow its gradient, or it is one of many "
        "narrow peaks. Against rounding, use float64 with kfjax.setup(), or subtract any large "
        "offset from the data. Otherwise look for noise, a step or a wrong derivative in the "
        "model's functions and the penalty, or try more starts.{fault}"
    ),
    Status.UNRESOLVED: (
        "float32 is too coarse to find the optimum, as when parameters are strongly correlated. "
        "Use float64 with kfjax.setup(), or subtract any large offset from the data and the "
        "inputs, and drop any input that repeats others."
    ),
    Status.BLOCKED: (
        f"the filter kept failing on the way to better values: {Fault.INTEGRATION.advice}."
    ),
    Status.UNBOUNDED: (
        "the likelihood grows without limit as {names} runs to its boundary. The model can match "
        "part of the data exactly, as when a channel is constant or repeats another, or a reading "
        "is repeated at the same time. Drop that data, fix the value, or add a penalty."
    ),
    Status.PLATEAU: (
        "the optimiser came to rest on a plateau or a saddle, and higher likelihoods lie beyond. "
        "Fit its .model again with the default optimiser, or start nearer the answer."
    ),
    Status.BAD_START: "the objective is not finite at the starting values. {fault}",
    Status.INTERRUPTED: (
        "it was interrupted. These are the best values so far; fit its .model to carry on."
    ),
}


def describe(objective: Objective, ending: Ending, ids: Ids) -> str:
    status, fits = ending.status, objective.fits
    failed = np.flatnonzero(status != Status.CONVERGED)
    if len(failed) == 0:
        return "The fit converged." if fits == 1 else f"All {fits} fits converged."
    if fits == 1:
        return f"The fit did not converge: {_reason(objective, ending, 0, ids)}"
    lines = [f"{len(failed)} of {fits} fits did not converge; see .track_converged."]
    for kind in np.unique(status[failed]):
        first, *others = np.flatnonzero(status == kind).tolist()
        more = f" and {len(others)} more" if others else ""
        lines.append(
            f"For {name_track(first, ids)}{more}, {_reason(objective, ending, first, ids)}"
        )
    return "\n".join(lines)


def _reason(objective: Objective, ending: Ending, fit: int, ids: Ids) -> str:
    status, distance, fault = Status(ending.status[fit]), ending.distance[fit], ""
    away = f", about {distance:.2g} standard errors from an optimum" if distance < 1e3 else ""
    here = objective.spread(np.arange(objective.fits) == fit)
    names = " or ".join(objective.space.names(running_away(objective, ending.point) & here))
    if status == Status.BAD_START:
        fault = _failure(objective, ending.point.x, ids) or (
            "The filter runs, so look at the penalty, and at the derivatives of the model's "
            "functions (a norm or square root has none at zero)."
        )
    if status in (Status.STALLED, Status.ROUGH):
        fault = _failure_ahead(objective, ending.point, here, ids)
    reason = _REASONS[status].format(away=away, names=names, fault=fault)
    return reason + _unmoved(objective.space, ending.point.x, here)


def _failure(objective: Objective, x: Vector, ids: Ids) -> str:
    """Which tracks fail at `x` and why, if any does."""
    score = objective.score(x)
    faults, steps = (a if len(a) > 1 else a[0] for a in (score.fault, score.failed_step))
    return explain(faults, steps, ids) if score.fault.any() else ""


def _failure_ahead(objective: Objective, point: Point, here: np.ndarray, ids: Ids) -> str:
    """The fault that bars the way downhill, if one does."""
    space = objective.space
    size = np.where(space.domain.bounds > 0, 1, np.maximum(abs(point.x), abs(space.start)))
    downhill = -point.gradient * size * here
    for share in (1e-3, 0.1) if downhill.any() else ():
        x = space.clip(point.x + share * size * downhill / abs(downhill).max())
        failed = objective.spread(np.isinf(objective(x).value)) & here
        if failed.any() and (failure := _failure(objective, x, ids)):
            return (
                " Just beyond these values the filter fails; a Positive or Bounded marker keeps a "
                f"value in its range. {failure}"
            )
    return ""


def _unmoved(space: Space, x: Vector, here: np.ndarray) -> str:
    """Names the parameters that the search left where they began."""
    size = np.where(space.domain.bounds > 0, 1, abs(space.start))
    moved = space.names(here & (abs(x - space.start) > 1e-3 * size))
    unmoved = [name for name in space.names(here) if name not in moved]
    if not moved:
        return " The values returned are the starting values, not estimates."
    if 0 < len(unmoved) <= _MOST_NAMED:
        return f" Still at the starting value: {', '.join(unmoved)}."
    return ""
