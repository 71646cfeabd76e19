"""What every kind of source is asked for, and what it hands back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import polars as pl

from kfjax.io._errors import TableError, shown


@dataclass(frozen=True)
class Request:
    """The columns that the caller wants, and the options on how to find them."""

    ids: list[str]
    times: list[str]
    numbers: list[str]
    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.ids, *self.times, *self.numbers]))


@dataclass
class Cells:
    """The wanted columns, under the caller's names and not yet interpreted.

    Attributes:
        frame: The columns. Empty cells of a file are null.
        name: The source, as messages call it.
        row: Gives the number by which the user knows a row of `frame`.
        notes: What has been inferred or skipped so far.
        delimiter: That of a text file, which hints at its decimal mark.
    """

    frame: pl.DataFrame
    name: str
    row: Callable[[int], int]
    notes: list[str] = field(default_factory=list)
    delimiter: str | None = None

    def error(
        self,
        column: str,
        where: int | pl.Series,
        problem: str,
        advice: str = "",
        option: str | None = None,
        choices: Sequence[str] = (),
    ) -> TableError:
        """An error about the cell at index `where`, or about the first that a mask marks."""
        index = first(where) if isinstance(where, pl.Series) else where
        value = self.frame[column][index]
        place = f"{self.name}, row {self.row(index)}, column {column!r}"
        subject = "the empty cell" if value is None else shown(value)
        return TableError(f"{place}: {subject} {problem}", advice, option, choices)

    def drop(self, rows: pl.Series) -> None:
        """Leave out the marked rows. The others keep their numbers."""
        if rows.any():
            kept, row = (~rows).arg_true(), self.row
            self.frame, self.row = self.frame.filter(~rows), lambda index: row(kept[index])


def first(mask: pl.Series) -> int:
    """The index of the first true entry."""
    return mask.arg_true()[0]
