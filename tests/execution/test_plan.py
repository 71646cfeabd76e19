"""`execution_plan` says what a call then does."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from tests.oracle import unit

Y = np.random.default_rng(0).normal(size=(5, 7, 1))


def loss(R):
    return -kf.log_likelihood(unit(R=R), Y).sum()


def printing():
    def f(x):
        jax.debug.print("{}", x)
        return x

    return kf.Model(kf.Dynamics(f, 1.0), unit().sensor, unit().prior)


def names(plan):
    return [run.computes for run in plan.runs]


@pytest.mark.parametrize(
    ("function", "args", "computes"),
    [
        (kf.smooth, (unit(), Y), "smoother"),
        (jax.grad(loss), (0.5,), "likelihood and its gradient"),
        (jax.jit(jax.grad(loss)), (0.5,), "likelihood and its gradient"),
    ],
)
def test_it_runs_nothing_and_describes_the_kernel_that_then_runs(function, args, computes, native):
    plan = kf.execution_plan(function, *args)
    assert not native.native
    function(*args)
    (run,), (kernel,) = plan.runs, native.native
    assert plan.native
    assert (run.computes, run.tracks, run.steps, run.reason) == (computes, 5, 7, None)
    assert (run.lanes, run.threads, run.operations) == (kernel.lanes, 1, sum(kernel.operations))
    assert str(plan).startswith(f"{computes} (5 tracks, 7 steps): native, {run.lanes} lanes")


def test_it_lists_every_run():
    plan = kf.execution_plan(jax.grad(lambda R: kf.filter(unit(R=R), Y).mean.sum()), 0.5)
    assert names(plan) == ["filter", "reverse-mode derivative of the filter"]
    assert kf.execution_plan(jax.vmap(loss), jnp.ones(3)).runs[0].tracks == 15
    nothing = kf.execution_plan(jnp.sin, 1.0)
    assert not nothing.native
    assert str(nothing) == "This call runs no filter."


def test_it_gives_the_reason_for_plain_jax():
    with kf.tuning(unroll=False):
        assert "because tuning(unroll=False)" in str(kf.execution_plan(kf.filter, unit(), Y))
    assert "side effect" in str(kf.execution_plan(kf.filter, printing(), Y))
    assert "all the steps" in str(kf.execution_plan(kf.filter, unit(), Y, method=kf.Parallel()))
    forward = kf.execution_plan(jax.jacfwd(lambda R: kf.filter(unit(R=R), Y).mean), 0.5)
    assert [run.native for run in forward.runs] == [True, False]
    assert not forward.native


def test_it_answers_for_single_steps():
    def cycle(model):
        return kf.predict(model, kf.update(model, kf.init(model), 1.0)).mean

    def reasons(plan):
        assert names(plan) == ["update", "predict"]
        return [run.reason for run in plan.runs]

    assert reasons(kf.execution_plan(cycle, unit())) == [None, None]
    assert all("traced" in x for x in reasons(kf.execution_plan(jax.jit(cycle), unit())))
    with kf.tuning(unroll=False):
        assert all("unroll" in x for x in reasons(kf.execution_plan(cycle, unit())))
    model = unit()
    assert kf.execution_plan(kf.update, model, kf.init(model), 1.0).native


FALLS_BACK = """
import kfjax as kf
from tests.conftest import executions, native
from tests.oracle import unit

def test_falls_back(native):
    with kf.tuning(unroll=False):
        kf.log_likelihood(unit(), [1.0])

def test_runs_nothing(native):
    pass
"""


@pytest.mark.slow
def test_the_fixture_of_the_fast_path_fails_without_it(tmp_path):
    (tmp_path / "test_off.py").write_text(FALLS_BACK)
    command = [sys.executable, "-m", "pytest", "-q", str(tmp_path)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert "2 errors" in done.stdout
    assert "ran as plain JAX: [likelihood]" in done.stdout


def test_it_refuses_a_fit_rather_than_run_it():
    with pytest.raises(ValueError, match=r"cannot trace a fit.*jax\.grad"):
        kf.execution_plan(kf.fit, unit(R=kf.Positive(1.0)), Y)
