"""A new model sees the present state of all that its functions reach, and compiles only if needed.

Every function here is x' = a x, with `a` kept in another way. The linear model is the reference.
"""

import contextlib
import copy
import dataclasses
import functools
import logging
import pickle
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kfjax as kf

pytestmark = pytest.mark.usefixtures("quick_compilation")

Y = np.array([1.0, np.nan, 0.5, 2.0])
SENSOR, PRIOR = kf.LinearSensor(1.0, 0.5), kf.Gaussian(1.0, 2.0)
GAIN = 0.0


def model_of(f, Q=0.3, **options):
    return kf.Model(kf.Dynamics(f, Q, **options), SENSOR, PRIOR)


def linear(a, Q=0.3):
    return kf.Model(kf.LinearDynamics(a, Q), SENSOR, PRIOR)


def assert_has_gain(model, a, run=kf.filter, rtol=1e-9):
    ours, expected = run(model, Y), run(linear(a), Y)
    assert_allclose(ours.mean, expected.mean, rtol)
    assert_allclose(ours.cov, expected.cov, rtol)


@contextlib.contextmanager
def no_compilation(caplog):
    caplog.clear()
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        yield
    assert not [x.message for x in caplog.records if x.message.startswith("Compiling")]


class Plant:
    a = 0.0

    def step(self, x):
        return self.a * x

    def __call__(self, x):
        return self.a * x

    def set(self, a):
        self.a = a


class Scaling(eqx.Module):
    factor: jax.Array

    def __call__(self, x):
        return GAIN * self.factor * x


def set_global(a):
    globals()["GAIN"] = a


def by_global(x):
    return GAIN * x


def scan_body(x, _):
    return GAIN * x, None


jitted = jax.jit(by_global)


def bound_method(_):
    plant = Plant()
    return lambda: model_of(plant.step), plant.set


def callable_object(_):
    plant = Plant()
    return lambda: model_of(plant), plant.set


def object_in_params(_):
    plant, f = Plant(), lambda x, plant: plant.a * x
    return lambda: model_of(f, params={"plant": plant}), plant.set


def array(shape, wrap=lambda f: f):
    def case(_):
        a = np.zeros(shape)
        f = wrap(lambda x: a * x)
        return lambda: model_of(f), a.fill

    return case


def partial_of_a_dict(_):
    settings = {}
    f = functools.partial(lambda x, settings: settings["a"] * x, settings=settings)
    return lambda: model_of(f), lambda a: settings.update(a=a)


def module_attribute(_):
    module = types.ModuleType("settings")
    f = lambda x: module.a * x  # noqa: E731
    return lambda: model_of(f), lambda a: setattr(module, "a", a)


def function_attribute(_):
    def f(x):
        return helper.a * x

    def helper():
        pass

    return lambda: model_of(f), lambda a: setattr(helper, "a", a)


def file(folder):
    path = str(folder / "a.npy")
    f = lambda x: jnp.load(path) * x  # noqa: E731
    return lambda: model_of(f), lambda a: np.save(path, [a])


def same_dynamics(_):
    dynamics = kf.Dynamics(by_global, 0.3)
    return lambda: kf.Model(dynamics, SENSOR, PRIOR), set_global


def of_global(f):
    return lambda _: (lambda: model_of(f), set_global)


CASES = {
    "bound method": bound_method,
    "callable object": callable_object,
    "object in params": object_in_params,
    "array": array(1),
    "array of no axes": array(()),
    "array in a jit": array(1, jax.jit),
    "partial of a dict": partial_of_a_dict,
    "module attribute": module_attribute,
    "function attribute": function_attribute,
    "file": file,
    "same dynamics": same_dynamics,
    "global": of_global(by_global),
    "helper": of_global(lambda x: by_global(x)),
    "equinox module": of_global(Scaling(jnp.ones(1))),
    "pytree partial": of_global(jax.tree_util.Partial(by_global)),
    "jit": of_global(lambda x: jitted(x)),
    "checkpoint": of_global(lambda x: jax.checkpoint(by_global)(x)),
    "scan": of_global(lambda x: jax.lax.scan(scan_body, x, length=1)[0]),
}


@pytest.mark.parametrize("case", CASES)
def test_a_new_model_sees_a_change_and_an_old_one_does_not(case, tmp_path):
    build, set_gain = CASES[case](tmp_path)
    set_gain(0.5)
    old = build()
    assert_has_gain(old, 0.5)
    set_gain(0.9)
    assert_has_gain(build(), 0.9)
    assert_allclose(kf.log_likelihood(old, Y), kf.log_likelihood(linear(0.5), Y))


@pytest.mark.parametrize("case", ["array", "array of no axes", "array in a jit"])
def test_an_array_that_is_converted_to_float32_is_converted_again(case, float32):
    build, set_gain = CASES[case](None)
    for a in (0.5, 0.9):
        set_gain(a)
        assert_has_gain(build(), a, rtol=1e-5)


def live(model):
    return kf.predict(model, kf.update(model, kf.init(model), 2.0)).mean


CALLS = {
    "smooth": lambda model: kf.smooth(model, Y).mean,
    "simulate": lambda model: kf.simulate(model, 0, 4).states,
    "forecast": lambda model: kf.forecast(model, Y, 2).mean,
    "stream": lambda model: list(kf.stream(model, [Y, Y]))[-1].mean,
    "live": live,
    "jit": jax.jit(lambda model: kf.filter(model, Y).mean),
    "jit of live steps": eqx.filter_jit(live),
    "grad": lambda model: jax.grad(kf.log_likelihood)(model, Y).dynamics.Q,
}


@pytest.mark.parametrize("call", CALLS)
def test_every_call_sees_a_change_and_compiles_only_for_one(call, caplog):
    plant, call = Plant(), CALLS[call]
    for a in (0.5, 0.9):
        plant.a = a
        assert_allclose(call(model_of(plant.step)), call(linear(a)))
    other = Plant()
    other.a, expected = 0.5, call(linear(0.5))
    with no_compilation(caplog):
        assert_allclose(call(model_of(other.step)), expected)


@pytest.mark.slow
def test_fit_sees_a_change():
    plant, y = Plant(), kf.simulate(linear(0.7), 0, 50).y
    for plant.a in (0.5, 0.9):
        ours = kf.fit(model_of(plant.step, kf.Positive(1.0)), y)
        expected = kf.fit(linear(plant.a, kf.Positive(1.0)), y)
        assert_allclose(ours.params["dynamics.Q"], expected.params["dynamics.Q"], 1e-6)


def test_an_old_model_stays_consistent_and_leaves_nothing_stale_for_a_new_one():
    plant = Plant()
    plant.a = 0.25
    old = model_of(plant)
    kf.filter(old, Y)
    plant.a = 0.75
    assert_has_gain(old, 0.25, kf.smooth)
    assert_allclose(live(old), live(linear(0.25)))
    assert_has_gain(model_of(plant), 0.75, kf.smooth)
    plant.a = 0.25
    assert_has_gain(model_of(plant), 0.25, kf.smooth)


def test_noise_and_sensor_functions_are_fresh_too():
    plant = Plant()
    h, R, Q = plant.step, (lambda x: plant.a), (lambda x: plant.a**2)
    for plant.a in (0.5, 0.9):
        dynamics = kf.LinearDynamics(0.8, Q)
        fixed = kf.LinearDynamics(0.8, plant.a**2), kf.LinearSensor(plant.a, plant.a)
        ours = kf.filter(kf.Model(dynamics, kf.Sensor(h, R), PRIOR), Y)
        assert_allclose(ours.mean, kf.filter(kf.Model(*fixed, PRIOR), Y).mean)
        steady = kf.steady_state(dynamics, fixed[1])
        assert_allclose(steady.gain, kf.steady_state(*fixed).gain)


@pytest.mark.parametrize("rule", ["jvp", "second jvp"])
def test_a_custom_derivative_is_part_of_the_function(rule):
    plant = Plant()
    same = jax.custom_jvp(lambda x: x)
    same.defjvp(lambda x, dx: (x[0], plant.a * dx[0]))
    outer = jax.custom_jvp(lambda x: x)
    outer.defjvp(lambda x, dx: (x[0], same(x[0]) * dx[0]))

    def variance(mean):
        model = kf.Model(kf.Dynamics(same if rule == "jvp" else outer, 0), SENSOR, PRIOR)
        model = eqx.tree_at(lambda m: m.prior.mean, model, mean)
        return kf.predict(model, kf.init(model)).cov[0, 0]

    for plant.a in (0.5, 0.9):
        if rule == "jvp":
            assert_allclose(variance(jnp.array(3.0)), 2 * plant.a**2)
        else:
            assert_allclose(jax.grad(variance)(3.0), 2 * 2 * 3 * plant.a)


@pytest.mark.parametrize(
    "define",
    [
        lambda: lambda x: 0.5 * jnp.sin(x),
        lambda: functools.partial(lambda x, A: A @ x, A=np.full((1, 1), 0.5)),
        lambda: lambda x: jax.nn.relu(x) + jnp.where(x > 0, jnp.linalg.norm(x), np.nan),
        lambda: lambda x: jax.lax.fori_loop(0, 2, lambda _, x: x / 2, x),
        lambda: eqx.nn.MLP(1, 1, 2, 1, key=jax.random.key(0)),
    ],
)
def test_an_identical_function_does_not_compile_again(define, caplog):
    first, *others = (model_of(define()) for _ in range(3))
    expected = kf.filter(first, Y).mean
    with no_compilation(caplog):
        for model in others:
            assert_allclose(kf.filter(model, Y).mean, expected)


def test_functions_that_agree_only_without_inputs_are_told_apart():
    def driven(b):
        return model_of(lambda x, u=None: x if u is None else x + b * u)

    for b in (1.0, 2.0):
        model = driven(b)
        assert_allclose(kf.predict(model, kf.init(model)).mean, 1)
    for b in (1.0, 2.0, 3.0):
        model = driven(b)
        assert_allclose(kf.predict(model, kf.init(model), u=1.0).mean, 1 + b)


def test_a_function_may_close_over_a_traced_value():
    ours = jax.grad(lambda a: kf.log_likelihood(model_of(lambda x: a * x), Y))
    expected = jax.grad(lambda a: kf.log_likelihood(linear(a), Y))
    for a in (0.5, 0.9):
        assert_allclose(ours(a), expected(a))


def test_a_model_that_has_run_is_still_an_ordinary_pytree(tmp_path):
    set_global(0.5)
    model = model_of(by_global)
    kf.filter(model, Y)
    assert model.dynamics.f(np.array([2.0])) == 1
    assert "Dynamics(f=by_global, Q=0.3)" in repr(model)
    kf.save(model, tmp_path / "model.json")
    loaded = kf.load(tmp_path / "model.json", functions=[by_global])
    rebuilt = dataclasses.replace(model), model_of(model.dynamics.f)
    for other in (loaded, pickle.loads(pickle.dumps(model)), copy.deepcopy(model), *rebuilt):
        assert eqx.tree_equal(other, model)
        assert_has_gain(jax.tree.map(lambda a, b: (a + b) / 2, model, other), 0.5)
    for a in (0.7, 0.9):
        set_global(a)
        assert_has_gain(eqx.tree_at(lambda m: m.dynamics.f, model, jitted), a)
