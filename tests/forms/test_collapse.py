"""Many readings with a diagonal R are collapsed to a few, and nothing else changes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.interpreters import partial_eval

import kfjax as kf
from kfjax._forms.form import log_product
from kfjax._model.functions import Instant
from kfjax._model.model import Step
from tests import oracle
from tests.accuracy import exact
from tests.forms.variants import FORMS, jit
from tests.oracle import assert_close, assert_same_estimates

pytestmark = pytest.mark.usefixtures("quick_compilation")

STEPS, M, N = 6, 13, 3
LOADINGS = {
    "of full rank": lambda H: H,
    "with a column of zeros": lambda H: H * np.array([[[1, 0, 1]]]),
    "with equal columns": lambda H: H[..., [0, 0, 2]],
    "all alike": lambda H: 1 + 0 * H,
}


def system(loadings="of full rank"):
    """One step has no readings, and one has fewer than there are states."""
    s, y, u = oracle.random_system(0, n=N, m=M, steps=STEPS)
    y[1, 2:] = np.nan
    variances = np.einsum("tii->ti", s.pop("R")) * np.logspace(-2, 2, M)[None]
    return s | {"H": LOADINGS[loadings](s["H"]), "r": variances}, y, u


def dense(s):
    return s | {"R": s["r"][..., None] * np.eye(M)[None]}


def as_model(s):
    return oracle.as_model(s | {"R": s["r"]})


@jit
def smoothed(s, y, u, method):
    return kf.smooth(as_model(s), y, inputs=u, method=method)


def log_likelihood(s, y, u):
    return kf.log_likelihood(as_model(s), y, inputs=u)


gradient = jit(jax.grad(log_likelihood))


@pytest.mark.parametrize("loadings", LOADINGS)
@pytest.mark.parametrize(
    "form", [x if x == "joseph" else pytest.param(x, marks=pytest.mark.slow) for x in FORMS]
)
def test_the_smoother(form, loadings):
    s, y, u = system(loadings)
    assert_same_estimates(smoothed(s, y, u, kf.KF(form)), oracle.posterior(dense(s), y, u))


@pytest.mark.parametrize("loadings", LOADINGS)
def test_the_gradient_even_where_the_rank_changes(loadings):
    s, y, u = system(loadings)
    found, rng = gradient(s, y, u), np.random.default_rng(0)
    for name in ("H", "r", "d", "F"):
        move = rng.normal(size=s[name].shape) * (s["r"] if name == "r" else 1)
        up, down = (
            oracle.posterior(dense(s | {name: s[name] + h * move}), y, u).log_likelihood
            for h in (1e-6, -1e-6)
        )
        assert_close(np.vdot(found[name], move), (up - down) / 2e-6, 1e-5)


@pytest.mark.slow
def test_second_derivatives():
    rng = np.random.default_rng(1)

    @jit
    def curvature(s, move, y, u):
        slope = lambda s: jax.jvp(lambda s: log_likelihood(s, y, u), (s,), (move,))[1]  # noqa: E731
        return jax.jvp(slope, (s,), (move,))[1]

    for loadings, shaped in LOADINGS.items():
        s, y, u = system(loadings)
        move = jax.tree.map(np.zeros_like, s)
        move["H"] = shaped(rng.normal(size=s["H"].shape))
        move["r"] = s["r"] * rng.normal(size=s["r"].shape)
        move["d"] = rng.normal(size=s["d"].shape)
        up, down = (
            gradient({name: x + h * move[name] for name, x in s.items()}, y, u)
            for h in (1e-6, -1e-6)
        )
        expected = sum(np.vdot(up[name] - down[name], move[name]) for name in s) / 2e-6
        assert_close(curvature(s, move, y, u), expected, 1e-6)


def with_exact_readings(diffuse):
    """Sensors 3 and 5 are exact, and sensor 8 is their sum."""
    rng = np.random.default_rng(0)
    H = rng.integers(-3, 4, (M, N)).astype(float)
    H[8] = H[3] + H[5]
    r = np.where(np.isin(np.arange(M), [3, 5, 8]), 0, rng.uniform(0.5, 2, M))
    y = rng.integers(-9, 9, (STEPS, N)) @ H.T + np.sqrt(r) * rng.normal(size=(STEPS, M))
    y[1, 3] = y[2, [3, 5, 8]] = y[3] = np.nan
    prior = kf.Diffuse(N) if diffuse else kf.Gaussian(np.zeros(N), 1.0)
    F, I = np.triu(np.ones((N, N))) / 2, np.eye(N)
    constants = F, np.zeros(N), I, I, H, np.zeros(M), np.diag(r)
    each = [np.broadcast_to(x, (STEPS, *x.shape)) for x in constants]
    expected = exact.solve(exact.System(*each, np.zeros(N), I * (not diffuse), y, N * diffuse))
    return kf.Model(kf.LinearDynamics(F, 1.0), kf.LinearSensor(H, r), prior), y, expected


@pytest.mark.parametrize("diffuse", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_exact_readings(diffuse):
    model, y, expected = with_exact_readings(diffuse)
    found = kf.smooth(model, y)
    assert_close((found.mean, found.cov), (expected.smoothed.mean, expected.smoothed.cov))
    assert_close(found.log_likelihood, expected.log_likelihood)

    y[4, 8] += 1e-3
    with pytest.warns(kf.NumericalWarning):
        found = kf.smooth(model, y)
    assert (found.fault, found.failed_step) == (kf.Fault.CONTRADICTION, 4)


@pytest.mark.slow
def test_details_are_those_of_the_whole_measurement():
    s, y, u = system()
    y[4, 0] = 1e4
    keep = ["gain", "whitened", "nis", "innovation_cov"]
    found, expected = (
        kf.filter(model, y, inputs=u, method=kf.Gated(level=1 - 1e-15), keep=keep)
        for model in (as_model(s), oracle.as_model(dense(s)))
    )
    assert found.outlier[4] and not found.outlier.all()
    for name in (*keep, "outlier", "mean", "log_likelihood"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-8)


def test_a_negative_variance_fails_where_it_is_used():
    s, y, u = system()
    s["r"][1, 5] = s["r"][4, np.isfinite(y[4]).argmax()] = -1
    found = smoothed(s, y, u, kf.KF())
    assert (found.fault, found.failed_step) == (kf.Fault.SENSOR, 4)


def test_the_gradient_needs_no_square_array():
    def total(H, r, y):
        prior = kf.Gaussian(np.zeros(2), 1.0)
        model = kf.Model(kf.LinearDynamics(np.eye(2), 1.0), kf.LinearSensor(H, r), prior)
        step, method = Step(model, Instant(y[0], y[0], None), y, y == y), kf.KF()
        belief, log_likelihood, fault, _ = method.update(method.init(step), step)
        mean, cov = method.moments(belief, step)
        return jnp.where(fault == 0, log_likelihood + mean.sum() + cov.sum(), jnp.nan)

    ones = np.ones(37)
    traced = jax.make_jaxpr(jax.grad(total, (0, 1)))(np.ones((37, 2)), ones, ones)
    live = str(partial_eval.dce_jaxpr(traced.jaxpr, [True, True])[0])
    assert "[2,37]" in live and "f64[37,37]" not in live


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_log_of_a_product_that_is_out_of_range(dtype):
    huge = float(np.finfo(dtype).max) ** 0.9
    for x in ([huge] * 5, [1 / huge] * 7, [huge, 1 / huge, 3.0], [2.0, 0.25]):
        value, slopes = jax.value_and_grad(log_product)(jnp.array(x, dtype))
        np.testing.assert_allclose(value, np.log(x).sum(), rtol=1e-6)
        np.testing.assert_allclose(slopes, 1 / np.array(x), rtol=1e-6)


def test_a_diagonal_matrix_is_collapsed_as_its_diagonal_is():
    s, y, u = system()
    plans = [
        kf.execution_plan(kf.log_likelihood, model, y, inputs=u)
        for model in (oracle.as_model(dense(s)), as_model(s))
    ]
    of_matrix, of_vector = (plan.runs[0].operations for plan in plans)
    assert of_matrix == pytest.approx(of_vector, rel=0.01)
    found = kf.log_likelihood(oracle.as_model(dense(s)), y, inputs=u)
    oracle.assert_close(found, oracle.posterior(dense(s), y, u).log_likelihood)
