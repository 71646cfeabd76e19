"""The forms that hold factors of the covariance, and so cannot lose its definiteness.

Values come from the factors alone, and derivatives from a `TangentFactor` beside them.
"""

import abc
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from kfjax._forms import factors
from kfjax._forms.covariance import Cov
from kfjax._forms.factors import Columns, Square
from kfjax._forms.form import (
    Conditioned,
    Form,
    ScalarUpdate,
    by_scalars,
    lost,
    one_by_one,
)
from kfjax._forms.tangent_factors import TangentFactor
from kfjax._model.maps import Noise, Scalar
from kfjax._numerics.linalg import (
    SMALL,
    decorrelate,
    identity,
    ldl,
    solve_unit_lower,
    symmetric,
)


class Factored(NamedTuple):
    factors: Any  # constants, as far as differentiation goes
    tangent: TangentFactor


class FactoredForm(Form[Factored]):
    """Holds factors of P, and never multiplies them out to find the next ones."""

    sequential: bool | Literal["potter", "carlson"] | None = eqx.field(static=True, default=None)

    @abc.abstractmethod
    def factorise(self, cov: Cov) -> Any:
        """The factors of a covariance."""

    @abc.abstractmethod
    def triangularise(self, columns: Columns) -> Any:
        """The factors of a covariance that is given by any number of columns."""

    @abc.abstractmethod
    def columns(self, held: Any) -> Columns:
        """The factors as weighted columns C."""

    @abc.abstractmethod
    def observe(self, held: Any, f: Float[Array, " n"], r: Scalar) -> ScalarUpdate:
        """The effect on the factors of observing h x + N(0, r), where f = h C."""

    def represent(self, cov: Cov) -> Factored:
        return Factored(self.factorise(lax.stop_gradient(cov)), TangentFactor.of(cov))

    def covariance(self, spread: Factored) -> Cov:
        C, w = self.columns(lax.stop_gradient(spread.factors))
        return symmetric((C * w[None, :]) @ C.T + spread.tangent.change())

    def resolution(self, like: Array) -> float:
        return super().resolution(like) ** 2  # it is a deviation that is rounded, not a variance

    def as_noise(self, spread: Factored) -> Noise:
        return spread.tangent.as_noise(self.covariance(spread))

    def marginalise(self, spread: Factored, A: Float[Array, "m n"], noise: Noise) -> Factored:
        held = self.triangularise(self._image(*lax.stop_gradient((spread.factors, A, noise))))
        return Factored(held, spread.tangent.marginalise(A, noise))

    def condition(self, spread: Factored, A: Float[Array, "m n"], noise: Noise) -> Conditioned:
        update = self._one_by_one if by_scalars(self.sequential, A) else self._at_once
        values = update(*lax.stop_gradient((spread.factors, A, noise)))
        return _with_derivatives(values, spread.tangent, A, noise)

    def revert(
        self, spread: Factored, A: Float[Array, "m n"], noise: Noise
    ) -> tuple[Float[Array, "n m"], Noise]:
        values = self._at_once(*lax.stop_gradient((spread.factors, A, noise)))
        given = _with_derivatives(values, spread.tangent, A, noise)
        return given.gain, self.as_noise(given.spread)

    def _image(self, held: Any, A: Float[Array, "m n"], noise: Noise) -> Columns:
        """The columns of A x + noise."""
        C, w = self.columns(held)
        L, d = ldl(noise.cov if noise.G is None or noise.Q is None else noise.Q)
        return Columns(A @ C, w).beside(Columns(L if noise.G is None else noise.G @ L, d))

    def _at_once(self, held: Any, A: Float[Array, "m n"], noise: Noise) -> Conditioned:
        """Triangularise the joint factor of the measurement and the state."""
        m, prior, y = len(A), self.columns(held), self._image(held, A, noise)
        x = jnp.pad(prior.C, ((0, 0), (0, len(y.w) - len(prior.w))))
        floors = _floor(A**2 @ prior.variances + y.variances)
        (L, s), left = factors.gram_schmidt(Columns(jnp.vstack([y.C, x]), y.w), floors)
        W, r = solve_unit_lower(L[:m], identity(m, A)), ldl(noise.cov)[1]
        left = Columns(factors.settled(left.C, x, (r == 0).any()), left.w)
        return Conditioned(self.triangularise(left), L[m:] @ W, W, s, lost(s, r))

    def _one_by_one(self, held: Any, A: Float[Array, "m n"], noise: Noise) -> Conditioned:
        floors = _floor(A**2 @ self.columns(held).variances)

        def update(held: Any, h: Float[Array, " n"], r: Scalar, i: int) -> ScalarUpdate:
            C, w = self.columns(held)
            f = h @ C
            # With no noise, an earlier scalar may have left nothing along h but rounding.
            known = (r == 0) & ((f * f) @ w <= floors[i])
            return self.observe(held, jnp.where(known, 0, f), r)

        return one_by_one(update, held, A, *decorrelate(noise.cov))


class SquareRoot(FactoredForm):
    """Holds a lower triangular L with P = L L'. Scalar updates are Carlson's, or Potter's."""

    def factorise(self, cov: Cov) -> Square:
        return _rooted(Columns(*ldl(cov)))

    def triangularise(self, columns: Columns) -> Square:
        n, k = columns.C.shape
        if SMALL < n <= k:
            return jnp.linalg.qr(_rooted(columns).T, mode="r").T
        return _rooted(factors.unit_lower(columns))

    def columns(self, held: Square) -> Columns:
        return Columns(held, jnp.ones(len(held), held.dtype))

    def observe(self, held: Square, f: Float[Array, " n"], r: Scalar) -> ScalarUpdate:
        return (factors.potter if self.sequential == "potter" else factors.carlson)(held, f, r)


class UD(FactoredForm):
    """Holds a unit upper triangular U and a d with P = U diag(d) U', and takes no square root.

    The scalar update is Bierman's, and the propagation Thornton's.
    """

    def factorise(self, cov: Cov) -> Columns:
        return _reversed(Columns(*ldl(cov[::-1, ::-1])))

    def triangularise(self, columns: Columns) -> Columns:
        return _reversed(factors.unit_lower(Columns(columns.C[::-1], columns.w)))

    def columns(self, held: Columns) -> Columns:
        return held

    def observe(self, held: Columns, f: Float[Array, " n"], r: Scalar) -> ScalarUpdate:
        return factors.bierman(held, f, r)


def _with_derivatives(
    values: Conditioned, tangent: TangentFactor, H: Float[Array, "m n"], noise: Noise
) -> Conditioned:
    given = tangent.condition(values, H, noise)
    return given._replace(spread=Factored(values.spread, given.spread))


def _floor(variances: Array) -> Array:
    """What rounding in a factor can leave of these variances, where nothing should be left."""
    return float(jnp.finfo(variances.dtype).eps) ** 1.6 * variances


def _rooted(columns: Columns) -> Array:
    return columns.C * jnp.sqrt(columns.w)[None, :]


def _reversed(columns: Columns) -> Columns:
    return Columns(columns.C[::-1, ::-1], columns.w[::-1])
