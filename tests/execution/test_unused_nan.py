"""NaN in inputs and a sensor's values, where y is missing too, is as good as any number."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kfjax as kf
from kfjax import models
from tests.oracle import assert_close

pytestmark = pytest.mark.usefixtures("quick_compilation")

T, NAN = 6, np.nan
RNG = np.random.default_rng(0)
Y = RNG.normal(size=(T, 3))
Y[1], Y[3, 0], Y[4, 1:] = NAN, NAN, NAN
MISSING = np.isnan(Y)
ROOTS = RNG.normal(size=(T, 3, 3))
VALUES = {
    "H": RNG.normal(size=(T, 3, 2)),
    "R": ROOTS @ ROOTS.mT + np.eye(3),
    "D": RNG.normal(size=(T, 3, 2)),
    "offset": RNG.normal(size=(T, 3)),
}
U = RNG.normal(size=(T, 2))
PRIOR = kf.Gaussian([0.5, -1.0], [2.0, 1.0])


def with_nan():
    values = {name: x.copy() for name, x in VALUES.items()}
    for x in values.values():
        x[MISSING] = NAN
    values["R"].mT[MISSING] = NAN
    return values, np.where(MISSING.all(1)[:, None], NAN, U)


def model_of(values, q=0.3, prior=PRIOR):
    sensor = kf.LinearSensor(**{name: kf.PerStep(x) for name, x in values.items()})
    return kf.Model(kf.LinearDynamics([[0.9, 0.2], [0.0, 0.8]], q), sensor, prior)


def results(estimates):
    return estimates.mean, estimates.cov, estimates.log_likelihood


METHODS = {
    "joseph": kf.KF(),
    "sqrt": kf.KF(form="sqrt"),
    "information": kf.KF(form="information"),
    "unscented": kf.UKF(),
    "student": kf.StudentT(kf.KF()),
    "parallel": kf.Parallel(kf.KF()),
    "iterated": kf.IteratedSmoother(kf.EKF()),
    "sum": kf.GaussianSum(kf.KF()),
}
QUICK = ("joseph",)


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=() if x in QUICK else pytest.mark.slow) for x in METHODS]
)
def test_values_and_gradients_are_those_of_any_number(name):
    values, u = with_nan()
    options = {"method": METHODS[name]}
    ours = kf.smooth(model_of(values), Y, inputs=u, **options)
    assert_close(results(ours), results(kf.smooth(model_of(VALUES), Y, inputs=U, **options)))

    # Here the model, the data and the inputs are all traced.
    gradient = jax.jit(
        jax.grad(lambda m, y, u: kf.log_likelihood(m, y, inputs=u, **options), (0, 2))
    )
    assert_close(gradient(model_of(values), Y, u), gradient(model_of(VALUES), Y, U))


@pytest.mark.slow
def test_a_diffuse_start_and_ragged_tracks():
    values, u = with_nan()

    def run(values, u):
        sensor = {name: kf.PerTrack(kf.PerStep([x, x[:4]])) for name, x in values.items()}
        model = kf.Model(model_of(VALUES).dynamics, kf.LinearSensor(**sensor), kf.Diffuse(2))
        return results(kf.smooth(model, kf.Tracks([Y, Y[:4]], inputs=[u, u[:4]])))

    assert_close(run(values, u), run(VALUES, U))


@pytest.mark.parametrize("optimizer", [None, pytest.param(kf.EM(), marks=pytest.mark.slow)])
def test_a_regression_with_gaps_is_least_squares(optimizer):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(40, 2))
    y = x @ [2.0, -1.0] + rng.normal(size=40)
    x[::7], y[::7] = NAN, NAN
    sensor = kf.LinearSensor(0.0, kf.Positive(1.0), D=kf.Real([[1.0, 1.0]]))
    model = kf.Model(kf.LinearDynamics(0.0, 1.0), sensor, kf.Gaussian(0, 1))
    fitted = kf.fit(model, y, inputs=x, optimizer=optimizer, tolerance=1e-4)
    expected = np.linalg.lstsq(x[y == y], y[y == y])[0]
    assert_allclose(fitted.params["sensor.D"][0], expected, atol=1e-4)


@pytest.mark.parametrize("name", [*VALUES, "inputs"])
def test_a_nan_that_is_used_is_an_error_or_under_jit_a_fault(name):
    values, u = with_nan()
    spoiled = u if name == "inputs" else values[name]
    spoiled[(3, 1, 1)[: spoiled.ndim]] = NAN
    with pytest.raises(ValueError, match=f"{name} .*NaN.* at step 3"):
        kf.filter(model_of(values), Y, inputs=u)
    run = jax.jit(kf.filter)(model_of(values), Y, inputs=u)
    assert (run.fault, run.failed_step) == (kf.Fault.SENSOR, 3)


def test_a_value_that_tracks_share_is_used_if_any_track_sees_it():
    values, _ = with_nan()
    with pytest.raises(ValueError, match="at track 1, step 1"):
        kf.filter(model_of(values), np.stack([Y, np.ones_like(Y)]), inputs=U)


def test_nothing_is_predicted_from_a_stand_in():
    values, u = with_nan()
    keep = ["measurement_mean", "measurement_cov"]
    ours = kf.filter(model_of(values), Y, inputs=u, keep=keep)
    known = kf.filter(model_of(VALUES), Y, inputs=U, keep=keep)
    assert_allclose(ours.measurement_mean, np.where(MISSING, NAN, known.measurement_mean))
    pairs = MISSING[:, None] | MISSING[:, :, None]
    assert_allclose(ours.measurement_cov, np.where(pairs, NAN, known.measurement_cov))
    ahead = kf.forecast(model_of(values), Y[:5], 1, inputs=u[:5], future_inputs=u[5:])
    assert_allclose(ahead.measurement_mean[0], known.measurement_mean[5])
    with pytest.raises(ValueError, match=r"sensor\.\w+ must be finite.*step 4"):
        kf.forecast(model_of(values), Y[:4], 2, inputs=u[:4], future_inputs=u[4:])
    with pytest.raises(ValueError, match=r"must be finite.*step 1"):
        kf.simulate(model_of(values), 0, inputs=U)


def test_an_input_that_moves_the_state_is_used_at_every_step_but_the_last():
    def likelihood(b, u):
        dynamics = kf.LinearDynamics(1.0, 1.0, B=[[1.0, 0.0]], offset=b)
        model = kf.Model(dynamics, kf.LinearSensor(1.0, 1.0, D=[[0.0, 2.0]]), kf.Gaussian(0, 1))
        return kf.log_likelihood(model, [1, NAN, 3, NAN], inputs=u)

    both, u = jax.value_and_grad(likelihood), np.array([[1, 2], [3, NAN], [5, 4], [NAN, NAN]])
    assert_close(both(0.5, u), both(0.5, np.nan_to_num(u, nan=9)))
    with pytest.raises(ValueError, match="inputs is NaN or infinite at step 1"):
        likelihood(0.5, u[:, ::-1])


def test_each_sensor_of_a_stack_has_its_own_gaps():
    y = np.array([[1.0, 2.0, NAN], [NAN, NAN, 0.5], [1.5, NAN, 0.7]])

    def run(q, gap, late=0.3):
        R = [kf.PerStep([0.1, gap, late]), kf.PerStep([0.2, gap, gap])]
        scaled = kf.Sensor(
            lambda x, k: jnp.log(k) * x[0], 1.0, params={"k": kf.PerStep([gap, 2.0, 3.0])}
        )
        sensor = models.stack(fix=kf.LinearSensor(np.eye(2), R), scaled=scaled)
        return kf.log_likelihood(kf.Model(kf.LinearDynamics(np.eye(2), q), sensor, PRIOR), y)

    assert_close(jax.value_and_grad(run)(0.5, NAN), jax.value_and_grad(run)(0.5, 7.0))
    with pytest.raises(ValueError, match=r"sensor\.fix\.R\[0\] must be finite.*step 2"):
        run(0.5, NAN, late=NAN)


def test_other_values_must_still_be_finite_when_they_are_given():
    for build in (
        lambda: kf.LinearSensor(1.0, NAN),
        lambda: kf.LinearSensor(kf.PerStep([1.0, np.inf]), 1.0),
        lambda: kf.LinearDynamics(1.0, kf.PerStep([1.0, NAN])),
    ):
        with pytest.raises(ValueError, match="must be finite"):
            build()
