"""Design analysis: what a filter will do, found without data, and the classical special cases."""

from kfjax.design._covariance_analysis import covariance_analysis
from kfjax.design._discretise import discretise
from kfjax.design._kalman_bucy import KalmanBucy
from kfjax.design._least_squares import (
    fuse,
    least_squares,
    linear_prediction,
    recursive_least_squares,
)
from kfjax.design._observability import observability
from kfjax.design._riccati import continuous_riccati, differential_riccati, discrete_riccati
from kfjax.design._risk import quadratic_risk
from kfjax.design._stationary import stationary
from kfjax.design._steady_state import SteadyStateKF
from kfjax.design._tracker_gains import TrackerGains, manoeuvre_variance
from kfjax.design._trackers import gh_filter, growing_memory_filter
from kfjax.design._wiener import continuous_wiener, discrete_wiener

__all__ = [
    "KalmanBucy",
    "SteadyStateKF",
    "TrackerGains",
    "continuous_riccati",
    "continuous_wiener",
    "covariance_analysis",
    "differential_riccati",
    "discrete_riccati",
    "discrete_wiener",
    "discretise",
    "fuse",
    "gh_filter",
    "growing_memory_filter",
    "least_squares",
    "linear_prediction",
    "manoeuvre_variance",
    "observability",
    "quadratic_risk",
    "recursive_least_squares",
    "stationary",
]
