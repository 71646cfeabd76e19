"""Small inputs with known answers, each of a kind that filtering libraries get wrong."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from tests.oracle import assert_close, unit

NAN = np.nan
WALK = kf.Model(kf.ContinuousDynamics(0, 1), kf.LinearSensor(1, 1), kf.Gaussian(0, 1))


def scalars(estimates):
    return np.array([estimates.mean[:, 0], estimates.cov[:, 0, 0]])


def still(n, R):
    return kf.Model(
        kf.LinearDynamics(np.eye(n), 0.3), kf.LinearSensor(np.eye(n), R), kf.Gaussian([0] * n, 1)
    )


@pytest.mark.parametrize(
    "y",
    [
        [[2, NAN]],
        np.ma.array([[2, 7]], mask=[[0, 1]]),
        [np.ma.array([2, np.inf], mask=[0, 1])],
        [[2, None]],
    ],
)
def test_a_missing_component_with_correlated_noise(y):
    run = kf.filter(still(2, [[1, 0.5], [0.5, 1]]), y)
    assert_close((run.mean[0], run.cov[0]), (np.array([1, 0]), np.diag([0.5, 1])))
    assert run.log_likelihood == pytest.approx(-2.26551, abs=1e-5)


def test_each_observed_scalar_counts_once_in_the_likelihood():
    model = kf.Model(still(3, 1).dynamics, still(3, 1).sensor, kf.Gaussian([0, 0, 0], 0))
    assert kf.log_likelihood(model, [[0, 0, 0]]) == pytest.approx(-2.75682, abs=1e-5)
    assert kf.log_likelihood(model, [[0, NAN, 0]]) == pytest.approx(-1.83788, abs=1e-5)


def test_a_scalar_covariance_fills_only_the_diagonal():
    assert_close(kf.filter(still(2, 1), np.full((2, 2), NAN)).cov[1], 1.3 * np.eye(2))


@pytest.mark.usefixtures("float32")
def test_a_wide_prior_in_float32(either_path):
    model = unit(Q=0, cov=1e8)
    assert_close(scalars(kf.filter(model, [0, 2])), np.array([[0, 1], [1, 0.5]]), 1e-6)
    assert_close(scalars(kf.smooth(model, [NAN, 1, 3])), np.array([[2] * 3, [0.5] * 3]), 1e-6)


@pytest.mark.usefixtures("float32")
def test_a_velocity_lost_under_a_wide_prior_is_reported():
    def run(width):
        motion = kf.LinearDynamics([[1, 1], [0, 1]], 0)
        model = kf.Model(motion, kf.LinearSensor([1, 0], 0.01), kf.Gaussian([0, 0], width))
        return kf.filter(model, np.arange(4))

    assert run(100).cov[1, 1, 1] == pytest.approx(0.02, rel=1e-2)
    with pytest.warns(kf.NumericalWarning, match="step 1.*form='sqrt'"):
        assert run(1e8).fault == kf.Fault.PRECISION


def test_float32_arrays_stay_float32():
    y, one = np.ones(3, np.float32), np.ones((1, 1), np.float32)
    assert kf.filter(unit(F=one), y).cov.dtype == np.float32
    assert kf.filter(jax.tree.map(np.float32, unit()), y).cov.dtype == np.float32


def test_entry_t_carries_the_state_from_t():
    smoothed = kf.smooth(unit(F=kf.PerStep([2, 3, 1e9])), [NAN, NAN, 47])
    assert_close(smoothed.mean[:, 0], np.array([6, 15, 46]))


def test_units_change_only_the_units_of_the_answer():
    y = np.array([1, NAN, 3.0])
    for scale in (1e-120, 1e120):
        run = kf.smooth(unit(Q=scale**2, R=scale**2, cov=scale**2), scale * y)
        assert_close(scalars(run) / np.array([[scale], [scale**2]]), scalars(kf.smooth(unit(), y)))


def test_a_gap_leaves_the_gradient_finite_in_every_mode():
    def score(R, y):
        return kf.log_likelihood(unit(R=R), y)

    y = jnp.array([1, NAN])
    assert_close([jax.grad(score)(1.0, y), jax.jacfwd(score)(1.0, y)], [-0.125, -0.125])
    assert_close(jax.vmap(jax.grad(score), (None, 0))(1.0, jnp.stack([y, y])), np.full(2, -0.125))


def test_a_function_may_close_over_a_differentiated_value():
    def score(gain):
        sensor = kf.Sensor(lambda x: gain * x, 1.0)
        return kf.log_likelihood(kf.Model(unit().dynamics, sensor, unit().prior), [1.0])

    assert_close(jax.grad(score)(1.0), -0.25)


@pytest.mark.slow
def test_singular_noise_and_prior():
    def model(q):
        return kf.Model(
            kf.LinearDynamics([[1, 2], [0, 1]], q * jnp.ones((2, 2))),
            kf.LinearSensor([1, 0], 1),
            kf.Gaussian([0, 0], 0),
        )

    run = kf.smooth(model(4.0), [NAN, 5])
    assert_close(
        (run.mean, run.cov),
        (np.array([[0, 0], [4, 4]]), np.array([[[0] * 2] * 2, [[0.8] * 2] * 2])),
    )
    assert_close(jax.grad(lambda q: kf.smooth(model(q), [NAN, 5]).mean.sum())(4.0), 10 / 25)


def test_an_exact_prediction_is_checked_against_its_measurement():
    assert kf.filter(unit(Q=0, R=0), [2, 2]).ok
    with pytest.warns(kf.NumericalWarning, match="step 1.*exact"):
        assert kf.filter(unit(Q=0, R=0), [2, 3]).fault == kf.Fault.CONTRADICTION


def test_repeated_times_that_are_computed_under_jit():
    stamps = jnp.repeat(jnp.linspace(0.1, 7.3, 20), 2)
    assert jax.jit(lambda p, t: kf.filter(WALK, np.ones(40), times=p * t).ok)(1.1, stamps)


def test_repeated_times():
    assert_close(scalars(kf.filter(WALK, [1, 3], times=[0, 0]))[:, 1], np.array([4 / 3, 1 / 3]))


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize(
    "times",
    [
        1.7e9 + np.array([0, 0.25]),
        np.array(["2024-01-01T00:00:00", "2024-01-01T00:00:00.25"], "datetime64[ns]"),
        [datetime.datetime(2024, 1, 1, 0, 0, 0, n, datetime.UTC) for n in (0, 250_000)],
    ],
)
def test_intervals_are_taken_before_any_cast(times):
    assert kf.filter(WALK, [NAN, NAN], times=times).cov[1] == 1.25
    assert jax.jit(kf.filter)(WALK, kf.Tracks([[NAN, NAN]], times=[times]))[0].cov[1] == 1.25


@pytest.mark.usefixtures("float32")
def test_rounding_beyond_the_noise_is_a_warning():
    with pytest.warns(kf.NumericalWarning, match="rounding exceeds the noise.*setup"):
        kf.filter(unit(R=1e-4, mean=5e6), [5e6, 5e6])


def test_angles_are_wrapped_in_filter_and_smoother():
    def run(centre):
        model = kf.Model(
            kf.LinearDynamics(1, 0.1, offset=0.2, angles=[0]),
            kf.LinearSensor(1, 0.1, angles=[0]),
            kf.Gaussian(centre - 0.3, 0.1),
        )
        return kf.smooth(model, np.angle(np.exp(1j * (centre + np.array([0.1, -0.2, 0.3, 0.2])))))

    across, away = run(3.1), run(0.0)
    assert_close(across.mean, np.angle(np.exp(1j * (np.asarray(away.mean) + 3.1))))
    assert_close(across.log_likelihood, away.log_likelihood)


def test_drag_from_rest_in_a_users_function_names_the_cause():
    dynamics = kf.Dynamics(lambda v: v - jnp.linalg.norm(v) * v, 1.0)
    with pytest.warns(kf.NumericalWarning, match="step 0.*norm"):
        run = kf.filter(kf.Model(dynamics, still(2, 1).sensor, still(2, 1).prior), np.zeros((2, 2)))
    assert (run.ok, run.failed_step, run.fault) == (False, 0, kf.Fault.DYNAMICS)


def test_what_a_trace_hides_from_the_checks_fails_in_the_run():
    run = jax.jit(lambda Q, times: kf.filter(unit(Q=Q), [1, 2, 3], times=times))
    assert run(1.0, jnp.array([0, 2, 1])).fault == kf.Fault.TIME
    assert run(-0.01, jnp.array([0, 1, 2])).fault == kf.Fault.DYNAMICS


def test_a_sum_of_many_steps_keeps_its_precision_in_float32(float32):
    y = np.random.default_rng(0).normal(size=300_000).astype(np.float32)
    expected = -(y.astype(float) ** 2 + np.log(2 * np.pi)).sum() / 2
    assert kf.log_likelihood(unit(Q=0, cov=0), y) == pytest.approx(expected, rel=3e-7)
