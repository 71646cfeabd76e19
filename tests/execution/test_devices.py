"""Meshes in one process, and what can be checked for a GPU without one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import kfjax as kf
from tests.oracle import as_model, assert_same_estimates, random_system, unit


def test_sharded_tracks_give_the_same_estimates():
    y = np.random.default_rng(0).normal(size=(6, 4, 1))
    expected, mesh = kf.smooth(unit(), y), jax.make_mesh((2,), ("tracks",))
    spread = kf.smooth(unit(), jax.device_put(y, NamedSharding(mesh, PartitionSpec("tracks"))))
    assert_same_estimates(spread, expected)
    assert len(spread.mean.devices()) == 2
    odd = kf.smooth(unit(), kf.Shard(kf.Tracks([*y[:4], y[4, :2]]), mesh))
    assert_same_estimates(odd[3], expected[3])


def test_data_that_is_pinned_to_a_device_stays_there():
    y = jax.device_put(np.ones((100, 50, 1)), jax.devices()[1])
    assert kf.log_likelihood(unit(), y).devices() == y.devices()


def test_a_model_does_not_stay_on_the_mesh_of_its_first_run():
    model, y = unit(), np.ones((6, 1))
    with jax.set_mesh(jax.make_mesh((2,), ("a",), axis_types=(jax.sharding.AxisType.Auto,))):
        kf.log_likelihood(model, y)
    pinned = jax.device_put(y, jax.devices()[1])
    assert kf.log_likelihood(model, pinned).devices() == pinned.devices()


def swinging(q):
    dynamics = kf.ContinuousDynamics(lambda x: jnp.array([x[1], -jnp.sin(x[0])]), q)
    return kf.Model(dynamics, kf.Sensor(lambda x: jnp.sin(x[0]), 1.0), kf.Gaussian([0, 0], 1))


def moving(q, prior=None):
    dynamics = kf.LinearDynamics([[0.9, 1], [0, 0.9]], q)
    return kf.Model(dynamics, kf.LinearSensor([1, 0], 1), prior or kf.Gaussian([0, 0], 1))


def large(q, _):
    system, y, u = random_system(0, n=13, m=11)
    return kf.smooth(as_model(system | {"Q": q * system["Q"]}), y, inputs=u).mean


def live(q, y):
    model = moving(q)
    return kf.update(model, kf.predict(model, kf.init(model)), y[0, 0]).mean


def smoothing(method, prior=None):
    return lambda q, y: kf.smooth(moving(q, prior), y, method=method).mean


ENTRY_POINTS = {
    "filter": lambda q, y: kf.filter(moving(q), y).mean,
    "log_likelihood": lambda q, y: kf.log_likelihood(swinging(q), y),
    "forecast": lambda q, y: kf.forecast(moving(q), y, 2).mean,
    "simulate": lambda q, y: kf.simulate(moving(q), 0, 5).y,
    "steady_state": lambda q, y: kf.steady_state(moving(q).dynamics, moving(q).sensor).gain,
    "steps": live,
    "large": large,
    "sqrt": smoothing(kf.KF("sqrt")),
    "parallel": lambda q, y: kf.smooth(moving(q), y[0, :4], method=kf.Parallel()).mean,
}


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_values_and_gradients_lower_for_cuda(name, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    both = jax.jit(jax.value_and_grad(lambda q, y: ENTRY_POINTS[name](q, y).sum()))
    y = jax.ShapeDtypeStruct((301, 20, 1), float)
    text = jax.export.export(both, platforms=["cuda"])(1.0, y).mlir_module()
    assert not re.search("callback|lapack", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("HIGHEST" in product for product in products)
