"""Drawing whole paths of the state, given the measurements."""

from typing import Any

from jaxtyping import PRNGKeyArray

from kfjax._execution.data import read_data
from kfjax._execution.problem import prepare
from kfjax._execution.run import estimate
from kfjax._execution.simulate import split_key
from kfjax._inference.simulation_smoother import SMOOTHER_FIELDS, SimulationSmoother
from kfjax._methods.method import Method
from kfjax._model.arrays import as_count
from kfjax._model.model import Model
from kfjax._model.values import PerTrack


def sample_paths(
    model: Model,
    y: Any,
    key: PRNGKeyArray | int,
    samples: int | None = None,
    *,
    times: Any = None,
    inputs: Any = None,
    method: Method | None = None,
) -> Any:
    """Draw whole paths of the state from its distribution given all the measurements.

    The paths have the smoother's means and covariances, and the right correlations between steps.
    For a nonlinear model they come from the smoother's Gaussian approximation. For a fixed key they
    are differentiable in the model and the data. The other arguments are those of `filter`.

    Args:
        key: A JAX random key, or a whole number as a seed.
        samples: How many paths for each track. The default is one, with no axis of samples.

    Returns:
        `(samples, T, n)`, with a leading axis of tracks for a batch, or a list of such arrays for
        `Tracks`. A track that fails is all NaN, and an eager call warns.
    """
    count = 1 if samples is None else as_count(samples, "samples")
    data = read_data(y, times, inputs)
    keys = split_key(key, len(data.lengths))
    problem = prepare(model, data, method, PerTrack(keys) if data.batched else keys[0])
    if problem.method.carries_mixture:
        raise ValueError(
            "sample_paths needs a Gaussian posterior, but this method gives a mixture. Use a "
            "Gaussian prior and noise, with a method such as KF(), EKF() or UKF()."
        )
    smoother = problem.functions.smoother(SMOOTHER_FIELDS)
    drawn = estimate(problem, data, SimulationSmoother(smoother, count))

    def arranged(paths: Any) -> Any:
        return paths[..., 0, :] if samples is None else paths.swapaxes(-2, -3)

    return [arranged(track.path) for track in drawn] if data.ragged else arranged(drawn.path)
