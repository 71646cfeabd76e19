import numpy as np
import pytest

import kfjax as kf
from tests import oracle
from tests.oracle import as_model, assert_close, assert_same_estimates, random_system, unit

pytestmark = pytest.mark.usefixtures("quick_compilation")


@pytest.mark.parametrize("lag", [0, 1, 3, 99])
def test_each_state_is_given_the_measurements_up_to_its_lag(lag):
    for seed in range(4):
        system, y, u = random_system(seed, n=2, m=1, q=1, steps=7, singular_prior=seed % 2)
        run = kf.smooth(as_model(system), y, inputs=u, lag=lag, keep=["lag_cov"] * (lag > 0))
        assert_same_estimates(run, oracle.filtered(system, y, u, delay=lag))
        if lag:
            exact = oracle.posterior(system, y, u, upto=2 + lag)
            assert_close(run.lag_cov[1], exact.joint_cov[1, :, 2])


def test_ragged_tracks_on_the_fast_path(native):
    ys = [np.array([[2.0], [1.0]]), np.array([[1.0], [np.nan], [3.0], [2.0], [5.0]])]
    runs = kf.smooth(unit(), kf.Tracks(ys), lag=2)
    for run, y in zip(runs, ys, strict=True):
        one, zero = np.ones((len(y), 1, 1)), np.zeros((len(y), 1))
        system = dict.fromkeys("FBGQHDR", one) | {"c": zero, "d": zero, "m0": zero[0], "P0": one[0]}
        assert_same_estimates(run, oracle.filtered(system, y, zero, delay=2))


def test_a_lag_that_has_no_meaning_is_refused():
    for lag in (-1, 1.5, True):
        with pytest.raises(ValueError, match="whole number of steps"):
            kf.smooth(unit(), [1.0], lag=lag)
    for method in (kf.Parallel(), kf.IteratedSmoother()):
        with pytest.raises(ValueError, match="cannot take a lag"):
            kf.smooth(unit(), [1.0], lag=1, method=method)
    with pytest.raises(ValueError, match="at least 1"):
        kf.smooth(unit(), [1.0], lag=0, keep="lag_cov")
