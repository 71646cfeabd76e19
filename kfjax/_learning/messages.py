"""Why a fit ended, in words."""

from collections.abc import Hashable

import numpy as np

from kfjax._drivers.data import name_track
from kfjax._drivers.estimates import explain
from kfjax._learning.objective import Objective
from kfjax._learning.verdict import Ending, Status, running_away

Ids = tuple[Hashable, ...] | None

_REASONS = {
    Status.STEP_LIMIT: "it reached max_steps{away}. Fit its .model again, or raise max_steps.",
    Status.STALLED: (
        "the likelihood stopped improving{away}. The filter may fail just beyond these values, or "
        "the likelihood may be too rough: use float64 with kfjax.setup(), form='sqrt', or other "
        "starting values. With an optax optimiser, lower or decay the learning rate."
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
        score = objective.score(ending.point.x)
        faults, steps = (x if len(x) > 1 else x[0] for x in (score.fault, score.failed_step))
        fault = (
            explain(faults, steps, ids)
            if score.fault.any()
            else "The filter runs, so look at the penalty, and at the derivatives of the model's "
            "functions (a norm or square root has none at zero)."
        )
    return _REASONS[status].format(away=away, names=names, fault=fault)
