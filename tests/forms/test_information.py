"""Singular information, and what the information form refuses."""

import numpy as np
import pytest

import kfjax as kf
from tests.forms.variants import jit
from tests.oracle import assert_close, unit

INFORMATION = kf.KF("information")


run = jit(lambda model, y: kf.filter(model, y, method=INFORMATION))


def static(H, R):
    """Information about a fixed state, from a flat prior and one row of H at each step."""
    n = H.shape[-1]
    sensor = kf.LinearSensor(kf.PerStep(H[:, None]), kf.PerStep(R))
    return kf.Model(kf.LinearDynamics(np.eye(n), 0.0), sensor, kf.Diffuse(n))


@pytest.mark.parametrize("leak", [0.0, 1e-17, 0.3])
def test_pseudoranges_add_information_and_give_the_pseudo_inverse_estimate(leak):
    H = np.array([[0.6, 0.8, 0, 1], [0, 0.6, 0.8, 1], [0.6, 0.8, 0, 1], [0, 0, 1, 1], [1, 0, 0, 1]])
    H[H == 0] = leak
    R, y = np.array([1.0, 4, 2, 3, 5]), np.array([3.0, -1, 2, 5, 4])
    estimates = run(static(H, R), y)
    for t in range(1, 6):
        weighted = H[:t].T / R[:t]
        assert_close(estimates.mean[t - 1], np.linalg.pinv(weighted @ H[:t]) @ weighted @ y[:t])
    assert np.isinf(estimates.std[:3]).all()
    assert_close(estimates.cov[-1], np.linalg.inv((H.T / R) @ H))


def test_one_pseudorange_gives_rank_one():
    H = np.array([[0.6, 0.8, 0, 1]])
    estimates = run(static(H, np.array([4.0])), np.array([3.0]))
    unobserved = np.eye(4) - H.T @ H / 2
    assert (estimates.cov[0] == np.where(unobserved == 0, 0, np.copysign(np.inf, unobserved))).all()
    assert_close(estimates.mean[0], 1.5 * H[0])


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (unit(R=0.0), "sensor.R"),
        (unit(R=kf.PerStep([1.0, 0.0])), "sensor.R"),
        (unit(H=[[1.0], [2.0]], R=np.ones((2, 2))), "sensor.R"),
        (unit(cov=0.0), "prior.cov"),
    ],
)
def test_infinite_information_is_refused_before_the_run(model, name):
    with pytest.raises(ValueError, match=f"{name} is singular.*form='sqrt'"):
        kf.filter(model, [1.0, 2.0], method=INFORMATION)


def test_infinite_information_fails_the_track_where_it_was_not_visible():
    fails = jit(lambda values: kf.filter(unit(**values), [1.0, 2.0], method=INFORMATION))
    sound = {"F": 1.0, "Q": 1.0, "R": 1.0, "cov": 1.0}
    assert fails(sound).ok
    for change, step in [({"R": 0.0}, 0), ({"cov": 0.0}, 0), ({"F": 0.0, "Q": 0.0}, 1)]:
        estimates = fails(sound | change)
        assert (estimates.fault, estimates.failed_step) == (kf.Fault.FORM, step)
        assert "form='sqrt'" in estimates.explain()


@pytest.mark.parametrize(
    ("form", "sequential"), [("potter", None), ("ud", "potter"), ("sqrt", "bierman"), ("UD", None)]
)
def test_bad_choices(form, sequential):
    with pytest.raises(ValueError, match="must be"):
        kf.KF(form, sequential=sequential)
