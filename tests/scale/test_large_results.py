"""Large results are written over blank memory, and must equal those made in the ordinary way."""

import jax
import numpy as np
import pytest

import kfjax as kf
from kfjax._backend import pages
from kfjax._execution import launch
from tests.oracle import assert_close, assert_same_estimates, unit


@pytest.fixture(autouse=True)
def everything_is_large(monkeypatch, quick_compilation):
    monkeypatch.setattr(pages, "LARGE", 2**10)


@pytest.mark.parametrize("shape", [(300,), (37, 8, 1), (74, 450, 1), (73, 450, 1)])
def test_they_equal_those_under_jit(shape):
    y = np.random.default_rng(0).normal(size=shape)
    y[y > 1.5] = np.nan
    first, second = kf.filter(unit(), y), kf.filter(unit(), -y)
    expected = jax.jit(lambda y: kf.filter(unit(), y))(y)
    assert_same_estimates(first, expected, 1e-12)
    np.testing.assert_array_equal(first.failed_step, expected.failed_step)
    np.testing.assert_array_equal(second.mean, -first.mean)


@pytest.mark.parametrize("tracks", [1, 3])
def test_a_stream_carries_its_state_between_large_chunks(tracks):
    y = np.random.default_rng(0).normal(size=(tracks, 600, 1))
    *_, last = kf.stream(unit(), np.split(y, 2, axis=1))
    assert_close(last.mean, kf.filter(unit(), y).mean[:, 300:])


@pytest.mark.skipif(jax.__version_info__ >= (0, 11), reason="later versions need no mark")
def test_a_marked_run_equals_one_under_jit_whose_constants_must_not_be_marked(monkeypatch):
    monkeypatch.setattr(launch, "needs_mark", lambda: True)
    y = np.random.default_rng(0).normal(size=(37, 8, 1))
    assert_same_estimates(kf.smooth(unit(), y), jax.jit(lambda: kf.smooth(unit(), y))(), 1e-12)


def test_a_transformation_around_concrete_data_sees_no_callback():
    y = np.random.default_rng(0).normal(size=(20, 20, 1))

    def last(slope):
        model = kf.Model(kf.Dynamics(lambda x: slope * x, 1.0), unit().sensor, unit().prior)
        return kf.filter(model, y).mean[:, -1].sum()

    assert "callback" not in str(jax.make_jaxpr(lambda: last(0.5))())
    slope = (last(0.5 + 1e-6) - last(0.5 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.grad(last)(0.5), slope, rtol=1e-6)
