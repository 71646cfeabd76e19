"""What a fit keeps as it goes: the count of steps, the history and the best point."""

import contextlib
import sys
from collections.abc import Callable, Iterator

import numpy as np

from kfjax._learning.objective import Point
from kfjax._learning.progress import is_terminal, open_bar
from kfjax._learning.verdict import Ending


class Monitor:
    """Is told of each step of a search, and tells its `listeners`.

    Attributes:
        history: The log-likelihood at each start, and after each step.
        start: Which start is under way.
        finished: The best ending of the starts before it.
        best: The best point of each fit in this start.
        current: Where the optimiser is.
        state: The arrays that the optimiser needs in order to carry on from there.
    """

    def __init__(self, point: Point, max_steps: int) -> None:
        self.max_steps, self.steps, self.start = max_steps, 0, 0
        self.best = self.current = point
        self.finished: Ending | None = None
        self.history = [_total(point)]
        self.state: list[np.ndarray] = []
        self.listeners: list[Callable[[Monitor], None]] = []

    @property
    def exhausted(self) -> bool:
        return self.steps >= self.max_steps

    def restart(self, point: Point, finished: Ending) -> None:
        """Go on to the next start."""
        self.best = self.current = point
        self.finished, self.start, self.steps, self.state = finished, self.start + 1, 0, []
        self.history.append(_total(point))

    def record(self, point: Point) -> None:
        self.steps, self.current = self.steps + 1, point
        self.best = point.where(point.value <= self.best.value, self.best)
        self.history.append(_total(point))
        for listener in self.listeners:
            listener(self)


@contextlib.contextmanager
def progress_bar(progress: bool | None) -> Iterator[Callable[[Monitor], None]]:
    """A listener that draws a bar. With None, only where someone watches, once it is slow."""
    notebook = "ipykernel" in sys.modules
    stream = sys.stdout if notebook else sys.stderr  # a notebook shows stderr as a warning, in red
    delay = 0
    if progress is None:
        progress = notebook or is_terminal(stream)
        delay = 2
    if not progress:
        yield lambda _: None
        return
    with open_bar(stream, desc="Fitting", unit=" steps", delay=delay) as bar:

        def show(monitor: Monitor) -> None:
            start = f"start {monitor.start + 1}, " if monitor.start else ""
            bar.set_postfix_str(f"{start}log-likelihood {monitor.history[-1]:.2f}", refresh=False)
            bar.update()

        yield show


def _total(point: Point) -> float:
    alive = np.isfinite(point.value)
    return float(point.log_likelihood[alive].sum()) if alive.any() else np.nan
