"""Each piece of advice for a fault, tried on an input that gives that fault.

That for `Fault.INTEGRATION` is tried with the integrator's tests.
"""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kfjax as kf
from kfjax import models
from tests.accuracy import campaign, cases
from tests.oracle import unit

pytestmark = pytest.mark.usefixtures("quick_compilation")

Y = np.sin(np.arange(12.0) ** 2).cumsum()


def assert_fails(fault, run, *arguments, **options):
    with pytest.warns(kf.NumericalWarning) as caught:
        run(*arguments, **options)
    assert any(fault.advice in str(warning.message) for warning in caught)


def traced_fault(build, value, **options):
    return jax.jit(lambda x: kf.filter(build(x), Y, **options).fault)(value)


def test_a_traced_value_is_named_outside_jit():
    for fault, name, build in [
        (kf.Fault.PRIOR, "prior.cov", lambda x: unit(cov=x)),
        (kf.Fault.DYNAMICS, "dynamics.Q", lambda x: unit(Q=x)),
    ]:
        assert traced_fault(build, -5.0) == fault
        with pytest.raises(ValueError, match=name):
            kf.filter(build(-5.0), Y)
    assert traced_fault(lambda x: unit(R=x), np.nan) == kf.Fault.SENSOR
    with pytest.raises(ValueError, match=r"sensor\.R"):
        kf.filter(unit(R=np.nan), Y)


def test_drag_from_rest():
    def fall(x):
        v = x[2:]
        return x + 0.1 * jnp.concatenate([v, -0.1 * jnp.linalg.norm(v) * v - jnp.array([0, 9.81])])

    at_rest, y = kf.Gaussian(np.zeros(4), 1.0), np.zeros((4, 2))
    model = kf.Model(kf.Dynamics(fall, 0.1), kf.LinearSensor(np.eye(2, 4), 1.0), at_rest)
    assert_fails(kf.Fault.DYNAMICS, kf.filter, model, y)
    assert kf.filter(dataclasses.replace(model, prior=kf.Gaussian([0, 0, 0, -0.01], 1.0)), y).ok
    assert kf.filter(dataclasses.replace(model, dynamics=models.flight(2, Q=0.1, drag=0.1)), y).ok


def test_a_bearing_from_the_origin():
    motion, y = models.constant_velocity(2, Q=0.1), np.array([[10, 0.5], [11, 0.5], [12, 0.5]])

    def sight(x):
        return jnp.array([jnp.linalg.norm(x[:2]), jnp.arctan2(x[1], x[0])])

    model = kf.Model(motion, kf.Sensor(sight, 0.01), kf.Gaussian(np.zeros(4), 100.0))
    assert_fails(kf.Fault.SENSOR, kf.filter, model, y)
    assert kf.filter(dataclasses.replace(model, prior=kf.Gaussian([5, 5, 0, 0], 100.0)), y).ok
    assert kf.filter(models.start(motion, models.range_bearing(motion, R=0.01), y), y).ok


def trend(prior):
    return kf.Model(kf.LinearDynamics([[1, 0.7], [0, 1]], 0.1), kf.LinearSensor([1, 0], 0.3), prior)


@pytest.mark.parametrize(
    ("dtype", "width"), [("f4", 1e8), pytest.param("f8", 1e16, marks=pytest.mark.slow)]
)
def test_a_prior_that_is_too_wide(dtype, width):
    wide, expected = trend(kf.Gaussian([0, 0], width)), kf.smooth(trend(kf.Diffuse(2)), Y)
    with jax.enable_x64(dtype == "f8"):
        assert_fails(kf.Fault.PRECISION, kf.smooth, wide, Y)
        mended = [kf.smooth(wide, Y, method=kf.KF(form)) for form in ("sqrt", "ud")]
        mended.append(kf.smooth(trend(kf.Diffuse(2)), Y))
    if dtype == "f4":
        mended.append(kf.smooth(wide, Y))
    for found in mended:
        assert abs((np.asarray(found.mean) - expected.mean) / expected.std).max() < 0.01
        assert_allclose(found.std, expected.std, rtol=0.01)


@pytest.mark.slow
def test_a_prior_that_is_too_wide_for_the_smoother_alone():
    def verdict(case, form, dtype):
        judge = campaign.judge_for(case, dtype, gradients=False)
        return campaign.check(case, judge, form, dtype, ("smoother",))[0]

    wide = cases.build("compartments-8")
    assert verdict(wide, "joseph", "f4").detail.startswith("SMOOTHER")
    system = dataclasses.replace(wide.system, P0=0 * wide.system.P0, diffuse=4)
    diffuse = dataclasses.replace(wide, system=system)
    for mended in [
        (diffuse, "joseph", "f4"),
        (wide, "joseph", "f8"),
        (wide, "sqrt", "f4"),
        (wide, "ud", "f4"),
    ]:
        assert verdict(*mended).status == "right"


def test_a_diffuse_mode_that_grows_with_no_noise():
    """It fails only if the first transition has no noise at all."""
    Q = kf.PerStep(np.r_[0, np.ones(171)])
    dynamics = kf.LinearDynamics([[0.8, 0.3], [0.3, 0.8]], Q, G=[0.7, -0.7])
    model = kf.Model(dynamics, kf.LinearSensor([1, 0], 1.0), kf.Diffuse(2))
    y = np.sin(np.arange(172.0) ** 2)
    assert_fails(kf.Fault.SMOOTHER, kf.smooth, model, y)
    found = kf.smooth(dataclasses.replace(model, prior=kf.Gaussian([0, 0], 1e8)), y)
    assert_allclose(found.mean[-1], kf.filter(model, y).mean[-1], atol=1e-9)


def test_a_contradiction():
    assert_fails(kf.Fault.CONTRADICTION, kf.filter, unit(Q=0.0, R=0.0), Y)
    assert kf.filter(unit(Q=0.0, R=0.1), Y).ok and kf.filter(unit(Q=0.1, R=0.0), Y).ok


def test_the_rounding_of_exact_readings_is_no_contradiction_at_a_mean_of_zero():
    found = kf.filter(unit(H=[[1.0], [3.0]], R=0.0), [[0.1, 0.3]])
    assert found.ok
    assert_allclose(found.mean, 0.1)


def test_times_that_go_backwards():
    motion = models.constant_velocity(1, Q=1.0)
    model = kf.Model(motion, models.position(motion, R=1.0), kf.Gaussian([0, 0], 1.0))
    run = jax.jit(lambda t: kf.filter(model, Y[:3], times=t).fault)
    times = np.array([0.0, 2, 1])
    assert run(times) == kf.Fault.TIME and run(np.sort(times)) == kf.Fault.NONE


def test_a_variance_of_zero_in_the_information_form():
    model = unit(F=0.0, Q=0.0)
    assert_fails(kf.Fault.FORM, kf.filter, model, Y, method=kf.KF("information"))
    for form in ("sqrt", "ud", "joseph"):
        found = kf.filter(model, Y, method=kf.KF(form))
        assert found.ok and not found.mean[1:].any()


def test_a_parallel_scan_that_has_not_settled():
    model = kf.Model(kf.Dynamics(jnp.sin, 0.1), kf.LinearSensor(1, 0.5), kf.Gaussian(0, 1))
    assert_fails(kf.Fault.PARALLEL, kf.filter, model, Y, method=kf.Parallel(iterations=2))
    found = kf.filter(model, Y, method=kf.Parallel(iterations=50))
    assert_allclose(found.mean, kf.filter(model, Y).mean, atol=1e-6)


def test_a_parallel_scan_of_exact_positions():
    dynamics = kf.LinearDynamics([[1, 1], [0, 1]], [0, 1.0])
    model = kf.Model(dynamics, kf.LinearSensor([1, 0], 0.0), kf.Gaussian([0, 0], 1.0))
    assert_fails(kf.Fault.PARALLEL, kf.filter, model, Y, method=kf.Parallel())
    assert_allclose(kf.filter(model, Y).mean[:, 0], Y, atol=1e-12)


def test_a_path_that_the_data_leave_open():
    one = np.where(np.arange(12) == 3, Y, np.nan)
    assert_fails(kf.Fault.UNDETERMINED, kf.sample_paths, trend(kf.Diffuse(2)), one, 0)
    with warnings.catch_warnings(action="error"):
        assert np.isfinite(kf.sample_paths(trend(kf.Diffuse(2)), Y, 0)).all()
        assert np.isfinite(kf.sample_paths(trend(kf.Gaussian([0, 0], 10.0)), one, 0)).all()
