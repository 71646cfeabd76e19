"""A Jacobian that is not finite fails its track, however the run is executed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf

pytestmark = [
    pytest.mark.usefixtures("quick_compilation"),
    pytest.mark.filterwarnings("ignore::kfjax.NumericalWarning"),
]


class Folding(kf.EKF):
    """Drops what is not finite from a Jacobian, as folding its products with zeros would."""

    def transition(self, belief, step):
        given = super().transition(belief, step)
        return given._replace(A=jnp.nan_to_num(given.A, posinf=0))

    def observation(self, belief, step):
        given = super().observation(belief, step)
        return given._replace(A=jnp.nan_to_num(given.A, posinf=0))


@pytest.fixture(params=[False, True], ids=["eager", "jit"])
def faults(request, unroll):
    """Runs a model whose second state is exactly zero, with no variance."""
    jitted = request.param

    def of(f, h, y, method):
        model = kf.Model(kf.Dynamics(f, [1, 0]), kf.Sensor(h, 1), kf.Gaussian([1, 0], [1, 0]))

        def run(y):
            return kf.filter(model, y, method=method).fault

        with kf.tuning(unroll=unroll):
            return (jax.jit(run) if jitted else run)(y).tolist()

    return of


def same(x):
    return x


def cusp(x):
    return jnp.array([x[0] + jnp.sqrt(x[1]), x[1]])


@pytest.mark.parametrize("method", [kf.EKF(), Folding()], ids=["plain", "folding"])
def test_the_sensor_fails_unless_that_component_is_missing(faults, method):
    y = np.ones((2, 3, 2))
    y[1, :, 0] = np.nan
    assert faults(same, cusp, y, method) == [kf.Fault.SENSOR, kf.Fault.NONE]


@pytest.mark.parametrize("method", [kf.EKF(), Folding()], ids=["plain", "folding"])
def test_the_dynamics_fail_unless_the_prediction_is_unused(faults, method):
    y = kf.Tracks([np.ones(3), np.ones(1)])
    assert faults(cusp, lambda x: x[:1], y, method) == [kf.Fault.DYNAMICS, kf.Fault.NONE]


def test_an_infinite_hessian_fails_the_second_order_filter(faults):
    found = faults(same, lambda x: x[:1] + x[1] ** 1.5, np.ones(3), kf.EKF(order=2))
    assert found == kf.Fault.SENSOR
