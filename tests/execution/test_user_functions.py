"""A user's function means in a run what it means in JAX, and runs even if it cannot be compiled."""

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import kfjax as kf
from kfjax._execution import tasks
from tests.oracle import assert_close, assert_same_estimates, unit

Y = np.random.default_rng(0).normal(size=(5, 4, 1))


def moved_by(f):
    return kf.Model(kf.Dynamics(f, 1.0), unit().sensor, unit().prior)


def test_a_scatter_that_applies_a_function(quick_compilation):
    model = kf.Model(
        kf.Dynamics(lambda x, u: x + u.at[0].apply(jnp.abs), 0.0), unit().sensor, kf.Gaussian(0, 0)
    )
    run = kf.filter(model, np.zeros((4, 3, 1)), inputs=np.full(3, -2.0))
    assert_close(run.mean[..., 0], np.tile([0, 2, 4], (4, 1)))


def test_the_sign_of_a_zero_is_kept(either_path):
    def bearing(x):
        return jnp.arctan2(0 - x[1], -1 - x[0])

    model = kf.Model(
        kf.LinearDynamics(np.eye(2), 1.0), kf.Sensor(bearing, 1.0), kf.Gaussian([0.0, 0.0], 1)
    )
    run = kf.filter(model, np.full((4, 1, 1), 3.0), keep=["measurement_mean"])
    assert_close(run.measurement_mean, np.full((4, 1, 1), np.pi))


def test_an_error_whose_condition_is_false_does_not_fire(quick_compilation):
    model = moved_by(lambda x: eqx.error_if(x, x[0] > 1e6, "too far"))
    assert_same_estimates(kf.filter(model, Y), kf.filter(unit(), Y))


def test_a_callback_in_a_branch_that_is_not_taken_does_not_fire(quick_compilation):
    calls = []

    def noisy(x):
        jax.debug.callback(calls.append, x)
        return x

    model = moved_by(lambda x: lax.cond(x[0] > 1e6, noisy, lambda x: x, x))
    for y in (Y[0], Y):
        assert_same_estimates(kf.filter(model, y), kf.filter(unit(), y))
    jax.effects_barrier()
    assert not calls


@pytest.mark.parametrize("ordered", [False, True])
def test_a_callback_fires_even_if_the_results_are_unused(ordered, quick_compilation):
    calls = []

    def noisy(x):
        jax.debug.callback(calls.append, x, ordered=ordered)
        return x

    jax.jit(lambda y: (kf.filter(moved_by(noisy), y), None)[1])(Y[0])
    jax.effects_barrier()
    assert_close(np.array(calls[:3]), kf.filter(unit(), Y[0]).mean[:3])


@pytest.mark.slow
def test_a_function_with_a_callback_has_gradients(quick_compilation):
    def noisy(x):
        jax.debug.callback(lambda _: None, x)
        return x

    def gradient(model):
        return jax.jit(jax.grad(lambda y: kf.filter(model, y).mean.sum()))(Y)

    assert_close(gradient(moved_by(noisy)), gradient(unit()))


def test_a_solver_with_primitives_of_its_own(quick_compilation):
    """Equinox's loop is the one inside diffrax and optimistix."""

    def cube_root_of_cube(x):
        def newton(z):
            return z - (z**3 - (x + 9) ** 3) / (3 * z**2)

        def unfinished(z):
            return abs(newton(z) - z).max() > 1e-13

        start = jnp.full_like(x, 9)
        return eqxi.while_loop(unfinished, newton, start, max_steps=32, kind="lax") - 9

    assert_same_estimates(kf.filter(moved_by(cube_root_of_cube), Y), kf.filter(unit(), Y))


def test_an_error_in_the_compiler_ends_in_plain_jax(monkeypatch, executions, quick_compilation):
    def broken(*args):
        raise IndexError("a bug")

    expected = kf.filter(unit(F=0.125), Y)
    monkeypatch.setattr(tasks, "linearise", broken)
    model = moved_by(lambda x: x / 8)
    with pytest.warns(RuntimeWarning, match="slower than it should be.*a bug"):
        run = kf.filter(model, Y)
    assert executions.plain
    assert_same_estimates(run, expected)
    assert "a bug" in str(kf.execution_plan(kf.filter, model, Y))
