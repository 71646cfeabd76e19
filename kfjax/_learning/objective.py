"""What a fit minimises: the negative log-likelihood, plus any penalty."""

import abc
import copy
import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from kfjax._execution.dispatch import platform_of
from kfjax._execution.problem import Problem
from kfjax._learning.space import Params, Slots, Space, Vector

Penalty = Callable[[Params], Any]


class Score(NamedTuple):
    """Each track's log-likelihood and fault, and the gradient of their sum in the user's units."""

    log_likelihood: Float[np.ndarray, " tracks"]
    fault: Int[np.ndarray, " tracks"]
    failed_step: Int[np.ndarray, " tracks"]
    gradient: Params


class Source(abc.ABC):
    """Data that can score parameters. A search knows nothing else of the data."""

    tracks: int

    @abc.abstractmethod
    def score(self, slots: Slots, params: Params, dtype: Any) -> Score:
        """The score of these values, which go into these leaves of the model and method.

        The filter works in at least the precision of `dtype`.
        """


class Part(NamedTuple):
    """Some of the tracks. For each of the problem's, its index in the whole and its weight."""

    problem: Problem
    tracks: Int[np.ndarray, " rows"]
    weights: Float[np.ndarray, " rows"]


@dataclasses.dataclass(frozen=True)
class Parts(Source):
    """The sum over a collection of problems, which is gone through once for each score."""

    parts: Iterable[Part]
    tracks: int

    @staticmethod
    def whole(problem: Problem, tracks: int) -> "Parts":
        # A copy, because standard errors come later, when the data's buffer may have been refilled.
        readings = jax.tree.map(np.array, problem.readings)
        if platform_of([], problem.tuning) != "cpu":
            readings = jax.device_put(readings)
        problem = dataclasses.replace(problem, readings=readings)
        return Parts([Part(problem, np.arange(tracks), np.ones(tracks))], tracks)

    def score(self, slots: Slots, params: Params, dtype: Any) -> Score:
        totals = np.zeros(self.tracks), np.zeros(self.tracks, int), np.full(self.tracks, -1)
        gradient = {name: np.zeros(value.shape) for name, value in params.items()}
        names = {i: name for name, indices in slots for i in indices}
        for problem, tracks, weights in self.parts:
            working = np.promote_types(problem.dtype, dtype)
            if working != problem.dtype:
                problem = dataclasses.replace(problem, dtype=working)
            with np.errstate(over="ignore"):
                values = {i: np.asarray(params[name], working) for i, name in names.items()}
            outcome, terms = problem.score(values, weights)
            real = weights > 0
            found = outcome.log_likelihood * weights, outcome.fault, outcome.failed_step
            for total, x in zip(totals, found, strict=True):
                total[tracks[real]] = x[real]
            for name, term in zip(names.values(), terms, strict=True):
                gradient[name] += term
        return Score(*totals, gradient)


class Point(NamedTuple):
    """The objective at `x`. Each independent fit has a row, whose value is infinite if it fails."""

    x: Vector
    value: Float[np.ndarray, " fits"]
    gradient: Vector
    log_likelihood: Float[np.ndarray, " fits"]

    def where(self, chosen: Bool[np.ndarray, " fits"], other: "Point") -> "Point":
        """This point for the chosen fits, and the other for the rest."""
        pairs = zip(self, other, strict=True)
        return Point(*(np.where(np.repeat(chosen, len(a) // len(chosen)), a, b) for a, b in pairs))


class Objective:
    """A function of the free coordinates.

    If no parameter is shared, the tracks are that many independent `fits`. Otherwise there is one.
    """

    def __init__(self, space: Space, source: Source, penalty: Penalty | None = None) -> None:
        self.space, self.source, self.penalty = space, source, penalty
        self._latest: tuple[Vector, Score] | None = None
        self._x64 = bool(jax.config.jax_enable_x64)  # pyright: ignore[reportAttributeAccessIssue]
        independent = space.shared == 0
        if penalty is not None:
            shape = _penalty(penalty, space.params(space.start))[1].shape
            if shape not in ((), (source.tracks,)):
                raise ValueError(
                    f"penalty must return one number, or one for each of the {source.tracks} "
                    f"tracks, but returns shape {shape}. Sum it."
                )
            independent = independent and shape != ()
        self.fits = space.tracks if independent else 1

    def on(self, source: Source) -> "Objective":
        """The same objective for other data."""
        other = copy.copy(self)
        other.source, other._latest = source, None
        return other

    def widened(self) -> "Objective":
        """The same objective, with the filter and the penalty in float64."""
        other = self.on(self.source)
        other.space, other._x64 = copy.copy(self.space), True
        other.space.dtype = np.dtype(np.float64)
        return other

    def rows(self, x: np.ndarray) -> np.ndarray:
        """A vector of coordinates, with a row for each fit."""
        return x.reshape(self.fits, -1)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Each fit's value, repeated for each of its coordinates."""
        return np.repeat(values, len(self.space.start) // self.fits)

    def dot(self, a: Vector, b: Vector) -> Float[np.ndarray, " fits"]:
        return np.einsum("ij,ij->i", self.rows(a), self.rows(b))

    def score(self, x: Vector) -> Score:
        if self._latest is None or not np.array_equal(self._latest[0], x):
            # Standard errors are computed later, perhaps under other settings.
            with jax.enable_x64(self._x64):
                score = self.source.score(self.space.slots, self.space.params(x), self.space.dtype)
            self._latest = x.copy(), score
        return self._latest[1]

    @np.errstate(all="ignore")
    def __call__(self, x: Vector) -> Point:
        score = self.score(x)
        log_likelihood = self.rows(score.log_likelihood).sum(1)
        value, gradient = -log_likelihood, -self.space.pull(x, score.gradient)
        if self.penalty is not None:
            with jax.enable_x64(self._x64):
                terms, extra = jax.device_get(_penalty(self.penalty, self.space.params(x)))
            value = value + self.rows(extra).sum(1)
            gradient = gradient + self.space.pull(x, terms)
        finite = np.isfinite(value) & np.isfinite(self.rows(gradient)).all(1)
        gradient = np.where(np.isfinite(gradient), gradient, 0)
        return Point(x, np.where(finite, value, np.inf), gradient, log_likelihood)


def rounding(objective: Objective, point: Point) -> Float[np.ndarray, " fits"]:
    """The least error in the objective that its precision allows."""
    return 2 * float(np.finfo(objective.space.dtype).eps) * abs(point.value)


def allowance(objective: Objective, point: Point) -> Float[np.ndarray, " fits"]:
    """A change in the objective that may be mere rounding, or the error of an integration."""
    return 1e-3 + rounding(objective, point)


def _penalty(penalty: Penalty, params: Params) -> tuple[Params, Array]:
    """Not compiled, so that it always sees the present values of whatever it closes over."""

    def total(params: Params) -> tuple[Array, Array]:
        try:
            terms = jnp.asarray(penalty(dict(params)), float)
        except KeyError as error:
            raise ValueError(
                f"penalty asks for {error}, but the parameters are {', '.join(params)}."
            ) from error
        return terms.sum(), terms

    return jax.grad(total, has_aux=True)(params)


def couples_tracks(penalty: Penalty, space: Space) -> bool:
    """Whether the penalty's gradient for one track changes with another track's parameters."""

    def gradient(x: Vector) -> np.ndarray:
        return space.split(space.pull(x, jax.device_get(_penalty(penalty, space.params(x))[0])))[1]

    rng, size = np.random.default_rng(0), np.where(space.start == 0, 1, abs(space.start))
    base, other = space.start + 0.01 * size * rng.normal(size=(2, len(size)))
    before = gradient(base)
    # Any two tracks differ in some bit of their indices.
    for bit in range(max(space.tracks - 1, 0).bit_length()):
        moved, x = (np.arange(space.tracks) >> bit) % 2 == 1, base.copy()
        space.split(x)[1][moved] = space.split(other)[1][moved]
        if not np.array_equal(gradient(x)[~moved], before[~moved], equal_nan=True):
            return True
    return False
