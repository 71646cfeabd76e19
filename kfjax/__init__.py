"""Fast, differentiable Kalman filtering and smoothing in JAX."""

import importlib
import typing

from kfjax._backend.config import setup, tuning
from kfjax._drivers.estimates import Estimates
from kfjax._drivers.forecast import forecast
from kfjax._drivers.paths import sample_paths
from kfjax._drivers.run import filter, log_likelihood, smooth
from kfjax._drivers.simulate import simulate
from kfjax._drivers.state import State
from kfjax._drivers.steps import init, predict, update
from kfjax._drivers.stream import stream
from kfjax._learning.em import EM
from kfjax._learning.fit import fit
from kfjax._learning.result import Fit
from kfjax._methods.gaussian_sum import GaussianSum
from kfjax._methods.imm import IMM
from kfjax._methods.iterated import IteratedSmoother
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
from kfjax._model.shard import Shard
from kfjax._model.switching import Switching
from kfjax._model.tracks import Tracks
from kfjax._model.values import Bounded, Covariance, PerStep, PerTrack, Positive, Real
from kfjax._saving.file import load, save
from kfjax.design._steady_state import steady_state

if typing.TYPE_CHECKING:
    from kfjax import design as design
    from kfjax import diagnostics as diagnostics
    from kfjax import io as io
    from kfjax import models as models
    from kfjax import plot as plot
    from kfjax import transforms as transforms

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
    "Shard",
    "State",
    "StudentT",
    "Switching",
    "Tracks",
    "filter",
    "fit",
    "forecast",
    "init",
    "load",
    "log_likelihood",
    "predict",
    "sample_paths",
    "save",
    "setup",
    "simulate",
    "smooth",
    "steady_state",
    "stream",
    "tuning",
    "update",
]

# Imported when first used, because some load plotting and file libraries.
_TOPICS = ("design", "diagnostics", "io", "models", "plot", "transforms")

if not typing.TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> object:
        if name not in _TOPICS:
            raise AttributeError(f"module 'kfjax' has no attribute {name!r}")
        return importlib.import_module(f"kfjax.{name}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *_TOPICS})
