"""The curvature at a point, made positive definite: it gives Newton steps, and distances."""

import numpy as np
from jaxtyping import Float

from kfjax._learning.curvature import Differences, Spectrum, spectrum
from kfjax._learning.objective import Objective, Point
from kfjax._learning.space import Vector

# With more coordinates than this for one track, the Hessian costs more than it saves.
MOST_DENSE = 128
# The most that one Newton step changes a logarithm, where the objective is linear in it.
REACH = 3.0
# Curvature added to every logarithm, so that one which no longer matters stops moving.
_RIDGE = 1e-8
_LEAST_EIGENVALUE = 1e-10


def slope(objective: Objective, point: Point) -> Vector:
    """The gradient, without the entries that push against the limit of a coordinate."""
    low, high, _ = objective.space.domain
    pinned = np.where(point.gradient > 0, point.x <= low, point.x >= high)
    return np.where(pinned, 0, point.gradient)


class Metric:
    """Applies the inverse of a diagonal estimate of the Hessian."""

    exact = False

    def __init__(self, differences: Differences, point: Point) -> None:
        self.objective = differences.objective
        self.diagonal = differences.rough_diagonal(point)
        self._inverse = 1 / (self.diagonal + self._damping(point))

    def _damping(self, point: Point) -> Vector:
        return (self.objective.space.domain.bounds > 0) * (abs(point.gradient) / REACH + _RIDGE)

    def solve(self, gradient: Vector) -> Vector:
        return self._inverse * gradient

    def distance(self, gradient: Vector) -> Float[np.ndarray, " fits"]:
        """How many standard errors each fit is from where this gradient would vanish."""
        return np.sqrt(abs(self.objective.dot(gradient, self.solve(gradient))))

    def downhill(self) -> Vector:
        """A step along which the objective curves downwards, or zero where there is none."""
        return np.zeros(len(self.diagonal))


class NewtonMetric(Metric):
    """Applies the inverse of the Hessian, with each eigenvalue replaced by its magnitude.

    The tracks' own blocks D are eliminated first, which leaves the Schur complement A - C' D^-1 C.
    """

    exact = True

    @np.errstate(all="ignore")
    def __init__(self, differences: Differences, point: Point) -> None:
        self.objective, space = differences.objective, differences.objective.space
        hessian = differences.hessian(point, 0.1 if space.dtype == np.float32 else 0.002)
        self.diagonal, damping = hessian.diagonal(), self._damping(point)
        size = abs(self.diagonal) + damping
        free = slope(self.objective, point) == point.gradient
        free &= hessian.involved() | (point.gradient != 0)
        self._scale = free * np.where(size > 0, size**-0.5, differences.lengths)
        # Damping pushes the diagonal away from zero, on whichever side it is.
        extra = np.where(self.diagonal < 0, -damping, damping) * self._scale**2
        A, C, D = hessian.scaled(space, self._scale, extra)
        self._own = spectrum(np.nan_to_num(D))
        self._own_inverse = _inverse(self._own)
        self._gain = self._own_inverse @ C
        self._shared = spectrum(np.nan_to_num(A - np.einsum("tos,tor->sr", C, self._gain)))
        self._shared_inverse = _inverse(self._shared)

    def _eliminate(self, gradient: Vector) -> tuple[np.ndarray, ...]:
        """The gradients of the shared and own coordinates, decoupled, and the step for each."""
        shared, own = self.objective.space.split(self._scale * gradient)
        shared = shared - np.einsum("tos,to->s", self._gain, own)
        return shared, own, self._shared_inverse @ shared, _times(self._own_inverse, own)

    def _couple(self, shared: np.ndarray, own: np.ndarray) -> Vector:
        own = own - np.einsum("tos,s->to", self._gain, shared)
        return self._scale * np.concatenate([shared, own.ravel()])

    def solve(self, gradient: Vector) -> Vector:
        return self._couple(*self._eliminate(gradient)[2:])

    def distance(self, gradient: Vector) -> Float[np.ndarray, " fits"]:
        shared, own, shared_step, own_step = self._eliminate(gradient)
        each = np.einsum("to,to->t", own, own_step)
        if self.objective.fits == 1:
            each = each.max(initial=0, keepdims=True) + shared @ shared_step
        return np.sqrt(abs(each))

    def downhill(self) -> Vector:
        shared, own = (
            (vectors[..., :1] * (values[..., None, :1] < -1e-3)).sum(-1)
            for values, vectors in (self._shared, self._own)
        )
        step, bounded = self._couple(shared, own), self.objective.space.domain.bounds > 0
        return np.where(bounded, np.clip(step, -1, 1), step)


def measure(differences: Differences, point: Point) -> Metric:
    space = differences.objective.space
    dense = space.shared + space.own <= MOST_DENSE
    return (NewtonMetric if dense else Metric)(differences, point)


def _inverse(parts: Spectrum) -> np.ndarray:
    return parts.matrix(1 / np.maximum(abs(parts.values), _LEAST_EIGENVALUE))


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("tij,tj->ti", matrices, vectors)
