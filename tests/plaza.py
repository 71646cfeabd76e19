"""The Plaza log: a robot's odometry and its radio ranges to four beacons, with GPS truth."""

import types

import jax.numpy as jnp
import numpy as np
import scipy.io

import kfjax as kf
from kfjax import models

RANGE_SCALE = 1.069


def load(data):
    """One row for each range and each odometry report, in order of time.

    The inputs are the distance and the turn from each row to the next.
    """
    log = scipy.io.loadmat(data / "plaza" / "plaza2.mat")
    odometry, ranges, beacons, truth = log["DR"], log["TD"], log["TL"], log["GT"]
    reports = np.concatenate([truth[:1, 0], odometry[:, 0]])
    times = np.union1d(reports, ranges[:, 0])
    totals = np.cumsum(np.concatenate([np.zeros((1, 2)), odometry[:, 1:]]), axis=0)
    totals = np.stack([np.interp(times, reports, total) for total in totals.T], axis=1)
    y = np.full((len(times), len(beacons)), np.nan)
    column = np.argmax(ranges[:, 2, None] == beacons[None, :, 0], axis=1)
    y[np.searchsorted(times, ranges[:, 0]), column] = ranges[:, 3]
    return types.SimpleNamespace(
        y=y,
        times=times - times[0],
        inputs=np.diff(totals, axis=0, append=totals[-1:]),
        beacons=beacons[:, 1:],
        start=log["DRp"][0, 1:],
        truth=np.stack([np.interp(times, truth[:, 0], truth[:, i]) for i in (1, 2)], axis=1),
    )


def drive(x, u):
    heading = x[2] + u[1] / 2
    return x + jnp.stack([u[0] * jnp.cos(heading), u[0] * jnp.sin(heading), u[1]])


def slip(x, dt, position_noise, heading_noise):
    return dt * jnp.stack([position_noise, position_noise, heading_noise])


def model(log, scale=RANGE_SCALE, R=0.56**2, position_noise=0.01, heading_noise=1e-3):
    """Run it with `log.y, times=log.times, inputs=log.inputs`. Any argument may be marked."""
    params = {"position_noise": position_noise, "heading_noise": heading_noise}
    robot = kf.Dynamics(drive, slip, params=params, angles=[2], names=["x", "y", "heading"])
    radio = models.beacon_ranges(robot, R, beacons=log.beacons, scale=scale, states=["x", "y"])
    return kf.Model(robot, radio, kf.Gaussian(log.start, [1.0, 1.0, 0.1]))
