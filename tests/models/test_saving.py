import equinox as eqx
import numpy as np
import pytest

import kfjax as kf
from kfjax import models


def turn_with_a_stack():
    turn = models.coordinated_turn(2, kf.Positive(1.0), turn_Q=0.1)
    sensor = models.stack(
        radar=models.biased(models.radar(turn, 1.0), np.zeros(3)),
        radio=models.beacon_ranges(turn, 1.0, beacons=np.eye(2)),
    )
    return models.as_states(kf.Model(turn, sensor, kf.Diffuse(5)), {"bias": np.inf})


def started(dynamics, **known):
    return models.start(dynamics, models.position(dynamics, 1.0), known=known)


def series():
    parts = models.trend(1, 1) + models.seasonal(4, 1) + models.autoregressive([0.1, 0.2], 1)
    return models.structural(parts + models.level(1) + models.mean_reverting(1, 1), 1)


@pytest.mark.parametrize(
    "make",
    [
        turn_with_a_stack,
        series,
        lambda: started(models.ten_state_flight(1.0), ballistic_coefficient=kf.Gaussian(9, 1)),
        lambda: started(models.flight(2, 1.0, drag=0.1)),
        lambda: started(models.singer(2, 1.0, time_constant=2)),
        lambda: started(models.oscillator(1, 1.0, frequency=2)),
    ],
)
def test_stock_models_load_with_no_functions_from_the_user(make, tmp_path):
    kf.save(make(), tmp_path / "model.json")
    # Equal to one built afresh, so building it again does not compile again either.
    assert eqx.tree_equal(kf.load(tmp_path / "model.json"), make())
