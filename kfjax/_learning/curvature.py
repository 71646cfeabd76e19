"""Second derivatives, by differences of the gradient that is already compiled."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kfjax._learning.objective import Objective, Point
from kfjax._learning.space import Space, Vector

_RETRIES = 8
_PROBES = 8


class Arrow(NamedTuple):
    """A symmetric matrix [[A, C'], [C, D]], in which D has one block for each track."""

    A: Float[np.ndarray, "shared shared"]
    C: Float[np.ndarray, "tracks own shared"]
    D: Float[np.ndarray, "tracks own own"]

    @staticmethod
    def from_columns(space: Space, columns: Iterable[Vector]) -> "Arrow":
        """From a vector for each of `space.columns()`."""
        A = np.zeros((space.shared, space.shared))
        C, D = (np.zeros((space.tracks, space.own, n)) for n in (space.shared, space.own))
        for i, column in enumerate(columns):
            shared, own = space.split(column)
            if i < space.shared:
                A[:, i], C[:, :, i] = shared, own
            else:
                D[:, :, i - space.shared] = own
        return Arrow(A, C, D)

    def symmetric(self) -> "Arrow":
        return Arrow((self.A + self.A.T) / 2, self.C, (self.D + np.swapaxes(self.D, 1, 2)) / 2)

    def asymmetry(self) -> "Arrow":
        """How far each entry is from its mirror image, which shows the error of differences."""
        own = abs(self.D - np.swapaxes(self.D, 1, 2))
        return Arrow(abs(self.A - self.A.T), np.zeros(self.C.shape), own)

    def diagonal(self) -> Vector:
        return np.concatenate([np.diagonal(self.A), np.diagonal(self.D, 0, 1, 2).ravel()])

    def involved(self) -> np.ndarray:
        """Whether each row has any entry that is not zero."""
        shared, own = self.A.any(1) | self.C.any((0, 1)), self.D.any(2) | self.C.any(2)
        return np.concatenate([shared, own.ravel()])

    def scaled(self, space: Space, scale: Vector) -> "Arrow":
        """S M S, where S = diag(scale)."""
        a, d = space.split(scale)
        return Arrow(
            a[:, None] * self.A * a,
            d[:, :, None] * self.C * a,
            d[:, :, None] * self.D * d[:, None, :],
        )

    def plus_diagonal(self, diagonal: Vector) -> "Arrow":
        shared, own = np.split(diagonal, [len(self.A)])
        own = own.reshape(*self.D.shape[:2], 1) * np.eye(self.D.shape[1])
        return Arrow(self.A + np.diag(shared), self.C, self.D + own)


class Spectrum(NamedTuple):
    """The eigenvalues and eigenvectors of one symmetric matrix, or of a stack of them."""

    values: np.ndarray
    vectors: np.ndarray


def spectrum(matrix: np.ndarray) -> Spectrum:
    return Spectrum(*np.linalg.eigh((matrix + np.swapaxes(matrix, -1, -2)) / 2))


@dataclasses.dataclass
class Differences:
    """Measures curvature, with steps that it adapts to a set share of each standard error.

    Attributes:
        lengths: How far each coordinate alone must move to change the objective by about one.
    """

    objective: Objective
    lengths: Vector

    @staticmethod
    @np.errstate(all="ignore")
    def starting_at(objective: Objective, point: Point) -> "Differences":
        guess = np.where(point.x == 0, 1 / abs(point.gradient), abs(point.x) / 10)
        unknown = (objective.space.domain.bounds > 0) | ~np.isfinite(guess)
        return Differences(objective, np.where(unknown, 0.1, guess))

    @property
    def share(self) -> float:
        """Each step as a share of its coordinate's length, and so about the relative error."""
        return 0.1 if self.objective.space.dtype == np.float32 else 0.002

    def hessian(self, point: Point) -> Arrow:
        """It takes one gradient for each shared coordinate, and for each of one track's own."""
        space = self.objective.space
        return Arrow.from_columns(space, (self._column(point, x) for x in space.columns()))

    @np.errstate(all="ignore")
    def _column(self, point: Point, column: slice) -> Vector:
        share = self.share
        objective, space = self.objective, self.objective.space
        bounded, x = space.domain.bounds[column] > 0, point.x[column]
        # A shorter step would be lost when the value is rounded for the filter.
        least = 64 * np.finfo(space.dtype).eps * np.where(bounded, 1, abs(x))
        # Stepping away from the nearer limit keeps the value valid.
        sign = np.where(space.domain.high[column] - x < 1, -1, 1)

        def moved(step: np.ndarray) -> tuple[Vector, np.ndarray]:
            trial = point.x.copy()
            trial[column] += step
            found = objective(trial)
            failed = objective.spread(np.isinf(found.value))
            return np.where(failed, np.nan, found.gradient - point.gradient), trial[column] - x

        alive = objective.spread(np.isfinite(point.value))[column]
        change, step = point.gradient, x
        for _ in range(_RETRIES):
            old = self.lengths[column].copy()
            change, step = moved(sign * np.maximum(share * old, least))
            new = np.minimum(abs(step / change[column]) ** 0.5, 1e6 * old)
            failed = np.isnan(new)
            new = np.where(failed, old / 30, np.where(bounded, np.minimum(new, 1), new))
            sign = np.where(failed, -sign, sign)
            self.lengths[column] = np.where(alive, np.clip(new, 1e-150, 1e150), old)
            ratio = np.maximum(share * new, least) / abs(step)
            slack = 3 if share > 0.01 else 30
            if not (alive & (failed | (ratio > slack) | (ratio < 1 / slack))).any():
                break
        else:  # what has no effect at any scale must not drift further each time
            self.lengths[column] = np.where(change[column] == 0, 1 + abs(x), self.lengths[column])
        return np.nan_to_num(change) / space.along(column, step)

    @np.errstate(all="ignore")
    def rough_diagonal(self, point: Point) -> Vector:
        """The size of each row of the Hessian, from a few gradients however many rows it has."""
        objective, space = self.objective, self.objective.space
        rng, bounded = np.random.default_rng(0), space.domain.bounds > 0
        sizes = (np.full(z.shape, _rms(z) or 1) for z in space.unpack(point.x).values())
        size, squares = np.where(bounded, 1, space.pack(sizes)), np.zeros(len(point.x))
        step = float(np.finfo(space.dtype).eps) ** 0.4
        for _ in range(_PROBES):
            found = objective(point.x + step * size * rng.choice([-1, 1], len(size)))
            change = (found.gradient - point.gradient) / (step * size)
            squares += np.where(objective.spread(np.isfinite(found.value)), change, 0) ** 2
        rows = space.unpack(np.sqrt(squares / _PROBES))
        rows = space.pack(row + _rms(row) / 10 for row in rows.values())
        return np.where(rows > 0, rows, size**-2)


def _rms(a: np.ndarray) -> float:
    return float(np.sqrt(np.mean(a**2)))
