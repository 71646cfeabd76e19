import numpy as np
import pykalman
import pytest
from numpy.testing import assert_allclose

import kfjax as kf
from tests.learning.levels import best_level, each, level, unknown_level, variances, walks

F, H = np.array([[0.8, 0.3], [-0.2, 0.7]]), np.array([[1.0, 0.2], [0.1, 1.0], [0.5, -0.4]])


def steps(model, y, count, **options):
    with pytest.warns(kf.NumericalWarning, match="max_steps"):
        return kf.fit(model, y, optimizer=kf.EM(), max_steps=count, **options)


@pytest.mark.slow
def test_each_step_is_that_of_pykalman():
    y = walks(0, 3, 40).T
    y[[5, 17]] = np.nan
    model = kf.Model(
        kf.LinearDynamics(kf.Real(F), kf.Covariance(np.eye(2))),
        kf.LinearSensor(kf.Real(H), kf.Covariance(np.eye(3))),
        kf.Gaussian(kf.Real(np.ones(2)), kf.Covariance(np.eye(2))),
    )
    names = {
        "dynamics.F": "transition_matrices",
        "dynamics.Q": "transition_covariance",
        "sensor.H": "observation_matrices",
        "sensor.R": "observation_covariance",
        "prior.mean": "initial_state_mean",
        "prior.cov": "initial_state_covariance",
    }
    peer = pykalman.KalmanFilter(F, H, initial_state_mean=np.ones(2), em_vars=list(names.values()))
    peer.em(np.ma.masked_invalid(y), n_iter=3)
    fitted = steps(model, y, 3)
    for ours, theirs in names.items():
        assert_allclose(fitted.params[ours], getattr(peer, theirs), rtol=1e-7, atol=1e-9)


@pytest.mark.slow
def test_ragged_tracks_with_gaps_and_inputs_climb_to_the_optimum():
    rng = np.random.default_rng(1)
    inputs = [rng.normal(size=n) for n in range(20, 32)]
    prior, B = kf.Gaussian(np.zeros(2), 1.0), np.array([[1.0], [0.5]])
    drawn = []
    for u in inputs:
        x = [rng.normal(size=2)]
        for push in u[:-1]:
            x.append(F @ x[-1] + B[:, 0] * push + 0.7 * rng.normal(size=2))
        drawn.append(np.array(x) @ H.T + 0.6 * rng.normal(size=(len(u), 3)))
    y = kf.Tracks([np.where(rng.random(v.shape) < 0.2, np.nan, v) for v in drawn], inputs=inputs)
    dynamics = kf.LinearDynamics(
        kf.Real(np.eye(2) / 2), kf.Positive(1.0), B=kf.Real(0 * B), offset=kf.Real(np.zeros(2))
    )
    model = kf.Model(dynamics, kf.LinearSensor(H, kf.Positive(np.ones(3))), prior)
    by_em, direct = kf.fit(model, y, optimizer=kf.EM()), kf.fit(model, y)
    assert (np.diff(by_em.history) > 0).all()
    for name, value in direct.params.items():
        assert (abs(by_em.params[name] - value) < 0.011 * direct.stderr[name]).all()


def test_each_track_may_have_its_own_values():
    y = walks(1, 6, 60)
    fitted = kf.fit(level(each(1.0, 6), each(1.0, 6)), y[..., None], optimizer=kf.EM())
    assert_allclose(variances(fitted).T, [best_level(track) for track in y], rtol=0.01)


@pytest.mark.parametrize(
    ("model", "options", "complaint"),
    [
        (level(kf.Real(1.0), 1.0), {}, "Positive or Covariance noises"),
        (level(*[kf.Positive(1.0, name="v")] * 2), {}, "used once"),
        (unknown_level(), {"penalty": lambda p: 0.0}, "no penalty"),
        (
            kf.Model(
                kf.Dynamics(lambda x: x, kf.Positive(1.0)),
                kf.LinearSensor(1.0, 1.0),
                kf.Gaussian(0.0, 1.0),
            ),
            {},
            "needs LinearDynamics",
        ),
    ],
)
def test_what_has_no_closed_form_is_refused(model, options, complaint):
    with pytest.raises(ValueError, match=complaint):
        kf.fit(model, np.ones(5), optimizer=kf.EM(), **options)
