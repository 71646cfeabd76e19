"""Two real processes, which talk over the loopback interface alone."""

import ipaddress
import json
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.execution import worker


def run_pair(folder, fate):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", worker.__name__]
    options = {"cwd": Path(__file__).parents[2], "stderr": subprocess.PIPE, "text": True}
    pair = [
        subprocess.Popen([*command, str(i), str(port), folder, fate], **options) for i in (0, 1)
    ]
    try:
        errors = [process.communicate(timeout=300)[1] for process in pair]
    finally:
        for process in pair:
            process.kill()
    return [process.returncode for process in pair], errors


@pytest.mark.slow
def test_a_death_stops_the_other_and_the_resumed_fit_equals_one_process(tmp_path):
    # gloo listens at the address of the host's name, and JAX has no public way to change that.
    addresses = [entry[4][0] for entry in socket.getaddrinfo(socket.gethostname(), None)]
    if not all(ipaddress.ip_address(address).is_loopback for address in addresses):
        pytest.skip("the host's name is not a loopback address")

    codes, errors = run_pair(tmp_path, "dies")
    assert codes[1] == 9 and codes[0] != 0, errors
    with np.load(tmp_path / "fit.npz") as saved:
        so_far = saved["history"].tolist()
    assert len(so_far) > 1

    codes, errors = run_pair(tmp_path, "lives")
    assert codes == [0, 0], errors
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in (0, 1))
    assert first == second
    assert first["history"][: len(so_far)] == so_far
    alone = worker.results(worker.tracks(range(7)), lambda x: x)["numbers"]
    np.testing.assert_allclose(first["numbers"][:3], alone[:3], rtol=1e-12)
    # Each fit stops within a thousandth of a standard error of the optimum.
    assert (abs(np.subtract(first["numbers"][3:5], alone[3:5])) < 2e-3 * np.array(alone[5:])).all()
    np.testing.assert_allclose(first["numbers"][5:], alone[5:], rtol=2e-3)
