import dataclasses
import inspect
import json
import os
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from kfjax._model.dynamics import AbstractDynamics
from kfjax._model.priors import AbstractPrior
from kfjax._model.sensors import AbstractSensor
from kfjax._model.values import Marker
from kfjax._saving.registry import CLASSES, FUNCTIONS
from kfjax.models._series_parts import Part
from tests.saving.examples import decay, every_kind, marked, reading

VERSION_1 = Path(__file__).with_name("version_1.json")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.json"


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        assert (x.dtype, x.shape) == (y.dtype, y.shape)
        assert np.asarray(x).tobytes() == np.asarray(y).tobytes()


def around(f, **params):
    dynamics = kf.Dynamics(f, 1.0, params=params)
    return kf.Model(dynamics, kf.LinearSensor([1, 0], 1.0), kf.Gaussian([0, 0], 1.0))


def test_every_kind_of_model_comes_back_the_same(path):
    text = ""
    for model in every_kind():
        kf.save(model, path)
        assert_same(kf.load(path, functions=[decay, reading]), model)
        text += path.read_text()
    assert [name for name in FUNCTIONS if f'"name": "{name}"' not in text] == []
    assert "kfjax." not in text


def test_every_model_class_can_be_saved():
    # Bases that are never built, and what exists only within one step of a run.
    exempt = {"Learnable", "WrappedDynamics", "WrappedSensor", "NewStateDynamics", "Collapsed"}
    exempt |= {"Motion", "_SameOnEachAxis", "_NoisierSensor", "_Stretch", "_Given"}
    exempt |= {"Function"}  # which is saved as the Static that it was made from
    found, pending = set(), [AbstractDynamics, AbstractSensor, AbstractPrior, Marker, Part]
    while pending:
        below = [c for c in pending.pop().__subclasses__() if c.__module__.startswith("kfjax.")]
        found, pending = found | set(below), pending + below
    lacking = {c.__name__ for c in found - set(CLASSES.values()) if not inspect.isabstract(c)}
    assert lacking - exempt == set(), "add these to kfjax/_saving/registry.py"
    for kind in filter(dataclasses.is_dataclass, CLASSES.values()):
        assert "type" not in [field.name for field in dataclasses.fields(kind)]


def test_a_version_1_file_loads_to_identical_results():
    loaded, y = kf.load(VERSION_1, functions={"decay": decay}), [0.3, np.nan, -1.0]
    assert_same(loaded, marked())
    assert_same(kf.filter(loaded, y), kf.filter(marked(), y))


def test_awkward_values_are_exact_and_the_file_is_strict_json(path):
    odd = np.array([np.inf, -np.inf, -0.0, 5e-324, 0.1 + 0.2, 1.7976931348623157e308])
    table = {"odd": odd, "index": np.array([2**62 + 1]), "none": np.zeros((0, 3)), "name": "é"}
    table |= {"half": jnp.ones(2, jnp.bfloat16) / 3, "flag": np.True_, "keyed": [{3: odd}]}
    model = around(decay, rate=table)
    kf.save(model, path)
    json.loads(path.read_text(), parse_constant=pytest.fail)
    assert_same(kf.load(path, functions=[decay]), model)


def network(seed, activation=jnp.tanh):
    return eqx.nn.MLP(2, 2, 3, 1, activation, key=jax.random.key(seed))


def test_weights_are_restored_into_a_fresh_network(path):
    model = around(kf.Real(network(0)))
    kf.save(model, path)
    with pytest.raises(
        ValueError, match=r"'MLP': the class, or an instance, of MLP, at dynamics.f"
    ):
        kf.load(path)
    assert_same(kf.load(path, functions=[network(1)]), model)
    with pytest.raises(ValueError, match=r"tanh, at dynamics.f.activation"):
        kf.load(path, functions=[network(1, jax.nn.relu)])


class Spring(eqx.Module):
    stiffness: object
    power: int = eqx.field(static=True)

    def __call__(self, x):
        return -self.stiffness * x**self.power


def test_a_module_needs_only_its_class_and_takes_all_values_from_the_file(path):
    model = around(Spring(kf.Positive(2.0), 3))
    kf.save(model, path)
    for given in (Spring, Spring(1.0, 1)):
        assert_same(kf.load(path, functions=[given]), model)
    with pytest.raises(ValueError, match=r"needs a Spring at dynamics.f, but was given decay"):
        kf.load(path, functions={"Spring": decay})


def test_arrays_in_any_pytree_are_restored(path):
    kf.save(around(jax.tree_util.Partial(jnp.multiply, np.array([2.0, 3]))), path)
    loaded = kf.load(path, functions={"dynamics.f": jax.tree_util.Partial(jnp.multiply, 0.0)})
    np.testing.assert_array_equal(loaded.dynamics.f.args[0], [2, 3])


def test_lambdas_go_by_their_places_and_all_needs_are_listed(path):
    f, h = lambda x: x, lambda x: 2 * x
    model = kf.Model(kf.Dynamics(f, 1), kf.Sensor(h, 1), kf.Gaussian(0, 1))
    kf.save(model, path)
    with pytest.raises(ValueError, match=r"functions=\{'dynamics.f': ..., 'sensor.h': ...\}"):
        kf.load(path, functions=[f, h])
    assert_same(kf.load(path, functions={"dynamics.f": f, "sensor.h": h}), model)


def edited(old, new, *, checksum=False):
    lines = VERSION_1.read_text().splitlines()
    text = "\n".join(line for line in lines if checksum or "sha256" not in line)
    assert old in text
    return text.replace(old, new, 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lambda: "", "is empty"),
        (lambda: "x,y\n1,2", "not a model that kfjax.save wrote"),
        (lambda: "[1]", "not a model that kfjax.save wrote"),
        (lambda: "[" * 100_000, "damaged|not a model"),
        (lambda: VERSION_1.read_text()[:500], "damaged or cut short"),
        (lambda: edited("0.25", "0.26", checksum=True), "does not match its checksum"),
        (lambda: edited("sha256", "sha255", checksum=True), "damaged"),
        (lambda: edited('"version": 1', '"version": 2'), "format version 2.*Upgrade"),
        (lambda: edited('"version": 1', '"version": "1"'), "its version is '1'"),
        (lambda: edited('"Gaussian"', '"this.Zen"'), "'this.Zen' at prior, which"),
        (lambda: edited('"supplied"', '"function"'), "'decay' at dynamics.f, which"),
        (lambda: edited('"float64"', '"object"'), "damaged at dynamics.Q"),
        (lambda: edited('"shape": [2, 2]', '"shape": [4]'), "damaged at dynamics.Q"),
        (lambda: edited('"cov"', '"var"'), r"Gaussian has \(mean, cov\)"),
        (lambda: edited("[[0.5,", "[[-0.5,"), "dynamics.Q must be a covariance"),
    ],
)
def test_bad_files_get_clear_errors(path, text, message):
    path.write_text(text())
    with pytest.raises(ValueError, match=rf"model\.json .*({message})"):
        kf.load(path, functions=[decay])
    assert "this" not in sys.modules


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_may_be_saved_again_by_an_editor(path, encoding):
    text = json.dumps(json.loads(VERSION_1.read_text()), indent=4, sort_keys=True)
    path.write_text(text, encoding, newline="\r\n")
    assert_same(kf.load(path, functions=[decay]), marked())


def test_a_failed_write_leaves_the_old_file(path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        kf.save(marked(), path)
    assert [(p, p.read_text()) for p in path.parent.iterdir()] == [(path, "old")]


def test_bad_arguments(path):
    with pytest.raises(ValueError, match="and then the path"):
        kf.save(path, marked())
    with pytest.raises(ValueError, match="does not exist"):
        kf.save(marked(), path / "model.json")
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda model: kf.save(model, path))(marked())
