"""A fit has converged only if the likelihood's values bear out its gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.lax import stop_gradient
from numpy.testing import assert_allclose

import kfjax as kf
from tests.learning.levels import best_level, each, level, unknown_level, variances, walks

Y = walks(0, 100)


def noise(R):
    return jnp.sin(1e15 * stop_gradient(R))


def tangent(R):
    """Zero, with a derivative of one."""
    return R - stop_gradient(R)


FLAWS = {
    "noisy value": noise,
    "noisy gradient": lambda R: 30 * noise(R) * tangent(R),
    "wrong gradient": lambda R: 3 * tangent(R),
    "tiny ripple": lambda R: 1e-4 * jnp.sin(1e8 * R),
    "fine pits": lambda R: jnp.sin(1e4 * R),
    "deep pits": lambda R: 10 * jnp.sin(1e2 * R),
}


@pytest.mark.parametrize("flaw", FLAWS)
def test_a_rough_likelihood_never_converges(flaw):
    with pytest.warns(kf.NumericalWarning, match="rough"):
        fitted = kf.fit(unknown_level(), Y, penalty=lambda p: FLAWS[flaw](p["sensor.R"]))
    assert not fitted.converged and not fitted.unidentified
    assert np.isnan(list(fitted.stderr.values())).all()


def test_optax_does_not_converge_where_a_wrong_gradient_vanishes():
    with pytest.warns(kf.NumericalWarning, match="rough"):
        kf.fit(
            unknown_level(),
            Y,
            penalty=lambda p: FLAWS["wrong gradient"](p["sensor.R"]),
            optimizer=optax.adam(0.1),
        )


@pytest.mark.parametrize("flaw", ["noisy value", "noisy gradient", "wrong gradient"])
def test_a_flaw_too_slight_to_matter_is_let_pass(flaw):
    fitted = kf.fit(unknown_level(), Y, penalty=lambda p: 1e-4 * FLAWS[flaw](p["sensor.R"]))
    assert_allclose(variances(fitted), best_level(Y), rtol=1e-3)
    plain = kf.fit(unknown_level(), Y)
    assert_allclose(fitted.stderr["sensor.R"], plain.stderr["sensor.R"], rtol=0.01)


def test_only_the_rough_one_of_independent_fits_fails():
    y, weights = walks(1, 6, 60)[..., None], np.eye(6)[2]
    with pytest.warns(kf.NumericalWarning, match="track 2, the likelihood is rough"):
        fitted = kf.fit(
            level(each(1.0, 6), each(1.0, 6)),
            y,
            penalty=lambda p: weights * FLAWS["fine pits"](p["sensor.R"]),
        )
    assert (fitted.track_converged == (weights == 0)).all()


def test_a_fit_that_went_nowhere_says_so():
    def pits(p):
        return sum(FLAWS["tiny ripple"](x) for x in p.values())

    with pytest.warns(kf.NumericalWarning, match="are the starting values"):
        kf.fit(unknown_level(), Y, max_steps=0)
    with pytest.warns(kf.NumericalWarning, match=r"starting value"):
        kf.fit(unknown_level(), Y, penalty=pits)


def test_float32_beside_a_large_offset_is_right_or_says_what_to_do(float32):
    y = walks(0, 1000)
    with jax.enable_x64(True):
        best = kf.fit(unknown_level(), y)
        errors = np.array(list(best.stderr.values()))
    for offset in (0.0, 1e3, 1e5):
        fitted = kf.fit(unknown_level(mean=offset), y + offset)
        assert (abs(variances(fitted) - variances(best)) < 0.1 * errors).all()
        assert_allclose(list(fitted.stderr.values()), errors, rtol=0.03)
    with pytest.warns(kf.NumericalWarning, match="float64.*offset"):
        kf.fit(unknown_level(mean=4e6), y + 4e6)


def wave(x, u, amplitude, frequency):
    return amplitude * jnp.sin(frequency * u[0])


def test_one_narrow_peak_that_stands_clear_is_an_optimum():
    t = np.arange(400.0)
    y = np.sin(t) + np.random.default_rng(0).normal(size=400)
    params = {"amplitude": kf.Real(2.0), "frequency": kf.Positive(1.001)}
    sensor = kf.Sensor(wave, kf.Positive(1.0), params=params)
    model = kf.Model(kf.LinearDynamics(0.0, 1.0), sensor, kf.Gaussian(0.0, 1.0))
    fitted = kf.fit(model, y, inputs=t[:, None])
    amplitude, frequency = (fitted.params[f"sensor.{name}"] for name in params)
    information = np.sum((amplitude * t * np.cos(frequency * t)) ** 2) / fitted.params["sensor.R"]
    assert_allclose(fitted.stderr["sensor.frequency"], information**-0.5, rtol=0.05)
