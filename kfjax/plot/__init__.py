"""Pictures of estimates, diagnostics and fits. Each takes `ax=`, and returns what it drew on."""

from kfjax.plot._bands import bands, measurements
from kfjax.plot._density import density
from kfjax.plot._history import history
from kfjax.plot._innovations import innovations
from kfjax.plot._paths import paths
from kfjax.plot._series import covariances, gains

__all__ = [
    "bands",
    "covariances",
    "density",
    "gains",
    "history",
    "innovations",
    "measurements",
    "paths",
]
