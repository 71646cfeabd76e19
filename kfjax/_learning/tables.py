"""The table of a fit, for a terminal and for a notebook."""

import dataclasses
import html
import textwrap
from collections.abc import Iterator

import numpy as np

from kfjax._learning.bijections import Definite
from kfjax._learning.space import Parameter

_MOST_ROWS = 12  # for one parameter; a larger one is summed up in a single row


@dataclasses.dataclass(frozen=True, repr=False)
class Table:
    """A title, rows of cells under a header, and a footer. The first and last columns are words."""

    title: str
    rows: list[list[str]]
    footer: str

    def __repr__(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.rows, strict=True)]
        lines = [
            "  ".join(
                [row[0].ljust(widths[0]), *map(str.rjust, row[1:-1], widths[1:-1]), row[-1]]
            ).rstrip()
            for row in self.rows
        ]
        rule = "-" * max(map(len, lines))
        title = [textwrap.fill(line, max(len(rule), 80)) for line in self.title.splitlines()]
        return "\n".join([*title, "", lines[0], rule, *lines[1:], rule, self.footer])

    def _repr_html_(self) -> str:
        def line(row: list[str], tag: str) -> str:
            sides = ["left", *["right"] * (len(row) - 2), "left"]
            cells = (
                f'<{tag} style="text-align: {side}">{html.escape(cell)}</{tag}>'
                for cell, side in zip(row, sides, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        head, body = line(self.rows[0], "th"), "".join(line(row, "td") for row in self.rows[1:])
        return (
            f"<p>{html.escape(self.title)}</p><table><thead>{head}</thead><tbody>{body}</tbody>"
            f"</table><p>{html.escape(self.footer)}</p>"
        )


def entries(
    parameter: Parameter, track: int | None = None
) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The name and index of each distinct entry, or of each of one track's."""
    lead = () if track is None else (track,)
    for index in np.ndindex(parameter.start.shape[len(lead) :]):
        if not isinstance(parameter.bijection, Definite) or index[-1] <= index[-2]:
            yield f"{parameter.name}{list(index) if index else ''}", (*lead, *index)


def rows_for(
    parameter: Parameter, columns: list[np.ndarray], flags: dict[str, np.ndarray]
) -> Iterator[list[str]]:
    """Rows of the parameter's name, these columns (its value first), and a note."""
    if np.prod(parameter.shape) <= _MOST_ROWS:
        for name, index in entries(parameter):
            note = next((word for word, flagged in flags.items() if flagged[index]), "")
            yield [name, *(_number(column[index]) for column in columns), note]
        return
    groups: list[tuple[str, tuple]] = [(parameter.name, (...,))]
    count = f"{parameter.start.size} values"
    if parameter.own and parameter.width <= _MOST_ROWS:
        groups = [(name, (slice(None), *index[1:])) for name, index in entries(parameter, 0)]
        count = f"{len(parameter.start)} tracks"
    for name, index in groups:
        values = columns[0][index]
        notes = [f"median of {count}, from {values.min():.3g} to {values.max():.3g}"]
        notes += [f"{n} {word}" for word, flagged in flags.items() if (n := flagged[index].sum())]
        yield [name, *(_number(_median(column[index])) for column in columns), "; ".join(notes)]


def _median(values: np.ndarray) -> float:
    return np.nan if np.isnan(values).all() else float(np.nanmedian(values))


def _number(x: float) -> str:
    return "" if np.isnan(x) else f"{x:.6g}"
