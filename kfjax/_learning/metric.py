"""The curvature at a point, made positive definite: it gives Newton steps, and distances."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

from kfjax._learning.basis import Basis
from kfjax._learning.curvature import Differences, Spectrum, spectrum
from kfjax._learning.objective import Objective, Point
from kfjax._learning.space import Vector
from kfjax._learning.whitening import FLAT, whiten

# With more coordinates than this for one track, the Hessian costs more than it saves.
MOST_DENSE = 128
# The most that one Newton step changes a logarithm, where the objective is linear in it.
REACH = 3.0
# Where rounding allows no further progress, this many standard errors from the optimum count as
# having reached it.
NEAR_ENOUGH = 0.1
# Curvature added to every logarithm, so that one which no longer matters stops moving.
_RIDGE = 1e-8
_LEAST_EIGENVALUE = 1e-10
_ACCURACY = 0.1  # the relative error in a curvature that a search can bear


def slope(objective: Objective, point: Point) -> Vector:
    """The gradient, without the entries that push against the limit of a coordinate."""
    low, high, _ = objective.space.domain
    pinned = np.where(point.gradient > 0, point.x <= low, point.x >= high)
    return np.where(pinned, 0, point.gradient)


class Metric:
    """Applies the inverse of a diagonal estimate of the Hessian.

    Attributes:
        unresolved: The fits in which `refine` met a direction with no measurable curvature.
    """

    exact = False

    def __init__(self, differences: Differences, point: Point) -> None:
        self.objective = differences.objective
        self.diagonal = differences.rough_diagonal(point)
        self._inverse = 1 / (self.diagonal + self._damping(point))
        self.unresolved = np.zeros(self.objective.fits, bool)

    def _damping(self, point: Point) -> Vector:
        return (self.objective.space.domain.bounds > 0) * (abs(point.gradient) / REACH + _RIDGE)

    @property
    def flat(self) -> Bool[np.ndarray, " size"]:
        """The logarithms that hardly matter here, as at a boundary or on a plateau."""
        return (self.objective.space.domain.bounds > 0) & (abs(self.diagonal) < FLAT)

    def solve(self, gradient: Vector) -> Vector:
        return self._inverse * gradient

    def distance(self, gradient: Vector) -> Float[np.ndarray, " fits"]:
        """How many standard errors each fit is from where this gradient would vanish."""
        return np.sqrt(abs(self.objective.dot(gradient, self.solve(gradient))))

    def downhill(self) -> Vector:
        """A step along which the objective curves downwards, or zero where there is none."""
        return np.zeros(len(self.diagonal))

    def directions(self) -> Iterator[Vector]:
        """Steps of about one standard error for each fit, along which to probe the objective."""
        rng, size = np.random.default_rng(0), len(self.diagonal)
        lengths = ~self.flat * np.sqrt(self._inverse * self.objective.fits / size)
        for _ in range(2):
            yield lengths * rng.choice([-1, 1], size)

    def refine(self, point: Point, chosen: np.ndarray) -> tuple[Point, Float[np.ndarray, " fits"]]:
        """Measure the weak directions of those chosen fits that are ill conditioned.

        Returns:
            The point that the metric now describes, and how many standard errors away that is.
        """
        return point, np.zeros(self.objective.fits)


class NewtonMetric(Metric):
    """Applies the inverse of the Hessian, with each eigenvalue replaced by its magnitude.

    The tracks' own blocks D are eliminated first, which leaves the Schur complement A - C' D^-1 C.
    The inverse is held as B B', so that the columns of B are one standard error long.
    """

    exact = True

    @np.errstate(all="ignore")
    def __init__(self, differences: Differences, point: Point) -> None:
        self.objective, space = differences.objective, differences.objective.space
        self._differences, self._hessian = differences, differences.hessian(point)
        self.diagonal, damping = self._hessian.diagonal(), self._damping(point)
        size = abs(self.diagonal) + damping
        self._free = slope(self.objective, point) == point.gradient
        self._free &= self._hessian.involved() | (point.gradient != 0)
        self._scale = self._free * np.where(size > 0, size**-0.5, differences.lengths)
        # Damping pushes the diagonal away from zero, on whichever side it is.
        extra = np.where(self.diagonal < 0, -damping, damping) * self._scale**2
        scaled = self._hessian.scaled(space, self._scale)
        A, C, D = scaled.plus_diagonal(extra + ~self._free)
        # An eigenvalue below the error of the differences would send a step along mere noise.
        shared_error, _, own_error = (x.max((-2, -1), initial=0) for x in scaled.asymmetry())
        self._own = spectrum(np.nan_to_num(D))
        own_root = _inverse_root(self._own, own_error)
        gain = own_root @ np.swapaxes(own_root, 1, 2) @ C
        self._shared = spectrum(np.nan_to_num(A - np.einsum("tos,tor->sr", C, gain)))
        shared_root = _inverse_root(self._shared, shared_error)
        weak_shared, weak_own = (
            abs(parts.values).min(-1, initial=np.inf) < differences.share / 5 + 10 * error
            for parts, error in ((self._shared, shared_error), (self._own, own_error))
        )
        independent = self.objective.fits > 1
        self._ill_conditioned = weak_own if independent else weak_shared | weak_own.any()
        identity = Basis.diagonal(space, np.ones(len(size)))
        self._decoupled = Basis.diagonal(space, self._scale).compose(
            identity._replace(coupling=-gain)
        )
        self._basis = self._decoupled.compose(identity._replace(shared=shared_root, own=own_root))
        self.unresolved = np.zeros(self.objective.fits, bool)

    def solve(self, gradient: Vector) -> Vector:
        return self._basis.apply(self._basis.project(gradient))

    def distance(self, gradient: Vector) -> Float[np.ndarray, " fits"]:
        shared, own = self.objective.space.split(self._basis.project(gradient) ** 2)
        each = own.sum(1)
        if self.objective.fits == 1:
            each = each.max(initial=0, keepdims=True) + shared.sum()
        return np.sqrt(each)

    def downhill(self) -> Vector:
        shared, own = (
            (vectors[..., :1] * (values[..., None, :1] < -1e-3)).sum(-1)
            for values, vectors in (self._shared, self._own)
        )
        step = self._decoupled.apply(np.concatenate([shared, own.ravel()]))
        return np.where(self.objective.space.domain.bounds > 0, np.clip(step, -1, 1), step)

    def directions(self) -> Iterator[Vector]:
        objective, rng = self.objective, np.random.default_rng(0)
        for column in objective.space.columns():
            weights = np.zeros(len(self.diagonal))
            weights[column] = rng.choice([-1, 1], len(weights[column])) * ~self.flat[column]
            count = np.maximum(objective.dot(weights, weights), 1)
            yield ~self.flat * self._basis.apply(weights / objective.spread(np.sqrt(count)))

    @np.errstate(all="ignore")
    def refine(self, point: Point, chosen: np.ndarray) -> tuple[Point, Float[np.ndarray, " fits"]]:
        objective, space = self.objective, self.objective.space
        refined = objective.spread(chosen & self._ill_conditioned)
        if not refined.any():
            return super().refine(point, chosen)
        free = refined & self._free & ~self.flat
        found = whiten(self._differences, point, self._hessian, free, _ACCURACY)
        self.unresolved = objective.rows(free & ~found.resolved).any(1)
        slopes = found.basis.project(found.point.gradient)
        ridge = found.basis.squared().project(_RIDGE * (space.domain.bounds > 0))
        factor = (1 + ridge) ** -0.5
        # A step along a flat direction would only follow noise, unless it slopes or curves down.
        concave = found.error < 1 / 3
        factor *= ~found.flat | concave | (abs(slopes) * factor > NEAR_ENOUGH)
        parts = (
            found.basis.scaled(factor),
            Basis.diagonal(space, self._scale * (refined & ~free)),
            self._basis.scaled(~refined),
        )
        self._basis = Basis(*map(sum, zip(*parts, strict=True)))  # pyright: ignore[reportArgumentType]
        return found.point, found.travelled


def measure(differences: Differences, point: Point) -> Metric:
    space = differences.objective.space
    dense = space.shared + space.own <= MOST_DENSE
    return (NewtonMetric if dense else Metric)(differences, point)


def _inverse_root(parts: Spectrum, error: np.ndarray) -> np.ndarray:
    """A triangular L such that L L' is the inverse, with each eigenvalue made positive."""
    magnitudes = np.maximum(abs(parts.values), np.clip(error, _LEAST_EIGENVALUE, 1e-3)[..., None])
    root = parts.vectors / np.sqrt(magnitudes)[..., None, :]
    return np.swapaxes(np.linalg.qr(np.swapaxes(root, -1, -2), mode="r"), -1, -2)
