"""What a fit keeps as it goes: the count of steps, the history and the best point."""

from collections.abc import Callable

import numpy as np

from kfjax._learning.objective import Point


class Monitor:
    """Is told of each step of a search, and tells its `listeners`.

    Attributes:
        best: The best point of each fit, over all the starts so far.
        history: The log-likelihood after each step.
        start: Which start is under way.
        steps: How many steps that start has taken.
        state: The arrays that the optimiser needs in order to carry on from here.
    """

    def __init__(self, point: Point, max_steps: int) -> None:
        self.best = self.current = point
        self.max_steps, self.start, self.steps = max_steps, 0, 0
        self.history = [_total(point)]
        self.state: list[np.ndarray] = []
        self.listeners: list[Callable[[Monitor], None]] = []

    @property
    def exhausted(self) -> bool:
        return self.steps >= self.max_steps

    def record(self, point: Point, exact: bool = True) -> None:
        """Count a step. Its value is not `exact` if it comes from a minibatch."""
        self.steps, self.current = self.steps + 1, point
        self.history.append(_total(point))
        if exact:
            self.offer(point)
        for listener in self.listeners:
            listener(self)

    def offer(self, point: Point) -> None:
        self.best = point.where(point.value <= self.best.value, self.best)


def _total(point: Point) -> float:
    alive = np.isfinite(point.value)
    return float(point.log_likelihood[alive].sum()) if alive.any() else np.nan
