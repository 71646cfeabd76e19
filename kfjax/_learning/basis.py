"""Directions in the space of coordinates, and how to make them conjugate under a Hessian."""

import contextlib
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from kfjax._learning.curvature import Arrow
from kfjax._learning.space import Space, Vector

# A curvature is told from zero when it is this many times its estimated error.
_SIGNIFICANT = 3.0

Matrices = Float[np.ndarray, "stack n n"]


class Basis(NamedTuple):
    """The matrix B = [[shared, 0], [coupling, own]], whose columns are directions.

    A shared direction may move every coordinate, but a track's own directions move only that
    track. So B' H B has the same arrow shape as the Hessian H.
    """

    shared: Float[np.ndarray, "shared shared"]
    coupling: Float[np.ndarray, "tracks own shared"]
    own: Float[np.ndarray, "tracks own own"]

    @staticmethod
    def diagonal(space: Space, lengths: Vector) -> "Basis":
        """The axes of the coordinates, with these lengths."""
        shared, own = space.split(lengths)
        coupling = np.zeros((space.tracks, space.own, space.shared))
        return Basis(np.diag(shared), coupling, own[:, :, None] * np.eye(space.own))

    def apply(self, weights: Vector) -> Vector:
        """B u: the step that goes this far along each direction."""
        shared, own = self._split(weights)
        own = self.coupling @ shared + np.einsum("tij,tj->ti", self.own, own)
        return np.concatenate([self.shared @ shared, own.ravel()])

    def project(self, gradient: Vector) -> Vector:
        """B' g: the slope along each direction."""
        shared, own = self._split(gradient)
        shared = shared @ self.shared + np.einsum("tos,to->s", self.coupling, own)
        return np.concatenate([shared, np.einsum("tij,ti->tj", self.own, own).ravel()])

    def compose(self, other: "Basis") -> "Basis":
        """The directions of `other`, which are given as combinations of these."""
        coupling = self.coupling @ other.shared + self.own @ other.coupling
        return Basis(self.shared @ other.shared, coupling, self.own @ other.own)

    def squared(self) -> "Basis":
        """Entry by entry, for sums of squares along its rows or columns."""
        return Basis(self.shared**2, self.coupling**2, self.own**2)

    def lengths(self) -> Vector:
        """The Euclidean length of each direction."""
        size = len(self.shared) + self.own.shape[0] * self.own.shape[1]
        return np.sqrt(self.squared().project(np.ones(size)))

    def scaled(self, factors: Vector) -> "Basis":
        """With each direction multiplied by its factor."""
        shared, own = self._split(factors)
        return Basis(self.shared * shared, self.coupling * shared, self.own * own[:, None, :])

    def _split(self, x: Vector) -> tuple[np.ndarray, np.ndarray]:
        return x[: len(self.shared)], x[len(self.shared) :].reshape(self.own.shape[:2])


class Conjugate(NamedTuple):
    """Directions that a Hessian does not couple.

    Attributes:
        basis: The directions, as combinations of those in which the Hessian was given.
        curvature: The Hessian's value along each.
        error: A bound on the error of that value.
        resolved: Whether the curvature is positive beyond doubt.
        leakage: For each shared direction, its largest coupling to an unresolved direction of
            one track, which could not be eliminated.
    """

    basis: Basis
    curvature: Vector
    error: Vector
    resolved: Bool[np.ndarray, " size"]
    leakage: Vector


@np.errstate(all="ignore")
def conjugate(hessian: Arrow, error: Arrow) -> Conjugate:
    """A pivoted LDL' factorisation of a Hessian that is known to within `error`, entry by entry.

    The tracks' own blocks are eliminated first, which leaves the Schur complement A - C' D^-1 C.
    """
    own, own_curvature, own_error, own_resolved = _eliminate(hessian.D, error.D)
    cross = np.swapaxes(own, 1, 2) @ hessian.C
    multipliers = np.where(own_resolved[..., None], cross / own_curvature[..., None], 0)
    coupling = -own @ multipliers
    schur = hessian.A - np.einsum("tos,tor->sr", cross, multipliers)
    mixed_error = np.einsum("tos,tor->sr", abs(coupling), error.C + error.D @ abs(coupling) / 2)
    schur_error = error.A + mixed_error + mixed_error.T
    shared, curvature, shared_error, resolved = (
        x[0] for x in _eliminate(schur[None], schur_error[None])
    )
    own_size = np.sqrt(np.maximum(abs(own_curvature), own_error))[..., None]
    left = np.where(own_resolved[..., None], 0, np.nan_to_num(cross @ shared / own_size))
    return Conjugate(
        Basis(shared, coupling @ shared, own),
        np.concatenate([curvature, own_curvature.ravel()]),
        np.concatenate([shared_error, own_error.ravel()]),
        np.concatenate([resolved, own_resolved.ravel()]),
        np.concatenate([abs(left).max((0, 1), initial=0), np.zeros(own_error.size)]),
    )


def _eliminate(
    matrices: Matrices, errors: Matrices
) -> tuple[Matrices, np.ndarray, np.ndarray, np.ndarray]:
    """T such that T' M T is diagonal where it is resolved; that diagonal, its error, and where.

    Each pivot is the diagonal entry that is surely largest. One that may be zero is never a pivot.
    """
    stack, n, _ = matrices.shape
    resolved = np.zeros((stack, n), bool)
    margin = matrices - _SIGNIFICANT * errors.sum(2)[..., None] * np.eye(n)
    with contextlib.suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(margin)  # if this succeeds no pivoting is needed, and LAPACK is quicker
        T = np.swapaxes(np.linalg.inv(np.linalg.cholesky(matrices)), 1, 2)
        return T, np.ones((stack, n)), (abs(T) * (errors @ abs(T))).sum(1), ~resolved

    M, E = matrices.copy(), errors.copy()
    T, each = np.tile(np.eye(n), (stack, 1, 1)), np.arange(stack)
    for _ in range(n):
        assured = np.where(resolved, 0, np.nan_to_num(np.diagonal(M - _SIGNIFICANT * E, 0, 1, 2)))
        pivot = assured.argmax(1)
        usable = assured[each, pivot] > 0
        if not usable.any():
            break
        resolved[each, pivot] |= usable
        row, row_error = M[each, pivot], E[each, pivot]
        multiplier = np.where(usable[:, None] & ~resolved, row / row[each, pivot, None], 0)
        T -= T[each, :, pivot][:, :, None] * multiplier[:, None, :]
        M -= multiplier[:, :, None] * np.where(resolved, 0, row)[:, None, :]
        carried = row_error + abs(multiplier) * row_error[each, pivot, None] / 2
        growth = abs(multiplier)[:, :, None] * carried[:, None, :]
        E += growth + np.swapaxes(growth, 1, 2)
    return T, np.diagonal(M, 0, 1, 2), np.diagonal(E, 0, 1, 2), resolved
