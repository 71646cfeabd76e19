import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from kfjax import models
from kfjax._model.functions import Instant
from kfjax._model.places import placed
from kfjax._model.values import resolve
from tests import plaza
from tests.oracle import assert_close

PLANE, SPACE = models.constant_velocity(2, 0.1), models.constant_velocity(3, 0.1)


def read(sensor, x):
    """The reading, its covariance and its angles."""
    angles = []

    @jax.jit
    def at(sensor, x):
        h = resolve(sensor).observation(Instant(x[0], x[0], None), x)
        angles.extend(h.angles)
        given = h.tangent(x, jnp.eye(len(x)))
        return given.value, given.noise.cov, h.values(x[None], jnp.eye(len(x)))[0]

    value, R, again = at(sensor, np.array(x, float))
    assert_close(again, value)
    return value, R, angles


def test_readings_of_a_stack_keep_the_order_given():
    sensor = models.stack(
        radar=models.radar(SPACE, [1, 2, 3, 4], site=[1, 1, 1], site_velocity=[0, 0, 1]),
        compass=models.biased(
            models.range_bearing(SPACE, 5, compass=True, states=["x", "y"]), 0.5, components=[-1]
        ),
        beacons=models.beacon_ranges(SPACE, 6, beacons=[[4, 5, 13], [4, 5, 3]], scale=2),
        own=models.biased(kf.Sensor(lambda x: x[3:5], 7, angles=[-1]), [10, 0]),
    )
    value, R, angles = read(sensor, [4, 5, 13, 2, 3, 2])
    radar = [13, 30 / 13, np.arctan2(4, 3), np.arctan2(12, 5)]
    assert_close(value, np.array([*radar, 41**0.5, np.arctan2(4, 5) + 0.5, 0, 20, 12, 3]))
    assert_close(R, np.diag([1, 2, 3, 4, 5, 5, 6, 6, 7, 7]))
    assert angles == [2, 3, 5, 9]


def test_positions_are_found_by_name():
    own = kf.LinearDynamics(np.eye(3), 1.0, names=["a_rate", "other", "a"], angles=[-1])
    sensor = models.position(own, 1.0)
    assert sensor.H.tolist() == [[0, 0, 1]] and sensor.angles == (0,)
    assert models.position(models.random_walk(["a", "b"], 1), 1).H.tolist() == [[1, 0], [0, 1]]
    assert models.position(models.coordinated_turn(2, 1, turn_Q=1), 1).H.shape == (2, 5)


def test_a_sensor_made_for_other_states_is_refused():
    same_size = models.constant_acceleration(2, 1.0)
    for sensor in (
        models.position(SPACE, 1),
        models.stack(a=models.biased(models.radar(SPACE, 1), np.zeros(4))),
    ):
        with pytest.raises(ValueError, match="made for the states x, y, z"):
            kf.Model(same_size, sensor, kf.Diffuse(6))
    with pytest.raises(ValueError, match="needs the state 'x_rate'"):
        models.radar(models.random_walk(2, 1), 1)
    with pytest.raises(ValueError, match="have none"):
        models.position(kf.LinearDynamics(1, 1), 1)
    with pytest.raises(ValueError, match="site_velocity"):
        models.radar(PLANE, 1, site=kf.PerStep(np.ones((3, 2))))
    with pytest.raises(ValueError, match="shared by angles"):
        read(models.biased(models.range_bearing(PLANE, 1), 1.0), np.ones(4))
    with pytest.raises(ValueError, match="made for 4"):
        read(models.range_bearing(PLANE, 1), np.ones(6))


def test_merge_lays_out_sensors_at_their_own_rates():
    sensor = models.stack(z=models.position(PLANE, 1), a=models.position(PLANE, 1, states=["x"]))
    times, y = sensor.merge(a=([2, 0.5, 2], [7, 8, 9]), z=([0, 2], [[1, 2], [3, 4]]))
    nan = np.nan
    np.testing.assert_array_equal(times, [0, 0.5, 2, 2])
    np.testing.assert_array_equal(y, [[1, 2, nan], [nan, nan, 8], [3, 4, 7], [nan, nan, 9]])
    dates = np.array(["2020-01-02", "2020-01-01"], "datetime64[D]")
    times, y = sensor.merge(a=(dates, [1, 2]), z=([], np.zeros((0, 2))))
    assert (times == dates[::-1]).all() and y[:, 2].tolist() == [2, 1]
    with pytest.raises(ValueError, match=r"expected \(T,\) and \(T, 2\)"):
        sensor.merge(z=([0], [1]), a=([0], [[1, 2]]))


def test_learned_values_have_natural_keys():
    one = kf.Positive(1.0)
    turn = models.coordinated_turn(2, one, turn_Q=one)
    radio = models.beacon_ranges(turn, one, beacons=kf.Real(np.eye(2)), scale=one)
    sensor = models.stack(gps=models.position(turn, one), radio=models.biased(radio, kf.Real(0.0)))
    model = kf.Model(turn, sensor, kf.Diffuse(5))
    assert {place.name for place, _ in placed(model) if place.learnable} == {
        "dynamics.Q",
        "dynamics.turn_Q",
        "sensor.gps.R",
        *(f"sensor.radio.{name}" for name in ("R", "beacons", "scale", "bias")),
    }


def test_the_plaza_path_is_smoothed_to_half_a_metre(data):
    log = plaza.load(data)
    path = kf.smooth(plaza.model(log), log.y, times=log.times, inputs=log.inputs).mean[:, :2]
    rms = np.sqrt(((np.asarray(path) - log.truth) ** 2).sum(1).mean())
    assert rms < 0.5
