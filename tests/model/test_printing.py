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


def test_a_stock_model_shows_its_parameters():
    text = repr(kf.models.flight(2, Q=0.1, drag=kf.Positive(0.05), max_step=2.0))
    assert "'drag': Positive(0.05)" in text and "max_step=2" in text and "tolerance" not in text
