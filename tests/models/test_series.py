import jax
import numpy as np
import pytest
from statsmodels.tsa.statespace.structural import UnobservedComponents

import kfjax as kf
from kfjax import models
from kfjax._model.places import placed
from tests.models.test_motion import step
from tests.oracle import assert_close


def test_a_structural_model_equals_that_of_statsmodels():
    rng = np.random.default_rng(0)
    y = rng.normal(size=40).cumsum() + np.tile([3, -1, 0, 1, -2], 8)
    y[[7, 8, 9, 20]] = np.nan
    reference = UnobservedComponents(
        y, "lltrend", freq_seasonal=[{"period": 5}], autoregressive=2, use_exact_diffuse=True
    )
    # In continuous time the slope's noise reaches the level too, and so Q is less a sixth of it.
    expected = reference.smooth([0.5, 0.4 - 0.06 / 6, 0.06, 0.02, 0.7, 0.5, -0.3])

    parts = models.trend(0.4, 0.06) + models.seasonal(5, 0.02)
    parts += models.autoregressive([0.5, -0.3], 0.7)
    seen = np.flatnonzero(~np.isnan(y))  # the gaps are longer intervals here
    estimates = kf.smooth(models.structural(parts, 0.5), y[seen], times=seen)
    assert_close(estimates.log_likelihood, expected.llf_obs.sum(), 1e-8)
    theirs = expected.level, expected.freq_seasonal[0], expected.autoregressive
    for w, part in zip(parts.weights().values(), theirs, strict=True):
        assert_close(np.asarray(estimates.mean) @ w, part.smoothed[seen], 1e-7)
        assert_close(
            w @ np.asarray(estimates.cov) @ w, (w @ expected.smoothed_state_cov.T @ w)[seen], 1e-7
        )


def test_a_fixed_season_of_even_period_is_an_effect_for_each_step():
    y = np.random.default_rng(1).normal(size=(3, 4))
    parts = models.level(0.0) + models.seasonal(4, 0.0)
    estimates = kf.filter(models.structural(parts, 1.0), y.ravel())
    assert parts.names == ("level", "seasonal_1", "seasonal_1_quadrature", "seasonal_2")
    assert_close(estimates.mean[-1] @ sum(parts.weights().values()), y[:, -1].mean())
    assert_close(estimates.mean[-1, 0], y.mean())


def test_every_part_is_right_for_any_interval():
    parts = models.trend(0.4, 0.06) + models.seasonal(4, 0.02) + models.mean_reverting(2, 3)
    parts += models.autoregressive([0.5, -0.3], 0.7, interval=0.5)
    x = np.ones(8)
    F, Q = np.eye(8), np.zeros((8, 8))
    _, F1, Q1 = map(np.asarray, step(parts, x, 1.0))
    for dt in range(8):
        assert_close(step(parts, x, float(dt))[1:], (F, Q))
        F, Q = F1 @ F, F1 @ Q @ F1.T + Q1
    assert_close(F1[5, 5], np.exp(-0.5))
    Q = np.asarray(step(parts, x, 2e6)[2])
    assert_close(Q[5, 5], 3.0)
    assert_close(Q[6:, 6:], jax.jit(lambda part: part.stationary())(parts.parts["autoregressive"]))
    broken = np.isnan(np.diag(step(parts, x, 0.7)[1]))
    assert [name for name, bad in zip(parts.names, broken, strict=True) if bad] == [
        "seasonal_2",
        "autoregressive",
        "autoregressive_lag_1",
    ]


def test_learned_values_are_named_after_their_parts():
    one = kf.Positive(1.0)
    parts = models.trend(0, one) + models.seasonal(one, one, harmonics=1, name="tide")
    assert {
        place.name for place, _ in placed(models.structural(parts, one)) if place.learnable
    } == {
        "dynamics.trend.slope_Q",
        "dynamics.tide.period",
        "dynamics.tide.Q",
        "sensor.R",
    }


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: models.level(1) + models.level(2), "another name"),
        (lambda: models.seasonal(365.25, 1), "how many harmonics"),
        (lambda: models.autoregressive([], 1), "empty"),
        (lambda: models.structural(models.autoregressive(1.02, 1), 1), "not stable"),
        (lambda: models.structural(models.random_walk(1, 1), 1), "sum of parts"),
    ],
)
def test_bad_parts_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
