"""Stock models: motion, sensors, the parts of a time series, and ways to start a track."""

from kfjax.models._as_states import as_states
from kfjax.models._combined import biased, stack
from kfjax.models._flight import falling_body, flight, ten_state_flight
from kfjax.models._kinematic import (
    constant_acceleration,
    constant_velocity,
    oscillator,
    random_walk,
    singer,
)
from kfjax.models._sensors import beacon_ranges, position, radar, range_bearing
from kfjax.models._series import autoregressive, level, mean_reverting, seasonal, structural, trend
from kfjax.models._start import start
from kfjax.models._turn import coordinated_turn

__all__ = [
    "as_states",
    "autoregressive",
    "beacon_ranges",
    "biased",
    "constant_acceleration",
    "constant_velocity",
    "coordinated_turn",
    "falling_body",
    "flight",
    "level",
    "mean_reverting",
    "oscillator",
    "position",
    "radar",
    "random_walk",
    "range_bearing",
    "seasonal",
    "singer",
    "stack",
    "start",
    "structural",
    "ten_state_flight",
    "trend",
]
