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
