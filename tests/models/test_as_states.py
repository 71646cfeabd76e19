import numpy as np
import pytest

import kfjax as kf
from kfjax import models
from kfjax._model.places import placed
from tests import oracle
from tests.models.test_motion import assert_same_step, integrated, step
from tests.oracle import assert_close


def test_a_range_bias_is_known_or_estimated():
    motion, T = models.constant_velocity(["range"], 0.3), 6
    sensor = models.biased(models.position(motion, 2.0), 5.0)
    known = kf.Model(motion, sensor, kf.Gaussian([100, -3], [1, 4]))
    estimated = models.as_states(known, {"bias": 9.0}, drift={"bias": 0.1})
    assert estimated.linear and estimated.dynamics.names == ("range", "range_rate", "bias")

    y = 107 - 6 * np.arange(T)[:, None] + np.random.default_rng(0).normal(size=(T, 1))
    system = {
        "F": [[1, 2, 0], [0, 1, 0], [0, 0, 1]],
        "G": np.eye(3),
        "H": [[1, 0, 1]],
        "R": [[2]],
        **{name: np.zeros(shape) for name, shape in dict(B=(3, 1), c=3, D=(1, 1), d=1).items()},
    }
    for model, n, variance, drift in ((known, 2, 0, 0), (estimated, 3, 9, 0.2)):
        system["Q"] = [[0.8, 0.6, 0], [0.6, 0.6, 0], [0, 0, drift]]
        dense = {name: np.array([value] * T, float) for name, value in system.items()}
        dense |= {"m0": np.array([100, -3, 5.0]), "P0": np.diag([1.0, 4, variance])}
        expected = oracle.posterior(dense, y, np.zeros((T, 1)))
        actual = kf.filter(model, y, times=2 * np.arange(T))
        assert_close(actual.log_likelihood, expected.log_likelihood)
        assert_close(actual.mean[-1], expected.mean[-1, :n])
        assert_close(actual.cov[-1], expected.cov[-1, :n, :n])


def test_a_drifting_autoregressive_coefficient():
    rng, y = np.random.default_rng(1), [1.0]
    for a in np.linspace(0.9, -0.5, 200):
        y.append(a * y[-1] + rng.normal())
    series = models.structural(models.autoregressive(0.5, 1.0), R=0.0)
    model = models.as_states(series, {"coefficients": 0.2}, drift={"coefficients": 1e-3})
    actual = kf.filter(model, y)

    # The classical filter, in which the last reading is the next H.
    a, P = 0.5, 0.2
    for t in range(1, len(y)):
        K = P * y[t - 1] / (P * y[t - 1] ** 2 + 1)
        a, P = a + K * (y[t] - a * y[t - 1]), (1 - K * y[t - 1]) * P + 1e-3
    assert_close((actual.mean[-1, 1], actual.cov[-1, 1, 1]), (a, P))
    assert a < -0.1


def test_a_parameter_drifts_within_a_gap_of_continuous_dynamics():
    decay = kf.ContinuousDynamics(lambda x, k: -k * x, 0.3, params={"k": 0.5}, tolerance=1e-10)
    model = kf.Model(decay, kf.LinearSensor(1, 1), kf.Gaussian(0, 1))
    dynamics = models.as_states(model, {"dynamics.k": 1.0}, drift={"k": 0.02}).dynamics
    x = np.array([2.0, 0.7])
    expected = integrated(
        lambda z: np.array([-z[0] * z[1], 0]),
        lambda z: np.array([[-z[1], -z[0]], [0, 0]]),
        np.diag([0.3, 0.02]),
        x,
        3.0,
    )
    assert_same_step(step(dynamics, x, 3.0), expected, 1e-8)


def test_a_sensors_parameters_become_states_with_their_markers():
    def h(x, gain, shift):
        return gain * x + shift

    params = {"gain": kf.PerTrack(kf.Positive([2.0, 3.0])), "shift": np.array([0.0, 1.0])}
    still = kf.LinearDynamics(np.eye(2), 0.0, names=["a", "b"])
    model = kf.Model(still, kf.Sensor(h, kf.Positive(1.0), params=params), kf.Gaussian([1, 2], 0))
    model = models.as_states(models.as_states(model, {"gain": 0.0}), {"shift": np.inf})
    assert model.dynamics.names == ("a", "b", "gain", "shift_0", "shift_1")
    learned = [place.learnable.name for place, _ in placed(model) if place.learnable]
    assert sorted(learned) == ["sensor.R", "sensor.gain"]
    mean = kf.filter(model, np.full((2, 1, 2), 10.0)).mean[:, 0]
    assert_close(mean, np.array([[1, 2, 2, 8, 6], [1, 2, 3, 7, 4]]))


def test_what_cannot_be_a_state_is_refused():
    params = {"a": kf.PerStep(np.ones(3)), "q": 1.0}
    dynamics = kf.Dynamics(lambda x, a: a * x, lambda x, q: q, params=params)
    model = kf.Model(dynamics, kf.LinearSensor(1, 1, offset=0), kf.Gaussian(0, 1))
    for key, message in {"q": "noise", "R": "noise", "a": "PerStep", "b": "sensor.offset"}.items():
        with pytest.raises(ValueError, match=message):
            models.as_states(model, {key: 1.0})
    with pytest.raises(ValueError, match="only those in drift"):
        models.as_states(model, {"offset": 1.0}, drift={"H": 1.0})
    with pytest.raises(ValueError, match="negative variance"):
        models.as_states(model, {"offset": -1.0})
