"""Real filters, for the tests that need more than a random program."""

import jax
import jax.numpy as jnp
import numpy as np

import kfjax as kf


def _slope(x, damping):
    return jnp.array([x[1], -jnp.sin(x[0]) - damping * jnp.tanh(x[1])])


def _euler_step(x, dt, damping):
    return x + dt * _slope(x, damping)


def _reading(x):
    return jnp.arctan2(x[:1], 2.0) + jnp.round(x[1] / 100) + (2 + x[1] ** 2) ** 0.3


def _observed(dynamics):
    prior = kf.Gaussian(np.array([0.5, 0]), np.eye(2))
    return kf.Model(dynamics, kf.Sensor(_reading, R=0.2 * np.eye(1)), prior)


def pendulum(damping):
    return _observed(kf.Dynamics(_euler_step, Q=0.1 * np.eye(2), params={"damping": damping}))


def integrated_pendulum(damping):
    """It has an adaptive integrator, for whose gradient XLA takes long to compile a reference."""
    return _observed(kf.ContinuousDynamics(_slope, Q=0.1 * np.eye(2), params={"damping": damping}))


def results(model):
    """The filtered means of some tracks with gaps, and a derivative of their log-likelihood."""
    y = 1 + np.random.default_rng(0).normal(size=(5, 6, 1)) / 2
    y[1, 2] = np.nan
    t = np.arange(6) / 4
    slope = jax.grad(lambda x: kf.log_likelihood(model(x), y, times=t).sum())(0.3)
    return np.asarray(kf.filter(model(0.3), y, times=t).mean).tolist(), float(slope)
