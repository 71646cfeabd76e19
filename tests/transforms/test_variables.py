import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from kfjax import transforms
from kfjax.transforms import change_measurement, change_state, inflate
from tests import oracle
from tests.oracle import as_model, assert_close, assert_same_estimates, random_system, unit

pytestmark = pytest.mark.usefixtures("quick_compilation")


def changed(estimates, A, loss=0.0):
    mean, cov = np.asarray(estimates.mean), np.asarray(estimates.cov)
    return types.SimpleNamespace(
        mean=(A @ mean[..., None])[..., 0],
        cov=A @ cov @ A.mT,
        log_likelihood=estimates.log_likelihood - loss,
    )


def test_estimates_transform_with_the_model():
    for seed in range(6):
        system, y, u = random_system(seed, missing=0, singular_prior=seed % 2)
        rng = np.random.default_rng(seed)
        A, B = rng.normal(size=(len(y), 3, 3)) + 2 * np.eye(3), rng.normal(size=(2, 2))
        model = change_measurement(change_state(as_model(system), kf.PerStep(A)), B)
        exact = changed(oracle.posterior(system, y, u), A, len(y) * np.linalg.slogdet(B)[1])
        assert_same_estimates(kf.smooth(model, y @ B.T, inputs=u), exact, 1e-7)


def test_a_nonlinear_model_with_angles_in_other_units():
    def turn(x):
        return jnp.array([x[0] + jnp.cos(x[1]), x[1] + 0.3])

    sensor = kf.Sensor(lambda x: jnp.array([x[1], x[0] ** 2]), [0.01, 0.5], angles=[0])
    model = kf.Model(kf.Dynamics(turn, 0.02, angles=[1]), sensor, kf.Gaussian([4, 2.9], 0.1))
    A, B = np.array([[0, -1], [1e6, 0]]), np.array([[0, 1e-3], [1, 0]])
    y = np.array([[3.0, 15.0], [-3.0, 10.0], [-2.8, 4.0]])
    new = change_measurement(change_state(model, A), B)
    assert new.dynamics.angles == (0,) and new.sensor.angles == (1,)
    back = changed(kf.filter(new, y @ B.T), np.linalg.inv(A), -3 * np.log(1e-3))
    assert_same_estimates(back, kf.filter(model, y))
    for bad in (2.0, [[1, 1], [0, 1]], kf.Real(np.eye(2))):
        with pytest.raises(ValueError, match="are angles"):
            change_state(model, bad)


def test_mixture_and_diffuse_priors_change_too():
    dynamics, sensor = kf.LinearDynamics(1, 1), kf.LinearSensor(1, 1)
    mixture = kf.Model(dynamics, sensor, kf.Mixture([0.5, 0.5], [-1, 1], 1.0))
    weight = 1 / (1 + np.exp(-2.0))  # of the component at 1, whose mean becomes 1.5
    assert_close(kf.filter(change_state(mixture, 10), [2.0]).mean[0, 0], 10 * (0.5 + weight))
    run = kf.filter(change_state(kf.Model(dynamics, sensor, kf.Diffuse(1)), 10), [2.0])
    assert_close((run.mean[0, 0], run.cov[0, 0, 0]), (20, 100))


def test_a_change_that_loses_information_is_refused():
    pair = unit(F=np.eye(2), H=[1, 0], mean=[0, 0])
    for singular in (0.0, [1, 0], [[1, 2], [2, 4]]):
        with pytest.raises(ValueError, match="invertible"):
            change_state(pair, singular)
    with pytest.raises(ValueError, match="square matrix"):
        change_state(pair, np.ones((1, 2)))
    partly = kf.Model(pair.dynamics, pair.sensor, kf.Diffuse(2, states=[0], cov=1.0))
    with pytest.raises(ValueError, match="spreads the diffuse states"):
        change_state(partly, [[1, 0], [1, 1]])


def test_inflation_scales_the_covariances():
    system, y, u = random_system(0)
    by_step = np.arange(1.0, 6.0)
    model = inflate(as_model(system), Q=kf.PerStep(by_step), R=3.0)
    scaled = system | {"Q": system["Q"] * by_step[:, None, None], "R": 3 * system["R"]}
    assert_same_estimates(kf.filter(model, y, inputs=u), oracle.filtered(scaled, y, u))
    with pytest.raises(ValueError, match="negative"):
        inflate(unit(), Q=-1.0)
    with pytest.raises(ValueError, match="one number"):
        inflate(unit(), R=[1.0, 2.0])


def test_learned_values_keep_their_names_and_nothing_recompiles():
    def build(q):
        model = inflate(unit(Q=kf.Positive(q), R=kf.Positive(1.0, name="r")), Q=kf.Positive(q))
        return inflate(change_state(model, kf.Real(q)), Q=kf.Positive(2.0))

    marked = jax.tree.leaves(build(1.0), lambda x: isinstance(x, kf.Positive | kf.Real))
    names = {x.name for x in marked if isinstance(x, kf.Positive | kf.Real)}
    assert names == {"dynamics.Q", "r", "A", "inflation.Q", "inflation.Q_2"}
    assert jax.tree.structure(build(1.0)) == jax.tree.structure(build(2.0))


def test_a_transformed_model_saves(tmp_path):
    model = inflate(unit(R=kf.Positive(2.0)), Q=2.0, R=3.0)
    model = transforms.previous_step_correlation(change_state(model, 2.0), 0.1)
    shaping = kf.LinearDynamics(0.5, 1.0)
    model = transforms.coloured_measurement_noise(model, shaping, prior=kf.Gaussian(0, 1))
    kf.save(model, tmp_path / "model")
    loaded = kf.load(tmp_path / "model")
    assert jax.tree.structure(loaded) == jax.tree.structure(model)
    assert_close(loaded, model, 0)
