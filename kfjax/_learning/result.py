"""What a fit returns."""

import numpy as np

from kfjax._learning.objective import Objective
from kfjax._learning.space import substitute
from kfjax._learning.verdict import Ending, Status


class Fit:
    """The result of `fit`."""

    def __init__(self, system, objective: Objective, ending: Ending, history) -> None:
        space = objective.space
        self.params = space.params(ending.point.x)
        self.model, self.method = substitute(system, space.slots, self.params)
        self.log_likelihood = float(ending.point.log_likelihood.sum())
        self.converged = bool((ending.status == Status.CONVERGED).all())
        self.history = np.array(history)
        self.evaluations = objective.evaluations
