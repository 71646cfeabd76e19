"""Object code that is kept on disk from one process to the next, if `setup` asks for that.

What is read here is run, so an entry counts only if nobody else could have written it. It is a
SHA-256 digest of its name and its code, followed by that code. No failure here is an error: the
kernel is then compiled again.
"""

import contextlib
import hashlib
import os
import re
import stat
from pathlib import Path

from kfjax._config import cache_folder
from kfjax._files import replacing

_MOST_BYTES = 256 << 20
_DIGEST_SIZE = hashlib.sha256().digest_size
# Entries, and the drafts of a process that was killed. Nothing else in the folder is ever removed.
_OWN_FILES = re.compile(r"kfjax_[0-9a-f]+\.kernel|\.kfjax-[0-9a-f]+\.tmp")
# Follow no link, and do not wait for a pipe. Each system has only some of these.
_READ_FLAGS = sum(getattr(os, name, 0) for name in ("O_NOFOLLOW", "O_NONBLOCK", "O_BINARY"))


def read(name: str) -> bytes | None:
    """The code that was written under this name, if it is there, whole, and can be trusted."""
    folder = cache_folder()
    if folder is None:
        return None
    path = _path_of(folder, name)
    try:
        if not _is_private_folder(folder) or path.is_symlink():
            return None
        with open(
            path, "rb", opener=lambda path, flags: os.open(path, flags | _READ_FLAGS)
        ) as file:
            status = os.fstat(file.fileno())
            if not stat.S_ISREG(status.st_mode) or not _is_private(status):
                return None
            digest = file.read(_DIGEST_SIZE)
            code = file.read()
    except OSError:
        return None
    if digest != _digest(name, code):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # it is now the last to be dropped
    return code


def write(name: str, code: bytes) -> None:
    """Keep this code if that is possible, and drop the least recently used to make room."""
    folder = cache_folder()
    if folder is None:
        return
    path = _path_of(folder, name)
    with contextlib.suppress(OSError):
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if not _is_private_folder(folder):
            return
        path.unlink(missing_ok=True)  # or a link would be followed, and permissions inherited
        with replacing(path) as file:
            os.chmod(file.name, 0o600)
            file.write(_digest(name, code) + code)
        _evict(folder)


def _path_of(folder: Path, name: str) -> Path:
    return folder / f"{name}.kernel"


def _digest(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + b"\0" + code).digest()


def _is_private_folder(folder: Path) -> bool:
    status = folder.lstat()
    return stat.S_ISDIR(status.st_mode) and _is_private(status)


def _is_private(status: os.stat_result) -> bool:
    """Whether it is this user's, and nobody else may write it. Windows shows neither here."""
    if not hasattr(os, "geteuid"):
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _evict(folder: Path) -> None:
    files = []
    for path in folder.iterdir():
        if _OWN_FILES.fullmatch(path.name):
            with contextlib.suppress(FileNotFoundError):  # another process has removed it
                status = path.lstat()
                files.append((status.st_mtime_ns, status.st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > _MOST_BYTES:
            path.unlink(missing_ok=True)
