"""Limits on the size of a file. They are checked before the memory is spent."""

from kfjax.io._errors import TableError

ROWS = 100_000_000
COLUMNS = 16_384
BYTES = 8 * 2**30
HEADER_ROWS = 1000
LINE_BYTES = 2**20

# A sheet may span this many cells, and so many more for each of its rows.
SHEET_CELLS = 2_000_000
SHEET_WIDTH = 256

# Measurements are noisy, and so pack 3 to 30 times. Small files may pack as well as they like.
ALWAYS_UNPACKED = 2**27
TEXT_RATIO = 200
PARQUET_RATIO = 1000


def check_bytes(name: str, unpacked: int, packed: int | None = None, ratio: int = 1) -> None:
    """Refuse a file that is too large, or that swells out of all proportion."""
    if unpacked > BYTES:
        raise TableError(
            f"{name} holds more than the limit of {BYTES / 2**30:g} GiB of data. Split it by track."
        )
    if packed is not None and unpacked > max(ALWAYS_UNPACKED, ratio * packed):
        raise TableError(
            f"{name} is too large once unpacked: over {ALWAYS_UNPACKED / 2**20:g} MiB, and over "
            f"the limit of {ratio} times its packed size. If it is genuine, save it as plain CSV."
        )


def check_shape(name: str, rows: int = 0, columns: int = 0) -> None:
    """Refuse a table with too many rows or columns."""
    for count, limit, what in ((rows, ROWS, "rows"), (columns, COLUMNS, "columns")):
        if count > limit:
            raise TableError(f"{name} has more than the limit of {limit:,} {what}. Split it.")
