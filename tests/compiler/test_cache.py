"""The cache of object code on disk."""

import errno
import os
import stat
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import kfjax as kf
from kfjax import _config
from kfjax._cli.job import start_jax
from kfjax._compiler import cache, machine
from tests.compiler.running import natively

NAME, CODE = "kfjax_0a", b"some code"
posix_only = pytest.mark.skipif(os.name != "posix", reason="it needs owners, modes and links")


@pytest.fixture(autouse=True)
def unchanged_configuration(monkeypatch):
    """`setup` is left only its cache to set, and that is undone."""
    monkeypatch.setattr(_config, "_cache_folder", None)
    monkeypatch.setattr(_config.jax.config, "update", lambda *_: None)
    monkeypatch.setattr(_config, "_device_count_is_set", lambda: True)


@pytest.fixture
def folder(tmp_path):
    kf.setup(cache=tmp_path / "deep" / "kernels")
    return tmp_path / "deep" / "kernels"


@pytest.fixture
def entry(folder):
    cache.write(NAME, CODE)
    assert cache.read(NAME) == CODE
    (path,) = folder.iterdir()
    return path


def test_it_is_off_until_it_is_asked_for(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    kf.setup()
    cache.write(NAME, CODE)
    assert cache.read(NAME) is None and not any(tmp_path.iterdir())
    kf.setup(cache=True)
    kf.setup()
    cache.write(NAME, CODE)
    assert cache.read(NAME) == CODE and any((tmp_path / "kfjax").iterdir())
    kf.setup(cache=False)
    assert cache.read(NAME) is None


@pytest.mark.parametrize(
    ("platform", "variables", "expected"),
    [
        ("linux", {}, "home/.cache"),
        ("linux", {"XDG_CACHE_HOME": "relative"}, "home/.cache"),
        ("darwin", {}, "home/Library/Caches"),
        ("darwin", {"XDG_CACHE_HOME": "{}/xdg"}, "xdg"),
        ("win32", {"LOCALAPPDATA": "{}/local"}, "local"),
        ("win32", {}, "home/AppData/Local"),
    ],
)
def test_the_folder_follows_the_system(platform, variables, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "platform", platform)
    unset = {"HOME": "{}/home", "USERPROFILE": "{}/home", "XDG_CACHE_HOME": "", "LOCALAPPDATA": ""}
    for name, value in (unset | variables).items():
        monkeypatch.setenv(name, value.format(tmp_path))
    kf.setup(cache=True)
    assert _config.cache_folder() == tmp_path / expected / "kfjax"


@pytest.mark.parametrize("wrong", [1, "", b"folder"])
def test_setup_refuses_what_is_no_path(wrong):
    with pytest.raises(ValueError, match="cache must be True, False or the path of a folder"):
        kf.setup(cache=wrong)


@pytest.mark.parametrize(
    ("value", "expected"), [("", "kfjax"), ("1", "kfjax"), ("Off", None), ("0", None), ("x", "x")]
)
def test_the_command_line_has_it_unless_told_otherwise(value, expected, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("KFJAX_CACHE", value)
    start_jax()
    assert _config.cache_folder() == (expected and tmp_path / expected)


@posix_only
def test_it_is_private_whatever_the_umask(folder):
    before = os.umask(0)
    try:
        cache.write(NAME, CODE)
    finally:
        os.umask(before)
    assert [stat.S_IMODE(x.stat().st_mode) for x in (folder, *folder.iterdir())] == [0o700, 0o600]


@pytest.mark.parametrize("damage", [lambda x: b"", lambda x: x[:-1], lambda x: x[:-1] + b"?"])
def test_a_damaged_entry_is_ignored_and_replaced(damage, entry):
    entry.write_bytes(damage(entry.read_bytes()))
    assert cache.read(NAME) is None
    cache.write(NAME, CODE)
    assert cache.read(NAME) == CODE


def test_an_entry_does_not_serve_under_another_name(entry):
    entry.rename(entry.with_stem("kfjax_0b"))
    assert cache.read("kfjax_0b") is None


@posix_only
@pytest.mark.parametrize("permission", [stat.S_IWGRP, stat.S_IWOTH])
def test_what_others_may_write_is_not_used(permission, folder, entry):
    entry.chmod(0o600 | permission)
    assert cache.read(NAME) is None
    cache.write(NAME, CODE)
    assert cache.read(NAME) == CODE
    folder.chmod(0o700 | permission)
    cache.write("kfjax_0b", CODE)
    assert cache.read(NAME) is None and list(folder.iterdir()) == [entry]


@posix_only
def test_another_users_folder_is_not_used(folder, entry, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    cache.write("kfjax_0b", CODE)
    assert cache.read(NAME) is None and list(folder.iterdir()) == [entry]


@posix_only
def test_another_users_entry_is_not_used(entry, monkeypatch):
    fields = list(entry.stat())
    fields[stat.ST_UID] += 1
    with monkeypatch.context() as patch:
        patch.setattr(os, "fstat", lambda _: os.stat_result(fields))
        assert cache.read(NAME) is None


@posix_only
def test_links_are_not_followed(folder, entry, tmp_path):
    elsewhere = entry.rename(tmp_path / "elsewhere")
    entry.symlink_to(elsewhere)
    assert cache.read(NAME) is None
    cache.write(NAME, b"other")
    assert cache.read(NAME) == b"other" and elsewhere.read_bytes().endswith(CODE)
    (tmp_path / "link").symlink_to(folder)
    kf.setup(cache=tmp_path / "link")
    cache.write("kfjax_0b", CODE)
    assert cache.read(NAME) is None and list(folder.iterdir()) == [entry]


@posix_only
def test_a_pipe_in_place_of_an_entry_is_not_waited_for(entry):
    entry.unlink()
    os.mkfifo(entry, 0o600)
    assert cache.read(NAME) is None


def test_the_least_recently_used_are_dropped_and_nothing_else(folder, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 3500)
    for age in range(3):
        cache.write(f"kfjax_{age}", bytes(1000))
        os.utime(folder / f"kfjax_{age}.kernel", (1000 - age, 1000 - age))
    (folder / "notes.txt").write_bytes(bytes(9000))
    assert cache.read("kfjax_2") is not None
    cache.write("kfjax_3", bytes(1000))
    assert {x.stem for x in folder.iterdir()} == {"kfjax_0", "kfjax_2", "kfjax_3", "notes"}


@pytest.mark.parametrize(("call", "code"), [("fsync", errno.ENOSPC), ("mkdir", errno.EROFS)])
def test_a_full_or_read_only_disk_is_no_error(call, code, folder, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, call, fail)
    cache.write(NAME, CODE)
    assert cache.read(NAME) is None
    assert not any(x.is_file() for x in tmp_path.rglob("*"))


def test_a_kernel_is_compiled_again_only_if_its_entry_is_damaged(folder, monkeypatch):
    compilations, compile_text = [], machine.object_code
    monkeypatch.setattr(
        machine, "object_code", lambda *x: compilations.append(x) or compile_text(*x)
    )

    def count_after_a_fresh_start():
        with monkeypatch.context() as patch:
            patch.setattr(machine, "_loaded", {})
            np.testing.assert_array_equal(natively(lambda x: 3 * x, np.ones(2)), [3, 3])
        return len(compilations)

    assert [count_after_a_fresh_start(), count_after_a_fresh_start()] == [1, 1]
    (path,) = folder.iterdir()
    path.write_bytes(path.read_bytes()[:500])
    assert [count_after_a_fresh_start(), count_after_a_fresh_start()] == [2, 2]


SCRIPT = """
import sys
import kfjax as kf
kf.setup(cache=sys.argv[1])
from kfjax._compiler import machine
from tests.compiler import filters
if sys.argv[2] == "again":
    machine.object_code = None
print(repr(filters.results(filters.pendulum)))
"""


def test_another_process_finds_every_kernel(tmp_path):
    """So the text of a kernel depends on no hash seed, and on no address."""

    def run(seed, turn):
        command = [
            sys.executable,
            "-W",
            "error::RuntimeWarning",
            "-c",
            SCRIPT,
            tmp_path / "x",
            turn,
        ]
        environment = os.environ | {"PYTHONHASHSEED": seed}
        root = Path(__file__).parents[2]
        done = subprocess.run(command, env=environment, cwd=root, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout, sorted((tmp_path / "x").iterdir())

    first = run("1", "first")
    assert len(first[1]) >= 2
    assert run("2", "again") == first
