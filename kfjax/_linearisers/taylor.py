"""Linearising by Taylor's series."""

from kfjax._linearisers.lineariser import Lineariser
from kfjax._model.maps import Conditional, Map
from kfjax._model.priors import Moments


class FirstOrder(Lineariser):
    """The tangent at the mean, which for a linear map is the map itself."""

    def __call__(self, function: Map, near: Moments) -> Conditional:
        return function.tangent(near.mean, near.cov)
