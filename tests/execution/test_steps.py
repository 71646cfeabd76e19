import copy
import gc
import pickle
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from tests import oracle
from tests.oracle import assert_close, random_system, unit


def model_at(s, t, rows=slice(None)):
    return kf.Model(
        kf.LinearDynamics(s["F"][t], s["Q"][t], B=s["B"][t], G=s["G"][t], offset=s["c"][t]),
        kf.LinearSensor(
            s["H"][t, rows], s["R"][t, rows, rows], D=s["D"][t, rows], offset=s["d"][t, rows]
        ),
        kf.Gaussian(s["m0"], s["P0"]),
    )


def test_two_sensors_step_by_step_match_the_joint_gaussian(either_path):
    system, y, u = random_system(0)
    system["R"] = system["R"] * np.eye(2)
    exact, state = oracle.filtered(system, y, u), kf.init(model_at(system, 0))
    for t in range(len(y)):
        for i in np.flatnonzero(~np.isnan(y[t])):
            state = kf.update(model_at(system, t, slice(i, i + 1)), state, y[t, i], u=u[t])
        assert_close((state.mean, state.cov), (exact.mean[t], exact.cov[t]))
        state = kf.predict(model_at(system, t), state, u=u[t])
    assert_close(state.log_likelihood, exact.log_likelihood)


def test_a_users_own_scan_differentiates():
    def score(R):
        def step(state, y):
            return kf.predict(unit(R=R), kf.update(unit(R=R), state, y)), None

        return jax.lax.scan(step, kf.init(unit(R=R)), np.array([1, np.nan]))[0].log_likelihood

    assert_close(jax.jit(jax.grad(score))(1.0), -0.125)


def test_a_model_does_not_follow_later_changes_to_its_arrays():
    R = np.ones(1)
    model = unit(R=R)
    R[0] = 9
    assert_close(kf.update(model, kf.init(model), 2.0).mean, np.ones(1))


def test_bad_arguments_raise_and_failures_warn():
    model, state = unit(), kf.init(unit())
    with pytest.raises(ValueError, match="dt must be finite and not negative"):
        kf.predict(model, state, dt=-1.0)
    with pytest.raises(ValueError, match="y must be finite"):
        kf.update(model, state, np.inf)
    with pytest.warns(kf.NumericalWarning, match="exact"):
        assert not kf.update(unit(R=0), kf.init(unit(cov=0)), 1.0).ok


def swinging(x, dt, rate):
    speed = x[1] - dt * rate * jnp.sin(x[0]) - 0.1 * jnp.sign(x[1]) * jnp.abs(x[1]) ** 1.5
    return jnp.array([x[0] + dt * x[1], jnp.maximum(speed, -3.0)])


@pytest.mark.parametrize("method", [kf.EKF(), kf.UKF("sqrt"), kf.Gated(kf.EKF("ud"))], ids=repr)
def test_eager_steps_and_compiled_ones_equal_the_plain_filter(method, executions):
    model = kf.Model(
        kf.Dynamics(swinging, [0.01, 0.1], params={"rate": 2.0}, angles=[0]),
        kf.Sensor(
            lambda x: jnp.array([jnp.arctan2(x[0], 1.0), jnp.exp(x[1] / 4)]), 0.1, angles=[0]
        ),
        kf.Gaussian([2.9, 1.0], 0.2),
    )
    y = np.array([[1.2, 1.3], [np.nan, 1.1], [np.nan, np.nan], [-1.2, 40.0], [-1.1, 1.0]])
    exact = kf.filter(model, y, times=0.3 * np.arange(5), method=method)

    def cycle(state, reading):
        return kf.update(model, kf.predict(model, state, dt=0.3), reading)

    for step in (cycle, jax.jit(cycle)):
        state = kf.update(model, kf.init(model, method=method), y[0])
        for reading in y[1:]:
            state = step(state, reading)
        assert_close((state.mean, state.cov), (exact.mean[-1], exact.cov[-1]))
        assert_close(state.log_likelihood, exact.log_likelihood)
        assert bool(executions.plain) == (step is not cycle)


@pytest.mark.parametrize(
    "h", [jnp.log, jnp.sqrt, lambda x: 1 / (x + 1), lambda x: jnp.exp(-1e3 * x)]
)
def test_what_python_would_raise_for_is_a_failed_step(h, native):
    model = kf.Model(unit().dynamics, kf.Sensor(lambda x: h(x), 1.0), kf.Gaussian(-1.0, 1.0))
    with pytest.warns(kf.NumericalWarning, match="update is not finite"):
        assert not kf.update(model, kf.init(model), 1.0).ok


def test_a_float32_overflow_is_a_failed_step(float32, native):
    model = kf.Model(kf.LinearDynamics(1e30, 1.0), unit().sensor, kf.Gaussian(1e10, 0.0))
    with pytest.warns(kf.NumericalWarning, match="prediction is not finite"):
        assert not kf.predict(model, kf.init(model)).ok


def test_a_change_in_place_is_not_hidden_by_an_earlier_run():
    F = np.ones(1)
    model = kf.Model(
        kf.Dynamics(lambda x, a, b: a * x + b, 1.0, params={"a": 1.0, "b": 0.0}),
        unit().sensor,
        kf.Gaussian(1.0, 1.0),
    )
    model = eqx.tree_at(lambda m: m.dynamics.params["a"], model, F)

    def moved():
        live = kf.predict(model, kf.init(model)).mean
        return np.array([live[0], kf.filter(model, [np.nan, np.nan]).mean[1, 0]])

    assert_close(moved(), np.full(2, 1.0))
    F[0] = 3
    assert_close(moved(), np.full(2, 3.0))
    model.dynamics.params["b"] = np.asarray(2.0)
    assert_close(moved(), np.full(2, 5.0))


def test_a_model_that_has_run_can_still_be_freed():
    model = unit()
    kf.filter(model, [1.0])
    kf.update(model, kf.init(model), 1.0)
    reference = weakref.ref(model)
    del model
    gc.collect()
    assert reference() is None


def test_a_default_dt_is_not_silently_replaced():
    model = kf.Model(kf.Dynamics(lambda x, dt=0.1: x + dt, 1.0), unit().sensor, unit().prior)
    for run in (lambda: kf.predict(model, kf.init(model)), lambda: next(kf.stream(model, [[1.0]]))):
        with pytest.raises(ValueError, match=r"default dt=0\.1"):
            run()
    assert_close(kf.predict(model, kf.init(model), dt=1.0).mean, np.ones(1))


def test_parameters_may_be_indices_or_a_random_key():
    def f(x, order, key):
        return x[order] + jax.random.uniform(key)

    key = jax.random.key(0)
    dynamics = kf.Dynamics(f, 1.0, params={"order": np.array([1, 0]), "key": key})
    model = kf.Model(dynamics, kf.LinearSensor([1, 0], 1.0), kf.Gaussian([1, 2], 1.0))
    assert_close(kf.predict(model, kf.init(model)).mean, np.array([2, 1]) + jax.random.uniform(key))


def test_a_fixed_value_with_no_derivative_does_not_spoil_the_others():
    def variance(Q):
        dynamics = kf.Dynamics(lambda x, p: x**p, Q, params={"p": 2.0})
        model = kf.Model(dynamics, unit().sensor, kf.Gaussian(-1.0, 1.0))
        return kf.predict(model, kf.init(model)).cov[0, 0]

    assert_close(jax.jacfwd(variance)(1.0), 1.0)


@pytest.mark.parametrize("again", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_of_a_state_carries_on(again):
    model = unit()
    state = again(kf.update(model, kf.init(model), 2.0))
    assert_close(kf.predict(model, state).cov, np.array([[1.5]]))


def test_eager_float32_steps_keep_the_rounding_of_a_long_sum(float32, native):
    model, y = unit(), np.r_[3e3, np.full(1000, 1.5e3)]
    state = kf.init(model)
    for reading in y:
        state = kf.predict(model, kf.update(model, state, reading))
    assert abs(state.log_likelihood - kf.log_likelihood(model, y)) <= 0.5


def test_zeros_that_move_at_every_step_stay_right(native):
    H, y = np.random.default_rng(0).integers(0, 2, (20, 1, 4)).astype(float), np.arange(20.0)
    dynamics, prior = kf.LinearDynamics(np.eye(4), 1.0), kf.Gaussian(np.zeros(4), 1.0)
    exact = kf.filter(kf.Model(dynamics, kf.LinearSensor(kf.PerStep(H), 1.0), prior), y)
    models = [kf.Model(dynamics, kf.LinearSensor(row, 1.0), prior) for row in H]
    state = kf.init(models[0])
    for model, reading in zip(models, y, strict=True):
        state = kf.predict(model, kf.update(model, state, reading))
    assert_close(state.mean, exact.mean[-1])
