import os
import subprocess
import sys

import pytest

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


LATE = """
import os, warnings, jax, kfjax
late, devices = {late}, {devices}
jax.config.update("jax_num_cpu_devices", devices)
if late:
    jax.numpy.ones(1)
with warnings.catch_warnings(record=True) as caught:
    kfjax.setup(cores=2)
assert any("already started" in str(w.message) for w in caught) == (late and devices != 2)
assert jax.device_count() == (devices if late else 2)
assert "XLA_FLAGS" not in os.environ
"""


@pytest.mark.parametrize(("late", "devices"), [(False, 1), (True, 1), (True, 2)])
def test_setup_warns_if_it_comes_too_late(late, devices):
    env = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    script = LATE.format(late=late, devices=devices)
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300, env=env)
