"""A track that cannot be integrated fails promptly, and each piece of the advice mends one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

import kfjax as kf

pytestmark = pytest.mark.usefixtures("quick_compilation")

TIMES = np.arange(0, 3, 0.2)
NOTHING = np.full(len(TIMES), np.nan)


def sliding(friction=jnp.sign, **options):
    """A block that slows from a speed of 1, pushed with half the force of its friction."""
    dynamics = kf.ContinuousDynamics(lambda v: 0.5 - friction(v), 1e-6, **options)
    return kf.Model(dynamics, kf.LinearSensor(1, 1), kf.Gaussian(0.95, 1e-6))


def turning(**options):
    dynamics = kf.ContinuousDynamics(lambda x: jnp.array([x[1], -x[0]]), 0, **options)
    return kf.Model(dynamics, kf.LinearSensor([1, 0], 1), kf.Gaussian([1, 0], 1e-2))


@pytest.mark.parametrize("run", [kf.filter, kf.smooth])
def test_a_failed_track_is_integrated_no_further(run):
    calls = []

    def counted_sign(v):
        jax.debug.callback(lambda: calls.append(None))
        return jnp.sign(v)

    def evaluations(steps):
        calls.clear()
        with kf.tuning(unroll=False), pytest.warns(kf.NumericalWarning, match="discontinuity"):
            failed = run(model, np.full(steps, np.nan), times=0.2 * np.arange(steps))
        assert (failed.fault, failed.failed_step) == (kf.Fault.INTEGRATION, 9)  # it stops at 1.9
        jax.effects_barrier()
        return len(calls)

    model = sliding(counted_sign, max_substeps=40)
    assert evaluations(12) == evaluations(100)


def test_live_steps_after_a_failure_are_not_integrated():
    model = sliding(max_substeps=40)
    with pytest.warns(kf.NumericalWarning, match="discontinuity"):
        state = kf.predict(model, kf.init(model), dt=3.0)
    state = kf.predict(model, state, dt=3.0)
    assert state.fault == kf.Fault.INTEGRATION
    assert np.isnan(state.mean).all()


def test_a_failed_track_changes_no_other():
    model = sliding(max_substeps=40)
    starts = kf.Gaussian(kf.PerTrack([0.95, 5.0]), 1e-6)
    with pytest.warns(kf.NumericalWarning):
        both = kf.filter(
            kf.Model(model.dynamics, model.sensor, starts), [NOTHING[:, None]] * 2, times=TIMES
        )
    assert both.ok.tolist() == [False, True]
    assert_allclose(both.mean[1, :, 0], 5 - TIMES / 2)


@pytest.mark.parametrize(
    "mended",
    [{"friction": lambda v: jnp.tanh(v / 1e-3)}, {"tolerance": None, "max_step": 1e-3}],
    ids=["smoothed", "fixed steps"],
)
def test_the_advice_for_a_discontinuity(mended):
    run = kf.filter(sliding(**mended), NOTHING, times=TIMES)
    assert_allclose(run.mean[:, 0], np.maximum(0.95 - TIMES / 2, 0), atol=2e-3)


@pytest.mark.parametrize(
    ("failing", "mended", "rows", "error"),
    [
        ({"max_substeps": 20}, {"max_substeps": 200}, 2, 1e-5),
        ({"max_substeps": 20}, {"max_substeps": 20, "tolerance": 0.1}, 2, 1e-1),
        ({"max_step": 1e-3}, {"max_step": 0.1}, 2, 1e-5),
        ({"max_substeps": 20}, {"max_substeps": 20}, 11, 1e-5),
    ],
    ids=["max_substeps", "tolerance", "max_step", "steps inside the gap"],
)
def test_the_advice_for_a_long_gap(failing, mended, rows, error):
    with pytest.warns(kf.NumericalWarning, match="gap is too long"):
        kf.filter(turning(**failing), [np.nan] * 2, times=[0, 10])
    run = kf.filter(turning(**mended), [np.nan] * rows, times=np.linspace(0, 10, rows))
    assert_allclose(run.mean[-1], [np.cos(10), -np.sin(10)], atol=error)


@pytest.mark.slow
def test_dry_friction_in_a_real_positioning_system(data):
    emps = scipy.io.loadmat(data / "identification" / "DATA_EMPS.mat")
    times, position, force = emps["t"].ravel(), emps["qm"], emps["gtau"] * emps["vir"]

    def run(friction, **options):
        def f(x, u):
            return jnp.array([x[1], (u[0] - 203.5 * x[1] - 20.39 * friction(x[1]) + 3.165) / 95.11])

        dynamics = kf.ContinuousDynamics(f, 1e-4, G=[0, 1], **options)
        prior = kf.Gaussian([position[0, 0], 0], [1e-10, 1e-6])
        model = kf.Model(dynamics, kf.LinearSensor([1, 0], 1e-14), prior)
        return kf.filter(model, position, times=times, inputs=force)

    with pytest.warns(kf.NumericalWarning, match=r"discontinuity, such as sign\(v\)"):
        failed = run(jnp.sign)
    assert np.isnan(failed.mean[failed.failed_step + 1 :]).all()
    speed = np.gradient(position[:, 0], times)
    for mended in (run(lambda v: jnp.tanh(v / 1e-3)), run(jnp.sign, tolerance=None, max_step=1e-3)):
        assert np.std(mended.mean[:, 1] - speed) < 0.01 * np.std(speed)
