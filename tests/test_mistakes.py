"""Typical mistakes, each of which gets a message that says how to put it right."""

import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from tests.oracle import unit

MOTION = kf.LinearDynamics([[1, 1], [0, 1]], 0.1)
SENSOR = kf.LinearSensor([[1, 0]], 1)
PRIOR = kf.Gaussian([0, 0], 1)
MODEL = kf.Model(MOTION, SENSOR, PRIOR)
Y, BATCH = np.zeros(5), np.zeros((3, 5, 1))


def run(dynamics=MOTION, sensor=SENSOR, prior=PRIOR, y=Y, **options):
    return kf.filter(kf.Model(dynamics, sensor, prior), y, **options)


def spoilt(array, at, value):
    array = np.array(array, float)
    array[at] = value
    return array


MISTAKES = {
    r"order is Model\(dynamics, sensor, prior\)": lambda: kf.Model(SENSOR, MOTION, PRIOR),
    r"such as Gaussian\(mean, cov\)": lambda: kf.Model(MOTION, SENSOR, (np.zeros(2), np.eye(2))),
    "first argument must be a Model": lambda: kf.filter(Y, MODEL),
    r"use Dynamics\(f, Q\)": lambda: kf.LinearDynamics(lambda x: x, 1),
    r"use LinearSensor\(H, R\)": lambda: kf.Sensor(np.eye(2), 1),
    r"'drag', which is none of t, dt, u.*params=": lambda: kf.Dynamics(lambda x, drag: x, 1),
    r"\['darg'\], which no function": lambda: kf.Dynamics(
        lambda x, drag=1: x, 1, params={"darg": 2.0}
    ),
    "must take the state first": lambda: kf.ContinuousDynamics(lambda t, x: x, 1),
    r"jnp\.sin for np\.sin": lambda: run(kf.Dynamics(lambda x: np.sin(x), 1)),
    r"jnp\.where for an `if`": lambda: run(kf.Dynamics(lambda x: x if x[0] > 0 else -x, 1)),
    "returned None; it must return": lambda: run(kf.Dynamics(lambda x: None, 1)),
    r"dynamics\.f .*shape \(1,\); expected \(2,\)": lambda: run(kf.Dynamics(lambda x: x[:1], 1)),
    r"sensor\.h has shape \(2, 1\); expected a vector": lambda: run(
        sensor=kf.Sensor(lambda x: x[:, None], 1)
    ),
    r"sensor\.H has shape \(2, 1\); expected \(any, 2\)": lambda: run(
        sensor=kf.LinearSensor([[1], [0]], 1)
    ),
    r"prior\.mean has shape \(2, 1\); expected a vector": lambda: run(
        prior=kf.Gaussian([[0], [0]], 1)
    ),
    "because the prior has 1 state": lambda: run(prior=kf.Gaussian(0, 1)),
    r"dynamics\.F .*wrap it in PerStep": lambda: run(kf.LinearDynamics(np.ones((5, 2, 2)), 1)),
    r"sensor\.R .*wrap it in PerStep": lambda: run(sensor=kf.LinearSensor([1, 0], np.ones(5))),
    "PerStep with 4 entries; expected 5": lambda: kf.filter(unit(F=kf.PerStep(np.ones(4))), Y),
    "PerTrack with 2 entries, but there are 3": lambda: kf.filter(
        unit(Q=kf.PerTrack([1, 2])), BATCH
    ),
    r"PerTrack\(Positive\(values\)\)": lambda: kf.Positive(kf.PerTrack([1.0, 2.0])),
    "for a full one use Covariance": lambda: kf.Positive(np.eye(2)),
    "or a diagonal, use Positive": lambda: kf.Covariance(1.0),
    "name it in params and compute in a function": lambda: np.eye(2) * kf.Positive(1.0),
    r"sensor\.R must be a covariance, but has a negative": lambda: kf.LinearSensor(1, -1),
    "must be a symmetric": lambda: kf.Gaussian([0, 0], np.linalg.cholesky([[2, 1], [1, 2]])),
    "not positive semidefinite": lambda: kf.Gaussian([0, 0], [[1e-20, 2], [2, 1e20]]),
    r"dynamics\.Q .* at track 1, step 3": lambda: unit(
        Q=kf.PerTrack(kf.PerStep(spoilt(BATCH, (1, 3), -1)))
    ),
    r"needs a last axis: y\[\.\.\., None\]": lambda: run(y=np.zeros((3, 5))),
    r"use Tracks\(y\)": lambda: run(y=[np.zeros(3), np.zeros(4)]),
    "one array per track": lambda: kf.Tracks(Y),
    r"use Tracks\(values, times=": lambda: run(y=kf.Tracks([Y]), times=np.arange(5)),
    "y is infinite at track 2, step 1.*NaN if missing": lambda: run(
        y=spoilt(BATCH, (2, 1), np.inf)
    ),
    "backwards at step 2; expected times in order": lambda: run(y=Y[:3], times=[0, 2, 1]),
    r"backwards at track 1 \('b'\), step 1": lambda: run(
        y=kf.Tracks([[1], [1, 2]], times=[[5], [1, 0]], ids="ab")
    ),
    r"times has shape \(\); expected \(5,\)": lambda: run(times=0.1),
    "inputs is NaN or infinite at step 4": lambda: kf.filter(
        unit(B=1), Y, inputs=spoilt(Y, 4, np.nan)
    ),
    "one row for each step": lambda: kf.filter(unit(B=1), Y, inputs=Y[:4]),
    "Pass inputs=": lambda: kf.filter(unit(B=1), Y),
    "with the brackets": lambda: run(method=kf.EKF),
    r"Use EKF\(\)": lambda: run(kf.Dynamics(jnp.sin, 1), method=kf.KF()),
    "form must be one of": lambda: kf.KF(form="cholesky"),
    "Did you mean 'innovation'": lambda: run(keep=["innovations"]),
    r"keep=\['gain'\]": lambda: run().gain,
    "angles lists indices": lambda: kf.LinearSensor(1, 1, angles=[True]),
    r"State from kfjax\.init": lambda: kf.update(MODEL, PRIOR, 1.0),
    "Positive": lambda: kf.fit(MODEL, Y),
}


@pytest.mark.parametrize("advice", MISTAKES)
def test_the_message_says_what_to_do(advice):
    kind = {"name it in": TypeError, "keep=": AttributeError}
    expected = next(
        (error for start, error in kind.items() if advice.startswith(start)), ValueError
    )
    with pytest.raises(expected, match=advice):
        MISTAKES[advice]()
