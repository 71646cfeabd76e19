import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov, toeplitz
from scipy.stats import multivariate_normal

import kfjax as kf
from kfjax.design import stationary
from tests.design.systems import central_difference, random_system


@pytest.mark.parametrize("continuous", [False, True])
def test_moments_match_scipy(continuous):
    F, H, Q, R, B = random_system(0)
    F, u = F / 3 - continuous * np.eye(4), np.array([1.0, -2])
    kind = kf.ContinuousDynamics if continuous else kf.LinearDynamics
    dynamics = kind(F, Q, B=B, offset=np.ones(4))
    state = kf.init(kf.Model(dynamics, kf.LinearSensor(H, R), stationary(dynamics, u=u)))
    P = solve_continuous_lyapunov(F, -Q) if continuous else solve_discrete_lyapunov(F, Q)
    assert_allclose(state.cov, P)
    assert_allclose(state.mean, np.linalg.solve((not continuous) * np.eye(4) - F, B @ u + 1))


def test_the_prior_follows_the_dynamics_of_its_model():
    y, u = np.array([0.3, -1, 2, 0.5]), np.ones(4)
    prior = stationary(kf.LinearDynamics(kf.Real(0.1), kf.Positive(1), B=1))

    def ours(a):
        model = kf.Model(kf.LinearDynamics(a, 2, B=1), kf.LinearSensor(1, 0.5), prior)
        return kf.log_likelihood(model, y, inputs=u)

    def dense(a):
        cov = 2 / (1 - a**2) * toeplitz(a ** np.arange(4)) + 0.5 * np.eye(4)
        return multivariate_normal(u / (1 - a), cov).logpdf(y)

    both = jax.jit(jax.value_and_grad(ours))
    assert_allclose(both(0.7), [dense(0.7), central_difference(lambda d: dense(0.7 + d))])
    assert np.isnan(both(1.5)[0])


@pytest.mark.parametrize("F", [1, -1, 1.5])
def test_unstable_dynamics_are_refused(F):
    with pytest.raises(ValueError, match="no stationary distribution"):
        stationary(kf.LinearDynamics(F, 1))
