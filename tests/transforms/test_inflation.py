import numpy as np
import pytest

import kfjax as kf
from kfjax import design, models
from kfjax.transforms import change_state, coloured_measurement_noise, inflate
from tests.oracle import assert_close, unit


def series(Q):
    return models.structural(models.level(Q) + models.mean_reverting(3.0, 2 * Q), R=1.0)


def settled(Q):
    dynamics = kf.ContinuousDynamics(-0.5, Q)
    return kf.Model(dynamics, kf.LinearSensor(1, 1), design.stationary(dynamics))


@pytest.mark.parametrize(
    "make",
    [
        series,
        settled,
        lambda Q: change_state(settled(Q), 2.0),
        lambda Q: coloured_measurement_noise(unit(Q=Q), kf.LinearDynamics(0.8, Q)),
    ],
)
def test_a_stationary_start_follows_the_inflated_noise(make, quick_compilation):
    y, times = np.array([1.0, 2.0, -1.0, 0.5]), [0, 0, 1, 2]
    ours = kf.log_likelihood(inflate(inflate(make(1.0), Q=2.0), Q=3.0), y, times=times)
    assert_close(ours, kf.log_likelihood(make(6.0), y, times=times))
