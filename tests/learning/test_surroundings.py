"""A fit in a process whose streams or disk misbehave."""

import errno
import io
import os
import subprocess
import sys

import numpy as np
import optax
import pytest
from numpy.testing import assert_array_equal

import kfjax as kf
from kfjax._learning import checkpoint
from tests.learning.levels import unknown_level, walks

Y = walks(0, 100)

SCRIPT = """
import multiprocessing, sys
import kfjax as kf
model = kf.Model(kf.LinearDynamics(1, 1), kf.LinearSensor(1, kf.Positive(1.0)), kf.Gaussian(0, 1))
kf.fit(model, [1.0, 5.0, -3.0, 4.0], progress=True).summary()
assert multiprocessing.get_start_method(allow_none=True) is None
assert "optax" not in sys.modules
"""


def test_a_bar_leaves_the_start_method_open_and_a_default_fit_loads_no_optax():
    run = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, timeout=300)
    assert run.returncode == 0, run.stderr.decode()
    assert b"Fitting" in run.stderr


class BrokenPipe(io.StringIO):
    def write(self, text):
        raise BrokenPipeError

    def flush(self):
        raise BrokenPipeError


@pytest.mark.parametrize("progress", [None, True])
@pytest.mark.parametrize("kind", ["absent", "closed", "broken"])
def test_a_fit_needs_no_standard_error(monkeypatch, kind, progress):
    streams = {"absent": None, "closed": io.StringIO(), "broken": BrokenPipe()}
    streams["closed"].close()
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", streams[kind])
        fitted = kf.fit(unknown_level(), Y, progress=progress)
    assert fitted.converged


def refuse_writes(monkeypatch, refused):
    """Fills the disk for those writes, counted from 0, for which `refused` is true."""
    count = iter(range(10**6))

    def fsync(descriptor):
        if refused(next(count)):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)


@pytest.mark.parametrize("interval", [0, np.inf], ids=["on the way", "at the end"])
def test_one_refused_write_loses_nothing(monkeypatch, tmp_path, interval):
    monkeypatch.setattr(checkpoint, "_INTERVAL", interval)
    refuse_writes(monkeypatch, lambda count: count == 0)
    path = tmp_path / "fit.npz"
    with pytest.warns(RuntimeWarning, match="No space left"):
        fitted = kf.fit(unknown_level(), Y, checkpoint=path)
    assert fitted.params == kf.fit(unknown_level(), Y).params
    assert list(tmp_path.iterdir()) == [path]
    with np.load(path) as saved:
        assert_array_equal(saved["history"], fitted.history)


def test_a_disk_that_stays_full_leaves_the_result_and_the_last_file(monkeypatch, tmp_path):
    monkeypatch.setattr(checkpoint, "_INTERVAL", 0)
    refuse_writes(monkeypatch, lambda count: count > 0)
    with pytest.warns(RuntimeWarning) as caught:
        fitted = kf.fit(unknown_level(), Y, checkpoint=tmp_path / "fit.npz")
    assert fitted.converged
    assert len(caught) == 2 and "end of the fit" in str(caught[1].message)
    with np.load(tmp_path / "fit.npz") as saved:
        assert_array_equal(saved["history"], fitted.history[:2])


def test_lookahead_is_refused():
    with pytest.raises(ValueError, match="fast optimiser alone"):
        kf.fit(unknown_level(), Y, optimizer=optax.lookahead(optax.adam(0.1), 5, 0.5))
