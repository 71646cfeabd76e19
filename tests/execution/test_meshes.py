"""Results live where JAX's users expect, and runs work on their meshes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import kfjax as kf
from tests.oracle import assert_close, unit

Y = np.random.default_rng(0).normal(size=(8, 6, 1))


def total(R, y):
    return kf.log_likelihood(unit(R=R), y).sum()


def squares(R, y):
    return (kf.filter(unit(R=R), y).mean ** 2).sum()


def closing(slope, y):
    model = kf.Model(kf.Dynamics(lambda x: slope * x, 1.0), unit().sensor, unit().prior)
    return kf.log_likelihood(model, y).sum()


def test_large_runs_are_not_sharded_behind_the_users_back(native):
    y = np.random.default_rng(0).normal(size=(7, 50_000, 1))
    first = {jax.devices()[0]}
    R = jnp.array(1.0)
    for batch in (y[:4], y[4:]):
        R = R + 1e-6 * jax.grad(total)(R, batch)
        assert R.devices() == first
    assert_close(total(R, y[:4]) + total(R, y[4:]), total(R, y))
    assert kf.filter(unit(), y).mean.devices() == first
    expected = jax.grad(total)(1.0, y)
    for given in (jax.device_put(y, jax.devices()[1]), jnp.from_dlpack(y)):
        for gradient in (jax.grad(total), jax.jit(jax.grad(total))):
            found = gradient(1.0, given)
            assert found.devices() == given.devices()
            assert_close(found, expected)


@pytest.mark.parametrize("loss", [total, squares, closing])
def test_a_shard_map_that_checks_its_varying_axes(loss, either_path):
    mesh = jax.make_mesh((2,), ("tracks",), axis_types=(AxisType.Auto,))

    def summed(R, y):
        return lax.psum(loss(R, y), "tracks")

    def mapped(function, out_specs):
        return jax.shard_map(function, mesh=mesh, in_specs=(P(), P("tracks")), out_specs=out_specs)

    outside = jax.jit(jax.value_and_grad(mapped(summed, P())))(0.7, Y)
    inside = jax.jit(mapped(jax.value_and_grad(summed), P()))(0.7, Y)
    expected = jax.value_and_grad(loss)(0.7, Y)
    assert_close(outside, expected)
    assert_close(inside, expected)


def test_a_shard_map_without_jit(native):
    mesh = jax.make_mesh((2,), ("tracks",), axis_types=(AxisType.Auto,))
    each = jax.shard_map(
        lambda y: kf.log_likelihood(unit(), y),
        mesh=mesh,
        in_specs=P("tracks"),
        out_specs=P("tracks"),
    )
    assert_close(each(Y), kf.log_likelihood(unit(), Y))


@pytest.mark.parametrize("is_set", [False, True])
def test_a_mesh_with_explicit_axes(is_set, either_path):
    mesh = jax.make_mesh((2,), ("tracks",), axis_types=(AxisType.Explicit,))
    y = jax.device_put(Y, NamedSharding(mesh, P("tracks")))

    def means(y):
        return kf.filter(unit(), y, times=np.arange(6.0)).mean

    expected = means(Y), jax.grad(total)(0.7, Y)
    with jax.set_mesh(mesh if is_set else None):
        for transform in (lambda function: function, jax.jit):
            found = transform(means)(y), transform(jax.grad(total))(0.7, y)
            assert found[0].sharding.is_equivalent_to(y.sharding, 3)
            assert jax.typeof(found[0] - y).sharding.spec[0] == "tracks"
            assert_close(found, expected)


def test_plain_data_and_fits_under_a_mesh_with_explicit_axes(native):
    mesh = jax.make_mesh((2,), ("tracks",), axis_types=(AxisType.Explicit,))
    tracks = kf.Tracks([Y[0], Y[1, :3], Y[2, :4]])

    def results(y):
        fitted = kf.fit(unit(R=kf.Positive(1.0)), y)
        gradients = jax.grad(total)(0.7, tracks), jax.grad(squares)(0.7, Y)
        return (
            kf.filter(unit(), tracks).mean,
            kf.filter(unit(), Y[0]).mean,
            fitted.params,
            gradients,
        )

    expected = results(Y)
    with jax.set_mesh(mesh):
        assert_close(results(jax.device_put(Y, P("tracks"))), expected)


def test_a_shard_gives_the_same_values_and_gradients(either_path):
    y = Y[:7]
    assert_close(jax.value_and_grad(total)(0.7, kf.Shard(y)), jax.value_and_grad(total)(0.7, y))
    assert len(kf.filter(unit(), kf.Shard(Y)).mean.devices()) == 2


def test_arrays_on_a_cpu_get_its_kernel_whatever_the_default_is(monkeypatch, native):
    y = jax.device_put(Y, jax.devices("cpu")[0])
    expected = total(0.7, y)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert "GPU" in str(kf.execution_plan(total, 0.7, Y))
    assert kf.execution_plan(total, 0.7, y).native
    assert_close(total(0.7, y), expected)
    assert_close(jax.jit(total)(0.7, y), expected)
    with jax.default_device(jax.devices("cpu")[0]):
        assert_close(total(0.7, Y), expected)


def on_each_device(function, **options):
    mesh = jax.make_mesh((2,), ("tracks",), axis_types=(AxisType.Auto,))
    specs = {"in_specs": P("tracks"), "out_specs": P("tracks")}
    return jax.jit(jax.shard_map(jax.vmap(function), mesh=mesh, **specs, **options))


def test_single_steps_inside_a_shard_map(quick_compilation):
    model = kf.Model(kf.ContinuousDynamics(lambda x: -x, 1.0), unit().sensor, unit().prior)

    def predicted(y):
        return kf.predict(model, kf.update(model, kf.init(model), y)).mean[0]

    y, slope = Y[:, 0, 0], np.exp(-1) / 2
    found = on_each_device(jax.value_and_grad(predicted))(y)
    assert_close(found, (slope * y, np.full(8, slope)), 1e-5)


def test_a_function_that_closes_over_what_differs_between_devices(native):
    def with_params(slope):
        dynamics = kf.Dynamics(lambda x, slope: slope * x, 1.0, params={"slope": slope})
        return kf.log_likelihood(kf.Model(dynamics, unit().sensor, unit().prior), Y).sum()

    slopes, gradient = np.array([0.5, 0.7]), jax.grad(lambda slope: closing(slope, Y))
    with pytest.raises(AssertionError, match="Pass that value in params"):
        on_each_device(gradient)(slopes)
    expected = jax.vmap(jax.grad(with_params))(slopes)
    assert_close(on_each_device(jax.grad(with_params))(slopes), expected)
    assert_close(on_each_device(gradient, check_vma=False)(slopes), expected)


def test_vmap_closures_and_forecasts_on_explicit_axes(native):
    mesh = jax.make_mesh((2,), ("tracks",), axis_types=(AxisType.Explicit,))

    def results(y):
        each = jax.vmap(lambda y: kf.log_likelihood(unit(), y))(y)
        return each, kf.forecast(unit(), y, 2).mean, jax.grad(closing)(0.5, y)

    expected = results(Y)
    with jax.set_mesh(mesh):
        assert_close(jax.jit(results)(jax.device_put(Y, P("tracks"))), expected)


def test_parameters_on_a_mesh_that_has_not_been_set(native):
    mesh = jax.make_mesh((2,), ("tracks",), axis_types=(AxisType.Explicit,))
    R = jax.device_put(0.7, NamedSharding(mesh, P()))
    assert_close(total(R, Y), total(0.7, Y))
    assert_close(jax.jit(jax.grad(total))(R, Y), jax.grad(total)(0.7, Y))
