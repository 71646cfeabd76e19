import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import kfjax as kf
from tests.oracle import assert_close, assert_same_estimates

TIMES = np.array([0.0, 0.25, 0.25, 2.0, 40.0])  # with a gap of nothing, and one of many periods
READINGS = np.array([0.9, 0.4, 0.5, np.nan, -0.2])


def spring(k):
    return jnp.array([[0.0, 1.0], [-k, -0.05]])


def pulled(x, k):
    return spring(k) @ x


def oscillator(k=4.0, exact=False, Q=0.3, prior=None):
    f, params = (spring(k), None) if exact else (pulled, {"k": k})
    return kf.Model(
        kf.ContinuousDynamics(f, Q, G=[[0], [1]], params=params),
        kf.LinearSensor([[1, 0]], 0.1),
        prior or kf.Gaussian([1, 0], [[0.5, 0.1], [0.1, 0.4]]),
    )


def scalar(f, mean, cov=0.01, Q=0.0, **options):
    dynamics = kf.ContinuousDynamics(f, Q, **options)
    return kf.Model(dynamics, kf.LinearSensor(1, 1), kf.Gaussian(mean, cov))


def coast(model, dt, **options):
    return kf.filter(model, [np.nan] * 2, times=[0, dt], **options)


@pytest.mark.parametrize("method", [kf.EKF(order=2), kf.UKF()], ids=["EKF", "UKF"])
def test_a_linear_function_gives_the_exact_discretisation(method):
    exact = kf.smooth(oscillator(exact=True), READINGS, times=TIMES)
    assert_same_estimates(
        kf.smooth(oscillator(), READINGS, times=TIMES, method=method), exact, 1e-4
    )


def test_a_driven_pendulum_matches_scipy():
    def f(x, t, u):
        return jnp.array([x[1], -4 * jnp.sin(x[0]) - 0.2 * x[1] + u[0] * jnp.cos(t)])

    def moments(t, z):
        x, P = z[:2], z[2:].reshape(2, 2)
        J, G = np.array([[0, 1], [-4 * np.cos(x[0]), -0.2]]), np.array([0, 2 + np.sin(x[0])])
        rate = [x[1], -4 * np.sin(x[0]) - 0.2 * x[1] + 0.7 * np.cos(t)]
        return np.r_[rate, (J @ P + P @ J.T + 0.01 * np.outer(G, G)).ravel()]

    def G(x):
        return jnp.array([[0], [2 + jnp.sin(x[0])]])

    times = 5 + np.array([0, 0.1, 3, 50])
    model = kf.Model(
        kf.ContinuousDynamics(f, 0.01, G=G, tolerance=1e-9, max_substeps=5000),
        kf.LinearSensor([[1, 0]], 1),
        kf.Gaussian([2.5, 0], 0.01),
    )
    result = kf.filter(model, [np.nan] * 4, times=times, inputs=np.full(4, 0.7))
    start = [2.5, 0, 0.01, 0, 0, 0.01]
    z = solve_ivp(moments, (5, 55), start, "DOP853", times, rtol=1e-12, atol=1e-12).y.T
    assert_close((result.mean, result.cov), (z[:, :2], z[:, 2:].reshape(-1, 2, 2)), 1e-7)


@pytest.mark.slow
def test_forward_derivatives_of_the_estimates_hold_across_a_long_gap():
    def outcome(p, exact):
        model = oscillator(p[0], exact, Q=p[1])
        result = kf.filter(model, READINGS, times=p[2] * TIMES)
        return result.log_likelihood + result.mean.sum() + result.cov.sum()

    p = np.array([4.0, 0.3, 1.0])
    expected = [(outcome(p + h, True) - outcome(p - h, True)) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert_close(jax.jit(jax.jacfwd(lambda p: outcome(p, False)))(p), np.array(expected), 1e-3)


def falling(x, k):
    return 9.81 - k * abs(x) * x


@pytest.mark.slow
def test_a_fall_from_rest_has_the_known_moments_and_gradient_for_any_gap():
    """The first trial step of the longest gap overflows, which must not reach the gradient."""

    def found(k, dt):
        model = scalar(falling, 0, cov=1, params={"k": k})
        state = kf.predict(model, kf.init(model), dt=dt)
        return state.mean[0] + state.cov[0, 0]

    def known(k, dt):
        share = jnp.tanh(dt * jnp.sqrt(9.81 * k))
        return jnp.sqrt(9.81 / k) * share + (1 - share**2) ** 2

    found, known = (jax.jit(jax.value_and_grad(f)) for f in (found, known))
    for dt in (0.0, 0.5, 4.0, 500.0):
        assert_close(found(0.05, dt), known(0.05, dt), 1e-4)


def test_each_failure_names_its_cause_and_spares_the_other_tracks():
    """A sound track, a gap too long, a function with no derivative at rest, and one that is NaN."""

    def f(x, k):
        return jnp.sqrt(k) - jnp.linalg.norm(x) * x

    start, k = kf.PerTrack([[1.0], [1], [0], [1]]), kf.PerTrack([1.0, 1, 1, -1])
    model = scalar(f, start, Q=0.1, params={"k": k}, max_substeps=100)
    times = [[0, 1], [0, 1e6], [0, 1], [0, 1]]
    with pytest.warns(kf.NumericalWarning, match="(?s)too long to integrate.*no derivative"):
        result = kf.filter(model, np.full((4, 2, 1), np.nan), times=times, method=kf.UKF())
    assert result.fault.tolist() == [0, kf.Fault.INTEGRATION, kf.Fault.DYNAMICS, kf.Fault.DYNAMICS]
    assert_close(result.cov[0, 1, 0, 0], 0.01 * np.exp(-4) + 0.025 * (1 - np.exp(-4)), 1e-5)


def test_a_solution_that_runs_to_infinity_fails():
    model = scalar(lambda x: x**2, 1)
    assert_close(coast(model, 0.9).mean[1, 0], 10, 1e-4)
    with pytest.warns(kf.NumericalWarning):
        assert not coast(model, 1.1).ok


def test_fixed_steps_converge_at_fifth_order_and_say_when_they_run_out():
    def stepped(h):
        return scalar(lambda x: -jnp.sin(x), 1, tolerance=None, max_step=h, max_substeps=40)

    exact = 2 * np.arctan(np.tan(0.5) * np.exp(-2))
    models = stepped(0.2), stepped(0.1)
    coarse, fine = (abs(coast(model, 2.0).mean[1, 0] - exact) for model in models)
    assert 25 < coarse / fine < 70
    with pytest.warns(kf.NumericalWarning, match="too long to integrate"):
        coast(models[1], 4.1)


def test_a_diffuse_state_at_rest_is_still_integrated_accurately():
    """The mean stays at zero and there is no noise, so neither can show a step's error."""
    y, times, still = [np.nan, 1.0, 0.5, 0.2], [0, 3, 7, 12], {"Q": 0.0, "prior": kf.Diffuse(2)}
    exact = kf.log_likelihood(oscillator(exact=True, **still), y, times=times)
    assert_close(kf.log_likelihood(oscillator(**still), y, times=times), exact, 1e-3)


def test_the_result_does_not_depend_on_units():
    def run(scale):
        model = scalar(falling, scale, scale**2, 0.1 * scale**2, params={"k": 0.05 / scale})
        dynamics = kf.ContinuousDynamics(
            falling, model.dynamics.Q, params=model.dynamics.params, offset=9.81 * (scale - 1)
        )
        result = coast(kf.Model(dynamics, model.sensor, model.prior), 30.0)
        return result.mean / scale, result.cov / scale**2

    assert_close(run(1e-4), run(1e6), 1e-6)


def test_ragged_tracks_on_the_fast_path_in_float32(float32, native):
    tracks = kf.Tracks([READINGS, READINGS[:2]], times=[TIMES, TIMES[:2]])
    result = kf.filter(oscillator(), tracks)
    assert_same_estimates(result, kf.filter(oscillator(exact=True), tracks), 1e-3)
