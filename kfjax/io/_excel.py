"""Reading xlsx workbooks."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any, BinaryIO

import openpyxl
import polars as pl

from kfjax.io import _limits
from kfjax.io._cells import Cells, Request
from kfjax.io._errors import TableError, listed
from kfjax.io._header import count_named, drop_non_data, find_header, locate, plain

_SHEET_ROWS = 2**20


def read_excel(file: BinaryIO, name: str, size: int, request: Request) -> Cells:
    """The wanted columns of the sheet that has them."""
    try:
        with zipfile.ZipFile(file) as archive:
            # zipfile unpacks no more than an entry declares, so these sizes can be trusted.
            unpacked = sum(entry.file_size for entry in archive.infolist())
            _limits.check_bytes(name, unpacked, size, _limits.TEXT_RATIO)
            if "xl/workbook.xml" not in archive.namelist():
                raise TableError(f"{name} is a zip archive, not an xlsx workbook. Unpack it first.")
        with warnings.catch_warnings():
            # These are about styles and extensions, which do not bear on the values.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            try:
                return _read_sheet(book, name, size, request)
            finally:
                book.close()
    except (TableError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise TableError(f"{name} is a damaged workbook ({error}).") from error


def _read_sheet(book: Any, name: str, size: int, request: Request) -> Cells:
    sheet, top, header = _choose(book, name, size, request)
    name = f"{name}, sheet {sheet.title!r}"
    positions = locate(header, request, name)
    numbers, empty, rows = [], [], []
    ids = [positions[request.names.index(column)] for column in request.ids]
    for number, row in enumerate(islice(_rows(sheet, name, size), top + 1, None), top + 2):
        numbers.append(number)
        empty.append(not any(_text(cell.value) for cell in row))
        rows.append([_value(row[i], i in ids) if i < len(row) else None for i in positions])
    columns = [_column([row[i] for row in rows]) for i in range(len(positions))]
    frame = pl.DataFrame(dict(zip(request.names, columns, strict=True)))
    notes = [f"Skipped the {top} row(s) above the header."] if top else []
    cells = Cells(frame, name, numbers.__getitem__, notes)
    drop_non_data(cells, pl.Series(empty, dtype=pl.Boolean), header, request)
    return cells


def _choose(book: Any, name: str, size: int, request: Request) -> tuple[Any, int, list[str]]:
    """The sheet with the wanted columns, the index of its header, and the header."""
    sheets = book.worksheets
    if request.sheet is not None:
        sheets = [sheet for sheet in sheets if plain(sheet.title) == plain(request.sheet)]
        if not sheets:
            raise TableError(
                f"{name} has no sheet {request.sheet!r}. Its sheets are {listed(book.sheetnames)}."
            )
    found = []
    for sheet in sheets:
        sheet.reset_dimensions()  # Many programs declare the wrong ones.
        head = islice(_rows(sheet, name, size), _limits.HEADER_ROWS)
        rows = [[_text(cell.value) or "" for cell in row] for row in head]
        if any(map(any, rows)):
            top, _ = find_header(rows, request.names)
            found.append((sheet, top, rows[top]))
    if not found:
        raise TableError(f"{name} is empty.")
    counts = [count_named(header, request.names) for _, _, header in found]
    complete = [s.title for (s, _, _), n in zip(found, counts, strict=True) if n == max(counts)]
    if len(complete) > 1 and max(counts) == len(request.names) > 0:
        problem = f"{name} has these columns on {len(complete)} sheets."
        raise TableError(problem, "To choose one", "sheet", complete[:5])
    return found[counts.index(max(counts))]


def _rows(sheet: Any, name: str, size: int) -> Iterator[Any]:
    """The rows of a sheet. Far-flung cells, or one long text in many, can make it huge."""
    cells = letters = 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        cells += len(row)
        letters += sum(len(cell.value) for cell in row if type(cell.value) is str)
        _limits.check_bytes(name, letters, size, _limits.TEXT_RATIO)
        if number > _SHEET_ROWS or cells > _limits.SHEET_CELLS + _limits.SHEET_WIDTH * number:
            raise TableError(f"{name} spans more cells than the limit. Save it as CSV.")
        yield row


def _value(cell: Any, is_id: bool) -> Any:
    value = cell.value
    if is_id and type(value) is int and re.fullmatch("0+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # The 7 that the sheet shows as 007.
    return _text(value) if is_id or isinstance(value, str) else value


def _column(values: list[Any]) -> pl.Series:
    """A column of one kind of value keeps its type. A mixed one becomes text."""
    kinds = set(map(type, values)) - {type(None)}
    if kinds == {int, float}:
        return pl.Series(values, dtype=pl.Float64, strict=False)
    if len(kinds) == 1:
        return pl.Series(values)
    return pl.Series([_text(value) for value in values], dtype=pl.String)


def _text(value: Any) -> str | None:
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**63:
        value = int(value)
    if isinstance(value, datetime.datetime):
        value = value.isoformat(" ")
    return None if value is None else str(value).strip() or None
