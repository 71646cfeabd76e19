"""The systems and data that the benchmarks run, and the same systems for dynamax.

Nothing here is known to kfjax: it sees a user's `f` and `h`, and the parameters as arguments.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import kfjax as kf

DT = 0.1


def plane_flight(x, drag):
    position, velocity = x[:2], x[2:]
    acceleration = jnp.array([0.0, -9.81]) - drag * jnp.linalg.norm(velocity) * velocity
    return jnp.concatenate([position + DT * velocity, velocity + DT * acceleration])


def range_and_bearing(x):
    return jnp.array([jnp.sqrt(x[0] ** 2 + x[1] ** 2), jnp.arctan2(x[1], x[0])])


def air_flight(x, drag):
    """Position, velocity, acceleration and the ballistic coefficient, in exponential air."""
    p, v, a, ballistic = x[:3], x[3:6], x[6:9], x[9]
    speed = jnp.linalg.norm(v)
    k = drag * 1.22 * jnp.exp(-1.6404e-4 * p[2]) / ballistic
    jerk = -k * (speed * a + (v @ a / speed - 1.6404e-4 * v[2] * speed) * v)
    return jnp.concatenate([p + DT * v + DT**2 / 2 * a, v + DT * a, a + DT * jerk, x[9:]])


def radar(x):
    p, v = x[:3], x[3:6]
    distance, ground = jnp.linalg.norm(p), jnp.linalg.norm(p[:2])
    return jnp.array(
        [distance, p @ v / distance, jnp.arctan2(p[1], p[0]), jnp.arctan2(p[2], ground)]
    )


@dataclasses.dataclass(frozen=True)
class Nonlinear:
    """`params` holds the drag, and the diagonals of Q and R."""

    f: Callable
    h: Callable
    params: dict
    mean: np.ndarray
    variances: np.ndarray
    tracks: int

    def model(self, params=None):
        p = params or self.params
        return kf.Model(
            kf.Dynamics(self.f, p["Q"], params={"drag": p["drag"]}),
            kf.Sensor(self.h, p["R"]),
            kf.Gaussian(self.mean, self.variances),
        )

    def dynamax(self, params=None):
        from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM

        p = params or self.params
        return ParamsNLGSSM(
            initial_mean=jnp.asarray(self.mean),
            initial_covariance=jnp.diag(self.variances),
            dynamics_function=lambda x: self.f(x, p["drag"]),
            dynamics_covariance=jnp.diag(p["Q"]),
            emission_function=self.h,
            emission_covariance=jnp.diag(p["R"]),
        )

    def data(self, tracks=None, steps=200):
        y = kf.simulate(self.model(), 0, steps, tracks=tracks or self.tracks).y
        return jnp.asarray(np.asarray(y))


EKF4 = Nonlinear(
    plane_flight,
    range_and_bearing,
    {"drag": np.array(0.005), "Q": np.array([0.01, 0.01, 0.1, 0.1]), "R": np.array([4.0, 1e-4])},
    np.array([500.0, 500.0, 30.0, 40.0]),
    np.array([25.0, 25.0, 4.0, 4.0]),
    tracks=4096,
)
EKF10 = Nonlinear(
    air_flight,
    radar,
    {"drag": np.array(0.5), "Q": np.array([0.01] * 9 + [1.0]), "R": np.array([25, 1, 1e-4, 1e-4])},
    np.array([2e4, 1e4, 3e4, -300, -100, -500, 0, 0, -9, 2000]),
    np.array([100.0] * 3 + [25.0] * 3 + [1.0] * 3 + [1e4]),
    tracks=512,
)


@dataclasses.dataclass(frozen=True)
class Linear:
    F: np.ndarray
    Q: np.ndarray
    H: np.ndarray
    R: np.ndarray
    mean: np.ndarray
    cov: np.ndarray

    def model(self):
        return kf.Model(
            kf.LinearDynamics(self.F, self.Q),
            kf.LinearSensor(self.H, self.R),
            kf.Gaussian(self.mean, self.cov),
        )

    def dynamax(self):
        from dynamax.linear_gaussian_ssm.inference import make_lgssm_params

        arrays = self.mean, self.cov, self.F, self.Q, self.H, self.R
        return make_lgssm_params(*jax.tree.map(jnp.asarray, arrays))

    def data(self, tracks, steps):
        return jnp.asarray(np.asarray(kf.simulate(self.model(), 0, steps, tracks=tracks).y))


CONSTANT_VELOCITY = Linear(
    F=np.kron([[1, DT], [0, 1]], np.eye(2)),
    Q=np.kron([[DT**3 / 3, DT**2 / 2], [DT**2 / 2, DT]], np.eye(2)),
    H=np.eye(2, 4),
    R=2 * np.eye(2),
    mean=np.zeros(4),
    cov=10 * np.eye(4),
)


def dense(n, m):
    """A stable system with no zeros to exploit."""
    rng = np.random.default_rng(0)
    F = 0.95 * np.linalg.qr(rng.normal(size=(n, n)))[0]
    Q, R = (np.atleast_2d(np.cov(rng.normal(size=(k, 4 * k + 4)))) for k in (n, m))
    return Linear(F, Q, rng.normal(size=(m, n)), R, np.zeros(n), np.eye(n))


def ballistic_rate(x, drag):
    """dx/dt for flight in three dimensions, with quadratic drag."""
    velocity = x[3:]
    acceleration = jnp.array([0.0, 0.0, -9.81]) - drag * jnp.linalg.norm(velocity) * velocity
    return jnp.concatenate([velocity, acceleration])


def runge_kutta(rate, x, dt):
    k1 = rate(x)
    k2 = rate(x + dt / 2 * k1)
    k3 = rate(x + dt / 2 * k2)
    k4 = rate(x + dt * k3)
    return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def position(x):
    return x[: len(x) // 2]


def white_acceleration(dt, axes):
    """The covariance that white acceleration of unit density adds to positions and velocities."""
    return jnp.kron(jnp.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]), jnp.eye(axes))


@dataclasses.dataclass(frozen=True)
class Ballistic:
    """A ball in gusts, whose position is read at irregular times, as a differential equation.

    `params` holds the drag, the spectral density Q of the gusts, and the variance R of a reading.
    """

    params: dict
    mean: np.ndarray
    variances: np.ndarray

    def model(self, params):
        dynamics = kf.ContinuousDynamics(
            ballistic_rate, params["Q"], G=np.eye(6, 3, -3), params={"drag": params["drag"]}
        )
        sensor = kf.LinearSensor(np.eye(3, 6), params["R"])
        return kf.Model(dynamics, sensor, kf.Gaussian(self.mean, self.variances))

    def dynamax(self, params, gaps):
        """One classical Runge-Kutta step for each gap, which dynamax takes as an input.

        Its Q cannot depend on the state, and so leaves out how drag damps a gust within a gap.
        """
        from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM

        def advance(x, dt):
            return runge_kutta(lambda x: ballistic_rate(x, params["drag"]), x, dt)

        return ParamsNLGSSM(
            initial_mean=jnp.asarray(self.mean),
            initial_covariance=jnp.diag(self.variances),
            dynamics_function=advance,
            dynamics_covariance=params["Q"] * jax.vmap(white_acceleration, (0, None))(gaps, 3),
            emission_function=lambda x, _: position(x),
            emission_covariance=params["R"] * jnp.eye(3),
        )

    def data(self, tracks, steps, substeps=20):
        """Times and readings, by the Euler-Maruyama method."""
        rng = np.random.default_rng(0)
        gaps = rng.uniform(0.02, 0.08, (tracks, steps))
        place, velocity = np.hsplit(rng.normal(self.mean, self.variances**0.5, (tracks, 6)), 2)
        path = []
        for h in gaps.T[:, :, None] / substeps:
            path.append(place)
            for _ in range(substeps):
                speed = np.linalg.norm(velocity, axis=1, keepdims=True)
                acceleration = [0, 0, -9.81] - self.params["drag"] * speed * velocity
                change = rng.normal(h * acceleration, np.sqrt(h * self.params["Q"]))
                place = place + h * (velocity + change / 2)
                velocity = velocity + change
        return gaps.cumsum(1) - gaps, rng.normal(np.stack(path, 1), self.params["R"] ** 0.5)


ODE6 = Ballistic(
    {"drag": np.array(0.01), "Q": np.array(0.5), "R": np.array(0.01)},
    np.array([0.0, 0.0, 1.0, 20.0, 5.0, 25.0]),
    np.array([1.0, 1.0, 0.1, 9.0, 9.0, 9.0]),
)


def network_flow(x, W1, b1, W2, b2, W3):
    """Damped motion in a plane, corrected by a network with two hidden layers."""
    hidden = jnp.tanh(W2 @ jnp.tanh(W1 @ x + b1) + b2)
    return x + DT * (jnp.concatenate([x[2:], -x[:2] - 0.5 * x[2:]]) + W3 @ hidden)


def network_weights(seed, width=32):
    rng = np.random.default_rng(seed)
    shapes = {
        "W1": (width, 4),
        "b1": (width,),
        "W2": (width, width),
        "b2": (width,),
        "W3": (4, width),
    }
    return {name: rng.normal(size=shape) / shape[-1] ** 0.5 for name, shape in shapes.items()}


@dataclasses.dataclass(frozen=True)
class Network:
    """`params` holds the weights."""

    params: dict
    Q: float
    R: float

    def model(self, params):
        return kf.Model(
            kf.Dynamics(network_flow, self.Q, params=params),
            kf.Sensor(position, self.R),
            kf.Gaussian(np.zeros(4), 1.0),
        )

    def dynamax(self, params):
        from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM

        return ParamsNLGSSM(
            initial_mean=jnp.zeros(4),
            initial_covariance=jnp.eye(4),
            dynamics_function=lambda x: network_flow(x, **params),
            dynamics_covariance=self.Q * jnp.eye(4),
            emission_function=position,
            emission_covariance=self.R * jnp.eye(2),
        )

    def data(self):
        return jnp.asarray(np.asarray(kf.simulate(self.model(self.params), 0, 100, tracks=256).y))


MLP4 = Network(network_weights(0), Q=0.01, R=0.1)
