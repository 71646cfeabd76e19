import jax
import numpy as np
import pytest

import kfjax as kf
from kfjax import models
from tests.oracle import assert_close

MOTION = models.constant_velocity(2, 0.01)


def polar(p):
    return np.stack([np.hypot(p[..., 0], p[..., 1]), np.arctan2(p[..., 1], p[..., 0])], -1)


def test_two_readings_give_the_two_point_start():
    motion = models.constant_velocity(1, 0.0)
    model = models.start(motion, models.position(motion, 4.0))
    estimates = kf.filter(model, [10.0, 16.0], times=[0, 2])
    assert_close(estimates.mean[1], np.array([16, 3]))
    assert_close(estimates.cov[1], np.array([[4, 2], [2, 2]]))


def test_polar_tracks_start_from_their_own_readings_and_count_them_once():
    R = np.array([4.0, 1e-4])
    origins = np.array([[-900, 5], [300, -400], [50, 800], [0, 1]])
    velocities = np.array([[0, -20], [30, 10], [0, 0], [0, 0]])
    times = [np.array(t, float) for t in ([0, 1, 3, 4], [0, 5, 6, 7], [2], [0, 1])]
    paths = [p + t[:, None] * v for p, v, t in zip(origins, velocities, times, strict=True)]
    readings = [polar(path) for path in paths]
    readings[1][0] = readings[3][:] = np.nan
    tracks = kf.Tracks(readings, times=times)
    model = models.start(MOTION, models.range_bearing(MOTION, R), tracks)
    assert_close(model.prior.mean.value[:3], np.hstack([origins, velocities])[:3])

    estimates = kf.filter(model, tracks)
    assert estimates.ok.all()
    for i in (0, 1):  # the first crosses a bearing of pi
        assert_close(estimates[i].mean[-1], np.hstack([paths[i][-1], velocities[i]]))
    (distance, bearing), lone = readings[2][0], np.asarray(estimates[2].cov[0])
    J = np.array([[np.cos(bearing), -np.sin(bearing)], [np.sin(bearing), np.cos(bearing)]])
    assert_close(lone[:2, :2], J @ np.diag(R * [1, distance**2]) @ J.T)
    assert np.isinf(np.diag(lone)[2:]).all()
    assert np.isinf(np.diag(estimates[3].cov[-1])).all()


def test_every_stock_sensor_is_inverted():
    motion, times = models.constant_velocity(3, 0.0), np.arange(3.0)
    x = np.array([100.0, -200, 50, 3, 4, -5])
    beacons = np.array([[0, 0, 0], [500, 0, 0], [0, 500, 0], [0, 0, 500.0], [9, 9, 9]])
    radar = models.radar(motion, 0.0, site=[5, 6, 7], compass=True)
    sensor = models.stack(
        radio=models.beacon_ranges(motion, 0.0, beacons=beacons, scale=1.1),
        radar=models.biased(radar, [3, 0.1], components=[0, 2]),
        gps=models.position(motion, 0.0),
    )
    y = np.array(kf.simulate(kf.Model(motion, sensor, kf.Gaussian(x, 0)), 0, times=times).y)
    only = np.full((3, *y.shape), np.nan)
    for track, columns in zip(only, (slice(1, 5), slice(5, 9), slice(9, 12)), strict=True):
        track[:, columns] = y[:, columns]
    assert_close(models.start(motion, sensor, only).prior.mean.value, np.tile(x, (3, 1)))

    only[0, :, 1] = np.nan
    with pytest.raises(ValueError, match="track 0 never fix its position"):
        models.start(motion, sensor, only)


def test_a_turn_starts_with_no_prior_from_the_user():
    turn, times = models.coordinated_turn(2, 0.01, turn_Q=1e-6), 2.0 * np.arange(30)
    sensor = models.range_bearing(turn, [4.0, 1e-6])
    truth = kf.Gaussian([2000, 1000, 0, 0, 0], [1e4, 1e4, 900, 900, 0.04**2])
    states, y = kf.simulate(kf.Model(turn, sensor, truth), 1, times=times, tracks=100)
    model = models.start(turn, sensor, y, times=times)
    assert_close(model.prior.known["turn_rate"].cov, (np.pi / 58) ** 2)
    estimates = kf.filter(model, y, times=times)
    error = np.asarray(estimates.mean - states)[:, -1]
    nees = np.einsum("ti,tij,tj->t", error, np.linalg.inv(estimates.cov[:, -1]), error)
    assert 4.03 < nees.mean() < 6.1  # 99.9% of chi-squared with 500 degrees of freedom


def test_a_flight_is_first_linearised_at_its_physical_acceleration():
    body = models.falling_body(0.0, scale_height=None, radius=None, gravity=10, density=2)
    sensor = models.position(body, 1.0, states=["height", "height_rate"])
    known = {"drag": kf.Gaussian(kf.Real(0.01), 1e-6)}
    model = models.start(body, sensor, [[1000, -30], [900, -31]], known=known)
    assert_close(model.prior.flat.mean, np.array([1000, -30, 8, 0.01]))


def test_what_cannot_be_started_is_refused():
    body = models.falling_body(1.0)
    with pytest.raises(ValueError, match="cannot determine drag"):
        models.start(body, models.position(body, 1.0))
    with pytest.raises(ValueError, match="needs the measurements"):
        models.start(MOTION, models.range_bearing(MOTION, 1.0))
    with pytest.raises(ValueError, match="needs the state 'z'"):
        models.start(MOTION, models.position(MOTION, 1.0), known={"z": kf.Gaussian(0, 1)})
    with pytest.raises(ValueError, match="must be Gaussian"):
        models.start(MOTION, models.position(MOTION, 1.0), known={"x": (0, 1)})
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda y: models.start(MOTION, models.radar(MOTION, 1.0), y))(np.ones((2, 3)))
