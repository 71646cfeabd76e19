"""Functions from a model to a model. Every method and form runs what they give."""

from kfjax.transforms._coloured import coloured_measurement_noise, coloured_process_noise
from kfjax.transforms._correlated import previous_step_correlation, same_step_correlation
from kfjax.transforms._inflation import inflate
from kfjax.transforms._variables import change_measurement, change_state

__all__ = [
    "change_measurement",
    "change_state",
    "coloured_measurement_noise",
    "coloured_process_noise",
    "inflate",
    "previous_step_correlation",
    "same_step_correlation",
]
