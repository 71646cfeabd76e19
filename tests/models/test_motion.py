import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import kfjax as kf
from kfjax import design, models
from kfjax._model.functions import Instant
from kfjax._model.values import resolve
from tests.oracle import assert_close


@jax.jit
def step(dynamics, x, dt):
    """The mean, F and Q across one gap."""
    now = Instant(jnp.zeros_like(dt), dt, None)
    given = resolve(dynamics).transition(now, x).tangent(x, jnp.eye(len(x), dtype=x.dtype))
    return given.value, given.A, given.noise.cov


def integrated(f, jacobian, W, x, dt):
    """The same from SciPy's integrator."""
    n = len(x)

    def rate(_, z):
        x, (F, Q) = z[:n], z[n:].reshape(2, n, n)
        J = jacobian(x)
        return np.concatenate([f(x), (J @ F).ravel(), (J @ Q + Q @ J.T + W).ravel()])

    start = np.concatenate([x, np.eye(n).ravel(), np.zeros(n * n)])
    end = scipy.integrate.solve_ivp(rate, (0, dt), start, "DOP853", rtol=1e-12, atol=1e-15).y[:, -1]
    return end[:n], *end[n:].reshape(2, n, n)


def assert_same_step(actual, expected, tolerance=1e-9):
    assert_close(actual[:2], expected[:2], tolerance)
    scale = np.sqrt(np.outer(*[np.diag(expected[2])] * 2))
    assert (abs(actual[2] - expected[2]) <= tolerance * scale).all()


ACROSS = np.array([[0.7, 0.2], [0.2, 1.3]])
LINEAR = {
    "walk": (models.random_walk(2, ACROSS), [[0]], 0),
    "velocity": (models.constant_velocity(2, ACROSS), np.eye(2, k=1), 0),
    "acceleration": (models.constant_acceleration(2, ACROSS), np.eye(3, k=1), 0),
    "singer": (models.singer(2, ACROSS, time_constant=2), [[0, 1, 0], [0, 0, 1], [0, 0, -0.5]], 0),
    **{
        f"oscillator {z}": (
            models.oscillator(2, ACROSS, frequency=2, damping=z, force=[1, -3]),
            [[0, 1], [-4, -4 * z]],
            np.array([0, 0, 1, -3]),
        )
        for z in (0, 0.2, 1, 3)
    },
}


@pytest.mark.parametrize("name", LINEAR)
def test_linear_motion_solves_its_differential_equation(name):
    dynamics, one_axis, force = LINEAR[name]
    A = np.kron(one_axis, np.eye(2))
    W = scipy.linalg.block_diag(np.zeros((len(A) - 2,) * 2), ACROSS)
    x = np.linspace(1, 2, len(A))
    assert dynamics.linear
    for dt in (0.0, 0.01, 1.999, 2.0, 7.0):
        expected = integrated(lambda x: A @ x + force, lambda _: A, W, x, dt)
        assert_same_step(step(dynamics, x, dt), expected)


def test_two_short_steps_of_constant_velocity_equal_a_long_one():
    motion = models.constant_velocity(1, 1.0)
    model = kf.Model(motion, models.position(motion, 1.0), kf.Gaussian([0, 0], 0))
    nothing = np.full((2, 3, 1), np.nan)
    cov = kf.filter(model, nothing, times=[[0, 1, 2], [0, 0, 2]]).cov
    assert_close(cov[:, -1], np.array([[[8 / 3, 2], [2, 2]]] * 2))
    assert not cov[1, 1].any()


def test_a_million_time_constants():
    _, F, Q = step(LINEAR["singer"][0], np.ones(6), 2e6)
    assert_close(F[::2, ::2], np.array([[1, 2e6, 4 * (1e6 - 1)], [0, 1, 2], [0, 0, 0]]))
    # The acceleration has settled, and to the rest it is white noise of density Q tau^2.
    assert_close(np.diag(Q)[::2] / 0.7, np.array([4 * 2e6**3 / 3, 4 * 2e6, 1]), 1e-5)
    mean, F, Q = step(LINEAR["oscillator 0.2"][0], np.ones(4), 2.5e6)
    assert_close((mean, F), (np.array([0.25, -0.75, 0, 0]), np.zeros((4, 4))))
    assert_close(Q, np.kron(np.diag([1 / 6.4, 1 / 1.6]), ACROSS))


def turn_reference(x, dt, densities):
    """On three axes, with the turn rate last."""

    def jacobian(x):
        J = np.eye(7, k=3) * (np.arange(7) < 3)[:, None]
        J[3, 4], J[4, 3], J[3, 6], J[4, 6] = -x[6], x[6], -x[4], x[3]
        return J

    def f(x):
        return np.array([*x[3:6], -x[6] * x[4], x[6] * x[3], 0, 0])

    return integrated(f, jacobian, np.diag([0, 0, 0, *densities]), x, dt)


@pytest.mark.parametrize("rate", [0.0, 1e-9, -0.1, 0.666, 0.667, -5.0])
@pytest.mark.parametrize("dt", [0.0, 3.0])
def test_the_turn_solves_its_differential_equation(rate, dt):
    x = np.array([1, 2, 3, 4, -3, 0.5, rate])
    free = models.coordinated_turn(3, 0.3, turn_Q=0.02, climb_Q=0.1)
    assert_same_step(step(free, x, dt), turn_reference(x, dt, [0.3, 0.3, 0.1, 0.02]))

    known, plane = models.coordinated_turn(2, 0.3, turn_rate=rate), [0, 1, 3, 4]
    mean, F, Q = turn_reference(x, dt, [0.3, 0.3, 0, 0])
    expected = mean[plane], F[np.ix_(plane, plane)], Q[np.ix_(plane, plane)]
    assert_same_step(step(known, x[plane], dt), expected)
    assert known.linear and not free.linear


def test_the_turn_has_the_right_derivatives_when_straight():
    turn = models.coordinated_turn(2, 0.3, turn_Q=0.02)

    def total(rate):
        return sum(part.sum() for part in step(turn, jnp.array([1, 2, 4, -3, rate]), 3.0))

    value = jax.jit(jax.value_and_grad(total))
    assert_close(value(0.0)[1], (value(1e-6)[0] - value(-1e-6)[0]) / 2e-6, 1e-7)


@pytest.mark.parametrize(
    ("dynamics", "x"),
    [
        (LINEAR["singer"][0], np.ones(6)),
        (models.coordinated_turn(2, 0.0, turn_Q=0.02), np.array([1, 2, 4, 0, 0.5])),
    ],
)
def test_closed_forms_keep_their_accuracy_in_float32(dynamics, x):
    for dt in (1e-3, 0.3, 1.9, 2.1, 4.1, 300.0):
        expected = jax.tree.map(np.asarray, step(dynamics, x, dt))
        with jax.enable_x64(False):
            actual = jax.tree.map(np.asarray, step(dynamics, x, dt))
        assert actual[2].dtype == np.float32
        assert_same_step(actual, expected, 1e-4)


def test_inputs_drive_the_highest_derivative():
    motion = models.constant_velocity(1, 1.0, driven=True)
    model = kf.Model(motion, models.position(motion, 1.0), kf.Gaussian([0, 1], 0))
    mean = kf.filter(model, [np.nan] * 2, times=[0, 3], inputs=[2, 50]).mean
    assert_close(mean[-1], np.array([12, 7]))


def test_states_are_named_in_one_layout():
    assert models.constant_velocity(2, 1).names == ("x", "y", "x_rate", "y_rate")
    assert models.singer(["r"], 1, time_constant=1).names == ("r", "r_rate", "r_acceleration")
    assert models.random_walk(4, 1).names == ("x0", "x1", "x2", "x3")
    assert models.coordinated_turn(2, 1, turn_Q=0).names[2:] == ("x_rate", "y_rate", "turn_rate")
    assert len(models.falling_body(1).names) == 4
    assert models.ten_state_flight(1).names[8:] == ("z_acceleration", "ballistic_coefficient")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: models.random_walk(0, 1), "axes must be"),
        (lambda: models.random_walk("xy", 1), "axes must be"),
        (lambda: models.constant_velocity(["a", "a_rate"], 1), "Two states"),
        (lambda: models.constant_velocity(2, np.eye(4)), "for the 2 axes"),
        (lambda: models.singer(1, 1, time_constant=0), "above zero"),
        (lambda: models.singer(2, 1, time_constant=[1, 2]), "a single number"),
        (lambda: models.oscillator(2, 1, frequency=1, force=1), "force has shape"),
        (lambda: models.coordinated_turn(1, 1, turn_Q=1), "2 or 3 axes"),
        (lambda: models.coordinated_turn(2, 1), "either turn_Q"),
        (lambda: models.coordinated_turn(2, 1, turn_Q=kf.PerTrack([1, -1])), "negative"),
        (lambda: models.flight(2, 1, drag=np.inf), "finite"),
    ],
)
def test_bad_arguments_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_the_resonator_has_the_published_steady_state():
    resonator = models.oscillator(1, 4.47, frequency=5, damping=0.2, force=12)
    steady = kf.steady_state(resonator, models.position(resonator, 0.01), dt=1)
    assert_close(steady.gain[:, 0], np.array([0.814844, 0.030756]), 1e-6)
    assert_close(np.sqrt(np.diag(steady.cov)), np.array([0.090269, 0.995321]), 1e-6)


def test_an_oscillator_has_a_stationary_prior():
    spring = models.oscillator(1, 1.0, frequency=2, damping=0.2, force=4)
    state = kf.init(kf.Model(spring, models.position(spring, 1.0), design.stationary(spring)))
    assert_close((state.mean, state.cov), (np.array([1, 0]), np.diag([1 / 6.4, 1 / 1.6])))
