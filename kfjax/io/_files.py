"""Opening a file. Its first bytes tell its format, whatever its name says."""

import gzip
import io
import os
import zlib
from pathlib import Path
from typing import Any

from kfjax.io import _limits
from kfjax.io._cells import Cells, Request
from kfjax.io._errors import TableError
from kfjax.io._parquet import read_parquet
from kfjax.io._text import read_text

_GZIP = b"\x1f\x8b"
_PARQUET = b"PAR1"
_ZIP = b"PK\x03\x04"
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an xls or password-protected workbook. Save it as plain xlsx or CSV",
    b"BZh9": "packed with bzip2. Unpack it first",
    b"\xfd7zX": "packed with xz. Unpack it first",
    b"\x28\xb5\x2f\xfd": "packed with zstd. Unpack it first",
}


def read_file(path: Path, request: Request) -> Cells:
    """The wanted columns of a text, gzip, Parquet or xlsx file."""
    name = str(path)
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        start = file.peek(4)[:4]
        if start in _REFUSED:
            raise TableError(f"{name} is {_REFUSED[start]}.")
        if start == _PARQUET:
            return read_parquet(file, name, size, request)
        if start == _ZIP:
            from kfjax.io._excel import read_excel  # openpyxl is slow to import

            return read_excel(file, name, size, request)
        _limits.check_bytes(name, size)
        load = _unpack if start.startswith(_GZIP) else _drain
        return read_text(load(file, name), name, request)


def _unpack(file: Any, name: str) -> bytes:
    packed = io.BytesIO(_drain(file, name))
    try:
        with gzip.open(packed) as stream:
            return _drain(stream, name, packed)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise TableError(f"{name} is a damaged gzip file ({error}).") from error


def _drain(stream: Any, name: str, packed: io.BytesIO | None = None) -> bytes:
    """All of a stream. What it has given is weighed against what it has used up of `packed`."""
    data = io.BytesIO()
    while chunk := stream.read(2**24):
        data.write(chunk)
        _limits.check_bytes(name, data.tell(), packed and packed.tell(), _limits.TEXT_RATIO)
    return data.getvalue()
