"""Finding the header of a sheet or text file, and the wanted columns in it."""

import difflib
import functools
import re
import unicodedata
from collections.abc import Sequence

import polars as pl

from kfjax.io._cells import Cells, Request
from kfjax.io._errors import TableError, listed

_BLANKS = str.maketrans(dict.fromkeys("_\ufeff\u200b", " "))
_NUMBER = re.compile(r"\s*[-+]?[.,]?\d")


@functools.lru_cache(maxsize=256)
def plain(name: str) -> str:
    """A column's name without what people vary: case, spacing, and a comment mark before it."""
    name = unicodedata.normalize("NFKC", name).casefold().strip().lstrip("#%")
    return " ".join(name.translate(_BLANKS).split())


def count_named(row: Sequence[str], names: Sequence[str]) -> int:
    """How many of `names` stand in `row`."""
    return len(set(map(plain, row)) & set(map(plain, names)))


def find_header(rows: Sequence[Sequence[str]], names: Sequence[str]) -> tuple[int, tuple]:
    """The index of the likeliest header among a file's first rows, and a score for it.

    The header holds the most wanted names. A title or comment may repeat them, so ties go to
    the row that is no comment, has numbers right below it, and is as wide as the row below.
    """
    filled = [(i, [cell for cell in row if cell.strip()]) for i, row in enumerate(rows)]
    filled = [(i, row) for i, row in filled if row]
    best, best_score = 0, (-1,)
    for (i, row), (j, below) in zip(filled, [*filled[1:], (0, [])], strict=False):
        named = count_named(row, names)
        wordy = not any(map(_starts_with_digit, row))
        score = (
            named,
            (wordy or named > 0) and any(map(_starts_with_digit, below)),
            not row[0].lstrip().startswith("#"),
            len(rows[i]) == len(rows[j]) > 1,
        )
        if score > best_score:
            best, best_score = i, score
    return best, best_score


def _starts_with_digit(cell: str) -> bool:
    return _NUMBER.match(cell) is not None


def locate(header: Sequence[str], request: Request, source: str) -> list[int]:
    """The position in `header` of each wanted column. An exact match wins over a loose one."""
    present = [name.strip() for name in header if name.strip()]
    if not request.numbers:
        raise TableError(
            f"{source} has the columns {listed(present)}.", "To choose the measured ones", "columns"
        )
    loose = [plain(name) for name in header]
    positions: list[int] = []
    for name in request.names:
        found = [i for i, other in enumerate(header) if other.strip() == name.strip()]
        found = found or [i for i, other in enumerate(loose) if other == plain(name)]
        if not found:
            raise TableError(
                f"{source} has no column {name!r}.{_nearest(name, present)} "
                f"Its columns are {listed(present)}."
            )
        if len(found) > 1:
            raise TableError(
                f"{source} has more than one column called {name!r} (columns {found[0] + 1} and "
                f"{found[1] + 1}). Rename one of them."
            )
        if found[0] in positions:
            raise TableError(f"Column {header[found[0]]!r} of {source} is asked for twice.")
        positions += found
    return positions


def _nearest(name: str, present: Sequence[str]) -> str:
    name, known = plain(name), {plain(other): other for other in present}
    near = difflib.get_close_matches(name, known, n=1)
    near = near or [other for other in known if other.startswith(name) or name.startswith(other)]
    near = near or difflib.get_close_matches(name, known, n=1, cutoff=0.4)
    return f" Did you mean {known[near[0]]!r}?" if near else ""


def drop_non_data(cells: Cells, empty: pl.Series, header: Sequence[str], request: Request) -> None:
    """Leave out empty rows, comments, repeats of the header, and a row of units below it."""
    if len(request.names) == len(header) and not request.ids + request.times:
        # Rows count as steps here, and a step with no reading is saved as empty cells.
        empty = ((~empty).cum_sum() == 0) | ((~empty).cum_sum(reverse=True) == 0)
    elif not request.ids + request.times:
        inside = empty & ((~empty).cum_sum() > 0) & ((~empty).cum_sum(reverse=True) > 0)
        if inside.any():
            cells.notes.append(f"Skipped {inside.sum()} empty row(s), which count as no step.")
    cells.drop(empty)
    if cells.frame.is_empty() or any(cells.frame[n].dtype != pl.String for n in request.numbers):
        return

    positions = locate(header, request, cells.name)
    titles = [header[i].strip() for i in positions]
    # The parser has kept any comment that happens to split into as many cells as a row.
    for name, position in zip(request.names, positions, strict=True):
        if position == 0 and name not in request.ids and cells.frame[name].dtype == pl.String:
            comments = cells.frame[name].str.contains(r"^#( |$)").fill_null(False)
            if comments.any():
                cells.notes.append(f"Skipped {comments.sum()} row(s) that are comments.")
                cells.drop(comments)
    if not any(map(_starts_with_digit, titles)) and set(cells.frame.dtypes) == {pl.String}:
        same = [pl.nth(i) == title for i, title in enumerate(titles)]
        repeats = cells.frame.select(pl.all_horizontal(same)).to_series().fill_null(False)
        if repeats.any():
            cells.notes.append(f"Skipped {repeats.sum()} row(s) that repeat the header.")
            cells.drop(repeats)

    # Only with a time column is it certain that a row of words cannot be a step.
    if request.times and cells.frame.height > 1:
        top = {
            name: "" if cell is None else str(cell)
            for name, cell in cells.frame.row(0, named=True).items()
        }
        times, readings = ([top[n] for n in names] for names in (request.times, request.numbers))
        if (
            not re.search(r"\d", "".join(times))
            and not any(top[name] in cells.frame[name][1:] for name in request.ids)
            and all(cell and not _starts_with_digit(cell) for cell in readings)
        ):
            cells.notes.append(f"Skipped row {cells.row(0)}, taken as units: {listed(readings)}.")
            cells.drop(pl.int_range(cells.frame.height, eager=True) == 0)
