"""Fast, differentiable Kalman filtering and smoothing in JAX."""

from kfjax._backend.config import setup, tuning
from kfjax._drivers.estimates import Estimates
from kfjax._drivers.forecast import forecast
from kfjax._drivers.run import filter, log_likelihood, smooth
from kfjax._drivers.simulate import simulate
from kfjax._drivers.steps import State, init, predict, update
from kfjax._learning.fit import fit
from kfjax._learning.result import Fit
from kfjax._methods.kalman import EKF, KF
from kfjax._model.continuous import ContinuousDynamics
from kfjax._model.diffuse import Diffuse
from kfjax._model.dynamics import Dynamics, LinearDynamics
from kfjax._model.faults import Fault, NumericalWarning
from kfjax._model.model import Model
from kfjax._model.priors import Gaussian
from kfjax._model.sensors import LinearSensor, Sensor
from kfjax._model.tracks import Tracks
from kfjax._model.values import Bounded, Covariance, PerStep, PerTrack, Positive, Real
from kfjax.design._steady_state import steady_state

__all__ = [
    "EKF",
    "KF",
    "Bounded",
    "ContinuousDynamics",
    "Covariance",
    "Diffuse",
    "Dynamics",
    "Estimates",
    "Fault",
    "Fit",
    "Gaussian",
    "LinearDynamics",
    "LinearSensor",
    "Model",
    "NumericalWarning",
    "PerStep",
    "PerTrack",
    "Positive",
    "Real",
    "Sensor",
    "State",
    "Tracks",
    "filter",
    "fit",
    "forecast",
    "init",
    "log_likelihood",
    "predict",
    "setup",
    "simulate",
    "smooth",
    "steady_state",
    "tuning",
    "update",
]
