"""What every lineariser does."""

import abc

import equinox as eqx

from kfjax._model.maps import Conditional, Map
from kfjax._model.priors import Moments


class Lineariser(eqx.Module):
    """Approximates a map by an affine-Gaussian conditional, near a given Gaussian."""

    @abc.abstractmethod
    def __call__(self, function: Map, near: Moments) -> Conditional: ...
