"""Maximum-likelihood fitting."""

from typing import Any

from tqdm.auto import tqdm

from kfjax._drivers.data import read_data
from kfjax._drivers.problem import prepare
from kfjax._learning.monitor import Monitor
from kfjax._learning.newton import minimise
from kfjax._learning.objective import Objective, Parts
from kfjax._learning.result import Fit
from kfjax._learning.space import Space
from kfjax._methods.method import Method
from kfjax._model.model import Model


def fit(
    model: Model,
    y: Any,
    *,
    times: Any = None,
    inputs: Any = None,
    method: Method | None = None,
    max_steps: int = 2000,
    progress: bool = False,
) -> Fit:
    """Learn the marked values of a model by maximum likelihood."""
    data = read_data(y, times, inputs)
    problem = prepare(model, data, method)
    system = problem.model, problem.method
    space = Space(system, problem.dtype)
    objective = Objective(space, Parts.whole(problem, len(data.lengths)))
    with tqdm(desc="Fitting", unit=" steps", disable=not progress) as bar:
        monitor = Monitor(objective(space.start), max_steps)
        monitor.listeners.append(lambda _: bar.update() and None)
        ending = minimise(objective, monitor.best, 1e-3, monitor)
    return Fit(system, objective, ending, monitor.history)
