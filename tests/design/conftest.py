import jax
import pytest


@pytest.fixture(autouse=True)
def quick_compilation(request):
    """These problems are tiny, so optimising their code takes far longer than running it.

    The benchmarks of accuracy run as a user's code does.
    """
    before = jax.config.read("jax_disable_most_optimizations")
    accuracy = request.node.name.startswith(("test_darex", "test_float32"))
    jax.config.update("jax_disable_most_optimizations", before or not accuracy)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
