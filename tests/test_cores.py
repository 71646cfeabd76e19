"""How many cores and CPU devices `setup` takes."""

import math
import os
import subprocess
import sys

import pytest

from kfjax import _config


def fake_process(folder, membership, root, file_system, files):
    """A folder like /proc/self, for a process with one cgroup hierarchy that holds `files`."""
    mount = folder / "mount"
    for name, text in files.items():
        (mount / name).parent.mkdir(parents=True, exist_ok=True)
        (mount / name).write_text(f"{text}\n")
    (folder / "cgroup").write_text(f"5:cpuset:/other\n{membership}\n")
    (folder / "mountinfo").write_text(
        "23 1 8:1 / / rw shared:1 - ext4 /dev/sda1 rw\n"
        f"33 23 0:30 {root} {mount} rw shared:9 - {file_system} cgroup rw\n"
    )
    return folder


@pytest.mark.parametrize(
    ("path", "files", "cores"),
    [
        ("/", {"cpu.max": "150000 100000"}, 1.5),
        ("/", {"cpu.max": "max 100000"}, math.inf),
        ("/a/b", {"a/cpu.max": "200000 100000", "a/b/cpu.max": "400000 100000"}, 2),
        ("/a/b", {"a/cpu.max": "max 100000", "a/b/cpu.max": "25000 50000"}, 0.5),
        ("/a", {"b/cpu.max": "100000 100000"}, math.inf),
        ("/", {"cpu.max": ""}, math.inf),
    ],
)
def test_the_quota_under_cgroup_v2(tmp_path, path, files, cores):
    process = fake_process(tmp_path, f"0::{path}", "/", "cgroup2", files)
    assert _config._cpu_quota(process) == cores


@pytest.mark.parametrize(("quota", "cores"), [(300_000, 3), (-1, math.inf)])
@pytest.mark.parametrize(("root", "folder"), [("/docker/abc", "."), ("/", "docker/abc")])
def test_the_quota_under_cgroup_v1(tmp_path, quota, cores, root, folder):
    files = {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 100_000}
    process = fake_process(tmp_path, "2:cpu,cpuacct:/docker/abc", root, "cgroup", files)
    assert _config._cpu_quota(process) == cores


def test_a_system_without_cgroups_has_no_quota(tmp_path):
    assert _config._cpu_quota(tmp_path) == math.inf


@pytest.mark.parametrize(("quota", "cores"), [(0.2, 1), (2.5, 3), (64, 8), (math.inf, 8)])
def test_the_tighter_of_the_quota_and_the_mask_holds(monkeypatch, quota, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    monkeypatch.setattr(_config, "_cpu_quota", lambda _: quota)
    assert _config._available_cores.__wrapped__() == cores


SCRIPT = """
import jax, kfjax
from kfjax import _config
_config._cpu_quota = lambda process: 0.5
assert _config.allowed_cores() == 1
{before}
kfjax.setup({arguments})
print(jax.device_count("cpu"), _config.allowed_cores())
kfjax.setup()
"""


@pytest.mark.parametrize(
    ("variables", "before", "arguments", "devices_and_cores"),
    [
        ({}, "", "", "1 1"),
        ({"JAX_NUM_CPU_DEVICES": "3"}, "", "", "3 1"),
        ({}, "jax.config.update('jax_num_cpu_devices', 3)", "", "3 1"),
        ({"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}, "", "", "3 1"),
        ({"JAX_NUM_CPU_DEVICES": "3"}, "", "cores=5", "5 5"),
    ],
)
def test_a_chosen_number_of_devices_is_kept(variables, before, arguments, devices_and_cores):
    env = {k: v for k, v in os.environ.items() if k not in ("XLA_FLAGS", "JAX_NUM_CPU_DEVICES")}
    script = SCRIPT.format(before=before, arguments=arguments)
    command = [sys.executable, "-W", "error", "-c", script]
    printed = subprocess.check_output(command, env=env | variables, text=True, timeout=300)
    assert printed.strip() == devices_and_cores
