import subprocess
import sys

SCRIPT = """
import sys, jax, kfjax
jax.config.update("jax_num_cpu_devices", 3)  # refused if the import had started a backend
assert not jax.config.jax_enable_x64
loaded = {"matplotlib", "narwhals", "pandas", "polars", "pyarrow", "pyproj"} & set(sys.modules)
assert not loaded, loaded
kfjax.setup(cores=2)
assert jax.numpy.ones(1).dtype == "float64" and jax.device_count() == 2
kfjax.setup(cores=2)
"""


def test_only_setup_touches_jax():
    subprocess.run([sys.executable, "-W", "error", "-c", SCRIPT], check=True, timeout=300)
