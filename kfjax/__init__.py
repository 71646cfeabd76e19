"""Fast, differentiable Kalman filtering and smoothing in JAX."""

from kfjax._backend.config import setup, tuning
from kfjax._drivers.estimates import Estimates
from kfjax._drivers.forecast import forecast
from kfjax._drivers.paths import sample_paths
from kfjax._drivers.run import filter, log_likelihood, smooth
from kfjax._drivers.simulate import simulate
from kfjax._drivers.state import State
from kfjax._drivers.steps import init, predict, update
from kfjax._learning.em import EM
from kfjax._learning.fit import fit
from kfjax._learning.result import Fit
from kfjax._methods.iterated import IteratedSmoother
from kfjax._methods.gaussian_sum import GaussianSum
from kfjax._methods.imm import IMM
from kfjax._methods.kalman import CKF, EKF, KF, UKF, LinearisedKF
from kfjax._methods.outliers import Gated, StudentT
from kfjax._methods.parallel import Parallel
from kfjax._methods.remedies import CovarianceFloor, FadingMemory
from kfjax._model.continuous import ContinuousDynamics
from kfjax._model.diffuse import Diffuse
from kfjax._model.dynamics import Dynamics, LinearDynamics
from kfjax._model.faults import Fault, NumericalWarning
from kfjax._model.mixture import Mixture
from kfjax._model.model import Model
from kfjax._model.priors import Gaussian
from kfjax._model.probabilities import Probabilities
from kfjax._model.sensors import LinearSensor, Sensor
from kfjax._model.switching import Switching
from kfjax._model.tracks import Tracks
from kfjax._model.values import Bounded, Covariance, PerStep, PerTrack, Positive, Real
from kfjax.design._steady_state import steady_state

__all__ = [
    "CKF",
    "EKF",
    "EM",
    "IMM",
    "KF",
    "UKF",
    "Bounded",
    "ContinuousDynamics",
    "Covariance",
    "CovarianceFloor",
    "Diffuse",
    "Dynamics",
    "Estimates",
    "FadingMemory",
    "Fault",
    "Fit",
    "Gated",
    "Gaussian",
    "GaussianSum",
    "IteratedSmoother",
    "LinearDynamics",
    "LinearSensor",
    "LinearisedKF",
    "Mixture",
    "Model",
    "NumericalWarning",
    "Parallel",
    "PerStep",
    "PerTrack",
    "Positive",
    "Probabilities",
    "Real",
    "Sensor",
    "State",
    "StudentT",
    "Switching",
    "Tracks",
    "filter",
    "fit",
    "forecast",
    "init",
    "log_likelihood",
    "predict",
    "sample_paths",
    "setup",
    "simulate",
    "smooth",
    "steady_state",
    "tuning",
    "update",
]
