"""Maximum-likelihood fitting."""

import os
import warnings
from typing import TYPE_CHECKING, Any

import jax

from kfjax._execution.data import Data
from kfjax._execution.problem import Problem
from kfjax._inference.iterated import IteratedSmoother
from kfjax._learning.batches import Batches
from kfjax._learning.checkpoint import Checkpoint
from kfjax._learning.em import EM, EMSteps
from kfjax._learning.iterate import iterate
from kfjax._learning.monitor import Monitor, progress_bar
from kfjax._learning.objective import Objective, Penalty, couples_tracks
from kfjax._learning.result import Fit
from kfjax._learning.search import Optimiser, default_optimiser, search
from kfjax._learning.space import Space
from kfjax._learning.spread import gather
from kfjax._learning.starts import Starts, starting_points
from kfjax._learning.uncertainty import MOST_COORDINATES
from kfjax._methods.method import Method
from kfjax._model.arrays import as_count
from kfjax._model.faults import NumericalWarning
from kfjax._model.model import Model

if TYPE_CHECKING:
    import optax


def fit(
    model: Model,
    y: Any,
    *,
    times: Any = None,
    inputs: Any = None,
    method: Method | None = None,
    optimizer: "optax.GradientTransformation | EM | None" = None,
    penalty: Penalty | None = None,
    starts: Starts = 1,
    batch_size: int | None = None,
    max_steps: int = 5000,
    tolerance: float | None = None,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Fit:
    """Learn the marked values of a model by maximum likelihood.

    If every one is `PerTrack`, each track is an independent fit. A fit that does not converge,
    or is interrupted, warns with the reason and returns its best finite values.

    Args:
        model: The system, with each unknown marked `Real`, `Positive`, `Bounded` or `Covariance`.
        y: The measurements. They, `times`, `inputs` and `method` are as for `filter`. It may also
            be batches of `Tracks` that do not fit in memory together, as from `io.batches`.
        optimizer: Any optax optimiser, or `EM()`. The default is a quasi-Newton method that needs
            no tuning.
        penalty: A function of the dict of parameters, such as a negative log prior, that is added
            to the negative log-likelihood. It returns one number, or one for each track.
        starts: How many starts: the model's own values, and then random ones around them. Or a
            list of dicts of values, to try after the model's own. The best is kept.
        batch_size: About how many tracks make a minibatch. An optax optimiser updates after each.
            The default optimiser fits one first, and then all the tracks.
        max_steps: The most steps from each start. With minibatches, a step is a pass over them.
        tolerance: How near the optimum to stop, in standard errors: by default 0.001, or 0.01 if
            an `optimizer` is given.
        seed: For random starts and minibatches.
        checkpoint: A file that the fit saves to every few seconds, and resumes from if it exists.
        progress: Whether to show a progress bar. By default a slow fit shows one, on a terminal
            or in a notebook.
    """
    _check_options(optimizer, penalty, batch_size, max_steps, tolerance)
    whole_only = batch_size is not None or isinstance(optimizer, EM)
    problem, data, source, observations, peers = gather(model, y, times, inputs, method, whole_only)
    _warn_of_unused(problem.method, optimizer, batch_size)
    system = problem.model, problem.method
    space = Space(system, problem.dtype)
    if penalty is not None and space.own and couples_tracks(penalty, space):
        space = Space(system, problem.dtype, separate=False)
    batches = None
    if batch_size is not None and batch_size < source.tracks:
        batches = Batches(problem, source.tracks, batch_size, seed)
    objective = Objective(space, batches.whole if batches else source, penalty)
    optimise = _optimiser(optimizer, objective, problem, data, observations, batches, tolerance)
    points = starting_points(space, starts, seed)
    file = (
        None
        if checkpoint is None
        else Checkpoint(checkpoint, objective, writes=not peers or jax.process_index() == 0)
    )

    with progress_bar(progress) as show:
        monitor = Monitor(objective(points[0]), max_steps)
        monitor.listeners.append(show)
        if file is not None:
            file.restore(monitor)
            monitor.listeners.append(file)
        ending = search(objective, optimise, points, monitor)
    if file is not None:
        file.finish(monitor)
    ids = data.ids if source.tracks == len(data.lengths) else None
    result = Fit(system, objective, ending, monitor.history, observations, ids)
    if peers and space.shared <= MOST_COORDINATES:
        result.summary()  # the errors need every process, so cannot wait until one asks for them
    if not result.converged:
        warnings.warn(result.message, NumericalWarning, stacklevel=2)
    return result


def _optimiser(
    optimizer: Any,
    objective: Objective,
    problem: Problem,
    data: Data,
    observations: int,
    batches: Batches | None,
    tolerance: float | None,
) -> Optimiser:
    if optimizer is None:
        return default_optimiser(objective, tolerance or 1e-3, batches)
    if isinstance(optimizer, EM):
        em = EMSteps(objective, problem, data)
        return lambda monitor: iterate(em, objective, tolerance or 1e-2, monitor)
    from kfjax._learning.gradient_steps import GradientSteps  # optax is slow to import

    return lambda monitor: iterate(
        GradientSteps(optimizer, objective, observations, batches, monitor),
        objective,
        tolerance or 1e-2,
        monitor,
    )


def _warn_of_unused(method: Method, optimizer: Any, batch_size: int | None) -> None:
    if isinstance(method, IteratedSmoother) and method.iterations > 1:
        warnings.warn(
            "IteratedSmoother iterates only in smooth, so this fit maximises the likelihood of the "
            f"plain {type(method.method).__name__} inside it. Pass that method to fit, and "
            "IteratedSmoother to smooth.",
            stacklevel=3,
        )
    if isinstance(optimizer, EM) and batch_size is not None:
        warnings.warn(
            "EM takes no minibatches: each of its steps uses every track. Leave batch_size out, or "
            "use another optimiser.",
            stacklevel=3,
        )


def _check_options(
    optimizer: Any, penalty: Any, batch_size: Any, max_steps: Any, tolerance: Any
) -> None:
    is_optax = all(callable(getattr(optimizer, name, None)) for name in ("init", "update"))
    if not (optimizer is None or is_optax or isinstance(optimizer, EM)):
        raise ValueError(
            "optimizer must be such as optax.adam(0.05) or kfjax.EM(), with the brackets, but is "
            f"{optimizer!r}."
        )
    if penalty is not None and not callable(penalty):
        raise ValueError(f"penalty must be a function of the dict of parameters, not {penalty!r}.")
    if batch_size is not None:
        as_count(batch_size, "batch_size")
    as_count(max_steps, "max_steps", least=0)
    if tolerance is not None and not 0 < tolerance <= 1:
        raise ValueError(
            f"tolerance is in standard errors, and must be above 0 and at most 1, not {tolerance}."
        )
