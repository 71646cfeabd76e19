"""Functions that JAX cannot differentiate in forward mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import kfjax as kf
from kfjax import models, transforms

pytestmark = pytest.mark.usefixtures("quick_compilation")

SLOW = pytest.mark.slow
Y = np.sin(np.arange(10.0) ** 2).reshape(2, 5, 1)


def called_back(x):
    return jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


@jax.custom_vjp
def reverse_only(x):
    return jnp.sin(x)


reverse_only.defvjp(lambda x: (jnp.sin(x), x), lambda x, cotangent: (jnp.cos(x) * cotangent,))


def integrated(x):
    ends = odeint(lambda _, t: x * jnp.cos(t * x), 0 * x, jnp.arange(2.0), rtol=1e-13, atol=1e-13)
    return ends[1]


def pendulum(sin, stiffness=0.5):
    def f(x, stiffness):
        return jnp.array([x[0] + 0.4 * x[1], x[1] - stiffness * sin(x[0])])

    return kf.Model(
        kf.Dynamics(f, 0.1, params={"stiffness": stiffness}),
        kf.Sensor(lambda x: sin(x[:1]), 0.2),
        kf.Gaussian([0.3, 0.1], 0.5),
    )


def assert_same(actual, expected, rtol=1e-9):
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert np.isfinite(b).all()
        assert_allclose(a, b, rtol=0, atol=rtol * abs(b).max())


def smoothed(model, method):
    result = kf.smooth(model, Y, method=method)
    return result.mean, result.cov, result.log_likelihood


@pytest.mark.parametrize(
    ("sin", "method"),
    [
        (called_back, kf.UKF()),
        (reverse_only, kf.CKF()),
        pytest.param(integrated, kf.UKF(), marks=SLOW),
    ],
)
def test_sigma_points_and_simulation_need_only_values(sin, method):
    assert_same(smoothed(pendulum(sin), method), smoothed(pendulum(jnp.sin), method))
    assert_same(*(kf.simulate(pendulum(each), 0, 5, tracks=2) for each in (sin, jnp.sin)))


@pytest.mark.parametrize(
    ("sin", "unroll"), [(reverse_only, True), pytest.param(integrated, False, marks=SLOW)]
)
def test_reverse_mode_passes_through_a_custom_vjp(sin, unroll, request):
    if unroll:
        request.getfixturevalue("native")

    def score(stiffness, sin):
        return kf.log_likelihood(pendulum(sin, stiffness), Y, method=kf.UKF()).sum()

    with kf.tuning(unroll=unroll):
        assert_same(jax.grad(score)(0.5, sin), jax.grad(score)(0.5, jnp.sin))


@SLOW
def test_reverse_mode_reaches_the_estimates():
    def score(stiffness, sin):
        return kf.filter(pendulum(sin, stiffness), Y, method=kf.UKF()).mean.sum()

    assert_same(jax.grad(score)(0.5, reverse_only), jax.grad(score)(0.5, jnp.sin))


def test_wrapped_models_need_only_values():
    def wrapped(sin):
        model = pendulum(sin)
        model = kf.Model(model.dynamics, models.biased(model.sensor, 0.1), model.prior)
        model = models.as_states(model, {"stiffness": 0.01})
        return transforms.inflate(model, Q=2.0, R=2.0)

    method = kf.StudentT(kf.UKF())
    assert_same(smoothed(wrapped(called_back), method), smoothed(wrapped(jnp.sin), method))


def test_the_noise_of_a_differential_equation_needs_only_values():
    def filtered(sin):
        dynamics = kf.ContinuousDynamics(lambda x: jnp.array([x[1], -sin(x[0])]), 0.1, G=[0, 1])
        model = kf.Model(dynamics, kf.LinearSensor([[1, 0]], 0.2), kf.Gaussian([1, 0], [0.1, 0]))
        result = kf.filter(model, Y[0], method=kf.UKF())
        return result.mean, result.cov

    assert_same(filtered(reverse_only), filtered(jnp.sin), rtol=1e-6)


def test_a_secant_counts_the_turns_of_an_angle():
    def wrapped(x):
        return jnp.arctan2(called_back(x), called_back(x + np.pi / 2))

    variances = np.array([0.04, 9, 1e4])
    prior = kf.Gaussian(3.1, kf.PerTrack(variances))
    model = kf.Model(kf.Dynamics(wrapped, 0, angles=[0]), kf.LinearSensor(1, 1), prior)
    result = kf.filter(model, np.full((3, 2, 1), np.nan), method=kf.UKF())
    assert_allclose(result.mean[:, 1, 0], 3.1, rtol=1e-9)
    assert_allclose(result.cov[:, 1, 0, 0], variances, rtol=1e-9)


@pytest.mark.parametrize("sin", [called_back, reverse_only, integrated])
def test_the_ekf_names_the_ukf(sin):
    with pytest.raises(ValueError, match=r"Jacobian.*kfjax\.UKF\(\)"):
        kf.filter(pendulum(sin), Y)


def test_a_mistake_in_a_function_is_not_blamed_on_its_jacobian():
    with pytest.raises(TypeError, match="reshape"):
        kf.filter(pendulum(lambda x: x.reshape(7)), Y)
