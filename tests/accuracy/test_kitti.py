"""A strapdown navigator on a real drive. Normalising its quaternion makes F singular."""

import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf

GRAVITY = np.array([0, 0, -9.81])
DENSITIES = np.repeat([1e-3, 1e-6, 1e-8, 1e-12], 3)  # force, rate, and the bias of each


def rates(q):
    """The matrix that takes a vector v to the product q (0, v)."""
    w, x, y, z = q
    return jnp.array([[-x, -y, -z], [w, -z, y], [z, w, -x], [-y, x, w]])


def rotation(q):
    w, x, y, z = q
    return jnp.array([[-x, w, -z, y], [-y, z, w, -x], [-z, -y, x, w]]) @ rates(q)


def f(x, u, dt):
    position, velocity, q, force_bias, rate_bias = jnp.split(x, [3, 6, 10, 13])
    acceleration = rotation(q) @ (u[:3] - force_bias) + GRAVITY
    q = q + rates(q) @ (u[3:] - rate_bias) * dt / 2
    position = position + velocity * dt + acceleration * dt**2 / 2
    velocity = velocity + acceleration * dt
    return jnp.concatenate([position, velocity, q / jnp.linalg.norm(q), force_bias, rate_bias])


def G(x):
    identity = jnp.eye(12, dtype=x.dtype)
    turned = rates(x[6:10]) @ identity[3:6] / 2
    return jnp.concatenate([0 * identity[:3], identity[:3], turned, identity[6:]])


def navigator(gps):
    """It starts level, and heads from the first fix to the second."""
    velocity = (gps[1, 1:] - gps[0, 1:]) / (gps[1, 0] - gps[0, 0])
    heading = np.arctan2(velocity[1], velocity[0])
    q = [np.cos(heading / 2), 0, 0, np.sin(heading / 2)]
    mean = np.concatenate([gps[0, 1:], velocity, q, np.zeros(6)])
    variances = np.repeat([1, 1, 2.5e-3, 1e-2, 1e-6], [3, 3, 4, 3, 3])
    return kf.Model(
        kf.Dynamics(f, lambda x, dt: DENSITIES * dt, G=G),
        kf.LinearSensor(np.eye(3, 16), 0.01),
        kf.Gaussian(mean, variances),
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, kf.EKF(form="sqrt")], ids=["default", "sqrt"])
def test_the_smoother_finds_the_fixes_that_were_held_out(data, method):
    with np.load(data / "kitti" / "drive.npz") as drive:
        imu, gps = drive["imu"], drive["gps"]
    steps = abs(imu[:, :1] - gps[None, :, 0]).argmin(0)
    used = np.arange(len(gps)) % 5 == 0
    y = np.full((len(imu), 3), np.nan)
    y[steps[used]] = gps[used, 1:]
    result = kf.smooth(
        navigator(gps), y, times=imu[:, 0], inputs=imu[:, 1:], method=method, keep=["filtered_mean"]
    )

    def miss(mean):
        errors = np.asarray(mean)[steps[~used], :3] - gps[~used, 1:]
        return np.sqrt((errors**2).sum(1).mean())

    assert result.ok
    assert miss(result.filtered_mean) == pytest.approx(1.085, abs=0.01)
    assert miss(result.mean) == pytest.approx(0.21, abs=0.005)
