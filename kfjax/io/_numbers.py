"""Reading columns of numbers, however they are spelled."""

from collections.abc import Sequence

import polars as pl

from kfjax.io._cells import Cells, first

MISSING = (
    *("", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "+nan", "nat", "null", "none"),
    *("nil", "missing", "\\n", "-", "--", "---", "\u2013", "\u2014", "?", "."),
)
_OTHER = {".": ",", ",": "."}
_WORD = {".": "point", ",": "comma"}
# 1,234 and 1.234 are numbers under either decimal mark.
_EITHER_WAY = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"


class Numbers:
    """Reads the numeric columns of one table, whose cells settle the decimal mark together."""

    def __init__(
        self, cells: Cells, names: Sequence[str], decimal: str | None, missing: Sequence[str]
    ) -> None:
        self.cells, self.names, self.decimal = cells, names, decimal
        self.missing = [word.strip().lower() for word in missing]

    def readings(self, name: str) -> pl.Series:
        """A column of measurements or inputs as floats, with null for what is missing."""
        column = self.cells.frame[name]
        if column.dtype == pl.String:
            values = self.spelled(name, [*MISSING, *self.missing]).cast(pl.Float64)
        elif column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null):
            values = column.cast(pl.Float64)
        else:
            raise self.cells.error(name, 0, f"is not a number, but of type {column.dtype}.")
        stored = column if column.dtype.is_float() else values
        values = without_sentinels(stored, self.missing, self.decimal).cast(pl.Float64)
        if values.is_infinite().any():
            raise self.refuse(name, values.is_infinite(), "is not a finite number.")
        return values.fill_nan(None)

    def refuse(self, name: str, where: pl.Series, problem: str) -> Exception:
        """The error for a cell that may be someone's way of writing "missing"."""
        value = str(self.cells.frame[name][first(where)])
        advice = "If it marks a missing reading"
        return self.cells.error(name, where, problem, advice, "missing", [value[:60]])

    def spelled(self, name: str, missing: Sequence[str] = ()) -> pl.Series:
        """A column of text with each number as Python would spell it, digits unchanged."""
        text = self.cells.frame[name]
        odd = text.cast(pl.Float64, strict=False).is_null() & text.is_not_null()
        if odd.any():
            text = text.str.strip_chars()
            text = _without(text, text.str.to_lowercase().is_in(missing))
            odd &= text.is_not_null()
        if not odd.any() and self.decimal != "," and not self._point_is_in_doubt(text):
            return text

        text = _regular(text)
        mark = self.decimal or self._mark(name, text)
        spelled = _with_point(text, mark)
        bad = spelled.is_null() & text.is_not_null()
        if bad.any():
            if _with_point(text.filter(bad).head(1), _OTHER[mark]).is_not_null().all():
                problem = f"is not a number with a decimal {_WORD[mark]}, as the column is read."
                advice = f"If the file has decimal {_WORD[_OTHER[mark]]}s throughout"
                raise self.cells.error(name, bad, problem, advice, "decimal", [_OTHER[mark]])
            if not missing:
                raise self.cells.error(name, bad, "is not a number.")
            raise self.refuse(name, bad, "is not a number.")
        note = "Read commas in numbers as decimal marks."
        if mark == "," and self.decimal is None and note not in self.cells.notes:
            self.cells.notes.append(note)
        return spelled

    def _point_is_in_doubt(self, text: pl.Series) -> bool:
        """Whether every point in a column of plain numbers might separate thousands."""
        if self.decimal is not None:
            return False
        for part in (text.head(1000), text):
            dotted = part.filter(part.str.contains(".", literal=True))
            if not dotted.str.contains(_EITHER_WAY).all():
                return False
        return len(dotted) > 0

    def _mark(self, name: str, text: pl.Series) -> str:
        """The decimal mark: by the column's own cells, or else by those of the others."""
        either = text.str.contains(_EITHER_WAY)
        evidence = [text]
        mark = _vote(evidence)
        if not either.any():
            return mark or "."
        if mark is None:
            others = [self.cells.frame[other] for other in self.names if other != name]
            evidence = [_regular(column) for column in others if column.dtype == pl.String]
            mark = _vote(evidence)
        # Semicolons are what spreadsheets use where the comma is the decimal mark.
        mark = mark or ("," if self.cells.delimiter == ";" else ".")

        # Reading 1.234 as 1234 takes proof that this file separates thousands at all.
        doubtful = either & text.str.contains(_OTHER[mark], literal=True)
        grouped = rf"^[+-]?\d{{1,3}}[{_OTHER[mark]}]\d{{3}}[.,]\d[\d.,]*$"
        if doubtful.any() and not any(column.str.contains(grouped).any() for column in evidence):
            problem = "may have a decimal mark or a thousands separator."
            advice = "To say which is the decimal mark"
            raise self.cells.error(name, doubtful, problem, advice, "decimal", [".", ","])
        return mark


def without_sentinels(
    column: pl.Series, missing: Sequence[str], decimal: str | None = None
) -> pl.Series:
    """A column of floats with null for the numbers among `missing`, in the column's precision."""
    words = pl.Series(missing, dtype=pl.String).str.strip_chars()
    if decimal != ",":
        # 1,000 may not be the number 1, so it marks only the cells that are spelled like it.
        in_doubt = words.str.contains(_EITHER_WAY) & words.str.contains(",", literal=True)
        words = words.filter(~in_doubt)
    marks = words.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False).drop_nulls()
    if marks.is_empty():
        return column
    marks = marks.cast(column.dtype).cast(pl.Float64)
    return _without(column, column.cast(pl.Float64).is_in(marks.to_list()))


def looks_numeric(text: pl.Series) -> pl.Series:
    """Which cells are numbers under one decimal mark or the other."""
    text = _regular(text)
    return _with_point(text, ".").is_not_null() | _with_point(text, ",").is_not_null()


def _vote(columns: list[pl.Series]) -> str | None:
    """The mark under which more cells are numbers. The first cells nearly always settle it."""
    for parts in ([column.head(1000) for column in columns], columns):
        point, comma = (sum(_with_point(part, m).count() for part in parts) for m in ".,")
        if point != comma:
            return "." if point > comma else ","
    return None


def _regular(text: pl.Series) -> pl.Series:
    """Text without typography: full-width digits, the long minus, spaces between thousands."""
    if not text.str.contains(r"[^0-9.,eE+-]").any():
        return text
    text = text.str.normalize("NFKC").str.strip_chars().str.replace_all("\u2212", "-", literal=True)
    spaced = text.str.contains("^[+-]?\\d{1,3}([ '\u2019]\\d{3})+([.,]\\d*)?$").fill_null(False)
    return text.str.replace_all("[ '\u2019]", "").zip_with(spaced, text)


def _with_point(text: pl.Series, mark: str) -> pl.Series:
    """Numbers with the decimal mark `mark` respelled with a point. Anything else becomes null."""
    separator = _OTHER[mark]
    if (separated := text.str.contains(separator, literal=True)).any():
        grouped = text.str.contains(rf"^[+-]?[1-9]\d{{0,2}}([{separator}]\d{{3}})+([{mark}]\d*)?$")
        text = _without(text, separated & ~grouped).str.replace_all(separator, "", literal=True)
    if mark == ",":
        text = text.str.replace(",", ".", literal=True)
    return _without(text, text.cast(pl.Float64, strict=False).is_null())


def _without(column: pl.Series, mask: pl.Series) -> pl.Series:
    return pl.select(pl.when(~mask).then(column)).to_series() if mask.any() else column
