"""The discrete and the continuous Riccati equation, each as the few operations a solver needs."""

import abc
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from kfjax.design._flow import Flow, hamiltonian, stein
from kfjax.design._units import growth_rate, natural_variances

Square = Float[Array, "n n"]
Gain = Float[Array, "n m"]


def divide(A: Float[Array, "k m"], S: Float[Array, "m m"]) -> Float[Array, "k m"]:
    """A S^-1, which is NaN unless S is positive definite."""
    return cho_solve((jnp.linalg.cholesky(S), True), A.T).T


def deviations(P: Square) -> Float[Array, " n"]:
    return jnp.sqrt(jnp.abs(jnp.diag(P)))


class Equation(eqx.Module):
    """residual(P) = 0, for a system whose process and measurement noises have covariance C."""

    F: Square
    H: Float[Array, "m n"]
    Q: Square
    R: Float[Array, "m m"]
    C: Gain

    @abc.abstractmethod
    def gain(self, P: Square) -> Gain:
        """The best gain K for the covariance P. The error then evolves by F - K H."""

    @abc.abstractmethod
    def drift(self, K: Gain) -> Square:
        """E, such that E e is the change in the error e, per step or per unit of time."""

    @staticmethod
    @abc.abstractmethod
    def spread(E: Square, P: Square) -> Square:
        """The change that the drift E makes in the covariance P."""

    @staticmethod
    @abc.abstractmethod
    def settle(E: Square, W: Square) -> Square:
        """The P with spread(E, P) + W = 0. It is NaN unless the drift E is stable."""

    @abc.abstractmethod
    def period(self) -> Float[Array, ""]:
        """A time in which the system changes, but not by much."""

    @abc.abstractmethod
    def flow(self) -> Flow:
        """What one period does to a covariance. R must be invertible."""

    @abc.abstractmethod
    def hamiltonian(self) -> Float[Array, "2*n 2*n"]:
        """A matrix whose right-half-plane eigenvectors [A; B] give the solution A B^-1."""

    def residual(self, P: Square, K: Gain) -> Square:
        """The change in P under the gain K. In this form an error in K counts only squared."""
        noise = self.Q - K @ self.C.T - self.C @ K.T + K @ self.R @ K.T
        change = self.spread(self.drift(K), P) + noise
        return (change + change.T) / 2

    def rounding(self, P: Square, K: Gain) -> Square:
        """The size of the rounding error in each entry of the residual, in natural units."""
        eps = jnp.finfo(P.dtype).eps
        sigma = deviations(P) + eps  # A variance that tends to zero must arrive some time.
        drift = jnp.abs(self.drift(jnp.zeros_like(K))) + jnp.abs(K) @ jnp.abs(self.H)
        noise = deviations(self.Q) + jnp.abs(K) @ deviations(self.R)
        return eps * (self.spread(drift, jnp.outer(sigma, sigma)) + jnp.outer(noise, noise))

    def decorrelated(self) -> tuple[Square, Square, Square]:
        """F, the information H' R^-1 H, and Q of the same equation written with C = 0."""
        J = divide(self.C, self.R)
        return self.F - J @ self.H, divide(self.H.T, self.R) @ self.H, self.Q - J @ self.C.T

    def variances(
        self, period: Float[Array, ""]
    ) -> tuple[Float[Array, " n"], Float[Array, " n"], Float[Array, " m"]]:
        """The `natural_variances` of this system, sampled once a period."""
        Q, R = jnp.diag(self.Q) * period, jnp.diag(self.R) / period
        return jax.lax.stop_gradient(natural_variances(self.F * period, self.H, Q, R))

    def in_units(self, x: Float[Array, " n"], y: Float[Array, " m"]) -> Self:
        """The equation for the states divided by x and the measurements divided by y."""
        return type(self)(
            F=self.F / x[:, None] * x[None, :],
            H=self.H / y[:, None] * x[None, :],
            Q=self.Q / x[:, None] / x[None, :],
            R=self.R / y[:, None] / y[None, :],
            C=self.C / x[:, None] / y[None, :],
        )


class Discrete(Equation):
    """P = F P F' + Q - (F P H' + C)(H P H' + R)^-1 (F P H' + C)'."""

    def gain(self, P: Square) -> Gain:
        return divide(self.F @ P @ self.H.T + self.C, self.H @ P @ self.H.T + self.R)

    def filter_gain(self, P: Square) -> Gain:
        """The gain that corrects the present state. `gain` corrects the next."""
        return divide(P @ self.H.T, self.H @ P @ self.H.T + self.R)

    def drift(self, K: Gain) -> Square:
        # Subtracting I first keeps the digits of a pole close to 1.
        return (self.F - jnp.eye(len(self.F))) - K @ self.H

    @staticmethod
    def spread(E: Square, P: Square) -> Square:
        return E @ P + P @ E.T + E @ P @ E.T

    @staticmethod
    def settle(E: Square, W: Square) -> Square:
        return stein(jnp.eye(len(E)) + E, W)

    def period(self) -> Float[Array, ""]:
        return jnp.ones(())

    def flow(self) -> Flow:
        return Flow(*self.decorrelated())

    def hamiltonian(self) -> Float[Array, "2*n 2*n"]:
        # The textbook's matrix is L^-1 M. Its Cayley transform has the same eigenvectors, and
        # exists for a singular F too.
        F, G, Q = self.decorrelated()
        I, zero = jnp.eye(len(F)), jnp.zeros_like(F)
        L, M = jnp.block([[I, -Q], [zero, F.T]]), jnp.block([[F, zero], [G, I]])
        return jnp.linalg.solve(M + L, M - L)


class Continuous(Equation):
    """0 = F P + P F' + Q - (P H' + C) R^-1 (P H' + C)'."""

    def gain(self, P: Square) -> Gain:
        return divide(P @ self.H.T + self.C, self.R)

    def drift(self, K: Gain) -> Square:
        return self.F - K @ self.H

    @staticmethod
    def spread(E: Square, P: Square) -> Square:
        return E @ P + P @ E.T

    @staticmethod
    def settle(E: Square, W: Square) -> Square:
        # A Cayley transform about the poles' geometric mean makes this a discrete equation.
        I = jnp.eye(len(E))
        E, W = (M / jnp.exp(jnp.linalg.slogdet(E)[1] / len(E)) for M in (E, W))
        inverse = jnp.linalg.inv(I - E)
        return stein(inverse @ (I + E), 2 * inverse @ W @ inverse.T)

    def period(self) -> Float[Array, ""]:
        rate = growth_rate(self.hamiltonian())
        return 0.5 / jnp.where(rate > 0, rate, 1.0)

    def flow(self) -> Flow:
        return Flow.over(self.hamiltonian() * self.period())

    def hamiltonian(self) -> Float[Array, "2*n 2*n"]:
        return hamiltonian(*self.decorrelated())
