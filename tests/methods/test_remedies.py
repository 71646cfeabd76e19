import jax
import numpy as np
import pytest

import kfjax as kf
from kfjax._forms.named import FORMS
from tests import oracle
from tests.oracle import as_model, assert_close, assert_same_estimates, random_system, unit

pytestmark = pytest.mark.usefixtures("quick_compilation")

SIZES = {"n": 2, "m": 1, "q": 1}


def with_noise(system, extra):
    """The system whose process noise has this much more covariance at each step."""
    G, Q = system["G"], system["Q"]
    return system | {"G": np.broadcast_to(np.eye(2), extra.shape), "Q": G @ Q @ G.mT + extra}


def lack(P, floor):
    return np.diag(np.maximum(floor - np.diag(P), 0))


@pytest.mark.parametrize("form", FORMS)
def test_both_are_exact_for_the_model_with_that_much_more_noise(form):
    floor = np.array([0.9, 0.3])
    method = kf.CovarianceFloor(kf.FadingMemory(kf.KF(form), factor=1.3), floor=floor)
    for seed in range(5):
        system, y, u = random_system(seed, **SIZES)
        run = kf.smooth(as_model(system), y, inputs=u, method=method, keep="filtered_cov")
        system["P0"] = system["P0"] + lack(system["P0"], floor)
        extra = np.zeros((len(y), 2, 2))
        for t, (F, G, Q) in enumerate(zip(*(system[k] for k in "FGQ"), strict=True)):
            P = oracle.posterior(with_noise(system, extra), y, u, upto=t + 1).cov[t]
            assert_close(run.filtered_cov[t], P + lack(P, floor))
            extra[t] = F @ (0.3 * P + lack(P, floor)) @ F.T
            extra[t] += lack(F @ P @ F.T + G @ Q @ G.T + extra[t], floor)
        exact = oracle.posterior(with_noise(system, extra), y, u)
        exact.cov = np.stack([P + lack(P, floor) for P in exact.cov])
        assert_same_estimates(run, exact, 1e-8)


def test_fading_memory_is_exponentially_weighted_least_squares():
    y, weights = np.array([3.0, -1.0, 4.0, 1.0]), 0.8 ** np.arange(4.0)[::-1]
    model = kf.Model(kf.LinearDynamics(1, 0), kf.LinearSensor(1, 2), kf.Diffuse(1))
    run = kf.filter(model, y, method=kf.FadingMemory(factor=1 / 0.8))
    assert_close(run.mean[-1, 0], weights @ y / weights.sum())
    assert_close(run.cov[-1, 0, 0], 2 / weights.sum())


def test_each_remedy_follows_a_jump_that_the_plain_filter_misses():
    model, y = unit(Q=0.0), np.repeat([0.0, 10.0], [200, 50])
    assert kf.filter(model, y).mean[-1, 0] < 2.1
    for method in (kf.FadingMemory(factor=1.2), kf.CovarianceFloor(floor=0.2)):
        assert kf.filter(model, y, method=method).mean[-1, 0] > 9.9


def test_the_factor_has_a_gradient_even_at_one():
    def score(factor):
        return kf.log_likelihood(unit(Q=0.0), [0.0, 3.0], method=kf.FadingMemory(factor=factor))

    # The second innovation has the variance S = factor / 2 + 1.
    assert_close(jax.jit(jax.grad(score))(1.0), (9 / 1.5**2 - 1 / 1.5) / 4)


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="pass its inverse"):
        kf.FadingMemory(factor=0.98)
    with pytest.raises(ValueError, match="negative"):
        kf.CovarianceFloor(floor=-1.0)
    with pytest.raises(ValueError, match="a variance for each state"):
        kf.CovarianceFloor(floor=np.eye(2))
    with pytest.raises(ValueError, match="goes inside"):
        kf.FadingMemory(kf.Gated(), factor=1.1)
    with pytest.raises(ValueError, match="KF needs a linear model"):
        model = kf.Model(kf.Dynamics(lambda x: x, 1), kf.LinearSensor(1, 1), kf.Gaussian(0, 1))
        kf.filter(model, [1.0], method=kf.FadingMemory(kf.KF(), factor=1.1))
