"""Expectation-maximisation for linear models.

The prior, the dynamics and the sensor are each a regression, target = W z + noise of covariance V,
over N cases. By Fisher's identity, the gradient of the log-likelihood is the expected gradient of
the complete data's. So with Z the sum of the smoothed E[z z'], the textbook's M step is

    W' = W + V (dL/dW) Z^-1
    V' = V + (2 V (dL/dV) V - (W' - W) Z (W' - W)') / N

and missing components, diffuse priors and fixed time-varying matrices need no code of their own.
"""

import dataclasses
from typing import Any

import numpy as np

from kfjax._execution.data import Data
from kfjax._execution.problem import Problem
from kfjax._execution.run import estimate
from kfjax._learning.objective import Objective, Point
from kfjax._learning.space import Parameter, Params, Vector, substitute
from kfjax._methods.kalman import EKF, KF
from kfjax._model.dynamics import LinearDynamics
from kfjax._model.inspection import at_start, state_count
from kfjax._model.places import placed
from kfjax._model.sensors import LinearSensor
from kfjax._model.values import Bounded, Real

# For each part, the field that is V, and those that multiply the state, the inputs and one.
_REGRESSIONS = {
    "prior": ("cov", {"mean": "1"}),
    "dynamics": ("Q", {"F": "x", "B": "u", "offset": "1"}),
    "sensor": ("R", {"H": "x", "D": "u", "offset": "1"}),
}


@dataclasses.dataclass(frozen=True)
class EM:
    """Expectation-maximisation, as the `optimizer` of `fit`.

    It learns whole fields of `LinearDynamics`, `LinearSensor` and the prior, shared or per track:
    `Real` matrices and offsets, and `Positive` or `Covariance` noises. No step lowers the
    likelihood, but it takes many more of them than the default optimiser.
    """


class EMSteps:
    """Gives where one E step and one M step lead."""

    def __init__(self, objective: Objective, problem: Problem, data: Data) -> None:
        self.objective, self.problem, self.data = objective, problem, data
        self.fields = {p.place.name: p for p in objective.space.parameters}
        _check(problem, objective, self.fields)
        y, lengths = np.asarray(data.rows.y), data.lengths
        self.firsts = np.cumsum(lengths) - lengths
        step = np.arange(lengths.sum()) - np.repeat(self.firsts, lengths)
        self.cases = {
            "prior": step == 0,
            "dynamics": step < np.repeat(lengths, lengths) - 1,
            "sensor": ~np.isnan(y).all(-1).ravel(),
        }
        self.width = y.shape[-1]

    def __call__(self, point: Point) -> Vector:
        space = self.objective.space
        params, gradient = space.params(point.x), self.objective.score(point.x).gradient
        model, method = substitute((self.problem.model, self.problem.method), space.slots, params)
        moments = None
        if any(p.place.kind != "covariance" for p in space.parameters):
            problem = dataclasses.replace(self.problem, model=model, method=method)
            smoother = problem.functions.one_pass_smoother(("cov", "mean"))
            smoothed = estimate(problem, self.data, smoother)
            moments = [np.nan_to_num(smoothed.rows(name).astype(float)) for name in ("mean", "cov")]
        change: Params = {}
        for part in _REGRESSIONS:
            change |= self._maximise(part, getattr(model, part), gradient, moments)
        return space.pack(_moved(p, params[p.name], change[p.name]) for p in space.parameters)

    def _maximise(self, part: str, module: Any, gradient: Params, moments: Any) -> Params:
        """The change in each learned field of one regression."""
        field, terms = _REGRESSIONS[part]
        noise = self.fields.get(f"{part}.{field}")
        weights = [(p, z) for key, z in terms.items() if (p := self.fields.get(f"{part}.{key}"))]
        if noise is None and not weights:
            return {}
        (place, V), change = placed(getattr(module, field))[0], {}
        V = np.asarray(V, float) if place.per_track else np.asarray(V, float)[None]
        size, explained = self._size(part, module), None
        if weights:
            sizes, Z = self._second_moments(part, [z for _, z in weights], moments)
            Z = Z if weights[0][0].own else Z.sum(0, keepdims=True)
            slopes = [gradient[p.name].reshape(len(Z), size, -1) for p, _ in weights]
            W = _as_matrices(V, size) @ np.concatenate(slopes, -1) @ _inverse(Z)
            pieces = zip(weights, np.split(W, np.cumsum(sizes)[:-1], -1), strict=True)
            change = {p.name: piece.reshape(p.start.shape) for (p, _), piece in pieces}
            explained = W @ Z @ np.swapaxes(W, 1, 2)
        if noise is not None:
            count = np.add.reduceat(self.cases[part].astype(float), self.firsts)
            count = count if noise.own else count.sum(keepdims=True)
            slope = gradient[noise.name].reshape(V.shape)
            total = 2 * (V @ slope @ V if V.ndim == 3 else V * slope * V)
            if explained is not None:
                explained = explained if noise.own else explained.sum(0, keepdims=True)
                diagonal = np.diagonal(explained, 0, 1, 2)
                total -= (diagonal.sum(1), diagonal, explained)[V.ndim - 1]
            count = np.maximum(count, 1) * (size if V.ndim == 1 else 1)
            change[noise.name] = (total.T / count).T.reshape(noise.start.shape)
        return change

    def _size(self, part: str, module: Any) -> int:
        """How many components the noise has."""
        if part == "sensor":
            return self.width
        states = state_count(self.problem.model.dynamics, "EM")
        if part == "prior" or module.G is None:
            return states
        return np.size(at_start(module.G)) // states

    def _second_moments(
        self, part: str, kinds: list[str], moments: list[np.ndarray]
    ) -> tuple[list[int], np.ndarray]:
        """The size of each kind of regressor, and each track's sum of E[z z']."""
        (mean, cov), u, cases = moments, self.data.rows.u, self.cases[part]
        columns = {"x": mean, "1": np.ones((len(mean), 1))}
        if u is not None:
            u = np.nan_to_num(np.asarray(u)).reshape(-1, u.shape[-1])  # a NaN here is unused
            columns["u"] = np.tile(u, (len(mean) // len(u), 1))
        z = np.concatenate([columns[kind] for kind in kinds], 1)
        products = z[:, :, None] * z[:, None, :]
        if kinds[0] == "x":
            products[:, : mean.shape[1], : mean.shape[1]] += cov
        sizes = [columns[kind].shape[1] for kind in kinds]
        return sizes, np.add.reduceat(products * cases[:, None, None], self.firsts)


def _as_matrices(V: np.ndarray, size: int) -> np.ndarray:
    return V if V.ndim == 3 else V.reshape(len(V), -1, 1) * np.eye(size)


def _inverse(Z: np.ndarray) -> np.ndarray:
    """The pseudo-inverse, of the matrix scaled so that units do not decide its rank."""
    size = np.sqrt(np.diagonal(Z, 0, 1, 2))
    size = np.where(size > 0, size, 1)
    scale = size[:, :, None] * size[:, None, :]
    return np.linalg.pinv(Z / scale, hermitian=True) / scale


def _moved(parameter: Parameter, value: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The new coordinates. Where a variance falls to rounding level, it goes most of the way."""
    for share in (1, 0.99, 0.5):
        try:
            z = parameter.bijection.free(value + share * change)
        except np.linalg.LinAlgError:
            continue
        if np.isfinite(z).all():
            return z
    return parameter.bijection.free(value)


def _check(problem: Problem, objective: Objective, fields: dict[str, Parameter]) -> None:
    def refuse(why: str) -> ValueError:
        return ValueError(
            f"EM {why}. The default optimiser has no such limit: leave optimizer out."
        )

    model = problem.model
    if type(model.dynamics) is not LinearDynamics or type(model.sensor) is not LinearSensor:
        raise refuse("needs LinearDynamics and a LinearSensor")
    if type(problem.method) not in (KF, EKF):
        raise refuse(f"needs the exact Kalman filter, not {type(problem.method).__name__}")
    if objective.penalty is not None:
        raise refuse("takes no penalty")
    known = {f"{part}.{key}" for part, (V, W) in _REGRESSIONS.items() for key in (V, *W)}
    for name, p in fields.items():
        marker = p.place.learnable
        if name not in known or p.place.per_step or len(p.leaves) > 1:
            raise refuse(f"learns only whole, constant fields that are used once, unlike {p.name}")
        if isinstance(marker, Bounded) or isinstance(marker, Real) == (
            p.place.kind == "covariance"
        ):
            raise refuse(f"needs Real matrices, and Positive or Covariance noises, unlike {p.name}")
    if callable(model.dynamics.G):
        raise refuse("needs G to be a matrix")
    for part, (field, terms) in _REGRESSIONS.items():
        weights = [fields[name] for key in terms if (name := f"{part}.{key}") in fields]
        if not weights:
            continue
        module = getattr(model, part)
        leaves = placed(V := getattr(module, field))
        if callable(V) or len(leaves) != 1 or leaves[0][0].per_step:
            raise refuse(
                f"needs {part}.{field} to be one constant array, to learn {weights[0].name}"
            )
        own = {p.own for p in weights}
        if len(own) > 1 or (leaves[0][0].per_track and own == {False}):
            raise refuse(f"cannot learn a shared matrix of the {part} beside a per-track field")
        if getattr(module, "G", None) is not None:
            raise refuse(f"cannot learn {weights[0].name} when the noise acts through G")
