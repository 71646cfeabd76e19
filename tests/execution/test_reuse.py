"""What is compiled is used again, by any thread or process, and only where it should be."""

import concurrent.futures
import os
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import jax.export
import jax.monitoring
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from tests.oracle import assert_close, unit


def readings(*shape):
    return np.random.default_rng(0).normal(size=shape)


def swinging(Q=1.0):
    return kf.Model(kf.Dynamics(lambda x: jnp.sin(x), Q), unit().sensor, unit().prior)


def script(text, *args):
    """The command that runs it in a fresh process, in which the tests can be imported."""
    root = str(Path(__file__).parents[2])
    start = f"import sys; sys.path.insert(0, {root!r})\n"
    return [sys.executable, "-c", start + textwrap.dedent(text), *map(str, args)]


@pytest.fixture
def xla_compilations():
    log = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            log.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda x: x + 1)(0)
    assert log.pop()
    yield log
    jax.monitoring.unregister_event_duration_listener(listen)


CALLS = {
    "steps": lambda n: kf.smooth(swinging(n), readings(n)).std,
    "tracks": lambda n: kf.filter(swinging(n), readings(n, n + 1, 1))[1].mean,
    "ragged": lambda n: kf.filter(swinging(n), kf.Tracks([readings(k) for k in range(1, n)])).mean,
    "forecast": lambda n: kf.forecast(swinging(n), readings(n), 3).mean,
}


@pytest.mark.parametrize("name", CALLS)
def test_new_sizes_and_a_model_built_again_compile_nothing(name, native, xla_compilations):
    CALLS[name](5)
    xla_compilations.clear()
    for n in (6, 7, 19, 40):
        CALLS[name](n)
    assert len(set(native.native)) == 1
    assert not xla_compilations


def test_a_call_that_is_often_repeated_gives_the_same_kind_of_arrays(native):
    model, y = unit(), readings(11)
    runs = [kf.filter(model, y + i) for i in range(100)]
    assert_close(runs[-2], kf.filter(model, (y + 98)[None, :, None])[0], 0)
    for first, last in zip(jax.tree.leaves(runs[0]), jax.tree.leaves(runs[-1]), strict=True):
        assert jax.typeof(first) == jax.typeof(last)
        assert not first.committed and not last.committed


def test_new_sizes_under_jit_and_grad_compile_no_kernel(native):
    gradient = jax.jit(jax.grad(lambda Q, y: kf.log_likelihood(swinging(Q), y).sum()))
    for n in (5, 9):
        gradient(1.0, kf.Tracks([readings(k) for k in range(1, n)]))
    assert len(native.native) == 2
    assert len(set(native.native)) == 1


def test_tuning_reaches_a_function_that_is_already_compiled(executions, quick_compilation):
    score = jax.jit(lambda y: kf.log_likelihood(unit(), y))
    fast = score(readings(4))
    assert executions.native and not executions.plain
    with kf.tuning(unroll=False):
        assert_close(score(readings(4)), fast)
    assert len(executions.plain) == 1


def test_several_threads_at_once(native):
    y = readings(40, 3000, 1)

    def score(Q):
        model = kf.Model(kf.Dynamics(lambda x: jnp.tanh(x), Q), unit().sensor, unit().prior)
        return kf.log_likelihood(model, y).sum()

    compiled = jax.jit(score)

    def work(Q):
        model = unit(Q=Q)
        live = kf.update(model, kf.predict(model, kf.init(model)), 1.0).mean
        return score(Q), compiled(Q), live

    noises = np.linspace(0.5, 2, 16).tolist()
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        together = list(pool.map(work, noises))
    assert_close(together, list(map(work, noises)), 0)


FORKS = """
    import os, signal, warnings
    import numpy as np
    import kfjax as kf
    from tests.oracle import unit

    kf.setup(cores=2)
    y = np.random.default_rng(0).normal(size=(64, 20_000, 1))
    assert kf.execution_plan(kf.log_likelihood, unit(), y).runs[0].threads == 2
    expected = np.asarray(kf.log_likelihood(unit(), y))
    warnings.simplefilter("ignore")  # of forking a process that has threads
    if os.fork() == 0:
        signal.alarm(60)
        same = np.array_equal(kf.log_likelihood(unit(), y), expected)
        compiled_here = np.allclose(kf.filter(unit(), y).log_likelihood, expected)
        os._exit(0 if same and compiled_here else 1)
    assert os.wait()[1] == 0
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_after_a_fork():
    subprocess.run(script(FORKS), check=True, timeout=300)


FITS = """
    import signal
    import numpy as np
    import optax
    import kfjax as kf
    from tests.oracle import unit

    def penalty(params):
        calls.append(params)
        if len(calls) == 20:
            print("under way", flush=True)
        return 0.0

    signal.signal(signal.SIGINT, signal.default_int_handler)
    calls, y = [], np.random.default_rng(0).normal(size=(256, 4000, 1))
    model = unit(R=kf.Positive(9.0))
    print(kf.fit(model, y, optimizer=optax.sgd(1e-4), penalty=penalty, max_steps=10**9).message)
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it sends a signal")
def test_ctrl_c_ends_a_long_fit():
    with subprocess.Popen(script(FITS), stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "under way\n"
            process.send_signal(signal.SIGINT)
            assert "interrupted" in process.communicate(timeout=30)[0]
        finally:
            process.kill()


# An exported function of the same types lends the module its calling convention.
RUNS_EXPORTED = """
    import dataclasses, pathlib
    import jax, jax.export
    import numpy as np

    jax.config.update("jax_enable_x64", True)
    folder = pathlib.Path(sys.argv[1])
    y = np.load(folder / "y.npy")
    like = jax.export.export(jax.jit(lambda y: y.sum((1, 2))))(y)
    module = (folder / "module").read_bytes()
    np.save(folder / "scores.npy", dataclasses.replace(like, mlir_module_serialized=module).call(y))
    assert "kfjax" not in sys.modules
"""


def test_an_exported_likelihood_runs_in_a_process_without_kfjax(tmp_path):
    y = readings(70, 300, 1)
    score = jax.jit(lambda y: kf.log_likelihood(swinging(), y))
    expected = score(y)
    exported = jax.export.export(score)(y)
    assert exported.nr_devices == 1
    np.save(tmp_path / "y.npy", y)
    (tmp_path / "module").write_bytes(exported.mlir_module_serialized)
    subprocess.run(script(RUNS_EXPORTED, tmp_path), check=True, timeout=300)
    assert_close(np.load(tmp_path / "scores.npy"), expected)
