import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kfjax as kf

NOTHING = np.full(3, np.nan)


def drift(x, dt=0.1):
    return x + dt


def drifting(f, **options):
    return kf.Model(kf.Dynamics(f, 0, **options), kf.LinearSensor(1, 1), kf.Gaussian(0, 1))


def test_a_default_interval_is_not_silently_replaced_by_one():
    with pytest.raises(ValueError, match=r"Pass times=0\.1 \* np\.arange"):
        kf.filter(drifting(drift), NOTHING)
    assert_allclose(kf.filter(drifting(drift), NOTHING, times=[0, 2, 5]).mean[:, 0], [0, 2, 5])


def test_an_argument_that_is_bound_stays_so():
    model = drifting(functools.partial(drift, dt=0.5))
    assert_allclose(kf.filter(model, NOTHING).mean[:, 0], [0, 0.5, 1])


def test_there_is_one_name_for_each_state():
    assert drifting(drift, names="level").dynamics.names == ("level",)
    with pytest.raises(ValueError, match="Give one name for each"):
        kf.filter(drifting(lambda x: x, names=["x", "y"]), NOTHING)
