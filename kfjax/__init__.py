"""Fast, differentiable Kalman filtering and smoothing in JAX."""

import importlib
import typing

if typing.TYPE_CHECKING:
    from kfjax import design as design
    from kfjax import diagnostics as diagnostics
    from kfjax import io as io
    from kfjax import models as models
    from kfjax import plot as plot
    from kfjax import transforms as transforms
    from kfjax._config import setup, tuning
    from kfjax._execution.estimates import Estimates
    from kfjax._execution.forecast import forecast
    from kfjax._execution.paths import sample_paths
    from kfjax._execution.plan import execution_plan
    from kfjax._execution.run import filter, log_likelihood, smooth
    from kfjax._execution.simulate import simulate
    from kfjax._execution.state import State
    from kfjax._execution.steps import init, predict, update
    from kfjax._execution.stream import stream
    from kfjax._inference.iterated import IteratedSmoother
    from kfjax._inference.parallel import Parallel
    from kfjax._learning.em import EM
    from kfjax._learning.fit import fit
    from kfjax._learning.result import Fit
    from kfjax._methods.gaussian_sum import GaussianSum
    from kfjax._methods.imm import IMM
    from kfjax._methods.kalman import CKF, EKF, KF, UKF, LinearisedKF
    from kfjax._methods.outliers import Gated, StudentT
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

__version__ = "0.1.0"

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
    "execution_plan",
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

# Everything is imported when first used: JAX takes a second to load, which `kfjax --help` must not
# wait for, and some topics load plotting and file libraries.
_TOPICS = ("design", "diagnostics", "io", "models", "plot", "transforms")
_EXPORTS = {
    "_config": ("setup", "tuning"),
    "_execution.estimates": ("Estimates",),
    "_execution.forecast": ("forecast",),
    "_execution.paths": ("sample_paths",),
    "_execution.plan": ("execution_plan",),
    "_execution.run": ("filter", "log_likelihood", "smooth"),
    "_execution.simulate": ("simulate",),
    "_execution.state": ("State",),
    "_execution.steps": ("init", "predict", "update"),
    "_execution.stream": ("stream",),
    "_inference.iterated": ("IteratedSmoother",),
    "_inference.parallel": ("Parallel",),
    "_learning.em": ("EM",),
    "_learning.fit": ("fit",),
    "_learning.result": ("Fit",),
    "_methods.gaussian_sum": ("GaussianSum",),
    "_methods.imm": ("IMM",),
    "_methods.kalman": ("CKF", "EKF", "KF", "UKF", "LinearisedKF"),
    "_methods.outliers": ("Gated", "StudentT"),
    "_methods.remedies": ("CovarianceFloor", "FadingMemory"),
    "_model.continuous": ("ContinuousDynamics",),
    "_model.diffuse": ("Diffuse",),
    "_model.dynamics": ("Dynamics", "LinearDynamics"),
    "_model.faults": ("Fault", "NumericalWarning"),
    "_model.mixture": ("Mixture",),
    "_model.model": ("Model",),
    "_model.priors": ("Gaussian",),
    "_model.probabilities": ("Probabilities",),
    "_model.sensors": ("LinearSensor", "Sensor"),
    "_model.shard": ("Shard",),
    "_model.switching": ("Switching",),
    "_model.tracks": ("Tracks",),
    "_model.values": ("Bounded", "Covariance", "PerStep", "PerTrack", "Positive", "Real"),
    "_saving.file": ("load", "save"),
    "design._steady_state": ("steady_state",),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

if not typing.TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            value = getattr(importlib.import_module(f"kfjax.{_HOMES[name]}"), name)
        elif name in _TOPICS:
            value = importlib.import_module(f"kfjax.{name}")
        else:
            raise AttributeError(f"module 'kfjax' has no attribute {name!r}")
        globals()[name] = value
        return value

    def __dir__() -> list[str]:
        return sorted({*globals(), *_HOMES, *_TOPICS})
