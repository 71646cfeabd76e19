import os
import types
from pathlib import Path

import jax
import pytest

import kfjax as kf

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session", autouse=True)
def own_cache_folder(tmp_path_factory):
    """Keeps the tests, and the processes that they start, out of the user's cache folder."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.delenv("KFJAX_CACHE", raising=False)
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of real measurements and reference results, which are not distributed."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("KFJAX_DATA", default))
    if not folder.is_dir():
        pytest.skip("the reference data is absent; set KFJAX_DATA to its folder")
    return folder


@pytest.fixture(autouse=True, scope="module")
def _fresh_caches():
    """XLA's programs hold memory mappings, of which Linux allows a process only 65,530."""
    yield
    jax.clear_caches()


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def quick_compilation():
    """Spares XLA's optimisation, which is most of the cost of a test on a few numbers."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


def _log_calls(monkeypatch, owner, name, log):
    original = getattr(owner, name)

    def logged(*args, **kwargs):
        log.append(args[0])
        return original(*args, **kwargs)

    monkeypatch.setattr(owner, name, logged)


@pytest.fixture
def executions(monkeypatch):
    """Logs each kernel that is called or lowered as `native`, and all other runs as `plain`."""
    from kfjax._compiler.native import Kernel
    from kfjax._execution import live, reference, steps

    log = types.SimpleNamespace(native=[], plain=[])
    _log_calls(monkeypatch, Kernel, "run", log.native)
    _log_calls(monkeypatch, Kernel, "call", log.native)
    _log_calls(monkeypatch, live.LiveKernel, "__call__", log.native)
    _log_calls(monkeypatch, reference, "_over_tracks", log.plain)
    _log_calls(monkeypatch, steps._Routine, "in_jax", log.plain)
    return log


@pytest.fixture
def native(executions):
    """Fails the test unless native kernels ran, and nothing ran as plain JAX."""
    from kfjax._compiler.self_check import check_foreign_calls, check_machine

    check_machine()
    check_foreign_calls()
    executions.native.clear()
    yield executions
    assert not executions.plain, f"these ran as plain JAX: {executions.plain}"
    assert executions.native, "no native kernel ran"


@pytest.fixture
def reference(executions, quick_compilation):
    """Runs the test as plain JAX, in blocks of two tracks."""
    with kf.tuning(unroll=False, block=2):
        yield executions
    assert executions.plain, "nothing ran as plain JAX"
    assert not executions.native, "a native kernel ran"


@pytest.fixture(params=["native", pytest.param("reference", marks=pytest.mark.slow)])
def either_path(request):
    """Runs the test on native kernels, and again as plain JAX among the slow tests."""
    return request.getfixturevalue(request.param)


@pytest.fixture(params=[False, True])
def unroll(request):
    """Each value for `tuning`. With True, the test fails unless it ran on native kernels."""
    if request.param:
        request.getfixturevalue("native")
    return request.param
