import numpy as np
import polars as pl
import pytest

import kfjax as kf


def test_states_are_not_named_after_what_a_nonlinear_sensor_reads():
    table = kf.io.read(pl.DataFrame({"power": [1.0, 4.0]}), ["power"])
    dynamics = kf.LinearDynamics(1, 1, names=["current"])
    model = kf.Model(dynamics, kf.Sensor(lambda x: x**2, 1), kf.Gaussian(1, 1))
    estimates = kf.filter(model, table.tracks)
    assert table.frame(estimates).columns == ["current", "current_std"]
    with pytest.raises(ValueError, match="Leave rates out"):
        table.frame(estimates, rates=True)


def test_a_column_does_not_give_its_name_to_another_state(given):
    table = kf.io.read(pl.DataFrame({"y": [1.0]}), ["y"])
    with pytest.raises(ValueError, match=r"Pass names=\['x', 'y'\]"):
        table.frame(given([1], [[1, 2]], names=("x", "y")))


def test_a_state_is_not_named_after_a_column_that_measures_another(quick_compilation):
    table = kf.io.read(pl.DataFrame({"speed": [1.0, 4.0]}), ["speed"])
    model = kf.Model(kf.LinearDynamics(np.eye(2), 1), kf.LinearSensor([0, 1], 1), kf.Diffuse(2))
    estimates = kf.filter(model, table.tracks)
    assert table.frame(estimates).columns[:2] == ["state_0", "state_1"]
    with pytest.raises(ValueError, match="with measured="):
        kf.plot.bands(estimates, y=table.tracks)


def test_which_sensors_read_the_first_states():
    motion = kf.models.constant_velocity(2, 1.0)
    model = kf.models.start(motion, kf.models.position(motion, 1.0))
    direct = [
        model.sensor,
        kf.LinearSensor(1, 1),
        kf.LinearSensor([1, 0], 1),
        kf.models.biased(model.sensor, 1.0),
        kf.transforms.inflate(model, R=2).sensor,
    ]
    others = [
        *(kf.LinearSensor(H, 1) for H in (2, [1, 1], [[1], [0]], kf.Real([1.0, 0.0]))),
        kf.LinearSensor(1, 1, offset=273.15),
        kf.models.position(motion, 1.0, states=["y", "x"]),
        kf.models.range_bearing(motion, 1.0),
        kf.transforms.change_state(model, 2.0).sensor,
    ]
    assert all(sensor.reads_first_states for sensor in direct)
    assert not any(sensor.reads_first_states for sensor in others)
