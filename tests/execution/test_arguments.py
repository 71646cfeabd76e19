"""Arguments are read as they were meant: their precision, their masks, their times and dates."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kfjax as kf
from kfjax import models, transforms
from tests.oracle import assert_close

pytestmark = pytest.mark.usefixtures("quick_compilation")

NAN = np.nan
WALK, SENSOR, PRIOR = kf.LinearDynamics(1, 1), kf.LinearSensor(1, 1), kf.Gaussian(0, 1)
UNIT = kf.Model(WALK, SENSOR, PRIOR)
PLANE = kf.Model(
    kf.LinearDynamics(np.eye(2), 1), kf.LinearSensor(np.eye(2), 1), kf.Gaussian([0, 0], 1)
)


@pytest.mark.parametrize("taken", ["nothing", "the prior", "a series"])
def test_float32_readings_do_not_lower_the_precision(taken):
    y = (5e6 + 3 * np.random.default_rng(0).normal(size=2000)).astype(np.float32)
    mean = y[:1] if taken == "the prior" else float(y[0])
    R = kf.PerStep(np.full_like(y, 9)) if taken == "a series" else 9
    run = kf.filter(
        kf.Model(kf.LinearDynamics(1, 0), kf.LinearSensor(1, R), kf.Gaussian(mean, 9)), y
    )
    # With no process noise, the estimate is the average of the prior mean and the readings.
    assert_allclose(run.mean[-1, 0], np.r_[y[0], y].astype(float).mean(), rtol=0, atol=1e-6)
    assert_allclose(run.cov[-1, 0, 0], 9 / 2001)


HOLDERS = {
    "PerStep": kf.PerStep,
    "PerTrack": kf.PerTrack,
    "both": lambda a: kf.PerTrack(kf.PerStep(a)),
    "a list of PerStep": lambda a: kf.PerTrack([kf.PerStep(row) for row in a]),
    "Real": kf.Real,
    "LinearDynamics": lambda a: kf.LinearDynamics(a, a, B=a, G=a, offset=a[0]),
    "ContinuousDynamics": lambda a: kf.ContinuousDynamics(a, a, B=a, G=a, offset=a[0]),
    "LinearSensor": lambda a: kf.LinearSensor(a, a, D=a, offset=a[0]),
    "params": lambda a: kf.Sensor(lambda x, p: x, 1, params={"p": {"a": a, "b": [a, a[0]]}}),
    "a pytree for h": lambda a: kf.Sensor(jax.tree_util.Partial(jnp.matmul, a), 1),
    "Gaussian": lambda a: kf.Gaussian(a[0], a),
    "Mixture": lambda a: kf.Mixture(a[0], a, a),
    "Switching": lambda a: kf.Switching([WALK, WALK], a, a[0]),
    "a stock sensor": lambda a: models.beacon_ranges(models.constant_velocity(2, a), a, beacons=a),
    "a transform": lambda a: transforms.change_state(PLANE, a),
    "a method": lambda a: kf.CovarianceFloor(kf.KF(), floor=a[0]),
    "a tracker": lambda a: kf.design.SteadyStateKF(dt=a[0, 0, ...]),
    "Tracks": lambda a: kf.Tracks([a], times=[a[1]], inputs=[a]),
    "Tracks.from_rows": lambda a: kf.Tracks.from_rows(a, [2], times=a[1], inputs=a),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_arrays_are_copied(holder):
    memory = np.empty(12)  # JAX shares an array that starts at a multiple of 64 bytes
    buffer = memory[-memory.ctypes.data % 64 // 8 :][:4].reshape(2, 2)
    buffer[:] = [[0.75, 0.25], [0.25, 0.75]]
    held, expected = HOLDERS[holder](buffer), HOLDERS[holder](buffer.copy())
    buffer[:] = 7
    assert_close(jax.tree.leaves(held), jax.tree.leaves(expected), 0)


def test_models_from_one_buffer_keep_their_own_values():
    buffer, built = np.empty(1), []
    for buffer[:] in (1.0, 3.0):
        built.append(kf.Model(WALK, kf.LinearSensor(1, kf.PerStep(buffer)), PRIOR))
    assert_allclose([kf.filter(model, [2.0]).mean[0, 0] for model in built], [1, 0.5])


def test_a_fit_keeps_its_own_data_for_its_standard_errors():
    model = kf.Model(kf.LinearDynamics(0, 0), kf.LinearSensor(0, kf.Positive(1.0)), PRIOR)
    memory = np.random.default_rng(0).normal(size=72)
    y = memory[-memory.ctypes.data % 64 // 8 :][:64]  # JAX shares memory that is aligned like this
    fitted, expected = kf.fit(model, y), np.mean(y**2) * np.sqrt(2 / 64)
    y *= 0.5
    assert_allclose(fitted.stderr["sensor.R"], expected, rtol=1e-3)


def test_masks_hide_values_at_any_depth():
    rows = [np.ma.array([2.0, 99.0], mask=[0, 1]), [np.ma.masked, 4.0]]
    expected = kf.filter(PLANE, [[2.0, NAN], [NAN, 4.0]]).mean
    assert_allclose(expected[0], [1, 0])
    assert_allclose(kf.filter(PLANE, rows).mean, expected)
    assert_allclose(kf.filter(PLANE, [rows, tuple(rows)]).mean[1], expected)
    assert_allclose(kf.filter(PLANE, kf.Tracks([rows])).mean[0], expected)
    traced = jax.jit(lambda last: kf.filter(PLANE, [rows[0], [np.ma.masked, last]]).mean)
    assert_allclose(traced(4.0), expected)
    assert_allclose(kf.update(PLANE, kf.init(PLANE), [2.0, np.ma.masked]).mean, expected[0])


def test_a_masked_parameter_or_date_is_missing():
    hidden = np.ma.array([1.0, 2.0], mask=[0, 1])
    with pytest.raises(ValueError, match="must be finite"):
        kf.Sensor(lambda x, p: p * x, 1, params={"p": hidden})
    with pytest.raises(ValueError, match="must be finite"):
        kf.LinearSensor([[hidden]], 1)
    days = np.ma.array(np.array(["2020-01-01", "2020-01-02"], "M8[D]"))
    assert_array_equal(np.diff(kf.Tracks([[1, 2]], times=[days]).times[0]), [86400])
    days[1] = np.ma.masked
    with pytest.raises(ValueError, match="times is missing or infinite at step 1"):
        kf.filter(UNIT, [1, 2], times=days)


def test_a_frame_of_nullable_columns():
    plain = np.array([[1.0, 2.5], [NAN, 0.5], [3.0, NAN]])
    frame = pd.DataFrame(plain).astype({0: "Int64", 1: "Float64"})
    expected = kf.filter(PLANE, plain).mean
    for y in (frame, frame.to_numpy(), frame.to_numpy().tolist()):
        assert_allclose(kf.filter(PLANE, y).mean, expected)
    assert_allclose(kf.filter(PLANE, kf.Tracks([frame])).mean[0], expected)
    unknown = kf.Model(PLANE.dynamics, kf.LinearSensor(np.eye(2), kf.Positive(1.0)), PLANE.prior)
    assert_close(kf.fit(unknown, frame).params, kf.fit(unknown, plain).params)


def test_periods_count_from_their_starts():
    months = pd.period_range("2020-01", periods=3, freq="M")
    model = kf.Model(kf.ContinuousDynamics(0.0, 1 / 86400), SENSOR, PRIOR)
    for times in (months, pd.Series(months), list(months)):
        assert_allclose(kf.filter(model, [NAN] * 3, times=times).cov[:, 0, 0], [1, 32, 61])
    tracks = kf.Tracks([pd.Series([NAN] * 3, months)], times=[months])
    assert_allclose(kf.filter(model, tracks).cov[0, :, 0, 0], [1, 32, 61])


MONTHS = np.arange("2000-01", "2002-01", dtype="M8[M]")
IN_STEPS = {
    "the period of seasonal is 12 s": lambda: models.seasonal(12, 0.0, harmonics=1),
    "the interval of autoregressive is 1 s": lambda: models.autoregressive(0.5, 1.0),
    "the time_constant of mean_reverting is 3 s": lambda: models.mean_reverting(3.0, 1.0),
    "the time_constant of singer is 3 s": lambda: models.singer(1, 1.0, time_constant=3.0),
    "the period of oscillator is 12 s": lambda: models.oscillator(1, 1.0, frequency=np.pi / 6),
}


@pytest.mark.parametrize("complaint", IN_STEPS)
def test_dates_with_a_time_that_was_meant_in_steps_give_a_warning(complaint):
    dynamics, y = IN_STEPS[complaint](), np.sin(np.arange(24.0))
    n = len(dynamics.names)
    model = kf.Model(dynamics, kf.LinearSensor(np.eye(n)[:1], 1), kf.Gaussian(np.zeros(n), 1))
    with pytest.warns(UserWarning, match=complaint) as caught:
        kf.log_likelihood(model, y, times=MONTHS)
    assert caught[0].filename == __file__
    seconds = np.datetime64("2000-01-01T00:00:00") + np.arange(24)
    assert_allclose(kf.log_likelihood(model, y, times=seconds), kf.log_likelihood(model, y))


def test_dates_are_known_wherever_they_go():
    y, year = np.sin(np.arange(24.0)), 365.25 * 86400
    model = models.structural(models.seasonal(12, 0.0, harmonics=1), 1.0)
    tracks = kf.Tracks([y, y], times=[MONTHS, MONTHS])[0]
    with pytest.warns(UserWarning, match="count in seconds"):
        kf.forecast(model, tracks, [86400])
    with pytest.warns(UserWarning, match="count in seconds"):
        next(kf.stream(model, [tracks]))
    # Following the advice, there is no warning.
    assert kf.filter(models.structural(models.seasonal(year, 0.0, harmonics=2), 1.0), tracks).ok


def test_inputs_that_nothing_reads_give_a_warning():
    with pytest.warns(UserWarning, match="inputs are ignored") as caught:
        kf.filter(UNIT, [1.0, 2.0], inputs=[1.0, 2.0])
    with pytest.warns(UserWarning, match="inputs are ignored") as live:
        kf.predict(UNIT, kf.init(UNIT), u=1.0)
    assert caught[0].filename == live[0].filename == __file__
    with pytest.warns(UserWarning, match="inputs are ignored"):
        kf.simulate(UNIT, 0, inputs=[1.0, 2.0])
    for sensor in (kf.LinearSensor(1, 1, D=1), kf.LinearSensor(1, lambda x, u: u[0])):
        model = transforms.inflate(kf.Model(WALK, models.stack(only=sensor), PRIOR), R=2.0)
        assert kf.filter(model, [1.0, 2.0], inputs=[1.0, 2.0]).ok


AVERAGING = kf.Model(WALK, kf.LinearSensor(1, lambda x, dt: 1 / dt), PRIOR)
BY_INPUT = kf.Model(WALK, kf.LinearSensor(1, lambda x, u: 1 / u[0]), PRIOR)
NOT_READING = kf.Model(WALK, kf.LinearSensor(1, lambda x, t, dt: 1 + t), PRIOR)
READINGS = np.array([1.0, 2.0, 0.5, 3.0])
EVEN, UNEVEN = 0.1 * np.arange(4), np.array([0.0, 0.1, 0.5, 0.9])


def streamed(model, times, inputs=None):
    halves = slice(2), slice(2, 4)
    chunks = [
        kf.Tracks(
            [READINGS[at]], times=[times[at]], inputs=None if inputs is None else [inputs[at]]
        )
        for at in halves
    ]
    return np.concatenate([chunk.mean[0] for chunk in kf.stream(model, chunks)])


def test_a_stream_whose_sensor_reads_dt_is_one_run_or_is_refused():
    assert_allclose(streamed(AVERAGING, EVEN), kf.filter(AVERAGING, READINGS, times=EVEN).mean)
    with pytest.raises(ValueError, match=r"taken to be 0\.1, but it is 0\.4"):
        streamed(AVERAGING, UNEVEN)
    whole = kf.filter(AVERAGING, READINGS, times=UNEVEN).mean
    assert_allclose(streamed(BY_INPUT, UNEVEN, np.array([0.1, 0.4, 0.4, 0.4])), whole)
    whole = kf.filter(NOT_READING, READINGS, times=UNEVEN).mean
    assert_allclose(streamed(NOT_READING, UNEVEN), whole)


def test_a_forecast_whose_sensor_reads_dt_continues_the_filter_or_is_refused():
    last = kf.filter(AVERAGING, READINGS, times=UNEVEN)
    ahead = kf.forecast(AVERAGING, READINGS, [0.4, 0.8], times=UNEVEN)
    assert_allclose(ahead.mean[1], last.mean[-1])
    assert_allclose(ahead.measurement_cov[1], last.cov[-1] + 2 + 1 / 0.4)
    for lead in ([5.0], [0.4, 5.0]):
        with pytest.raises(ValueError, match="depends on dt"):
            kf.forecast(AVERAGING, READINGS, lead, times=UNEVEN)
    assert kf.forecast(NOT_READING, READINGS, [0.4, 5.0], times=UNEVEN).ok
