import jax
import numpy as np
import pytest

import kfjax as kf
from tests import oracle
from tests.oracle import assert_close, random_system, unit


def model_at(s, t, rows=slice(None)):
    return kf.Model(
        kf.LinearDynamics(s["F"][t], s["Q"][t], B=s["B"][t], G=s["G"][t], offset=s["c"][t]),
        kf.LinearSensor(
            s["H"][t, rows], s["R"][t, rows, rows], D=s["D"][t, rows], offset=s["d"][t, rows]
        ),
        kf.Gaussian(s["m0"], s["P0"]),
    )


def test_two_sensors_step_by_step_match_the_joint_gaussian():
    system, y, u = random_system(0)
    system["R"] = system["R"] * np.eye(2)
    exact, state = oracle.filtered(system, y, u), kf.init(model_at(system, 0))
    for t in range(len(y)):
        for i in np.flatnonzero(~np.isnan(y[t])):
            state = kf.update(model_at(system, t, slice(i, i + 1)), state, y[t, i], u=u[t])
        assert_close((state.mean, state.cov), (exact.mean[t], exact.cov[t]))
        state = kf.predict(model_at(system, t), state, u=u[t])
    assert_close(state.log_likelihood, exact.log_likelihood)


def test_a_users_own_scan_differentiates():
    def score(R):
        def step(state, y):
            return kf.predict(unit(R=R), kf.update(unit(R=R), state, y)), None

        return jax.lax.scan(step, kf.init(unit(R=R)), np.array([1, np.nan]))[0].log_likelihood

    assert_close(jax.jit(jax.grad(score))(1.0), -0.125)


def test_a_model_does_not_follow_later_changes_to_its_arrays():
    R = np.ones(1)
    model = unit(R=R)
    R[0] = 9
    assert_close(kf.update(model, kf.init(model), 2.0).mean, np.ones(1))


def test_bad_arguments_raise_and_failures_warn():
    model, state = unit(), kf.init(unit())
    with pytest.raises(ValueError, match="dt must be finite and not negative"):
        kf.predict(model, state, dt=-1.0)
    with pytest.raises(ValueError, match="y must be finite"):
        kf.update(model, state, np.inf)
    with pytest.warns(kf.NumericalWarning, match="exact"):
        assert not kf.update(unit(R=0), kf.init(unit(cov=0)), 1.0).ok
