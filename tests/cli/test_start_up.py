"""What a command must not spend time on."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

from kfjax._cli.noise import _weak_prior

SCRIPT = """
import sys
from kfjax._cli import main
assert main(["smooth", "in.csv", "--time", "t", "--columns", "x", "-o", "out.csv"]) == 0
unneeded = {"chardet", "matplotlib", "openpyxl", "optax", "pandas", "pyproj", "tqdm"}
assert not unneeded & set(sys.modules), unneeded & set(sys.modules)
"""


def test_smoothing_a_csv_file_loads_no_library_for_other_jobs(tmp_path):
    (tmp_path / "in.csv").write_text("t,x\n0,1.0\n1,2.5\n")
    subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, check=True, timeout=300)


@pytest.mark.parametrize(("Q", "R"), [(0.3, 40.0), (1e-13, 1e-9)])
def test_the_priors_own_gradient_is_right(Q, R):
    def in_jax(params):
        Q, R = params.values()
        return (jnp.log(Q) / 5) ** 2 / 2 + (jnp.log(R) / 3) ** 2 / 2 + 1e-12 / Q + 1e-8 / R

    params = {"dynamics.Q": Q, "sensor.R": R}
    ours, theirs = (jax.value_and_grad(prior)(params) for prior in (_weak_prior, in_jax))
    assert_allclose(jax.tree.leaves(ours), jax.tree.leaves(theirs), rtol=1e-12)
