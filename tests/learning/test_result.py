import sys

import equinox as eqx
import jax
import numpy as np

import kfjax as kf
from kfjax._learning.monitor import progress_bar


def test_a_trained_module_comes_back_whole(quick_compilation):
    start = eqx.nn.MLP(1, 1, 1, 0, use_final_bias=False, key=jax.random.key(0))
    dynamics = kf.Dynamics(lambda x, law: law(x), 1.0, params={"law": kf.Real(start)})
    model = kf.Model(dynamics, kf.LinearSensor(1, 1e-12), kf.Gaussian(0, 1))
    modules = kf.fit(model, 0.5 ** np.arange(4)).modules
    assert list(modules) == ["dynamics.law"]
    assert jax.tree.structure(modules["dynamics.law"]) == jax.tree.structure(start)
    np.testing.assert_allclose(modules["dynamics.law"](np.ones(1)), 0.5, atol=1e-3)


def test_in_a_notebook_the_bar_is_ordinary_output(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    with progress_bar(True):
        out, err = capsys.readouterr()
    assert "Fitting" in out and not err
