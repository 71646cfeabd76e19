import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from tests import oracle
from tests.oracle import as_model, assert_close, random_system, unit

pytestmark = pytest.mark.usefixtures("quick_compilation")

COUNT = 20_000


def assert_drawn_from(draws, mean, cov):
    draws, std = np.asarray(draws).reshape(COUNT, -1), np.sqrt(abs(np.diag(cov)))
    assert (abs(draws.mean(0) - mean) <= 4.5 * std / np.sqrt(COUNT) + 1e-9).all()
    assert (
        abs(np.cov(draws.T) - cov) <= 4.5 * np.outer(std, std) * np.sqrt(2 / COUNT) + 1e-9
    ).all()


@pytest.mark.parametrize("exact_sensor", [False, True])
def test_paths_have_the_joint_posterior_and_obey_its_constraints(exact_sensor):
    for seed in range(6):
        system, y, u = random_system(seed, m=1, singular_prior=seed % 2)
        if exact_sensor:  # with a singular prior, the first state is then known exactly
            system |= {"R": 0 * system["R"], "H": np.broadcast_to([[0.7, 0, 0]], (5, 1, 3))}
        paths = np.asarray(kf.sample_paths(as_model(system), y, seed, COUNT, inputs=u))
        exact = oracle.posterior(system, y, u)
        cov = exact.joint_cov.reshape(15, 15)
        assert_drawn_from(paths, exact.mean.ravel(), cov)
        variances, directions = np.linalg.eigh(cov)
        fixed = directions[:, variances < 1e-12]
        assert fixed.size and abs((paths - exact.mean).reshape(COUNT, -1) @ fixed).max() < 1e-6


def test_an_input_moves_the_next_state():
    path = kf.sample_paths(unit(B=1, Q=0, cov=0), [np.nan] * 3, 0, inputs=[1, 10, 100])
    assert_close(path, np.array([[0], [1], [11]]))


def test_singular_noise_and_prior_with_gradients():
    def draw(scale):
        dynamics = kf.LinearDynamics([[1, 2], [0, 1]], scale * jnp.full((2, 2), 4.0))
        model = kf.Model(dynamics, kf.LinearSensor([1, 0], 1), kf.Gaussian([0, 0], 0))
        return kf.sample_paths(model, [np.nan, 5.0], 0, COUNT)

    paths, change = map(np.asarray, jax.jit(lambda: jax.jvp(draw, (1.0,), (1.0,)))())
    assert_drawn_from(paths, [0, 0, 4, 4], np.kron([[0, 0], [0, 0.8]], np.ones((2, 2))))
    assert_close(paths[:, 1, 0], paths[:, 1, 1])
    # The mean is 20 s / (4 s + 1), and the variance 4 s / (4 s + 1).
    step = 1e-6
    assert_close(
        change, (np.asarray(draw(1 + step)) - np.asarray(draw(1 - step))) / (2 * step), 1e-7
    )
    slopes = np.c_[change[:, 1, 0], 2 * (paths[:, 1, 0] - 4) * (change[:, 1, 0] - 0.8)]
    assert (abs(slopes.mean(0) - [0.8, 0.16]) < 4.5 * slopes.std(0) / np.sqrt(COUNT)).all()


def test_ragged_tracks_of_angles_are_drawn_apart():
    model = kf.Model(
        kf.LinearDynamics(1, 0.01, angles=[0]),
        kf.LinearSensor(1, 0.01, angles=[0]),
        kf.Gaussian(3.1, 0.01),
    )
    tracks = kf.Tracks([[3.1], [np.nan, 3.4 - 2 * np.pi], [3.1]])
    short, long, again = map(np.asarray, kf.sample_paths(model, tracks, 1, COUNT))
    assert short.shape == (COUNT, 1, 1) and abs(long).max() <= np.pi
    assert_drawn_from(long % (2 * np.pi), [3.2, 3.3], np.array([[2, 1], [1, 2]]) / 300)
    assert_drawn_from(np.c_[short, again] % (2 * np.pi), [3.1, 3.1], 0.005 * np.eye(2))


def test_a_wide_prior_in_float32(float32):
    paths = np.asarray(kf.sample_paths(unit(Q=0, cov=1e8), [np.nan, 1.0, 3.0], 0, COUNT), float)
    assert_drawn_from(paths, 2, np.full((3, 3), 0.5))
    assert_close(paths[:, 0], paths[:, 2], 1e-5)


def test_a_diffuse_track_is_drawn_only_if_it_is_determined():
    model = kf.Model(kf.LinearDynamics(1, 1), kf.LinearSensor(1, 1), kf.Diffuse(1))
    with pytest.warns(kf.NumericalWarning, match="infinite variance"):
        paths = kf.sample_paths(model, np.array([[np.nan, 2], [np.nan] * 2])[..., None], 0, COUNT)
    assert_drawn_from(paths[0], 2, np.array([[2, 1], [1, 1]]))
    assert np.isnan(paths[1]).all()


def test_a_gate_keeps_an_outlier_out_of_the_paths():
    paths = kf.sample_paths(unit(), [1.0, 50.0, 1.0], 0, COUNT, method=kf.Gated())
    cov = np.array([[3, 2, 1], [2, 6, 3], [1, 3, 5]]) / 7
    assert_drawn_from(paths, np.array([4, 5, 6]) / 7, cov)


def test_what_cannot_be_drawn_is_refused():
    with pytest.raises(ValueError, match="samples must be"):
        kf.sample_paths(unit(), [1.0], 0, 0)
    with pytest.raises(ValueError, match="gives a mixture"):
        kf.sample_paths(unit(), [1.0], 0, method=kf.GaussianSum())
