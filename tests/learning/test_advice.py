"""What a failed fit advises, tried on an input that gives that advice."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import kfjax as kf
from tests.learning.levels import best_level, level, unknown_level, variances, walks

Y = walks(0, 100)


def test_a_fit_that_ran_out_of_steps_carries_on_from_its_model():
    with pytest.warns(kf.NumericalWarning, match=r"Fit its \.model again"):
        stopped = kf.fit(unknown_level(1e4, 1e4), Y, max_steps=3)
    assert_allclose(variances(kf.fit(stopped.model, Y)), best_level(Y), rtol=1e-4)


def test_a_lower_learning_rate_mends_a_stalled_optax_fit():
    with pytest.warns(kf.NumericalWarning, match="lower or decay the learning rate"):
        kf.fit(unknown_level(), Y, optimizer=optax.sgd(30.0))
    assert kf.fit(unknown_level(), Y, optimizer=optax.sgd(2.0)).converged


def test_a_runaway_ends_when_the_value_is_fixed_or_penalised():
    y = np.column_stack([Y, np.zeros(100)])

    def model(R):
        sensor = kf.LinearSensor([[1.0], [0.0]], R)
        return kf.Model(kf.LinearDynamics(1.0, kf.Positive(1.0)), sensor, kf.Gaussian(0.0, 10.0))

    with pytest.warns(kf.NumericalWarning, match="fix the value, or add a penalty"):
        kf.fit(model(kf.Positive(np.ones(2))), y)
    fixed = kf.fit(model([[kf.Positive(1.0), 0.0], [0.0, 1.0]]), y)
    penalised = kf.fit(
        model(kf.Positive(np.ones(2))), y, penalty=lambda p: 1e-6 * (1 / p["sensor.R"]).sum()
    )
    for fitted in (fixed, penalised):
        assert_allclose(fitted.params["dynamics.Q"], best_level(Y)[0], rtol=1e-3)


def test_a_wall_is_named_and_a_marker_mends_it():
    y = np.sin(np.arange(100) / 5)  # its best R would be negative
    with pytest.warns(kf.NumericalWarning, match="Just beyond these values the filter fails"):
        kf.fit(level(kf.Positive(1.0), kf.Real(1.0)), y)
    assert list(kf.fit(unknown_level(), y).boundary) == ["sensor.R"]


def test_a_kink_stalls_a_fit_and_smoothing_it_helps():
    with pytest.warns(kf.NumericalWarning, match="kink"):
        kf.fit(unknown_level(), Y, penalty=lambda p: 20 * abs(p["sensor.R"] - 1.5))
    fitted = kf.fit(unknown_level(), Y, penalty=lambda p: 20 * jnp.hypot(p["sensor.R"] - 1.5, 0.01))
    assert_allclose(fitted.params["sensor.R"], 1.5, atol=0.01)


def dry(v, friction):
    return -friction * jnp.sign(v)


def smoothed(v, friction):
    return -friction * jnp.tanh(v / 0.01)


def sliding(f, friction):
    """A block that slows from a speed of 1."""
    dynamics = kf.ContinuousDynamics(f, 1e-6, params={"friction": kf.Positive(friction)})
    return kf.Model(dynamics, kf.LinearSensor(1.0, kf.Positive(1e-4)), kf.Gaussian(1.0, 1e-6))


@pytest.mark.slow
def test_a_discontinuity_is_reported_promptly_and_smoothing_it_helps():
    times = np.linspace(0, 2, 41)
    y = np.maximum(1 - 0.8 * times, 0) + 0.01 * np.random.default_rng(0).normal(size=41)
    with pytest.warns(kf.NumericalWarning, match="starting values.*discontinuity"):
        assert len(kf.fit(sliding(dry, 1.0), y, times=times).history) == 1
    # From here the block does not stop, so only the way to the optimum is barred.
    for optimizer in (None, optax.adam(0.1)):
        with pytest.warns(kf.NumericalWarning, match="kept failing.*discontinuity"):
            fitted = kf.fit(sliding(dry, 0.3), y, times=times, optimizer=optimizer)
        assert len(fitted.history) < 50
    fitted = kf.fit(sliding(smoothed, 0.3), y, times=times)
    assert_allclose(fitted.params["dynamics.friction"], 0.8, rtol=0.02)
