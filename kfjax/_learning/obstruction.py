"""Giving up on a search whose steps the integrator keeps refusing."""

import numpy as np
from jaxtyping import Bool

from kfjax._learning.objective import Objective
from kfjax._learning.space import Vector
from kfjax._model.faults import Fault

# Each failed step counts two and each other step takes one away, so a few wild steps are forgotten.
_LIMIT = 16


def integration_fails(objective: Objective, x: Vector) -> Bool[np.ndarray, " fits"]:
    """It costs nothing if `x` is the point that was scored last."""
    return objective.rows(objective.score(x).fault == Fault.INTEGRATION).any(1)


class Obstruction:
    """Counts the trial steps at which the integration failed.

    Where the dynamics are discontinuous, it fails at scattered values all the way to the optimum.
    A search that went on would creep between them for minutes, and end far from it.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self._count = np.zeros(objective.fits, int)

    @property
    def blocked(self) -> Bool[np.ndarray, " fits"]:
        return self._count >= _LIMIT

    def note(self, trial: Vector) -> None:
        change = np.where(integration_fails(self.objective, trial), 2, -1)
        self._count = np.where(self.blocked, self._count, np.maximum(self._count + change, 0))
