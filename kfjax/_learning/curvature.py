"""Second derivatives, by differences of the gradient that is already compiled."""

import dataclasses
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

    def diagonal(self) -> Vector:
        return np.concatenate([np.diagonal(self.A), np.diagonal(self.D, 0, 1, 2).ravel()])

    def involved(self) -> np.ndarray:
        """Whether each row has any entry that is not zero."""
        shared, own = self.A.any(1) | self.C.any((0, 1)), self.D.any(2) | self.C.any(2)
        return np.concatenate([shared, own.ravel()])

    def scaled(self, space: Space, scale: Vector, diagonal: Vector) -> "Arrow":
        """S M S + diag(diagonal), where S = diag(scale)."""
        (a, d), (on_a, on_d) = space.split(scale), space.split(diagonal)
        return Arrow(
            a[:, None] * self.A * a + np.diag(on_a),
            d[:, :, None] * self.C * a,
            d[:, :, None] * self.D * d[:, None, :] + on_d[:, :, None] * np.eye(space.own),
        )


class Spectrum(NamedTuple):
    """The eigenvalues and eigenvectors of one symmetric matrix, or of a stack of them."""

    values: np.ndarray
    vectors: np.ndarray

    def matrix(self, values: np.ndarray) -> np.ndarray:
        """The matrix with the same eigenvectors, and these eigenvalues."""
        return (self.vectors * values[..., None, :]) @ np.swapaxes(self.vectors, -1, -2)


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

    def hessian(self, point: Point, share: float, central: bool = False) -> Arrow:
        """It takes one gradient for each shared coordinate, and for each of one track's own.

        Each step is this `share` of its coordinate's length. `central` doubles the work.
        """
        space = self.objective.space
        A = np.zeros((space.shared, space.shared))
        C, D = (np.zeros((space.tracks, space.own, n)) for n in (space.shared, space.own))
        for i, column in enumerate(space.columns()):
            change, step = self._column(point, column, share, central)
            shared, own = space.split(change)
            if i < space.shared:
                A[:, i], C[:, :, i] = shared / step, own / step
            else:
                D[:, :, i - space.shared] = own / step[:, None]
        return Arrow(A, C, D)

    @np.errstate(all="ignore")
    def _column(
        self, point: Point, column: slice, share: float, central: bool
    ) -> tuple[Vector, np.ndarray]:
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
            slack = 3 if central or share > 0.01 else 30
            if not (alive & (failed | (ratio > slack) | (ratio < 1 / slack))).any():
                break
        else:  # what has no effect at any scale must not drift further each time
            self.lengths[column] = np.where(change[column] == 0, 1 + abs(x), self.lengths[column])
        if central:
            back, back_step = moved(-step)
            change = np.where(np.isnan(back), 2 * change, change - back)
            step = step - back_step
        return np.nan_to_num(change), step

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
