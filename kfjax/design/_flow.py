"""What a stretch of filtering does to a covariance, in a form that can be doubled."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from kfjax.design._units import unit

Square = Float[Array, "n n"]


def hamiltonian(F: Square, G: Square, Q: Square) -> Float[Array, "2*n 2*n"]:
    """The matrix that moves [A; B] so that P = A B^-1 obeys P' = F P + P F' + Q - P G P."""
    return jnp.block([[F, Q], [G, -F.T]])


class Flow(NamedTuple):
    """The matrix fraction P -> Q + F (I + P G)^-1 P F': gain the information G, then predict.

    Any number of steps has this form. It holds the same numbers as a power of the Hamiltonian
    matrix, but stays bounded where that overflows, and needs no inverse of F.
    """

    F: Square
    G: Square
    Q: Square

    @staticmethod
    def over(M: Float[Array, "2*n 2*n"]) -> "Flow":
        """The flow of exp(M), for a Hamiltonian M whose `growth_rate` is at most 1/2."""
        n, I = len(M) // 2, jnp.eye(len(M))
        # Unlike expm, a plain series takes no norm, and so does not depend on units.
        orders = jnp.arange(18.0, 0.0, -1.0)
        exp, _ = jax.lax.scan(lambda tail, k: (I + M @ tail / k, None), I, orders)
        inverse = jnp.linalg.inv(exp[n:, n:])
        return Flow(inverse.T, inverse @ exp[n:, :n], exp[:n, n:] @ inverse)

    def transition(self, P: Square) -> Square:
        """F (I + P G)^-1, which carries the error of a filter that starts with covariance P."""
        return self.F @ _solve(P, self.G, jnp.eye(len(P)))

    def __call__(self, P: Square) -> Square:
        P = self.Q + self.transition(P) @ P @ self.F.T
        return (P + P.T) / 2

    def doubled(self) -> "Flow":
        """This flow followed by itself."""
        F, G, Q = self
        left, right = jnp.split(_solve(Q, G, jnp.hstack([F, Q @ F.T])), 2, axis=1)
        G, Q = G + F.T @ G @ left, Q + F @ right
        return Flow(F @ left, (G + G.T) / 2, (Q + Q.T) / 2)


def _solve(P: Square, G: Square, B: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """(I + P G)^-1 B, with pivots chosen in the units of P, which may outgrow the natural ones."""
    x = unit(1 + jnp.abs(jnp.diag(P)))[:, None]
    return x * jnp.linalg.solve(jnp.eye(len(P)) + P @ G / x * x.T, B / x)


def unfinished(A: Square, doublings: Array) -> Bool[Array, ""]:
    """Whether the power A of a transition matrix has yet to die out, and still may.

    The limit on doublings counts a pole within some 70 roundings of the unit circle as on it.
    """
    precision = jnp.finfo(A.dtype)
    return (jnp.abs(A).max() > precision.eps) & (doublings < precision.nmant - 1)


def stein(A: Square, W: Square) -> Square:
    """X = A X A' + W, by doubling the sum of A^k W A'^k. It is NaN unless A is stable."""

    def double(state: tuple[Square, Square, Array]) -> tuple[Square, Square, Array]:
        A, X, count = state
        return A @ A, X + A @ X @ A.T, count + 1

    A, X, _ = jax.lax.while_loop(lambda s: unfinished(s[0], s[2]), double, (A, W, jnp.array(0)))
    return jnp.where(jnp.all(jnp.abs(A) <= jnp.finfo(A.dtype).eps), X, jnp.nan)
