import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov

import kfjax as kf
from kfjax import design
from kfjax.transforms import coloured_measurement_noise, coloured_process_noise, inflate
from tests.oracle import as_model, assert_close, assert_same_estimates, random_system, unit
from tests.transforms import dense

pytestmark = pytest.mark.usefixtures("quick_compilation")

A, E = np.array([[0.7, 0.2], [-0.3, 0.5]]), np.array([[1.0, 0.3], [0.3, 0.6]])


def autocovariance(steps):
    """Of the stationary c' = A c + e, over all the steps."""
    P, power = solve_discrete_lyapunov(A, E), np.linalg.matrix_power
    return np.block(
        [
            [power(A, i - j) @ P if i >= j else P @ power(A.T, j - i) for j in range(steps)]
            for i in range(steps)
        ]
    )


def test_coloured_measurement_noise_with_no_white_part():
    for seed in range(6):
        system, y, u = random_system(seed)
        system["R"] *= 0
        model = coloured_measurement_noise(as_model(system), kf.LinearDynamics(A, E))
        exact = dense.posterior(system, y, u, more_v=autocovariance(len(y)))
        assert_same_estimates(dense.leading(kf.smooth(model, y, inputs=u), 3), exact, 1e-8)


def test_coloured_process_noise():
    for seed in range(6):
        system, y, u = random_system(seed)
        system["Q"] *= seed % 2
        prior = kf.Gaussian([0, 0], solve_discrete_lyapunov(A, E))
        G = kf.PerStep(system["G"])
        model = coloured_process_noise(as_model(system), kf.LinearDynamics(A, E), G=G, prior=prior)
        exact = dense.posterior(system, y, u, more_w=autocovariance(len(y)))
        assert_same_estimates(dense.leading(kf.smooth(model, y, inputs=u), 3), exact, 1e-8)


@pytest.mark.parametrize("f", [-0.3, lambda x: -0.3 * x], ids=["matrix", "function"])
def test_continuous_noise_is_integrated_with_the_state(f):
    sensor, shaping = kf.LinearSensor(1, 0.5), kf.ContinuousDynamics(-0.5, 3.0)
    plain = kf.Model(kf.ContinuousDynamics(f, 0.2, offset=1.0), sensor, kf.Gaussian(1, 2))
    by_hand = kf.Model(
        kf.ContinuousDynamics([[-0.3, 1], [0, -0.5]], [0.2, 3.0], offset=[1, 0]),
        kf.LinearSensor([1, 0], 0.5),
        kf.Gaussian([1, 0], [2, 3]),
    )
    y, times = [1.0, 3.0, np.nan, 2.0], [0.0, 0.4, 2.0, 2.5]
    model = coloured_process_noise(plain, shaping, prior=kf.Gaussian(0, 3))
    actual, expected = (kf.filter(m, y, times=times) for m in (model, by_hand))
    assert_same_estimates(actual, expected, 1e-5 if callable(f) else 1e-10)
    with pytest.raises(ValueError, match="must be ContinuousDynamics too"):
        coloured_process_noise(plain, kf.LinearDynamics(0.5, 1.0))


def test_priors_names_and_angles_carry_over():
    dynamics = kf.LinearDynamics(0.6, 0.64, names=["heading"], angles=[-1])
    model = kf.Model(dynamics, kf.LinearSensor(1, 1), design.stationary(dynamics))
    model = inflate(coloured_measurement_noise(model, kf.LinearDynamics(0.8, 0.72)), R=2.0)
    run = kf.filter(model, [np.nan])
    assert_close(run.cov[0], np.diag([1.0, 2.0]))
    assert run.names == ("heading", "measurement_noise_0") and model.dynamics.angles == (-2,)


def test_a_diffuse_start_stays_exact():
    level = kf.Model(kf.LinearDynamics(1, 0), kf.LinearSensor(1, 0), kf.Diffuse(1))
    model = coloured_measurement_noise(level, kf.LinearDynamics(0.5, 0.75), prior=kf.Gaussian(0, 1))
    run = kf.filter(model, [1.0, 3.0])
    assert_close((run.mean[:, 0], run.cov[:, 0, 0]), (np.array([1, 2]), np.array([1, 0.75])))


def test_a_shaping_filter_of_the_wrong_size_is_refused():
    model = coloured_measurement_noise(
        unit(), kf.LinearDynamics(A, E), prior=kf.Gaussian([0, 0], 1)
    )
    with pytest.raises(ValueError, match="Give H="):
        kf.filter(model, [1.0])
