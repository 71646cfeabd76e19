"""Linearising by Taylor's series."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from kfjax._linearisers.lineariser import Lineariser
from kfjax._model.maps import Conditional, Map, Noise, Vector
from kfjax._model.priors import Moments
from kfjax._numerics.linalg import diagonal, symmetric


class FirstOrder(Lineariser):
    """The tangent at the mean, which for a linear map is the map itself."""

    def __call__(self, function: Map, near: Moments) -> Conditional:
        return function.tangent(near.mean, near.cov)


class SecondOrder(Lineariser):
    """The tangent, with what the curvature adds. The moments are exact for a quadratic.

    With D_i the Hessian of component i, the mean gains tr(D_i P) / 2, and the covariance gains
    tr(D_i P D_j P) / 2.
    """

    def __call__(self, function: Map, near: Moments) -> Conditional:
        if function.linear:
            return function.tangent(near.mean, near.cov)

        def slope(x: Vector) -> tuple[Array, Conditional]:
            given = function.tangent(x, near.cov)
            return given.A, given

        hessians, given = jax.jacfwd(slope, has_aux=True)(near.mean)
        DP = jnp.einsum("iab,bc->iac", hessians, near.cov)
        value = given.value + jax.vmap(diagonal)(DP).sum(1) / 2
        # The product with a structural zero of P may be folded away, and an infinity with it.
        value = jnp.where(jnp.isfinite(hessians.sum((1, 2))), value, jnp.nan)
        noise = Noise(symmetric(given.noise.cov + jnp.einsum("iab,jba->ij", DP, DP) / 2))
        return Conditional(near.mean, value, given.A, noise, given.fault)
