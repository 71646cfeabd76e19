"""Fast, differentiable Kalman filtering and smoothing in JAX."""

from kfjax._model.tracks import Tracks

__all__ = ["Tracks"]
