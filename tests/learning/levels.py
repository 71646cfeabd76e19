"""The local level, and an independent maximum-likelihood fit of it."""

import numpy as np
import scipy.optimize

import kfjax as kf


def level(Q, R, mean=0.0, cov=10.0):
    return kf.Model(kf.LinearDynamics(1.0, Q), kf.LinearSensor(1.0, R), kf.Gaussian(mean, cov))


def unknown_level(Q=1.0, R=1.0, **prior):
    return level(kf.Positive(Q), kf.Positive(R), **prior)


def each(value, tracks):
    return kf.PerTrack(kf.Positive(np.full(tracks, value)))


def walks(seed, *shape, Q=0.5, R=2.0):
    """Noisy random walks along the last axis."""
    rng = np.random.default_rng(seed)
    return (Q**0.5 * rng.normal(size=shape)).cumsum(-1) + R**0.5 * rng.normal(size=shape)


def dense_log_likelihood(y, Q, R, cov=10.0):
    steps = np.flatnonzero(~np.isnan(y))
    S = cov + Q * np.minimum.outer(steps, steps) + R * np.eye(len(steps))
    return -(y[steps] @ np.linalg.solve(S, y[steps]) + np.linalg.slogdet(2 * np.pi * S)[1]) / 2


def maximise(function, start):
    """The positive arguments at which a function is largest."""
    options = {"xatol": 1e-7, "fatol": 1e-10, "maxfev": 5000}
    found = scipy.optimize.minimize(
        lambda z: -function(*np.exp(z)), np.log(start), method="Nelder-Mead", options=options
    )
    return np.exp(found.x)


def best_level(*tracks):
    return maximise(lambda Q, R: sum(dense_log_likelihood(y, Q, R) for y in tracks), [1, 1])


def variances(fitted):
    return np.array([fitted.params["dynamics.Q"], fitted.params["sensor.R"]])


def covariance_by_differences(log_likelihood, at, share=1e-3):
    """The inverse of the negative Hessian, from values alone."""
    at = np.asarray(at, float)
    steps = np.diag(share * abs(at))

    def mixed(a, b):
        corners = [i * j * log_likelihood(at + i * a + j * b) for i in (1, -1) for j in (1, -1)]
        return sum(corners) / (4 * a.sum() * b.sum())

    return np.linalg.inv([[-mixed(a, b) for a in steps] for b in steps])
