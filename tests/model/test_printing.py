import re

import equinox as eqx
import jax
import numpy as np
import pytest

import kfjax as kf


def swing(x, length):
    return x / length


CALLS = [
    "Positive(0.25, name='q')",
    "PerTrack(Bounded([0.5, 2], low=0, high=inf))",
    "Gaussian(mean=[0, Real(1)], cov=1e-08)",
    "Diffuse(n=3)",
    "Diffuse(n=2, states=[0], cov=4)",
    "LinearSensor(H=[[1, 0]], R=2, angles=[0])",
    "ContinuousDynamics(f=swing, Q=1, params={'length': 2.5}, tolerance=None, max_step=0.1)",
    "KF()",
    "KF(form='sqrt', sequential='potter')",
    "EKF(iterations=3, order=2)",
    "Gated(method=UKF(form='ud', alpha=0.5), patience=None)",
    "StudentT(dof=Positive(4))",
    "GaussianSum(method=FadingMemory(method=CKF(), factor=1.1), components=4)",
]


@pytest.mark.parametrize("call", CALLS)
def test_a_part_prints_as_the_call_that_builds_it(call):
    names = {name: getattr(kf, name) for name in kf.__all__} | {"swing": swing, "inf": np.inf}
    assert repr(eval(call, names)) == call


def test_a_model_takes_a_line_for_each_part_and_gives_large_values_by_shape():
    network = eqx.nn.Linear(2, 2, key=jax.random.key(0))
    model = kf.Model(
        kf.Dynamics(kf.Real(network), Q=kf.PerStep(np.ones(100))),
        kf.Sensor(lambda x: x[0], R=kf.Positive(1 / 3)),
        kf.Gaussian([0, 0], 10),
    )
    assert repr(model).splitlines() == [
        "Model(",
        "    dynamics=Dynamics(f=Real(<Linear of 6 numbers>), Q=PerStep(<array (100,)>)),",
        "    sensor=Sensor(h=<lambda>, R=Positive(0.333333)),",
        "    prior=Gaussian(mean=[0, 0], cov=10),",
        ")",
    ]


@pytest.mark.parametrize("method", [kf.KF("information"), kf.UKF("sqrt", beta=1), kf.EKF(order=2)])
def test_a_method_prints_the_same_once_it_is_adapted(method):
    model = kf.Model(kf.LinearDynamics(1, 1), kf.LinearSensor(1, 1), kf.Diffuse(1))
    assert repr(method.adapt(model)) == repr(method)


def test_leaves_need_not_be_numbers():
    prior, seen = kf.Gaussian([0, 0], 1), []
    jax.eval_shape(lambda prior: seen.append(repr(prior)), prior)
    assert seen == ["Gaussian(mean=<array (2,)>, cov=<array ()>)"]
    assert repr(jax.tree.map(lambda _: True, prior)) == "Gaussian(mean=True, cov=True)"


NAMES = {
    name: getattr(module, name)
    for module in (kf, kf.models, kf.transforms, kf.design)
    for name in module.__all__
} | {"inf": np.inf}
WALK = "Model(dynamics=LinearDynamics(F=1, Q=1), sensor=LinearSensor(H=1, R=2), prior=Diffuse(n=1))"
SHAPING = "shaping=LinearDynamics(F=0.5, Q=1)"
STOCK = [
    "random_walk(1, Q=Positive(2))",
    "constant_velocity(['east', 'north'], Q=[1, 2], driven=True)",
    "constant_acceleration(3, Q=1)",
    "singer(2, Q=1, time_constant=5)",
    "oscillator(1, Q=1, frequency=2, force=3)",
    "coordinated_turn(2, Q=1, turn_Q=0.1)",
    "flight(2, Q=0.1, drag=Positive(0.05), max_step=2)",
    "falling_body(Q=1, radius=None, drag_Q=0.5)",
    "ten_state_flight(axes=2, Q=1)",
    "structural(trend(Q=1, slope_Q=2) + seasonal(period=12, Q=0, harmonics=2, name='year'), R=1)",
    "level(Q=1) + autoregressive(coefficients=[0.5], Q=1) + mean_reverting(time_constant=2, Q=1)",
    f"inflate({WALK}, Q=2, R=3)",
    f"inflate(change_state(change_measurement({WALK}, B=3), A=2, names=['z']), R=2)",
    f"change_measurement(same_step_correlation(inflate({WALK}, Q=2), cross_cov=0.1), B=2)",
    f"previous_step_correlation({WALK}, cross_cov=0.1)",
    f"coloured_measurement_noise({WALK}, {SHAPING}, H=2, prior=Gaussian(mean=0, cov=1))",
    f"coloured_process_noise({WALK}, {SHAPING}, G=2)",
    f"as_states({WALK}, {{'sensor.H': inf, 'dynamics.F': 2}}, drift={{'dynamics.F': 0.1}})",
]


def squeezed(text):
    return re.sub(r",(?=[)\]}])", "", "".join(text.split()))


@pytest.mark.parametrize("call", STOCK)
def test_stock_models_and_transforms_print_as_the_calls_that_build_them(call, quick_compilation):
    assert squeezed(repr(eval(call, NAMES))) == squeezed(call)


@pytest.mark.parametrize(
    "call",
    [
        "position(..., R=4, states=['y'])",
        "biased(range_bearing(..., R=1, site=[1, 2], states=['x', 'y'], compass=True), bias=1)",
        "stack(b=radar(..., R=1, states=['x', 'y']), a=position(..., R=1, states=['x']))",
        "beacon_ranges(..., R=1, beacons=[[0, 1]], states=['x', 'y'])",
    ],
)
def test_stock_sensors_print_without_their_dynamics(call):
    sensor = eval(call.replace("...", "constant_velocity(2, 1)"), NAMES)
    assert squeezed(repr(sensor)) == squeezed(call)


@pytest.mark.parametrize("call", STOCK)
def test_no_part_prints_a_private_class(call, quick_compilation):
    built = eval(call, NAMES)
    parts = [built.dynamics, built.sensor, built.prior] if isinstance(built, kf.Model) else [built]
    blanked = jax.tree.map(lambda _: True, built), jax.tree.map(lambda _: None, built)
    assert set(re.findall(r"(\w+)\(", repr([parts, blanked]))) <= NAMES.keys()
