"""Models that between them use everything that a file can name."""

import numpy as np

import kfjax as kf
from kfjax import models, transforms


def decay(x, rate):
    return x - rate * x


def reading(x):
    return x[:1] ** 2


def marked():
    """The model in version_1.json."""
    dynamics = kf.Dynamics(
        decay,
        kf.Covariance([[0.5, 0.1], [0.1, 1 / 3]], name="noise"),
        params={"rate": kf.Bounded(0.1, 0, np.inf)},
    )
    sensor = kf.LinearSensor([[1, kf.Real(0.25)]], kf.PerStep(np.array([1, 2, 3], np.float32)))
    return kf.Model(dynamics, sensor, kf.Gaussian([0.1, -0.2], kf.Positive(2.0)))


def every_kind():
    cv, step = models.constant_velocity(2, kf.Positive(1.0)), kf.LinearDynamics(0.9, 1.0)
    seen, prior = models.position(cv, 1.0), kf.Gaussian(np.ones(4), 1.0)
    moving = kf.Model(cv, seen, prior)
    scalar = kf.Model(step, kf.LinearSensor(1, 1), kf.Gaussian(0, 1))
    drifting = kf.Model(models.random_walk(1, 1.0), scalar.sensor, scalar.prior)
    ragged = kf.PerTrack([kf.PerStep([1.0, 2]), kf.PerStep([1.0, 2, 3])])
    mixture = kf.Mixture(kf.Probabilities([0.5, 0.5, 0]), [0, 1, 2], 1.0)
    stack = models.stack(
        z=models.biased(seen, kf.Real([0, 0])),
        radar=models.range_bearing(cv, 1.0),
        beacons=models.beacon_ranges(cv, 1.0, beacons=np.eye(2)),
    )
    parts = models.level(1.0) + models.trend(1.0, 1.0) + models.seasonal(4, 1.0)
    parts += models.autoregressive([0.5], 1.0) + models.mean_reverting(3.0, 1.0)
    motions = [
        models.singer(2, 1.0, time_constant=2.0),
        models.oscillator(2, 1.0, frequency=1.0),
        models.coordinated_turn(2, 1.0, turn_Q=1.0),
        models.flight(2, 1.0, drag=kf.Positive(0.1)),
        models.falling_body(1.0),
        models.ten_state_flight(1.0),
    ]
    return [
        marked(),
        kf.Model(kf.LinearDynamics(1, ragged), kf.Sensor(reading, 1), mixture),
        kf.Model(kf.Switching([step, step], np.eye(2)), scalar.sensor, kf.Mixture.grid(0, 1, 3)),
        kf.Model(cv, stack, kf.Diffuse(4)),
        models.start(cv, seen, known={"x_rate": kf.Gaussian(0, 1)}),
        models.structural(parts, 1.0),
        models.as_states(marked(), {"dynamics.rate": 1.0}),
        *(
            kf.Model(f, models.position(f, 1.0), kf.Gaussian(np.ones(len(f.names)), 1.0))
            for f in motions
        ),
        transforms.inflate(moving, Q=kf.Positive(2.0), R=3.0),
        transforms.change_state(moving, 2 * np.eye(4)),
        transforms.coloured_measurement_noise(scalar, step),
        transforms.coloured_process_noise(scalar, step),
        transforms.coloured_process_noise(drifting, kf.ContinuousDynamics(-1.0, 1.0)),
        transforms.same_step_correlation(scalar, 0.1),
    ]
