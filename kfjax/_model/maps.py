"""What dynamics and sensors both are at one step: a function of the state, plus noise."""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, PRNGKeyArray

from kfjax._model.angles import wrap
from kfjax._model.faults import Code
from kfjax._numerics.linalg import cholesky, identity, symmetric

Scalar = Float[Array, ""]
Vector = Float[Array, " n"]


class Noise(NamedTuple):
    """Gaussian noise of covariance `cov`. Where it is known to be G Q G', those are kept too."""

    cov: Float[Array, "m m"]
    G: Float[Array, "m q"] | None = None
    Q: Float[Array, "q q"] | None = None
    variances: Float[Array, " m"] | None = None  # the diagonal, if `cov` is known to be diagonal

    def scaled(self, factor: Scalar) -> "Noise":
        """With `factor` times the covariance."""
        Q, variances = jax.tree.map(lambda x: factor * x, (self.Q, self.variances))
        return Noise(factor * self.cov, self.G, Q, variances)

    @staticmethod
    def through(G: Float[Array, "m q"] | None, Q: Float[Array, "q q"]) -> "Noise":
        return Noise(Q) if G is None else Noise(symmetric(G @ Q @ G.T), G, Q)

    def factors(self) -> tuple[Float[Array, "m q"], Float[Array, "q q"]]:
        """G and Q, with the identity for G if none is known."""
        if self.G is None or self.Q is None:
            return identity(len(self.cov), self.cov), self.cov
        return self.G, self.Q

    def plus(self, G: Float[Array, "m p"] | None, Q: Float[Array, "p p"]) -> "Noise":
        """With the independent noise G w added. Factors stay apart, for the forms that use them."""
        added = Noise.through(G, Q)
        (old_G, old_Q), (new_G, new_Q) = self.factors(), added.factors()
        return Noise(self.cov + added.cov, jnp.hstack([old_G, new_G]), block_diag(old_Q, new_Q))

    def sample(self, key: PRNGKeyArray) -> Float[Array, " m"]:
        root = cholesky(self.cov) if self.G is None or self.Q is None else self.G @ cholesky(self.Q)
        return root @ jax.random.normal(key, root.shape[1:], root.dtype)


class Conditional(NamedTuple):
    """y given x ~ N(value + A (x - point), noise)."""

    point: Vector
    value: Float[Array, " m"]
    A: Float[Array, "m n"]
    noise: Noise
    fault: Code | int = 0

    def mean_at(self, x: Vector, state_angles: tuple[int, ...]) -> Float[Array, " m"]:
        if x is self.point:
            return self.value
        return self.value + self.A @ wrap(x - self.point, state_angles)


class NotDifferentiable(ValueError):
    """A user's function can be evaluated, but has no forward-mode derivative."""


def value_and_jacobian(
    f: Callable[[Vector], Float[Array, " m"]], x: Vector
) -> tuple[Float[Array, " m"], Float[Array, "m n"]]:
    """f(x) and its Jacobian, by forward mode. Raises `NotDifferentiable` if JAX has none."""
    try:
        jacobian, value = jax.jacfwd(lambda x: (f(x),) * 2, has_aux=True)(x)
        return value, jacobian
    except NotDifferentiable:
        raise
    except (TypeError, ValueError, NotImplementedError) as error:
        cause = error
    f(x)  # if the mistake is in the function itself, this raises its own error
    raise NotDifferentiable(
        "The Jacobian of a function of the model is needed, but JAX cannot take it in forward "
        "mode, as happens with a pure_callback, a custom_vjp or odeint. Use method=kfjax.UKF() or "
        "kfjax.CKF(), which need no Jacobian unless the prior is Diffuse, or give the function a "
        f"jax.custom_jvp. JAX says: {cause}"
    ) from cause


class Map(abc.ABC):
    """y = f(x) + noise.

    Several methods take `cov`, the covariance of x. It gives the scale against which a map that
    can only be approximated, such as the flow of a differential equation, judges its error.
    """

    angles: tuple[int, ...]  # among the components of y
    linear: bool = False

    @abc.abstractmethod
    def tangent(self, x: Vector, cov: Float[Array, "n n"], slope: bool = True) -> Conditional:
        """The first-order expansion about `x`.

        Without `slope`, only the value, the noise and the fault are wanted. A nonlinear map may
        then give any A of the right shape, and must not need a derivative of the user's function.
        """

    @abc.abstractmethod
    def values(self, xs: Float[Array, "p n"], cov: Float[Array, "n n"]) -> Float[Array, "p m"]:
        """f at each of several points near one another."""

    def checked_values(
        self, xs: Float[Array, "p n"], cov: Float[Array, "n n"]
    ) -> tuple[Float[Array, "p m"], Code | int]:
        """`values`, and the reason if they could not be found."""
        return self.values(xs, cov), 0

    def sample(self, key: PRNGKeyArray, x: Vector) -> Float[Array, " m"]:
        """A draw of y given x."""
        given = self.tangent(x, jnp.zeros((len(x), len(x)), x.dtype), slope=False)
        y = wrap(given.value + given.noise.sample(key), self.angles)
        return jnp.where(given.fault == 0, y, jnp.nan)


@dataclasses.dataclass(frozen=True)
class FunctionMap(Map):
    """A map given by a function, which JAX differentiates."""

    f: Callable[[Vector], Float[Array, " m"]]
    noise: Callable[[Vector, int], Noise]  # of the state, and the size of y
    angles: tuple[int, ...]

    def tangent(self, x: Vector, cov: Float[Array, "n n"], slope: bool = True) -> Conditional:
        if slope:
            value, A = value_and_jacobian(self.f, x)
        else:
            value = self.f(x)
            A = jnp.zeros((len(value), len(x)), x.dtype)
        return Conditional(x, value, A, self.noise(x, len(value)))

    def values(self, xs: Float[Array, "p n"], cov: Float[Array, "n n"]) -> Float[Array, "p m"]:
        return jax.vmap(self.f)(xs)


@dataclasses.dataclass(frozen=True)
class AffineMap(Map):
    """y = A x + b + noise."""

    A: Float[Array, "m n"]
    b: Float[Array, " m"]
    noise: Callable[[Vector, int], Noise]
    angles: tuple[int, ...]
    linear: bool = True

    def tangent(self, x: Vector, cov: Float[Array, "n n"], slope: bool = True) -> Conditional:
        return Conditional(x, self.A @ x + self.b, self.A, self.noise(x, len(self.A)))

    def values(self, xs: Float[Array, "p n"], cov: Float[Array, "n n"]) -> Float[Array, "p m"]:
        return xs @ self.A.T + self.b[None, :]
