"""Reading delimited text. Every cell stays text here."""

import csv
import io
import re
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import polars as pl
import pyarrow as pa
import pyarrow.csv as arrow_csv

from kfjax.io import _limits
from kfjax.io._cells import Cells, Request
from kfjax.io._encoding import to_utf8
from kfjax.io._errors import TableError, shown
from kfjax.io._header import drop_non_data, find_header, locate

_DELIMITERS = ",;\t| "
_SPELLED = {"tab": "\t", "\\t": "\t", "space": " "}
_COMMENT = ("#", "```")


def read_text(data: bytes, name: str, request: Request) -> Cells:
    """The wanted columns of a CSV file, or of one like it."""
    notes: list[str] = []
    data = to_utf8(data, name, request.encoding, request.names, notes)
    if b"\r" in data:
        # The doubled return is what Python's csv module leaves on Windows.
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.removesuffix(b"\x1a")

    lines = data[: 4 * _limits.LINE_BYTES].split(b"\n", _limits.HEADER_ROWS + 1)
    if any(len(line) > _limits.LINE_BYTES for line in lines[: _limits.HEADER_ROWS]):
        raise TableError(f"{name} has a line longer than the limit of 1 MiB.")
    head = [line.decode(errors="ignore") for line in lines[: _limits.HEADER_ROWS + 1]]
    if not "".join(head).strip():
        raise TableError(f"{name} is empty.")
    delimiter, top, header, below = _layout(head, request)
    _limits.check_shape(name, columns=max(len(header), len(below)))
    positions = locate(header, request, name)
    if any(line.strip() for line in head[:top]):
        notes.append(f"Skipped the {top} row(s) above the header.")

    data = _tidy(data[sum(len(line) + 1 for line in lines[: top + 1]) :], delimiter, head[top:])
    if delimiter == " " and len(below) > len(header):
        # The space between a date and its clock time parts no columns.
        data = re.sub(rb"(?<!\S)(\d+[-/.]\d+[-/.]\d+ \d+:\d\S*)", rb'"\1"', data)

    # Either the header or the rows alone may end in a delimiter.
    short, long = sorted((header, below), key=len)
    trailing = short and not "".join(long[len(short) :]).strip()
    width = len(below) if trailing and len(below) > max(positions) else len(header)
    body = _Body(data, name, delimiter, width, top + 1)
    frame, empty = body.parse(dict(zip(request.names, positions, strict=True)))
    cells = Cells(frame, name, body.row, notes, delimiter)
    if body.comments:
        notes.append(f"Skipped {body.comments} comment line(s) below the header.")
    # A row that was commented out, whose mark is in a column that nobody asked for.
    commented = pl.concat(body.commented)
    if 0 not in positions and 0 < 2 * commented.sum() <= len(commented):
        notes.append(f"Skipped {commented.sum()} row(s) that are comments.")
        cells.drop(commented)
        empty = empty.filter(~commented)
    drop_non_data(cells, empty, header, request)
    return cells


def _layout(head: list[str], request: Request) -> tuple[str, int, list[str], list[str]]:
    """The delimiter, the header's index, its cells, and those of the first row of data."""
    delimiters = _DELIMITERS
    if request.delimiter is not None:
        delimiters = _SPELLED.get(request.delimiter, request.delimiter)
        if len(delimiters) != 1 or not delimiters.isascii() or delimiters in '"\r\n\0':
            problem = f"{request.delimiter!r} cannot be a delimiter."
            raise TableError(problem, "For example", "delimiter", [";", "tab", "space"])
    elif declared := re.fullmatch(r'"?sep=([ -!#-~\t])"?', head[0], re.IGNORECASE):
        delimiters = declared[1]

    candidates = []
    for delimiter in delimiters:
        rows = [_split(line, delimiter) for line in head]
        top, score = find_header(rows, request.names)
        data = (row for row in rows[top + 1 :] if "".join(row).strip())
        below = next((row for row in data if not row[0].startswith(_COMMENT)), [])
        candidates.append((score, delimiter, top, rows[top], below))
    _, delimiter, top, header, below = max(candidates, key=lambda candidate: candidate[0])
    if len(header) == 1 and request.delimiter is None:
        delimiter, below = "\x1f", []  # With one column, a comma can only be a decimal mark.
    return delimiter, top, header, below


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
        line = re.sub(r"^([#%]) +", r"\1", line)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def _tidy(data: bytes, delimiter: str, head: Sequence[str]) -> bytes:
    """Remove the padding that the parser would take for cells, or that hides a quote from it."""
    if delimiter == " ":
        if b'"' in data:
            data = re.sub(rb'("[^"]*")|[ \t]+', lambda found: found[1] or b" ", data)
        else:
            data = data.replace(b"\t", b" ")
            while b"  " in data:
                data = data.replace(b"  ", b" ")
        return data.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")
    mark = re.escape(delimiter).encode()
    if b'"' in data and any(delimiter + " " in line for line in head[:2]):
        data = re.sub(rb'(%s) +("[^"]*")|("[^"]*")' % mark, rb"\1\2\3", data)
    return data


class _Body:
    """The lines below the header."""

    def __init__(self, data: bytes, name: str, delimiter: str, width: int, above: int) -> None:
        self.data, self.name, self.delimiter = data, name, delimiter
        self.width, self.above = width, above
        self.skipped: list[int] = []
        self.comments = 0
        self.commented = [pl.Series(dtype=pl.Boolean)]
        self.ragged: Any = None

    def parse(self, wanted: dict[str, int]) -> tuple[pl.DataFrame, pl.Series]:
        """The wanted columns, trimmed, and which rows are empty in every column."""
        trimmed = pl.all().str.strip_chars().replace("", None)
        all_null = pl.all_horizontal(pl.all().is_null())
        parts = [pl.DataFrame(schema=dict.fromkeys(wanted, pl.String))]
        empty = [pl.Series(dtype=pl.Boolean)]
        rows, quoted = 0, b'"' in self.data
        broken_lines = False
        for batch in self._batches():
            rows += batch.num_rows
            _limits.check_shape(self.name, rows=rows)
            part = pl.DataFrame({name: pl.Series(batch[i]) for name, i in wanted.items()})
            parts.append(part.select(trimmed))
            self.commented.append(pl.Series(batch[0]).str.starts_with("# "))
            empty.append(parts[-1].select(all_null).to_series())
            if empty[-1].any():
                empty[-1] = pl.DataFrame(batch).select(trimmed).select(all_null).to_series()
            if quoted and not broken_lines:
                breaks = pl.any_horizontal(pl.all().str.contains("\n", literal=True)).any()
                broken_lines = pl.DataFrame(batch).select(breaks).item()
        if broken_lines:
            self._check_quotes()
        return pl.concat(parts), pl.concat(empty)

    def _batches(self) -> Iterator[Any]:
        if not self.data or self.data.isspace():
            return
        names = [str(i) for i in range(self.width)]
        try:
            yield from arrow_csv.open_csv(
                pa.BufferReader(self.data),
                # Only on one thread does the parser know the number of a row that it rejects.
                arrow_csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=8 * _limits.LINE_BYTES
                ),
                arrow_csv.ParseOptions(
                    delimiter=self.delimiter,
                    newlines_in_values=True,
                    ignore_empty_lines=self.width > 1,
                    invalid_row_handler=self._on_wrong_width,
                ),
                arrow_csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()), check_utf8=False
                ),
            )
        except pa.ArrowInvalid as error:
            if self.ragged is None or "\n" in self.ragged.text:
                self._check_quotes()
            if self.ragged is None:
                raise TableError(f"{self.name} cannot be parsed: {error}.") from None
            raise TableError(
                f"{self.name}, row {self._line(self.ragged.number - 1)}: {shown(self.ragged.text)} "
                f"has {self.ragged.actual_columns} cell(s), but the table has {self.width} columns."
                " Mend the row, and quote any cell that holds the delimiter.",
                f"If the delimiter is not {self.delimiter!r}",
                "delimiter",
            ) from None

    def _on_wrong_width(self, row: Any) -> str:
        text = row.text.replace(self.delimiter, "").strip()
        if text and (not text.startswith(_COMMENT) or "\n" in text):
            self.ragged = row
            return "error"
        self.comments += bool(text)
        self.skipped.append(row.number - 1)
        return "skip"

    def _records(self, strict: bool = False) -> Any:
        lines = io.TextIOWrapper(io.BytesIO(self.data), "utf-8", newline="\n")
        return csv.reader(lines, delimiter=self.delimiter, strict=strict)

    def _check_quotes(self) -> None:
        """Refuse a quote that is left open: it would swallow the rows after it."""
        records, done = self._records(strict=True), 0
        try:
            for _ in records:
                done = records.line_num
        except csv.Error:
            raise TableError(
                f"{self.name}, row {self.above + done + 1}: a quotation mark is not closed, or a "
                "cell is far too long."
            ) from None

    def row(self, index: int) -> int:
        """The line number of a parsed row. Lines are counted only when a message needs one."""
        for skipped in self.skipped:
            index += skipped <= index
        return self._line(index)

    def _line(self, record: int) -> int:
        records = self._records()
        counted = filter(None, records) if self.width > 1 else records
        try:
            found = deque(islice(counted, record + 1), maxlen=1)[0]
        except csv.Error:  # The csv module stops at a very long cell.
            return self.above + record + 1
        return self.above + records.line_num - "".join(found).count("\n")
