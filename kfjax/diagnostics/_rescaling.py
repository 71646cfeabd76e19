"""Whether Q or R is to blame: the factors on them that the data like best."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from kfjax._execution.data import Data
from kfjax._execution.estimates import Estimates
from kfjax._execution.problem import prepare
from kfjax._execution.run import estimate, fields
from kfjax._methods.method import Method
from kfjax._model.choices import find, switching_in
from kfjax._model.faults import NumericalWarning
from kfjax._model.mixture import AbstractMixture
from kfjax._model.model import Model
from kfjax._model.places import placed
from kfjax._model.tracks import Rows
from kfjax._model.values import as_arrays
from kfjax.diagnostics._innovations import Innovations, innovations_of
from kfjax.transforms import inflate

_MOST_ROWS = 20_000  # which settle a factor to a few percent
_REACH = 16.0  # of the search, in the logarithm of a factor
_EVIDENCE = 3.3  # the gain in log-likelihood that one free number brings by chance once in 100
_NEGLIGIBLE = np.log(1.2)

Point = Float[np.ndarray, "2"]  # the logarithms of the factors on Q and R


class Rescaling(NamedTuple):
    """The factors, which are 1 where the data ask for no change, and the innovations with them."""

    Q: float
    R: float
    either: bool  # whether each factor alone does as well as the other alone
    innovations: Innovations


def rescale(
    model: Model, method: Method | None, data: Data, sound: Bool[np.ndarray, " tracks"]
) -> Rescaling | None:
    """Maximise the likelihood of the `sound` tracks. None if there is no single Q and R."""
    if find(AbstractMixture, model) or switching_in(model.dynamics) is not None or not sound.any():
        return None
    try:
        inflate(model, Q=1.0, R=1.0)
    except ValueError:  # the two noises are correlated
        return None
    system = as_arrays((model, method))
    sample_system, sample, sample_sound = _sample(system, data, sound)

    def cost(point: Point) -> float:
        likelihoods = _filter_scaled(sample_system, sample, point).log_likelihood
        total = -np.asarray(likelihoods, float).reshape(-1)[sample_sound].sum()
        return float(total) if np.isfinite(total) else 1e300

    point, either = _simplest(cost)
    # All the data are tested again, because what is wrong may lie outside the sample.
    found = innovations_of(_filter_scaled(system, data, point))
    Q, R = np.exp(np.clip(either if either is not None else point, -_REACH, _REACH)).tolist()
    return Rescaling(Q, R, either is not None, found.without(~sound[found.track]))


def _filter_scaled(system: tuple[Model, Method | None], data: Data, point: Point) -> Estimates:
    model, method = system
    Q, R = np.exp(np.clip(point, -_REACH, _REACH))
    with warnings.catch_warnings(action="ignore", category=NumericalWarning):
        problem = prepare(inflate(model, Q=Q, R=R), data, method)
        return estimate(problem, data, problem.functions.filter(fields(problem, ["whitened"])))


def _simplest(cost: Callable[[Point], float]) -> tuple[Point, Point | None]:
    """The least change that is as good as the best; and both single changes, if either will do."""
    from scipy import optimize  # slow to import, and needed only for a model that fails

    def along(direction: Point) -> Point:
        # A grid first, because the cost is flat wherever one noise is swamped by the other.
        grid = np.linspace(-_REACH, _REACH, 9)
        near = grid[np.argmin([cost(x * direction) for x in grid])]
        found: Any = optimize.minimize_scalar(
            lambda x: cost(x * direction), bounds=(near - 4, near + 4), options={"xatol": 0.02}
        )
        return found.x * direction

    singles = [along(direction) for direction in np.eye(2)]
    start = min([*singles, along(np.ones(2))], key=cost)
    simplex = start + np.array([[0, 0], [0.5, 0], [0, 0.5]])
    options = {"initial_simplex": simplex, "xatol": 0.02, "fatol": 0.1, "maxfev": 120}
    best = optimize.minimize(cost, start, method="Nelder-Mead", options=options)

    def will_do(point: Point, evidence: float) -> bool:
        return cost(point) < best.fun + evidence or abs(best.x[point == 0]).max() < _NEGLIGIBLE

    if will_do(np.zeros(2), _EVIDENCE):
        return np.zeros(2), None
    enough = [point for point in singles if will_do(point, _EVIDENCE)]
    if len(enough) == 2:
        return min(enough, key=cost), enough[0] + enough[1]
    return enough[0] if enough else best.x, None


def _sample(system: Any, data: Data, sound: np.ndarray) -> tuple[Any, Data, np.ndarray]:
    """Part of a large run: sound tracks from all over it, or the start of a very long one."""
    lengths, leaves = data.lengths, placed(system)
    if lengths.sum() <= _MOST_ROWS or any(place.per_step for place, _ in leaves):
        return system, data, sound
    chosen = np.random.default_rng(0).permutation(np.flatnonzero(sound))
    steps = _MOST_ROWS // min(len(chosen), 20)
    kept = np.minimum(lengths, steps)
    chosen = np.sort(chosen[np.cumsum(kept[chosen]) <= _MOST_ROWS])
    if data.ragged:
        starts = np.cumsum(lengths) - lengths
        index = np.concatenate([starts[i] + np.arange(kept[i]) for i in map(int, chosen)])
        rows = jax.tree.map(lambda x: np.asarray(x)[index], data.rows)
    else:

        def cut(x: Any, rank: int) -> Any:
            if x is None:
                return None
            return np.asarray(x)[chosen, :steps] if x.ndim == rank else np.asarray(x)[:steps]

        whole = data.rows
        rows = Rows(cut(whole.y, 3), cut(whole.t, 2), cut(whole.dt, 2), cut(whole.u, 3))
    own = [np.asarray(leaf)[chosen] if place.per_track else leaf for place, leaf in leaves]
    system = jax.tree.unflatten(jax.tree.structure(system), own)
    return system, Data(rows, kept[chosen], data.ragged, data.batched), sound[chosen]
