import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session")
def data():
    """The folder of real measurements and reference results, which are not distributed."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("KFJAX_DATA", default))
    if not folder.is_dir():
        pytest.skip("the reference data is absent; set KFJAX_DATA to its folder")
    return folder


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
