"""Filtering and smoothing a linear model as prefix sums (Sarkka and Garcia-Fernandez, 2021)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from kfjax._forms.form import Form
from kfjax._model.maps import Noise, Vector
from kfjax._numerics.linalg import diagonal, graft, identity, safe_divide, symmetric

Matrix = Float[Array, "n n"]


class Move(NamedTuple):
    """One state given another, x: N(A x + b, C)."""

    A: Matrix
    b: Vector
    C: Matrix

    def then(self, other: "Move") -> "Move":
        A, b, C = other
        return Move(A @ self.A, A @ self.b + b, symmetric(A @ self.C @ A.T + C))


class Span(NamedTuple):
    """A run of steps, given the state x before it.

    `move` is its last state given x and its measurements, whose likelihood is proportional to
    exp(eta' x - x' J x / 2).
    """

    move: Move
    eta: Vector
    J: Matrix

    @staticmethod
    def of(
        form: Form, move: Move, H: Float[Array, "m n"], R: Float[Array, "m m"], v: Array
    ) -> "Span":
        """One move, and then a measurement that differs by v from its mean for x = 0."""
        C, K, W, s, _ = form.condition(move.C, H, Noise(R))
        HF = H @ move.A
        weighted = safe_divide((W @ HF).T, s) @ W  # F' H' S^-1
        return Span(
            Move(move.A - K @ HF, move.b + K @ v, C), weighted @ v, symmetric(weighted @ HF)
        )

    def then(self, later: "Span") -> "Span":
        (A, b, C), eta, J = self.move, later.eta, later.J
        M = _shrinkage(C, J)
        informed = Move(M @ A, M @ (b + C @ eta), symmetric(M @ C))
        return Span(
            informed.then(later.move),
            self.eta + informed.A.T @ (eta - J @ b),
            symmetric(self.J + informed.A.T @ J @ A),
        )


def _shrinkage(C: Matrix, J: Matrix) -> Matrix:
    """(I + C J)^-1. It exists and is smooth even where C and J are singular, unlike their roots."""
    variances, I = lax.stop_gradient(diagonal(C)), identity(len(C), C)
    # In standard deviations, so that the pivots do not depend on the units.
    unit = jnp.sqrt(jnp.where(variances > 0, variances, 1))
    ratio = unit[None, :] / unit[:, None]
    M = jnp.linalg.inv(I + (C @ J) * ratio) * ratio.T
    # A state that is known exactly must stay so, whatever rounding the row exchanges bring.
    return graft(jnp.where((variances == 0)[:, None], I, M), M)


def forward(spans: Span) -> Move:
    """Each state given the measurements so far. The first span must not depend on its x."""
    return lax.associative_scan(jax.vmap(Span.then), spans).move


def backward(moves: Move) -> Move:
    """Each state, from its move given the next. The last must not depend on its x."""
    return lax.associative_scan(jax.vmap(Move.then), moves, reverse=True)
