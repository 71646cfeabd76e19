"""Small systems, and estimates made by hand, for testing statistics without running a filter."""

import numpy as np

import kfjax as kf

F = np.eye(4) + np.eye(4, k=2)
G = np.vstack([np.eye(2) / 2, np.eye(2)])
GRAVITY = G @ [0, -0.3]
START = np.array([0, 0, 12.0, 9.0])


def thrown(Q=0.02, R=1.0):
    dynamics = kf.LinearDynamics(F, Q, G=G, offset=GRAVITY)
    return kf.Model(dynamics, kf.LinearSensor(np.eye(2, 4), R), kf.Gaussian(START, 1.0))


def throws(seed, *, Q=0.02, R=1.0, drag=0.0, tracks=20, steps=60):
    """True states and measurements, with a tenth of the components missing."""
    rng = np.random.default_rng(seed)
    x, states = START + rng.normal(size=(tracks, 4)), []
    for _ in range(steps):
        states.append(x)
        resistance = drag * np.linalg.norm(x[:, 2:], axis=1, keepdims=True) * x[:, 2:]
        x = x @ F.T + GRAVITY + (rng.normal(0, Q**0.5, (tracks, 2)) - resistance) @ G.T
    states = np.stack(states, 1)
    y = states[..., :2] + rng.normal(0, R**0.5, (tracks, steps, 2))
    return states, np.where(rng.random(y.shape) < 0.1, np.nan, y)


def made(ids=None, names=None, fault=None, **fields):
    """Estimates that hold these arrays, which have an axis of tracks."""
    tracks = len(next(iter(fields.values())))
    fault = np.zeros(tracks, int) if fault is None else np.asarray(fault)
    return kf.Estimates(
        np.zeros(tracks), fault, np.where(fault, 3, -1), (fields,), None, names, ids
    )
