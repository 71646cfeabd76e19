"""Linearising near a Gaussian that may have infinite variances."""

import jax.numpy as jnp

from kfjax._linearisers.lineariser import Lineariser
from kfjax._model.maps import Conditional, Map, Noise
from kfjax._model.priors import Moments
from kfjax._numerics.loops import select


class TangentWhileDiffuse(Lineariser):
    """Takes the tangent until every variance is finite: there is no spread to average over yet."""

    inner: Lineariser

    def __call__(self, function: Map, near: Moments) -> Conditional:
        diffuse = jnp.isinf(near.cov).any()
        usual = self.inner(function, Moments(near.mean, jnp.where(diffuse, 0, near.cov)))
        tangent = function.tangent(near.mean, near.cov)
        return select(diffuse, *(x._replace(noise=Noise(x.noise.cov)) for x in (tangent, usual)))
